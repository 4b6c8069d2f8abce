"""Averages of a field along paths and over areas.

Each is a Gauss rule over the field as interpolated between the nodes. Rows touch only the nodes
near their path or area, so they are computed once, on the host, and kept in sparse form.
"""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jsdssim._checks.arrays import as_positions, constant, require
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.geometry.coverage import around, as_boxes, host_vectors, known_together
from jsdssim.geometry.interpolation import Interpolator
from jsdssim.geometry.layouts import ragged
from jsdssim.operators.base import Operator
from jsdssim.operators.potential import as_grid

_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)
_PANEL = 3.0  # the length in node spacings that one Gauss rule covers
_SAMPLES_AT_ONCE = 2**18
_NO_DIRECTION = 1e-8  # the sine of the angle between ends that are too near to define a plane

Shape = Callable[..., tuple[np.ndarray, Any]]
"""From data numbers and coordinates in [0, 1] to unit vectors, and the density of area there."""


class Sparse(Operator):
    """Rows with few entries, laid end to end: row i is `starts[i]` up to `starts[i + 1]`."""

    starts: Int[Array, " n_data+1"]
    columns: Int[Array, " entries"]
    values: Float[Array, " entries"]
    lat: Float[Array, " n_data"]
    lon: Float[Array, " n_data"]
    grid: Grid
    longest_row: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.lat.size, self.grid.size

    @property
    def positions(self) -> tuple[Array, Array]:
        return self.lat, self.lon

    def _built_on(self) -> Iterator[tuple[Grid, bool]]:
        yield self.grid, False

    def rows(self, index: Array) -> Array:
        entry = self.starts[:-1][index, None] + jnp.arange(self.longest_row)
        values = jnp.where(entry < self.starts[1:][index, None], self.values[entry], 0.0)
        row = jnp.arange(index.size)[:, None]
        return jnp.zeros((index.size, self.grid.size)).at[row, self.columns[entry]].add(values)


def _averages(grid: Grid, what: str, shape: Shape, sides: np.ndarray, middle: np.ndarray) -> Sparse:
    """Averages over lines or patches whose `sides[datum, axis]` are lengths in radians."""
    from scipy.sparse import csr_array, vstack

    interpolator = Interpolator(as_grid(grid))
    panels = np.maximum(np.ceil(sides / (_PANEL * interpolator.spacing)), 1).astype(int)
    counts = _GAUSS_POINTS.size * panels
    batch = np.cumsum(counts.prod(axis=1)) // _SAMPLES_AT_ONCE
    parts = []
    for data in np.split(np.arange(len(sides)), np.flatnonzero(np.diff(batch)) + 1):
        row, coordinates, weights = _gauss_samples(counts[data])
        places, density = shape(data[row], *coordinates)
        nearest, outside = interpolator.locate(places)
        if outside.any():
            raise InputError(
                f"{what} {data[row[np.argmax(outside)]]} leaves the region that the grid covers, "
                "so its average is unknown. Leave out such data, or use a wider grid."
            )
        weights = weights * density
        weights /= np.bincount(row, weights)[row]
        means = csr_array((weights, (row, np.arange(row.size))), (data.size, row.size))
        parts.append(means @ interpolator.weights(places, nearest))
    matrix = vstack(parts, format="csr")
    x, y, z = middle.T
    lat, lon = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x) % (2 * np.pi)])
    arrays = (matrix.indptr, matrix.indices.astype(np.int32), matrix.data, lat, lon)
    starts, columns, values, lat, lon = map(constant, arrays)
    longest_row = int(np.diff(matrix.indptr).max(initial=0))
    return Sparse(starts, columns, values, lat, lon, grid, longest_row)


def _gauss_samples(counts: np.ndarray) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """The row, coordinates and weight of each point of product rules with `counts[row, axis]`."""
    row, rest = ragged(counts.prod(axis=1))
    coordinates, weights = [], np.ones(row.size)
    for count in counts.T:
        rest, along = np.divmod(rest, count[row])
        panel, point = np.divmod(along, _GAUSS_POINTS.size)
        coordinates.append(
            (panel + (1 + _GAUSS_POINTS[point]) / 2) * _GAUSS_POINTS.size / count[row]
        )
        weights *= _GAUSS_WEIGHTS[point]
    return row, coordinates, weights


