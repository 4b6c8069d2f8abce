"""The default engine, which picks one of the others."""

from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jsdssim._checks.arrays import readable
from jsdssim._runtime.memory import memory_size
from jsdssim.engines import quadrature
from jsdssim.engines.base import Engine, Evidence, HeldOut, Solution, Task
from jsdssim.engines.exact import Exact
from jsdssim.engines.iterative import Iterative
from jsdssim.engines.low_rank import LowRank
from jsdssim.engines.neighbourhood import Neighbourhood
from jsdssim.engines.problem import IntegralData, KrigingProblem
from jsdssim.engines.state_space import StateSpace
from jsdssim.engines.state_space.engine import layout_for
from jsdssim.errors import UnsupportedError
from jsdssim.operators.epochs import BETWEEN, epoch_at

# Numbers in the exact engine's memory: for some 8,000 nodes or points, and as a last resort 16,000.
_QUICK, _BEARABLE = 4 * 8000**2, 4 * 16_000**2
_LOW_RANK_PRODUCTS, _SMOOTHER = 2e12, 5e11
_NEIGHBOURS = 30, 60, 120
# Below this noise variance per datum, as a share of the signal's, the exact engine's jitter shows.
_PRECISE = 1e-10


class Auto(Engine):
    """Take the exact engine where it is right and quick, and else the one that suits.

    `posterior.engine` is the one that was taken. An approximate one is measured, and replaced
    until its mean is within 0.1 standard deviations and its spread within 10 %.
    """

    name: ClassVar[str] = "auto"

    _rejected: int = eqx.field(static=True, init=False, default=0)  # The neighbours last tried.

    def __repr__(self) -> str:
        return "Auto()"

    def chosen_for(self, problem: KrigingProblem, task: Task) -> Engine:
        if self._rejected:
            return self._next(problem, task)
        if problem.grid.times is not None:
            return _in_time(problem, task)
        is_quick = _exact_fits(problem, task, _QUICK)
        if not is_quick or _calls_for_low_rank(problem, task):
            found = LowRank().prepared(problem, task)
            if found is not None and (is_quick or _is_worthwhile(found, problem, task)):
                return found
        if is_quick or (task.job == "held_out" and problem.integral):
            return Exact()
        if problem.integral and Iterative().suits(problem, task):
            return Iterative()
        if task.job != "condition" and _exact_fits(problem, task, _BEARABLE):
            return Exact()  # The other engines' evidence is not measured.
        return Neighbourhood(_NEIGHBOURS[0])

    def after(self, taken: Engine) -> Engine | None:
        if not isinstance(taken, Neighbourhood) or taken.neighbours >= _NEIGHBOURS[-1]:
            return None
        again = Auto()
        object.__setattr__(again, "_rejected", taken.neighbours)
        return again

    def _next(self, problem: KrigingProblem, task: Task) -> Engine:
        if self._rejected > _NEIGHBOURS[0]:
            if _exact_fits(problem, task, _BEARABLE):
                return Exact()
            if Iterative().suits(problem, task):
                return Iterative()
        return Neighbourhood(2 * self._rejected)

    def solve(self, problem: KrigingProblem) -> Solution:
        return self.chosen_for(problem, Task("condition")).solve(problem)

    def evidence(self, problem: KrigingProblem) -> Evidence:
        return self.chosen_for(problem, Task("evidence")).evidence(problem)

    def held_out(self, problem: KrigingProblem, block: np.ndarray) -> HeldOut:
        return self.chosen_for(problem, Task("held_out")).held_out(problem, block)


def _in_time(problem: KrigingProblem, task: Task) -> Engine:
    is_quick = _exact_fits(problem, task, _QUICK)
    try:
        layout = layout_for(problem)
        if problem.integral:
            return StateSpace().chosen_for(problem, task)
        # The exact engine's work, where each covariance is a sum over the degrees.
        size = problem.n_points + problem.nodes.size * (task.job == "condition")
        rival = size**2 * (size + 100 * (layout.process_of.max() + 1)) if is_quick else _SMOOTHER
        if 2 * problem.n_points * (2 * layout.size * layout.order) ** 2 < rival:
            found = StateSpace().chosen_for(problem, task)
            if found.work(problem) < rival:
                return found
    except UnsupportedError:
        if not all(map(partial(_is_on_epochs, problem), problem.integral)):
            raise
    if is_quick or (task.job != "condition" and _exact_fits(problem, task, _BEARABLE)):
        return Exact()
    return Neighbourhood(_NEIGHBOURS[0])


def _is_on_epochs(problem: KrigingProblem, data: IntegralData) -> bool:
    timing: Any = data.timing
    epoch = readable(epoch_at(problem.grid.times, timing))  # type: ignore[arg-type]
    return timing.error is None and (epoch is None or bool(np.all(epoch != BETWEEN)))


def _exact_fits(problem: KrigingProblem, task: Task, most: int) -> bool:
    floats = Exact().floats_needed(problem, task.job)[0]
    # The data's rows may take as much again.
    return floats <= min(2 * most, memory_size() // 8) and (
        task.job != "condition" or 4 * problem.nodes.size**2 <= most
    )


def _calls_for_low_rank(problem: KrigingProblem, task: Task) -> bool:
    """Whether the exact engine would be off by its quadrature or by its rounding."""
    has_form = not task.on_nodes and quadrature.has_form(problem)
    if has_form and quadrature.holds_prior(problem):
        return True
    if has_form and quadrature.error_of(problem) > quadrature.NEGLIGIBLE:
        return True
    for data in problem.sets:
        if (known := readable((data.noise, data.columns))) is not None:
            noise, signal = np.asarray(known[0].variance), np.mean(np.asarray(known[1]) ** 2)
            if 0 < np.median(noise) < _PRECISE * max(data.size, 100) * signal:
                return True
    return False


def _is_worthwhile(engine: LowRank, problem: KrigingProblem, task: Task) -> bool:
    """Whether it is quick, or else no other engine would be right."""
    rows = problem.nodes.size * (task.job == "condition") + 2 * problem.n_data
    is_quick = rows * (engine.rank or 0) ** 2 <= _LOW_RANK_PRODUCTS
    return is_quick or not Iterative().suits(problem, task)
