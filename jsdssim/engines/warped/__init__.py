"""Integral data on T(y), a rising function of the Gaussian field y, as a `CopulaPrior` has them.

Each Gauss-Newton step kriges y with the rows rescaled node by node. Engines offer that kriging.
"""

from jsdssim.engines.warped.base import Fitter, WarpedData
from jsdssim.engines.warped.dense import DenseFitter

__all__ = ["DenseFitter", "Fitter", "WarpedData"]
