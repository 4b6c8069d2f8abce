"""Filling up small sets of point data, so that those of similar size share a compiled program."""

import dataclasses

import numpy as np

from jsdssim._checks.arrays import constant, is_eager
from jsdssim.engines.problem import KrigingProblem, PointData
from jsdssim.geometry.sites import take_sites
from jsdssim.noise.gaussian import Independent

_LEAST_STEP, _MOST_FILLED = 32, 1024  # For more data, the filling would cost more than compiling.
_BOUNDLESS = 1e200


def in_size_class(problem: KrigingProblem) -> KrigingProblem:
    """With up to a quarter more data at the end, so noisy that they tell nothing."""
    points, count = problem.points, problem.n_points
    if points is None or problem.integral or count > _MOST_FILLED:
        return problem
    if not (points.noise.is_independent and is_eager(problem)):
        return problem
    more = -count % max(2 ** (count.bit_length() - 3), _LEAST_STEP)
    filled = PointData(
        take_sites(points.sites, np.pad(np.arange(count), (0, more))),
        Independent(constant(np.r_[np.asarray(points.noise.variance), [_BOUNDLESS] * more])),
        constant(np.pad(np.asarray(points.columns), ((0, more), (0, 0)))),
    )
    return dataclasses.replace(problem, points=filled)