def _per_datum(**named: Any) -> list[np.ndarray]:
    return [np.atleast_1d(array) for array in known_together(**named)]


def _vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    return host_vectors(*as_positions(lat, lon))


def path_average(
    grid: Grid,
    start_lat: ArrayLike,
    start_lon: ArrayLike,
    end_lat: ArrayLike,
    end_lon: ArrayLike,
    major_arc: ArrayLike = False,
) -> Operator:
    """The mean of the field along great-circle paths. Their midpoints are the data's positions.

    Parameters
    ----------
    grid
        Any grid that covers the paths.
    start_lat, start_lon, end_lat, end_lon
        In degrees: one number, or one per path. A path that ends where it starts gives the value
        there. Antipodal ends are refused, since no one great circle joins them.
    major_arc
        Whether to go the long way round: for all paths, or for each.
    """
    *ends, major = _per_datum(
        start_lat=start_lat,
        start_lon=start_lon,
        end_lat=end_lat,
        end_lon=end_lon,
        major_arc=major_arc,
    )
    require("major_arc", major, lambda flag: (flag == 0) | (flag == 1), "True or False")
    start, end = _vectors(*ends[:2]), _vectors(*ends[2:])
    pole = np.cross(start, end)
    sine, cosine = np.linalg.norm(pole, axis=1), np.sum(start * end, axis=1)
    undefined = (sine < _NO_DIRECTION) & ((cosine < 0) | (major == 1))
    if undefined.any():
        first = np.argmax(undefined)
        cause = "antipodal ends" if cosine[first] < 0 else "equal ends and is a major arc"
        raise InputError(
            f"Path {first} has {cause}, so its great circle is unknown ({undefined.sum()} of "
            f"{undefined.size} paths fail). Leave such paths out."
        )
    heading = np.cross(pole, start) / np.maximum(sine, 1e-300)[:, None]
    angle = np.arctan2(sine, cosine) - 2 * np.pi * major

    def path(datum: np.ndarray, along: Any) -> tuple[np.ndarray, float]:
        turned = (angle[datum] * along)[:, None]
        return np.cos(turned) * start[datum] + np.sin(turned) * heading[datum], 1.0

    middle = path(np.arange(angle.size), 0.5)[0]
    return _averages(grid, "Path", path, np.abs(angle)[:, None], middle)


def cap_average(grid: Grid, lat: ArrayLike, lon: ArrayLike, angle: ArrayLike) -> Operator:
    """The mean of the field within `angle` degrees of each point; at 0, the value there."""
    lat, lon, angle = _per_datum(lat=lat, lon=lon, angle=angle)
    require("angle", angle, lambda a: (a >= 0) & (a <= 180), "between 0 and 180 degrees")
    centres, reach = _vectors(lat, lon), np.radians(angle)

    def cap(datum: np.ndarray, outward: np.ndarray, turn: np.ndarray) -> tuple[np.ndarray, Any]:
        distance = reach[datum] * outward
        density = outward * np.sinc(distance / np.pi)
        return around(centres[datum], distance, 2 * np.pi * turn), density

    # However small a cap is, the rule has to follow its rim round, which takes a few panels.
    rim = 2 * np.pi * np.sin(np.minimum(reach, np.pi / 2))
    rim += (reach > 0) * _PANEL * np.radians(as_grid(grid).spacing)
    return _averages(grid, "Cap", cap, np.stack([reach, rim], axis=1), centres)


def cell_average(
    grid: Grid, south: ArrayLike, north: ArrayLike, west: ArrayLike, east: ArrayLike
) -> Operator:
    """The mean of the field over cells between two latitudes and two longitudes, in degrees.

    A cell runs east from `west`, so it may cross any meridian.
    """
    south, north, west, width = map(np.atleast_1d, as_boxes(south, north, west, east))
    height = north - south

    def cell(datum: np.ndarray, northward: Any, eastward: Any) -> tuple[np.ndarray, Any]:
        lat = south[datum] + height[datum] * northward
        return host_vectors(lat, west[datum] + width[datum] * eastward), np.cos(np.radians(lat))

    middle = cell(np.arange(south.size), 0.5, 0.5)[0]
    return _averages(grid, "Cell", cell, np.radians(np.stack([height, width], axis=1)), middle)
