"""Grouping the steps of a walk into blocks whose steps do not depend on each other. On the host."""

import jax
import numpy as np

from jsdssim.engines.neighbourhood.tree import NONE
from jsdssim.errors import InputError

_FULL_BLOCKS = 400
_WIDEST = {"cpu": 128}
_WIDEST_ELSEWHERE = 4096


def levels_of(neighbours: np.ndarray) -> np.ndarray:
    """For each step, the length of the longest chain of earlier steps that it depends on."""
    level, stop = np.full(len(neighbours) + 1, NONE, np.int32), 0
    while stop < len(neighbours):
        # In a stretch so short beside what came before, few steps depend on each other.
        start, stop = stop, stop + min(1 + stop // 24, 8192)
        near = neighbours[start:stop]
        level[start : start + len(near)] = level[near].max(axis=1) + 1
        rows, columns = np.nonzero(near >= start)
        later, earlier = start + rows, near[rows, columns]
        while (late := level[later] <= level[earlier]).any():
            np.maximum.at(level, later[late], level[earlier[late]] + 1)
    return level[:-1]


def slots_of(level: np.ndarray, width: int) -> np.ndarray:
    """Each step's slot, when each level is filled up to whole blocks of `width`."""
    order, sizes = np.argsort(level, kind="stable"), np.bincount(level)
    filling = -sizes % width
    slot = np.empty(level.size, int)
    slot[order] = np.arange(level.size) + (np.cumsum(filling) - filling)[level[order]]
    return slot


def in_blocks(path: np.ndarray, earlier: np.ndarray, shape: tuple[int, int]) -> np.ndarray | None:
    """The steps of each block, filled up with -1; None if they need more blocks than `shape` has.

    `earlier` holds the nodes that each step depends on.
    """
    step_of = np.full(path.size + 1, NONE, np.int32)
    step_of[path] = np.arange(path.size)
    slots, steps = slots_of(levels_of(step_of[earlier]), shape[1]), np.full(shape, NONE, np.int32)
    if slots.max() >= steps.size:
        return None
    steps.ravel()[slots] = np.arange(path.size)
    return steps


def blocks_of(paths: np.ndarray, earlier: np.ndarray, traced: bool) -> np.ndarray:
    """`in_blocks` for each path. Those far from random take a block for each step."""
    *batch_shape, n, k = earlier.shape
    shape = block_shape(n, k)
    each = [
        in_blocks(paths[in_batch], earlier[in_batch], shape)
        for in_batch in np.ndindex(*batch_shape)
    ]
    if all(steps is not None for steps in each):
        return np.reshape(each, (*batch_shape, *shape))  # type: ignore[arg-type]
    if traced:
        raise InputError("This random path is too deep to trace. Use another key, or no jit.")
    return one_by_one(paths.shape)


def one_by_one(shape: tuple[int, ...]) -> np.ndarray:
    """A block for each step of paths of this shape."""
    return np.broadcast_to(np.arange(shape[-1], dtype=np.int32), shape)[..., None]


def block_shape(n_steps: int, k: int) -> tuple[int, int]:
    """The number and width of blocks that hold a random path with `k` neighbours a step.

    Such a path has about k log(n / k) levels, each of which ends in a block that is not full.
    """
    widest = _WIDEST.get(jax.default_backend(), _WIDEST_ELSEWHERE)
    width = min(-(-n_steps // _FULL_BLOCKS), widest)
    count = n_steps // width + int((1.15 * k + 3) * (1 + np.log(max(n_steps / k, 1))))
    return (count, width) if 2 * count < n_steps else (n_steps, 1)
