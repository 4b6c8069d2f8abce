"""Files in and out: observations, spherical harmonic models, training data and ensembles."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jsdssim.io.coefficients import read_coefficient_sets, read_coefficients
    from jsdssim.io.description import describe
    from jsdssim.io.ensemble import ensemble_grid, open_ensemble
    from jsdssim.io.export import export_ensemble
    from jsdssim.io.observations import read_observations
    from jsdssim.io.shc import write_shc
    from jsdssim.io.source import read_text
    from jsdssim.io.tables import read_table
    from jsdssim.io.training import read_training

__all__ = [
    "describe",
    "ensemble_grid",
    "export_ensemble",
    "open_ensemble",
    "read_coefficient_sets",
    "read_coefficients",
    "read_observations",
    "read_table",
    "read_text",
    "read_training",
    "write_shc",
]

# Each name loads on first use, so that reading a config does not import pandas or xarray.
_MODULES = {
    "describe": "description",
    "ensemble_grid": "ensemble",
    "export_ensemble": "export",
    "open_ensemble": "ensemble",
    "read_coefficient_sets": "coefficients",
    "read_coefficients": "coefficients",
    "read_observations": "observations",
    "read_table": "tables",
    "read_text": "source",
    "read_training": "training",
    "write_shc": "shc",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
