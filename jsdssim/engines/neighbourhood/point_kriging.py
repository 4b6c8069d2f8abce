"""The kriging mean and variance that point data give, and their solution by iteration."""

import abc
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

from jsdssim._checks.arrays import is_concrete
from jsdssim._runtime.compiling import in_chunks, on_host, quick_jit, real, whole
from jsdssim.covariance import Covariance
from jsdssim.engines.base import Kriged
from jsdssim.engines.neighbourhood import vecchia
from jsdssim.engines.neighbourhood.cells import Cells, Sums, View
from jsdssim.engines.neighbourhood.kriging import (
    Members,
    factor_of,
    krige,
    nugget_at,
    side_by_side,
    solve,
)
from jsdssim.engines.neighbourhood.search import positions_of
from jsdssim.engines.neighbourhood.tree import NONE
from jsdssim.engines.neighbourhood.vecchia import Ordering
from jsdssim.engines.neighbourhood.whitening import Whitening
from jsdssim.engines.problem import KrigingProblem, PointData, prior_variance
from jsdssim.engines.solver import Linear, conjugate_gradients, dots
from jsdssim.geometry import Sites, chord
from jsdssim.geometry.sites import SAME_PLACE

MOST_STEPS = 1000
_TOLERANCE = 1e-8
_QUICK_UP_TO = 50_000
# The share of the least noise that the ordering keeps as a nugget. Under a very smooth model,
# kriging weights between exact values are so large that their errors would pile up.
_STEADYING = 1e-4


class PointKriging(eqx.Module):
    """Point data, solved. `gram` is Bᵀ S⁻¹ B."""

    gram: Float[Array, "c c"]

    @abc.abstractmethod
    def fields(self, problem: KrigingProblem, sites: Sites) -> Float[Array, "n c"]:
        """Each column kriged at `sites`."""

    @abc.abstractmethod
    def variance(self, problem: KrigingProblem, sites: Sites) -> Float[Array, " n"]:
        """The variance of simple kriging at `sites`."""

    @abc.abstractmethod
    def contradiction(
        self, problem: KrigingProblem, mix: np.ndarray, thrown: float
    ) -> tuple[int, ...]:
        """As for `dense.Factored`."""


class IteratedPoints(PointKriging):
    """Many data. `converged` is whether conjugate gradients reached their tolerance."""

    converged: Bool[Array, ""]

    @abc.abstractmethod
    def reference(self, problem: KrigingProblem, sites: Sites) -> Kriged:
        """Kriging from so many neighbours that it serves as a check."""


class ManyPoints(IteratedPoints):
    """The noise-free field has Vecchia's sparse precision, and the noise is added exactly."""

    cells: Cells
    k: int = eqx.field(static=True)
    _positions: Float[Array, "slots dims"]
    _layer_of: Int[Array, " slots"]
    _datum: Int[Array, " slots"]
    # Each column kriged on the ordering's sites without the nugget, and at the data with it.
    _smooth: Float[Array, "slots c"]
    _at_data: Float[Array, "n c"]
    # What kriging from a few earlier data misses of each datum, its deviation, and the nearest.
    _missed: Float[Array, "n c"]
    _deviation: Float[Array, " n"]
    _nearest: Int[Array, " n"]

    @classmethod
    def of(cls, problem: KrigingProblem, cells: Cells, k: int) -> tuple["ManyPoints", Array]:
        """The kriging, and its fields at the nodes."""
        ordering = _ordering_of(cells, k)
        gram, _, converged, *parts = _solve_many(
            problem.covariance, cells, ordering, problem.jitter
        )
        parts = [*ordering[:3], *parts]
        kriging = cls(gram, converged, cells, k, *parts)
        return kriging, kriging.fields(problem, problem.nodes)

    def fields(self, problem: KrigingProblem, sites: Sites) -> Float[Array, "n c"]:
        def shapes() -> tuple:
            count = min(sites.size, self._datum.size)
            width = sum(vecchia.stencil_widths(self.k, self._positions.shape[1]))
            return whole(sites.size), whole(count, width)

        places = self._positions, self._layer_of, positions_of(problem, sites)
        found = on_host(partial(vecchia.stencils, k=self.k), shapes, *places)
        return _interpolate(self, problem.covariance, sites, *found, problem.jitter)

    def variance(self, problem: KrigingProblem, sites: Sites) -> Float[Array, " n"]:
        return self.locally(problem, sites, self.k, 2 * self.k, values=False).variance

    def reference(self, problem: KrigingProblem, sites: Sites) -> Kriged:
        return self.locally(problem, sites, 12 * self.k, 8 * self.k, values=True)

    def locally(
        self, problem: KrigingProblem, sites: Sites, k: int, width: int, values: bool
    ) -> Kriged:
        """Krige each site from its `k` nearest data and `width` cells."""
        view = self.cells.around(positions_of(problem, sites), k, width)
        return _locally(problem.covariance, self.cells, sites, view, problem.jitter, values)

    def contradiction(
        self, problem: KrigingProblem, mix: np.ndarray, thrown: float
    ) -> tuple[int, ...]:
        found = self._missed, self._deviation, self._nearest
        return strained(self.cells.data, self.cells.tree.order, *found, mix, problem.jitter)


