"""A prior whose values have the training histogram: a Gaussian field, seen through a rising map."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import is_concrete, require
from jsdssim._checks.parameters import parameter
from jsdssim.covariance import BandLimited, Covariance, Dense, Isotropic
from jsdssim.errors import InputError, JsdssimWarning, UnsupportedError
from jsdssim.geometry import Grid
from jsdssim.model.observations import Observations, require_linear_gaussian
from jsdssim.model.prior import Prior
from jsdssim.model.trend import Trend
from jsdssim.transforms.anamorphosis import Anamorphosis
from jsdssim.transforms.histogram import Histogram, Training

_MAX_DEGREE = 600
_LAGS = 180 * np.linspace(0, 1, 400) ** 3
_MOST_VARIANCE_RATIO = 2.0
_NO_LAYERS = "A CopulaPrior has no layers. Use Prior, with a lookup table for each layer."


class Latent(NamedTuple):
    """The Gaussian field behind a `CopulaPrior`, and how well it gives the covariance asked for.

    Attributes
    ----------
    prior
        The prior of the unit Gaussian field.
    clipped
        The negative part of its spectrum that had to be left out, as a share of its variance.
    correlation_error
        The largest difference between the correlation asked for and the one that results.
    """

    prior: Prior
    clipped: Float[Array, ""]
    correlation_error: Float[Array, ""]


class CopulaPrior(Prior):
    """A field T(y), where y is a unit Gaussian field and T maps it onto the training histogram.

    Parameters
    ----------
    grid
        The nodes to simulate.
    covariance
        Gives the field's correlation. Its mean and variance are those of `training`.
    training
        Samples, a `Histogram`, a SciPy distribution or point `Observations`.
    trend
        An unknown part of the mean of y. The field stays within the training range.

    Attributes
    ----------
    transform
        T, from normal scores to values.
    """

    grid: Grid
    mean: Float[Array, ""] = parameter()
    transform: Anamorphosis = eqx.field(kw_only=True)
    _histogram: Histogram = eqx.field(kw_only=True)

    def __init__(
        self,
        grid: Grid,
        covariance: Covariance | ArrayLike,
        training: Training,
        *,
        trend: Trend | None = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(
                f"A CopulaPrior needs one Grid, without layers, not {type(grid).__name__}."
            )
        if getattr(covariance, "in_time", False):
            raise UnsupportedError(
                "A CopulaPrior has no time. Use Prior with a lookup table, or condition on the "
                "data's transforms.NormalScores."
            )
        self._histogram = Histogram.of(training)
        self.transform = Anamorphosis(self._histogram)
        mean = np.average(self._histogram.values, weights=self._histogram.weights)
        super().__init__(grid, covariance, mean, trend=trend)
        variances = _node_variances(self.covariance, grid)
        require("The covariance at zero lag", variances, lambda v: v > 0, "positive")
        if is_concrete(variances):
            _warn_if_unlike(np.asarray(variances), float(self.transform.deviation) ** 2)

    @property
    def histogram(self) -> Histogram:
        """The training histogram."""
        return self._histogram

    @classmethod
    def _trained(
        cls, grid: Grid, model: Covariance, histogram: Histogram | None, lookup: Any
    ) -> "CopulaPrior":
        if lookup != "smooth" or histogram is None:
            raise UnsupportedError("A CopulaPrior has no lookup table. Leave lookup= out.")
        return cls(grid, model, histogram)

    @classmethod
    def stack(cls, **layers: Prior) -> Prior:
        """Refused: a `CopulaPrior` has no layers."""
        raise UnsupportedError(_NO_LAYERS)

    @classmethod
    def correlated(cls, *arguments: Any, **options: Any) -> Prior:
        """Refused: a `CopulaPrior` has no layers."""
        raise UnsupportedError(_NO_LAYERS)

    def without_table(self) -> Prior:
        """The Gaussian prior with this covariance and the training mean."""
        return Prior(self.grid, self.covariance, self.mean, trend=self.trend)

    def _only_at_nodes(self, layer: int) -> Iterator[tuple[str, str]]:
        yield from super()._only_at_nodes(layer)
        if not self.covariance.isotropic:
            yield (
                "the latent field of a CopulaPrior whose covariance is not isotropic",
                "Add these points to the grid with Grid.from_points, or use Prior with a table.",
            )

    def latent(self) -> Latent:
        """Find the correlation of y that gives T(y) the correlation asked for."""
        find = _isotropic_latent if self.covariance.isotropic else _dense_latent
        covariance, clipped, error = find(self.covariance, self.grid, self.transform)
        return Latent(Prior(self.grid, covariance, trend=self.trend), clipped, error)

    def to_latent(self, data: Observations, *, censor: bool = True) -> Observations:
        """Point data as data on y: exactly, or by matching moments if noisy or censored.

        With `censor=False`, an exact datum at a censored value gets one score, without noise.
        """
        require_scores(data)
        if not data.operator.gives_values_of(None):
            raise UnsupportedError("Only point data can be turned into data on the latent field.")
        if data.nuisance is not None:
            raise UnsupportedError(
                "Data with nuisance terms have no scores of their own. Give them to condition."
            )
        if is_concrete(data, self.transform):
            low, high = float(self.transform.low), float(self.transform.high)
            slack = 5 * np.asarray(data.noise) + 1e-12 * (high - low)
            require(
                "Under a CopulaPrior, point data",
                data.values,
                lambda v: (v >= low - slack) & (v <= high + slack),
                f"within the training range, {low:g} to {high:g}, up to their noise",
                "Add them to the training values, or give them more noise.",
            )
        return Observations(data.operator, *self._scores(data, censor))

    def _scores(self, data: Observations, censor: bool) -> tuple[Array, Array]:
        return _scores(self.transform, data, censor)


def require_scores(data: Observations) -> None:
    """Raise unless these point data can be matched on the latent field one by one."""
    require_linear_gaussian((data,), "A CopulaPrior, for points,")
    if not data.noise_model.is_independent:
        raise UnsupportedError(
            "A CopulaPrior matches point data one by one, so it cannot take a noise matrix for "
            "them. Give one standard deviation per datum, with nuisance terms for shared errors."
        )


@eqx.filter_jit
def _scores(transform: Anamorphosis, data: Observations, censor: bool) -> tuple[Array, Array]:
    score, spread = transform.observe(data.values, data.noise)
    if censor or not transform.censors:
        return score, spread
    tied = transform.is_censored(data.values, data.noise)
    return jnp.where(tied, transform.inverse(data.values), score), jnp.where(tied, 0.0, spread)


@eqx.filter_jit
def _node_variances(covariance: Covariance, grid: Grid) -> Array:
    sites = grid.sites[:1] if covariance.isotropic else grid.sites
    return covariance.prepared().pair(sites, sites)


def _warn_if_unlike(variances: np.ndarray, training_variance: float) -> None:
    worst = variances[np.argmax(abs(np.log(variances / training_variance)))]
    if not 1 / _MOST_VARIANCE_RATIO < worst / training_variance < _MOST_VARIANCE_RATIO:
        warnings.warn(
            f"The covariance has a variance of {worst:.3g}, but the training values one of "
            f"{training_variance:.3g}. A CopulaPrior takes only the correlation from the "
            "covariance. Check that both are in the same units.",
            JsdssimWarning,
            stacklevel=4,
        )


class _Bend(Isotropic):
    """What the latent correlation has beyond `share` times the correlation asked for."""

    model: Covariance
    share: Array
    latent: Array
    resulting: Array

    def __call__(self, angle: ArrayLike) -> Array:
        asked = self.model(angle) / self.model(0.0)
        return jnp.interp(asked, self.resulting, self.latent) - self.share * asked


class _Correction(BandLimited):
    """A spectrum of either sign, which is valid only when added to the model that it corrects."""

    weights: Array

    @property
    def degree_variance(self) -> Array:
        return self.weights


@eqx.filter_jit
def _isotropic_latent(model: Covariance, grid: Grid, transform: Anamorphosis) -> tuple:
    # The model itself keeps the shape at short lags, which no finite spectrum could. The rest is
    # smooth, so a finite spectrum corrects it, clipped where the sum would turn negative.
    model = model.prepared()
    latent, resulting = transform.correlation_curve()
    share = (latent[-1] - latent[-20]) / (resulting[-1] - resulting[-20])
    variance = model(0.0)
    wanted = _Bend(model, share, latent, resulting).spectrum(_MAX_DEGREE)
    weights = jnp.maximum(wanted, -0.999 * share * model.spectrum(_MAX_DEGREE) / variance)
    share = jnp.maximum(share, 1 - weights.sum())
    total = share + weights.sum()
    covariance = model * (share / total / variance) + _Correction(weights / total)
    error = jnp.interp(covariance(_LAGS), latent, resulting) - model(_LAGS) / variance
    return covariance, jnp.sum(weights - wanted), abs(error).max()


@eqx.filter_jit
def _dense_latent(model: Covariance, grid: Grid, transform: Anamorphosis) -> tuple:
    latent, resulting = transform.correlation_curve()
    asked = _as_correlation(model.matrix(grid))
    wanted = jnp.interp(asked, resulting, latent)
    positive = _positive_part(wanted)
    correlation = _as_correlation(positive)
    error = jnp.interp(correlation, latent, resulting) - asked
    return Dense(correlation), jnp.diag(positive - wanted).mean(), abs(error).max()


@jax.custom_jvp
def _positive_part(matrix: Array) -> Array:
    spectrum, modes = jnp.linalg.eigh(matrix)
    return (modes * jnp.maximum(spectrum, 0)) @ modes.T


@_positive_part.defjvp
def _positive_part_jvp(primals: Any, tangents: Any) -> Any:
    # The modes of a symmetric grid come in equal pairs, which have no derivatives of their own.
    spectrum, modes = jnp.linalg.eigh(primals[0])
    kept = jnp.maximum(spectrum, 0)
    sizes = abs(spectrum)[:, None] + abs(spectrum)
    slopes = (kept[:, None] + kept) / jnp.where(sizes > 0, sizes, 1.0)
    return (modes * kept) @ modes.T, modes @ (slopes * (modes.T @ tangents[0] @ modes)) @ modes.T


def _as_correlation(matrix: Array) -> Array:
    scale = jax.lax.rsqrt(jnp.diag(matrix))
    return scale[:, None] * matrix * scale
