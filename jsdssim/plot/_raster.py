"""From values at the nodes of any grid to the pixels of a map."""

import weakref
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.spatial import Delaunay, QhullError

from jsdssim._runtime.host import core_count
from jsdssim.geometry import Grid
from jsdssim.geometry.coverage import host_vectors, local_spacing
from jsdssim.geometry.lattice import Lattice
from jsdssim.geometry.trees import search_tree
from jsdssim.plot._projections import Projection, pixel_places

Painter = Callable[[np.ndarray], np.ndarray]

_MOST_TRIANGULATED = 30_000
_LONGEST_WALK = 30
_FINE = (540, 1080)


def image(grid: Grid, values: np.ndarray, projection: Projection, smooth: bool) -> np.ndarray:
    """The field in each pixel, within the nodes' range, and NaN in gaps and outside a region."""
    paint, known = _painter(_ByIdentity(grid), projection, smooth), ~np.isnan(values)
    if known.all():
        return paint(values)
    # Gaps take their neighbours' values first, so that they do not tint the map around them.
    xyz, filled = host_vectors(grid.lat, grid.lon), values.copy()
    reach = 3 * np.radians(grid.spacing)
    nearest = search_tree(xyz[known]).query(xyz[~known], distance_upper_bound=reach)[1]
    filled[~known] = np.append(values[known], values[known].mean())[nearest]
    return np.where(paint(known.astype(float)) >= 0.5, paint(filled), np.nan)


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
    off_map = np.isnan(lat)
    lat, lon = np.nan_to_num(lat), np.nan_to_num(lon)
    smooth = smooth and grid.size <= _MOST_TRIANGULATED
    if smooth and grid.rings is not None and min(grid.rings) >= 3:
        paint = _cubic(grid, lat, lon)
        return lambda values: np.where(off_map, np.nan, paint(values))
    parts = grid, lat.ravel(), lon.ravel(), smooth
    nodes, weights = _in_cells(*parts) or _scattered(*parts)
    weights[off_map.ravel()] = np.nan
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


def _cells(grid: Grid) -> tuple[np.ndarray, np.ndarray, float, float, float] | None:
    """If the nodes fill cells in rows and columns: each cell's node or -1, from the south-west,
    the rows' latitudes, the first column's longitude, and the height and width of a cell."""
    if lattice := Lattice.of(grid):
        step, rows = lattice.step, np.arange(len(lattice.nodes)) + 0.5
        south, west = lattice.box.south, lattice.box.west + step / 2
        return lattice.nodes[::-1], south + step * rows, west, step, step
    rows, row = np.unique(np.asarray(grid.lat), return_inverse=True)
    columns, column = np.unique(np.round(np.asarray(grid.lon) % 360, 9) % 360, return_inverse=True)
    filled = grid.size / (rows.size * columns.size)
    if filled < (0.05 if grid.kind == "region" else 1) or min(rows.size, columns.size) < 3:
        return None
    gaps, tall = np.diff(columns, prepend=columns[-1] - 360), np.diff(rows).min()
    # All the way round, the width is known better than a file's precision gives it.
    wide = 360 / columns.size if gaps.max() < 1.5 * gaps.min() else gaps.min()
    west, steps = columns[gaps.argmax()], np.diff(rows) / tall
    across = (columns - west) % 360 / wide
    if abs(steps - steps.round()).max() > 0.3 or abs(across - across.round()).max() > 0.1:
        return None
    up, across = np.r_[0, steps.round().cumsum()].astype(int), across.round().astype(int)
    if (up[-1] + 1) * (across.max() + 1) > 100 * grid.size:
        return None
    table = np.full((up[-1] + 1, across.max() + 1), -1)
    table[up[row], across[column]] = np.arange(grid.size)
    if np.count_nonzero(np.minimum(table[:, 1:], table[:, :-1]) >= 0) < grid.size / 2:
        return None  # HEALPix's rings are staggered, and would leave every other cell blank.
    return table, np.interp(np.arange(len(table)), up, rows), west, tall, wide


