"""The sites on which the field is solved for: the data's, and knots in the gaps between them.

They come coarse to fine, and each depends on a few earlier ones. Sites that do not depend on each
other share a block, so that a sweep handles them at once. All of this runs on the host.
"""

from typing import NamedTuple

import numpy as np

from jsdssim.engines.neighbourhood.levels import levels_of, slots_of
from jsdssim.engines.neighbourhood.search import nearest, nearest_earlier, reach_of, renumbered
from jsdssim.engines.neighbourhood.tree import MIXED, NONE, Tree
from jsdssim.geometry.trees import search_tree

_CROWD = 4  # A cell with so many data gets knots around it.
_RING = 1.5 * np.exp(2j * np.pi * np.arange(6) / 6)
_CLEARANCE = 0.6
_COARSER = 20
_BLOCKS = 2000


class Ordering(NamedTuple):
    """Sites by slot, block after block, with -1 in the slots that only fill a block.

    Attributes
    ----------
    positions, layer_of, datum
        Where each is, the rank of a datum of its layer, and the rank of the first datum on it.
    neighbours
        The slots that each depends on, shaped `(blocks, block, k)`.
    slot, turn
        Each datum's slot, and its number among the data from coarse to fine.
    earlier
        For each datum, the ranks of its nearest among the data that come before it.
    """

    positions: np.ndarray
    layer_of: np.ndarray
    datum: np.ndarray
    neighbours: np.ndarray
    slot: np.ndarray
    turn: np.ndarray
    earlier: np.ndarray


def widths(k: int) -> tuple[int, int]:
    """How many neighbours a site has, and how many a datum has among the data."""
    return k + (k + 1) // 2, (2 * k + 2) // 3


def stencil_widths(k: int, dims: int) -> tuple[int, int]:
    """How many near and far sites a stencil has. Layers share the near ones, so they get more."""
    return k * (2 if dims > 3 else 1), k + k // 2


def lay_out(tree: Tree, positions: np.ndarray, k: int, in_blocks: bool) -> Ordering:
    """There are at most twice as many sites as data."""
    random = np.random.default_rng(0)
    # Ties, as on a raster, would order the sites along lines, each waiting for the one before.
    scales = tree.scales() * random.uniform(1, 1.4, len(positions))
    firsts, place = tree.places()
    knots, sizes, beside = _knots(tree, positions)
    sizes = 2 * sizes * random.uniform(1, 1.4, sizes.size)
    order = np.argsort(-np.r_[scales[firsts], sizes], kind="stable")
    sites = np.vstack([positions[firsts], knots])[order]
    neighbours = _neighbours(sites, k)
    slot, block = in_slots(neighbours) if in_blocks else (np.arange(order.size), 1)
    site = np.full(-(-(slot.max() + 1) // block) * block, NONE)
    site[slot] = np.arange(order.size)
    neighbours = renumbered(neighbours, slot)[site]
    neighbours[site == NONE] = NONE

    by_scale = np.argsort(-scales, kind="stable")
    turn = np.argsort(by_scale).astype(np.int32)
    earlier = nearest_earlier(positions[by_scale], widths(k)[1], np.arange(by_scale.size))
    return Ordering(
        sites[site],
        renumbered(site, np.r_[firsts, beside][order]),
        renumbered(site, np.r_[firsts, 0 * beside + NONE][order]),
        neighbours.reshape(-1, block, neighbours.shape[1]),
        slot[np.argsort(order)][place].astype(np.int32),
        turn,
        renumbered(earlier, by_scale)[turn],
    )


def _knots(tree: Tree, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sites in the empty space around crowded cells, their spacings, and a datum beside each."""
    counts = tree.stop - tree.start
    cells = np.flatnonzero((counts >= _CROWD) & (tree.child != NONE) & (tree.radius < MIXED))
    spacing = 2.0 ** np.round(np.log2(tree.radius[cells]))
    data = search_tree(positions)
    found, sizes, beside = positions[:0], np.zeros(0), np.zeros(0, int)
    for size in np.unique(spacing)[::-1]:
        ranks = np.repeat(tree.representative[cells[spacing == size]], _RING.size)
        new = positions[ranks]
        first = np.cross(new[:, :3], np.eye(3)[abs(new[:, :3]).argmin(axis=1)])
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        ring = size * np.resize(_RING, ranks.size)[:, None]
        new[:, :3] += ring.real * first + ring.imag * np.cross(new[:, :3], first)
        new[:, :3] /= np.linalg.norm(new[:, :3], axis=1, keepdims=True)
        room = _CLEARANCE * size
        for taken in (data, search_tree(found)):
            free = np.isinf(taken.query(new, distance_upper_bound=room)[0])
            new, ranks = new[free], ranks[free]
        close = search_tree(new).query_pairs(room, output_type="ndarray")[:, 1]
        new, ranks = np.delete(new, close, axis=0), np.delete(ranks, close)
        found, beside = np.vstack([found, new]), np.r_[beside, ranks]
        sizes = np.r_[sizes, np.full(ranks.size, size)]
    most = len(positions)
    return found[:most], sizes[:most], beside[:most]


def _neighbours(sites: np.ndarray, k: int) -> np.ndarray:
    """The nearest earlier sites, and then the nearest of the much earlier, which lie farther."""
    width = widths(k)[0]
    found = nearest_earlier(sites, width, np.arange(len(sites)))
    n_far, start = width // 4, _COARSER * width
    while n_far and start < len(sites):
        rows = slice(start, 2 * start)
        far = nearest(search_tree(sites[: start // _COARSER]), sites[rows], 2 * n_far)
        found[rows, -n_far:] = _new_among(far, found[rows, :-n_far])[:, :n_far]
        start *= 2
    return found


def _new_among(candidates: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Each row's candidates that are not yet chosen, in their order, and then -1."""
    known = np.zeros(candidates.shape, bool)
    for column in chosen.T:
        known |= candidates == column[:, None]
    first = np.argsort(known, axis=1, kind="stable")
    return np.take_along_axis(np.where(known, NONE, candidates), first, axis=1)


def in_slots(neighbours: np.ndarray) -> tuple[np.ndarray, int]:
    """A slot for each site, in a later block than all its neighbours; and the size of a block."""
    block = int(np.clip(len(neighbours) // _BLOCKS, 1, 256))
    return slots_of(levels_of(neighbours), block), block


def stencils(
    positions: np.ndarray, layer_of: np.ndarray, targets: np.ndarray, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each target's stencil, and the slots of each stencil.

    Targets share the stencil of their nearest site, which comes first in it. It holds that site's
    nearest others, and sites ever farther apart beyond them.
    """
    slots = np.flatnonzero(layer_of != NONE)
    tree = Tree.of(positions[slots])
    slots = slots[tree.order]
    sites = positions[slots]
    index = search_tree(sites)
    anchors, stencil = np.unique(nearest(index, targets, 1)[:, 0], return_inverse=True)
    n_near, n_far = stencil_widths(k, positions.shape[1])
    near = nearest(index, sites[anchors], n_near)
    cells = tree.cut(sites[anchors], reach_of(sites, sites[anchors], near), n_far)
    far = _new_among(renumbered(cells, tree.representative), near)
    return stencil.astype(np.int32), renumbered(np.hstack([near, far]), slots)
