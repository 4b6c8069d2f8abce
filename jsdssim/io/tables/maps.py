"""A raster from a file, as a function of position."""

import warnings
from typing import Unpack

from jsdssim.errors import FileFormatError, InputError
from jsdssim.geometry import Raster
from jsdssim.io.source import Data, accept
from jsdssim.io.tables.observations import read_observations
from jsdssim.io.tables.table import TableOptions


def read_raster(
    path: Data, value: str | int | None = None, **options: Unpack[TableOptions]
) -> Raster:
    """Read values in rows of latitude and columns of longitude, such as heights.

    The arguments are those of `read_observations`, and all that it reads will do. Cells
    without a value stay empty, and the raster's `units` are those that the file states.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*dropped .* missing")  # Holes are usual in a raster.
        unused = dict.fromkeys(("time", "radius", "noise"), False)
        data = read_observations(path, value, unused, keep=[], ellipsoid=False, **options)
    lat, lon, values = (data[name].values for name in ("lat", "lon", "value"))
    try:
        return Raster.from_points(lat, lon, values, data["value"].attrs.get("units", ""))
    except InputError as error:
        raise FileFormatError(f"{accept(path).name} is not one raster. {error}") from None
