"""Priors and observations: the two things that `condition` joins."""

from jsdssim.model.copula import CopulaPrior
from jsdssim.model.cycles import Cycle, Elapsed
from jsdssim.model.drift import Plane, Tabulated
from jsdssim.model.layered_grid import LayeredGrid
from jsdssim.model.observations import Observations, Points
from jsdssim.model.prior import Prior
from jsdssim.model.trend import Trend
from jsdssim.transforms.histogram import Histogram
from jsdssim.transforms.table import LookupTable, RegionalTable

__all__ = [
    "CopulaPrior",
    "Cycle",
    "Elapsed",
    "Histogram",
    "LayeredGrid",
    "LookupTable",
    "Observations",
    "Plane",
    "Points",
    "Prior",
    "RegionalTable",
    "Tabulated",
    "Trend",
]
