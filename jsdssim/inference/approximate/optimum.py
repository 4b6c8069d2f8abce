"""The most probable field, given data that are non-linear or heavy-tailed, on any engine.

Each Gauss-Newton step is one kriging mean, of linearised data. Three things keep it safe:

- The noise starts as large as the residuals and falls with them, so that a poor start makes no
  datum an outlier, and a wild datum is never fitted.
- A heavy-tailed datum is only reweighted while its residual moves. Once that settles, it has the
  likelihood's own curvature, which converges far faster.
- A step is halved until it lowers the negative log posterior. The prior's part of that is a
  parabola whose slope at each kriging mean balances the data's, so no covariance is inverted.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jsdssim._checks.arrays import as_fields, constant, is_concrete, is_eager
from jsdssim._runtime import Progress
from jsdssim._runtime.compiling import quick_jit
from jsdssim.engines import Engine, StateSpace
from jsdssim.engines.diagnosis import unsolved
from jsdssim.errors import ConvergenceError, UnsupportedError
from jsdssim.inference.approximate import gauss_newton as loop
from jsdssim.inference.approximate.misfits import Misfit, State, is_defined
from jsdssim.inference.gaussian.kriging import FieldInTime, kriging_mean
from jsdssim.model import Observations, Prior
from jsdssim.operators import NonLinear, Operator
from jsdssim.operators.epochs import AtEpochs

TOLERANCE = 1e-4
"""On the squared length of a step, in posterior standard deviations."""

# An approximate engine may not get that far. Then so much per datum will do, once steps stall.
_ROUGH_TOLERANCE, _STALLED = 1e-4, 4
_COOLING, _DATA_PER_FIELD = 2.0, 10
_MEDIAN_ERROR = 0.7  # in scales or standard deviations
_SHORTEST = 2.0**-30
_DERIVATIVE_TOLERANCE, _DERIVATIVE_STEPS = 1e-6, 100

States = tuple[State, ...]


class Iterate(NamedTuple):
    """How far the iteration has come. The tuples have an entry per `Misfit`.

    Attributes
    ----------
    forces
        The slope of the prior's part of the objective, with respect to the state.
    tempering
        The factor on each set's noise; infinite until its residuals are known.
    mismatch, least, stalled
        The last step's squared length in standard deviations, the least so far, and its age.
    """

    states: States
    forces: States
    tempering: tuple[Array, ...]
    damping: tuple[Array, ...]
    steps: Int[Array, ""]
    mismatch: Float[Array, ""]
    least: Float[Array, ""]
    stalled: Int[Array, ""]
    converged: Bool[Array, ""]


class Objective(eqx.Module):
    """A prior and all data sets. `misfits` has those, by number, that are not linear Gaussian."""

    prior: Prior
    observations: tuple[Observations, ...]
    misfits: dict[int, Misfit]
    engine: Engine
    jitter: float = eqx.field(static=True)

    @classmethod
    def of(
        cls, prior: Prior, observations: tuple[Observations, ...], engine: Engine, jitter: float
    ) -> "Objective":
        misfits = {
            number: Misfit.of(prior, data, number)
            for number, data in enumerate(observations)
            if data.size and not data.is_linear_gaussian
        }
        return cls(prior, observations, misfits, engine, jitter)

    @property
    def each(self) -> tuple[Misfit, ...]:
        return tuple(self.misfits.values())

    def linearised(self, states: States, *softening: tuple[Array, ...]) -> tuple[Observations, ...]:
        """All data sets as linear and Gaussian ones, for a tempering and a damping if given."""
        sets = [data if data.size else _without_data(data) for data in self.observations]
        for (number, misfit), *own in zip(self.misfits.items(), states, *softening, strict=True):
            sets[number] = misfit.linearised(*own)
        return tuple(sets)

    def kriged(self, sets: tuple[Observations, ...], everywhere: bool = False) -> tuple:
        """The states at the kriging mean of linear `sets`, and that mean if it was needed."""
        at_nodes = everywhere or any(misfit.parts for misfit in self.each)
        at_points = not all(misfit.parts for misfit in self.each)
        field, at_data, amplitudes = kriging_mean(
            self.prior, sets, self.engine, self.jitter, at_nodes, at_points
        )
        states = tuple(
            misfit.state(self.seen(misfit, field) or [at_data[number]], amplitudes[number])
            for number, misfit in self.misfits.items()
        )
        if isinstance(field, FieldInTime):
            # Inside the function, dating errors would draw the mode towards weak fields.
            states = tuple(
                _plus_last(state, field.at_data[misfit.number][1]) if misfit.parts else state
                for state, misfit in zip(states, self.each, strict=True)
            )
        return states, field

    def seen(self, misfit: Misfit, field: Any) -> list[Array]:
        """What each linear part makes of a field at all nodes, or of a `FieldInTime`."""
        if not misfit.parts or not isinstance(field, FieldInTime):
            return [self.engine.predict(x, field[None])[0] for x in self.on_nodes(misfit)]
        there = field.at_data[misfit.number][0][misfit.data.operator._datum_of_rows]
        each = zip(self.steady(misfit, field.steady), misfit.parts, strict=True)
        return [_plus_dot(steady, field.course.rows(part), there) for steady, part in each]

    def on_nodes(self, misfit: Misfit) -> tuple[Operator, ...]:
        """The linear parts, as operators on the nodes of all epochs."""
        if not misfit.parts or (timing := misfit.timing) is None:
            return misfit.parts
        epochs: Any = self.prior._layout.times
        return tuple(AtEpochs.of(part, timing, epochs) for part in misfit.parts)

    def steady(self, misfit: Misfit, field: Any) -> list[Array]:
        """What they make of a field that is the same at all times."""
        seen = [self.engine.predict(part, field[None])[0] for part in misfit.parts]
        timing = misfit.timing
        return seen if timing is None else [x * timing.sees_constant for x in seen]

    def start(self) -> States:
        """At the prior mean, or at the field that the data name. Terms start at 0."""
        prior, states = self.prior, []
        given = (data.start for data in self.observations if data.start is not None)
        common = next(given, None)
        for misfit in self.each:
            if not misfit.parts:
                seen = [prior.mean_at(prior.locate(misfit.data._link))]
            else:
                field = common if misfit.data.start is None else misfit.data.start
                field = prior.mean_at(prior._layout.places) if field is None else field
                seen = self.steady(misfit, as_fields("start", field, prior.grid.size))
            states.append(misfit.state(seen, constant(np.zeros(misfit.n_terms))))
        return tuple(states)

    def descend(
        self, states: States, tolerance: float = TOLERANCE, progress: Progress = None
    ) -> Iterate:
        """Iterate from `states`."""

        def krige(now: Iterate) -> States:
            return self.kriged(self.linearised(now.states, _finite(now.tempering), now.damping))[0]

        now, rule = _begin(self.each, states), _Descent(self.each, tolerance)
        return loop.gauss_newton(krige, rule, now, is_concrete(self, now), progress)

    def optimum(
        self, tolerance: float = TOLERANCE, progress: Progress = None
    ) -> tuple[States, Array]:
        """The states there, and the number of steps. Under a trace a failure gives NaN."""
        start = self.start()
        if not is_eager(self, start):
            return self._traced_optimum(start, tolerance)
        has_other_data = any(data.size and data.is_linear_gaussian for data in self.observations)
        if not (has_other_data or any(map(np.any, map(is_defined, self.each, start)))):
            self._require_defined(start, "at the start")
        if self.engine.takes_times:
            # A long series holds many fields, and the step's length is that of them all.
            tolerance *= max(sum(misfit.data.size for misfit in self.each) / _DATA_PER_FIELD, 1)
        found = self.descend(start, tolerance, progress)
        if not found.converged and not np.isfinite(found.mismatch):
            raise ConvergenceError(
                "The search for the most probable field met values that are not finite. If the "
                f"data's function overflows, start nearer. Otherwise: {unsolved(self.jitter)}"
            )
        self._require_defined(found.states, "at the start, nor where the other data lead")
        if not found.converged:
            raise not_converged(float(found.mismatch))
        return found.states, found.steps

    def _require_defined(self, states: States, where: str) -> None:
        for (number, misfit), state in zip(self.misfits.items(), states, strict=True):
            misfit.require_defined(state, number, where)

    def _traced_optimum(self, start: States, tolerance: float) -> tuple[States, Array]:
        """Its derivatives follow from the optimum's being a fixed point of the step."""
        if not self.engine.is_traceable and any(misfit.function for misfit in self.each):
            raise UnsupportedError(
                f"The {self.engine.name} engine linearises data on the host, so not under jit, "
                "grad or fit. Condition first, then fit on the data sets in posterior.linearised, "
                "or use another engine."
            )

        def gap(states: States) -> States:
            return tuple(map(jnp.subtract, states, self.kriged(self.linearised(states))[0]))

        def solve(_: Any, states: States) -> tuple[States, Array]:
            found = self.descend(states, tolerance)
            sound = found.converged & _all(map(Misfit.defined, self.each, found.states))
            return tuple(jnp.where(sound, x, jnp.nan) for x in found.states), 1.0 * found.steps

        def solve_linear(linear: Callable, right: States) -> States:
            return jax.lax.custom_linear_solve(linear, right, _relax, _relax)

        states, steps = jax.lax.custom_root(gap, start, solve, solve_linear, has_aux=True)
        return states, steps.astype(int)


