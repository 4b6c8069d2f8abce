"""The posterior of a low-rank prior: its covariance is F Fᵀ, with few columns in F."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, Key

from jsdssim._runtime.compiling import in_chunks, quick_jit
from jsdssim._runtime.memory import require_memory
from jsdssim.engines.base import Kriged, Solution
from jsdssim.engines.diagnosis import Diagnosis
from jsdssim.engines.exact.engine import ExactSampler
from jsdssim.engines.exact.walk import padded_factor, steps_of, walk
from jsdssim.engines.low_rank.basis import Basis, Pivots
from jsdssim.engines.low_rank.design import Design, joined, least_squares
from jsdssim.engines.problem import IntegralData, KrigingProblem, prior_variance
from jsdssim.engines.sampler import PathSampler, Steps, step_uniforms
from jsdssim.engines.warped import DenseFitter, Fitter, WarpedData
from jsdssim.engines.warped.covariance import LatentCovariance
from jsdssim.geometry import Sites
from jsdssim.transforms.table import Table

_STORED_FLOATS = 2**27
_WALKED_WHOLE = 2500  # On so few nodes, the exact engine's walk costs no more.
_ROUNDING = 1e-6  # As a share of a standard deviation.


class Factor(LatentCovariance):
    """F at the nodes: the basis times `root`. It is kept as a `matrix` if that is small.

    `is_open` is false at the nodes that exact data fix.
    """

    basis: Basis
    nodes: Sites
    root: Float[Array, "r r"]
    matrix: Float[Array, "n r"] | None
    is_open: Bool[Array, "n 1"]

    def __call__(self, units: Float[Array, "r k"]) -> Float[Array, "n k"]:
        if self.matrix is None:
            return self.is_open * self.basis.times(self.nodes, self.root @ units)
        return self.matrix @ units

    def rows(self, nodes: Int[Array, " k"]) -> Float[Array, "k r"]:
        if self.matrix is None:
            return self.is_open[nodes] * self.basis.times(self.nodes[nodes], self.root)
        return self.matrix[nodes]

    def times(self, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
        zero = jnp.zeros((self.basis.size, columns.shape[1]))
        return self(*jax.vjp(self, zero)[1](columns))


class LowRankSolution(Solution):
    _coefficients: Float[Array, "r c"]
    _factor: Factor
    _sampler: PathSampler
    _sets: list[IntegralData]

    def variance(self) -> Float[Array, " n"]:
        return _variance(self._factor)

    def at(self, sites: Sites) -> Kriged:
        return _kriged(self._factor, self._coefficients, sites)

    def covariance(self) -> Float[Array, "n n"]:
        n = len(self.fields)
        require_memory(n * n, f"The covariance of {n:,} nodes", "Estimate it from an ensemble.")
        matrix = self._factor(jnp.eye(self._factor.basis.size))
        return matrix @ matrix.T

    def path_sampler(self) -> PathSampler:
        return self._sampler

    def fitter(self, data: WarpedData) -> Fitter:
        return DenseFitter.of(data, self._factor)

    def diagnosis(self) -> Diagnosis:
        return _Diagnosis(self)


def solve(
    problem: KrigingProblem, basis: Basis, sets: list[IntegralData], reduced: list[Any]
) -> LowRankSolution:
    return LowRankSolution(*_solved(problem, basis, reduced), _sets=sets)  # type: ignore[misc]


@quick_jit
def _solved(problem: KrigingProblem, basis: Basis, sets: list[IntegralData | Design]) -> tuple:
    n, r = problem.nodes.size, basis.size
    design = joined(sets, basis, problem.n_columns, problem.jitter)
    triangle, coefficients, gram = least_squares(*jnp.split(design.rows, [r], axis=1))
    root, matrix = solve_triangular(triangle, jnp.eye(r)), None
    if n * r <= _STORED_FLOATS:
        both = basis.times(problem.nodes, jnp.hstack([root, coefficients]))
        matrix, fields = jnp.split(both, [r], axis=1)
    else:
        fields = basis.times(problem.nodes, coefficients)
    is_open = jnp.ones((n, 1), bool)
    if problem.points is not None:
        fixed = problem._fixed_nodes()
        fields = fields.at[fixed].set(problem.points.columns, mode="drop")
        is_open = is_open.at[fixed].set(False, mode="drop")
    matrix = None if matrix is None else is_open * matrix
    factor = Factor(basis, problem.nodes, root, matrix, is_open)
    sampler: PathSampler = _ShortWalk(factor)
    if matrix is not None and n <= max(_WALKED_WHOLE, 3 * r):
        prior = prior_variance(problem.covariance, problem.nodes)
        # The exact engine's padding, and so its draws, unless that would show.
        rounding = jnp.minimum(problem.jitter * prior, 1e-4 * jnp.sum(matrix**2, axis=1))
        sampler = ExactSampler.of(matrix @ matrix.T, rounding, problem.jitter)
    return gram, fields, coefficients, factor, sampler


@quick_jit
def _variance(factor: Factor) -> Array:
    if factor.matrix is not None:
        return jnp.sum(factor.matrix**2, axis=1)
    found = _kriged(factor, jnp.zeros((factor.basis.size, 0)), factor.nodes)
    return factor.is_open[:, 0] * found.variance


@quick_jit
def _kriged(factor: Factor, coefficients: Array, sites: Sites) -> Kriged:
    basis = factor.basis

    def at(some: Sites) -> Kriged:
        rows = basis.at(some)
        variance = jnp.sum((rows @ factor.root) ** 2, axis=1)
        if isinstance(basis, Pivots):  # Away from the nodes and data, they hold only a part.
            assert basis.model is not None
            variance += jnp.maximum(prior_variance(basis.model, some) - jnp.sum(rows**2, axis=1), 0)
        return Kriged(rows @ coefficients, variance)

    return in_chunks(at, sites, basis.sites_at_once)


def short_plan(rows: Float[Array, "k r"]) -> tuple[Array, Array]:
    """The QR factors of Fᵀ at the first nodes of a path, with rounding below it."""
    sizes = jnp.linalg.norm(jax.lax.stop_gradient(rows), axis=1)
    rounding = jnp.diag(jnp.where(sizes > 0, _ROUNDING * sizes, 1.0))
    turn, triangle = jnp.linalg.qr(jnp.vstack([rows.T, rounding]))
    signs = jnp.sign(jnp.diag(triangle))
    return turn * signs, signs[:, None] * triangle


def short_walk(turn: Array, triangle: Array, units: Array, *along_path: Any) -> Array:
    """`units`, changed so that they give what a walk draws at those nodes."""
    walked = walk(padded_factor(triangle), *along_path)
    return units + turn @ (solve_triangular(triangle, walked, trans="T") - turn.T @ units)


class _ShortWalk(PathSampler):
    """A field of rank r is all but fixed after 2r steps, so only those are walked.

    What they leave open is drawn at once, as a Gaussian field.
    """

    factor: Factor

    is_exact: ClassVar[bool] = True
    only_for_tables: ClassVar[bool] = True

    def plan(self, route: Int[Array, " n"]) -> tuple[Array, Array, Array]:
        return route, *short_plan(self.factor.rows(route[: 2 * self.factor.basis.size]))

    def walk(self, plan: Any, keys: Key[Array, " r"], centres: Array, table: Table | None) -> Array:
        path, turn, triangle = plan
        steps, r = len(triangle), self.factor.basis.size
        for_rest = jax.vmap(lambda key: jax.random.fold_in(key, 1))(keys)
        units = jax.vmap(lambda key: jax.random.normal(key, (len(turn),)), out_axes=1)(for_rest)
        if table is not None:
            first, uniforms = path[:steps], step_uniforms(keys, steps)
            units = short_walk(turn, triangle, units, centres[first], first, table, uniforms)
        return self.factor(units[:r])

    def steps(self, plan: Any, departures: Array) -> Steps:
        path, _, triangle = plan
        steps, ordered = len(triangle), departures[path]
        means, variances = steps_of(triangle, ordered[:steps])
        return Steps(
            path, ordered.at[:steps].set(means), jnp.pad(variances, (0, path.size - steps))
        )

    @property
    def floats_per_plan(self) -> int:
        return self.factor.nodes.size + 20 * self.factor.basis.size**2

    @property
    def path_cost(self) -> float:
        return 10 + 10 * self.factor.basis.size**2 / self.factor.nodes.size


class _Diagnosis(Diagnosis):
    solution: LowRankSolution

    def contradiction(self, mix: np.ndarray) -> tuple[int, ...]:
        first, coefficients = 0, np.asarray(self.solution._coefficients) @ mix
        for data in self.solution._sets:
            if data.noise.has_exact:
                given = np.asarray(data.columns) @ mix
                made = np.asarray(_data_of(data, self.solution._factor.basis, coefficients))
                missed = abs(given - made) * (np.asarray(data.noise.variance) == 0)
                if missed.max() > 1e-4 * abs(given).max():
                    return tuple(first + np.argsort(-missed)[:2])
            first += data.size
        return ()


@quick_jit
def _data_of(data: IntegralData, basis: Basis, coefficients: Array) -> Array:
    def of(index: Array) -> Array:
        return basis.colour(data.operator.rows(index)) @ coefficients

    return in_chunks(of, jnp.arange(data.size), basis.sites_at_once)
