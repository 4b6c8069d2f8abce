"""The libraries of the optional extra ``gis``."""

import importlib
from types import ModuleType

from jsdssim.errors import UnsupportedError


def gis_library(name: str, needed_for: str) -> ModuleType:
    """Import rasterio, pyogrio, shapely or pyarrow for a format, such as "GeoTIFF"."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise UnsupportedError(
            f"{needed_for} needs the library {name.partition('.')[0]} ({error}). Install it from "
            'the folder of jsdssim\'s source with: pip install ".[gis]"'
        ) from None
