"""The kriging systems along a path, for the field's departure from its mean given the point data.

The data's values are all in that mean. What is left of them here is how much they screen.
"""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jsdssim._checks.arrays import is_concrete
from jsdssim._runtime.compiling import in_chunks, on_host, quick_jit, whole
from jsdssim._runtime.memo import Memoised
from jsdssim.covariance import Covariance
from jsdssim.engines import dense
from jsdssim.engines.neighbourhood.cells import Cells, Sums, View, around
from jsdssim.engines.neighbourhood.host_kriging import krige_on_host, solve_on_host
from jsdssim.engines.neighbourhood.in_time import DatedPoints
from jsdssim.engines.neighbourhood.kriging import (
    Members,
    chunk_size,
    is_on_host,
    krige,
    module_for,
    side_by_side,
    solve,
)
from jsdssim.engines.neighbourhood.search import (
    nearest_earlier,
    nearest_to,
    positions_of,
    renumbered,
)
from jsdssim.engines.neighbourhood.shortlists import PathSearch
from jsdssim.engines.neighbourhood.terms import Metrics, width_of
from jsdssim.engines.neighbourhood.tree import NONE, Tree
from jsdssim.engines.problem import KrigingProblem, PointData
from jsdssim.geometry import Sites

_FEW_CHUNKS = 100


class Systems(NamedTuple):
    """Each target's earlier nodes, its kriging weights on them, and its kriging deviation."""

    neighbours: Int[Array, "n k"]
    weights: Float[Array, "n k"]
    deviations: Float[Array, " n"]


class ConditioningSets(eqx.Module, Memoised):
    """What the walk knows of the point data. Each step has at most `k` earlier nodes."""

    k: int = eqx.field(static=True)

    @abc.abstractmethod
    def route(self, problem: KrigingProblem, paths: Int[Array, "... steps"]) -> Any:
        """The neighbours along each path, which may end early."""

    def earlier(self, route: Any) -> np.ndarray:
        """The nodes that each step depends on, from a route on the host."""
        return route

    @abc.abstractmethod
    def along(self, problem: KrigingProblem, path: Array, route: Any) -> Systems:
        """The systems of one path. Those of a `stretch` are solved on the host."""

    @property
    def suits_host(self) -> bool:
        return True

    def stretch(self, route: Any, steps: slice) -> Any:
        """In NumPy arrays, the route of these steps, which count through all paths."""
        return np.asarray(route).reshape(-1, route.shape[-1])[steps]

    @abc.abstractmethod
    def beside(self, problem: KrigingProblem, sites: Sites) -> Systems:
        """The systems of sites that come after all nodes."""

    def _search(self, problem: KrigingProblem, n_data: int, *places: np.ndarray) -> PathSearch:
        """Kept for later paths, unless a compiled program may bring other places each time."""

        def new() -> PathSearch:
            return PathSearch(np.concatenate(places), n_data, self.k)

        return self._once("search", new) if is_concrete(self, problem) else new()

    def _nearest_nodes(self, problem: KrigingProblem, sites: Sites) -> Array:
        return on_host(
            lambda nodes, targets: nearest_to(nodes, targets, self.k),
            lambda: whole(sites.size, self.k),
            _searched(problem, problem.nodes),
            _searched(problem, sites),
        )


def _searched(problem: KrigingProblem, sites: Sites) -> Array:
    if sites.time is None:
        return positions_of(problem, sites)
    return Metrics.of(problem).searched(problem, sites)


