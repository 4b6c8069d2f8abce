"""The solution of the neighbourhood engine: point data first, then integral data, then the walk."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jsdssim._checks.arrays import constant
from jsdssim._runtime.compiling import quick_jit
from jsdssim._runtime.parts import can_feed
from jsdssim.covariance._pairs import pairs_on_host
from jsdssim.engines import dense
from jsdssim.engines.base import Kriged, Solution
from jsdssim.engines.diagnosis import Check, Diagnosis
from jsdssim.engines.neighbourhood.cell_sets import CellSets
from jsdssim.engines.neighbourhood.cells import Cells
from jsdssim.engines.neighbourhood.conditioning_sets import (
    ConditioningSets,
    ExactSets,
    MetricSets,
    Systems,
)
from jsdssim.engines.neighbourhood.few_points import FewPoints
from jsdssim.engines.neighbourhood.in_time import DatedPoints, TermwisePoints
from jsdssim.engines.neighbourhood.point_kriging import (
    MOST_STEPS,
    IteratedPoints,
    ManyPoints,
    PointKriging,
)
from jsdssim.engines.neighbourhood.sampler import NeighbourhoodSampler, WalkCovariance, fixed_path
from jsdssim.engines.neighbourhood.sweep import Plan, as_given, sweep
from jsdssim.engines.neighbourhood.terms import width_of
from jsdssim.engines.problem import KrigingProblem, compiled_variance, prior_variance
from jsdssim.engines.reduction import Reduced, reduce
from jsdssim.engines.smoothness import is_smooth
from jsdssim.engines.warped import DenseFitter, Fitter, WarpedData
from jsdssim.errors import ConvergenceError, InputError
from jsdssim.geometry import Sites
from jsdssim.geometry.sites import take_sites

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


class NeighbourhoodSolution(Solution):
    """`log_determinant` is the integral data's part of log det S."""

    problem: KrigingProblem
    k: int = eqx.field(static=True)
    log_determinant: Float[Array, ""]
    _of_points: PointKriging
    _sets: ConditioningSets
    _rows: Float[Array, "r n"] | None
    _shift: Float[Array, "n c"] | None  # What the integral data add to the fields.

    @classmethod
    def of(cls, problem: KrigingProblem, k: int) -> "NeighbourhoodSolution":
        points, width = problem.without_integral(), min(k, problem.nodes.size + problem.n_points)
        kriging: PointKriging
        sets: ConditioningSets
        if in_time := problem.nodes.time is not None:
            width = min(width_of(problem.covariance, k), problem.nodes.size + problem.n_points)
        if needs_matrix(problem):
            kriging, fields = FewPoints.of(points)
            sets = ExactSets.of(points, kriging.factored, width)
        elif in_time:
            sets = MetricSets(width, DatedPoints.of(points))
            if has_few_points(problem, k):
                kriging, fields = FewPoints.of(points)
            else:
                kriging = TermwisePoints.of(points, sets.dated, k)
                fields = kriging.fields(points, points.nodes)
        else:
            sets = CellSets(width, Cells.of(points))
            few = has_few_points(problem, k)
            kriging, fields = FewPoints.of(points) if few else ManyPoints.of(points, sets.cells, k)
        own = cls(kriging.gram, fields, problem, k, constant(0.0), kriging, sets, None, None)
        if not problem.integral:
            return own
        reduced = reduce(problem.integral, _deviation(points), problem.jitter)
        plan = NeighbourhoodSampler(points, sets, reduced.matrix).fixed_plan()
        gram, fields, log_determinant, shift = _add_integral(own, plan, reduced)
        return cls(gram, fields, problem, k, log_determinant, kriging, sets, reduced.matrix, shift)

    @property
    def _points(self) -> KrigingProblem:
        return self.problem.without_integral()

    def variance(self) -> Float[Array, " n"]:
        if self._rows is None:
            return self._of_points.variance(self._points, self.problem.nodes)
        return jnp.minimum(self._probed(None), _deviation(self._points) ** 2)

    def at(self, sites: Sites) -> Kriged:
        fields = self._of_points.fields(self._points, sites)
        if self._shift is None:
            return Kriged(fields, self._of_points.variance(self._points, sites))
        beside = self._sets.beside(self._points, sites)
        variance = self._probed(beside) + beside.deviations**2
        most = prior_variance(self.problem.covariance, sites)
        return Kriged(fields + _carried(beside, self._shift), jnp.minimum(variance, most))

    def fields_at(self, sites: Sites) -> Float[Array, "n c"]:
        fields = self._of_points.fields(self._points, sites)
        if self._shift is None:
            return fields
        return fields + _carried(self._sets.beside(self._points, sites), self._shift)

    def path_sampler(self) -> NeighbourhoodSampler:
        return NeighbourhoodSampler(self._points, self._sets, self._rows)

    def fitter(self, data: WarpedData) -> Fitter:
        return DenseFitter.of(data, WalkCovariance(self.path_sampler().fixed_plan()))

    def diagnosis(self) -> Diagnosis:
        return _Diagnosis(self)

    @property
    def floats_per_draw(self) -> int:
        return 4 * len(self.fields)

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
        return _sum_of_squares(
            self.path_sampler().fixed_plan(), beside, signs, np.arange(n) % n_probes, probes
        )


