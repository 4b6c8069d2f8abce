"""The posterior of a Gaussian problem on any engine: its solution, the prior mean and the terms."""

from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jsdssim._checks.arrays import array_module, constant, is_concrete, is_eager, on_device
from jsdssim._runtime.compiling import quick_jit
from jsdssim.engines import Engine
from jsdssim.engines.base import Course, Solution, no_table, require_finite
from jsdssim.engines.sampler import PathSampler
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry.timing import Timing
from jsdssim.inference import prediction
from jsdssim.inference.gaussian.drawing import Planner, Walker, centres_of
from jsdssim.inference.gaussian.problem import Problem, steady_data
from jsdssim.inference.gaussian.terms import Amplitudes
from jsdssim.inference.posterior import Posterior
from jsdssim.model import Observations, Points, Prior
from jsdssim.model.trend import LocalHarmonics
from jsdssim.transforms.table import Table, for_drawing


class KrigedPosterior(Posterior):
    """What `condition` gives for a `Prior`. A realization draws the amplitudes, then the rest."""

    engine: Engine
    mean: Float[Array, " n"]
    coefficients: Float[Array, " p"]
    _coefficient_root: Float[Array, "p p"]
    _solution: Solution
    _local: dict[int, LocalHarmonics]
    _amplitudes: Amplitudes | None
    _spread: Float[Array, "n p"] | None  # The amplitudes add its square to the covariance.

    @property
    def neighbours(self) -> int:
        """The size of a neighbourhood, on the engine that has one."""
        return self.engine.neighbours  # type: ignore[attr-defined]

    @property
    def coefficient_covariance(self) -> Float[Array, "p p"]:
        root = array_module(self._coefficient_root).asarray(self._coefficient_root)
        return on_device(root @ root.T)

    @property
    def variance(self) -> Float[Array, " n"]:
        return self._remembered("variance", lambda: _plus(self._simple_variance, self._spread))

    @property
    def _simple_variance(self) -> Float[Array, " n"]:
        return self._once("simple variance", self._solution.variance)

    @property
    def covariance(self) -> Float[Array, "n n"]:
        covariance = self._solution.covariance()
        return covariance if self._spread is None else covariance + self._spread @ self._spread.T

    def _moments_at(self, places: Points) -> tuple[Array, Array]:
        sites = self.prior.locate(places)
        fields, variance = self._solution.at(sites)
        trend = self.prior._trend_at(sites, self._local)
        mean, spread = _joined(self._amplitudes, self.prior.mean_at(sites), trend, fields)
        moments = mean, _plus(variance, spread)
        known = self.prior._knows(sites)
        return moments if is_concrete(known) else jnp.where(known, jnp.stack(moments), jnp.nan)  # type: ignore[return-value]

    def _moments_of(self, operator: Any, timing: Timing | None) -> tuple[Array, Array]:
        if timing is None or not self.engine.takes_times:
            return prediction.by_covariance(self, operator, timing)
        solution: Any = self._solution
        return prediction.by_linearising(
            operator,
            timing,
            lambda *term: self._with_terms([term])[0],
            lambda terms: _plus(
                solution._variance_of(terms),
                None if self._amplitudes is None else self._with_terms(terms)[1],
            ),
        )

    def _with_terms(self, terms: prediction.Terms) -> tuple[Array, Array | None]:
        """The mean of data in time, and the spread that the amplitudes add to them."""
        each = (steady_data(self.prior, *term, self._local, self.engine)[:2] for term in terms)
        mean, trend = (on_device(sum(rest, first)) for first, *rest in zip(*each, strict=True))
        return _joined(self._amplitudes, mean, trend, self._solution._fields_of(terms))  # type: ignore[attr-defined]

    def _departures_of(self, operator: Any, timing: Timing, count: int) -> Float[Array, "k d"]:
        """The data of the same `count` draws at each call, less those of the mean."""
        for_field, for_terms = jax.random.split(jax.random.key(0))
        terms = [(operator, timing)]
        drawn = self._solution._draws_of(terms, for_field, count)  # type: ignore[attr-defined]
        if self._amplitudes is not None:
            units = jax.random.normal(for_terms, (self.coefficients.size, count))
            drawn += self._with_terms(terms)[1] @ units  # type: ignore[operator]
        return drawn.T

    @property
    def _sampler(self) -> PathSampler:
        return self._solution.path_sampler() or _AllAtOnce()

    @property
    def _has_path(self) -> bool:
        sampler = self._solution.path_sampler()
        return sampler is not None and not (
            sampler.only_for_tables and self.prior.node_table is None
        )

    @property
    def _takes_path(self) -> bool:
        return self._solution.path_sampler() is not None

    @property
    def _path_matters(self) -> bool:
        return self.prior.node_table is not None or not self._sampler.is_exact

    @property
    def _path_cost(self) -> float:
        return self._sampler.path_cost

    @property
    def _for_drawing(self) -> Any:
        if not self._takes_path:
            return self
        table = for_drawing(self.prior.node_table)
        return Walker(self.mean, self._spread, self._sampler._for_walking(), table)

    @property
    def _for_planning(self) -> Any:
        return Planner(self._sampler)

    def _plans_on_host(self, routes: Any) -> Any:
        return self._sampler._plans_on_host(routes)

    def _rehearse(self) -> Any:
        return self._once("rehearsal", self._sampler._rehearse)

    def _random_route(self, paths: Int[Array, "... n"]) -> Any:
        return self._sampler.route(paths, is_random=True)

    def _in_float32(self, plan: Any) -> Any:
        return self._sampler.in_float32(plan)

    def _in_both_precisions(self, plan: Any, keys: Key[Array, " r"]) -> tuple[Array, Array]:
        # Without the table, whose steps would turn rounding into another, equally good draw.
        full, single = (self._drawn(p, keys, None)[0] for p in (plan, self._in_float32(plan)))
        return full, single.astype(jnp.float32)

    def route(self, paths: Int[Array, "... n"]) -> Any:
        return self._sampler.route(paths)

    def plan(self, route: Any) -> Any:
        return self._sampler.plan(route)

    def realize(self, plan: Any, keys: Key[Array, " r"]) -> Float[Array, "r n"]:
        return self.realize_with_status(plan, keys)[0]

    def realize_with_status(self, plan: Any, keys: Key[Array, " r"]) -> tuple[Array, dict]:
        return self._drawn(plan, keys, self.prior.node_table)

    def _drawn(self, plan: Any, keys: Array, table: Table | None) -> tuple[Array, dict]:
        if self._takes_path:
            walker = Walker(self.mean, self._spread, self._sampler, table)
            return walker.realize_with_status(plan, keys)
        centres, keys = centres_of(self.mean, self._spread, keys)
        departures, status = self._solution.draw(keys)
        return centres.T + departures, status or {}

    def kriging_moments(self, plan: Any, values: Float[Array, " n"]) -> tuple[Array, Array]:
        departures = (values - self.mean)[:, None]
        if self._spread is None:
            nodes, means, variances = self._sampler.steps(plan, departures)
            return self.mean[nodes] + means[:, 0], variances
        columns = jnp.hstack([departures, self._spread])
        nodes, means, variances = self._sampler.steps(plan, columns)
        shifts, variances = _learn_amplitudes(columns[nodes] - means, variances, self.jitter)
        return self.mean[nodes] + means[:, 0] + shifts, variances

    @property
    def floats_per_plan(self) -> int:
        return self._sampler.floats_per_plan

    @property
    def floats_per_realization(self) -> int:
        return self._solution.floats_per_draw + self.size * (self._spread is not None)

    def failure(self) -> InputError:
        return self._solution.diagnosis().failure(self.jitter)

    def _mix(self) -> np.ndarray:
        """The combination of the columns that is the data less the terms."""
        return np.append(
            [] if self._amplitudes is None else -np.asarray(self._amplitudes.values), 1
        )


