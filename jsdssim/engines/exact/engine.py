"""The exact engine and its solution."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jsdssim._runtime.compiling import in_precision, quick_jit
from jsdssim.covariance import Covariance, Dense
from jsdssim.engines import dense
from jsdssim.engines.base import (
    Engine,
    Evidence,
    HeldOut,
    Job,
    Kriged,
    Means,
    Solution,
    Status,
    Steps,
    step_uniforms,
)
from jsdssim.engines.compression import is_compressed, row_count
from jsdssim.engines.exact.walk import factor_path, steps_of, walk
from jsdssim.engines.linalg import cholesky
from jsdssim.engines.problem import KrigingProblem
from jsdssim.geometry import Sites
from jsdssim.transforms.table import Table

NO_NODE = -1


class Exact(Engine):
    """Krige each node from all data and all earlier nodes. This is the default engine.

    Time grows with the cube of the numbers of nodes and of point data, and memory with the square.
    """

    name: ClassVar[str] = "exact"

    def _condition(self, problem: KrigingProblem) -> Solution:
        return ExactSolution(problem, *_solve(problem))

    def _means(self, problem: KrigingProblem, at_nodes: bool, at_points: bool) -> Means:
        return dense.means(problem, at_nodes, at_points)

    def _evidence(self, problem: KrigingProblem) -> Evidence:
        return dense.evidence(problem)

    def _held_out(self, problem: KrigingProblem, block: np.ndarray) -> HeldOut:
        return dense.held_out(problem, block)

    def _needs(self, problem: KrigingProblem, job: Job) -> tuple[int, str]:
        floats = dense.floats_needed(problem, job, job == "condition" or bool(problem.integral))
        if job == "held_out":
            return floats, "For point data, set neighbours=30. Otherwise use fewer data."
        return floats, "Use the neighbourhood engine: set neighbours=30."


class ExactSolution(Solution):
    _covariance: Float[Array, "n n"]
    _variance: Float[Array, " n"]
    _prior_variance: Float[Array, " n"]
    _factored: dense.Factored | None
    _padding: Float[Array, " n"]
    # The node whose departure from the mean each node takes: itself if it is drawn, an earlier
    # one if it repeats that one, and none if the data fix it.
    _leader: Int[Array, " n"]
    _positive: Array

    is_exact: ClassVar[bool] = True

    def variance(self) -> Float[Array, " n"]:
        return self._variance

    def covariance(self) -> Float[Array, "n n"]:
        return self._covariance

    def at(self, sites: Sites) -> Kriged:
        return dense.kriged(self.problem, self._factored, sites)

    def plan(self, route: Int[Array, " n"]) -> tuple[Array, Array]:
        drawn = self._leader == jnp.arange(route.size)
        return route, factor_path(self._covariance, self._padding, drawn, route)

    def in_float32(self, plan: Any) -> Any:
        return in_precision(plan, jnp.float32)

    def draw(
        self, plan: Any, keys: Key[Array, " r"], centres: Array, table: Table | None
    ) -> tuple[Array, Status]:
        path, factor = plan
        means, table = in_precision((centres[path], table), factor.dtype)
        departures = walk(factor, means, path, table, step_uniforms(keys, path.size, factor.dtype))
        step = jnp.zeros_like(path).at[path].set(jnp.arange(path.size, dtype=path.dtype))
        fixed = (self._leader == NO_NODE)[:, None]
        return jnp.where(fixed, 0.0, departures[step[self._leader]]), {}

    def steps(self, plan: Any, departures: Array) -> Steps:
        path, factor = plan
        leader = self._leader[path, None]
        drawn = leader == path[:, None]
        means, variances = steps_of(factor, jnp.where(drawn, departures[path], 0.0))
        copied = jnp.where(leader == NO_NODE, 0.0, departures[path])
        return Steps(path, jnp.where(drawn, means, copied), drawn[:, 0] * variances)

    @property
    def floats_per_plan(self) -> int:
        return 3 * self._covariance.size

    @property
    def path_cost(self) -> float:
        return len(self.fields) / 6

    def require_sound(self) -> None:
        super().require_sound()
        if not self._positive:
            raise self.failure()

    def contradiction(self, mix: np.ndarray) -> tuple[int, ...]:
        if self._factored is None:
            return ()
        prior = np.asarray(self._prior_variance)
        shift = (np.asarray(self.fields) @ mix)[prior > 0] / np.sqrt(prior[prior > 0])
        rows = self._factored.contradiction(mix, abs(shift).max(initial=0), self.problem.jitter)
        return tuple(_datum_of(row, self.problem) for row in rows)


def _datum_of(row: int, problem: KrigingProblem) -> int:
    """A row's number among the data. All rows of a compressed set stand for its first datum."""
    first_row = first_datum = problem.n_points
    for data in problem.integral:
        if first_row <= row < first_row + row_count(data):
            return first_datum + (0 if is_compressed(data) else row - first_row)
        first_row, first_datum = first_row + row_count(data), first_datum + data.size
    return row


@quick_jit
def _solve(problem: KrigingProblem) -> tuple:
    covariance = problem.grid.covariance_matrix(problem.covariance)
    prior_variance, n_columns = jnp.diag(covariance), problem.n_columns
    gram, fields = jnp.zeros((n_columns, n_columns)), jnp.zeros((len(covariance), n_columns))
    factored = None
    if problem.sets:
        system = dense.assemble(problem, covariance)
        factored = dense.Factored(system)
        gain = factored.whiten(system.cross)
        covariance -= gain.T @ gain
        gram, fields = factored.whitened.T @ factored.whitened, (factored.whitened.T @ gain).T

    variance = jnp.diag(covariance)
    rounding = problem.jitter * prior_variance
    padding = rounding + 100 * problem.jitter * abs(variance)
    leader = _leaders(*jax.lax.stop_gradient((covariance, rounding)))
    positive = jnp.all(variance >= -100 * rounding)
    if _comes_from_user(problem.covariance):
        padded = covariance + jnp.diag(jnp.where(padding > 0, padding, 1.0))
        positive &= jnp.isfinite(jnp.diag(cholesky(jax.lax.stop_gradient(padded)))).all()
    variance = jnp.where(leader == NO_NODE, 0.0, variance)
    return gram, fields, covariance, variance, prior_variance, factored, padding, leader, positive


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