class _Diagnosis(Diagnosis):
    solution: NeighbourhoodSolution

    def contradiction(self, mix: np.ndarray) -> tuple[int, ...]:
        solution = self.solution
        if not any(data.noise.has_exact for data in solution.problem.sets):
            return ()
        deviation, field = (
            np.asarray(_deviation(solution._points)),
            np.asarray(solution.fields) @ mix,
        )
        thrown = abs(field[deviation > 0] / deviation[deviation > 0]).max(initial=0)
        if rows := solution._of_points.contradiction(solution._points, mix, thrown):
            return rows
        first = solution.problem.n_points
        for data in solution.problem.integral:
            if data.noise.has_exact:
                given = np.asarray(data.columns) @ mix
                made, size = np.asarray(data.operator(np.stack([field, deviation])))
                missed = abs(given - made) * (np.asarray(data.noise.variance) == 0)
                if missed.max() > 1e-3 * max(abs(given).max(), abs(size).max()):
                    return tuple(first + np.argsort(-missed)[:2])
            first += data.size
        return ()

    def failure(self, jitter: float) -> InputError:
        solution = self.solution
        if isinstance(solution._of_points, IteratedPoints) and not solution._of_points.converged:
            return ConvergenceError(
                f"The neighbourhood engine's solve did not converge in {MOST_STEPS:,} steps: the "
                "covariance is too smooth for data this dense and precise. Give the data more "
                "noise, add a nugget, or choose a rougher model."
            )
        return super().failure(jitter)

    @property
    def doubts_moments(self) -> bool:
        solution = self.solution
        if solution._rows is None:
            return isinstance(solution._of_points, IteratedPoints)
        return solution.k < len(solution.fields) + solution.problem.n_points <= _CHECKED_STEPS

    @property
    def doubts_draws(self) -> bool:
        solution = self.solution
        is_cut = solution.k < len(solution.fields) + solution.problem.n_points
        return is_cut and solution._rows is None and is_smooth(solution.problem)

    def check(self, count: int, draws: bool) -> Check:
        solution = self.solution
        path = fixed_path(len(solution.fields))[:_CHECKED_STEPS]
        nodes = path[-count:]
        fields, sites = (
            np.asarray(solution.fields)[nodes],
            take_sites(solution.problem.nodes, nodes),
        )
        if solution._rows is not None:
            own = Kriged(fields, solution.variance()[nodes])
            return Check(nodes, self._reference_with_integral(nodes, sites), own, None)
        reference = own = Kriged(fields, solution._of_points.variance(solution._points, sites))
        if isinstance(solution._of_points, IteratedPoints):
            reference = solution._of_points.reference(solution._points, sites)
        if not draws:
            return Check(nodes, reference, own, None)
        return Check(
            nodes, reference, own, solution.path_sampler().last_variances(path, nodes.size)
        )

    def _reference_with_integral(self, nodes: np.ndarray, sites: Sites) -> Kriged:
        solution = self.solution
        if (
            dense.floats_needed(solution.problem, "condition", with_nodes=True)
            <= _DENSE_CHECK_FLOATS
        ):
            exact = dense.kriged_afresh(solution.problem, sites)
            if np.isfinite(exact.fields).all():  # Exact data that repeat others make S singular.
                return exact
        better = NeighbourhoodSolution.of(solution.problem, 3 * solution.k)
        return Kriged(better.fields[nodes], better.variance()[nodes])

    @property
    def remedy(self) -> str:
        return (
            f"Set neighbours={2 * self.solution.k}, or use the exact engine. A very smooth "
            "covariance, such as the Gaussian, is the hardest: a Matérn model or a nugget helps."
        )


def _carried(beside: Systems, fields: Array) -> Array:
    return jnp.einsum("nk,nkc->nc", beside.weights, fields[beside.neighbours])


def _deviation(problem: KrigingProblem) -> Array:
    model, nodes = problem.covariance, problem.nodes
    if can_feed(problem):
        return constant(np.sqrt(pairs_on_host(model.prepared(), nodes, nodes)))
    return jnp.sqrt(compiled_variance(model, nodes))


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
