"""Data that are known only to lie below, above or between limits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Key

from jsdssim._checks.arrays import (
    as_host_floats,
    as_non_negative,
    constant,
    is_concrete,
    require,
)
from jsdssim.errors import InputError
from jsdssim.likelihoods.base import Likelihood, Tilted

_FAR = 1e3  # in standard deviations
NO_LIMIT = 1e100  # Infinity would spoil gradients.


class Censored(Likelihood):
    """Measurements with detection limits. The noise of `Observations` acts before the limits.

    Each argument is one number, or one per datum.

    Parameters
    ----------
    below, above
        A value at or past a limit says only that the measurement was past it. So "<0.5" is the
        value 0.5 with `below=0.5`. A datum without a limit has -inf or inf.
    width
        Any other value stands for an interval so wide around it, as after rounding.
    """

    below: Array
    above: Array
    width: Array

    def __init__(
        self, below: ArrayLike = -np.inf, above: ArrayLike = np.inf, width: ArrayLike = 0.0
    ) -> None:
        self.below, self.above = _as_limit("below", below), _as_limit("above", above)
        self.width = as_non_negative("width", width, (0, 1))

    def check(self, values: Array) -> None:
        if is_concrete(self):
            gap = np.subtract(self.above, self.below)
            require("above less below", gap, lambda x: x > 0, "positive", "Are they swapped?")

    def log_density(self, values: Array, latent: Array) -> Array:
        low, high = self._interval(values)
        return jnp.where((low <= latent) & (latent <= high), 0.0, -jnp.inf)

    def draw(self, key: Key[Array, ""], latent: Array) -> Array:
        step = jnp.where(self.width > 0, self.width, 1.0)
        rounded = jnp.where(self.width > 0, step * jnp.round(latent / step), latent)
        return jnp.where(latent <= self.below, self.below, rounded.clip(max=self.above))

    def tilted(self, values: Array, mean: Array, variance: Array) -> Tilted:
        low, high = self._interval(values)
        found, exact = truncated(low, high, mean, variance), low == high
        density = jax.scipy.stats.norm.logpdf(values, mean, jnp.sqrt(variance))
        log_mass, centre = jnp.where(exact, jnp.stack([density, values]), jnp.stack(found[:2]))
        return Tilted(log_mass, centre, found.variance)

    def _first_guess(self, values: Array) -> tuple[Array, Array]:
        low, high = self._interval(values)
        known = values.clip(low, high).clip(self.below, self.above)
        spread = jnp.where(known.var() > 0, known.var(), 1.0)
        return known, jnp.minimum((high - low) ** 2 / 12, spread)

    def _interval(self, values: Array) -> tuple[Array, Array]:
        under, over = values <= self.below, values >= self.above
        low = jnp.where(over, self.above, jnp.where(under, -NO_LIMIT, values - self.width / 2))
        high = jnp.where(under, self.below, jnp.where(over, NO_LIMIT, values + self.width / 2))
        return low, high


class Within(Likelihood):
    """Latent values that lie in intervals, whatever the data are. It also runs on NumPy arrays."""

    low: Any
    high: Any

    def log_density(self, values: Array, latent: Array) -> Array:
        return jnp.where((self.low <= latent) & (latent <= self.high), 0.0, -jnp.inf)

    def tilted(self, values: Array, mean: Array, variance: Array) -> Tilted:
        return truncated(self.low, self.high, mean, variance)


def _as_limit(name: str, value: Any) -> Array:
    if not is_concrete(value):
        return jnp.asarray(value, float)
    if np.asarray(value).dtype == bool:
        raise InputError(
            f"{name} takes the limits themselves, not True and False. Give such as "
            f"np.where(is_censored, values, {'-' * (name == 'below')}np.inf)."
        )
    limit = as_host_floats(name, value)
    require(name, limit, lambda x: ~np.isnan(x), "a number", "For no limit, give -inf or inf.")
    return constant(limit)


def truncated(low: Any, high: Any, mean: Any = 0.0, variance: Any = 1.0) -> Tilted:
    """A Gaussian within an interval. NumPy arrays give NumPy arrays."""
    deviation = variance**0.5
    xp, sign, low, high, top, below = _lower_tail(
        (low - mean) / deviation, (high - mean) / deviation
    )
    first, last = (xp.exp(-x * x / 2 - top) / np.sqrt(2 * np.pi) / (1 - below) for x in (low, high))
    share = (1 + low * first - high * last - (first - last) ** 2).clip(1e-4, 0.999)
    return Tilted(
        top + xp.log1p(-below), mean + deviation * sign * (first - last), variance * share
    )


def truncated_draw(low: np.ndarray, high: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Draws of a unit Gaussian within intervals."""
    _, sign, _, _, top, below = _lower_tail(low, high)
    return sign * scipy.special.ndtri_exp(top + np.log(random.uniform(below, 1)))


def _lower_tail(low: Any, high: Any) -> tuple:
    """An interval mirrored into the lower tail, where probabilities keep their digits."""
    xp, special = (np, scipy.special) if isinstance(low, np.ndarray) else (jnp, jax.scipy.special)
    low, high = low.clip(-_FAR, _FAR), high.clip(-_FAR, _FAR)
    sign = xp.where(low + high > 0, -1.0, 1.0)
    low, high = xp.where(sign > 0, low, -high), xp.where(sign > 0, high, -low)
    low = xp.minimum(low, high - 1e-6)
    top = special.log_ndtr(high)
    return xp, sign, low, high, top, xp.exp(special.log_ndtr(low) - top)
