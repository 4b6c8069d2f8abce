"""The low-rank engine's jobs, and the search for a basis that holds the prior."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_count, constant, is_eager, readable
from jsdssim._runtime.compiling import quick_jit
from jsdssim.engines import quadrature
from jsdssim.engines.base import Engine, Evidence, HeldOut, Job, Means, Solution, Task
from jsdssim.engines.low_rank import design, solution
from jsdssim.engines.low_rank.basis import Basis, Harmonics, Pivots, find_pivots
from jsdssim.engines.problem import IntegralData, KrigingProblem
from jsdssim.engines.smoothness import least_variance_share
from jsdssim.engines.spectra import enough_degrees, last_degrees
from jsdssim.errors import UnsupportedError
from jsdssim.operators import Operator

# What a basis may leave out, as a share of the prior's variance, and of the least noise's.
_LEAST_LEFT, _MOST_LEFT, _OF_NOISE = 1e-13, 1e-9, 1e-4
_SMOOTH, _VERY_SMOOTH = 1e-4, 1e-8  # See `least_variance_share`.


class LowRank(Engine):
    """Solve for the coefficients of a prior that a few thousand functions hold, on any grid.

    They are the harmonics of a spectrum that ends, or else a pivoted Cholesky factor of a very
    smooth covariance. Data that have a harmonic form need no quadrature.

    Parameters
    ----------
    max_rank
        The most functions. Time grows with their square for each node and datum.
    """

    name: ClassVar[str] = "low_rank"

    max_rank: int = eqx.field(static=True)
    _basis: Harmonics | Pivots | None
    _on_nodes: bool = eqx.field(static=True)

    def __init__(self, max_rank: int = 4000) -> None:
        self.max_rank, self._basis, self._on_nodes = as_count("max_rank", max_rank), None, False

    def __repr__(self) -> str:
        if self._basis is None:
            return f"LowRank(max_rank={self.max_rank})"
        return f"LowRank of {self.rank:,} {type(self._basis).__name__.lower()}"

    def chosen_for(self, problem: KrigingProblem, task: Task) -> Engine:
        if (found := self.prepared(problem, task, is_asked_for=True)) is None:
            raise UnsupportedError(
                f"The low-rank engine needs a prior that {self.max_rank:,} functions hold: a "
                "spectral covariance that ends early or, outside jit, a very smooth one without a "
                "nugget. Raise max_rank, or use another engine."
            )
        return found

    def prepared(
        self, problem: KrigingProblem, task: Task, is_asked_for: bool = False
    ) -> "LowRank | None":
        """This engine with a basis for the problem, or None if the prior's rank is too high."""
        if (basis := self._basis_for(problem, is_asked_for)) is None:
            return None
        on_nodes = task.on_nodes or isinstance(basis, Pivots) or not quadrature.has_form(problem)
        if not on_nodes and not quadrature.resolves(problem, basis.degrees):  # type: ignore[union-attr]
            # Then the nodes are the sources, as on the exact engine, for as long as they can be.
            on_nodes = quadrature.error_of(problem) <= quadrature.NEGLIGIBLE
        found = LowRank(self.max_rank)
        object.__setattr__(found, "_basis", basis)
        object.__setattr__(found, "_on_nodes", on_nodes)
        return found

    def _basis_for(self, problem: KrigingProblem, is_asked_for: bool) -> Harmonics | Pivots | None:
        degrees = last_degrees(problem.covariance)
        if degrees is not None and Harmonics(degrees).size <= self.max_rank:
            return Harmonics(degrees)
        known = readable(problem.without_integral())
        if known is None or not is_eager() or known.covariance.nodes_only:
            return None
        # A spectrum that ends is cheap to look at. Any other is first tried on small patches.
        ends = degrees is not None and not is_asked_for
        share = functools.cache(lambda: 0.0 if is_asked_for else least_variance_share(known))
        if not (ends or quadrature.has_form(problem) or share() < _SMOOTH):
            return None
        allowed = _allowed(known) if not problem.integral else _LEAST_LEFT
        degrees = enough_degrees(known.covariance, allowed, int(self.max_rank**0.5) - 1)
        harmonics = None if degrees is None else Harmonics(degrees)
        if harmonics is not None and harmonics.size > self.max_rank:
            harmonics = None
        # A region holds only its share of the harmonics.
        if (ends or harmonics is not None) and all(grid.is_global for grid in known.grid.grids):
            return harmonics
        pivots = find_pivots(known, allowed, self.max_rank) if share() < _VERY_SMOOTH else None
        return pivots or harmonics

    @property
    def rank(self) -> int | None:
        """The number of functions, on the engine of a posterior."""
        return None if self._basis is None else self._basis.size

    @property
    def uses_quadrature(self) -> bool:
        return self._on_nodes

    def _parts(self, problem: KrigingProblem) -> tuple[Basis, list[IntegralData]]:
        own: Any = self if self._basis is not None else self.chosen_for(problem, Task("condition"))
        basis = own._basis.of(problem.covariance)
        return basis, design.on_functions(problem, basis, own._on_nodes)

    def solve(self, problem: KrigingProblem) -> Solution:
        basis, sets = self._parts(problem)
        return solution.solve(problem, basis, sets, design.reduced_once(sets))

    def means(self, problem: KrigingProblem, at_nodes: bool, at_points: bool) -> Means:
        basis, sets = self._parts(problem)
        return _means(problem, basis, design.reduced_once(sets), at_nodes, at_points)

    def evidence(self, problem: KrigingProblem) -> Evidence:
        basis, sets = self._parts(problem)
        return _evidence(basis, design.reduced_once(sets), problem.n_columns, problem.jitter)

    def held_out(self, problem: KrigingProblem, block: np.ndarray) -> HeldOut:
        basis, sets = self._parts(problem)
        alone = block.max() + 1 == block.size and all(x.noise.is_independent for x in sets)
        return _held_out(basis, sets, None if alone else constant(block), problem.jitter)

    def predict(self, operator: Operator, fields: ArrayLike) -> Float[Array, "... n_data"]:
        """The data that `fields` give, by way of their harmonics where the operator has those."""
        return operator(fields) if self._on_nodes else quadrature.predict(operator, fields)

    def floats_needed(self, problem: KrigingProblem, job: Job) -> tuple[int, str]:
        rank = self.rank or 0
        on_nodes = self._on_nodes and bool(problem.integral)
        floats = rank * (20 * rank + on_nodes * problem.nodes.size)
        return floats + (job == "held_out") * 3 * rank * problem.n_data, "Use fewer data or nodes."


