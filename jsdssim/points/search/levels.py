"""Sites from coarse to fine, and sets of neighbours that reach over all those scales."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jsdssim.geometry.trees import search_tree
from jsdssim.points.declustering import cells

_MOST_LEVELS = 24
_MOST_TOGETHER = 256
_BLOCK, _GIVEN = 16, 48
MOST_BLOCKS = 500


class Blocks(NamedTuple):
    """Rows of sites. In each, the last `scored` are predicted from those before them."""

    members: np.ndarray
    scored: int


def levels_of(xyz: np.ndarray, extent: float, random: np.random.Generator) -> np.ndarray:
    """Each site's level. Those up to a level have about one site in each cell of a size that
    halves from level to level."""
    level, order = np.full(len(xyz), _MOST_LEVELS), random.permutation(len(xyz))
    for number in range(_MOST_LEVELS):
        left = level[order] == _MOST_LEVELS
        if not left.any():
            break
        cell = cells(xyz[order], extent / 2 ** (number + 2), random)
        empty = np.flatnonzero(np.bincount(cell, ~left)[cell] == 0)
        level[order[empty[np.unique(cell[empty], return_index=True)[1]]]] = number
    # A level that adds only a few sites joins the next one, as do the last stragglers.
    counts, joined, start = np.cumsum(np.bincount(level)), [], 0
    for count in counts:
        joined.append(start)
        start = count if count >= 1.3 * start and count < 0.9 * len(xyz) else start
    return np.unique(np.array(joined)[level], return_inverse=True)[1]


def blocks_of(
    xyz: np.ndarray, level: np.ndarray, random: np.random.Generator, budget: int = MOST_BLOCKS
) -> list[Blocks]:
    """Terms of the likelihood: the coarsest sites together, and then small blocks of each level,
    given the sites of coarser levels around them. Levels share the work equally."""
    order = np.lexsort((random.random(len(xyz)), level))
    together = Blocks(order[None, :_MOST_TOGETHER], min(_MOST_TOGETHER, len(xyz)))
    starts = np.flatnonzero(np.diff(level[order])) + 1
    edges = np.r_[_MOST_TOGETHER, starts[starts > _MOST_TOGETHER], len(xyz)]
    available = np.diff(edges).clip(0) // _BLOCK
    most = max(m for m in range(budget + 1) if available.clip(max=m).sum() <= budget)
    rows = []
    for start, stop, count in zip(edges[:-1], edges[1:], available, strict=True):
        if count:
            earlier, own = order[:start], order[start:stop]
            blocks = own[_compact_blocks(xyz[own], np.arange(count * _BLOCK))]
            blocks = blocks[random.permutation(count)[:most]]
            distance, near = search_tree(xyz[earlier]).query(xyz[blocks], _GIVEN)
            # First each site's nearest, then each one's second, and so on.
            rank = np.arange(_GIVEN) + distance / 2.001
            given = _first_distinct(near.reshape(len(blocks), -1), rank.reshape(len(blocks), -1))
            rows.append(np.hstack([earlier[given[:, :_GIVEN]], blocks]))
    return [together, Blocks(np.vstack(rows), _BLOCK)] if rows else [together]


def neighbours_of(
    places: np.ndarray, xyz: np.ndarray, level: np.ndarray, usable: np.ndarray, count: int
) -> np.ndarray:
    """For each point, `count` of the `usable` sites: the nearest of all, and of each level."""
    found, ranks = [], []
    for number in range(level.max() + 1):
        own = np.flatnonzero(usable & (level <= number))
        is_last = number == level.max()
        k = min(count if is_last else count // 2, own.size)
        if k:
            found.append(own[search_tree(xyz[own]).query(places, np.arange(k) + 1)[1]])
            ranks.append(np.arange(k) / (2 if is_last else 1) - number / 100)
    near = np.hstack(found)
    return _first_distinct(near, np.broadcast_to(np.hstack(ranks), near.shape))[:, :count]


def merged(lists: Sequence[np.ndarray]) -> np.ndarray:
    """As many neighbours as each list has: the first of each, then the second, and so on."""
    near, count = np.hstack(lists), lists[0].shape[1]
    rank = np.broadcast_to(np.arange(near.shape[1]) % count, near.shape)
    return _first_distinct(near, rank)[:, :count]


def _first_distinct(entries: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Each row in the order of rank, with all repeats last."""
    order = np.lexsort((rank, entries))
    entries, rank = np.take_along_axis(entries, order, 1), np.take_along_axis(rank, order, 1)
    rank = np.where(np.diff(entries, prepend=-1) == 0, np.inf, rank)
    return np.take_along_axis(entries, np.argsort(rank, kind="stable"), 1)


def _compact_blocks(xyz: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Rows of `_BLOCK` sites, by halving along the widest axis."""
    if chosen.size == _BLOCK:
        return chosen[None]
    places = xyz[chosen]
    half = chosen.size // (2 * _BLOCK) * _BLOCK
    chosen = chosen[np.argpartition(places[:, np.ptp(places, axis=0).argmax()], half)]
    return np.vstack([_compact_blocks(xyz, part) for part in (chosen[:half], chosen[half:])])
