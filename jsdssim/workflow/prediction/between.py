"""A stored field between its nodes, and beyond them."""

from collections.abc import Callable

import numpy as np

from jsdssim.errors import InputError, UnsupportedError, warn_caller
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.interpolation import Interpolator
from jsdssim.geometry.lattice import Lattice
from jsdssim.model import Points
from jsdssim.points.directions import PARTS, as_angles, as_vectors
from jsdssim.workflow.prediction.stored import Continuation, Stored

_NEIGHBOURS = 24

Where = Callable[[np.ndarray], str]


def between_nodes(stored: Stored, places: Points, first: int, where: Where) -> np.ndarray:
    """Each realization's values. `first` is the number of the first point, which seeds the draws.

    A value is drawn given the nearest nodes. Cell means have no values between: a point takes that
    of its cell. `where` puts some of the points into words.
    """
    grid = stored.grids[places.layer or next(iter(stored.grids))]
    if stored.config and stored.config.cell_means and (lattice := Lattice.of(grid)):
        cells = lattice.node_at(*map(np.asarray, places.positions))
        if (cells < 0).any():
            raise InputError(
                f"The ensemble holds cell means, but no cell holds {where(cells < 0)}. "
                "Leave them out."
            )
        return np.vstack([block[:, cells] for block in stored.blocks()])
    outside = Interpolator(grid).locate(host_vectors(*places.positions))[1]
    timing = places.timing
    random = np.random.default_rng([0, first])

    def drawn(model: Continuation, forward: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        mean, variance = _kriged(stored, model, forward, places, outside)
        if (unknown := ~np.isfinite(mean).all(axis=0)).any():
            raise InputError(
                f"The prior's mean or drift has no value at {where(unknown)}. If the drift is a "
                "column, simulate these points with interpolate and at=; else leave them out."
            )
        return mean + np.sqrt(variance) * standard_draws(random, mean.shape)

    if period := stored.period:
        model, other = map(stored.model, PARTS)
        cosine = drawn(model, lambda fields: as_vectors(fields, period).real)
        sine = drawn(other, lambda fields: as_vectors(fields, period).imag)
        values = as_angles(cosine + 1j * sine, period)
    else:
        model = stored.model(places.layer)
        transform, nodes = model.transform, model.subject.nodes
        is_plain = not timing or (timing.derivative is None and timing.interval is None)
        if not is_plain and (stored.config and (stored.config.transform or stored.config.limits)):
            raise UnsupportedError(
                "This run has a transform or limits, so it gives neither rates nor means in time. "
                "Predict the values at two dates."
            )
        values = transform.back(drawn(model, lambda fields: transform.forward(fields[..., nodes])))
    if outside.any():
        fate = "return to the prior"
        if not model.knows_mean:
            fate = "keep the level of its edge, since the prior's mean is in files (see inputs=)"
        warn_caller(
            f"The ensemble's grid does not reach {where(outside)}. Far from it, predictions "
            f"{fate}. Are latitude and longitude swapped?"
        )
    return values


def standard_draws(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Draws that add their variance, and no sampling error to the mean."""
    draws = random.normal(size=shape)
    return (draws - draws.mean(axis=0)) / draws.std(axis=0, ddof=1) if len(draws) > 1 else draws


def _kriged(
    stored: Stored,
    model: Continuation,
    forward: Callable[[np.ndarray], np.ndarray],
    places: Points,
    outside: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Ordinary kriging, but simple kriging `outside` the grid, where the edge's level fades."""
    subject, is_simple, times = model.subject, outside & model.knows_mean, stored.times
    timing = places.timing
    if times is not None and timing is not None:
        time = np.asarray(timing.time)
        is_simple |= ((time < times[0]) | (time > times[-1])) & model.knows_mean
        is_simple |= timing.derivative is not None  # The weights of a rate do not sum to 1.
    located = Points(*places.positions, timing=timing if subject.prior.in_time else None)
    xyz = np.asarray(subject.prior.locate(located).xyz)
    means, variance = np.empty((stored.good.sum(), len(xyz))), np.empty(len(xyz))
    for ordinary, chosen in ((True, ~is_simple), (False, is_simple)):
        if chosen.any():
            # Among the nodes, a pair (posterior, fields) gives the same as its file.
            trend_error = stored.config is not None or not ordinary
            when = None if times is None or timing is None else (times, timing[chosen])
            kriged, variance[chosen] = subject.kriging(
                xyz[chosen], _NEIGHBOURS, ordinary=ordinary, trend_error=trend_error, when=when
            )
            means[:, chosen] = np.vstack([kriged(forward(block)) for block in stored.blocks()])
    if model.mean_error**2 > 0.01 * variance.mean():
        warn_caller(
            f"The prior's mean has finer detail than the file holds, so values between the nodes "
            f"may be off by {model.mean_error:.2g}. Give predict the pair (posterior, fields)."
        )
    return means, variance
