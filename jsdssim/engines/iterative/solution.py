"""What the iterative engine knows once it has solved for the columns."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jsdssim._checks.arrays import is_concrete
from jsdssim._runtime.memo import Memoised
from jsdssim.engines.base import Draws, Kriged, Solution
from jsdssim.engines.diagnosis import Check, Diagnosis
from jsdssim.engines.iterative import variance
from jsdssim.engines.iterative.assembly import Assembled, Settings, design_of
from jsdssim.engines.iterative.fields import Places
from jsdssim.engines.iterative.preconditioners import Whole
from jsdssim.engines.iterative.spectrum import colour, with_degree
from jsdssim.engines.iterative.system import COLUMNS_AT_ONCE, System, in_groups
from jsdssim.engines.iterative.warped import fitter_of
from jsdssim.engines.problem import KrigingProblem
from jsdssim.engines.solver import dots
from jsdssim.engines.warped import Fitter, WarpedData
from jsdssim.errors import ConvergenceError, InputError
from jsdssim.geometry import Sites

_DESIGN_MARGIN = 10.0
_CHECKED_NODES = 2 * COLUMNS_AT_ONCE
_FINER = 10.0
_VARIANCE_TOLERANCE = 0.05  # The relative error of a solved variance is at most its square.
_BATCH_FLOATS = 2**26


class Columns(NamedTuple):
    """The coefficients of each column, the columns' Gram matrix, and the most steps taken."""

    white: Float[Array, "order degree 2 layer c"]
    gram: Float[Array, "c c"]
    steps: Int[Array, ""]


@eqx.filter_jit
def solve_columns(system: System, columns: list[Array], n_columns: int) -> Columns:
    design = system.design
    data = design.whiten(columns)
    # The amplitude of a design column may be as large as the data, and multiplies its error.
    lengths = jax.lax.stop_gradient(jnp.sqrt(sum((dots(d, d) for d in data), jnp.zeros(n_columns))))
    largest = _DESIGN_MARGIN * jnp.maximum(lengths[-1], sum(map(len, data)) ** 0.5 or 1.0)
    scale = (largest / jnp.where(lengths > 0, lengths, 1.0)).at[-1].set(1.0)

    def solve(group: tuple[list[Array], Array]) -> tuple[Array, Array, list[Array], Array]:
        own, scale = group
        found = system.solve(design.adjoint(own, scale.size) * scale)
        # The Gram matrix is stationary at the solution: it needs no derivative of that, and its
        # error is of second order.
        white = found.value / scale
        fixed = jax.lax.stop_gradient(white)
        return white, fixed, list(map(jnp.subtract, own, design(fixed))), found.steps

    white, fixed, left, steps = in_groups(solve, (data, scale))
    fixed = fixed.reshape(-1, n_columns)
    return Columns(white, sum((part.T @ part for part in left), fixed.T @ fixed), steps.max())


def not_converged(settings: Settings) -> ConvergenceError:
    return ConvergenceError(
        f"The iterative engine did not reach its tolerance of {settings.tolerance:g} standard "
        f"deviations in {settings.max_steps:,} steps. It is slow where precise data leave wide "
        "gaps in longitude. Raise Iterative(max_steps=), check that the noise is not too small, or "
        'for up to about 10,000 coefficients use Iterative(preconditioner="whole").'
    )


