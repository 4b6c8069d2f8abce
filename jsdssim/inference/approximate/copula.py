"""The posterior of a `CopulaPrior`."""

import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jsdssim._checks.arrays import is_concrete, without_gradient
from jsdssim._runtime.memory import require_memory
from jsdssim.engines import Engine, Iterative
from jsdssim.engines.base import NoCovarianceError
from jsdssim.engines.iterative.rows import band_limited
from jsdssim.errors import ConvergenceError, InputError, JsdssimWarning, UnsupportedError
from jsdssim.geometry.sites import OFF_NODE, node_at, safe_sqrt, unit_vectors
from jsdssim.inference.approximate.copula_fits import (
    MOST_MISFIT,
    Fitter,
    fitter_of,
    require_supported,
)
from jsdssim.inference.approximate.copula_points import matched_jointly
from jsdssim.inference.approximate.gauss_newton import MOST_STEPS
from jsdssim.inference.gaussian.kriging import krige
from jsdssim.inference.gaussian.problem import Problem, as_data_sets
from jsdssim.inference.posterior import Posterior
from jsdssim.model import CopulaPrior, Observations, Points, Prior

_NO_GRADIENT = (
    "With integral data, a CopulaPrior's realizations come from an iteration that has no "
    "gradient. Fit the covariance with a Prior, then pass it to the CopulaPrior."
)
_MOST_CORRELATION_ERROR = 0.1
_MOMENT_OPERATIONS = 1e12
_FLOATS_AT_ONCE = 2**22