def _in_cells(
    grid: Grid, lat: np.ndarray, lon: np.ndarray, smooth: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each pixel's nodes and bilinear weights, if the grid has `_cells`."""
    if (cells := _cells(grid)) is None:
        return None
    table, rows, west, tall, wide = cells
    table = np.pad(table, 1, constant_values=-1)
    if (table.shape[1] - 1.5) * wide > 360:
        table[:, 0], table[:, -1] = table[:, -2], table[:, 1]
    numbers = np.arange(len(table))
    # A row that is less than a step from a pole reaches it.
    numbers[[0, -1]] += [int(rows[0] - 0.99 * tall < -90), -int(rows[-1] + 0.99 * tall > 90)]
    y = np.interp(lat, np.r_[rows[0] - tall, rows, rows[-1] + tall], numbers)
    x = np.minimum((lon - west + wide / 2) % 360 / wide + 0.5, table.shape[1] - 1)
    nearest = table[np.rint(y).astype(int), np.rint(x).astype(int)]
    inside = np.where(nearest >= 0, 1.0, np.nan)[:, None]
    if not smooth:
        return nearest[:, None], inside
    i, j = y.astype(int).clip(max=len(table) - 2), x.astype(int).clip(max=table.shape[1] - 2)
    corners = [(a, b) for a in (0, 1) for b in (0, 1)]
    nodes = np.column_stack([table[i + a, j + b] for a, b in corners])
    weights = np.column_stack([(1 - abs(y - i - a)) * (1 - abs(x - j - b)) for a, b in corners])
    weights *= nodes >= 0
    return nodes, weights * (inside / np.maximum(weights.sum(axis=1, keepdims=True), 1e-9))


def _scattered(
    grid: Grid, lat: np.ndarray, lon: np.ndarray, smooth: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's nodes and weights: those of its triangle, or else the nearest node."""
    xyz, pixels = host_vectors(grid.lat, grid.lon), host_vectors(lat, lon)
    tree, whole = search_tree(xyz), is_global(grid)
    nodes, weights = np.zeros((lat.size, 3), np.intp), np.full((lat.size, 3), np.nan)
    spacing, reach = np.full(grid.size, np.inf), np.inf
    if not whole and grid.size > _MOST_TRIANGULATED:
        spacing, reach = np.zeros(grid.size), 2 * np.radians(grid.spacing)
    elif not whole:
        spacing = local_spacing(tree, xyz)
        typical = np.radians(grid.spacing)
        spacing, reach = np.minimum(spacing, 4 * typical), 0.6 * typical

    farthest = max(3 * spacing.max(), reach)
    distance, nearest = tree.query(pixels, distance_upper_bound=farthest, workers=core_count())
    meshed = np.zeros(lat.size, bool)
    if smooth or (not whole and grid.size <= _MOST_TRIANGULATED):
        is_open = np.isfinite(distance) & (smooth | (distance >= reach))
        for side in (1, -1):
            if not (half := np.flatnonzero((side * lat >= 0) & is_open)).size:
                continue
            found, corners, shares = _triangles(xyz, pixels[half], nearest[half], side, 3 * spacing)
            nodes[half[found]], weights[half[found]], meshed[half[found]] = corners, shares, True
    inside = meshed | (distance < reach)
    rest = inside & ~(meshed & smooth)
    nodes[rest], weights[rest] = nearest[rest, None], (1, 0, 0)
    weights[~inside] = np.nan
    return (nodes, weights) if smooth else (nodes[:, :1], weights[:, :1])


def _triangles(
    xyz: np.ndarray, pixels: np.ndarray, nearest: np.ndarray, side: int, longest: np.ndarray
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
    start = np.full(len(xyz), -1)
    start[corners] = np.arange(len(corners))[:, None]
    triangle, shares = _walk(mesh, places, start[nearest])
    found = np.flatnonzero(short[triangle])
    return found, corners[triangle[found]], shares[found]


def _walk(
    mesh: Delaunay, places: np.ndarray, triangle: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From a triangle near each place to the one that holds it, or -1, and its corners' weights.

    SciPy's own search calls LAPACK for each triangle, which on a busy machine takes a minute.
    """
    x, y = (mesh.points[:, axis][mesh.simplices] for axis in (0, 1))
    (x1, x2), (y1, y2) = ((np.roll(a, -1, axis=1), np.roll(a, -2, axis=1)) for a in (x, y))
    area = ((x1 - x) * (y2 - y) - (x2 - x) * (y1 - y))[:, :1]
    dx, dy = ((b - a) / np.where(area == 0, np.nan, area) for a, b in ((x1, x2), (y1, y2)))
    shares, walking = np.zeros((len(places), 3)), np.flatnonzero(triangle >= 0)
    for _ in range(_LONGEST_WALK):
        own, (across, up) = triangle[walking], places[walking].T[..., None]
        shares[walking] = found = dx[own] * (up - y1[own]) - dy[own] * (across - x1[own])
        beyond = ~(found.min(axis=1) >= -1e-9)
        walking = walking[beyond]
        triangle[walking] = mesh.neighbors[own[beyond], found[beyond].argmin(axis=1)]
        walking = walking[triangle[walking] >= 0]
    triangle[walking] = -1
    return triangle, shares
