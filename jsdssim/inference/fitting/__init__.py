"""Tuning any model by gradient, and saying how well each parameter is determined."""

from jsdssim.inference.fitting.driver import fit
from jsdssim.inference.fitting.result import Fit

__all__ = ["Fit", "fit"]
