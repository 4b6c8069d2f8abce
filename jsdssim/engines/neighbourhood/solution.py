"""The solution of the neighbourhood engine: point data first, then integral data, then the walk."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, Key

from jsdssim._checks.arrays import constant, is_concrete
from jsdssim._runtime.compiling import in_precision, on_host, quick_jit, whole
from jsdssim.engines import dense
from jsdssim.engines.base import (
    Check,
    Kriged,
    NoCovarianceError,
    Solution,
    Status,
    Steps,
    step_uniforms,
)
from jsdssim.engines.neighbourhood import integral, levels
from jsdssim.engines.neighbourhood.cells import Cells
from jsdssim.engines.neighbourhood.screens import CellScreen, ExactScreen, Screen, Systems
from jsdssim.engines.neighbourhood.smoothness import is_smooth
from jsdssim.engines.neighbourhood.surveys import MOST_STEPS, FewPoints, ManyPoints, Survey
from jsdssim.engines.neighbourhood.sweep import Plan, as_given, sweep
from jsdssim.engines.problem import KrigingProblem, prior_variance
from jsdssim.engines.reduction import Reduced, reduce
from jsdssim.errors import ConvergenceError, InputError
from jsdssim.geometry import Sites
from jsdssim.transforms.table import Table, draw

_EXACT_VARIANCE_UP_TO = 4096
_PROBES = 256
_PROBE_FLOATS = 2**25
_CHECKED_STEPS = 20_000
_DENSE_CHECK_FLOATS = 2**26
# Up to this many data per squared neighbour, a node's covariances with all data cost about as
# much as its own kriging system.
_FEW = 2.5


def needs_matrix(problem: KrigingProblem) -> bool:
    """Whether no cell can stand for point data: their noise or the covariance is a matrix."""
    points = problem.points
    return points is None or not points.noise.is_independent or problem.covariance.nodes_only


def has_few_points(problem: KrigingProblem, k: int) -> bool:
    return needs_matrix(problem) or problem.n_points <= _FEW * k**2


class _Route(NamedTuple):
    paths: Int[Array, "... n"]
    near: Any
    blocks: Int[Array, "... blocks width"] | None


class NeighbourhoodSolution(Solution):
    """`log_determinant` is the integral data's part of log det S."""

    k: int = eqx.field(static=True)
    log_determinant: Float[Array, ""]
    _survey: Survey
    _screen: Screen
    _rows: Float[Array, "r n"] | None
    _shift: Float[Array, "n c"] | None  # What the integral data add to the fields.

    @classmethod
    def of(cls, problem: KrigingProblem, k: int) -> "NeighbourhoodSolution":
        points, width = problem.without_integral(), min(k, problem.nodes.size + problem.n_points)
        survey: Survey
        screen: Screen
        if needs_matrix(problem):
            survey, fields = FewPoints.of(points)
            screen = ExactScreen.of(points, survey.factored, width)
        else:
            screen = CellScreen(width, Cells.of(points))
            few = has_few_points(problem, k)
            survey, fields = FewPoints.of(points) if few else ManyPoints.of(points, screen.cells, k)
        if not problem.integral:
            return cls(problem, survey.gram, fields, k, constant(0.0), survey, screen, None, None)
        reduced = reduce(problem.integral, _deviation(points), problem.jitter)
        own = cls(
            problem, survey.gram, fields, k, constant(0.0), survey, screen, reduced.matrix, None
        )
        gram, fields, log_determinant, shift = _add_integral(own, own._fixed_plan(), reduced)
        return cls(problem, gram, fields, k, log_determinant, survey, screen, reduced.matrix, shift)

    @property
    def _points(self) -> KrigingProblem:
        return self.problem.without_integral()

    def variance(self) -> Float[Array, " n"]:
        if self._rows is None:
            return self._survey.variance(self._points, self.problem.nodes)
        return jnp.minimum(self._probed(None), _deviation(self._points) ** 2)

    def covariance(self) -> Array:
        raise NoCovarianceError(
            "The neighbourhood engine forms no covariance matrix. Use the exact engine, or "
            "estimate the entries that you need from an ensemble."
        )

    def at(self, sites: Sites) -> Kriged:
        fields = self._survey.fields(self._points, sites)
        if self._shift is None:
            return Kriged(fields, self._survey.variance(self._points, sites))
        beside = self._screen.beside(self._points, sites)
        variance = self._probed(beside) + beside.deviations**2
        most = prior_variance(self.problem.covariance, sites)
        return Kriged(fields + _carried(beside, self._shift), jnp.minimum(variance, most))

    def fields_at(self, sites: Sites) -> Float[Array, "n c"]:
        fields = self._survey.fields(self._points, sites)
        if self._shift is None:
            return fields
        return fields + _carried(self._screen.beside(self._points, sites), self._shift)

    def route(self, paths: Int[Array, "... n"]) -> _Route:
        return self._route(paths, is_random=False)

    def random_route(self, paths: Int[Array, "... n"]) -> _Route:
        return self._route(paths, is_random=True)

    def _route(self, paths: Array, is_random: bool) -> _Route:
        near = self._screen.route(self._points, paths)
        if self._rows is not None:
            return _Route(paths, near, None)
        traced = not is_concrete(paths, near)
        if traced and not is_random:  # A trace must know the depth beforehand.
            return _Route(paths, near, constant(levels.one_by_one(paths.shape)))

        def find(paths: np.ndarray, near: Any) -> np.ndarray:
            return levels.blocks_of(paths, self._screen.earlier(near), traced)

        shape = *paths.shape[:-1], *levels.block_shape(paths.shape[-1], self._screen.k)
        return _Route(paths, near, on_host(find, lambda: whole(*shape), paths, near))

    def plan(self, route: _Route) -> Plan:
        neighbours, weights, deviations = self._screen.along(self._points, route.paths, route.near)
        steps = route.paths, jnp.maximum(neighbours, 0), weights, deviations
        if self._rows is None:
            return Plan(*steps, None, route.blocks)
        n = len(self.fields)
        block = integral.block_size(len(self._rows), n)
        filling = (0, -n % block)
        steps = (
            jnp.pad(steps[0], filling, constant_values=n),
            jnp.pad(steps[1], (filling, (0, 0))),
            jnp.pad(weights, (filling, (0, 0))),
            jnp.pad(deviations, filling),
        )
        return Plan(*steps, integral.gains(integral.responses(self._rows, *steps), block))

    def in_float32(self, plan: Plan) -> Plan:
        # What precise integral data leave unfitted shrinks along the path by more than 7 digits.
        return in_precision(plan, jnp.float32) if plan.gains is None else plan

    def draw(
        self, plan: Plan, keys: Key[Array, " r"], centres: Array, table: Table | None
    ) -> tuple[Array, Status]:
        centres, table = in_precision((centres, table), plan.weights.dtype)
        uniforms = step_uniforms(keys, len(centres), centres.dtype)
        if table is None:
            return sweep(plan, jax.scipy.special.ndtri(uniforms), as_given).departures, {}

        def from_table(mean: Array, deviation: Array, node: Array, uniform: Array) -> Array:
            return draw(table, centres[node] + mean, deviation, uniform, node[..., None])

        return sweep(plan, uniforms, from_table).departures, {}

    def steps(self, plan: Plan, departures: Array) -> Steps:
        def recover(mean: Array, deviation: Array, node: Array, departure: Array) -> Array:
            drawn = deviation > 0
            return jnp.where(drawn, departure - mean, 0) / jnp.where(drawn, deviation, 1)

        nodes = plan.targets[: len(departures)]
        swept = sweep(plan, departures[nodes], recover)
        return Steps(nodes, swept.means, swept.deviations**2)

    @property
    def floats_per_plan(self) -> int:
        n_rows = 0 if self._rows is None else len(self._rows)
        return len(self.fields) * (4 * self._screen.k + 5 * n_rows)

    @property
    def floats_per_realization(self) -> int:
        return 4 * len(self.fields)

    @property
    def path_cost(self) -> float:
        return self._screen.k**2 / 10 + (0 if self._rows is None else len(self._rows))

    def contradiction(self, mix: np.ndarray) -> tuple[int, ...]:
        if not any(data.noise.has_exact for data in self.problem.sets):
            return ()
        deviation, field = np.asarray(_deviation(self._points)), np.asarray(self.fields) @ mix
        thrown = abs(field[deviation > 0] / deviation[deviation > 0]).max(initial=0)
        if rows := self._survey.contradiction(self._points, mix, thrown):
            return rows
        first = self.problem.n_points
        for data in self.problem.integral:
            if data.noise.has_exact:
                given = np.asarray(data.columns) @ mix
                made, size = np.asarray(data.operator(np.stack([field, deviation])))
                missed = abs(given - made) * (np.asarray(data.noise.variance) == 0)
                if missed.max() > 1e-3 * max(abs(given).max(), abs(size).max()):
                    return tuple(first + np.argsort(-missed)[:2])
            first += data.size
        return ()

    def failure(self) -> InputError:
        if isinstance(self._survey, ManyPoints) and not self._survey.converged:
            return ConvergenceError(
                f"The neighbourhood engine's solve did not converge in {MOST_STEPS:,} steps: the "
                "covariance is too smooth for data this dense and precise. Give the data more "
                "noise, add a nugget, or choose a rougher model."
            )
        return super().failure()

    @property
    def checks_itself(self) -> bool:
        if self._rows is None:
            return isinstance(self._survey, ManyPoints)
        return self.k < len(self.fields) + self.problem.n_points <= _CHECKED_STEPS

    @property
    def checks_draws(self) -> bool:
        is_cut = self.k < len(self.fields) + self.problem.n_points
        return is_cut and self._rows is None and is_smooth(self.problem)

    def check(self, count: int, draws: bool) -> Check:
        path = _fixed_path(len(self.fields))[:_CHECKED_STEPS]
        nodes = path[-count:]
        fields, sites = np.asarray(self.fields)[nodes], _take(self.problem.nodes, nodes)
        if self._rows is not None:
            own = Kriged(fields, self.variance()[nodes])
            return Check(nodes, self._reference_with_integral(nodes, sites), own, None)
        reference = own = Kriged(fields, self._survey.variance(self._points, sites))
        if isinstance(self._survey, ManyPoints):
            reference = self._survey.locally(self._points, sites, 12 * self.k, 8 * self.k, True)
        if not draws:
            return Check(nodes, reference, own, None)
        route = _Route(constant(path), self._screen.route(self._points, constant(path)), None)
        return Check(nodes, reference, own, _last_variances(self, route, nodes.size))

    def _reference_with_integral(self, nodes: np.ndarray, sites: Sites) -> Kriged:
        if dense.floats_needed(self.problem, "condition", with_nodes=True) <= _DENSE_CHECK_FLOATS:
            exact = dense.kriged_afresh(self.problem, sites)
            if np.isfinite(exact.fields).all():  # Exact data that repeat others make S singular.
                return exact
        better = NeighbourhoodSolution.of(self.problem, 3 * self.k)
        return Kriged(better.fields[nodes], better.variance()[nodes])

    def _fixed_plan(self) -> Plan:
        return _plan(self, self.route(constant(_fixed_path(len(self.fields)))))

    def _probed(self, beside: Systems | None) -> Array:
        """The variance of the departures on the fixed path, or of their weighted sums.

        Each unit draw goes, with a random sign, down one of the probes, whose squares are summed.
        """
        n = len(self.fields)
        n_probes = n if n <= _EXACT_VARIANCE_UP_TO else _PROBES
        size = max(n, 0 if beside is None else beside.weights.size)
        n_batches = min(-(-n_probes * size // _PROBE_FLOATS), n_probes)
        probes = np.arange(n_batches * -(-n_probes // n_batches)).reshape(n_batches, -1)
        signs = np.random.default_rng(1).choice([-1.0, 1.0], n)
        return _sum_of_squares(self._fixed_plan(), beside, signs, np.arange(n) % n_probes, probes)


def _fixed_path(n: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(n).astype(np.int32)


def _take(sites: Sites, numbers: np.ndarray) -> Sites:
    return jax.tree.map(lambda leaf: constant(np.asarray(leaf)[numbers]), sites)


def _carried(beside: Systems, fields: Array) -> Array:
    return jnp.einsum("nk,nkc->nc", beside.weights, fields[beside.neighbours])


@quick_jit
def _deviation(problem: KrigingProblem) -> Array:
    return jnp.sqrt(prior_variance(problem.covariance, problem.nodes))


@quick_jit
def _plan(solution: NeighbourhoodSolution, route: Any) -> Plan:
    return solution.plan(route)


@quick_jit
def _add_integral(solution: NeighbourhoodSolution, plan: Plan, data: Reduced) -> tuple:
    assert plan.gains is not None
    residual = data.columns - data.matrix @ solution.fields
    shift = sweep(plan, jnp.zeros_like(solution.fields), as_given, residual).departures
    whitened = solve_triangular(plan.gains.root, residual, trans="T")
    gram = solution.gram + whitened.T @ whitened + data.unexplained
    log_determinant = 2 * jnp.log(jnp.diag(plan.gains.root)).sum() + data.log_noise
    return gram, solution.fields + shift, log_determinant, shift


@eqx.filter_jit
def _sum_of_squares(
    plan: Plan, beside: Systems | None, signs: Any, probe_of_step: Any, probes: Any
) -> Array:
    def add(total: Array, batch: Array) -> tuple[Array, None]:
        units = signs[:, None] * (probe_of_step[:, None] == batch)
        departures = sweep(plan, units, as_given).departures
        if beside is not None:
            departures = _carried(beside, departures)
        return total + jnp.sum(departures**2, axis=1), None

    count = signs.size if beside is None else beside.deviations.size
    return jax.lax.scan(add, jnp.zeros(count), probes)[0]


@quick_jit
def _last_variances(solution: NeighbourhoodSolution, route: Any, count: int) -> Array:
    """The variance of the draws at the last `count` steps of a path, which may end early."""
    path, neighbours, weights, deviations = solution.plan(route)[:4]
    steps = jnp.arange(path.size)
    step_of = jnp.zeros(len(solution.fields), int).at[path].set(steps)
    picks = 1.0 * (steps[-count:, None] == steps)
    response = integral.responses(picks, steps, step_of[neighbours], weights, deviations)
    return jnp.sum(response**2, axis=0)
