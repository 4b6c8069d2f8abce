"""The kriging systems along a path, for the field's departure from its mean given the point data.

The data's values are all in that mean. What is left of them here is how much they screen.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jsdssim._checks.arrays import is_concrete
from jsdssim._runtime.compiling import on_host, quick_jit, whole
from jsdssim._runtime.memo import Memoised
from jsdssim.covariance import Covariance
from jsdssim.engines import dense
from jsdssim.engines.neighbourhood.host_kriging import krige_on_host
from jsdssim.engines.neighbourhood.in_time import DatedPoints
from jsdssim.engines.neighbourhood.kriging import (
    Members,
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
from jsdssim.engines.neighbourhood.tree import NONE
from jsdssim.engines.problem import KrigingProblem, PointData
from jsdssim.geometry import Sites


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


class MetricSets(ConditioningSets):
    """In time, a step takes the nearest data and the nearest earlier nodes, by each metric."""

    dated: DatedPoints

    def route(self, problem: KrigingProblem, paths: Int[Array, "... steps"]) -> Array:
        """The nodes are numbered after the data."""

        def find(nodes: np.ndarray, data: np.ndarray, paths: np.ndarray) -> np.ndarray:
            each = [
                np.hstack([self._after_data(earlier_nodes(nodes, path, self.k)), data[path]])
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
        nodes, weights, deviations = among_data(problem, self.dated.data, sites, targets, near)
        return Systems(nodes[:, : self.k], weights[:, : self.k], deviations)


_given_all, _by_metrics = quick_jit(ExactSets._systems), quick_jit(MetricSets._systems)


def among_data(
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


def earlier_nodes(
    nodes: np.ndarray, path: np.ndarray, k: int, steps: np.ndarray | None = None
) -> np.ndarray:
    steps = np.arange(path.size) if steps is None else steps
    return renumbered(nearest_earlier(nodes[path], k, steps), path)