def _allowed(points: KrigingProblem) -> float:
    if points.points is None:
        return _MOST_LEFT
    least = np.asarray(points.points.noise.variance).min() / quadrature.typical_variance(points)
    return float(np.clip(np.nan_to_num(_OF_NOISE * least, nan=1.0), _LEAST_LEFT, _MOST_LEFT))


@quick_jit
def _means(problem: KrigingProblem, basis: Basis, sets: list, *where: bool) -> Means:
    rows = design.joined(sets, basis, problem.n_columns, problem.jitter).rows
    _, coefficients, gram = design.least_squares(*jnp.split(rows, [basis.size], axis=1))
    places = problem.nodes, None if problem.points is None else problem.points.sites
    at_nodes, at_points = (
        basis.times(sites, coefficients) if wanted and sites is not None else None
        for sites, wanted in zip(places, where, strict=True)
    )
    return Means(gram, at_nodes, at_points)


@quick_jit
def _evidence(basis: Basis, sets: list, n_columns: int, jitter: float) -> Evidence:
    rows, log_noise = design.joined(sets, basis, n_columns, jitter)
    gram, log_determinant = design.gram_and_log_determinant(*jnp.split(rows, [basis.size], axis=1))
    return Evidence(gram, log_determinant + log_noise)


@quick_jit
def _held_out(
    basis: Basis, sets: list[IntegralData], block: Array | None, jitter: float
) -> HeldOut:
    """With whitened rows A, S⁻¹ is I - U Uᵀ between the whiteners, where U = A T⁻¹."""
    raw = [basis.colour(data.operator.matrix()) for data in sets]
    floors = (jitter * jnp.sum(rows**2, axis=1) for rows in raw)
    noises = [x.noise.invertible(floor) for x, floor in zip(sets, floors, strict=True)]
    rows = jnp.vstack([noise.whiten(own) for noise, own in zip(noises, raw, strict=True)])
    columns = jnp.vstack([noise.whiten(x.columns) for noise, x in zip(noises, sets, strict=True)])
    triangle, coefficients, gram = design.least_squares(rows, columns)
    leverage = solve_triangular(triangle, rows.T, trans="T")
    if block is not None:
        whitener = block_diag(*(noise.whiten(jnp.eye(noise.variance.size)) for noise in noises))
        explained = leverage @ whitener
        precision = whitener.T @ whitener - explained.T @ explained
        given = jnp.vstack([data.columns for data in sets])
        return HeldOut.from_precision(precision, given, block)._replace(gram=gram)
    noise = jnp.concatenate([own.variance for own in noises])
    variance = noise / (1 - jnp.sum(leverage**2, axis=0))
    pull = (columns - rows @ coefficients) / jnp.sqrt(noise)[:, None]
    missed = pull * variance[:, None]
    return HeldOut(missed, variance, gram, missed, pull)
