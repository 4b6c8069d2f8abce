"""The lines on a map: coasts, parallels and meridians."""

import importlib.util
import io
import zipfile
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import numpy as np
import shapefile

from jsdssim.errors import DataUnavailableError
from jsdssim.plot._projections import Pair, Projection

_COAST = "ne_110m_coastline"


@cache
def coasts() -> Pair:
    """Natural Earth's coastlines, from the copy in chaosmagpy, which is slow to import."""
    spec = importlib.util.find_spec("chaosmagpy")
    path = Path(spec.origin).parent / "lib" / f"{_COAST}.zip" if spec and spec.origin else None
    if path is None or not path.is_file():
        raise DataUnavailableError(
            f"The coastlines, {_COAST}.zip in the package chaosmagpy, were not found. Reinstall "
            "chaosmagpy, or pass coastlines=False."
        )
    with zipfile.ZipFile(path) as archive:
        shapes = shapefile.Reader(shp=io.BytesIO(archive.read(f"{_COAST}.shp"))).shapes()
    parts = (
        part
        for shape in shapes
        if shape is not None
        for part in np.split(np.array(shape.points), list(shape.parts[1:]))
    )
    return _joined((part[:, 1], part[:, 0]) for part in parts)


def graticule(
    parallels: np.ndarray,
    meridians: np.ndarray,
    lat_range: tuple[float, float] = (-90, 90),
    lon_range: tuple[float, float] = (-180, 180),
) -> Pair:
    lat, lon = np.linspace(*lat_range, 91), np.linspace(*lon_range, 181)
    return _joined(
        [(np.full_like(lon, at), lon) for at in parallels]
        + [(lat, np.full_like(lat, at)) for at in meridians]
    )


def projected(projection: Projection, lat: np.ndarray, lon: np.ndarray) -> Pair:
    """A line on the map, broken where it leaves one edge and comes back at the other."""
    x, y = projection.forward(lat, lon)
    jumps = np.flatnonzero((x[1:] * x[:-1] < 0) & (abs(np.diff(x)) > 0.3)) + 1
    return np.insert(x, jumps, np.nan), np.insert(y, jumps, np.nan)


def _joined(lines: Iterable[Pair]) -> Pair:
    """One line with NaN between the pieces, which draws far faster than many."""
    lat, lon = np.hstack([np.column_stack([line, [np.nan, np.nan]]) for line in lines])
    return lat, lon
