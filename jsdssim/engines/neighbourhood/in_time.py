"""Many point data in space and time.

Each term of the covariance gets Vecchia's sparse precision in its own metric, where near sites
screen far ones as they would not in the sum. The data are solved for by conjugate gradients.
"""

import sys
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jsdssim._checks.arrays import array_module, constant, is_concrete, on_device
from jsdssim._runtime.blas import cores_shared_among
from jsdssim._runtime.compiling import on_host, quick_jit, whole
from jsdssim.covariance import Covariance
from jsdssim.engines.base import Evidence, HeldOut, Kriged
from jsdssim.engines.neighbourhood import search, vecchia
from jsdssim.engines.neighbourhood.kriging import Members, krige, side_by_side, solve
from jsdssim.engines.neighbourhood.lasting import Lasting
from jsdssim.engines.neighbourhood.point_kriging import (
    IteratedPoints,
    covariance_of,
    solve_whitened,
    strained,
)
from jsdssim.engines.neighbourhood.terms import Metrics, is_nugget, terms_of, width_of
from jsdssim.engines.neighbourhood.tree import NONE, Tree
from jsdssim.engines.problem import KrigingProblem, PointData, prior_variance
from jsdssim.geometry import Sites

_STEADYING = 1e-4  # As for data without time.
_TOLERANCE = 1e-5  # Slow terms take many steps, and Vecchia's approximation errs far more.
# These systems are just wide enough for BLAS to start threads, which only wait for each other.
_on_one_thread = cores_shared_among(sys.maxsize)


class DatedPoints(eqx.Module):
    """Point data in the `order` of their times, and at random within one."""

    data: PointData
    order: Int[Array, " n"]
    metrics: Metrics

    @classmethod
    def of(cls, problem: KrigingProblem) -> "DatedPoints":
        assert problem.points is not None
        xp, metrics = array_module(problem.points.sites), Metrics.of(problem)
        mixed = xp.asarray(np.random.default_rng(0).permutation(problem.n_points))
        order = mixed[xp.argsort(xp.asarray(problem.points.sites.time)[mixed], stable=True)]
        data = jax.tree.map(lambda leaf: _taken(leaf, order), problem.points)
        return cls(data, on_device(order), metrics)

    def searched(self, problem: KrigingProblem) -> Array:
        return self.metrics.searched(problem, self.data.sites)

    def earlier(self, problem: KrigingProblem, k: int) -> Int[Array, "n width"]:
        """Each datum's neighbours among those before it."""
        n, width = self.data.size, width_of(problem.covariance, k)
        find = partial(search.nearest_earlier, k=width, steps=np.arange(n))
        return on_host(find, lambda: whole(n, width), self.searched(problem))

    def around(self, problem: KrigingProblem, sites: Sites, width: int) -> Int[Array, "t width"]:
        """The data that are nearest to other sites."""
        find = partial(search.nearest_to, k=width)
        places = self.searched(problem), self.metrics.searched(problem, sites)
        return on_host(find, lambda: whole(sites.size, width), *places)


class _Term(NamedTuple):
    """A term's distinct sites, in blocks whose members do not depend on each other.

    `datum` is the one at each slot, and `slot` that of each datum. `by_scale` lists the slots from
    coarse to fine. All have -1 where there is none.
    """

    datum: Any
    slot: Any
    by_scale: Any
    neighbours: Any


