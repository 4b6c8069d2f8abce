"""Files in and out: observations, spherical harmonic models, training data and ensembles."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jsdssim.io.coefficients.reading import read_coefficient_sets, read_coefficients
    from jsdssim.io.coefficients.shc import write_shc
    from jsdssim.io.description import describe
    from jsdssim.io.ensemble.export import export_ensemble
    from jsdssim.io.ensemble.opening import ensemble_grid, open_ensemble
    from jsdssim.io.ensemble.posterior import write_ensemble
    from jsdssim.io.networks import read_network, write_network
    from jsdssim.io.source import read_text
    from jsdssim.io.tables.elements import read_elements
    from jsdssim.io.tables.frames import read_table
    from jsdssim.io.tables.maps import read_mask, read_polygons, read_raster
    from jsdssim.io.tables.observations import read_observations
    from jsdssim.io.tables.times import decimal_years
    from jsdssim.io.tables.training import read_training

__all__ = [
    "decimal_years",
    "describe",
    "ensemble_grid",
    "export_ensemble",
    "open_ensemble",
    "read_coefficient_sets",
    "read_coefficients",
    "read_elements",
    "read_mask",
    "read_network",
    "read_observations",
    "read_polygons",
    "read_raster",
    "read_table",
    "read_text",
    "read_training",
    "write_ensemble",
    "write_network",
    "write_shc",
]

# Each name loads on first use, so that reading a config does not import pandas or xarray.
_MODULES = {
    "decimal_years": "tables.times",
    "describe": "description",
    "ensemble_grid": "ensemble.opening",
    "export_ensemble": "ensemble.export",
    "open_ensemble": "ensemble.opening",
    "read_coefficient_sets": "coefficients.reading",
    "read_coefficients": "coefficients.reading",
    "read_elements": "tables.elements",
    "read_mask": "tables.maps",
    "read_network": "networks",
    "read_observations": "tables.observations",
    "read_polygons": "tables.maps",
    "read_raster": "tables.maps",
    "read_table": "tables.frames",
    "read_text": "source",
    "read_training": "tables.training",
    "write_ensemble": "ensemble.posterior",
    "write_network": "networks",
    "write_shc": "coefficients.shc",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
