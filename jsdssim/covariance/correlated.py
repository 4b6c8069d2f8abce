"""Layers on one grid that are correlated with each other."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jsdssim._checks.arrays import (
    as_floats,
    as_one_or_each,
    as_positive,
    as_symmetric,
    is_concrete,
    require,
)
from jsdssim._checks.parameters import parameter, setting
from jsdssim.covariance._legendre import taylor_table
from jsdssim.covariance._matern import as_smoothness, matern
from jsdssim.covariance._piecewise import between
from jsdssim.covariance.base import Covariance, Scaled
from jsdssim.covariance.families import Nugget
from jsdssim.covariance.layers import Layered
from jsdssim.covariance.spectral import BandLimited
from jsdssim.errors import InputError, NotPositiveDefiniteError, UnsupportedError
from jsdssim.geometry import Sites
from jsdssim.geometry.sites import safe_sqrt

_ROUNDING = 1e-13


class Coregional(Layered):
    """B[i, j] · model between layers i and j. Sums of these are the linear coregionalisation model.

    Parameters
    ----------
    between
        B, a positive semi-definite matrix with a row per layer.
    model
        The covariance in space, usually with variance 1.

    Attributes
    ----------
    variances, partial_correlations
        B as a fit varies it: its diagonal, and for each j < i the correlation of layers i and j
        given the layers before j. Any values in their ranges give a valid B.
    """

    model: Covariance
    variances: Float[Array, " layers"] = parameter(0)
    partial_correlations: Float[Array, " pairs"] = parameter(-1, 1)

    def __init__(self, between: ArrayLike, model: Covariance) -> None:
        self.model = as_spatial(model)
        matrix = as_symmetric("The matrix between layers", between)
        if matrix.size == 0:
            raise InputError("The matrix between layers is empty. Give it a row per layer.")
        if is_concrete(matrix):
            _require_semi_definite(np.asarray(matrix))
        self.variances, self.partial_correlations = _decompose(matrix)

    @property
    def between(self) -> Float[Array, "layers layers"]:
        """The matrix B."""
        return _compose(self.variances, self.partial_correlations)

    @property
    def n_layers(self) -> int:
        return self.variances.size

    def marginal(self, layer: int) -> Covariance:
        variance = self.variances[self._checked(layer)]
        if is_concrete(variance) and variance == 0:
            return Nugget(0.0)
        return Scaled(variance, self.model)

    def pair(self, a: Sites, b: Sites) -> Array:
        return self.between[a.layer, b.layer] * self.model.pair(a, b)


def as_spatial(model: Covariance) -> Covariance:
    if not isinstance(model, Covariance) or isinstance(model, Layered):
        raise InputError(
            "model must be a covariance of one layer, such as Matern(1.0, 20.0), not this "
            f"{type(model).__name__}."
        )
    return model


def _require_semi_definite(matrix: np.ndarray) -> None:
    deviation = np.sqrt(np.maximum(np.diag(matrix), 1e-100))
    if np.linalg.eigvalsh(matrix / np.outer(deviation, deviation))[0] < -0.5 * _ROUNDING:
        raise NotPositiveDefiniteError(
            "The matrix between layers is not positive semi-definite: no variables have such "
            "correlations. Make the entries off its diagonal smaller."
        )


@jax.jit
def _decompose(matrix: Array) -> tuple[Array, Array]:
    variances, size = jnp.diag(matrix), len(matrix)
    deviation = jnp.sqrt(jnp.where(variances > 0, variances, 1.0))
    correlation = matrix / jnp.outer(deviation, deviation)
    factor = jnp.linalg.cholesky(jnp.where(np.eye(size, dtype=bool), 1 + _ROUNDING, correlation))
    unexplained = jax.lax.cumsum(factor**2, axis=1, reverse=True)
    below = np.tril_indices(size, -1)
    return variances, factor[below] / jnp.sqrt(unexplained[below])


@jax.jit
def _compose(variances: Array, partial_correlations: Array) -> Array:
    size = variances.size
    partial = jnp.eye(size).at[np.tril_indices(size, -1)].set(partial_correlations)
    left = jnp.cumprod(safe_sqrt(1 - partial[:, :-1] ** 2), axis=1)
    factor = safe_sqrt(variances)[:, None] * partial * jnp.hstack([jnp.ones((size, 1)), left])
    return factor @ factor.T


class Stratified(Layered):
    """Layers at positions along one coordinate: epochs in time, or shells in depth.

    Every layer has the covariance `model`. Two layers Δ apart are correlated as a Matérn function
    of Δ / length, degree by degree if the length depends on the degree.

    Parameters
    ----------
    model
        The covariance in space. A length that depends on the degree needs a `BandLimited` one.
    coordinates
        The position of each layer, in any unit.
    length
        The correlation length in that unit: one number, or one per degree of `model`.
    exponent
        If given, the length at degree n is `length` · n^(-exponent), and at degree 0 `length`.
    smoothness
        That of the Matérn function: 0.5 is a Markov process, and 1.5 has a rate of change.
    amplitude
        A factor on the deviation of each layer.
    """

    model: Covariance
    length: Float[Array, "..."] = parameter(0)
    exponent: Float[Array, ""] | None = parameter()
    amplitude: Float[Array, " layers"] | None = parameter(0)
    coordinates: tuple[float, ...] = setting()
    smoothness: float = setting()

    def __init__(
        self,
        model: Covariance,
        coordinates: ArrayLike,
        length: ArrayLike,
        *,
        exponent: ArrayLike | None = None,
        smoothness: float = 0.5,
        amplitude: ArrayLike | None = None,
    ) -> None:
        self.model = as_spatial(model)
        if not is_concrete(coordinates):
            raise InputError("coordinates are fixed settings, so they cannot be traced.")
        self.coordinates = tuple(as_floats("coordinates", coordinates, 1).tolist())
        if not 0 < len(set(self.coordinates)) == len(self.coordinates):
            raise InputError(f"Give each layer its own coordinate, not {self.coordinates}.")
        self.length = as_positive("length", length, (0, 1))
        self.exponent = None if exponent is None else as_floats("exponent", exponent, 0)
        self.smoothness = as_smoothness(smoothness)
        self.amplitude = None
        if amplitude is not None:
            self.amplitude = as_one_or_each("amplitude", amplitude, self.n_layers, "layer")
            require("amplitude", self.amplitude, lambda a: a > 0, "positive")
        if self._by_degree:
            degrees = eqx.filter_eval_shape(_degree_variance, model).size
            as_one_or_each("length", self.length, degrees, "degree, the tapered ones included")

    @property
    def n_layers(self) -> int:
        return len(self.coordinates)

    def marginal(self, layer: int) -> Covariance:
        layer = self._checked(layer)
        if self.amplitude is None:
            return self.model
        return Scaled(self.amplitude[layer] ** 2, self.model)

    def pair(self, a: Sites, b: Sites) -> Array:
        if self._by_degree:
            return self.prepared().pair(a, b)
        factors = self._amplitudes * matern(self._lags / self.length, self.smoothness)
        return factors[a.layer, b.layer] * self.model.pair(a, b)

    def prepared(self) -> Covariance:
        if not self._by_degree:
            return super().prepared()
        variance = _degree_variance(self.model)
        lags, which = np.unique(self._lags, return_inverse=True)
        spectra = variance * matern(lags[:, None] / self._lengths(variance.size), self.smoothness)
        numbers = jnp.asarray(which.reshape(self._lags.shape))
        return _TablePerLag(self, jax.vmap(taylor_table)(spectra), numbers, self._amplitudes)

    def between_layers(self, n_degrees: int) -> Float[Array, "degrees layers layers"]:
        """The factor on each degree's variance between each two layers."""
        lengths = self._lengths(n_degrees)[:, None, None]
        return self._amplitudes * matern(self._lags / lengths, self.smoothness)

    def _lengths(self, n_degrees: int) -> Array:
        exponent = 0.0 if self.exponent is None else self.exponent
        return self.length * np.maximum(np.arange(n_degrees), 1.0) ** -exponent

    @property
    def _by_degree(self) -> bool:
        return self.exponent is not None or self.length.ndim > 0

    @property
    def _lags(self) -> np.ndarray:
        return np.abs(np.subtract.outer(self.coordinates, self.coordinates))

    @property
    def _amplitudes(self) -> Array:
        each = jnp.ones(self.n_layers) if self.amplitude is None else self.amplitude
        return jnp.outer(each, each)


def _degree_variance(model: Covariance) -> Array:
    if not isinstance(model, BandLimited):
        raise UnsupportedError(
            f"A length that depends on the degree needs a spectral model, not this "
            f"{type(model).__name__}. Convert it with Spectral(model.spectrum(max_degree))."
        )
    return model.degree_variance


class _TablePerLag(Layered):
    source: Stratified
    tables: Float[Array, "lags pieces terms"]
    which: Int[Array, "layers layers"]
    factors: Float[Array, "layers layers"]

    @property
    def n_layers(self) -> int:
        return self.source.n_layers

    def marginal(self, layer: int) -> Covariance:
        return self.source.marginal(layer)

    def prepared(self) -> Covariance:
        return self

    def pair(self, a: Sites, b: Sites) -> Array:
        layers = a.layer, b.layer
        return self.factors[layers] * between(self.tables, a.xyz, b.xyz, self.which[layers])
