"""Probabilistic linear inversion and interpolation on the sphere."""

import importlib
from typing import TYPE_CHECKING, Any

from jsdssim._runtime.collecting import collector_paused as _collector_paused

with _collector_paused():
    from jsdssim import (
        covariance,
        engines,
        errors,
        geometry,
        harmonics,
        likelihoods,
        noise,
        operators,
        patterns,
        transforms,
    )
    from jsdssim._checks.parameters import parameter
    from jsdssim._runtime.cache import cache_compilations
    from jsdssim._version import __version__ as __version__
    from jsdssim.fitting import Fit, fit, unconstrain
    from jsdssim.geometry import Grid
    from jsdssim.inference import (
        Batch,
        Posterior,
        condition,
        log_evidence,
        replay,
        sample,
        simulate,
        simulate_batches,
    )
    from jsdssim.model import (
        CopulaPrior,
        Histogram,
        LookupTable,
        Observations,
        Prior,
        RegionalTable,
        Trend,
    )
    from jsdssim.patterns import PatternPrior
    from jsdssim.progress import ProgressBar

if TYPE_CHECKING:
    from jsdssim import config as config
    from jsdssim import datasets as datasets
    from jsdssim import diagnostics as diagnostics
    from jsdssim import io as io
    from jsdssim import objectives as objectives
    from jsdssim import plot as plot
    from jsdssim import points as points
    from jsdssim import report as report
    from jsdssim import synthetic as synthetic
    from jsdssim import validation as validation
    from jsdssim import variogram as variogram
    from jsdssim import workflow as workflow
    from jsdssim.io.ensemble.posterior import to_xarray
    from jsdssim.workflow import predict as predict

__all__ = [
    "Batch",
    "CopulaPrior",
    "Fit",
    "Grid",
    "Histogram",
    "LookupTable",
    "Observations",
    "PatternPrior",
    "Posterior",
    "Prior",
    "ProgressBar",
    "RegionalTable",
    "Trend",
    "cache_compilations",
    "condition",
    "covariance",
    "engines",
    "errors",
    "fit",
    "geometry",
    "harmonics",
    "likelihoods",
    "log_evidence",
    "noise",
    "operators",
    "parameter",
    "patterns",
    "replay",
    "sample",
    "simulate",
    "simulate_batches",
    "to_xarray",
    "transforms",
    "unconstrain",
]

# These pull in xarray, pandas or matplotlib, so they load on first use.
_LAZY = (
    "config",
    "datasets",
    "diagnostics",
    "io",
    "objectives",
    "plot",
    "points",
    "report",
    "synthetic",
    "validation",
    "variogram",
    "workflow",
)
_LAZY_FUNCTIONS = {"predict": "workflow", "to_xarray": "io.ensemble.posterior"}


def __getattr__(name: str) -> Any:
    if name in _LAZY_FUNCTIONS:
        return getattr(importlib.import_module(f"jsdssim.{_LAZY_FUNCTIONS[name]}"), name)
    if name in _LAZY:
        return importlib.import_module(f"jsdssim.{name}")
    raise AttributeError(f"module 'jsdssim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY, *_LAZY_FUNCTIONS})