def strained(
    data: PointData,
    order: Any,
    missed: Array,
    deviation: Array,
    nearest: Array,
    mix: np.ndarray,
    jitter: float,
) -> tuple[int, ...]:
    """The rows of an exact datum that earlier ones fix and yet miss, and of the nearest of them."""
    if not data.noise.has_exact:
        return ()
    deviations = np.asarray(deviation)
    prior_deviation = deviations[np.argmin(nearest)]  # That datum has no neighbours.
    least = np.sqrt(jitter) * prior_deviation
    size = max(abs(np.asarray(data.columns) @ mix).max(), prior_deviation)
    strain = abs(np.asarray(missed) @ mix) / np.maximum(deviations, least)
    if deviations.min() < 10 * least and strain.max() * prior_deviation > 10 * size:
        return tuple(np.asarray(order)[[strain.argmax(), np.asarray(nearest)[strain.argmax()]]])
    return ()


def solved(problem: KrigingProblem, cells: Cells, k: int) -> tuple[Array, Array]:
    """Bᵀ S⁻¹ B, and S⁻¹ B in the order of the cells."""
    return _solve_many(problem.covariance, cells, _ordering_of(cells, k), problem.jitter)[:2]


def _ordering_of(cells: Cells, k: int) -> Ordering:
    (n, dims), known = cells.positions.shape, is_concrete(cells.positions)

    def shapes() -> Ordering:
        slots, (width, among_data) = whole(2 * n), vecchia.widths(k)
        neighbours = whole(2 * n, 1, width)
        of_data = whole(n), whole(n), whole(n, among_data)
        return Ordering(real(2 * n, dims), slots, slots, neighbours, *of_data)

    lay_out = partial(vecchia.lay_out, k=k, in_blocks=known)
    return on_host(lay_out, shapes, cells.tree, cells.positions)


def _ordering_sites(cells: Cells, positions: Array, layer_of: Array, datum: Array) -> Sites:
    like = cells.data.sites[jnp.maximum(layer_of, 0)]
    knot = (datum == NONE) & (layer_of != NONE)
    return like.replace(xyz=jnp.where(knot[:, None], positions[:, :3], like.xyz))


def _solve_many(model: Covariance, cells: Cells, ordering: Ordering, jitter: float) -> tuple:
    # Full optimisation halves the time of the scatters, and doubles the time to compile.
    compiled = _optimised_solve if cells.data.size > _QUICK_UP_TO else _quick_solve
    return compiled(model, cells, ordering, jitter)


def _solve(model: Covariance, cells: Cells, ordering: Ordering, jitter: float) -> tuple:
    model, data, slot = model.prepared(), cells.data, ordering.slot
    sites = _ordering_sites(cells, *ordering[:3])  # type: ignore[arg-type]
    nugget, noise = nugget_at(model, sites), data.noise.variance
    size = model.pair(data.sites, data.sites)
    steady = _STEADYING * jnp.min(jnp.minimum(noise + nugget[slot], size / 100))
    neighbours = jnp.asarray(ordering.neighbours)
    targets = jnp.where(ordering.layer_of == NONE, NONE, jnp.arange(sites.size))
    flat = neighbours.reshape(sites.size, -1)
    weights, deviations = krige(model, sites, targets, flat, jitter, steady, nugget)
    weights = weights.reshape(neighbours.shape)
    noise = jnp.maximum(noise, jitter * size)

    times_covariance = covariance_of(neighbours, weights, deviations**2, ordering.layer_of)

    def gathered(alpha: Array) -> Array:
        return jnp.zeros((sites.size, alpha.shape[1])).at[slot].add(alpha)

    def smooth(alpha: Array) -> Array:
        return times_covariance(gathered(alpha))

    earlier = jnp.asarray(ordering.earlier)
    # The answer does not depend on the whitening, so neither does its gradient.
    given = model, cells, ordering.turn, earlier, noise, nugget[slot], jitter
    arrays, rest = eqx.partition(given, eqx.is_array)
    whiten = Whitening.of(*eqx.combine(jax.lax.stop_gradient(arrays), rest))

    def of_data(alpha: Array) -> Array:
        field = smooth(alpha) + nugget[:, None] * gathered(alpha)
        return field[slot] + noise[:, None] * alpha

    gram, alpha, converged = solve_whitened(of_data, whiten.__call__, data.columns)
    at_data = data.columns - data.noise.variance[:, None] * alpha
    missed, deviations = whiten.innovations(data.columns)[1], whiten.deviations[whiten.leader, 0]
    return gram, alpha, converged, smooth(alpha), at_data, missed, deviations, earlier[:, 0]


