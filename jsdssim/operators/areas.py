"""Means of a field over polygons."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jsdssim._checks.arrays import constant
from jsdssim.errors import InputError
from jsdssim.geometry import Grid, Polygon
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.interpolation import Interpolator
from jsdssim.geometry.layouts import ragged
from jsdssim.operators.averages import Sparse
from jsdssim.operators.base import Operator
from jsdssim.operators.potential import as_grid

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_PANEL = 1.5  # the length in node spacings that one Gauss rule covers
_MOST_CORNERS = 100


def polygon_average(grid: Grid, polygons: Any) -> Operator:
    """The mean of the field over each polygon. Their centres of area are the data's positions.

    Parameters
    ----------
    grid
        Any grid that covers the polygons.
    polygons
        One or several of `geometry.Polygon`, as from `io.read_polygons`, or Shapely's in degrees.
    """
    from scipy.sparse import csr_array, vstack

    interpolator = Interpolator(as_grid(grid))
    is_many = isinstance(polygons, Iterable) and not isinstance(polygons, dict | str)
    rows, centres = [], []
    for number, shape in enumerate(polygons if is_many else [polygons]):
        places, weights = _samples(Polygon.of_shape(shape), _PANEL * grid.spacing)
        if not weights.sum() > 0:
            raise InputError(f"Polygon {number} has no area. Leave it out.")
        nearest, outside = interpolator.locate(places)
        if outside.any():
            raise InputError(
                f"Polygon {number} leaves the region that the grid covers, so its average is "
                "unknown. Leave it out, or use a wider grid."
            )
        weights /= weights.sum()
        rows.append(csr_array(weights[None]) @ interpolator.weights(places, nearest))
        centres.append(weights @ places)
    if not rows:
        raise InputError("polygons is empty. Give at least one.")
    matrix, (x, y, z) = vstack(rows, format="csr"), np.transpose(centres)
    lat, lon = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x) % (2 * np.pi)])
    arrays = (matrix.indptr, matrix.indices.astype(np.int32), matrix.data, lat, lon)
    starts, columns, values, lat, lon = map(constant, arrays)
    return Sparse(starts, columns, values, lat, lon, grid, int(np.diff(matrix.indptr).max()))


def _samples(polygon: Polygon, panel: float) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors and their areas: a Gauss rule across the parallels, and one along each."""
    corners = polygon.corner_latitudes(_MOST_CORNERS)
    # A slanting edge crosses more cells than its height tells.
    panel_across = min(panel, (corners[-1] - corners[0]) / 8 or panel)
    _, parallels, heights = _rule(corners[:-1], corners[1:], panel_across)
    row, west, east = polygon.spans(parallels)
    shrink = np.cos(np.radians(parallels[row]))
    span, lon, widths = _rule(west, east, panel / np.maximum(shrink, panel / 90))
    return host_vectors(parallels[row[span]], lon), (heights[row] * shrink)[span] * widths


def _rule(start: np.ndarray, end: np.ndarray, panel: Any) -> tuple[np.ndarray, ...]:
    """For panels that fill each interval: the interval, place and weight of each Gauss point."""
    counts = np.ceil((end - start) / panel).astype(int)
    interval, place = ragged(counts)
    width = (end - start)[interval, None] / counts[interval, None]
    points = start[interval, None] + width * (place[:, None] + (1 + _POINTS) / 2)
    return interval.repeat(_POINTS.size), points.ravel(), (width * _WEIGHTS / 2).ravel()
