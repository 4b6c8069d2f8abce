"""The posterior of a `CopulaPrior`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jsdssim._checks.arrays import is_concrete, without_gradient
from jsdssim._runtime import Progress
from jsdssim._runtime.memory import require_memory
from jsdssim.engines import Engine
from jsdssim.engines.base import NoCovarianceError, Task
from jsdssim.engines.warped.base import MOST_MISFIT, Fitted
from jsdssim.errors import ConvergenceError, InputError, UnsupportedError, warn_caller
from jsdssim.geometry.sites import OFF_NODE, node_at, safe_sqrt, unit_vectors
from jsdssim.inference.approximate.copula_integral import IntegralFit
from jsdssim.inference.approximate.copula_points import LatentPoints
from jsdssim.inference.approximate.gauss_newton import MOST_STEPS
from jsdssim.inference.approximate.misfits import Misfit
from jsdssim.inference.approximate.pseudo_data import Approximation
from jsdssim.inference.gaussian.held_out import left_out
from jsdssim.inference.gaussian.kriging import KrigedPosterior, krige
from jsdssim.inference.gaussian.outline import chosen_for
from jsdssim.inference.gaussian.problem import Problem, as_data_sets
from jsdssim.inference.posterior import DerivedPosterior, Posterior
from jsdssim.model import CopulaPrior, Observations, Points, Prior, Trend
from jsdssim.model.copula import Latent, require_scores
from jsdssim.model.observations import require_linear_gaussian

_NO_GRADIENT = (
    "With integral data, a CopulaPrior's realizations come from an iteration that has no "
    "gradient. Fit the covariance with a Prior, then pass it to the CopulaPrior."
)
_MOST_CORRELATION_ERROR = 0.1
_MOMENT_OPERATIONS = 1e12
_FLOATS_AT_ONCE = 2**22
# T is flat far out, so only the fit can apply what integral data say of a trend. Until then, this
# stands for its flat prior.
_TREND_SPREAD = 30.0


class CopulaPosterior(DerivedPosterior):
    """The posterior of a `CopulaPrior`.

    `mean` and `variance` are those of the field's values, and are computed on first use. With
    point data alone they are integrals over the latent posterior. With integral data they are
    estimated from a fixed ensemble of 64 to 4,096 realizations, the more the smaller the problem.

    Attributes
    ----------
    latent
        The posterior of the Gaussian field, given the point data.
    clipped, correlation_error
        As in `CopulaPrior.latent`.
    """

    prior: CopulaPrior
    latent: Posterior
    clipped: Float[Array, ""]
    correlation_error: Float[Array, ""]
    _integral: IntegralFit | None
    _weights: dict[int, Array]  # Of the data sets with heavy tails.
    _censored: Float[Array, " n"] | None  # From `_censored_at`, for the nodes.

    @property
    def mean(self) -> Float[Array, " n"]:
        return self._moments[0]

    @property
    def variance(self) -> Float[Array, " n"]:
        return self._moments[1]

    @property
    def _source(self) -> Posterior:
        return self.latent

    @property
    def covariance(self) -> Array:
        raise NoCovarianceError(
            "The posterior of a CopulaPrior has no covariance matrix in closed form. Estimate it "
            "from an ensemble, or take that of posterior.latent."
        )

    @property
    def coefficients(self) -> Float[Array, " p"]:
        return self.latent.coefficients if self._integral is None else self._sampled[1]

    @property
    def coefficient_covariance(self) -> Float[Array, "p p"]:
        return self.latent.coefficient_covariance if self._integral is None else self._sampled[2]

    @property
    def weights(self) -> tuple[Float[Array, " _"], ...]:
        return tuple(self._weights.get(i, ones) for i, ones in enumerate(super().weights))

    def _moments_at(self, places: Points) -> tuple[Array, Array]:
        if self._integral is not None:
            raise UnsupportedError(
                "With integral data, the posterior of a CopulaPrior is known only through its "
                "realizations, at the nodes. Interpolate those, or use Prior."
            )
        self.prior.locate(places)
        known = _censored_at(self.prior, self.observations, unit_vectors(*places.positions))
        latent = self.latent._moments_at(places)
        mean, variance = _marginal_moments(self.prior.transform, *latent, known)
        return mean, variance

    @property
    def _path_cost(self) -> float:
        return self.latent._path_cost if self._integral is None else 0.0

    def realize_with_status(self, plan: Any, keys: Key[Array, " r"]) -> tuple[Array, dict]:
        if self._integral is None:
            fields = self.prior.transform(self.latent.realize(plan, keys))
            converged = jnp.isfinite(fields).all(axis=1)
            if self._censored is not None:
                fields = jnp.where(jnp.isnan(self._censored), fields, self._censored)
            return fields, {"converged": converged}
        found = _fitted(self._integral, *self._integral.prior_draws(plan, keys))
        return found.field, {
            name: getattr(found, name) for name in ("converged", "steps", "misfit")
        }

    def kriging_moments(self, plan: Any, values: Array) -> tuple[Array, Array]:
        raise UnsupportedError(
            "A CopulaPrior's realizations are not kriged step by step. Replay posterior.latent."
        )

    @property
    def floats_per_realization(self) -> int:
        fitting = 0 if self._integral is None else self._integral.fitter.floats
        return self.latent.floats_per_realization + fitting

    def failure(self) -> InputError:
        if self._integral is None:
            return self.latent.failure()
        return ConvergenceError(
            f"No field within the training range came within {MOST_MISFIT:g} times the noise of "
            f"the data in {MOST_STEPS} steps. Check that the training values and the noise suit "
            "the data; a histogram with wide gaps is the hardest to fit. To keep the realizations "
            "that do converge, use simulate_batches(..., keep_failed=True)."
        )

    @property
    def _moments(self) -> Array:
        if self._integral is not None:
            return self._sampled[0]
        latent, transform = self.latent, self.prior.transform
        return self._remembered(
            "moments",
            lambda: _marginal_moments(transform, latent.mean, latent.variance, self._censored),
        )

    @property
    def _sampled(self) -> tuple[Array, Array, Array]:
        """The field's moments, the amplitudes and their covariance, from the fixed ensemble."""
        integral = self._integral
        assert integral is not None
        n_pairs = int(np.clip(_MOMENT_OPERATIONS / integral.fitter.operations, 64, 4096)) // 2
        order = _amplitude_order(self.observations, self.latent.coefficients.size)
        found = self._once("moments", lambda: _sampled_moments(integral, n_pairs, order))
        return self._finite(found[0]), *found[1:]


