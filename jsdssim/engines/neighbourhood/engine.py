"""The settings of the neighbourhood engine, and its three jobs."""

from types import ModuleType
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jsdssim._checks.arrays import as_count
from jsdssim.engines import dense, quadrature
from jsdssim.engines.base import Engine, Evidence, HeldOut, Job, Solution, Task
from jsdssim.engines.low_rank import LowRank
from jsdssim.engines.neighbourhood import in_time, likelihood
from jsdssim.engines.neighbourhood.solution import (
    NeighbourhoodSolution,
    has_few_points,
    needs_matrix,
)
from jsdssim.engines.neighbourhood.terms import width_of
from jsdssim.engines.problem import KrigingProblem
from jsdssim.engines.spectra import last_degrees
from jsdssim.errors import UnsupportedError
from jsdssim.geometry import Sites

_MOST_HELD_OUT = 8000  # Blocks are left out by a matrix of all data there.


class Neighbourhood(Engine):
    """Krige each node from its nearest earlier nodes, at a cost linear in nodes and point data.

    A prior of low rank goes to `LowRank` instead.

    Parameters
    ----------
    neighbours
        The size of a neighbourhood. Errors fall as it grows, but time grows with its square. In
        time it is that of one term of the covariance, and a sum of terms takes more.
    """

    name: ClassVar[str] = "neighbourhood"
    neighbours: int = eqx.field(static=True)

    def __init__(self, neighbours: int = 30) -> None:
        self.neighbours = as_count("neighbours", neighbours)

    def solve(self, problem: KrigingProblem) -> Solution:
        return NeighbourhoodSolution.of(problem._in_standard_form(), self.neighbours)

    def evidence(self, problem: KrigingProblem) -> Evidence:
        points = problem.without_integral()
        if points.points is None:
            found = None
        elif has_few_points(problem, self.neighbours):
            found = dense.evidence(points)
        else:
            found = _likelihood(problem).evidence(points, self.neighbours)
        if found is not None and not problem.integral:
            return found
        solution = NeighbourhoodSolution.of(problem, self.neighbours)
        of_points = 0.0 if found is None else found.log_determinant
        return Evidence(solution.gram, solution.log_determinant + of_points)

    def held_out(self, problem: KrigingProblem, block: np.ndarray) -> HeldOut:
        if problem.integral:
            raise UnsupportedError(
                "The neighbourhood engine cross-validates point data only. For integral data, use "
                "the exact engine."
            )
        problem = problem._in_standard_form()
        if has_few_points(problem, self.neighbours):
            return dense.held_out(problem, block)
        return _likelihood(problem).held_out(problem, block, self.neighbours)

    def floats_needed(self, problem: KrigingProblem, job: Job) -> tuple[int, str]:
        points, walks = problem.without_integral(), job == "condition" or bool(problem.integral)
        k, n_nodes = min(self.neighbours, problem.nodes.size + problem.n_points), problem.nodes.size
        if problem.nodes.time is not None:
            k = 2 * width_of(problem.covariance, k)
        floats = walks * (4 * k * n_nodes + 8 * k**2)
        if not has_few_points(problem, self.neighbours):
            return floats + 10 * k * problem.n_points, "Use fewer neighbours, nodes or data."
        floats += dense.floats_needed(points, job, with_nodes=False)
        if problem.n_points and needs_matrix(problem):
            remedy = (
                "A noise matrix or a covariance matrix ties each node to all point data. Give one "
                "standard deviation per datum and a covariance model, or use a coarser grid."
            )
            return floats + walks * 2 * n_nodes * problem.n_points, remedy
        return floats, "Use fewer neighbours or a coarser grid."

    def chosen_for(self, problem: KrigingProblem, task: Task) -> Engine:
        """Under a prior of low rank, near nodes do not screen far ones. Its own engine is exact."""
        is_cut = self.neighbours < problem.nodes.size + problem.n_points
        if not (is_cut or quadrature.has_form(problem)) or problem.covariance.nodes_only:
            return self
        if (
            task.job != "condition"
            and not problem.integral
            and has_few_points(problem, self.neighbours)
        ):
            return self
        found = LowRank().prepared(problem, task)
        if found is None or (task.job == "held_out" and problem.n_points > _MOST_HELD_OUT):
            return self
        is_singular = (found.rank or 0) < problem.nodes.size + problem.n_points
        is_exact = not found.uses_quadrature and quadrature.holds_prior(problem)
        return (
            found
            if is_exact or (is_cut and (is_singular or last_degrees(problem.covariance) is None))
            else self
        )

    def _fields_at(self, solution: NeighbourhoodSolution, sites: Sites) -> Array:
        return solution.fields_at(sites)


def _likelihood(problem: KrigingProblem) -> ModuleType:
    return likelihood if problem.nodes.time is None else in_time
