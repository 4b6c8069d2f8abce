"""Distributions of values, and the maps between them and the Gaussian."""

from jsdssim.transforms.anamorphosis import Anamorphosis
from jsdssim.transforms.histogram import Histogram
from jsdssim.transforms.scores import Identity, Log, Logit, NormalScores, Transform
from jsdssim.transforms.table import LookupTable, RegionalTable

__all__ = [
    "Anamorphosis",
    "Histogram",
    "Identity",
    "Log",
    "Logit",
    "LookupTable",
    "NormalScores",
    "RegionalTable",
    "Transform",
]