def roughly_linearised(
    prior: Prior, observations: tuple[Observations, ...], jitter: float
) -> tuple[Observations, ...]:
    """Linear Gaussian data that tell about as much: at the start, and without heavy tails."""

    def gaussian(data: Observations) -> Observations:
        if not data._is_matched:
            return data._with(likelihood=None)
        added = data.likelihood._first_guess(data.values)[1]  # type: ignore[union-attr]
        return data._with(likelihood=None, noise=jnp.sqrt(data.noise_variance + added))

    objective = Objective.of(prior, tuple(map(gaussian, observations)), StateSpace(), jitter)
    return objective.linearised(objective.start())


@jax.jit
def _plus_dot(start: Array, rows: Array, coefficients: Array) -> Array:
    return start + jnp.sum(rows * coefficients, axis=1)


@jax.jit
def _plus_last(state: State, added: Array) -> State:
    return state.at[-added.size :].add(added)


def not_converged(size: float | None = None) -> ConvergenceError:
    last = "" if size is None else f" (the last was {size**0.5:.2g} standard deviations long)"
    return ConvergenceError(
        f"The search for the most probable field did not converge in {loop.MOST_STEPS} steps"
        f"{last}. Start nearer, with the prior's mean or start= in Observations; check the data's "
        "units and that their noise is not too small; give data with outliers noise.StudentT; or "
        "give that more degrees of freedom."
    )


