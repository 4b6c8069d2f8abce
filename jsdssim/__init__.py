"""Probabilistic linear inversion and interpolation on the sphere."""

import importlib
from types import ModuleType

from jsdssim import covariance, errors, harmonics, operators
from jsdssim._parameters import parameter
from jsdssim.geometry import Grid
from jsdssim.inference import (
    Posterior,
    condition,
    log_evidence,
    replay,
    sample,
    simulate,
    simulate_batches,
)
from jsdssim.inference.fitting import Fit, fit
from jsdssim.model import (
    CopulaPrior,
    Histogram,
    LookupTable,
    Observations,
    Prior,
    RegionalTable,
    Trend,
)
from jsdssim.progress import ProgressBar

__version__ = "0.1.0"

__all__ = [
    "CopulaPrior",
    "Fit",
    "Grid",
    "Histogram",
    "LookupTable",
    "Observations",
    "Posterior",
    "Prior",
    "ProgressBar",
    "RegionalTable",
    "Trend",
    "condition",
    "covariance",
    "errors",
    "fit",
    "harmonics",
    "log_evidence",
    "operators",
    "parameter",
    "replay",
    "sample",
    "simulate",
    "simulate_batches",
]

# These pull in xarray, pandas or matplotlib, so they load on first use.
_LAZY = ("datasets", "diagnostics", "io", "objectives", "plot", "validation", "variogram")


def __getattr__(name: str) -> ModuleType:
    if name in _LAZY:
        return importlib.import_module(f"jsdssim.{name}")
    raise AttributeError(f"module 'jsdssim' has no attribute {name!r}")
