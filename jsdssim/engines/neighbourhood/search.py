"""Finding nearest sites: among all, among earlier ones, or in other blocks. All on the host.

Positions of the shape `(n, metrics, dims)` find their neighbours by each metric in turn.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from scipy.spatial import KDTree

from jsdssim._checks.arrays import array_module, on_device
from jsdssim._runtime.compiling import chunks
from jsdssim._runtime.host import core_count
from jsdssim.covariance import Independent
from jsdssim.engines.neighbourhood.tree import NONE
from jsdssim.engines.problem import KrigingProblem
from jsdssim.geometry import Sites
from jsdssim.geometry.trees import search_tree

_LEAST_EXTENT = 1e-5
_GROWTH = 1.2
_QUERIES_PER_THREAD = 4096
_QUERY_ENTRIES = 2**22
_COARSER = 4, 20, 100


def positions_of(problem: KrigingProblem, sites: Sites) -> Float[Array, "n dims"]:
    """Set layers apart on a fourth axis: correlated ones by a site spacing, the others far.

    Any farther, and a site would find no neighbour in the layers that it is correlated with.
    """
    grids = problem.grid.grids
    if len(grids) == 1:
        return sites.xyz
    counts = np.maximum([grid.size for grid in grids], problem.n_points // len(grids))
    offsets = _extent(problem) * np.cumsum(np.sqrt(4 * np.pi / counts))
    if isinstance(problem.covariance, Independent):
        offsets += 10 * np.array(problem.covariance.owners)
    xp = array_module(sites, offsets)
    return on_device(xp.column_stack([sites.xyz, xp.asarray(offsets)[xp.asarray(sites.layer)]]))


def _extent(problem: KrigingProblem) -> Any:
    """The rms radius of all sites, as a power of two so that host and device agree on it."""
    parts = [problem.nodes.xyz, *([] if problem.points is None else [problem.points.sites.xyz])]
    xp = array_module(parts)
    variance = xp.concatenate(parts).var(axis=0).sum()
    exponent = xp.round(xp.log2(xp.maximum(variance, _LEAST_EXTENT**2)) / 2)
    return xp.ldexp(1.0, exponent.astype(int))


def nearest(tree: KDTree, places: np.ndarray, k: int) -> np.ndarray:
    """For each point, the `k` nearest in the tree, or -1 where there are too few."""
    found = np.full((len(places), k), NONE, np.int32)
    count = min(k, tree.n)
    for rows in np.array_split(np.arange(len(places)), 1 + found.size // _QUERY_ENTRIES):
        found[rows, :count] = _query(tree, places[rows], count)
    return found


def nearest_to(places: np.ndarray, targets: np.ndarray, k: int) -> np.ndarray:
    """For each target, the `k` nearest places, or -1 where there are too few."""
    if places.ndim > 2:
        return _by_metrics(lambda i, n: nearest_to(places[:, i], targets[:, i], n), places, k)
    return nearest(search_tree(places), targets, k)


def at_all_scales(
    places: np.ndarray, targets: np.ndarray, k: int, steps: np.ndarray | None = None
) -> np.ndarray:
    """The nearest places, and some that lie ever farther: the nearest of the first few.

    The places come coarse to fine. With `steps` they are the targets, and see only earlier ones.
    """
    found = nearest_to(places, targets, k) if steps is None else nearest_earlier(places, k, steps)
    lists, ranks, count = [found], [np.arange(k)], k // 4
    for coarser in _COARSER * bool(count):
        far, stop = np.full((len(targets), count), NONE, np.int32), len(places)
        while (start := stop // 2) >= coarser:
            rows = slice(None) if steps is None else slice(start, stop)
            far[rows] = nearest_to(places[: start // coarser], targets[rows], count)
            stop = 0 if steps is None else start
        lists.append(far)
        ranks.append(4 * np.arange(count) + 3)
    return _distinct(np.hstack(lists)[:, np.argsort(np.concatenate(ranks), kind="stable")], k)


def _by_metrics(find: Callable[[int, int], np.ndarray], places: np.ndarray, k: int) -> np.ndarray:
    """The nearest by each distinct metric, then the second nearest by each, and so on."""
    metrics = np.unique(np.ptp(places, axis=0), axis=0, return_index=True)[1][::-1]
    count = min(k, -(-3 * k // (2 * metrics.size)))
    lists = np.stack([find(metric, count) for metric in metrics], axis=2)
    return _distinct(lists.reshape(len(lists), -1), k)


def _distinct(candidates: np.ndarray, k: int) -> np.ndarray:
    """The first `k` different ones of each row, and then -1."""
    found = np.empty((len(candidates), k), np.int32)
    for rows in chunks(len(found), _QUERY_ENTRIES // candidates.shape[1]):
        own = candidates[rows]
        order = np.argsort(own, axis=1, kind="stable")
        is_old = np.diff(np.take_along_axis(own, order, 1), axis=1, prepend=NONE) == 0
        np.put_along_axis(is_old, order, is_old.copy(), 1)
        first = np.argsort(is_old, axis=1, kind="stable")[:, :k]
        found[rows] = np.take_along_axis(np.where(is_old, NONE, own), first, 1)
    return found


def nearest_earlier(
    places: np.ndarray, k: int, steps: np.ndarray, wanted: np.ndarray | None = None
) -> np.ndarray:
    """For the points with the rising numbers `steps`, the `k` nearest with lower numbers, or -1.

    It searches growing prefixes, in each of which most points are early enough. `wanted` keeps
    only some rows, in which ties fall as they would among all.
    """
    if places.ndim > 2:
        return _by_metrics(lambda i, n: nearest_earlier(places[:, i], n, steps), places, k)
    found, done = np.empty((steps.size, k), np.int32), 0
    row = np.full(len(places), NONE, np.int32)
    row[steps] = np.arange(steps.size)
    while done < steps.size:
        start = steps[done]
        tree = search_tree(places[: max(int(start * _GROWTH), start + k)])
        # In the tree's own order, consecutive queries touch the same memory.
        asked = tree.indices[row[tree.indices] >= done]
        done += asked.size
        asked = asked if wanted is None else asked[wanted[row[asked]]]
        for part in np.array_split(asked, 1 + asked.size * k // _QUERY_ENTRIES):
            found[row[part]] = _earlier_in(tree, part, k)
    return found if wanted is None else found[wanted]


def _earlier_in(tree: KDTree, steps: np.ndarray, k: int) -> np.ndarray:
    found = np.full((steps.size, k), NONE)
    rows, count = np.arange(steps.size), int(k * _GROWTH) + 3
    while rows.size:
        count = min(count, tree.n)
        near = _query(tree, tree.data[steps[rows]], count)
        earlier = near < steps[rows, None]
        rank = np.cumsum(earlier, axis=1, dtype=np.int32)
        full = rank[:, -1] >= k
        found[rows[full]] = near[earlier & (rank <= k) & full[:, None]].reshape(-1, k)
        rows = rows[~full]
        if count == tree.n:
            row, column = np.nonzero(earlier[~full])
            found[rows[row], rank[~full][row, column] - 1] = near[~full][row, column]
            break
        count *= 2
    return found


def nearest_outside(places: np.ndarray, block: np.ndarray, k: int) -> np.ndarray:
    """For each point, the `k` nearest in other blocks, or -1 where there are too few."""
    if places.ndim > 2:
        return _by_metrics(lambda i, n: nearest_outside(places[:, i], block, n), places, k)
    tree, sizes = search_tree(places), np.bincount(block)
    near = nearest(tree, places, k + min(k, sizes.max()))
    outside = (near != NONE) & (block[near] != block[:, None])
    first = np.argsort(~outside, axis=1, kind="stable")[:, :k]
    found = np.take_along_axis(np.where(outside, near, NONE), first, 1)

    # Places deep inside a large block search among the outsiders that lie around that block.
    members = np.split(np.argsort(block, kind="stable"), np.cumsum(sizes)[:-1])
    for number in np.unique(block[found[:, -1] == NONE]):
        askers = members[number][found[members[number], -1] == NONE]
        centre = places[askers].mean(axis=0)
        spread = np.linalg.norm(places[askers] - centre, axis=1).max()
        enough = tree.query(centre, [min(sizes[number] + k, tree.n)])[0][0]
        around = np.array(tree.query_ball_point(centre, enough + 2 * spread + 1e-9))
        around = around[block[around] != number]
        chosen = nearest(search_tree(places[around]), places[askers], k)
        found[askers] = renumbered(chosen, around)
    return found


def renumbered(found: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """`numbers[found]`, where -1 stays -1."""
    return np.append(numbers, NONE).astype(np.int32)[found]


def reach_of(places: np.ndarray, targets: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The distance from each target to the last of its neighbours; infinite if it has them all."""
    return np.where(
        near[:, -1] == NONE, np.inf, np.linalg.norm(places[near[:, -1]] - targets, axis=1)
    )


def _query(tree: KDTree, places: np.ndarray, count: int) -> np.ndarray:
    wanted = len(places) // _QUERIES_PER_THREAD
    workers = min(wanted, core_count()) if wanted > 1 else 1
    return tree.query(places, count, workers=workers)[1].reshape(len(places), count)
