"""The state-space engine's jobs, and its choice of knots."""

import copy
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import array_module, as_positive, constant, on_device, readable
from jsdssim._checks.times import durations_as_years
from jsdssim._runtime.compiling import eagerly, quick_jit
from jsdssim._runtime.memory import memory_size
from jsdssim.engines import quadrature
from jsdssim.engines.base import Engine, Evidence, HeldOut, Job, Means, Solution, Task
from jsdssim.engines.problem import KrigingProblem, PointData
from jsdssim.engines.state_space import knots as knot_rules
from jsdssim.engines.state_space import slots, solution
from jsdssim.engines.state_space.basis import Basis, Layout
from jsdssim.engines.state_space.compiling import scan_jit
from jsdssim.engines.state_space.smoother import Data, Seen, smooth
from jsdssim.errors import InputError, UnsupportedError, warn_caller
from jsdssim.geometry.sites import first_at_place, take_sites, unit_vectors
from jsdssim.geometry.timing import Timing
from jsdssim.operators import Operator

# In floating-point operations for one solve: what is spent without asking whether it is needed,
# what is spent under a trace, where that cannot be asked, and the most.
_TRIFLING, _UNMEASURED, _MOST = 2e9, 3e10, 3e12
_MOST_KNOTS, _MOST_BLOCKS, _MEASURED_ROWS = 10**6, 500, 30_000
_WARNED, _DOMINANT = 0.3, 1e6
_REMEDY = "Use fewer times, a spectrum that ends earlier, or engines.StateSpace with a longer step."

_basis_of = quick_jit(Basis.of)