class ExactSets(ConditioningSets):
    """For no data, or data that no cell can stand for: the covariance given all of them."""

    factored: dense.Factored | None
    gain: Float[Array, "n d"] | None

    @classmethod
    def of(cls, problem: KrigingProblem, factored: dense.Factored | None, k: int) -> "ExactSets":
        return cls(k, factored, _gain(factored, problem, problem.nodes))

    def route(self, problem: KrigingProblem, paths: Int[Array, "... steps"]) -> Array:
        def find(nodes: np.ndarray, paths: np.ndarray) -> np.ndarray:
            search = self._search(problem, 0, nodes)
            each = [search.along(path) for path in paths.reshape(-1, paths.shape[-1])]
            return np.reshape(each[0] if len(each) == 1 else each, (*paths.shape, self.k))

        nodes = _searched(problem, problem.nodes)
        return on_host(find, lambda: whole(*paths.shape, self.k), nodes, paths)

    def along(self, problem: KrigingProblem, path: Array, route: Array) -> Systems:
        if self.gain is not None:
            return self._systems(problem, problem.nodes, self.gain, path, route)
        model = problem.covariance.prepared()
        return Systems(route, *_krige(model, problem.nodes, path, route, problem.jitter))

    @property
    def suits_host(self) -> bool:
        return self.gain is None

    def beside(self, problem: KrigingProblem, sites: Sites) -> Systems:
        gain = _gain(self.factored, problem, sites)
        near = self._nearest_nodes(problem, sites)
        return _given_all(self, problem, sites, gain, np.arange(sites.size), near)

    def _systems(
        self, problem: KrigingProblem, sites: Sites, gain: Array | None, targets: Array, near: Array
    ) -> Systems:
        model = problem.covariance.prepared()

        def one(target: Array, near: Array) -> tuple[Array, Array]:
            members = Members.of(problem.nodes, near).then(Members.of(sites, target[None]))
            if self.gain is None or gain is None:
                return solve(model, members, problem.jitter)
            rows = jnp.vstack([self.gain[jnp.maximum(near, 0)], gain[target]])
            return solve(model, members, problem.jitter, rows @ rows.T)

        width = self.k if gain is None else self.k + int(np.sqrt(self.k * gain.shape[1]))
        return Systems(near, *side_by_side(one, width, targets, near))


@quick_jit
def _gain(factored: dense.Factored | None, problem: KrigingProblem, sites: Sites) -> Array | None:
    return None if factored is None else factored.gain(problem, sites).T


class _Route(NamedTuple):
    """Each step's nearest data and earlier nodes, numbered in that order; and the crowded steps."""

    near: Int[Array, "... steps k"]
    crowded: Int[Array, "... room"]
    nodes: Int[Array, "... room k"]
    view: View


