"""Tuning any model by gradient, and saying how well each parameter is determined."""

from jsdssim.fitting.driver import fit
from jsdssim.fitting.result import Fit
from jsdssim.fitting.unconstrained import unconstrain

__all__ = ["Fit", "fit", "unconstrain"]
