"""The exact engine and its solution."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jsdssim._runtime.compiling import in_precision, quick_jit, real, whole
from jsdssim._runtime.parts import can_feed
from jsdssim.covariance import Covariance, Dense
from jsdssim.covariance._structures import Structures
from jsdssim.engines import dense
from jsdssim.engines.base import Engine, Evidence, HeldOut, Job, Kriged, Means, Solution
from jsdssim.engines.compression import is_compressed, row_count
from jsdssim.engines.diagnosis import Diagnosis
from jsdssim.engines.exact import reduced
from jsdssim.engines.exact.host_factors import factors_on_host
from jsdssim.engines.exact.walk import factor_path, padded_size, steps_of, walk
from jsdssim.engines.linalg import cholesky
from jsdssim.engines.problem import KrigingProblem
from jsdssim.engines.sampler import PathSampler, Steps, step_uniforms
from jsdssim.engines.size_classes import in_size_class
from jsdssim.geometry import Sites
from jsdssim.transforms.table import Table

NO_NODE = -1
_FEWEST_ON_HOST = 512  # Smaller factors are made faster many at a time.


class Exact(Engine):
    """Krige each node from all data and all earlier nodes.

    Time grows with the cube of the numbers of nodes and of point data, and memory with the square.
    """

    name: ClassVar[str] = "exact"

    def solve(self, problem: KrigingProblem) -> Solution:
        if problem.grid.grids[0].rings is None or not problem.covariance.isotropic:
            problem = problem._in_standard_form()
        problem = in_size_class(problem)
        return ExactSolution(*_solve(problem), _problem=problem)  # type: ignore[misc]

    def means(self, problem: KrigingProblem, at_nodes: bool, at_points: bool) -> Means:
        return dense.means(problem, at_nodes, at_points)

    def evidence(self, problem: KrigingProblem) -> Evidence:
        return reduced.evidence(problem)

    def held_out(self, problem: KrigingProblem, block: np.ndarray) -> HeldOut:
        return dense.held_out(problem._in_standard_form(), block)

    def floats_needed(self, problem: KrigingProblem, job: Job) -> tuple[int, str]:
        floats = dense.floats_needed(problem, job, job == "condition" or bool(problem.integral))
        if job == "held_out":
            return floats, "For point data, set neighbours=30. Otherwise use fewer data."
        return floats, "Use the neighbourhood engine: set neighbours=30."


class ExactSolution(Solution):
    _variance: Float[Array, " n"]
    _prior_variance: Float[Array, " n"]
    _factored: dense.Factored | None
    _sampler: "ExactSampler"
    _problem: KrigingProblem

    def variance(self) -> Float[Array, " n"]:
        return self._variance

    def covariance(self) -> Float[Array, "n n"]:
        return self._sampler.covariance

    def at(self, sites: Sites) -> Kriged:
        return dense.kriged(self._problem, self._factored, sites)

    def path_sampler(self) -> PathSampler:
        return self._sampler

    def diagnosis(self) -> Diagnosis:
        return _Diagnosis(self)


class ExactSampler(PathSampler):
    """One factorisation of the posterior covariance for each path.

    `leader` is the node whose departure from the mean each node takes: itself if it is drawn, an
    earlier one if it repeats that one, and none if the data fix it.
    """

    covariance: Float[Array, "n n"]
    padding: Float[Array, " n"]
    leader: Int[Array, " n"]

    is_exact: ClassVar[bool] = True

    @classmethod
    def of(cls, covariance: Array, rounding: Array, jitter: float) -> "ExactSampler":
        """`rounding` is the variance at each node that is lost in the covariance's errors."""
        padding = rounding + 100 * jitter * abs(jnp.diag(covariance))
        return cls(covariance, padding, _leaders(*jax.lax.stop_gradient((covariance, rounding))))

    def plan(self, route: Int[Array, " n"]) -> tuple[Array, Array]:
        drawn = self.leader == jnp.arange(route.size)
        return route, factor_path(self.covariance, self.padding, drawn, route)

    def _plans_on_host(self, routes: Any) -> Any:
        if len(self.leader) < _FEWEST_ON_HOST or not can_feed(self, routes):
            return None
        covariance, padding, leader, paths = map(
            np.asarray, (self.covariance, self.padding, self.leader, routes)
        )
        return paths, factors_on_host(covariance, padding, leader == np.arange(leader.size), paths)

    def _rehearse(self) -> Any:
        return whole(len(self.leader)), real(*[padded_size(len(self.leader))] * 2)

    def in_float32(self, plan: Any) -> Any:
        return in_precision(plan, jnp.float32)

    def walk(self, plan: Any, keys: Key[Array, " r"], centres: Array, table: Table | None) -> Array:
        path, factor = plan
        means, table = in_precision((centres[path], table), factor.dtype)
        departures = walk(factor, means, path, table, step_uniforms(keys, path.size, factor.dtype))
        step = jnp.zeros_like(path).at[path].set(jnp.arange(path.size, dtype=path.dtype))
        fixed = (self.leader == NO_NODE)[:, None]
        return jnp.where(fixed, 0.0, departures[step[self.leader]])

    def steps(self, plan: Any, departures: Array) -> Steps:
        path, factor = plan
        leader = self.leader[path, None]
        drawn = leader == path[:, None]
        means, variances = steps_of(factor, jnp.where(drawn, departures[path], 0.0))
        copied = jnp.where(leader == NO_NODE, 0.0, departures[path])
        return Steps(path, jnp.where(drawn, means, copied), drawn[:, 0] * variances)

    @property
    def floats_per_plan(self) -> int:
        return 3 * self.covariance.size

    @property
    def path_cost(self) -> float:
        return len(self.leader) / 6