def _fitted(integral: IntegralFit, scores: Array, noise: Array) -> Fitted:
    integral, scores = without_gradient((integral, scores), _NO_GRADIENT)

    def fit(draw: tuple[Array, Array]) -> Fitted:
        found = integral.fit(*draw)
        return found._replace(field=jnp.where(found.converged, found.field, jnp.nan))

    # Side by side, all would take as many steps as the slowest, which suits only accelerators.
    at_once = max(_FLOATS_AT_ONCE // integral.fitter.floats, 1)
    on_cpu = jax.default_backend() == "cpu"
    return jax.lax.map(fit, (scores, noise), batch_size=None if on_cpu else at_once)


def _are_points(sets: Sequence[Observations]) -> list[bool]:
    return [data.operator.gives_values_of(None) for data in sets]


def _amplitude_order(sets: tuple[Observations, ...], n_latent: int) -> np.ndarray:
    """A fit has the trend's amplitudes, the point data's, then the others'. This sorts them."""
    widths = [data._n_nuisance for data in sets]
    is_integral = ~np.repeat(np.array(_are_points(sets), bool), widths)
    is_integral = np.r_[np.zeros(n_latent - np.sum(~is_integral), bool), is_integral]
    return np.argsort(np.argsort(is_integral, kind="stable"))


@eqx.filter_jit
def _marginal_moments(transform: Any, mean: Array, variance: Array, known: Array | None) -> Array:
    both = jnp.stack(transform.moments(mean, safe_sqrt(variance)))
    if known is None:
        return both
    return jnp.where(jnp.isnan(known), both, jnp.stack([known, jnp.zeros_like(known)]))


def _censored_at(prior: CopulaPrior, sets: Sequence[Observations], xyz: Array) -> Array | None:
    """The exact, censored datum at each position, or NaN. To the latent field it is only a noisy
    score, which would not honour it."""
    if not prior.transform.censors:
        return None
    known = jnp.full(len(xyz), jnp.nan)
    for data, is_points in zip(sets, _are_points(sets), strict=True):
        if is_points and data.size and data.nuisance is None:
            datum = node_at(unit_vectors(*data.operator.positions), xyz)  # type: ignore[misc]
            tied = prior.transform.is_censored(data.values, data.noise)[datum]
            known = jnp.where((datum != OFF_NODE) & tied, data.values[datum], known)
    return known


@eqx.filter_jit
def _sampled_moments(integral: IntegralFit, n_pairs: int, order: Any) -> tuple:
    """Each draw is used with its mirror image, which makes the mean exact for a linear map."""
    latent = integral.simple
    plan = latent.plan(latent.route(jnp.arange(latent.size)))
    scores, noise = integral.prior_draws(plan, jax.random.split(jax.random.key(0), n_pairs))
    mirrored = jnp.vstack([scores, 2 * integral.centre - scores]), jnp.concatenate([noise, -noise])
    found = _fitted(integral, *mirrored)
    moments = jnp.stack([found.field.mean(axis=0), found.field.var(axis=0)])
    amplitudes = found.amplitudes[:, order]
    offsets = amplitudes - amplitudes.mean(axis=0)
    return moments, amplitudes.mean(axis=0), offsets.T @ offsets / len(offsets)


class _Parts(NamedTuple):
    """A copula's data on their way to its latent field. `sets` are the data without heavy tails."""

    prior: CopulaPrior
    found: Latent
    gaussian: Prior
    engine: Engine
    heavy_tails: Approximation | None
    sets: tuple[Observations, ...]
    is_points: list[bool]
    points: LatentPoints
    problem: Problem

    @classmethod
    def of(
        cls, prior: CopulaPrior, sets: tuple[Observations, ...], engine: Engine, jitter: float
    ) -> "_Parts":
        is_points = _are_points(as_data_sets(sets))
        _require_supported(prior, sets, is_points)
        # A node that is set to its datum after the fit to integral data would spoil that fit.
        censor = all(own or not data.size for data, own in zip(sets, is_points, strict=True))
        if not censor:
            prior = eqx.tree_at(lambda p: p.transform, prior, prior.transform.without_steps())
        found, trend, heavy_tails = prior.latent(), prior.trend, None
        engine = chosen_for(engine, found.prior, sets, jitter, Task("condition", on_nodes=True))
        if not all(data.is_linear_gaussian for data in sets):
            # Integrals of any field are nearly Gaussian, so such a field tells the outliers.
            heavy_tails = Approximation.of(prior.without_table(), sets, engine, jitter)
            sets = heavy_tails.sets
        if isinstance(trend, Trend) and not censor:
            Problem.of(prior.without_table(), sets, engine, jitter)  # Do the data determine it?
            trend = trend._with_spread(_TREND_SPREAD)
        covariance = engine.affordable(found.prior.covariance, prior.covariance)
        gaussian = Prior(prior.grid, covariance, trend=trend)
        given = tuple(data for data, own in zip(sets, is_points, strict=True) if own and data.size)
        others = tuple(data for data, own in zip(sets, is_points, strict=True) if not own)
        points = LatentPoints.of(prior, gaussian, given, censor, engine, jitter)
        problem = Problem.of(
            Prior(prior.grid, prior.covariance, prior.mean), others, engine, jitter
        )
        return cls(prior, found, gaussian, engine, heavy_tails, sets, is_points, points, problem)

    def latent(self, jitter: float) -> tuple[KrigedPosterior, IntegralFit | None]:
        latent = krige(self.gaussian, self.points.sets, self.engine, jitter)
        has_integral = bool(self.problem.gaussian.integral)
        return latent, IntegralFit.of(self.prior, self.problem, latent) if has_integral else None


def _require_supported(prior: CopulaPrior, sets: tuple, is_points: list[bool]) -> None:
    for data, own in zip(sets, is_points, strict=True):
        if own:
            prior.locate(data.operator)
            require_scores(data)
        elif not data.is_linear or data._is_matched:
            require_linear_gaussian((data,), "A CopulaPrior")
        elif data.size and data.noise_model.has_exact:
            raise UnsupportedError(
                "A CopulaPrior fits integral data by iteration, which cannot meet exact ones. Give "
                "them a small noise, or use Prior."
            )
    if not prior.covariance.isotropic:
        require_memory(
            6 * prior.grid.size**2,
            f"A CopulaPrior on {prior.grid.size:,} nodes whose covariance is not isotropic",
            "Use a coarser grid, or Prior with a lookup table.",
        )


def condition_copula(
    prior: CopulaPrior,
    observations: tuple[Observations, ...],
    engine: Engine,
    jitter: float,
    progress: Progress = None,
) -> CopulaPosterior:
    """Krige the latent field from the point data. Integral data are fitted draw by draw."""
    parts = _Parts.of(prior, observations, engine, jitter)
    (latent, integral), prior, found = parts.latent(jitter), parts.prior, parts.found
    if is_concrete(found.clipped) and found.correlation_error > _MOST_CORRELATION_ERROR:
        warn_caller(
            "No field with this histogram has this covariance. The nearest that was found differs "
            f"in correlation by up to {found.correlation_error:.2f}, after {found.clipped:.0%} of "
            "the latent variance was clipped. A skewed field cannot have strong negative "
            "correlations, nor one with gaps a very smooth covariance."
        )
    known = _censored_at(prior, observations, prior.grid.sites.xyz) if integral is None else None
    weights = {}
    if (tails := parts.heavy_tails) is not None:
        each = map(Misfit.weights, tails.objective.each, tails.states)
        weights = dict(zip(tails.objective.misfits, each, strict=True))
    return CopulaPosterior(
        prior, observations, jitter, latent, *found[1:], integral, weights, known
    )


def held_out_copula(
    prior: CopulaPrior,
    observations: tuple[Observations, ...],
    block: np.ndarray,
    engine: Engine,
    jitter: float,
) -> tuple[Array, Array]:
    """Cross-validate on the latent field, where the data keep the form that all of them give."""
    parts = _Parts.of(prior, observations, engine, jitter)
    given = [(x, own) for x, own in zip(parts.sets, parts.is_points, strict=True) if x.size]
    points, others = iter(parts.points.sets), iter(())
    if parts.problem.gaussian.integral:
        integral = without_gradient(parts.latent(jitter)[1], _NO_GRADIENT)
        others = iter(integral.linearised(tuple(data for data, own in given if not own)))
    sets = tuple(next(points if own else others) for _, own in given)
    found = left_out(parts.gaussian, sets, block, parts.engine, jitter)
    each = jnp.split(jnp.stack(found), np.cumsum([data.size for data in sets])[:-1], axis=1)
    for number, i in enumerate(i for i, (_, own) in enumerate(given) if own):
        back = parts.points.held_out(parts.prior.transform, number, given[i][0], *each[i])
        each[i] = jnp.stack(back)
    errors, deviations = jnp.hstack(each)
    tails = parts.heavy_tails
    return (errors, deviations) if tails is None else tails.held_out(errors, deviations)
