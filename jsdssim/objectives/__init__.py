"""Losses for `fit`. They add to each other and to any function, and take a weight with `*`."""

from jsdssim.objectives.base import Objective
from jsdssim.objectives.data import CrossValidation, Evidence
from jsdssim.objectives.ensembles import Ensemble, HistogramDistance, SpectrumDistance
from jsdssim.objectives.targets import Spectrum, Variogram

__all__ = [
    "CrossValidation",
    "Ensemble",
    "Evidence",
    "HistogramDistance",
    "Objective",
    "Spectrum",
    "SpectrumDistance",
    "Variogram",
]