class _AllAtOnce(PathSampler):
    """In place of a sampler, for a solution that draws along no path."""

    def plan(self, route: Any) -> Array:
        return jnp.zeros(())

    def walk(self, *arguments: Any) -> NoReturn:
        raise UnsupportedError(
            "This engine draws all nodes at once, so it has no kriging steps to replay. Use "
            "another engine."
        )

    def steps(self, plan: Any, departures: Array) -> NoReturn:
        self.walk()

    @property
    def floats_per_plan(self) -> int:
        return 1


def krige(
    prior: Prior, observations: tuple[Observations, ...], engine: Engine, jitter: float
) -> KrigedPosterior:
    problem = Problem.of(prior, observations, engine, jitter, "condition")
    solution = engine.solve(problem.gaussian)
    if prior.node_table is not None and solution.path_sampler() is None:
        raise no_table(engine)
    amplitudes, coefficients = None, (constant(np.zeros(0)), constant(np.zeros((0, 0))))
    if problem.n_terms:
        amplitudes, coefficients = _estimate(problem.basis, solution.gram, problem.to_given)
    mean, spread = _joined(amplitudes, problem.mean, problem.trend, solution.fields)
    parts = *coefficients, solution, problem.local, amplitudes, spread
    posterior = KrigedPosterior(prior, observations, jitter, engine, mean, *parts)
    if is_eager(solution, mean):
        require_finite(solution, jitter)
        posterior._finite(mean)
        if rows := solution.diagnosis().contradiction(posterior._mix()):
            raise InputError(
                "The exact data contradict each other, or vary too fast for so smooth a "
                f"covariance; worst are {problem.name(rows)}. Give the data noise, add a nugget, "
                "or choose a rougher model."
            )
    return posterior


