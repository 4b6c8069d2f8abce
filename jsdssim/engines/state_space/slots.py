"""Data sorted by the step that they start in, and packed into slots of one size, on the host."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jsdssim._checks.arrays import on_device, readable
from jsdssim.errors import UnsupportedError
from jsdssim.geometry.timing import Timing

# So much of an interval may lie outside its knots, as when years differ in length. A smooth
# process reaches that far from them, and what it does not is measured like any other residual.
_SLIVER = 0.01
_SLOT_OVERHEAD = 16  # What a slot costs beyond its rows, in rows.


def known(timing: Timing) -> Timing:
    """`timing` in NumPy."""
    if (found := readable(timing)) is None:
        raise UnsupportedError(
            "The state-space engine sorts times on the host, so they cannot be traced. Build the "
            "data and the prior's times outside jit and vmap, and close over them."
        )
    return jax.tree.map(np.asarray, found)


def ends(timing: Timing, share: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    half = 0.0 if timing.interval is None else share * np.asarray(timing.interval) / 2
    return np.asarray(timing.time) - half, np.asarray(timing.time) + half


def steps_of(knots: np.ndarray, timing: Timing, is_smooth: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each datum, the first step that it touches, and how many it does."""
    start, end = ends(timing, 1 - 2 * _SLIVER if is_smooth else 1 - 1e-9)
    first = (np.searchsorted(knots, start, side="right") - 1).clip(0)
    return first, (np.searchsorted(knots, end).clip(max=knots.size - 1) - first).clip(1)


def extended(knots: np.ndarray, width: int) -> np.ndarray:
    """With so many more that each knot starts a window of `width` steps."""
    return np.r_[knots, knots[-1] + (np.ptp(knots) or 1.0) * np.arange(1, width + 1)]


class Slots(eqx.Module):
    """Every knot starts a step, and every step has at least one slot.

    Attributes
    ----------
    rows
        The data in each slot, filled up with their count.
    place
        The inverse: where each datum lies among all slots' entries.
    width
        W, the steps in a window.
    """

    knots: Float[Array, " knots"]
    step: Int[Array, " s"]
    is_first: Bool[Array, " s"]
    rows: Int[Array, "s c"]
    place: Int[Array, " n"]
    width: int = eqx.field(static=True)

    @classmethod
    def of(cls, knots: np.ndarray, first: np.ndarray, width: int, record: np.ndarray) -> "Slots":
        """The data of one `record` share a slot."""
        order = np.lexsort((record, first))
        record, rank = record[order], np.arange(first.size)
        counts = np.bincount(first, minlength=knots.size)
        longest = int(np.bincount(record).max(initial=1))
        size = min((max(2**k, longest) for k in range(11)), key=lambda size: _work(counts, size))
        # Where each datum's record starts, and so where a slot may end.
        heads = np.maximum.accumulate(np.where(np.diff(record, prepend=-1) != 0, rank, 0))
        steps: list[int] = []
        starts, start = [], 0
        for number, end in enumerate(np.cumsum(counts).tolist()):
            while start < end or steps[-1:] != [number]:
                starts.append(start)
                steps.append(number)
                start = end if start + size >= end else int(heads[start + size])
        slot, place = np.searchsorted(starts, rank, side="right") - 1, np.empty(first.size, int)
        place[order] = slot * size + rank - np.array(starts)[slot]
        rows = np.full(len(starts) * size, first.size)
        rows[place] = rank
        is_first = np.diff(steps, prepend=-1) != 0
        parts = extended(knots, width), np.array(steps), is_first, rows.reshape(-1, size), place
        return cls(*on_device(parts), width)  # type: ignore[arg-type]

    @property
    def n_steps(self) -> int:
        return self.knots.size - self.width

    def window(self, step: Array) -> Float[Array, "w 1"]:
        return jax.lax.dynamic_slice_in_dim(self.knots, step, self.width + 1)[:, None]

    def by_datum(self, by_slot: Float[Array, "s c ..."]) -> Float[Array, "n ..."]:
        return by_slot.reshape(self.rows.size, *by_slot.shape[2:])[self.place]


def _work(counts: np.ndarray, size: int) -> int:
    return np.maximum(-(-counts // size), 1).sum() * (size + _SLOT_OVERHEAD + size * size // 1000)
