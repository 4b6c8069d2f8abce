"""Point data as one target sees them: the nearest one by one, and all others as cell means.

A few dozen noisy values do not screen the rest, and may all lie on one track. The mean of a cell
brings the precision of all its members, from every direction and distance, as one variable.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jsdssim._checks.arrays import array_module, on_device
from jsdssim._runtime.compiling import on_host, real, whole
from jsdssim.covariance import Covariance
from jsdssim.engines.neighbourhood import search
from jsdssim.engines.neighbourhood.kriging import (
    BESIDE,
    Members,
    module_for,
    nugget_at,
    pairs_of,
    picked,
    variances_at,
)
from jsdssim.engines.neighbourhood.tree import MIXED, NONE, Tree
from jsdssim.engines.problem import KrigingProblem, PointData
from jsdssim.geometry import Sites
from jsdssim.geometry.trees import search_tree

# As a share of the prior variance. Running sums lose the other data beside more precise ones.
LEAST_NOISE = 1e-6
_ACROSS = np.array([0.36, 0.48, 0.8])  # Any direction that data seldom lie in.


class View(NamedTuple):
    """For each target, the ranks of its nearest data, and the cells that hold all it sees."""

    near: Int[Array | np.ndarray, "... k"]
    cells: Int[Array | np.ndarray, "... width"]


class Cells(eqx.Module):
    """Point data with independent noise, in the order of their tree."""

    tree: Tree
    data: PointData
    positions: Float[Array, "n dims"]
    repeats: Int[Array, " n"]

    @classmethod
    def of(cls, problem: KrigingProblem) -> "Cells":
        points = problem.points
        assert points is not None
        positions, n = search.positions_of(problem, points.sites), points.size

        def shapes() -> tuple:
            cells = whole(2 * n - 1)
            centre = real(2 * n - 1, positions.shape[1])
            return Tree(whole(n), cells, cells, cells, cells, centre, real(2 * n - 1)), whole(n)

        tree, repeats = on_host(_tree_and_repeats, shapes, positions)

        def ranked(array: Array) -> Array:
            xp = array_module(array, tree.order)
            return on_device(xp.asarray(array)[xp.asarray(tree.order)])

        return cls(tree, jax.tree.map(ranked, points), ranked(positions), repeats)

    def around(self, targets: Float[Array, "t dims"], k: int, width: int) -> View:
        """What targets see that may see all data."""
        return self._view(partial(around, k=k, width=width), len(targets), k, width, targets)

    def earlier(self, k: int) -> View:
        """What each datum sees of those of lower rank."""

        def find(tree: Tree, positions: np.ndarray) -> View:
            near = search.nearest_earlier(positions, k, np.arange(len(positions)))
            reach = search.reach_of(positions, positions, near)
            return View(near, tree.cut(positions, reach, k, lambda i, c: tree.start[c] < i))

        return self._view(find, self.data.size, k, k)

    def outside(self, block: Int[Array, " n"], k: int) -> View:
        """What each datum sees of those in other blocks."""

        def find(tree: Tree, positions: np.ndarray, block: np.ndarray) -> View:
            # A cell is hidden only if its ranks all belong to one run of the datum's own block.
            run = np.cumsum(np.r_[0, np.diff(block) != 0])
            mixed = run[tree.start] != run[tree.stop - 1]
            sole = np.where(mixed, NONE, block[tree.start])
            near = search.nearest_outside(positions, block, k)
            reach = search.reach_of(positions, positions, near)
            return View(near, tree.cut(positions, reach, k, lambda i, c: sole[c] != block[i]))

        return self._view(find, self.data.size, k, k, block)

    def _view(
        self, find: Callable[..., View], count: int, k: int, width: int, *more: Array
    ) -> View:
        def shapes() -> View:
            return View(whole(count, k), whole(count, width))

        return on_host(find, shapes, self.tree, self.positions, *more)


def around(tree: Tree, positions: np.ndarray, targets: np.ndarray, k: int, width: int) -> View:
    near = search.nearest(search_tree(positions), targets, k)
    return View(near, tree.cut(targets, search.reach_of(positions, targets, near), width))


def _tree_and_repeats(positions: np.ndarray) -> tuple[Tree, np.ndarray]:
    tree = Tree.of(positions)
    place = tree.places()[1]
    return tree, np.bincount(place)[place]


class Sums:
    """Running sums over the data, from which any cell's mean follows by subtraction.

    With `values`, the cells have the columns' means too. `block` hides each target's own block.
    Without either, cells in NumPy arrays serve many targets at once, on the host.
    """

    def __init__(
        self, cells: Cells, model: Covariance, values: bool = False, block: Array | None = None
    ) -> None:
        data = cells.data
        self._cells, self._model, self._values, self._block = cells, model, values, block
        self._xp = xp = module_for(data.sites.xyz, cells, model)
        (size, nugget), self._origin = variances_at(model, data.sites), data.sites.xyz.mean(axis=0)
        scatter = data.noise.variance + nugget * cells.repeats + LEAST_NOISE * size
        precision = 1 / xp.where(scatter == 0, np.inf, scatter)
        parts = [xp.ones(data.size), data.sites.xyz - self._origin, *[data.columns][:values]]
        self._each = xp.column_stack([scatter != 0, precision[:, None] * xp.column_stack(parts)])
        self._running = running_sums(self._each)
        if block is not None:
            keys = block.astype(int) * data.size + jnp.arange(data.size)
            order = jnp.argsort(keys)
            self._keys, self._by_block = keys[order], running_sums(self._each[order])

    def members(self, view: View, rank: Array | None = None) -> tuple[Members, Array]:
        """What targets see, and its values. For one datum, `rank` hides what it may not see."""
        data, tree, xp = self._cells.data, self._cells.tree, self._xp
        cell, near = xp.maximum(view.cells, 0), xp.asarray(view.near)
        start, stop, radius = picked(xp, (tree.start, tree.stop, tree.radius), cell)
        if rank is not None and self._block is None:
            stop = jnp.minimum(stop, rank)
        inside = (start[..., None] <= near[..., None, :]) & (near[..., None, :] < stop[..., None])
        totals = picked(xp, self._running, stop) - picked(xp, self._running, start)
        totals -= inside @ picked(xp, self._each, near)
        if self._block is not None:
            first = self._block[rank].astype(int) * data.size
            low, high = jnp.searchsorted(self._keys, first + jnp.stack([start, stop]))
            totals -= self._by_block[high] - self._by_block[low]

        count = totals[..., 0]
        present = (view.cells != NONE) & (count > 0.5) & (radius < MIXED) & (totals[..., 1] > 0)
        precision = xp.where(present, totals[..., 1], 1.0)
        means = totals[..., 2:] / precision[..., None]
        like = picked(xp, data.sites, start)
        xyz = xp.where(present[..., None], self._origin + means[..., :3], like.xyz)
        # The shift keeps a centre that falls on another site from sharing its nugget.
        apart = BESIDE * np.arange(1, cell.shape[-1] + 1)[:, None] * _ACROSS
        sites = like.replace(xyz=_unit(xyz + apart) + apart)
        nugget, noise = nugget_at(self._model, sites), 1 / precision
        if self._values:
            spread = jnp.where(count > 1.5, jnp.minimum(radius, 1) / np.sqrt(3), 0.0)
            noise += self._misplacement(sites, spread, nugget)
        singles = Members.of(data.sites, near, data.noise.variance)
        values = jnp.vstack([data.columns[near], means[:, 3:]]) if self._values else means
        return singles.then(Members(sites, present, noise, nugget)), values

    def _misplacement(self, sites: Sites, spread: Array, nugget: Array) -> Array:
        """About the variance of the field's mean over a cell less its value at the centre."""
        step = (spread[:, None] + BESIDE) * _unit(jnp.cross(sites.xyz, _ACROSS))
        a, b = (sites.replace(xyz=_unit(sites.xyz + s * step)) for s in (1, -1))
        pairs = (a, a), (b, b), (a, b), (sites, sites), (a, sites), (b, sites)
        aa, bb, ab, centre, to_a, to_b = pairs_of(self._model, *pairs)
        variance = (aa + bb) / 4 + ab / 2 + centre - to_a - to_b - 1.5 * nugget
        return jnp.maximum(variance, 0) / 2


def running_sums(each: Array) -> Array:
    return module_for(each).pad(each, ((1, 0), (0, 0))).cumsum(axis=0)


def _unit(vectors: Array) -> Array:
    return vectors * ((vectors**2).sum(axis=-1, keepdims=True) + 1e-300) ** -0.5