class StateSpace(Engine):
    """A smoother for `covariance.Evolving`, in time and memory linear in the epochs and the data.

    The coefficients of the prior's harmonics, with their rates, are the state at a series of knots.
    Time grows with the cube of their number. Data may be of any operator, at any time.

    Parameters
    ----------
    step
        The time between knots. By default, steps are halved wherever the data could tell.

    Attributes
    ----------
    knots
        On the engine of a posterior, the knots that it took. The prior's times are among them.
    """

    name: ClassVar[str] = "state_space"
    takes_times: ClassVar[bool] = True

    step: float | None = eqx.field(static=True)
    _knots: tuple[float, ...] = eqx.field(static=True)
    _layout: Layout | None

    def __init__(self, step: float | None = None) -> None:
        self.step = None if step is None else float(as_positive("step", durations_as_years(step)))
        self._knots, self._layout = (), None

    def __repr__(self) -> str:
        if self._layout is None:
            return f"StateSpace(step={self.step})"
        return f"StateSpace of {self._layout.size:,} functions at {len(self._knots):,} knots"

    @property
    def knots(self) -> np.ndarray:
        return np.array(self._knots)

    @property
    def uses_quadrature(self) -> bool:
        return self._layout is not None and self._layout.places is not None

    def chosen_for(self, problem: KrigingProblem, task: Task) -> "StateSpace":
        layout, timing = layout_for(problem), _timing(problem)
        epochs = slots.known(Timing(problem.grid.times)).time  # type: ignore[arg-type]
        span = [f(np.concatenate(slots.ends(timing))) for f in (min, max) if timing.time.size]
        knots = np.unique(
            np.r_[self.knots, span, epochs[: epochs.size * (task.job == "condition")]]
        )
        if self.step is not None:
            if np.ptp(knots) > _MOST_KNOTS * self.step:
                raise InputError(
                    f"A step of {self.step:g} takes over {_MOST_KNOTS:,} knots from {knots[0]:g} "
                    f"to {knots[-1]:g}. Give it in the unit of the times, or leave it out."
                )
            knots = knot_rules.regular(knots, float(epochs[0]), self.step)
        elif timing.time.size:
            knots = self._refined(layout, knots, timing, problem)
        return self._with(layout, knots)

    def _refined(
        self, layout: Layout, knots: np.ndarray, timing: Timing, problem: KrigingProblem
    ) -> np.ndarray:
        def within(most: float) -> Any:
            return lambda knots: (
                knot_rules.work(layout, knots, timing) <= most
                and (_floats(layout, knots, timing) <= memory_size() // 32)
            )

        every = np.union1d(knots, np.concatenate(slots.ends(timing)))
        if timing.interval is None and within(_TRIFLING)(every):
            return every
        if (need := _information(layout, problem, timing)) is not None:
            return knot_rules.refined(knots, timing, need, within(_MOST))
        if self._knots:
            return knots
        most = _UNMEASURED + 3 * knot_rules.work(layout, knots, timing)
        return knot_rules.refined(knots, timing, knot_rules.crowding(layout, timing), within(most))

    def _with(self, layout: Layout, knots: np.ndarray) -> "StateSpace":
        found = copy.copy(self)
        object.__setattr__(found, "_layout", layout)
        object.__setattr__(found, "_knots", tuple(knots.tolist()))
        return found

    def _prepared(self, problem: KrigingProblem, job: Job) -> "StateSpace":
        return self.chosen_for(problem, Task(job)) if self._layout is None else self

    def _need(self, problem: KrigingProblem) -> np.ndarray:
        """What the data tell of each step's bridges; 0 if that cannot be known."""
        timing = _timing(problem)
        is_exact = timing.interval is None and np.isin(timing.time, self.knots).all()
        need = None if is_exact else _information(self._layout, problem, timing)  # type: ignore[arg-type]
        return np.zeros(self.knots.size) if need is None else need(self.knots)

    def _finer(self, problem: KrigingProblem) -> "StateSpace | None":
        steps = np.flatnonzero(self._need(problem)[:-1] > knot_rules.TOLERANCE / 100)
        if not steps.size:
            return None
        new = self.knots[steps] + np.diff(self.knots)[steps] * np.array([[0.25], [0.5], [0.75]])
        return self._with(self._layout, np.union1d(self.knots, new))  # type: ignore[arg-type]

    def _warn_if_coarse(self, problem: KrigingProblem) -> None:
        if (need := self._need(problem)).max() > _WARNED:
            start = self.knots[need.argmax()]
            warn_caller(
                f"The data resolve changes between the knots, worst after {start:g}, where those "
                f"stand {need.max() ** 0.5:.2g} times above the noise. They count as noise, so the "
                "mean and the rates may be off. Give engines.StateSpace a shorter step."
            )

    def _parts(self, problem: KrigingProblem) -> tuple[Basis, Data]:
        layout, timing, knots = self._layout, _timing(problem), self.knots
        assert layout is not None
        first, count = slots.steps_of(knots, timing, layout.order > 1)
        width, record = int(count.max(initial=1)), _records(problem, timing)
        basis, sets = _basis_of(layout, problem), problem.sets
        rows = [solution.rows_of(basis, _link(data)) for data in sets]
        noise = [data.noise.variance for data in sets]
        rows, noise = _stacked([jnp.zeros((0, layout.size)), *rows], [jnp.zeros(0), *noise])
        packed = slots.Slots.of(knots, first, width, record)
        seen = Seen(rows, on_device(timing))
        return basis, Data(seen, noise, problem.columns, constant(record), packed, problem.jitter)

    def solve(self, problem: KrigingProblem) -> Solution:
        own = self._prepared(problem, "condition")
        own._warn_if_coarse(problem)
        return solution.solve(own, problem)

    def means(self, problem: KrigingProblem, at_nodes: bool, at_points: bool) -> Means:
        own = self._prepared(problem, "condition")
        basis, data = own._parts(problem)
        smoothed, there = solution.smoothed_of(basis, data), None
        if at_points and problem.points is not None:
            terms: Any = [(problem.points.sites, problem.points.sites.timing)]
            targets = solution.Targets.of(basis, own.knots, terms, data.slots.width)
            there = targets.values(basis, solution.means_of(smoothed))
        return Means(smoothed.gram, None, there, solution.DataCourse(smoothed, data))

    def evidence(self, problem: KrigingProblem) -> Evidence:
        own = self._prepared(problem, "evidence")
        own._warn_if_coarse(problem)
        return _evidence(*own._parts(problem))

    def held_out(self, problem: KrigingProblem, block: np.ndarray) -> HeldOut:
        basis, data = self._prepared(problem, "held_out")._parts(problem)
        alone = solution.left_out_alone(solution.smoothed_of(basis, data), data)
        redone = np.arange(block.max() + 1)
        if redone.size == block.size:
            # Taking a datum out of a solution that it dominates would leave only rounding.
            is_sound = (alone.variance > 0) & (alone.variance < _DOMINANT * data.noise)
            if (known := readable(is_sound)) is None:
                return alone._replace(variance=jnp.where(is_sound, alone.variance, np.nan))
            if not (redone := block[~np.asarray(known)]).size:
                return alone
        if redone.size > _MOST_BLOCKS:
            raise UnsupportedError(
                "The state-space engine solves once for each block, and for each exact datum that "
                f"is left out alone. It takes {_MOST_BLOCKS}, not {redone.size:,}. Join them into "
                "folds."
            )
        masks = constant(block == redone[:, None])
        missed, variance = solution.left_out_in_blocks(basis, data, masks, alone)
        return HeldOut(missed, variance, alone.gram, missed, alone.right)

    def predict(self, operator: Operator, fields: ArrayLike) -> Float[Array, "... n_data"]:
        """The data that fields give, by way of their harmonics where the operator has those."""
        return operator(fields) if self.uses_quadrature else quadrature.predict(operator, fields)

    def floats_needed(self, problem: KrigingProblem, job: Job) -> tuple[int, str]:
        if self._layout is None:
            return 0, ""
        timing = _timing(problem)
        y = (
            knot_rules.width_of(self._layout, self.knots, timing)
            * self._layout.size
            * self._layout.order
        )
        of_epochs = 3 * problem.grid.n_epochs * y**2 * (job == "condition")
        return _floats(self._layout, self.knots, timing) + of_epochs, _REMEDY

    def work(self, problem: KrigingProblem) -> float:
        """Roughly the floating-point operations of a solve, on the engine of a posterior."""
        return knot_rules.work(self._layout, self.knots, _timing(problem))  # type: ignore[arg-type]


def layout_for(problem: KrigingProblem) -> Layout:
    """It raises unless the engine takes this problem."""
    if problem.grid.times is None:
        raise UnsupportedError(
            "The state-space engine is for a prior in time, such as one with "
            "covariance.Evolving(model, length). Use another engine."
        )
    if not all(data.noise.is_independent for data in problem.sets):
        raise UnsupportedError(
            "A noise matrix ties dates together, so the state-space engine cannot take them in "
            "turn. Give shared errors as nuisance terms with nuisance_deviation=, or use the exact "
            "engine."
        )
    return Layout.of(problem)


def _link(data: Any) -> Any:
    return data.sites if isinstance(data, PointData) else data.operator


def _timing(problem: KrigingProblem) -> Timing:
    each: Any = [x.sites.timing if isinstance(x, PointData) else x.timing for x in problem.sets]
    return slots.known(Timing.join([Timing(np.zeros(0)), *map(slots.known, each)]))  # type: ignore[arg-type]


def _records(problem: KrigingProblem, timing: Timing) -> np.ndarray:
    """A number for each datum. Those with one place, date and dating error share it."""
    own = np.arange(problem.n_data)
    if timing.record is None:
        return own
    xyz, is_placed = np.zeros((own.size, 3)), np.zeros(own.size, bool)
    first = problem.n_points
    for data in problem.integral:
        if (places := readable(data.places)) is not None:
            xyz[first : first + data.size] = unit_vectors(*places)
            is_placed[first : first + data.size] = True
        first += data.size
    error = np.asarray(timing.error)
    apart = np.where(is_placed & (error > 0), -1, own)
    keys = np.column_stack([first_at_place(xyz), timing.time, error, timing.record, apart])
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _floats(layout: Layout, knots: np.ndarray, timing: Timing) -> int:
    m, width = layout.size * layout.order, knot_rules.width_of(layout, knots, timing)
    return (width + 1) * m * m * (
        2 * knots.size + 10 * (width + 1)
    ) + 3 * timing.time.size * layout.size


def _information(layout: Layout, problem: KrigingProblem, timing: Timing) -> Any:
    """`knots.information` of a sample of the data, or None if their values cannot be read."""
    if (known := readable(problem)) is None or not known.n_data:
        return None
    noise = np.concatenate([data.noise.variance for data in known.sets])
    if np.isnan(noise).any():
        return None
    share, rows, kept, first = min(_MEASURED_ROWS / noise.size, 1), [], [], 0
    basis = eagerly(_basis_of, layout, known)
    for data in known.sets:
        link, some = _link(data), np.arange(data.size)
        if share < 1:
            some = np.random.default_rng(0).permutation(some)[: int(share * data.size) + 1]
            link = take_sites(link, some) if isinstance(data, PointData) else link.take(some)
        rows.append(np.asarray(eagerly(solution.rows_of, basis, link)))
        kept.append(first + some)
        first += data.size
    index = np.concatenate(kept)
    timing = jax.tree.map(lambda leaf: leaf[index], timing)
    return knot_rules.information(basis, timing, np.vstack(rows), noise[index], share)


def _stacked(*lists: list[Any]) -> list[Any]:
    return [on_device(array_module(parts).concatenate(parts)) for parts in lists]


@scan_jit
def _evidence(basis: Basis, data: Data) -> Evidence:
    smoothed = smooth(basis, data, keep=False)
    return Evidence(smoothed.gram, smoothed.log_determinant)
