"""The data that realizations in time make at any date, though they hold only epochs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jsdssim.diagnostics._epochs import tolerance
from jsdssim.engines import Engine
from jsdssim.errors import UnsupportedError
from jsdssim.geometry.timing import Timing
from jsdssim.inference.forward import Forward
from jsdssim.operators import NonLinear

MOST_FOR_ROWS = 3000
"""Up to this many nodes, an operator's rows are cheaper than its data at every epoch."""

_WIDTH = 4  # epochs, for a cubic
_INSTANT = 1e-3  # of a step
# The mean square of third differences over that of second ones is 1.5 for a process with a rate,
# and 3 for a Markov process.
_ROUGH = 2.25

Series = Callable[[np.ndarray, int], np.ndarray]


class Timeline:
    """The map from fields of shape `(k, n_times, n_nodes)` to their `(k, n_data)` data.

    An operator's data follow a cubic through the four nearest epochs. `between` and `nodes` are as
    in `Forward`; a point also lies between the nodes if it is no value at an epoch.
    """

    def __init__(
        self, link: Any, timing: Timing, grid: Any, times: np.ndarray, engine: Engine | None
    ) -> None:
        self._link, self._times, self._timing = link, times, jax.tree.map(np.asarray, timing)
        self._is_linear, self._rule = not isinstance(link, NonLinear), None
        parts = [link] if self._is_linear else link.parts
        if any(part.shape[0] != link.shape[0] for part in parts):
            raise UnsupportedError(
                "In time, each non-linear datum must come from one datum of each of its operators."
            )
        self._forwards = [Forward(part, grid, engine) for part in parts]
        self.between, self.nodes = self._forwards[0].between, self._forwards[0].nodes
        if link.gives_values_of(None):
            self._epoch, is_off = _nearest(times, self._timing.time)
            for other in (self._timing.interval, self._timing.derivative):
                is_off |= False if other is None else other > 0
            self.between = np.union1d(self.between, np.flatnonzero(is_off))
            return
        self._rule, self._rows = _Cubic(times, self._timing), None
        if grid.size <= MOST_FOR_ROWS:
            self._rows = [forward(np.eye(grid.size)) for forward in self._forwards]

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        if self._rule is not None:
            return self._rule(self._series(fields))
        values = np.empty((len(fields), self._epoch.size))
        for epoch in np.unique(self._epoch):
            own = self._epoch == epoch
            values[:, own] = self._forwards[0](fields[:, epoch])[:, own]
        values[:, self.between] = np.nan
        return values

    def variance(self, fields: np.ndarray) -> np.ndarray:
        """What the cubic misses of an operator's data, and what their dating errors add.

        Both are judged by how these fields change from epoch to epoch.
        """
        if self._rule is None or self._times.size < _WIDTH:
            return np.zeros(self._link.shape[0])
        series, timing = self._series(fields), self._timing
        variance = self._rule.error(series)
        if timing.error is not None:
            values, difference = self._rule(series), getattr(self._link, "difference", np.subtract)
            for sign in (-1, 1):
                moved = np.clip(timing.time + sign * timing.error, *self._times[[0, -1]])
                other = _Cubic(self._times, Timing(moved))(series)
                variance += np.mean(np.asarray(difference(other, values)) ** 2, axis=0) / 2
        return variance

    def _series(self, fields: np.ndarray) -> Series:
        """What gives each datum at `count` epochs from its own `first`, as `(k, count, n_data)`."""
        flat = fields.reshape(-1, fields.shape[-1])
        whole = [] if self._rows else [forward(flat) for forward in self._forwards]

        def of_part(number: int, first: np.ndarray, count: int) -> np.ndarray:
            found = np.empty((len(fields), count, first.size))
            for start in np.unique(first):
                own, epochs = np.flatnonzero(first == start), slice(start, start + count)
                if self._rows:
                    found[..., own] = fields[:, epochs] @ self._rows[number][:, own]
                else:
                    found[..., own] = whole[number].reshape(*fields.shape[:2], -1)[:, epochs, own]
            return found

        def series(first: np.ndarray, count: int) -> np.ndarray:
            parts = [of_part(number, first, count) for number in range(len(self._forwards))]
            if self._is_linear:
                return parts[0]
            values = np.asarray(self._link._of_parts([x.reshape(-1, first.size) for x in parts]))
            values, period = values.reshape(parts[0].shape), np.asarray(self._link.period)
            turns = np.round(np.diff(values, axis=1, prepend=0) / np.where(period, period, np.inf))
            return values - period * turns.cumsum(axis=1)

        return series


