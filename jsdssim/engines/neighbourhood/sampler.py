"""The neighbourhood engine's paths: their neighbours, their kriging systems and their draws."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jsdssim._checks.arrays import constant, is_concrete
from jsdssim._runtime.compiling import chunks, in_precision, on_host, quick_jit, whole
from jsdssim._runtime.parts import can_feed
from jsdssim.engines.neighbourhood import integral, levels
from jsdssim.engines.neighbourhood.conditioning_sets import ConditioningSets
from jsdssim.engines.neighbourhood.sweep import Plan, as_given, sweep
from jsdssim.engines.problem import KrigingProblem
from jsdssim.engines.sampler import PathSampler, Steps, step_uniforms
from jsdssim.engines.warped.covariance import LatentCovariance
from jsdssim.transforms.table import Table, draw

_REHEARSED = 128
_STRETCH_FLOATS = 2**22


class Route(NamedTuple):
    paths: Int[Array, "... n"]
    near: Any
    blocks: Int[Array, "... blocks width"] | None


class NeighbourhoodSampler(PathSampler):
    """For the problem of the point data, and the whitened `rows` of any integral data."""

    points: KrigingProblem
    sets: ConditioningSets
    rows: Float[Array, "r n"] | None

    def route(self, paths: Int[Array, "... n"], is_random: bool = False) -> Route:
        near = self.sets.route(self.points, paths)
        if self.rows is not None:
            return Route(paths, near, None)
        traced = not is_concrete(paths, near)
        if traced and not is_random:  # A trace must know the depth beforehand.
            return Route(paths, near, constant(levels.one_by_one(paths.shape)))

        def find(paths: np.ndarray, near: Any) -> np.ndarray:
            return levels.blocks_of(paths, self.sets.earlier(near), traced)

        shape = *paths.shape[:-1], *levels.block_shape(paths.shape[-1], self.sets.k)
        return Route(paths, near, on_host(find, lambda: whole(*shape), paths, near))

    def plan(self, route: Route) -> Plan:
        neighbours, weights, deviations = self.sets.along(self.points, route.paths, route.near)
        steps = route.paths, jnp.maximum(neighbours, 0), weights, deviations
        if self.rows is None:
            return Plan(*steps, None, route.blocks)
        n = self.points.nodes.size
        block = integral.block_size(len(self.rows), n)
        filling = (0, -n % block)
        steps = (
            jnp.pad(steps[0], filling, constant_values=n),
            jnp.pad(steps[1], (filling, (0, 0))),
            jnp.pad(weights, (filling, (0, 0))),
            jnp.pad(deviations, filling),
        )
        return Plan(*steps, integral.gains(integral.responses(self.rows, *steps), block))

    def _plans_on_host(self, routes: Route) -> Plan | None:
        if self.rows is not None or not (self.sets.suits_host and can_feed(self, routes)):
            return None
        paths, shape = np.asarray(routes.paths), (*routes.paths.shape, self.sets.k)
        solved: list[Any] = [np.empty(shape, np.int32), np.empty(shape), np.empty(shape[:-1])]
        for steps in chunks(paths.size, _STRETCH_FLOATS // self.sets.k):
            route, targets = self.sets.stretch(routes.near, steps), paths.ravel()[steps]
            neighbours, *rest = self.sets.along(self.points, targets, route)  # type: ignore[arg-type]
            for all_, own in zip(solved, (np.maximum(neighbours, 0), *rest), strict=True):
                all_.reshape(-1, *own.shape[1:])[steps] = own
        on_device = [jax.device_put(solved.pop(0)) for _ in range(3)]  # Each frees its original.
        return Plan(routes.paths, *on_device, None, routes.blocks)  # type: ignore[call-arg]

    def _rehearse(self) -> Plan | None:
        n = self.points.nodes.size
        if self.rows is not None or n < 20 * _REHEARSED:
            return None
        start = constant(np.linspace(0, n - 1, _REHEARSED).astype(np.int32))
        plan = self._plans_on_host(Route(start, self.sets.route(self.points, start), None))
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((n, *x.shape[1:]), x.dtype), plan)
        return shapes and shapes._replace(blocks=whole(*levels.block_shape(n, self.sets.k)))

    def _for_walking(self) -> PathSampler:
        return dataclasses.replace(self, points=None, sets=None, rows=None)  # type: ignore[arg-type]

    def in_float32(self, plan: Plan) -> Plan:
        # What precise integral data leave unfitted shrinks along the path by more than 7 digits.
        return in_precision(plan, jnp.float32) if plan.gains is None else plan

    def walk(
        self, plan: Plan, keys: Key[Array, " r"], centres: Array, table: Table | None
    ) -> Array:
        centres, table = in_precision((centres, table), plan.weights.dtype)
        uniforms = step_uniforms(keys, len(centres), centres.dtype)
        if table is None:
            return sweep(plan, jax.scipy.special.ndtri(uniforms), as_given).departures

        def from_table(mean: Array, deviation: Array, node: Array, uniform: Array) -> Array:
            return draw(table, centres[node] + mean, deviation, uniform, node[..., None])

        return sweep(plan, uniforms, from_table).departures

    def steps(self, plan: Plan, departures: Array) -> Steps:
        def recover(mean: Array, deviation: Array, node: Array, departure: Array) -> Array:
            drawn = deviation > 0
            return jnp.where(drawn, departure - mean, 0) / jnp.where(drawn, deviation, 1)

        nodes = plan.targets[: len(departures)]
        swept = sweep(plan, departures[nodes], recover)
        return Steps(nodes, swept.means, swept.deviations**2)

    @property
    def floats_per_plan(self) -> int:
        n_rows = 0 if self.rows is None else len(self.rows)
        return self.points.nodes.size * (4 * self.sets.k + 5 * n_rows)

    @property
    def path_cost(self) -> float:
        return self.sets.k**2 / 10 + (0 if self.rows is None else len(self.rows))

    def fixed_plan(self) -> Plan:
        """The plan on which variances are estimated."""
        return self._planned(self.route(constant(fixed_path(self.points.nodes.size))))

    def last_variances(self, path: np.ndarray, count: int) -> Array:
        """The variance of the draws at the last `count` steps of a path, which may end early."""
        steps = constant(path)
        plan = self._planned(Route(steps, self.sets.route(self.points, steps), None))
        step_of = np.zeros(self.points.nodes.size, np.int32)
        step_of[path] = np.arange(path.size)
        earlier = step_of[np.asarray(plan.neighbours)]
        return _last_variances(earlier, plan.weights, plan.deviations, count)

    def _planned(self, route: Route) -> Plan:
        return self._plans_on_host(route) or _plan(self, route)


class WalkCovariance(LatentCovariance):
    """The covariance of the Gaussian draws on one path, by a sweep back and one forward."""

    plan: Plan

    def times(self, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return sweep(self.plan, integral.responses(columns.T, *self.plan[:4]), as_given).departures


def fixed_path(n: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(n).astype(np.int32)


@quick_jit
def _plan(sampler: NeighbourhoodSampler, route: Any) -> Plan:
    return sampler.plan(route)


@quick_jit
def _last_variances(earlier: Array, weights: Array, deviations: Array, count: int) -> Array:
    steps = jnp.arange(deviations.size)
    picks = 1.0 * (steps[-count:, None] == steps)
    response = integral.responses(picks, steps, earlier, weights, deviations)
    return jnp.sum(response**2, axis=0)
