"""The times at which the state is kept.

Between two knots the process is its own bridge, and each datum takes what that leaves open as
noise. That is exact for data on the knots, and else right for as long as the data of a step tell
next to nothing about its bridge. Steps are halved until they do.
"""

from collections.abc import Callable

import jax
import numpy as np

from jsdssim.engines.state_space.basis import Basis, Layout
from jsdssim.engines.state_space.slots import ends, extended, steps_of
from jsdssim.geometry.timing import Timing

TOLERANCE = 0.01
"""The signal-to-noise ratio, squared, with which a step's data may see their best-seen bridge."""

_STEP_OVERHEAD = 2e6  # In floating-point operations.
_MOST_ROUNDS = 40

Measure = Callable[[np.ndarray], np.ndarray]
"""From knots, how much each step is in need of halving."""


def width_of(layout: Layout, knots: np.ndarray, timing: Timing) -> int:
    return int(steps_of(knots, timing, layout.order > 1)[1].max(initial=1))


def work(layout: Layout, knots: np.ndarray, timing: Timing) -> float:
    """Roughly the floating-point operations of one solve."""
    m, width = layout.size * layout.order, width_of(layout, knots, timing)
    of_step = (2 * width**2 + width + 1) * m**3 + 100 * ((width + 1) * m) ** 2 + _STEP_OVERHEAD
    return knots.size * of_step + 2 * timing.time.size * ((width + 1) * m) ** 2


def regular(needed: np.ndarray, origin: float, step: float) -> np.ndarray:
    """Those that are `needed`, and one in each step from the first of them to the last."""
    first, last = np.ceil((needed[0] - origin) / step), (needed[-1] - origin) // step
    grid = origin + step * np.arange(first, last + 1)
    nearest = needed[np.searchsorted((needed[1:] + needed[:-1]) / 2, grid)]
    return np.union1d(needed, grid[abs(grid - nearest) > 1e-6 * step])


def refined(
    knots: np.ndarray, timing: Timing, need: Measure, is_affordable: Callable[[np.ndarray], bool]
) -> np.ndarray:
    """Halve the steps in `need`, at a datum's time if there is one, the worst first."""
    times = np.unique(np.concatenate(ends(timing)))
    for _ in range(_MOST_ROUNDS):
        wanted = need(knots)[:-1]
        steps = np.argsort(-wanted, kind="stable")[: np.sum(wanted > TOLERANCE)]
        low, high = knots[steps], knots[steps + 1]
        middle = (low + high) / 2
        nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, middle)]
        margin = 0.0 if timing.interval is None else (high - low) / 20
        new = np.where((low + margin < nearest) & (nearest < high - margin), nearest, middle)
        while new.size and not is_affordable(np.union1d(knots, new)):
            new = new[: new.size // 2]
        if not new.size:
            break
        knots = np.union1d(knots, new)
    return knots


def crowding(layout: Layout, timing: Timing) -> Measure:
    """For unknown parameters: by each step's length, and the number of its data off the knots."""

    def need(knots: np.ndarray) -> np.ndarray:
        first, count = steps_of(knots, timing, layout.order > 1)
        is_exact = np.isin(ends(timing), knots).all(axis=0)
        if timing.interval is not None:
            is_exact &= timing.interval * timing.sees_constant == 0
        crowd = _spread(np.bincount(first, ~is_exact, knots.size), first, count)
        length = np.diff(knots, append=knots[-1]) / (np.ptp(knots) or 1.0)
        return np.where(crowd > 0, 1 + crowd * length ** (2 * layout.order - 1), 0.0)

    return need


def information(
    basis: Basis, timing: Timing, rows: np.ndarray, noise: np.ndarray, share: float
) -> Measure:
    """The most that each step's data tell of any one bridge, from a `share` of the data."""
    basis, process, is_smooth = basis.on_host(), basis.layout.process_of, basis.layout.order > 1
    keys = np.column_stack(jax.tree.leaves(timing))
    _, distinct, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    timing, which = jax.tree.map(lambda leaf: leaf[distinct], timing), which.ravel()

    def need(knots: np.ndarray) -> np.ndarray:
        first, count = steps_of(knots, timing, is_smooth)
        width = count.max()
        windows = extended(knots, width)[first + np.arange(width + 1)[:, None]]
        _, left, whole, moved = basis.projection(timing, windows)
        left = np.where(left > 1e-14 * whole, left, 0.0)
        blur = noise + np.sum(rows**2 * (moved + 1e-12 * whole)[which][:, process], axis=1)
        seen = rows * np.sqrt(left)[which][:, process] / np.sqrt(blur + 1e-300)[:, None]
        return _spread(_largest_eigenvalues(seen, first[which], knots.size) / share, first, count)

    return need


def _largest_eigenvalues(rows: np.ndarray, step: np.ndarray, n_steps: int) -> np.ndarray:
    """Of Aᵀ A over each step's rows, by a few products."""
    order = np.argsort(step, kind="stable")
    rows, step = rows[order], step[order]
    steps, heads, group = np.unique(step, return_index=True, return_inverse=True)
    pull, found = np.random.default_rng(0).normal(size=len(rows)), np.zeros(n_steps)
    for _ in range(4):
        vectors = np.add.reduceat(rows * pull[:, None], heads)
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300
        pull = np.sum(rows * vectors[group], axis=1)
    found[steps] = np.add.reduceat(pull**2, heads)
    return found


def _spread(by_first: np.ndarray, first: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Pass each step's value on to all steps that its data reach."""
    found = by_first.copy()
    for later in range(1, count.max(initial=1)):
        np.maximum.at(found, first[count > later] + later, by_first[first[count > later]])
    return found
