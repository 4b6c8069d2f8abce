"""Variograms on great-circle distance: estimate one from data, and fit a model to it."""

from jsdssim.variogram.estimation import Estimator, empirical
from jsdssim.variogram.fitting import Misfit, fit

__all__ = ["Estimator", "Misfit", "empirical", "fit"]