class TermwisePoints(IteratedPoints):
    """Each term is kriged on its own sites, and from there to any other."""

    dated: DatedPoints
    k: int = eqx.field(static=True)
    _coarse_to_fine: list[Int[Array, " sites"]]  # For each term, the data that are its sites.
    _kriged: list[Float[Array, "sites c"]]
    _missed: Float[Array, "n c"]
    _deviation: Float[Array, " n"]
    _nearest: Int[Array, " n"]

    @classmethod
    def of(cls, problem: KrigingProblem, dated: DatedPoints, k: int) -> "TermwisePoints":
        gram, _, converged, *parts = _solved(problem, dated, k)
        return cls(gram, converged, dated, k, *parts)

    def fields(self, problem: KrigingProblem, sites: Sites) -> Float[Array, "n c"]:
        metrics, found = self.dated.metrics, []
        own, targets = (metrics.of_each(problem, s) for s in (self.dated.data.sites, sites))
        each = terms_of(problem.covariance), own, targets
        for term, *places, data in zip(*each, self._coarse_to_fine, strict=True):
            width = 1 if is_nugget(term) else 2 * width_of(term, self.k)

            def shapes(width: int = width) -> tuple:
                return whole(sites.size), whole(sites.size), whole(sites.size, width)

            found.append(on_host(partial(_stencils, width=width), shapes, *places, data))
        return _interpolate(self, problem.covariance, sites, found, problem.jitter)

    def variance(self, problem: KrigingProblem, sites: Sites) -> Float[Array, " n"]:
        return self._locally(problem, sites, 2 * width_of(problem.covariance, self.k)).variance

    def reference(self, problem: KrigingProblem, sites: Sites) -> Kriged:
        return self._locally(problem, sites, 14 * width_of(problem.covariance, self.k))

    def _locally(self, problem: KrigingProblem, sites: Sites, width: int) -> Kriged:
        near = self.dated.around(problem, sites, min(width, problem.n_points))
        return _locally(problem.covariance, self.dated.data, sites, near, problem.jitter)

    def contradiction(
        self, problem: KrigingProblem, mix: np.ndarray, thrown: float
    ) -> tuple[int, ...]:
        found = self._missed, self._deviation, self._nearest
        return strained(self.dated.data, self.dated.order, *found, mix, problem.jitter)


def evidence(problem: KrigingProblem, k: int, dated: DatedPoints | None = None) -> Evidence:
    """Vecchia's approximation: each datum given its nearest earlier ones, by each term's metric."""
    dated = DatedPoints.of(problem) if dated is None else dated
    earlier = dated.earlier(problem, k)
    return _evidence(problem.covariance, dated.data, earlier, problem.jitter)


def held_out(problem: KrigingProblem, block: np.ndarray, k: int) -> HeldOut:
    dated, width = DatedPoints.of(problem), 2 * width_of(problem.covariance, k)
    rank, find = jnp.argsort(dated.order), partial(search.nearest_outside, k=width)
    given = dated.searched(problem), _taken(block, dated.order)
    near = on_host(find, lambda: whole(block.size, width), *given)
    missed, deviation = _missed(problem.covariance, dated.data, near, problem.jitter)
    gram, weights = constant(np.zeros((1, 1))), missed
    if problem.n_columns > 1:
        gram, weights = _solved(problem, dated, k)[:2]
    return HeldOut(missed[rank], deviation[rank] ** 2, gram, weights[rank], missed[rank])


def _taken(array: Any, index: Any) -> Array:
    return on_device(array_module(array, index).asarray(array)[index])


def _innovations(model: Covariance, data: PointData, near: Array, jitter: float) -> tuple:
    """Each datum's kriging weights on its neighbours, and the deviation of what they miss."""
    model, ranks = model.prepared(), jnp.arange(data.size)
    return krige(model, data.sites, ranks, near, jitter, data.noise.variance)


def _less_kriged(columns: Array, near: Array, weights: Array) -> Array:
    return columns - jnp.sum(weights[..., None] * columns[jnp.maximum(near, 0)], axis=1)


@_on_one_thread
@quick_jit
def _missed(model: Covariance, data: PointData, near: Array, jitter: float) -> tuple[Array, Array]:
    weights, deviation = _innovations(model, data, near, jitter)
    return _less_kriged(data.columns, near, weights), deviation


