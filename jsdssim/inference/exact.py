"""The exact engine: condition once on all data, then factor the result once per path."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, Key

from jsdssim._checks import is_concrete
from jsdssim.errors import InputError, NotPositiveDefiniteError
from jsdssim.geometry import Sites
from jsdssim.inference.data import DataSystem, Source, data_system, name_row
from jsdssim.inference.linalg import cholesky
from jsdssim.inference.posterior import Posterior, step_uniforms
from jsdssim.inference.walk import factor_path, steps_of, walk
from jsdssim.model import Prior

NO_NODE = -1


class ExactPosterior(Posterior):
    """The posterior of the exact engine, which has the full `covariance`.

    Attributes
    ----------
    coefficients
        Estimates of the unknown amplitudes: the trend's, then each data set's nuisance terms.
    coefficient_covariance
        Their covariance.
    """

    mean: Float[Array, " n"]
    variance: Float[Array, " n"]
    covariance: Float[Array, "n n"]
    coefficients: Float[Array, " p"]
    coefficient_covariance: Float[Array, "p p"]
    _padding: Float[Array, " n"]
    # The node whose departure from the mean each node takes: itself if it is drawn, an earlier
    # one if it repeats that one, and none if the data fix it.
    _leader: Int[Array, " n"]

    def plan(self, route: Int[Array, " n"]) -> tuple[Array, Array]:
        drawn = self._leader == jnp.arange(self.size)
        return route, factor_path(self.covariance, self._padding, drawn, route)

    def realize(self, plan: Any, keys: Key[Array, " r"]) -> Float[Array, "r n"]:
        return self.realize_from(plan, step_uniforms(keys, self.size))

    def realize_from(self, plan: Any, uniforms: Float[Array, "n r"]) -> Float[Array, "r n"]:
        """The fields that given uniform numbers lead to, one row of them per step."""
        path, factor = plan
        departures = walk(factor, self.mean[path], path, self.prior.node_table, uniforms)
        step = jnp.zeros_like(path).at[path].set(jnp.arange(self.size, dtype=path.dtype))
        fixed = (self._leader == NO_NODE)[:, None]
        return self.mean + jnp.where(fixed, 0.0, departures[step[self._leader]]).T

    def kriging_moments(self, plan: Any, values: Array) -> tuple[Array, Array]:
        path, factor = plan
        drawn = self._leader[path] == path
        means, variances = steps_of(factor, jnp.where(drawn, (values - self.mean)[path], 0.0))
        return jnp.where(drawn, self.mean[path] + means, values[path]), drawn * variances

    @property
    def floats_per_plan(self) -> int:
        return 3 * self.size**2


class _Health(eqx.Module):
    """What the host needs to tell a sound solution from a failed one."""

    solved: Bool[Array, ""]
    positive: Bool[Array, ""]
    independence: Float[Array, " p"]
    contradiction: Float[Array, " d"]
    overshoot: Float[Array, ""]


def condition_exactly(prior: Prior, sources: tuple[Source, ...], jitter: float) -> ExactPosterior:
    observations = tuple(source.data for source in sources)
    sources = tuple(source for source in sources if source.data.size)
    # The table plays no part here, and without it a new table does not mean a new compilation.
    *solution, health = _solve(prior.without_table(), sources, jitter)
    if is_concrete(health):
        _raise_if_unsound(jax.device_get(health), sources, jitter)
    return ExactPosterior(prior, observations, jitter, *solution)


@eqx.filter_jit
def _solve(prior: Prior, sources: tuple[Source, ...], jitter: float) -> tuple:
    nodes = prior.grid.sites
    mean, trend, covariance = prior.mean_at(nodes), prior.trend_at(nodes), prior.covariance_matrix()
    prior_variance = jnp.diag(covariance)
    coefficients, coefficient_covariance = jnp.zeros(0), jnp.zeros((0, 0))
    solved, independence = jnp.array(True), jnp.zeros(trend.shape[1])
    contradiction, overshoot = jnp.zeros(0), jnp.zeros(())

    if sources:
        system = data_system(prior, sources, covariance, jitter)
        factor = cholesky(system.covariance)
        gain = solve_triangular(factor, system.cross, lower=True)
        residual = solve_triangular(factor, system.residual, lower=True)
        covariance -= gain.T @ gain
        if system.design.size:
            design = solve_triangular(factor, system.design, lower=True)
            coefficients, spread, independence = _least_squares(design, residual)
            residual -= design @ coefficients
            trend = jnp.pad(trend, ((0, 0), (0, design.shape[1] - trend.shape[1])))
            uncertain = (trend - gain.T @ design) @ spread
            mean += trend @ coefficients
            covariance += uncertain @ uncertain.T
            coefficient_covariance = spread @ spread.T
        update = residual @ gain
        mean += update
        solved = jnp.isfinite(jnp.diag(factor)).all()
        contradiction, overshoot = _strain(system, factor, residual, update, prior_variance, jitter)

    variance = jnp.diag(covariance)
    rounding = jitter * prior_variance
    padding = rounding + 100 * jitter * abs(variance)
    leader = _leaders(*jax.lax.stop_gradient((covariance, rounding)))
    trial = jax.lax.stop_gradient(covariance + jnp.diag(jnp.where(padding > 0, padding, 1.0)))
    positive = jnp.isfinite(jnp.diag(cholesky(trial))).all() & jnp.isfinite(mean).all()
    variance = jnp.where(leader == NO_NODE, 0.0, variance)
    moments = mean, variance, covariance, coefficients, coefficient_covariance
    return (
        *moments,
        padding,
        leader,
        _Health(solved, positive, independence, contradiction, overshoot),
    )


def _least_squares(design: Array, values: Array) -> tuple[Array, Array, Array]:
    """Coefficients, a square root of their covariance, and how distinct each column is."""
    n_rows, n_columns = design.shape
    if n_rows < n_columns:
        raise InputError(
            f"{n_columns} trend and nuisance terms cannot be had from {n_rows} data. Use fewer."
        )
    basis, triangle = jnp.linalg.qr(design)
    spread = solve_triangular(triangle, jnp.eye(n_columns))
    independence = abs(jnp.diag(triangle)) / jnp.linalg.norm(design, axis=0)
    return spread @ (values @ basis), spread, independence


def _strain(
    system: DataSystem,
    factor: Array,
    residual: Array,
    update: Array,
    prior_variance: Array,
    jitter: float,
) -> tuple[Array, Array]:
    """How far exact data are missed, and how far a nearly singular system throws the mean."""
    data_variance = jnp.diag(system.covariance)
    size = jnp.maximum(jnp.max(abs(system.residual) / jnp.sqrt(data_variance)), 1)
    missed = system.floor * solve_triangular(factor, residual, lower=True, trans="T")
    nearly_singular = jnp.any(jnp.diag(factor) ** 2 < 10 * system.floor)
    reach = jnp.max(jnp.where(prior_variance > 0, abs(update) / jnp.sqrt(prior_variance), 0))
    return abs(missed) / jnp.sqrt(jitter * data_variance) / size, nearly_singular * reach / size


def _leaders(covariance: Array, rounding: Array) -> Array:
    variance = jnp.diag(covariance)
    own = jnp.arange(variance.size)
    alike = variance[:, None] + variance - 2 * covariance <= rounding[:, None] / 100
    first = jnp.where(alike, own, own[:, None]).min(axis=1)
    fixed = variance <= 2 * rounding
    return jnp.where(fixed, NO_NODE, jnp.where((first[first] == first) & ~fixed[first], first, own))


def _raise_if_unsound(health: _Health, sources: tuple[Source, ...], jitter: float) -> None:
    if health.solved and not np.all(health.independence > 1e-9):
        raise InputError(
            f"The data do not determine trend or nuisance term "
            f"{np.argmin(health.independence > 1e-9)} (counted from 0): they do not see it, or "
            "cannot tell it from earlier terms. Leave it out, or add data."
        )
    if not (health.solved and health.positive):
        raise NotPositiveDefiniteError(
            "The covariance is not positive definite, or the prior is not finite. Use a model that "
            "is valid on the sphere; if it is, and only very smooth, add a nugget or raise jitter= "
            f"(now {jitter:g})."
        )
    if np.any(health.contradiction > 10) or health.overshoot > 10:
        worst = np.sort(np.argsort(-health.contradiction)[:2])
        raise InputError(
            f"The exact data contradict each other, or vary too fast for so smooth a covariance; "
            f"worst are {' and '.join(name_row(row, sources) for row in worst)}. Give the data "
            "noise, add a nugget, or choose a rougher model."
        )


def floats_needed(prior: Prior, sources: tuple[Source, ...], with_nodes: bool = True) -> int:
    """Roughly the peak memory of the engine. The evidence of point data needs no nodes."""
    rows = sum(source.n_rows for source in sources)
    needs_nodes = with_nodes or not all(isinstance(source.link, Sites) for source in sources)
    nodes = prior.grid.size * needs_nodes
    return 4 * nodes**2 + 3 * nodes * rows + 3 * rows**2