def kriging_mean(
    prior: Prior,
    observations: tuple[Observations, ...],
    engine: Engine,
    jitter: float,
    at_nodes: bool,
    at_points: bool,
) -> tuple["Array | FieldInTime | None", dict[int, Array], list[Array]]:
    """The mean alone: at the nodes and at each set of point data, and each set's nuisance."""
    problem = Problem.of(prior, observations, engine, jitter, "condition")
    found = engine.means(problem.gaussian, at_nodes, at_points)
    amplitudes, values = None, constant(np.zeros(0))
    if problem.n_terms:
        amplitudes, (values, _) = _estimate(problem.basis, found.gram, problem.to_given)
    field: Any = None
    by_set = {}
    if found.course is not None and at_nodes:
        field = FieldInTime.of(prior, problem, found.course, amplitudes)
    if found.at_nodes is not None:
        field = _joined(amplitudes, problem.mean, problem.trend, found.at_nodes)[0]
    if found.at_points is not None and (points := problem.gaussian.points) is not None:
        known = prior.mean_at(points.sites), prior._trend_at(points.sites, problem.local)
        there = _joined(amplitudes, *known, found.at_points)[0]
        numbers, sizes = zip(*problem.sets, strict=True)
        by_set = dict(zip(numbers, _cut(there, sizes), strict=True))
    widths = [data._n_nuisance for data in observations]
    return field, by_set, _cut(values, [problem.trend.shape[1], *widths])[1:]


class FieldInTime(NamedTuple):
    """A kriging mean in time: its `steady` part, and the rest at the times of each data set."""

    steady: Float[Array, " n"]
    course: Course
    at_data: dict[int, tuple[Float[Array, "d r"], Float[Array, " d"]]]

    @classmethod
    def of(
        cls, prior: Prior, problem: Problem, course: Course, amplitudes: Amplitudes | None
    ) -> "FieldInTime":
        places = prior._layout.places
        known = prior.mean_at(places), prior._trend_at(places, problem.local)
        steady = _joined(amplitudes, *known, np.zeros((places.size, problem.n_terms + 1)))[0]  # type: ignore[arg-type]
        mix = constant([1.0]) if amplitudes is None else jnp.append(-amplitudes.values, 1)
        numbers, sizes = zip(*problem.sets, strict=True)
        each = zip(*(_cut(part, sizes) for part in course.at_data(mix)), strict=True)
        return cls(steady, course, dict(zip(numbers, each, strict=True)))


def _cut(values: Any, sizes: Sequence[int]) -> list[Array]:
    values, ends = array_module(values).asarray(values), np.cumsum(sizes)
    return on_device([values[end - size : end] for size, end in zip(sizes, ends, strict=True)])


@quick_jit
def _estimate(basis: Any, gram: Array, to_given: Array) -> tuple[Amplitudes, tuple[Array, Array]]:
    amplitudes = Amplitudes(basis, gram)
    values, root = (to_given @ part for part in amplitudes.of_design())
    return amplitudes, (values, root)


def _joined(
    amplitudes: Amplitudes | None, mean: Array, trend: Array, fields: Array
) -> tuple[Array, Array | None]:
    """The posterior mean, and the spread that the amplitudes add."""
    xp, spread = array_module(mean, fields, amplitudes), None
    if amplitudes is None:
        update = xp.asarray(fields)[:, 0]
    else:
        update, spread = _effect(amplitudes, trend, fields)
    return on_device(array_module(mean, update).add(mean, update)), spread


_effect = quick_jit(Amplitudes.effect)


def _plus(variance: Array, spread: Array | None) -> Array:
    if spread is None:
        return variance
    xp = array_module(variance, spread)
    return on_device(xp.asarray(variance) + xp.sum(xp.asarray(spread) ** 2, axis=1))


@eqx.filter_jit
def _learn_amplitudes(missed: Array, variances: Array, jitter: float) -> tuple[Array, Array]:
    """Along a path, what the earlier values say of each through the amplitudes: a Kalman filter.

    `missed` holds what each step's simple kriging misses of the field, and of each column of U.
    """
    count = missed.shape[1] - 1
    least = jitter * jnp.max(variances + jnp.sum(missed[:, 1:] ** 2, axis=1))

    def step(state: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple:
        (mean, covariance), (row, variance) = state, inputs
        gain, shift = covariance @ row[1:], row[1:] @ mean
        total = variance + row[1:] @ gain
        share = jnp.where(total > least, 1 / jnp.maximum(total, least), 0.0)
        state = mean + share * gain * (row[0] - shift), covariance - share * jnp.outer(gain, gain)
        return state, (shift, jnp.maximum(total, 0))

    return jax.lax.scan(step, (jnp.zeros(count), jnp.eye(count)), (missed, variances))[1]
