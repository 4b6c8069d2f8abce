"""Gaussian noise, in the forms that the linear algebra asks for."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, ArrayLike, Float, Key

from jsdssim._checks.arrays import array_module, constant, is_concrete, on_device


class Noise(eqx.Module):
    """The Gaussian noise of some data, as `Observations.noise_model` gives it."""

    @property
    @abc.abstractmethod
    def variance(self) -> Float[Array, " n"]:
        """The variance of each datum."""

    @property
    @abc.abstractmethod
    def is_independent(self) -> bool:
        """Whether the variances say all, so that rows can be handled one by one."""

    @abc.abstractmethod
    def matrix(self) -> Float[Array, "n n"]:
        """The covariance matrix."""

    @abc.abstractmethod
    def whiten(self, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """`columns` in units in which the noise is independent, with variance 1."""

    @abc.abstractmethod
    def log_determinant(self) -> Float[Array, ""]:
        """The logarithm of the determinant of the covariance matrix."""

    @abc.abstractmethod
    def draw(self, key: Key[Array, ""], shape: tuple[int, ...] = ()) -> Float[Array, "... n"]:
        """Random errors, of shape `(*shape, n)`."""

    @abc.abstractmethod
    def take(self, index: ArrayLike) -> "Noise":
        """The noise of the data with these numbers."""

    @abc.abstractmethod
    def plus(self, variance: Float[ArrayLike, " n"]) -> "Noise":
        """This noise and a further, independent one."""

    @abc.abstractmethod
    def invertible(self, floor: Float[Array, " n"]) -> "Noise":
        """Noise that can be whitened: what has none gets the variance `floor`."""

    @property
    def has_exact(self) -> bool:
        """Whether any datum is known to have no noise."""
        return is_concrete(self) and not np.all(np.asarray(self.variance) > 0)


class Independent(Noise):
    """Errors that are unrelated to each other, with one variance per datum."""

    variances: Float[Array, " n"]

    @property
    def variance(self) -> Float[Array, " n"]:
        return self.variances

    @property
    def is_independent(self) -> bool:
        return True

    def matrix(self) -> Float[Array, "n n"]:
        return jnp.diag(self.variances)

    def whiten(self, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return _over_root(columns, self.variances)

    def log_determinant(self) -> Float[Array, ""]:
        return jnp.log(self.variances).sum()

    def draw(self, key: Key[Array, ""], shape: tuple[int, ...] = ()) -> Float[Array, "... n"]:
        return jnp.sqrt(self.variances) * jax.random.normal(key, (*shape, self.variances.size))

    def take(self, index: ArrayLike) -> "Independent":
        return Independent(on_device(array_module(self, index).asarray(self.variances)[index]))

    def plus(self, variance: Float[ArrayLike, " n"]) -> "Independent":
        return Independent(on_device(array_module(self, variance).add(self.variances, variance)))

    def invertible(self, floor: Float[Array, " n"]) -> "Independent":
        return Independent(jnp.where(self.variances == 0, floor, self.variances))


class Uniform(Independent):
    """One variance for all, which still shows while it is traced."""

    @property
    def level(self) -> Float[Array, ""]:
        return self.variances[0]

    @classmethod
    def of(cls, level: Any, count: int) -> Independent:
        if is_concrete(level):
            return Independent(constant(np.full(count, level)))
        return cls(jnp.broadcast_to(level, (count,)))


class Correlated(Noise):
    """Errors with a full covariance matrix, which may be singular."""

    covariance: Float[Array, "n n"]

    @property
    def variance(self) -> Float[Array, " n"]:
        return on_device(array_module(self).diag(self.covariance))

    @property
    def is_independent(self) -> bool:
        return False

    def matrix(self) -> Float[Array, "n n"]:
        return self.covariance

    def whiten(self, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return solve_triangular(jnp.linalg.cholesky(self.covariance), columns, lower=True)

    def log_determinant(self) -> Float[Array, ""]:
        return 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(self.covariance))).sum()

    def draw(self, key: Key[Array, ""], shape: tuple[int, ...] = ()) -> Float[Array, "... n"]:
        variances, axes = jnp.linalg.eigh(self.covariance)
        normal = jax.random.normal(key, (*shape, variances.size))
        return (normal * jnp.sqrt(jnp.maximum(variances, 0))) @ axes.T

    def take(self, index: ArrayLike) -> "Correlated":
        matrix = array_module(self, index).asarray(self.covariance)
        return Correlated(on_device(matrix[index][:, index]))

    def plus(self, variance: Float[ArrayLike, " n"]) -> "Correlated":
        xp = array_module(self, variance)
        return Correlated(on_device(xp.add(self.covariance, xp.diag(variance))))

    def invertible(self, floor: Float[Array, " n"]) -> "Correlated":
        own = jax.lax.stop_gradient(self.covariance)
        regular = jnp.all(jnp.diag(jnp.linalg.cholesky(own)) ** 2 > 1e-12 * jnp.diag(own))
        return self.plus(jnp.where(regular, 0.0, floor + 1e-12 * jnp.diag(own)))


def as_noise(noise: Array, count: int) -> Noise:
    """The noise that a standard deviation, one for all or one each, or a matrix stands for."""
    if noise.ndim == 2:
        return Correlated(noise)
    variance = array_module(noise).square(noise)
    return Independent(on_device(variance)) if noise.ndim else Uniform.of(variance, count)


def joined(parts: Sequence[Noise]) -> Noise:
    """The noise of several unrelated data sets, one after another."""
    if len(parts) == 1:
        return parts[0]
    if all(part.is_independent for part in parts):
        return Independent(on_device(array_module(parts).concatenate([p.variance for p in parts])))
    with jax.ensure_compile_time_eval():
        return Correlated(block_diag(*(part.matrix() for part in parts)))


@jax.jit
def _over_root(columns: Array, variances: Array) -> Array:
    return columns * jax.lax.rsqrt(variances)[:, None]
