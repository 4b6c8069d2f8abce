"""Operators with a factor on each datum: fields that change in time, and travel times."""

from collections.abc import Mapping
from typing import Any, overload

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_floats, as_one_or_each, as_positions, as_positive, require
from jsdssim._checks.times import dates_as_years, durations_as_years
from jsdssim.errors import InputError
from jsdssim.geometry import Grid, arc, unit_vectors
from jsdssim.geometry.coverage import known_together
from jsdssim.operators.averages import path_average
from jsdssim.operators.base import Indirect, Operator, as_operator
from jsdssim.operators.layers import Same, Stack
from jsdssim.operators.potential import as_grid


class Weighted(Operator):
    """See `weighted`."""

    operator: Operator
    factor: Float[Array, " n_data"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def positions(self) -> tuple[Array, Array] | None:
        return self.operator.positions

    def rows(self, index: Array) -> Array:
        return self.factor[index, None] * self.operator.rows(index)

    def harmonic_rows(self, index: Array, max_degree: int) -> Array | None:
        rows = self.operator.harmonic_rows(index, max_degree)
        return None if rows is None else self.factor[index, None] * rows

    @property
    def has_harmonic_form(self) -> bool:
        return self.operator.has_harmonic_form


@overload
def weighted(operator: Operator | ArrayLike, factor: ArrayLike) -> Operator: ...
@overload
def weighted(operator: Same, factor: ArrayLike) -> Same: ...
def weighted(operator: Any, factor: ArrayLike) -> Any:
    """The operator whose data are those of `operator` times `factor`: one number, or one each.

    For a layer that holds a rate of change, the factor is each datum's time since the epoch.
    A `timedelta64` counts in years, and `epoch_weights` takes dates as decimal years.
    With `magnetic_elements`, the factor multiplies the field vector, and not the element.
    """
    if isinstance(operator, Indirect):
        return operator._through(lambda field: weighted(field, factor))
    operator = as_operator(operator)
    if isinstance(operator, Stack):
        return Stack(operator.names, tuple(weighted(part, factor) for part in operator.parts))
    factor = durations_as_years(factor)
    return Weighted(operator, as_one_or_each("The weight", factor, operator.shape[0], "datum"))


def epoch_weights(epochs: Mapping[str, float], times: ArrayLike) -> dict[str, np.ndarray]:
    """For layers at `epochs`, the factors that interpolate linearly to each datum's time."""
    epochs = {name: dates_as_years(epoch) for name, epoch in epochs.items()}
    knots = np.sort(as_floats("epochs", list(epochs.values()), 1))
    if knots.size == 0 or (np.diff(knots) == 0).any():
        raise InputError(f"Each layer needs an epoch of its own, but the epochs are {epochs}.")
    at = np.asarray(as_floats("The time of each datum", dates_as_years(times), (0, 1)))
    span = f"within the layers' epochs, {knots[0]:g} to {knots[-1]:g}"
    require("The time of each datum", at, lambda t: (t >= knots[0]) & (t <= knots[-1]), span)
    return {name: np.interp(at, knots, knots == epoch) for name, epoch in epochs.items()}


def travel_time(
    grid: Grid,
    start_lat: ArrayLike,
    start_lon: ArrayLike,
    end_lat: ArrayLike,
    end_lon: ArrayLike,
    speed: ArrayLike,
    major_arc: ArrayLike = False,
) -> Operator:
    """Delays in seconds along great circles, from a field of speed anomalies in per cent.

    This is ray theory, to first order in the anomaly: a faster path has a negative delay.

    Parameters
    ----------
    speed
        The reference speed in km/s at the grid's radius: one number, or one per path.
    grid, start_lat, start_lon, end_lat, end_lon, major_arc
        As for `path_average`.
    """
    ends = start_lat, start_lon, end_lat, end_lon
    seconds = reference_times(grid, *ends, speed, major_arc)
    return weighted(path_average(grid, *ends, major_arc), -seconds / 100)


def reference_times(
    grid: Grid,
    start_lat: ArrayLike,
    start_lon: ArrayLike,
    end_lat: ArrayLike,
    end_lon: ArrayLike,
    speed: ArrayLike,
    major_arc: ArrayLike = False,
) -> np.ndarray:
    """The seconds that each path of `travel_time` takes at the reference speed."""
    *ends, speeds, major = known_together(
        start_lat=start_lat,
        start_lon=start_lon,
        end_lat=end_lat,
        end_lon=end_lon,
        speed=as_positive("speed", speed, (0, 1)),
        major_arc=major_arc,
    )
    start, end = (unit_vectors(*as_positions(*pair)) for pair in (ends[:2], ends[2:]))
    minor = np.asarray(arc(start, end))
    angle = np.where(major, 360 - minor, minor)
    require("The length of each path", angle, lambda a: a > 0, "positive")
    return np.radians(angle) * np.asarray(as_grid(grid).radius) / speeds
