"""Pairs of points sorted into bins of distance, a bounded number at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jsdssim._checks.arrays import as_count, as_host_floats, as_non_negative, as_positive
from jsdssim.errors import InputError
from jsdssim.geometry.trees import search_tree

_ROWS, _COLUMNS = 128, 2048

# Grids put many pairs exactly on a round edge, where rounding must not choose their bin.
_ON_EDGE = 1e-9


class Tile(NamedTuple):
    """Pair k joins the points `rows[i[k]]` and `columns[j[k]]`, `angle[k]` degrees apart."""

    rows: np.ndarray
    columns: np.ndarray
    i: np.ndarray
    j: np.ndarray
    angle: np.ndarray


def tiles(xyz: np.ndarray, nearest: float, farthest: float) -> Iterator[Tile]:
    """Every pair once whose angle lies between the two limits, which are included."""
    order = search_tree(xyz).indices  # Runs of points in this order are close together.
    xyz = xyz[order]
    least_cosine = np.cos(np.radians(farthest)) - 1e-10
    for start in range(0, len(xyz), _ROWS):
        block = xyz[start : start + _ROWS]
        centre = block[np.argmax(block @ block.mean(axis=0))]
        reach = min(farthest + _angles(block, centre).max(), 180)
        near = start + np.flatnonzero(xyz[start:] @ centre >= np.cos(np.radians(reach)) - 1e-10)
        for first in range(0, near.size, _COLUMNS):
            columns = near[first : first + _COLUMNS]
            cosine = block @ xyz[columns].T
            wanted = cosine >= least_cosine
            if first == 0:
                wanted &= columns > start + np.arange(len(block))[:, None]
            found = np.flatnonzero(wanted)
            i = found // columns.size
            j, cosine = found - i * columns.size, cosine.ravel()[found]
            angle = np.degrees(np.arccos(np.clip(cosine, -1, 1)))
            blunt = np.flatnonzero(np.abs(cosine) > 1 - 1e-6)
            angle[blunt] = _angles(block[i[blunt]], xyz[columns[j[blunt]]])
            inside = (angle >= nearest - _ON_EDGE) & (angle <= farthest + _ON_EDGE)
            if not inside.all():
                i, j, angle = i[inside], j[inside], angle[inside]
            if angle.size:
                yield Tile(order[start : start + _ROWS], order[columns], i, j, angle)


def along(xyz: np.ndarray, tile: Tile, azimuth: float, tolerance: float) -> Tile:
    """The pairs whose great circle, at their midpoint, runs within `tolerance` of `azimuth`."""
    a, b = xyz[tile.rows[tile.i]], xyz[tile.columns[tile.j]]
    step, middle = b - a, a + b
    east = step[:, 1] * middle[:, 0] - step[:, 0] * middle[:, 1]
    north = step[:, 2] * np.linalg.norm(middle, axis=1)
    turn = (np.degrees(np.arctan2(east, north)) - azimuth + 90) % 180 - 90
    # Pairs at one place, at antipodes or across a pole have no direction.
    kept = (np.hypot(east, north) > 1e-14) & (turn >= -tolerance - _ON_EDGE)
    kept &= turn < tolerance - _ON_EDGE
    return Tile(tile.rows, tile.columns, tile.i[kept], tile.j[kept], tile.angle[kept])


def _angles(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    near, far = np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1)
    return np.degrees(2 * np.arctan2(near, far))


def bin_of(angle: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each bin includes its lower edge, and the last also its upper one."""
    return np.searchsorted(edges[1:-1] - _ON_EDGE, angle, side="right")


def bin_edges(xyz: np.ndarray, bins: Any, cutoff: Any, spacing: str) -> np.ndarray:
    if len(xyz) < 2:
        raise InputError(f"A variogram needs at least two points, but there are {len(xyz)}.")
    if spacing not in ("width", "count"):
        raise InputError(f'spacing must be "width" or "count", not {spacing!r}.')
    if np.ndim(bins):
        if cutoff is not None or spacing != "width":
            raise InputError("bins gives the edges already, so leave out cutoff and spacing.")
        edges = np.asarray(as_non_negative("The bin edges", bins, 1))
        if edges.size < 2 or np.any(np.diff(edges) <= 0):
            raise InputError("bins must be a count, or two or more increasing edges in degrees.")
        _require_degrees("The last bin's lower edge", edges[-2])
        return edges
    count = as_count("bins", bins)
    if cutoff is None:
        cutoff = _diameter(xyz)
    cutoff = float(as_positive("cutoff", as_host_floats("cutoff", cutoff)))
    _require_degrees("cutoff", cutoff)
    if spacing == "width":
        return np.linspace(0, cutoff, count + 1)
    return _equal_count_edges(xyz, count, cutoff)


def _require_degrees(name: str, angle: float) -> None:
    if angle > 180:
        raise InputError(f"{name} is {angle:g}, but lags are degrees of arc, up to 180. Is it km?")


def _diameter(xyz: np.ndarray) -> float:
    """The largest angle between two points: one of them is nearest to the other's antipode."""
    angle = float(_angles(xyz, xyz[search_tree(xyz).query(-xyz)[1]]).max())
    if angle < _ON_EDGE:
        raise InputError("All points are at one place, so there are no lags to put into bins.")
    return angle


def _equal_count_edges(xyz: np.ndarray, count: int, cutoff: float) -> np.ndarray:
    """Quantiles of the lags, from a histogram that is finest at short lags."""
    cells = 2**16
    counts = np.zeros(cells + 1, dtype=int)
    for tile in tiles(xyz, 0, cutoff):
        cell = np.minimum(np.sqrt(tile.angle / cutoff) * cells, cells).astype(int)
        counts += np.bincount(cell, minlength=cells + 1)
    below = np.cumsum(counts)
    last = np.searchsorted(below, below[-1] * np.arange(1, count) / count)
    inner = cutoff * ((last[below[last] < below[-1]] + 1) / cells) ** 2
    return np.unique([0, *inner, cutoff])
