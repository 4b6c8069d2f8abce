"""Running or fitting a config, or interpolating a table, into a folder: safely and resumably."""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from jsdssim.workflow.cluster import Cluster
from jsdssim.workflow.listener import Listener

if TYPE_CHECKING:
    from jsdssim.workflow.fitting import fit
    from jsdssim.workflow.interpolation import interpolate
    from jsdssim.workflow.prediction import predict
    from jsdssim.workflow.running import run
    from jsdssim.workflow.selftest import Timing, benchmark

__all__ = ["Cluster", "Listener", "Timing", "benchmark", "fit", "interpolate", "predict", "run"]

# Each loads on first use, so that `benchmark` needs no library for files or configs.
_LAZY = {
    "run": "running",
    "fit": "fitting",
    "interpolate": "interpolation",
    "predict": "prediction",
    "benchmark": "selftest",
    "Timing": "selftest",
}


def __getattr__(name: str) -> Callable[..., Any]:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