class CopulaPosterior(Posterior):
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
    _integral: Fitter | None
    _censored: Float[Array, " n"] | None  # From `_censored_at`, for the nodes.

    @property
    def mean(self) -> Float[Array, " n"]:
        return self._remembered("moments", self._moments)[0]

    @property
    def variance(self) -> Float[Array, " n"]:
        return self._remembered("moments", self._moments)[1]

    @property
    def engine(self) -> Engine:
        return self.latent.engine

    @property
    def covariance(self) -> Array:
        raise NoCovarianceError(
            "The posterior of a CopulaPrior has no covariance matrix in closed form. Estimate it "
            "from an ensemble, or take that of posterior.latent."
        )

    @property
    def coefficients(self) -> Float[Array, " p"]:
        return self.latent.coefficients

    @property
    def coefficient_covariance(self) -> Float[Array, "p p"]:
        return self.latent.coefficient_covariance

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
    def _has_path(self) -> bool:
        return self.latent._has_path

    @property
    def _path_matters(self) -> bool:
        return self.latent._path_matters

    @property
    def _path_cost(self) -> float:
        return self.latent._path_cost if self._integral is None else 0.0

    def _random_route(self, paths: Array) -> Any:
        return self.latent._random_route(paths)

    def route(self, paths: Array) -> Any:
        return self.latent.route(paths)

    def plan(self, route: Any) -> Any:
        return self.latent.plan(route)

    def realize(self, plan: Any, keys: Key[Array, " r"]) -> Float[Array, "r n"]:
        return self.realize_with_status(plan, keys)[0]

    def realize_with_status(self, plan: Any, keys: Key[Array, " r"]) -> tuple[Array, dict]:
        if self._integral is None:
            fields = self.prior.transform(self.latent.realize(plan, keys))
            converged = jnp.isfinite(fields).all(axis=1)
            if self._censored is not None:
                fields = jnp.where(jnp.isnan(self._censored), fields, self._censored)
            return fields, {"converged": converged}
        return self._fit_draws(*self._prior_draws(plan, keys))

    def kriging_moments(self, plan: Any, values: Array) -> tuple[Array, Array]:
        raise UnsupportedError(
            "A CopulaPrior's realizations are not kriged step by step. Replay posterior.latent."
        )

    @property
    def floats_per_plan(self) -> int:
        return self.latent.floats_per_plan

    @property
    def floats_per_realization(self) -> int:
        fitting = 0 if self._integral is None else self._integral.floats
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

    def _prior_draws(self, plan: Any, keys: Array) -> tuple[Array, Array]:
        assert self._integral is not None
        pairs = jax.vmap(jax.random.split)(keys)
        noise = jax.vmap(self._integral.noise)(pairs[:, 1])
        return self.latent.realize(plan, pairs[:, 0]), noise

    def _fit_draws(self, scores: Array, noise: Array) -> tuple[Array, dict]:
        assert self._integral is not None
        fitter, scores = without_gradient((self._integral, scores), _NO_GRADIENT)

        def fit(draw: tuple[Array, Array]) -> tuple[Array, dict]:
            status = fitter.fit(self.prior.transform, *draw)._asdict()
            return jnp.where(status["converged"], status.pop("field"), jnp.nan), status

        # Side by side, all would take as many steps as the slowest, which suits only accelerators.
        at_once = max(_FLOATS_AT_ONCE // fitter.floats, 1)
        on_cpu = jax.default_backend() == "cpu"
        return jax.lax.map(fit, (scores, noise), batch_size=None if on_cpu else at_once)

    def _moments(self) -> Array:
        if self._integral is None:
            latent = self.latent.mean, self.latent.variance
            return _marginal_moments(self.prior.transform, *latent, self._censored)
        operations = self._integral.operations
        return _sampled_moments(self, int(np.clip(_MOMENT_OPERATIONS / operations, 64, 4096)) // 2)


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
    for data in sets:
        if isinstance(data.operator, Points) and data.size:
            datum = node_at(unit_vectors(*data.operator.positions), xyz)
            tied = prior.transform.is_censored(data.values, data.noise)[datum]
            known = jnp.where((datum != OFF_NODE) & tied, data.values[datum], known)
    return known


@eqx.filter_jit
def _sampled_moments(posterior: CopulaPosterior, n_pairs: int) -> Array:
    """Each draw is used with its mirror image, which makes the mean exact for a linear map."""
    plan = posterior.plan(jnp.arange(posterior.size))
    scores, noise = posterior._prior_draws(plan, jax.random.split(jax.random.key(0), n_pairs))
    mirrored = (
        jnp.vstack([scores, 2 * posterior.latent.mean - scores]),
        jnp.concatenate([noise, -noise]),
    )
    fields, _ = posterior._fit_draws(*mirrored)
    return jnp.stack([fields.mean(axis=0), fields.var(axis=0)])


def condition_copula(
    prior: CopulaPrior, observations: tuple[Observations, ...], engine: Engine, jitter: float
) -> CopulaPosterior:
    """Krige the latent field from the point data. Integral data are fitted draw by draw."""
    points = [data for data in as_data_sets(observations) if isinstance(data.operator, Points)]
    others = tuple(data for data in observations if not isinstance(data.operator, Points))
    for data in points:
        prior.locate(data.operator)  # type: ignore[arg-type]
    require_supported(prior, tuple(data for data in others if data.size), engine)
    problem = Problem.of(prior, others, engine, jitter).gaussian
    if not prior.covariance.isotropic:
        require_memory(
            6 * prior.grid.size**2,
            f"A CopulaPrior on {prior.grid.size:,} nodes whose covariance is not isotropic",
            "Use a coarser grid, or Prior with a lookup table.",
        )
    # A node that is set to its datum after the fit to integral data would spoil that fit.
    censor = not problem.integral
    if not censor:
        prior = eqx.tree_at(lambda p: p.transform, prior, prior.transform.without_steps())
    found = prior.latent()
    gaussian = found.prior
    if isinstance(engine, Iterative):
        gaussian = Prior(prior.grid, band_limited(gaussian.covariance, prior.covariance))
    scores = tuple(prior.to_latent(data, censor=censor) for data in points)
    scores = matched_jointly(prior.transform, gaussian, points, scores, engine, jitter)
    latent = krige(gaussian, scores, engine, jitter)
    if is_concrete(found.clipped) and found.correlation_error > _MOST_CORRELATION_ERROR:
        warnings.warn(
            "No field with this histogram has this covariance. The nearest that was found differs "
            f"in correlation by up to {found.correlation_error:.2f}, after {found.clipped:.0%} of "
            "the latent variance was clipped. A skewed field cannot have strong negative "
            "correlations, nor one with gaps a very smooth covariance.",
            JsdssimWarning,
            stacklevel=4,
        )
    fitter = fitter_of(prior, problem, latent) if problem.integral else None
    known = _censored_at(prior, points, prior.grid.sites.xyz) if censor else None
    return CopulaPosterior(
        prior, observations, jitter, latent, found.clipped, found.correlation_error, fitter, known
    )
