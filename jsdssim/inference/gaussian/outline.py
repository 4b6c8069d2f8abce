"""Letting an engine see the outline of a problem, to refuse it or to name a better engine."""

import numpy as np

from jsdssim._checks.arrays import array_module, constant, on_device
from jsdssim.engines import Engine
from jsdssim.engines.base import Task
from jsdssim.engines.problem import IntegralData, KrigingProblem, PointData
from jsdssim.geometry import Sites
from jsdssim.model import Observations, Prior
from jsdssim.noise.gaussian import Independent, joined
from jsdssim.operators import NonLinear


def chosen_for(
    engine: Engine, prior: Prior, observations: tuple[Observations, ...], jitter: float, task: Task
) -> Engine:
    """The engine to use, from an outline of the problem that costs little.

    In it, no point lies on a node, the one column holds the values, and noise that is not known
    before an iteration is NaN.
    """
    if type(engine).chosen_for is Engine.chosen_for:
        return engine
    points: list[tuple] = []
    integral: list[tuple] = []
    for data in (data for data in observations if data.size):
        is_known = data.is_linear and not data._is_matched
        links = data.operator.parts if isinstance(data.operator, NonLinear) else [data.operator]
        for link in links:
            to, unknown = prior._resolved(link, on_nodes=False)[0], np.full(link.shape[0], np.nan)
            noise = data.noise_model if is_known else Independent(constant(unknown))
            values = data.values if is_known else unknown
            column = on_device(array_module(values).asarray(values)[:, None])
            (points if isinstance(to, Sites) else integral).append((to, noise, column))
    joint = None
    if points:
        sites, noises, columns = zip(*points, strict=True)
        column = on_device(array_module(columns).vstack(columns))
        joint = PointData(Sites.join(*sites), joined(noises), column)
    layout, sets = prior._layout, tuple(IntegralData(*parts) for parts in integral)
    outline = KrigingProblem(layout, layout.sites, prior.covariance, joint, sets, 1, jitter)
    return engine.chosen_for(outline, task)