def _without_data(data: Observations) -> Observations:
    link = data.operator
    if isinstance(link, NonLinear):
        link = link.parts[0].take(np.zeros(0, int))
    return data._with(operator=link, likelihood=None)


def _all(masks: Any) -> Array:
    return jnp.stack([mask.all() for mask in masks]).all()


@jax.jit
def _finite(tempering: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(jnp.where(jnp.isfinite(own), own, 1.0) for own in tempering)


def _typical(misfit: Misfit, state: State) -> Array:
    """The residuals' size in units of the noise; infinite if none is defined."""
    sizes = abs(misfit.residual(state)) / jnp.sqrt(misfit.data.noise_variance)
    median = jnp.nanmedian(jnp.where(misfit.defined(state), sizes, jnp.nan))
    return jnp.where(jnp.isnan(median), jnp.inf, jnp.maximum(median / _MEDIAN_ERROR, 1.0))


@quick_jit
def _begin(misfits: tuple[Misfit, ...], states: States) -> Iterate:
    count, far = jnp.zeros((), int), jnp.full((), jnp.inf, float)
    forces, tempering = tuple(map(jnp.zeros_like, states)), tuple(map(_typical, misfits, states))
    damping = tuple(jnp.ones(misfit.data.size) for misfit in misfits)
    return Iterate(states, forces, tempering, damping, count, far, far, count, jnp.array(False))


class _Move(NamedTuple):
    """One set's part of a step.

    Attributes
    ----------
    force
        The prior's slope at its end.
    change
        What it does to the linearised data, in units of the noise.
    curvature
        The quadratic's curvature along it.
    excess
        For a share of it, how far the loss lies above its tangent.
    """

    force: State
    change: Float[Array, " n"]
    curvature: Array
    excess: Callable[[Array], Array]


def _move(misfit: Misfit, state: State, step: State, tempering: Array, damping: Array) -> _Move:
    residual, noise = misfit.quadratic(state, tempering, damping)
    tangent, defined = misfit.tangent(state), misfit.defined(state)
    change = tangent(step)
    left, moved = noise.whiten(jnp.column_stack([residual, change])).T

    def modelled(step: State) -> Array:
        return jnp.sum(noise.whiten((residual - tangent(step))[:, None]) ** 2) / 2

    def loss(share: Any) -> Array:
        return misfit.loss(
            jnp.where(defined, misfit.residual(state + share * step), 0.0), tempering
        )

    before = loss(0.0)
    rounding = 1e-10 * (abs(before) + misfit.data.size)
    return _Move(
        jnp.nan_to_num(-jax.grad(modelled)(step)),
        change / jnp.sqrt(misfit.data.noise_variance),
        moved @ moved,
        lambda share: loss(share) - before + share * (left @ moved) - rounding,
    )


class _Descent(loop.StepRule):
    """Steps that lower the negative log posterior."""

    misfits: tuple[Misfit, ...]
    tolerance: float

    def line(self, now: Iterate, kriged: States) -> loop.Line:
        misfits, tolerance = self.misfits, self.tolerance
        steps = tuple(map(jnp.subtract, kriged, now.states))
        moves = list(map(_move, misfits, now.states, steps, _finite(now.tempering), now.damping))
        pushes = [move.force - force for move, force in zip(moves, now.forces, strict=True)]
        of_prior = jnp.maximum(sum(map(jnp.dot, pushes, steps)), 0)
        size = of_prior + sum(move.curvature for move in moves)

        def too_long(share: Array) -> Array:
            rise = sum(move.excess(share) for move in moves) + of_prior * share**2 / 2
            return ~(rise <= 0.9 * share * size) & (share > _SHORTEST)

        def taken(share: Array) -> Iterate:
            def moved(start: States, by: Any) -> States:
                return tuple(x + share * dx for x, dx in zip(start, by, strict=True))

            states = moved(now.states, steps)
            typical = map(_typical, misfits, states)
            tempering = tuple(
                jnp.maximum(jnp.minimum(own / _COOLING, wanted), 1.0)
                for own, wanted in zip(now.tempering, typical, strict=True)
            )
            damping = tuple(
                jnp.where(own > 1, 1.0, jnp.minimum(abs(move.change), 1.0))
                for own, move in zip(now.tempering, moves, strict=True)
            )
            is_cold = _all(
                (a == 1) | jnp.isinf(b) for a, b in zip(now.tempering, tempering, strict=True)
            )
            least = jnp.where(is_cold, jnp.minimum(now.least, size), jnp.inf)
            stalled = jnp.where(is_cold & (size >= now.least), now.stalled + 1, 0)
            is_rough = size < _ROUGH_TOLERANCE * max(
                sum(misfit.data.size for misfit in misfits), 10
            )
            is_last = (stalled >= _STALLED) | (now.steps + 1 >= loop.MOST_STEPS)
            converged = is_cold & ((size < tolerance) | (is_rough & is_last))
            forces = moved(now.forces, pushes)
            return Iterate(
                states, forces, tempering, damping, now.steps + 1, size, least, stalled, converged
            )

        return loop.Line(too_long, taken)


def _relax(linear: Callable[[States], States], right: States) -> States:
    """Solve a system that is near the identity, by steps of least residual. NaN if it fails."""

    def dot(a: States, b: States) -> Array:
        return functools.reduce(jnp.add, map(jnp.dot, a, b))

    def is_far(residual: States) -> Array:
        return dot(residual, residual) > _DERIVATIVE_TOLERANCE**2 * dot(right, right)

    def step(state: tuple) -> tuple:
        value, residual, count = state
        image = linear(residual)
        length = dot(residual, image) / dot(image, image)
        # The system is not symmetric, and a length near 0 would never get anywhere.
        length = jnp.where(length > 0.1, length, 0.5)
        value = tuple(x + length * r for x, r in zip(value, residual, strict=True))
        return value, tuple(r - length * i for r, i in zip(residual, image, strict=True)), count + 1

    value, residual, _ = jax.lax.while_loop(
        lambda state: is_far(state[1]) & (state[2] < _DERIVATIVE_STEPS),
        step,
        (tuple(map(jnp.zeros_like, right)), right, 0),
    )
    roughly = dot(residual, residual) <= 1e-4 * dot(right, right)
    return tuple(jnp.where(roughly, x, jnp.nan) for x in value)
