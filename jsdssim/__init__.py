"""Probabilistic linear inversion and interpolation on the sphere."""

import importlib
from types import ModuleType

from jsdssim import covariance, errors, operators
from jsdssim._parameters import parameter
from jsdssim.geometry import Grid

__all__ = ["Grid", "covariance", "errors", "operators", "parameter"]

# These pull in xarray, pandas or matplotlib, so they load on first use.
_LAZY = (
    "datasets",
    "diagnostics",
    "harmonics",
    "io",
    "objectives",
    "plot",
    "validation",
    "variogram",
)


def __getattr__(name: str) -> ModuleType:
    if name in _LAZY:
        return importlib.import_module(f"jsdssim.{name}")
    raise AttributeError(f"module 'jsdssim' has no attribute {name!r}")
