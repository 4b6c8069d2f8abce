"""When a prediction is for, and what an ensemble in time makes of it between its epochs."""

from typing import Any

import numpy as np

from jsdssim._checks.times import dates_as_years, per_time
from jsdssim.diagnostics._epochs import epochs_in_words
from jsdssim.diagnostics._timeline import Timeline, within_epochs
from jsdssim.errors import InputError, warn_caller
from jsdssim.geometry.timing import Timing
from jsdssim.inference.posterior import _timing_of
from jsdssim.workflow.prediction.between import standard_draws
from jsdssim.workflow.prediction.stored import Stored
from jsdssim.workflow.prediction.tables import Request

_MOST_FOR_CHANGE = 100  # realizations


def dated(
    stored: Stored, request: Request, time: Any, derivative: int | None, interval: Any
) -> tuple[Request, Timing | None]:
    """The request with a row for each datum at each of its times, and those times."""
    asked = {"time": time, "derivative": derivative, "interval": interval}
    asked = {key: value for key, value in asked.items() if value is not None}
    if (times := stored.times) is None:
        if asked or request.when:
            raise InputError(
                "Times were given, but the ensemble has no epochs. Leave time=, derivative= and "
                "interval= out, or simulate a prior in time."
            )
        return request, None
    own: dict[str, Any] = {"time": None, "derivative": 0, "interval": None} | request.when
    if (when := own | asked)["time"] is None:
        raise InputError(
            f"The ensemble is in time (epochs: {epochs_in_words(times)}), so a prediction needs a "
            "date. Give time=, or a table with a column of times."
        )
    count = request.link.shape[0]
    shape, timing = _timing_of((count,), when["time"], when["derivative"], when["interval"])
    assert timing is not None
    if shape != (count,):
        request = request.take(np.broadcast_to(np.arange(count), shape).ravel())
    differs = any(not np.array_equal(value, own[key]) for key, value in asked.items())
    if differs and request.observed is not None:
        request.observed = request.noise = None
        request.remark = "The predictions are at other times, or of another kind, than the data."
    if when["derivative"] != own["derivative"]:
        per, unit = per_time(stored.time_units), request.units
        request.units = unit and unit + per if when["derivative"] else unit.removesuffix(per)
    shown = when["time"] if np.asarray(when["time"]).dtype.kind == "M" else None
    shown = dates_as_years(when["time"]) if shown is None else shown
    request.columns["time"] = np.broadcast_to(shown, shape).ravel()
    if not request.link.gives_values_of(None) and (lost := ~within_epochs(times, timing)).any():
        raise InputError(
            f"The ensemble's epochs ({epochs_in_words(times)}) do not give "
            f"{request.where(np.arange(lost.size), lost)}. An operator's data must lie at an "
            "epoch, or within the span of four or more. posterior.predict takes any date."
        )
    return request, timing


def through_time(
    stored: Stored, link: Any, timing: Timing, first: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each realization's data, and the numbers of the points that are still to be kriged.

    `first` is the number of the first datum, which seeds the draws of what the epochs lack.
    """
    assert stored.times is not None
    forward = Timeline(link, timing, stored.grid, stored.times, stored.engine)
    values = np.vstack([forward(block) for block in stored.blocks()])
    if link.gives_values_of(None):
        return values, forward.between
    lack = forward.variance(next(stored.blocks())[:_MOST_FOR_CHANGE])
    if len(values) > 1 and (share := np.mean(lack > values.var(axis=0))) > 0.1:
        warn_caller(
            f"The ensemble's epochs are too far apart for {share:.0%} of these data: most of their "
            "deviation is a rough estimate of what lies between the epochs. Simulate closer "
            "epochs, or use posterior.predict."
        )
    draws = standard_draws(np.random.default_rng([1, first]), values.shape)
    return values + np.sqrt(lack) * draws, forward.between
