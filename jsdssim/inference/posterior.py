"""What every engine's posterior offers."""

import abc
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Key

from jsdssim._checks.arrays import array_module, as_positions, constant, is_concrete
from jsdssim._checks.times import dates_as_years, durations_as_years
from jsdssim._runtime.memo import Memoised
from jsdssim.engines import Engine
from jsdssim.engines.diagnosis import unsolved
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry.timing import Timing
from jsdssim.model import Observations, Points, Prior, summaries
from jsdssim.operators import NonLinear, Operator, as_operator
from jsdssim.operators.base import ObservationOperator


class Estimate(NamedTuple):
    """The mean and standard deviation of the field at some points."""

    mean: Float[Array, "..."]
    deviation: Float[Array, "..."]

    @property
    def variance(self) -> Float[Array, "..."]:
        """The squared deviation."""
        return self.deviation**2


class Posterior(eqx.Module, Memoised):
    """A prior joined with data, as `condition` returns it.

    Attributes
    ----------
    prior, observations, engine
        What was conditioned, and how.
    mean, variance, deviation
        One value per node: the kriging mean and its uncertainty, or for a `CopulaPrior` those of
        the field's values.
    covariance
        The covariance among all nodes; on the exact engine only.
    coefficients, coefficient_covariance
        The amplitudes of the trend, then of each data set's nuisance terms.
    latent, clipped, correlation_error
        For a `CopulaPrior`: the posterior of its Gaussian field, the share of that field's variance
        that was clipped, and the largest error in correlation that results.
    weights
        For each data set, the final weight of each datum: 1, unless its noise is `StudentT`.
    jitter
        The share of the prior variance that was added to diagonals to absorb rounding.

    Notes
    -----
    An engine simulates in three stages. `route` is host work on a path, `plan` solves the path's
    kriging systems, and `realize` draws any number of fields along it.
    """

    prior: Prior
    observations: tuple[Observations, ...]
    jitter: float = eqx.field(static=True)

    if TYPE_CHECKING:  # A subclass has these as fields, or computes them on first use.

        @property
        def engine(self) -> Engine: ...

        @property
        def mean(self) -> Float[Array, " n"]: ...

        @property
        def variance(self) -> Float[Array, " n"]: ...

        @property
        def covariance(self) -> Float[Array, "n n"]: ...

        @property
        def coefficients(self) -> Float[Array, " p"]: ...

        @property
        def coefficient_covariance(self) -> Float[Array, "p p"]: ...

    def __repr__(self) -> str:
        """It computes nothing, so it shows the mean only where that is already known."""
        mean = vars(self).get("mean")
        rows = {
            "prior": f"{type(self.prior).__name__} on {self.size:,} nodes",
            **{f"data {i}": summaries.of_data(data) for i, data in enumerate(self.observations)},
            "engine": repr(self.engine) if hasattr(self, "engine") else None,
            "mean": None if mean is None else summaries.of_numbers(mean),
        }
        return summaries.block("Posterior", rows)

    @property
    def deviation(self) -> Float[Array, " n"]:
        """The standard deviation at each node."""
        return _root(self.variance)

    @property
    def weights(self) -> tuple[Float[Array, " _"], ...]:
        """For each data set, each datum's weight. Only heavy tails make it other than 1."""
        return tuple(constant(np.ones(data.size)) for data in self.observations)

    def at(
        self,
        lat: ArrayLike,
        lon: ArrayLike,
        *,
        layer: str | None = None,
        time: Any = None,
        derivative: int = 0,
        interval: Any = None,
    ) -> Estimate:
        """The field at any points, on or off the grid, with `.mean` and `.deviation`.

        Both have the shape of `lat` and `lon`, and in time the one that those broadcast to with
        `time`. The trend and its uncertainty count; nuisance terms are no part of the field. With a
        layered prior, `layer` names the layer. The last three are as in `Observations`.
        """
        shape = np.shape(lat) or np.shape(lon)
        if np.shape(lon) not in (shape, ()):
            raise InputError(f"lat has shape {shape} but lon {np.shape(lon)}. Give one of each.")
        shape, timing = _timing_of(shape, time, derivative, interval)
        xp = array_module(lat, lon)
        flat = (xp.broadcast_to(_filled(angle), shape).ravel() for angle in (lat, lon))
        places = Points(*as_positions(*flat), layer, timing)
        return self._estimate(shape, lambda: self._moments_at(places))

    def predict(
        self,
        operator: Operator | NonLinear | ArrayLike,
        *,
        time: Any = None,
        derivative: int = 0,
        interval: Any = None,
    ) -> Estimate:
        """The data of any operator without their noise, with `.mean` and `.deviation`.

        `time` broadcasts with the data, so a column of dates gives a row of data for each. A
        non-linear operator is linearised at the mean. Where the engine has no covariance, or the
        posterior is not Gaussian, 1,000 realizations stand in, which leave 2 % of error.
        """
        if isinstance(operator, Points):
            when = {"time": time, "derivative": derivative, "interval": interval}
            return self.at(*operator.positions, layer=operator.layer, **when)
        link: Any = operator if isinstance(operator, ObservationOperator) else as_operator(operator)
        count = link.shape[0]
        shape, timing = _timing_of((count,), time, derivative, interval)
        self.prior._check_timing(timing)
        if shape != (count,):
            link = link._repeated(math.prod(shape) // max(count, 1))
        return self._estimate(shape, lambda: self._moments_of(self.prior.align(link), timing))

    def fitted(self, data: Observations) -> Estimate:
        """`predict` for the operator and the times of these data, without their nuisance terms."""
        when = {"time": data.time, "derivative": data.derivative, "interval": data.interval}
        return self.predict(data.operator, **when)  # type: ignore[arg-type]

    def _estimate(self, shape: tuple[int, ...], moments: Callable[[], tuple]) -> Estimate:
        if 0 in shape:
            return Estimate(jnp.zeros(shape), jnp.zeros(shape))
        mean, variance = map(self._finite, moments())
        return Estimate(mean.reshape(shape), _root(variance).reshape(shape))

    def _moments_of(self, operator: Any, timing: Timing | None) -> tuple[Array, Array]:
        from jsdssim.inference.prediction import by_draws

        return by_draws(self, operator, timing)

    def _moments_at(self, places: Points) -> tuple[Array, Array]:
        raise UnsupportedError(
            f"A {type(self).__name__} is known only at its nodes. Add the points to the grid."
        )

    @property
    def _has_path(self) -> bool:
        """Whether realizations visit the nodes one by one, so that a path makes a difference."""
        return True

    @property
    def _takes_path(self) -> bool:
        """Whether a path that the user gives can be followed."""
        return self._has_path

    @property
    def _path_matters(self) -> bool:
        """Whether the distribution of a realization depends on its path."""
        return True

    @property
    def _path_cost(self) -> float:
        """Roughly how many realizations a walk can draw in the time that a new path takes.

        It is 0 for a method whose time goes elsewhere.
        """
        return 0.0

    @property
    def _draws_on_host(self) -> bool:
        """Whether `realize` must run outside `jit`."""
        return False

    @property
    def _for_drawing(self) -> Any:
        """The least that has its `realize_with_status`."""
        return self

    @property
    def _for_planning(self) -> Any:
        """The least that has its `plan` and `_in_float32`."""
        return self

    def _plans_on_host(self, routes: Any) -> Any:
        """The plans of all routes, or None if they need a compiled `plan`."""
        return None

    def _rehearse(self) -> Any:
        """As `PathSampler._rehearse`."""
        return None

    def _random_route(self, paths: Int[Array, "... n"]) -> Any:
        """`route` for paths that are known to be random."""
        return self.route(paths)

    def _in_float32(self, plan: Any) -> Any:
        """The plan for realizations that are wanted in float32."""
        return plan

    def _in_both_precisions(self, plan: Any, keys: Key[Array, " r"]) -> tuple[Array, Array]:
        """The same fields in float64 and float32, which differ by rounding alone."""
        fields = self.realize(plan, keys)
        return fields, fields.astype(jnp.float32)

    def _predict(self, operator: Operator | NonLinear, fields: Any) -> Array:
        """The data that fields give."""
        engine = getattr(self, "engine", None)
        return operator(fields) if engine is None else engine._data_of(operator, fields)

    @property
    def size(self) -> int:
        """The number of nodes, of all epochs together."""
        return self.prior.grid.size * (1 if self.prior.times is None else self.prior.times.size)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the mean, and of one realization."""
        return (self.size,)

    def route(self, paths: Int[Array, "... n"]) -> Any:
        """All that `plan` needs to know of each path."""
        return paths

    @abc.abstractmethod
    def plan(self, route: Any) -> Any:
        """All that the realizations on one path share."""

    @abc.abstractmethod
    def realize(self, plan: Any, keys: Key[Array, " r"]) -> Float[Array, "r n"]:
        """One field per key."""

    def realize_with_status(self, plan: Any, keys: Key[Array, " r"]) -> tuple[Array, dict]:
        """The fields, and what an iterative method reports of each, `"converged"` among it."""
        return self.realize(plan, keys), {}

    @abc.abstractmethod
    def kriging_moments(self, plan: Any, values: Float[Array, " n"]) -> tuple[Array, Array]:
        """The kriging mean and variance at each step, for a field in node order."""

    @property
    @abc.abstractmethod
    def floats_per_plan(self) -> int:
        """Roughly how many numbers one path keeps in memory."""

    @property
    def floats_per_realization(self) -> int:
        """Roughly how many numbers one realization keeps in memory while it is drawn."""
        return 5 * self.size

    def failure(self) -> InputError:
        """The error that explains a realization that is not finite."""
        return unsolved(self.jitter)

    def _remembered(self, name: str, compute: Callable[[], Array]) -> Array:
        return self._once(name, lambda: self._finite(compute()))

    def _finite(self, values: Any) -> Any:
        if is_concrete(values) and not np.isfinite(values).all():
            raise self.failure()
        return values


class DerivedPosterior(Posterior):
    """One whose realizations start as Gaussian draws of another, on that one's paths."""

    if TYPE_CHECKING:

        @property
        def _source(self) -> Posterior: ...

    @property
    def engine(self) -> Engine:
        return self._source.engine

    @property
    def _has_path(self) -> bool:
        return self._source._has_path

    @property
    def _takes_path(self) -> bool:
        return self._source._takes_path

    @property
    def _path_matters(self) -> bool:
        return self._source._path_matters

    def _random_route(self, paths: Array) -> Any:
        return self._source._random_route(paths)

    def route(self, paths: Array) -> Any:
        return self._source.route(paths)

    def plan(self, route: Any) -> Any:
        return self._source.plan(route)

    def _plans_on_host(self, routes: Any) -> Any:
        return self._source._plans_on_host(routes)

    def realize(self, plan: Any, keys: Key[Array, " r"]) -> Float[Array, "r n"]:
        return self.realize_with_status(plan, keys)[0]

    @property
    def floats_per_plan(self) -> int:
        return self._source.floats_per_plan


def _timing_of(
    shape: tuple[int, ...], time: Any, derivative: int, interval: Any
) -> tuple[tuple[int, ...], Timing | None]:
    """The shape that targets and their times broadcast to, and a time for each entry."""
    given = dates_as_years(time), durations_as_years(interval)
    try:
        shape = np.broadcast_shapes(shape, *map(np.shape, given))
    except ValueError:
        raise InputError(
            f"time has shape {np.shape(given[0])}, but the targets {shape}. Give one time, one "
            "each, or a column of times (times[:, None]) for every target at each."
        ) from None
    time, interval = (
        None if own is None else array_module(own).broadcast_to(_filled(own), shape).ravel()
        for own in given
    )
    return shape, Timing.of(math.prod(shape), time, derivative, interval)


def _filled(angle: Any) -> Any:
    """Masked points as NaN, which is refused."""
    return np.ma.filled(angle.astype(float), np.nan) if np.ma.isMaskedArray(angle) else angle


@eqx.filter_jit
def _root(variance: Array) -> Array:
    """At zero its slope is zero, and NaN stays NaN."""
    fixed = variance == 0
    return jnp.where(fixed, 0.0, jnp.sqrt(jnp.where(fixed, 1.0, variance)))
