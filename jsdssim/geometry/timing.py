"""When data were taken: at an instant or over an interval, of the field or of its rate."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jsdssim._checks.arrays import (
    array_module,
    as_count,
    as_one_or_each,
    constant,
    is_concrete,
    on_device,
    require,
)
from jsdssim._checks.times import dates_as_years, durations_as_years
from jsdssim.errors import InputError, UnsupportedError

LEAST_STEPS = 8
"""The fewest times at which a mean over an interval samples the field."""


def _half_normal(count: int) -> tuple[np.ndarray, np.ndarray]:
    x, weights = np.polynomial.legendre.leggauss(count)
    x = 2.5 * (x + 1)
    weights = weights * np.exp(-x * x / 2)
    return x, weights / weights.sum()


DATING_ERRORS = _half_normal(10)
"""Sizes of a Gaussian error in its standard deviations, and their weights."""


class Timing(eqx.Module):
    """The times of some data. An attribute is None if it is 0 for all.

    Attributes
    ----------
    interval
        The length of time, centred on `time`, of which a datum is the mean.
    derivative
        1 for a rate of change. Over an interval, that is the difference over its length.
    error
        The standard deviation of `time`.
    record
        Among an operator's data with the same place, time and error, those with the same number
        have one true date.
    """

    time: Float[Array, "..."]
    interval: Float[Array, "..."] | None = None
    derivative: Int[Array, "..."] | None = None
    error: Float[Array, "..."] | None = None
    record: Int[Array, "..."] | None = None

    @classmethod
    def of(
        cls, count: int, time: Any, derivative: Any = 0, interval: Any = None, error: Any = None
    ) -> "Timing | None":
        """From what a user gives for `count` data; None without `time`."""
        if as_count("derivative", derivative, least=0) > 1:
            raise InputError(f"derivative must be 0, or 1 for the rate, but is {derivative}.")
        if time is None:
            if derivative or interval is not None or error is not None:
                raise InputError("time_error, interval and derivative need a date. Give time=.")
            return None
        times = as_one_or_each("time", dates_as_years(time), count, "datum")
        interval, error = (
            _lengths("interval", interval, count),
            _lengths("time_error", error, count),
        )
        if error is not None and (derivative or interval is not None):
            raise UnsupportedError(
                "time_error is for data of one instant, not for rates or means over an interval. "
                "Add what the dating error does to their noise."
            )
        return cls(times, interval, constant(np.ones(count, int)) if derivative else None, error)

    @classmethod
    def join(cls, parts: Sequence["Timing"]) -> "Timing":
        """Concatenate 1-D timings."""
        xp = array_module(parts)

        def joined(name: str, dtype: type) -> Any:
            each = [getattr(part, name) for part in parts]
            if all(own is None for own in each):
                return None
            pairs = zip(each, parts, strict=True)
            filled = (xp.zeros(part.time.shape, dtype) if x is None else x for x, part in pairs)
            return on_device(xp.concatenate(list(filled)))

        rest = joined("interval", float), joined("derivative", int), joined("error", float)
        return cls(joined("time", float), *rest, joined("record", int))

    def __getitem__(self, index: Any) -> "Timing":
        xp = array_module(self, index)
        return jax.tree.map(lambda leaf: on_device(xp.asarray(leaf)[index]), self)

    def in_records(self, places: Any, quantities: Any) -> "Timing":
        """A quantity that comes again at one place and date starts the next record."""
        if self.error is None or places is None or not is_concrete(self, places, quantities):
            return self
        keys = np.column_stack([*places, self.time, self.error, quantities])
        group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        order, record = np.argsort(group, kind="stable"), np.empty_like(group)
        record[order] = np.arange(group.size) - np.searchsorted(group[order], group[order])
        return dataclasses.replace(self, record=constant(record))

    def without_error(self) -> "Timing":
        return dataclasses.replace(self, error=None, record=None)

    @property
    def sees_constant(self) -> Any:
        """What each datum makes of a field that is 1 at all times."""
        return 1.0 if self.derivative is None else 1.0 - array_module(self).asarray(self.derivative)

    @property
    def is_instant_rate(self) -> Any:
        """Whether each datum needs the field's derivative itself."""
        xp = array_module(self)
        is_rate = np.False_ if self.derivative is None else xp.asarray(self.derivative) > 0
        return is_rate if self.interval is None else is_rate & (xp.asarray(self.interval) == 0)

    def quadrature(self, steps: int) -> tuple[Any, Any]:
        """Lags from `time` and weights, along a new first axis, that sum to each datum."""
        xp = array_module(self)
        if self.interval is None:
            return xp.zeros((1, *self.time.shape)), xp.ones((1, *self.time.shape))
        length, shape = xp.asarray(self.interval), (-1,) + (1,) * self.time.ndim
        lags, weights = (x.reshape(shape) / 2 for x in np.polynomial.legendre.leggauss(steps))
        if self.derivative is None:
            return lags * length, weights + 0 * length
        is_difference = (xp.asarray(self.derivative) > 0) & (length > 0)
        ends = np.r_[-1.0, np.zeros(steps - 2), 1.0].reshape(shape)
        per_length = ends / xp.where(is_difference, length, 1.0)
        return xp.where(is_difference, ends / 2, lags) * length, xp.where(
            is_difference, per_length, weights
        )

    def measure(self, function: Callable[[Array], Array], steps: int = LEAST_STEPS) -> Array:
        """The data that a JAX function of time gives, which takes each time by itself."""

        def at(time: Array) -> Array:
            if self.derivative is None:
                return function(time)
            value, rate = jax.jvp(function, (time,), (jnp.ones_like(time),))
            return jnp.where(self.is_instant_rate, rate, value)

        if self.interval is None:
            return at(self.time)

        def add(total: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
            return total + step[1] * at(self.time + step[0]), None

        zero = jnp.zeros(jnp.broadcast_shapes(jax.eval_shape(at, self.time).shape, self.time.shape))
        return jax.lax.scan(jax.checkpoint(add), zero, self.quadrature(steps))[0]


def _lengths(name: str, given: Any, count: int) -> Array | None:
    if given is None:
        return None
    lengths = as_one_or_each(name, durations_as_years(given), count, "datum")
    require(name, lengths, lambda x: x >= 0, "zero or positive")
    return None if is_concrete(lengths) and not np.asarray(lengths).any() else lengths
