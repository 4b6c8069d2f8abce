"""Priors and observations: the two things that `condition` joins."""

from jsdssim.model.copula import CopulaPrior
from jsdssim.model.histogram import Histogram
from jsdssim.model.layered_grid import LayeredGrid
from jsdssim.model.observations import Observations, Points
from jsdssim.model.prior import Prior
from jsdssim.model.table import LookupTable, RegionalTable
from jsdssim.model.trend import Trend

__all__ = [
    "CopulaPrior",
    "Histogram",
    "LayeredGrid",
    "LookupTable",
    "Observations",
    "Points",
    "Prior",
    "RegionalTable",
    "Trend",
]