def solve_whitened(
    covariance: Linear,
    whiten: Linear,
    columns: Array,
    share: float = _TOLERANCE,
    inverse: Linear = lambda white: white,
) -> tuple[Array, ...]:
    """Bᵀ S⁻¹ B, S⁻¹ B and whether they converged, given a map that makes S nearly the identity.

    The residual falls to this `share`, and `inverse` undoes what the whitening leaves of S.
    """

    def transposed(white: Array) -> Array:
        return jax.linear_transpose(whiten, white)(white)[0]

    def system(white: Array) -> Array:
        return whiten(covariance(transposed(white)))

    def iterate(system: Linear, right: Array) -> tuple[Array, Array]:
        tolerance = share * jnp.sqrt(dots(right, right))
        found = conjugate_gradients(system, inverse, right, tolerance, MOST_STEPS)
        stalled = ~found.converged & jnp.isfinite(found.residual)
        return jnp.where(found.converged, found.value, jnp.nan), stalled.sum(dtype=float)

    right = whiten(columns)
    solved, stalled = jax.lax.custom_linear_solve(
        system, right, iterate, symmetric=True, has_aux=True
    )
    gram = right.T @ solved
    return (gram + gram.T) / 2, transposed(solved), stalled == 0


_quick_solve, _optimised_solve = quick_jit(_solve), eqx.filter_jit(_solve)


def covariance_of(neighbours: Array, weights: Array, variances: Array, ranks: Any) -> Linear:
    """x ↦ C x, where C = U⁻¹ D U⁻ᵀ and U takes from each site its kriging mean.

    The sweeps keep x in the order of `ranks`, in which neighbours share lines of the cache.
    """
    order = jnp.argsort(ranks).astype(jnp.int32)
    row = jnp.argsort(order).astype(jnp.int32)
    steps = row.reshape(neighbours.shape[:2]), row[jnp.maximum(neighbours, 0)], weights

    def backward(x: Array, step: tuple) -> tuple[Array, None]:
        own, near, weights = step
        return x.at[near].add(weights[..., None] * x[own][:, None], mode="promise_in_bounds"), None

    def forward(x: Array, step: tuple) -> tuple[Array, None]:
        own, near, weights = step
        kriged = jnp.sum(weights[..., None] * x.at[near].get(mode="promise_in_bounds"), axis=1)
        return x.at[own].add(kriged, mode="promise_in_bounds"), None

    def times(columns: Array) -> Array:
        columns = jax.lax.scan(backward, columns[order], steps, reverse=True)[0]
        return jax.lax.scan(forward, variances[order, None] * columns, steps)[0][row]

    return times


@quick_jit
def _interpolate(
    kriging: ManyPoints,
    model: Covariance,
    sites: Sites,
    stencil: Array,
    slots: Array,
    jitter: float,
) -> Array:
    model, data = model.prepared(), kriging.cells.data
    ordering = _ordering_sites(kriging.cells, kriging._positions, kriging._layer_of, kriging._datum)
    nugget = nugget_at(model, ordering)

    def amplitudes(slots: Array) -> Array:
        members = Members.of(ordering, slots, 0.0, nugget)
        prior = model.pair(members.sites[:, None], members.sites[None, :])
        factor, present, _ = factor_of(prior, members, jitter)
        return cho_solve((factor, True), present[:, None] * kriging._smooth[slots])

    each = side_by_side(amplitudes, slots.shape[1], slots)

    def evaluate(some: tuple[Sites, Array]) -> Array:
        sites, stencil = some
        near = ordering[jnp.maximum(slots[stencil], 0)]
        field = jnp.sum(model.pair(sites[:, None], near)[..., None] * each[stencil], axis=1)
        anchor = slots[stencil, 0]
        on_site = (chord(sites.xyz, near.xyz[:, 0]) < SAME_PLACE) & (
            sites.layer == near.layer[:, 0]
        )
        datum = kriging._datum[anchor, None]
        there = jnp.where(datum == NONE, kriging._smooth[anchor], kriging._at_data[datum[:, 0]])
        return jnp.where(on_site[:, None], there, field)

    return in_chunks(evaluate, (sites, stencil), 2**17 // (slots.shape[1] * data.columns.shape[1]))


@quick_jit
def _locally(
    model: Covariance, cells: Cells, sites: Sites, view: View, jitter: float, values: bool
) -> Kriged:
    model = model.prepared()
    sums = Sums(cells, model, values)

    def one(number: Array, view: View) -> Kriged:
        members, given = sums.members(view)
        weights, deviation = solve(model, members.then(Members.of(sites, number[None])), jitter)
        return Kriged(weights @ given if values else jnp.zeros(0), deviation**2)

    width = view.near.shape[1] + view.cells.shape[1]
    fields, variance = side_by_side(one, width, jnp.arange(sites.size), view)
    return Kriged(fields, jnp.minimum(variance, prior_variance(model, sites)))