class IterativeSolution(Solution, Memoised):
    """`white` holds the columns' coefficients in units of their prior standard deviations."""

    problem: KrigingProblem
    white: Float[Array, "order degree 2 layer c"]
    equations: Assembled
    nodes: Places
    settings: Settings = eqx.field(static=True)
    variance_draws: int = eqx.field(static=True)

    def variance(self) -> Float[Array, " n"]:
        return self._variance_at(self.nodes)

    def at(self, sites: Sites) -> Kriged:
        root = self.equations.system.design.root
        places = Places.of(sites, len(root) - 1, root.shape[1])
        return Kriged(fields_at(places, root, self.white), self._variance_at(places))

    def fields_at(self, sites: Sites) -> Float[Array, "n c"]:
        root = self.equations.system.design.root
        return fields_at(Places.of(sites, len(root) - 1, root.shape[1]), root, self.white)

    def draw(self, keys: Key[Array, " r"]) -> Draws:
        system, root = self.equations.system, self.equations.root
        n_seen = len(system.design.root)

        def of_keys(keys: Array) -> tuple[Array, dict]:
            seen_keys, unseen_keys = jax.vmap(jax.random.split, out_axes=1)(keys)
            found = system.solve(system.perturbations(seen_keys))
            white = with_degree(found.value, len(root) - 1)
            if len(root) > n_seen:
                normal = jax.vmap(lambda key: jax.random.normal(key, white.shape[:-1]), out_axes=-1)
                unseen = (np.arange(len(root)) >= n_seen)[:, None, None, None]
                white = jnp.where(unseen, normal(unseen_keys), white)
            status = {"converged": found.converged, "steps": found.steps}
            return self.nodes(colour(root, white)), status

        fields, status = in_groups(of_keys, keys)
        return Draws(fields.T, status)

    def fitter(self, data: WarpedData) -> Fitter:
        return fitter_of(data, self.equations, self.settings)

    def diagnosis(self) -> Diagnosis:
        return _Diagnosis(self)

    @property
    def floats_per_draw(self) -> int:
        # The solver takes a few columns at a time, and a batch should not hold fewer.
        solving = min(
            4 * self.equations.system.design.floats_per_column, _BATCH_FLOATS // COLUMNS_AT_ONCE
        )
        return max(solving, 5 * len(self.fields))

    def _variance_at(self, places: Places) -> Array:
        system = self.equations.system
        if isinstance(system.preconditioner, Whole):
            seen = variance.exact_variance(system, places)
        else:
            draws = self._once("draws", lambda: variance.draws(system, self.variance_draws))
            seen = variance.sampled_variance(system, places, *draws)
        if is_concrete(seen) and not np.isfinite(seen).all():
            raise not_converged(self.settings)
        return seen + _unseen(self.equations.root, system.design.root, places.sites)


class _Diagnosis(Diagnosis):
    solution: IterativeSolution

    def check(self, count: int, draws: bool) -> Check:
        """Kriging on a finer discretisation, with a solve of its own for each node's variance."""
        solution, size = self.solution, len(self.solution.fields)
        nodes = np.random.default_rng(0).choice(size, min(count, _CHECKED_NODES, size), False)
        sites, system = solution.problem.nodes[nodes], solution.equations.system
        finer = solution.settings._replace(tolerance=solution.settings.tolerance / _FINER)
        design, root = design_of(solution.problem, finer)
        preconditioner = system.preconditioner
        if design.shape != system.design.shape:
            preconditioner = _rebuilt(design, isinstance(preconditioner, Whole))
        refined = System(design, preconditioner, finer.tolerance, 2 * finer.max_steps)
        columns = [data.columns for data in solution.problem.sets]
        white = solve_columns(refined, columns, solution.problem.n_columns).white
        places = Places(sites, None, None)
        rough = System(design, preconditioner, _VARIANCE_TOLERANCE, refined.max_steps)
        exact = variance.solved_variance(rough, places) + _unseen(root, design.root, sites)
        reference = Kriged(fields_at(places, design.root, white), exact)
        if not all(np.isfinite(part).all() for part in reference):
            raise not_converged(solution.settings)
        own = Kriged(solution.fields[nodes], solution._variance_at(places))
        return Check(nodes, reference, own, None)

    def failure(self, jitter: float) -> InputError:
        return not_converged(self.solution.settings)

    @property
    def remedy(self) -> str:
        return "Lower the iterative engine's tolerance."


def _unseen(root: Array, seen: Array, sites: Sites) -> Array:
    """The variance of the degrees that no datum sees."""
    return jnp.sum(root[len(seen) :] ** 2, axis=(0, 2))[sites.layer]


@eqx.filter_jit
def _rebuilt(design: Any, whole: bool) -> Any:
    return design.whole() if whole else design.by_order()


@eqx.filter_jit
def fields_at(places: Places, root: Array, white: Array) -> Float[Array, "sites c"]:
    return in_groups(lambda own: places(colour(root, own)), white)
