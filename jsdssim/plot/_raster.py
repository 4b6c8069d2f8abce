"""From values at the nodes of any grid to the pixels of a map."""

import weakref
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.spatial import Delaunay, QhullError

from jsdssim.geometry import Grid
from jsdssim.geometry.coverage import host_vectors, local_spacing
from jsdssim.geometry.lattice import Lattice
from jsdssim.geometry.trees import search_tree
from jsdssim.plot._projections import Projection, pixel_places

Painter = Callable[[np.ndarray], np.ndarray]

_MOST_TRIANGULATED = 30_000
_FINE = (540, 1080)


def image(grid: Grid, values: np.ndarray, projection: Projection, smooth: bool) -> np.ndarray:
    """The field in each pixel, and NaN outside a region. It stays within the nodes' range."""
    return _painter(_ByIdentity(grid), projection, smooth)(values)


def is_global(grid: Grid) -> bool:
    """`grid.is_global`, remembered: for scattered nodes it takes a search."""
    return _is_global(_ByIdentity(grid))


class _ByIdentity:
    """A cache key for a grid, whose arrays cannot be hashed. It does not keep the grid alive."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.number = weakref.ref(grid), id(grid)

    def __hash__(self) -> int:
        return self.number

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.grid() is other.grid()


@lru_cache(maxsize=4)
def _is_global(key: _ByIdentity) -> bool:
    grid = key.grid()
    assert grid is not None
    return grid.is_global


@lru_cache(maxsize=4)
def _painter(key: _ByIdentity, projection: Projection, smooth: bool) -> Painter:
    grid = key.grid()
    assert grid is not None
    lat, lon = pixel_places(projection)
    smooth = smooth and grid.size <= _MOST_TRIANGULATED
    if smooth and grid.rings is not None and min(grid.rings) >= 3:
        return _cubic(grid, lat, lon)
    nodes, weights = _scattered(grid, lat.ravel(), lon.ravel(), smooth)
    return lambda values: np.einsum("pk,pk->p", values[nodes], weights).reshape(lat.shape)


def _cubic(grid: Grid, lat: np.ndarray, lon: np.ndarray) -> Painter:
    """Cubic convolution along and across the rings onto a fine raster, which the pixels sample."""
    assert grid.rings is not None
    n_lat, n_lon = rings = grid.rings
    colatitude, west = 90 - np.asarray(grid.lat)[::n_lon], float(np.asarray(grid.lon)[0])
    along = _convolution(np.arange(_FINE[1]) * n_lon / _FINE[1], n_lon)
    # A meridian goes on over the pole as the opposite one, so together they are periodic too.
    circle = np.concatenate([[-colatitude[0]], colatitude, [360 - colatitude[-1]]])
    steps = np.interp(np.linspace(0, 180, _FINE[0]), circle, np.arange(-1, n_lat + 1))
    across = _convolution(steps, 2 * n_lat)
    row = np.rint((90 - lat) * ((_FINE[0] - 1) / 180)).astype(np.intp)
    pixel = row * _FINE[1] + np.rint((lon - west) * (_FINE[1] / 360)).astype(np.intp) % _FINE[1]

    def paint(values: np.ndarray) -> np.ndarray:
        near = values.reshape(rings) @ along.T
        fine = across @ np.vstack([near, np.roll(near[::-1], _FINE[1] // 2, axis=1)])
        return np.clip(fine.take(pixel), values.min(), values.max())

    return paint


def _convolution(positions: np.ndarray, period: int) -> np.ndarray:
    """Catmull-Rom weights from periodic samples at whole numbers to other positions."""
    taps = np.floor(positions)[:, None] + np.arange(-1, 3)
    d = abs(taps - positions[:, None])
    weights = np.where(d < 1, (1.5 * d - 2.5) * d**2 + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)
    matrix = np.zeros((positions.size, period))
    np.add.at(matrix, (np.arange(positions.size)[:, None], taps.astype(int) % period), weights)
    return matrix


def _scattered(
    grid: Grid, lat: np.ndarray, lon: np.ndarray, smooth: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's nodes and weights: those of its triangle, or else the nearest node."""
    xyz, pixels = host_vectors(grid.lat, grid.lon), host_vectors(lat, lon)
    tree, whole = search_tree(xyz), is_global(grid)
    nodes, weights = np.zeros((lat.size, 3), np.intp), np.full((lat.size, 3), np.nan)
    spacing, reach = np.full(grid.size, np.inf), np.inf
    if not whole and grid.size > _MOST_TRIANGULATED:
        reach = 2 * np.radians(grid.spacing)
    elif not whole:
        spacing = local_spacing(tree, xyz)
        typical = np.radians(grid.spacing)
        spacing, reach = np.minimum(spacing, 4 * typical), 0.6 * typical

    meshed = np.zeros(lat.size, bool)
    if smooth or (not whole and grid.size <= _MOST_TRIANGULATED):
        for side in (1, -1):
            half = np.flatnonzero(side * lat >= 0)
            found, corners, shares = _triangles(xyz, pixels[half], side, 3 * spacing)
            nodes[half[found]], weights[half[found]], meshed[half[found]] = corners, shares, True
    if lattice := Lattice.of(grid):
        inside = lattice.node_at(lat, lon) >= 0
    elif whole:
        inside = np.ones(lat.size, bool)
    else:
        inside = meshed.copy()
        inside[~meshed] = np.isfinite(tree.query(pixels[~meshed], distance_upper_bound=reach)[0])

    rest = inside & ~(meshed & smooth)
    nodes[rest], weights[rest] = tree.query(pixels[rest])[1][:, None], (1, 0, 0)
    weights[~inside] = np.nan
    return (nodes, weights) if smooth else (nodes[:, :1], weights[:, :1])


def _triangles(
    xyz: np.ndarray, pixels: np.ndarray, side: int, longest: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which pixels of one hemisphere lie in a short triangle, with its corners and their weights.

    A stereographic projection keeps circles, so its Delaunay triangles are those of the sphere.
    """

    def flat(points: np.ndarray) -> np.ndarray:
        return points[:, :2] / (1 + side * points[:, 2:])

    used = np.flatnonzero(side * xyz[:, 2] > -0.9)
    try:
        mesh = Delaunay(flat(xyz[used]))
    except (QhullError, ValueError):  # Too few nodes on this side, or all in a line.
        return np.zeros(0, np.intp), np.zeros((0, 3), np.intp), np.zeros((0, 3))
    corners, places = used[mesh.simplices], flat(pixels)
    sides = np.linalg.norm(xyz[corners] - xyz[np.roll(corners, 1, axis=1)], axis=-1)
    short = np.append(sides.max(axis=1) <= longest[corners].max(axis=1), False)
    triangle = mesh.find_simplex(places)
    found = np.flatnonzero(short[triangle])
    maps = mesh.transform[triangle[found]]
    shares = np.einsum("pij,pj->pi", maps[:, :2], places[found] - maps[:, 2])
    return found, corners[triangle[found]], np.column_stack([shares, 1 - shares.sum(axis=1)])
