"""Letting an engine see the outline of a problem, to refuse it or to name a better engine."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import lsqr

from jsdssim._checks.arrays import array_module, constant, is_concrete, on_device
from jsdssim.engines import Engine, quadrature
from jsdssim.engines.base import Task
from jsdssim.engines.problem import IntegralData, KrigingProblem, PointData
from jsdssim.geometry import Sites
from jsdssim.inference.gaussian.dates import dated_covariance, with_dating_noise
from jsdssim.inference.gaussian.regions import warn_if_sources_lie_outside
from jsdssim.model import Observations, Prior
from jsdssim.noise.gaussian import Independent, joined


def chosen_for(
    engine: Engine, prior: Prior, observations: tuple[Observations, ...], jitter: float, task: Task
) -> Engine:
    """The engine to use. A grid that is too coarse for the data's noise is warned of."""
    if type(engine).chosen_for is not Engine.chosen_for:
        engine = engine.chosen_for(_outline(prior, observations, jitter), task)
    warn_of_quadrature(engine, prior, observations, jitter)
    return engine


def warn_of_quadrature(
    engine: Engine, prior: Prior, observations: tuple[Observations, ...], jitter: float
) -> None:
    integral = tuple(x for x in observations if x.is_linear_gaussian and x.operator.shape[1])
    if integral and not prior.in_time:
        outline = _outline(prior, integral, jitter)
        quadrature.warn_if_coarse(outline, engine.uses_quadrature)
        if is_concrete(prior, integral):
            warn_if_sources_lie_outside(prior, outline)


def _outline(prior: Prior, observations: tuple[Observations, ...], jitter: float) -> KrigingProblem:
    """In it, no point lies on a node, and the one column holds the values.

    Those and their noise are NaN if they are not known before an iteration.
    """
    points: list[tuple] = []
    integral: list[tuple] = []
    for data in (data for data in observations if data.size):
        prior._check_timing(data.timing)
        is_known, data = data.is_linear_gaussian, with_dating_noise(prior, data)
        links = data.operator._linear_parts or (data._link,)
        for link in links:
            to, unknown = prior._resolved(link, on_nodes=False)[0], np.full(link.shape[0], np.nan)
            noise = data.noise_model if is_known else Independent(constant(unknown))
            values = _without_nuisance(data) if is_known else unknown
            column = on_device(array_module(values).asarray(values)[:, None])
            if isinstance(to, Sites):
                points.append((to, noise, column))
            else:
                timing = data.timing and data.timing[data.operator._datum_of_rows]
                integral.append((to, noise, column, timing))
    joint = None
    if points:
        sites, noises, columns = zip(*points, strict=True)
        column = on_device(array_module(columns).vstack(columns))
        joint = PointData(Sites.join(*sites), joined(noises), column)
    layout, sets = prior._layout, tuple(IntegralData(*parts) for parts in integral)
    covariance = dated_covariance(prior, observations)
    return KrigingProblem(layout, layout.sites, covariance, joint, sets, 1, jitter)


def _without_nuisance(data: Observations) -> Any:
    """The values, less what their nuisance terms could explain if that is known."""
    if data.nuisance is None or not is_concrete(data.values, data.nuisance):
        return data.values
    columns = np.asarray(data.nuisance)
    return (
        np.asarray(data.values) - columns @ lsqr(columns, np.asarray(data.values), iter_lim=20)[0]
    )