class CellSets(ConditioningSets):
    """A step takes the nearest of the data and the earlier nodes.

    Where the data would crowd out the nodes, it takes the nearest nodes and the data's cells.
    """

    cells: Cells

    def route(self, problem: KrigingProblem, paths: Int[Array, "... steps"]) -> _Route:
        *batch_shape, n_steps = paths.shape
        k, (n_nodes, n_near) = self.k, self._shares()
        can_crowd = self.cells.data.size > k // 2 and self.cells.data.size + n_steps - 1 > k

        def shapes() -> _Route:
            room = *batch_shape, n_steps * can_crowd
            view = View(whole(*room, n_near), whole(*room, k))
            return _Route(whole(*paths.shape, k), whole(*room), whole(*room, n_nodes), view)

        def find(tree: Tree, data: np.ndarray, nodes: np.ndarray, paths: np.ndarray) -> _Route:
            search = self._search(problem, len(data), data, nodes)
            each = [
                self._one_route(tree, data, nodes, path, search.along(path))
                for path in paths.reshape(-1, n_steps)
            ]
            # Few sizes, so that few paths compile anew. Unused room costs no time.
            most = max(route.crowded.size for route in each)
            room = min(4 ** int(np.ceil(np.log(max(most, 1024)) / np.log(4))), n_steps) * can_crowd

            def stacked(rows: int, *parts: np.ndarray) -> np.ndarray:
                whole = np.full((len(parts), rows, *parts[0].shape[1:]), NONE, np.int32)
                for in_batch, part in zip(whole, parts, strict=True):
                    in_batch[: len(part)] = part
                return whole.reshape(*batch_shape, *whole.shape[1:])

            return jax.tree.map(stacked, _Route(n_steps, room, room, View(room, room)), *each)  # type: ignore[arg-type]

        nodes = positions_of(problem, problem.nodes)
        return on_host(find, shapes, self.cells.tree, self.cells.positions, nodes, paths)

    def earlier(self, route: _Route) -> np.ndarray:
        nodes = np.maximum(np.asarray(route.near) - self.cells.data.size, NONE)
        *in_batch, row = np.nonzero(route.crowded != NONE)
        steps = *in_batch, route.crowded[*in_batch, row]
        nodes[steps] = NONE
        nodes[*steps, : route.nodes.shape[-1]] = route.nodes[*in_batch, row]
        return nodes

    def _shares(self) -> tuple[int, int]:
        """How many nodes and single data a crowded step has, beside its `k` cells."""
        return self.k - self.k // 3, max(self.k // 3, 1)

    def _one_route(
        self, tree: Tree, data: np.ndarray, nodes: np.ndarray, path: np.ndarray, near: np.ndarray
    ) -> Any:
        n, k, (n_nodes, n_near) = len(data), self.k, self._shares()
        steps = np.arange(n, n + path.size)
        n_data = np.count_nonzero((near != NONE) & (near < n), axis=1)
        crowded = np.flatnonzero((n_data > k // 2) & (steps > k))
        view = around(tree, data, nodes[path[crowded]], n_near, k)
        earlier = _earlier_nodes(nodes, path, n_nodes, crowded)
        return _Route(near, crowded, earlier, view)  # type: ignore[arg-type]

    def along(self, problem: KrigingProblem, path: Array, route: _Route) -> Systems:
        if is_on_host(path) and route.crowded.size:
            return self._along_on_host(problem, path, route)
        systems = _among_data(problem, self.cells.data, problem.nodes, path, route.near)
        if not route.crowded.size:
            return systems
        targets = jnp.where(route.crowded == NONE, NONE, path[route.crowded])
        wide = self._wide(problem, problem.nodes, targets, route.nodes, route.view)
        steps, rest = jnp.where(targets == NONE, path.size, route.crowded), self.k // 3
        wide = wide._replace(
            neighbours=jnp.pad(wide.neighbours, ((0, 0), (0, rest)), constant_values=NONE),
            weights=jnp.pad(wide.weights, ((0, 0), (0, rest))),
        )
        return jax.tree.map(lambda all_, some: all_.at[steps].set(some, mode="drop"), systems, wide)

    def stretch(self, route: _Route, steps: slice) -> _Route:
        near, crowded, nodes, view = jax.tree.map(np.asarray, route)
        *batch_shape, n_steps, _ = near.shape
        numbers = crowded + n_steps * np.arange(math.prod(batch_shape)).reshape(*batch_shape, 1)
        is_own = (crowded != NONE) & (steps.start <= numbers) & (numbers < steps.stop)
        own = jax.tree.map(lambda x: x[is_own], (numbers - steps.start, nodes, view))
        return _Route(super().stretch(near, steps), *own)

    def _along_on_host(self, problem: KrigingProblem, path: Any, route: Any) -> Systems:
        plain, shape = np.delete(np.arange(path.size), route.crowded), route.near.shape
        narrow = _among_data(
            problem, self.cells.data, problem.nodes, path[plain], route.near[plain]
        )
        wide = self._wide_on_host(problem, path[route.crowded], route.nodes, route.view)
        nodes, weights, deviations = (
            np.full(shape, NONE, np.int32),
            np.zeros(shape),
            np.empty(path.size),
        )
        for steps, (near, *solved) in ((plain, narrow), (route.crowded, wide)):
            nodes[steps, : near.shape[1]] = near
            weights[steps, : near.shape[1]], deviations[steps] = solved
        return Systems(nodes, weights, deviations)  # type: ignore[arg-type]

    def _wide_on_host(
        self, problem: KrigingProblem, targets: Any, nodes: Any, view: View
    ) -> Systems:
        model = problem.covariance.prepared()
        sums = Sums(jax.tree.map(np.asarray, self.cells), model)

        def members_of(some: slice) -> Members:
            seen = sums.members(View(view.near[some], view.cells[some]))[0]
            own = Members.of(problem.nodes, targets[some, None])
            return Members.of(problem.nodes, nodes[some]).then(seen, own)

        width = nodes.shape[1] + view.near.shape[1] + view.cells.shape[1]
        weights, deviations = solve_on_host(model, members_of, len(nodes), width, problem.jitter)
        return Systems(nodes, weights[:, : nodes.shape[1]], deviations)  # type: ignore[arg-type]

    def beside(self, problem: KrigingProblem, sites: Sites) -> Systems:
        view = self.cells.around(positions_of(problem, sites), self.k, self.k)
        near = self._nearest_nodes(problem, sites)
        return _wide(self, problem, sites, np.arange(sites.size), near, view)

    def _wide(
        self, problem: KrigingProblem, sites: Sites, targets: Array, nodes: Array, view: View
    ) -> Systems:
        model = problem.covariance.prepared()
        sums = Sums(self.cells, model)

        def one(target: Array, near: Array, view: View) -> tuple[Array, Array]:
            own, seen = Members.of(sites, target[None]), sums.members(view)[0]
            weights, deviation = solve(
                model, Members.of(problem.nodes, near).then(seen, own), problem.jitter
            )
            return weights[: near.size], deviation

        def chunk(rows: tuple) -> tuple[Array, Array]:
            unused = jnp.zeros(rows[1].shape), jnp.zeros(rows[0].shape)
            return jax.lax.cond(rows[0][0] == NONE, lambda: unused, lambda: jax.vmap(one)(*rows))

        width = nodes.shape[1] + view.near.shape[1] + view.cells.shape[1]
        most = max(chunk_size(width), min(len(nodes) // _FEW_CHUNKS, 4 * chunk_size(width)))
        return Systems(nodes, *in_chunks(chunk, (targets, nodes, view), most))


class MetricSets(ConditioningSets):
    """In time, a step takes the nearest data and the nearest earlier nodes, by each metric."""

    dated: DatedPoints

    def route(self, problem: KrigingProblem, paths: Int[Array, "... steps"]) -> Array:
        """The nodes are numbered after the data."""

        def find(nodes: np.ndarray, data: np.ndarray, paths: np.ndarray) -> np.ndarray:
            each = [
                np.hstack([self._after_data(_earlier_nodes(nodes, path, self.k)), data[path]])
                for path in paths.reshape(-1, paths.shape[-1])
            ]
            return np.reshape(each, (*paths.shape, -1))

        nodes = self.dated.metrics.searched(problem, problem.nodes)
        data = self._nearest_data(problem, problem.nodes)
        width = self.k + data.shape[1]
        return on_host(find, lambda: whole(*paths.shape, width), nodes, data, paths)

    def earlier(self, route: np.ndarray) -> np.ndarray:
        return np.maximum(route[..., : self.k] - self.dated.data.size, NONE)

    def along(self, problem: KrigingProblem, path: Array, route: Array) -> Systems:
        return self._systems(problem, problem.nodes, path, route)

    def beside(self, problem: KrigingProblem, sites: Sites) -> Systems:
        nodes = self._after_data(self._nearest_nodes(problem, sites))
        near = jnp.hstack([nodes, self._nearest_data(problem, sites)])
        targets = problem.nodes.size + np.arange(sites.size)
        joined = Sites.join(problem.nodes, sites)
        return _by_metrics(self, problem, joined, targets, near)

    def _nearest_data(self, problem: KrigingProblem, sites: Sites) -> Array:
        return self.dated.around(problem, sites, width_of(problem.covariance, self.k))

    def _after_data(self, nodes: Any) -> Any:
        return nodes + self.dated.data.size * (nodes != NONE)

    def _systems(self, problem: KrigingProblem, sites: Sites, targets: Any, near: Any) -> Systems:
        nodes, weights, deviations = _among_data(problem, self.dated.data, sites, targets, near)
        return Systems(nodes[:, : self.k], weights[:, : self.k], deviations)


_given_all, _wide = quick_jit(ExactSets._systems), quick_jit(CellSets._wide)
_by_metrics = quick_jit(MetricSets._systems)


def _among_data(
    problem: KrigingProblem, data: PointData, sites: Sites, targets: Array, near: Array
) -> Systems:
    """`near` counts through the data and then the `sites`, among which the targets are."""
    model, joined = problem.covariance.prepared(), Sites.join(data.sites, sites)
    xp = module_for(near, data)
    noise = xp.pad(data.noise.variance, (0, sites.size))
    weights, deviations = _krige(model, joined, data.size + targets, near, problem.jitter, noise)
    return Systems(xp.maximum(near - data.size, NONE), weights * (near >= data.size), deviations)


def _krige(model: Covariance, sites: Sites, targets: Any, near: Any, *rest: Any) -> tuple:
    return (krige_on_host if is_on_host(near) else krige)(model, sites, targets, near, *rest)


def _earlier_nodes(
    nodes: np.ndarray, path: np.ndarray, k: int, steps: np.ndarray | None = None
) -> np.ndarray:
    steps = np.arange(path.size) if steps is None else steps
    return renumbered(nearest_earlier(nodes[path], k, steps), path)
