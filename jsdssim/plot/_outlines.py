"""The lines on a map: coasts, parallels and meridians."""

from collections.abc import Iterable
from functools import cache
from importlib import resources

import numpy as np

from jsdssim.plot._projections import Cartographic, Pair, Projection


@cache
def coasts() -> Pair:
    """Natural Earth's coastlines."""
    text = resources.files("jsdssim.plot").joinpath("coastlines.txt").read_text(encoding="ascii")
    rows = (line.split() for line in text.splitlines() if not line.startswith("#"))
    lines = (np.array(row, float) / 100 for row in rows)
    return _joined((line[1::2], line[::2]) for line in lines)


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
    if isinstance(projection, Cartographic):  # Its cuts may lie anywhere.
        far = np.hypot(np.diff(x), np.diff(y)) > 0.075 * np.ptp(projection.crs.x_limits)
    else:
        far = (x[1:] * x[:-1] < 0) & (abs(np.diff(x)) > 0.3)
    jumps = np.flatnonzero(far) + 1
    return np.insert(x, jumps, np.nan), np.insert(y, jumps, np.nan)


def _joined(lines: Iterable[Pair]) -> Pair:
    """One line with NaN between the pieces, which draws far faster than many."""
    lat, lon = np.hstack([np.column_stack([line, [np.nan, np.nan]]) for line in lines])
    return lat, lon
