"""A walk's kriging systems among point data, where cells stand in for data that crowd."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jsdssim._runtime.compiling import in_chunks, on_host, quick_jit, whole
from jsdssim.engines.neighbourhood.cells import Cells, Sums, View, around
from jsdssim.engines.neighbourhood.conditioning_sets import (
    ConditioningSets,
    Systems,
    among_data,
    earlier_nodes,
)
from jsdssim.engines.neighbourhood.host_kriging import solve_on_host
from jsdssim.engines.neighbourhood.kriging import Members, chunk_size, is_on_host, solve
from jsdssim.engines.neighbourhood.search import positions_of
from jsdssim.engines.neighbourhood.tree import NONE, Tree
from jsdssim.engines.problem import KrigingProblem
from jsdssim.geometry import Sites

_FEW_CHUNKS = 100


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
        earlier = earlier_nodes(nodes, path, n_nodes, crowded)
        return _Route(near, crowded, earlier, view)  # type: ignore[arg-type]

    def along(self, problem: KrigingProblem, path: Array, route: _Route) -> Systems:
        if is_on_host(path) and route.crowded.size:
            return self._along_on_host(problem, path, route)
        systems = among_data(problem, self.cells.data, problem.nodes, path, route.near)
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
        narrow = among_data(problem, self.cells.data, problem.nodes, path[plain], route.near[plain])
        wide = self._wide_on_host(problem, path[route.crowded], route.nodes, route.view)
        nodes, weights = np.full(shape, NONE, np.int32), np.zeros(shape)
        deviations = np.empty(path.size)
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


_wide = quick_jit(CellSets._wide)