class _Diagnosis(Diagnosis):
    solution: ExactSolution

    def contradiction(self, mix: np.ndarray) -> tuple[int, ...]:
        solution, problem = self.solution, self.solution._problem
        if solution._factored is None:
            return ()
        prior = np.asarray(solution._prior_variance)
        shift = (np.asarray(solution.fields) @ mix)[prior > 0] / np.sqrt(prior[prior > 0])
        rows = solution._factored.contradiction(mix, abs(shift).max(initial=0), problem.jitter)
        return tuple(_datum_of(row, problem) for row in rows)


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
    covariance, of_points = _covariances(problem)
    prior_variance, n_columns = jnp.diag(covariance), problem.n_columns
    gram, fields = jnp.zeros((n_columns, n_columns)), jnp.zeros((len(covariance), n_columns))
    factored = None
    if problem.sets:
        system = dense.assemble(problem, covariance, of_points=of_points)
        factored = dense.Factored(system)
        gain = factored.whiten(system.cross)
        covariance -= gain.T @ gain
        gram, fields = factored.whitened.T @ factored.whitened, (factored.whitened.T @ gain).T

    variance = jnp.diag(covariance)
    rounding = problem.jitter * prior_variance
    sampler = ExactSampler.of(covariance, rounding, problem.jitter)
    padding, leader = sampler.padding, sampler.leader
    positive = jnp.all(variance >= -100 * rounding)
    if _comes_from_user(problem.covariance):
        padded = covariance + jnp.diag(jnp.where(padding > 0, padding, 1.0))
        positive &= jnp.isfinite(jnp.diag(cholesky(jax.lax.stop_gradient(padded)))).all()
    variance = jnp.where(leader == NO_NODE, 0.0, variance)
    return gram, jnp.where(positive, fields, jnp.nan), variance, prior_variance, factored, sampler


def _covariances(problem: KrigingProblem) -> tuple[Array, Array | None]:
    """Among the nodes; and from the point data to all, if that spares compiling two more loops."""
    model, n = problem.covariance, problem.nodes.size
    if problem.points is None or not isinstance(model, Structures):
        return problem.grid.covariance_matrix(model), None
    joint = model.matrix(Sites.join(problem.nodes, problem.points.sites))
    return joint[:n, :n], joint[n:]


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