def within_epochs(times: np.ndarray, timing: Timing) -> np.ndarray:
    """Whether the fields at these epochs give each of an operator's data."""
    at, shares = _samples(times, jax.tree.map(np.asarray, timing))
    if times.size < _WIDTH:
        return ~(_nearest(times, at)[1] & (shares != 0)).any(axis=0)
    room = _INSTANT * np.diff(times).min()
    return ((at >= times[0] - room) & (at <= times[-1] + room)).all(axis=0)


def epochs_around(times: np.ndarray, timing: Timing, most: int) -> np.ndarray:
    """For each datum, the numbers of some epochs that span it and one more on each side."""
    time = np.asarray(timing.time)
    half = 0 if timing.interval is None else np.asarray(timing.interval) / 2
    low = np.maximum(np.searchsorted(times, time - half, "right") - 2, 0)
    high = np.minimum(np.searchsorted(times, time + half, "right") + 1, times.size - 1)
    count = min(max((high - low).max() + 1, _WIDTH), most, times.size)
    low = np.minimum(low, times.size - count)
    return np.rint(np.linspace(low, np.maximum(high, low + count - 1), count, axis=1)).astype(int)


class _Cubic:
    """For each datum, the `weights` of a run of epochs from its `first`."""

    def __init__(self, times: np.ndarray, timing: Timing) -> None:
        self.times, self.timing, width = times, timing, min(_WIDTH, times.size)
        self.at, self.shares = _samples(times, timing)
        starts = np.clip(np.searchsorted(times, self.at, "right") - 2, 0, times.size - width)
        count = np.ptp(starts, axis=0).max() + width
        self.first = np.minimum(starts.min(axis=0), times.size - count)
        self.weights, data = np.zeros((count, self.first.size)), np.arange(self.first.size)
        for at, share, start in zip(self.at, self.shares, starts, strict=True):
            knots = times[start + np.arange(width)[:, None]]
            for i in range(width):
                others = np.delete(knots, i, axis=0)
                lagrange = np.prod((at - others) / (knots[i] - others), axis=0)
                self.weights[start - self.first + i, data] += share * lagrange

    def __call__(self, series: Series) -> np.ndarray:
        return np.einsum("ked,ed->kd", series(self.first, len(self.weights)), self.weights)

    def error(self, series: Series) -> np.ndarray:
        """The variance of the error, for a process whose third differences are the series' own."""
        times = self.times
        first = np.searchsorted(times, self.timing.time, "right") - 2
        first = np.clip(first, 0, times.size - _WIDTH)
        knots, values = times[first + np.arange(_WIDTH)[:, None]], series(first, _WIDTH)
        third, second = (
            np.mean(np.diff(values, order, axis=1) ** 2, axis=(0, 1)) for order in (3, 2)
        )
        is_rough = np.median(third / np.where(second > 0, second, np.inf)) > _ROUGH
        power = np.where(is_rough & ~self.timing.is_instant_rate, 1, 3)
        divided = 1 / np.prod(knots[:, None] - knots + np.eye(_WIDTH)[..., None], axis=1)
        seen = np.mean(np.einsum("ked,ed->kd", values, divided) ** 2, axis=0)
        places = np.vstack([self.at, times[self.first + np.arange(len(self.weights))[:, None]]])
        missed = _intrinsic(places, np.vstack([self.shares, -self.weights]), power)
        return np.maximum(seen * missed / _intrinsic(knots, divided, power), 0)


def _intrinsic(at: np.ndarray, weights: np.ndarray, power: np.ndarray) -> np.ndarray:
    """A multiple of the variance of a weighted sum, if the generalised covariance is lag^power."""
    pairs = zip(at, weights, strict=True)
    return sum(own * (weights * abs(at - time) ** power).sum(axis=0) for time, own in pairs)  # type: ignore[return-value]


def _samples(times: np.ndarray, timing: Timing) -> tuple[np.ndarray, np.ndarray]:
    """Times and shares, along a new first axis, at which the field's values sum to each datum."""
    step = np.diff(times).min() if times.size > 1 else 1.0
    if np.any(is_instant := timing.is_instant_rate):
        given = 0.0 if timing.interval is None else timing.interval
        lengths: Any = np.where(is_instant, _INSTANT * step, given)
        timing = dataclasses.replace(timing, interval=lengths)
    means = 0.0 if timing.interval is None else np.max(timing.interval * timing.sees_constant)
    lags, shares = timing.quadrature(int(np.clip(4 * means / step, 8, 128)) if means else 2)
    return timing.time + lags, shares


def _nearest(times: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of the nearest epoch, and whether each time lies off it."""
    epoch = np.searchsorted((times[1:] + times[:-1]) / 2, time)
    return epoch, abs(times[epoch] - time) > tolerance(times)
