"""The distribution of values that a field should have."""

from typing import Protocol, Union, runtime_checkable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import (
    as_count,
    as_host_floats,
    constant,
    is_concrete,
    require,
    require_float64,
)
from jsdssim._checks.missing import mask_unseen, screened, warn_of_codes
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import Grid
from jsdssim.transforms.distribution import Distribution, mid_probabilities, midpoints


@runtime_checkable
class Measurements(Protocol):
    """What a histogram reads of `Observations`. Only the operator of point data is not callable."""

    @property
    def operator(self) -> object: ...

    @property
    def values(self) -> Array: ...


@runtime_checkable
class SciPyDistribution(Protocol):
    """A distribution of `scipy.stats`, in its old or its new style."""

    def cdf(self, x: np.ndarray, /) -> np.ndarray: ...


Training = Union[ArrayLike, "Histogram", SciPyDistribution, Measurements]


class Histogram(eqx.Module):
    """A training distribution: sorted values with weights that sum to 1.

    Parameters
    ----------
    values
        Samples of any shape. Masked entries are left out.
    weights
        Non-negative weights that broadcast against `values`; equal by default.
    """

    values: Float[Array, " n"]
    weights: Float[Array, " n"]

    def __init__(self, values: ArrayLike, weights: ArrayLike | None = None) -> None:
        require_float64()
        if not is_concrete(values, weights):
            raise UnsupportedError(
                "Training values cannot be traced. Build the histogram or lookup table outside "
                "jit and grad, and pass it in."
            )
        values = mask_unseen("The training values", values)
        samples = as_host_floats("The training values", values)
        shares = as_host_floats("weights", 1.0 if weights is None else weights)
        try:
            shares = np.broadcast_to(shares, samples.shape)
        except ValueError:
            raise InputError(
                f"weights of shape {shares.shape} do not match training values of shape "
                f"{samples.shape}. Give one weight per value."
            ) from None
        given = ~np.ma.getmaskarray(values) if np.ma.isMaskedArray(values) else ...
        samples, shares = samples[given].ravel(), shares[given].ravel()
        require("The training values", samples, np.isfinite, "finite", "Remove or mask them.")
        require("weights", shares, lambda w: np.isfinite(w) & (w >= 0), "zero or positive")
        samples, shares = samples[shares > 0], shares[shares > 0]
        if samples.size == 0 or samples.min() == samples.max():
            found = f"all equal {samples[0]:g}" if samples.size else "missing or without weight"
            raise InputError(
                f"The training values are {found}, so they have no histogram. Give values that "
                "vary, or leave the table out for Gaussian simulation."
            )
        warn_of_codes("The training values", samples)
        ordered = Distribution.of(samples, None if weights is None else shares)
        self.values, self.weights = constant(ordered.values), constant(ordered.shares)

    @classmethod
    def from_fields(
        cls, grid: Grid, fields: ArrayLike, *, area_weighted: bool = False
    ) -> "Histogram":
        """The values of fields of shape `(..., n_nodes)`, each node alike or by its area."""
        if np.shape(fields)[-1:] != (grid.size,):
            raise InputError(
                f"fields must have shape (..., {grid.size}), but have shape {np.shape(fields)}."
            )
        return cls(fields, grid.weights if area_weighted else None)

    @classmethod
    def from_distribution(cls, distribution: SciPyDistribution, n: int = 20_000) -> "Histogram":
        """`n` mid-point quantiles of a SciPy distribution, such as `scipy.stats.lognorm(0.5)`."""
        quantile = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
        if quantile is None:
            raise InputError(f"{distribution!r} is not a SciPy distribution: it has no ppf.")
        with screened():
            return cls(quantile(midpoints(as_count("n", n, least=2))))

    @classmethod
    def of(cls, training: Training, weights: ArrayLike | None = None) -> "Histogram":
        """A histogram from samples, point `Observations`, a SciPy distribution, or itself."""
        if isinstance(training, Measurements):
            if callable(training.operator):
                raise InputError("Only point data are values of the field, and can train it.")
            with screened():
                return cls(training.values, weights)
        if not isinstance(training, Histogram | SciPyDistribution):
            return cls(training, weights)
        if weights is not None:
            raise InputError("weights go with samples, not with a histogram or a distribution.")
        return training if isinstance(training, Histogram) else cls.from_distribution(training)

    @property
    def mean(self) -> Array:
        """The weighted mean."""
        return self.weights @ self.values

    @property
    def variance(self) -> Array:
        """The weighted variance."""
        return self.weights @ (self.values - self.mean) ** 2

    def quantile(self, probability: ArrayLike) -> Array:
        """The quantile function, linear between the samples and flat beyond them."""
        return jnp.interp(probability, mid_probabilities(self.weights), self.values)

    def cdf(self, value: ArrayLike) -> Array:
        """The inverse of `quantile`. Tied samples get the middle of their probabilities."""
        distinct = self.distribution().distinct()
        return jnp.interp(value, distinct.values, mid_probabilities(distinct.shares))

    def distribution(self) -> Distribution:
        """The same values and weights on the host."""
        return Distribution(np.asarray(self.values), np.asarray(self.weights))
