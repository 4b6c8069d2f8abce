"""The exact engine: condition once on all data, then factor the result once per path."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, Key

from jsdssim._checks import is_concrete
from jsdssim.covariance import Covariance, Dense
from jsdssim.errors import InputError
from jsdssim.geometry import Sites
from jsdssim.inference.compiling import quick_jit
from jsdssim.inference.data import Source, data_system
from jsdssim.inference.linalg import cholesky
from jsdssim.inference.posterior import Posterior, step_uniforms
from jsdssim.inference.soundness import DataFit, Findings, raise_if_unsound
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


def condition_exactly(prior: Prior, sources: tuple[Source, ...], jitter: float) -> ExactPosterior:
    observations = tuple(source.data for source in sources)
    sources = tuple(source for source in sources if source.data.size)
    # The table plays no part here, and without it a new table does not mean a new compilation.
    *solution, findings = _solve(prior.without_table(), sources, jitter)
    if is_concrete(findings):
        raise_if_unsound(findings, sources, jitter)
    return ExactPosterior(prior, observations, jitter, *solution)


@quick_jit
def _solve(prior: Prior, sources: tuple[Source, ...], jitter: float) -> tuple:
    nodes = prior.grid.sites
    mean, trend, covariance = prior.mean_at(nodes), prior.trend_at(nodes), prior.covariance_matrix()
    prior_variance = jnp.diag(covariance)
    coefficients, coefficient_covariance = jnp.zeros(0), jnp.zeros((0, 0))
    independence, fit = (jnp.zeros(1) if trend.size else None), None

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
        weights = solve_triangular(factor, residual, lower=True, trans="T")
        diagonals = jnp.diag(factor), jnp.diag(system.covariance)
        fit = DataFit(*diagonals, system.floor, system.residual, weights, update)

    variance = jnp.diag(covariance)
    rounding = jitter * prior_variance
    padding = rounding + 100 * jitter * abs(variance)
    leader = _leaders(*jax.lax.stop_gradient((covariance, rounding)))
    trial = None
    if _comes_from_user(prior.covariance):
        padded = covariance + jnp.diag(jnp.where(padding > 0, padding, 1.0))
        trial = jnp.diag(cholesky(jax.lax.stop_gradient(padded)))
    findings = Findings(prior_variance, variance, mean, trial, independence, fit)
    variance = jnp.where(leader == NO_NODE, 0.0, variance)
    moments = mean, variance, covariance, coefficients, coefficient_covariance
    return *moments, padding, leader, jax.lax.stop_gradient(findings)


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


def _leaders(covariance: Array, rounding: Array) -> Array:
    variance = jnp.diag(covariance)
    own = jnp.arange(variance.size)
    alike = variance[:, None] + variance - 2 * covariance <= rounding[:, None] / 100
    first = (alike | (own == own[:, None])).argmax(axis=1)
    fixed = variance <= 2 * rounding
    return jnp.where(fixed, NO_NODE, jnp.where((first[first] == first) & ~fixed[first], first, own))


def _comes_from_user(model: Covariance) -> bool:
    """Whether any part of a model is not positive semi-definite by our own construction."""
    if isinstance(model, Dense) or not type(model).__module__.startswith("jsdssim."):
        return True
    return any(map(_comes_from_user, model._members()))


def floats_needed(prior: Prior, sources: tuple[Source, ...], with_nodes: bool = True) -> int:
    """Roughly the peak memory of the engine. The evidence of point data needs no nodes."""
    rows = sum(source.n_rows for source in sources)
    needs_nodes = with_nodes or not all(isinstance(source.link, Sites) for source in sources)
    nodes = prior.grid.size * needs_nodes
    return 4 * nodes**2 + 3 * nodes * rows + 3 * rows**2
