"""Yes or no, and counts. The links are the logit and the logarithm."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, Key

from jsdssim._checks.arrays import as_non_negative, as_positive, is_concrete, require
from jsdssim._checks.parameters import parameter
from jsdssim.likelihoods.base import Likelihood

_UNITS = np.linspace(-7, 7, 141)[:, None]
_LARGEST_LOG = 300.0


class Counts(Likelihood):
    """Whole numbers from 0, whose mean and variance follow from the latent value."""

    @abc.abstractmethod
    def moments(self, latent: Array) -> tuple[Float[Array, "... n"], Float[Array, "... n"]]:
        """The mean and variance of each datum."""

    def response(self, latent: ArrayLike) -> Array:
        """The rate for each unit of exposure."""
        return jnp.exp(latent)

    def check(self, values: Array) -> None:
        remedy = "Give the counts themselves, not shares or rates."
        require("values", values, _is_count, "whole numbers from 0", remedy)

    def _errors(self, values: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        shares = jax.nn.softmax(-(_UNITS**2) / 2, axis=0)
        means, variances = self.moments(mean + jnp.sqrt(variance) * _UNITS)
        expected = jnp.sum(shares * means, axis=0)
        return values - expected, jnp.sqrt(
            jnp.sum(shares * (variances + (means - expected) ** 2), 0)
        )


class Binomial(Counts):
    """The cases among `trials`, each with the probability `sigmoid(latent)`."""

    trials: Array

    def __init__(self, trials: ArrayLike) -> None:
        self.trials = as_non_negative("trials", trials, (0, 1))
        require("trials", self.trials, _is_count, "whole numbers")

    def response(self, latent: ArrayLike) -> Array:
        """The probability."""
        return jax.nn.sigmoid(jnp.asarray(latent))

    def mean_response(self, mean: ArrayLike, deviation: ArrayLike) -> Array:
        return super().mean_response(mean, deviation).clip(0, 1)

    def check(self, values: Array) -> None:
        super().check(values)
        if is_concrete(self):
            most = np.asarray(self.trials)
            require("values", values, lambda x: x <= most, "at most the number of trials")

    def log_density(self, values: Array, latent: Array) -> Array:
        rest = self.trials - values
        ways = gammaln(self.trials + 1) - gammaln(values + 1) - gammaln(rest + 1)
        return ways + values * jax.nn.log_sigmoid(latent) + rest * jax.nn.log_sigmoid(-latent)

    def moments(self, latent: Array) -> tuple[Array, Array]:
        mean = self.trials * jax.nn.sigmoid(latent)
        return mean, mean * jax.nn.sigmoid(-latent)

    def draw(self, key: Key[Array, ""], latent: Array) -> Array:
        return jax.random.binomial(key, self.trials, jax.nn.sigmoid(latent))


class Bernoulli(Binomial):
    """Yes (1) with the probability `sigmoid(latent)`, or no (0)."""

    def __init__(self) -> None:
        super().__init__(1.0)

    def check(self, values: Array) -> None:
        remedy = "For cases among several trials, use likelihoods.Binomial(trials)."
        require("values", values, lambda x: (x == 0) | (x == 1), "0 or 1", remedy)


class Poisson(Counts):
    """Counts with the mean `exposure * exp(latent)`."""

    exposure: Array

    def __init__(self, exposure: ArrayLike = 1.0) -> None:
        self.exposure = as_positive("exposure", exposure, (0, 1))

    def log_density(self, values: Array, latent: Array) -> Array:
        log_mean = latent + jnp.log(self.exposure)
        # A straight line takes over before overflow. A cap would turn the slope's sign.
        held = jnp.minimum(log_mean, _LARGEST_LOG)
        return values * log_mean - jnp.exp(held) * (1 + (log_mean - held)) - gammaln(values + 1)

    def moments(self, latent: Array) -> tuple[Array, Array]:
        return (self.exposure * jnp.exp(latent),) * 2

    def draw(self, key: Key[Array, ""], latent: Array) -> Array:
        return jax.random.poisson(key, self.moments(latent)[0]).astype(float)


class NegativeBinomial(Counts):
    """Counts with the mean μ = `exposure * exp(latent)`, and the variance μ + μ² / `size`.

    `fit` can vary `size`.
    """

    exposure: Array
    size: Array = parameter(0)

    def __init__(self, size: ArrayLike = 1.0, exposure: ArrayLike = 1.0) -> None:
        self.size = as_positive("size", size)
        self.exposure = as_positive("exposure", exposure, (0, 1))

    def log_density(self, values: Array, latent: Array) -> Array:
        odds = latent + jnp.log(self.exposure / self.size)
        ways = gammaln(values + self.size) - gammaln(self.size) - gammaln(values + 1)
        return ways + values * jax.nn.log_sigmoid(odds) + self.size * jax.nn.log_sigmoid(-odds)

    def moments(self, latent: Array) -> tuple[Array, Array]:
        mean = self.exposure * jnp.exp(latent)
        return mean, mean + mean**2 / self.size

    def draw(self, key: Key[Array, ""], latent: Array) -> Array:
        (for_rate, for_count), mean = jax.random.split(key), self.moments(latent)[0]
        rate = mean * jax.random.gamma(for_rate, self.size, mean.shape) / self.size
        return jax.random.poisson(for_count, rate).astype(float)


def _is_count(values: Any) -> Any:
    return (values >= 0) & (values == np.round(values))