@_on_one_thread
@quick_jit
def _evidence(model: Covariance, data: PointData, earlier: Array, jitter: float) -> Evidence:
    missed, deviation = _missed(model, data, earlier, jitter)
    least = jnp.sqrt(jitter * prior_variance(model, data.sites))
    deviation = jnp.where(deviation == 0, least, deviation)
    rows = missed / deviation[:, None]
    return Evidence(rows.T @ rows, 2 * jnp.log(deviation).sum())


def _lay_out(positions: np.ndarray, width: int, in_blocks: bool) -> _Term:
    tree = Tree.of(positions, in_layers=False)
    firsts, place = tree.places()
    scales = tree.scales()[firsts] * np.random.default_rng(0).uniform(1, 1.4, firsts.size)
    order = np.argsort(-scales, kind="stable")
    data, count = tree.order[firsts[order]], order.size
    if width:
        neighbours = search.at_all_scales(positions[data], positions[data], width, np.arange(count))
    else:
        neighbours = np.full((count, 1), NONE)
    slot, block = vecchia.in_slots(neighbours) if in_blocks else (np.arange(count), 1)
    site = np.full(-(-(slot.max() + 1) // block) * block, NONE)
    site[slot] = np.arange(count)
    neighbours = search.renumbered(neighbours, slot)[site]
    neighbours[site == NONE] = NONE
    slot_of = slot[np.argsort(order)][place][np.argsort(tree.order)].astype(np.int32)
    blocks = neighbours.reshape(-1, block, neighbours.shape[1])
    return _Term(search.renumbered(site, data), slot_of, slot.astype(np.int32), blocks)


def _stencils(positions: np.ndarray, targets: np.ndarray, data: np.ndarray, width: int) -> tuple:
    """The first target at each distinct position, each target's number among those, their sites."""
    _, first, own = np.unique(targets, axis=0, return_index=True, return_inverse=True)
    near = search.at_all_scales(positions[data[data != NONE]], targets[first], width)
    return first.astype(np.int32), own.ravel().astype(np.int32), near


def _solved(problem: KrigingProblem, dated: DatedPoints, k: int) -> tuple:
    n, layouts = dated.data.size, []
    each = dated.metrics.of_each(problem, dated.data.sites)
    for term, positions in zip(terms_of(problem.covariance), each, strict=True):
        width = 0 if is_nugget(term) else vecchia.widths(k)[0]

        def shapes(width: int = width) -> _Term:
            return _Term(whole(n), whole(n), whole(n), whole(n, 1, max(width, 1)))

        lay_out = partial(_lay_out, width=width, in_blocks=is_concrete(positions))
        layouts.append(on_host(lay_out, shapes, positions))
    earlier = dated.earlier(problem, k)
    lasting = Lasting.of(dated.metrics.changes, each) if len(problem.grid.grids) == 1 else None
    return _solve(problem.covariance, dated.data, layouts, earlier, lasting, problem.jitter)


def _steadying(model: Covariance, data: PointData, terms: list[Covariance]) -> Array:
    """A nugget for each term, far below the data's, which keeps its kriging weights moderate."""
    nuggets = (prior_variance(term, data.sites) for term in terms if is_nugget(term))
    scatter = sum(nuggets, data.noise.variance)
    return _STEADYING * jnp.min(jnp.minimum(scatter, prior_variance(model, data.sites) / 100))


@_on_one_thread
@quick_jit
def _solve(
    model: Covariance,
    data: PointData,
    layouts: list[_Term],
    earlier: Array,
    lasting: Lasting | None,
    jitter: float,
) -> tuple[Array, Array, Bool[Array, ""], list[Array], list[Array], Array, Array, Array]:
    terms, size = terms_of(model), prior_variance(model, data.sites)
    steady, noise = _steadying(model, data, terms), jnp.maximum(data.noise.variance, jitter * size)

    def covariance_with_data(term: Covariance, layout: _Term) -> Any:
        sites, is_site = data.sites[jnp.maximum(layout.datum, 0)], layout.datum != NONE

        def gathered(alpha: Array) -> Array:
            return jnp.zeros((sites.size, alpha.shape[1])).at[layout.slot].add(alpha)

        if is_nugget(term):
            variance = prior_variance(term, sites)
            return lambda alpha: variance[:, None] * gathered(alpha)
        slots, near = jnp.arange(sites.size), layout.neighbours
        targets, flat = jnp.where(is_site, slots, NONE), near.reshape(sites.size, -1)
        weights, deviations = krige(term.prepared(), sites, targets, flat, jitter, steady)
        times = covariance_of(near, weights.reshape(near.shape), deviations**2, slots)
        return lambda alpha: times(gathered(alpha))

    each = [
        (covariance_with_data(term, layout), layout)
        for term, layout in zip(terms, layouts, strict=True)
    ]

    def times_covariance(alpha: Array) -> Array:
        return sum((times(alpha)[own.slot] for times, own in each), noise[:, None] * alpha)

    # The answer does not depend on the whitening, so neither does its gradient.
    arrays, rest = eqx.partition((model, data), eqx.is_array)
    frozen, given = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    whitened, unchanging = (frozen, None) if lasting is None else lasting.parted(terms_of(frozen))
    weights, deviation = _innovations(whitened, given, earlier, jitter)
    scale = jnp.where(deviation == 0, jax.lax.stop_gradient(jnp.sqrt(noise)), deviation)

    def whiten(columns: Array) -> Array:
        return _less_kriged(columns, earlier, weights) / scale[:, None]

    solve_for = partial(solve_whitened, times_covariance, whiten, data.columns, _TOLERANCE)
    if lasting is None or unchanging is None:
        gram, alpha, converged = solve_for()
    else:
        near = jnp.column_stack([jnp.arange(data.size), earlier])
        rows = jnp.column_stack([jnp.ones(data.size), -weights]) / scale[:, None]
        gram, alpha, converged = solve_for(lasting.inverse(unchanging, given.sites, near, rows))
        weights, deviation = _innovations(frozen, given, earlier, jitter)
    sites = [jnp.where(own.by_scale == NONE, NONE, own.datum[own.by_scale]) for own in layouts]
    kriged = [times(alpha)[own.by_scale] for times, own in each]
    missed = _less_kriged(data.columns, earlier, weights)
    return gram, alpha, converged, sites, kriged, missed, deviation, earlier[:, 0]


@_on_one_thread
@quick_jit
def _interpolate(
    kriging: TermwisePoints, model: Covariance, sites: Sites, stencils: list[tuple], jitter: float
) -> Array:
    data, terms = kriging.dated.data, terms_of(model)
    total = jnp.zeros((sites.size, data.columns.shape[1]))
    each = zip(terms, kriging._coarse_to_fine, kriging._kriged, stencils, strict=True)
    for term, rows, kriged, (first, own, near) in each:
        joined = Sites.join(data.sites[rows], sites[first])

        def one(
            target: Array, near: Array, known: tuple = (term.prepared(), joined, kriged)
        ) -> Any:
            weights, _ = solve(known[0], Members.of(known[1], jnp.append(near, target)), jitter)
            return weights @ known[2][near]

        total += side_by_side(one, near.shape[1], rows.size + jnp.arange(first.size), near)[own]
    return total


@_on_one_thread
@quick_jit
def _locally(
    model: Covariance, data: PointData, sites: Sites, near: Array, jitter: float
) -> Kriged:
    model, joined = model.prepared(), Sites.join(data.sites, sites)
    noise = jnp.pad(data.noise.variance, (0, sites.size))

    def one(target: Array, near: Array) -> Kriged:
        weights, deviation = solve(
            model, Members.of(joined, jnp.append(near, target), noise), jitter
        )
        return Kriged(weights @ data.columns[near], deviation**2)

    fields, variance = side_by_side(one, near.shape[1], data.size + jnp.arange(sites.size), near)
    return Kriged(fields, jnp.minimum(variance, prior_variance(model, sites)))
