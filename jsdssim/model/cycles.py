"""Covariates of a drift that are functions of time: a steady change, and cycles."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import array_module, as_count, as_floats, as_positive
from jsdssim._checks.times import dates_as_years, durations_as_years
from jsdssim.model.drift import Plane


class Elapsed(eqx.Module):
    """The covariate of a linear trend in time: the time since `origin`, a number or a date."""

    origin: float = eqx.field(static=True)

    def __init__(self, origin: Any) -> None:
        self.origin = float(as_floats("origin", dates_as_years(origin), 0))

    def __call__(self, lat: ArrayLike, lon: ArrayLike, time: Any) -> Float[Array, " n"]:
        return time - self.origin


class Cycle(eqx.Module):
    """The covariates of a season or another cycle: the cosine and sine of each harmonic.

    Parameters
    ----------
    period
        In the unit of the times, so 1 for the seasons if they are dates; or "day".
    harmonics
        How many multiples of the frequency shape the cycle.
    plane
        With a `Plane`, the cycle's size and phase change linearly over the map.
    """

    period: float | Literal["day"] = eqx.field(static=True)
    harmonics: int = eqx.field(static=True)
    plane: Plane | None

    def __init__(self, period: Any, harmonics: int = 1, plane: Plane | None = None) -> None:
        is_day = isinstance(period, str) and period == "day"
        self.period = "day" if is_day else float(as_positive("period", durations_as_years(period)))
        self.harmonics, self.plane = as_count("harmonics", harmonics), plane

    def __call__(self, lat: ArrayLike, lon: ArrayLike, time: Any) -> Float[Array, "p n"]:
        xp = array_module(lat, lon, time, self.plane)
        time = xp.asarray(time)
        turns = _days_into_year(time) if self.period == "day" else time / self.period
        phases = 2 * np.pi * np.arange(1, self.harmonics + 1)[:, None] * (turns % 1)
        waves = xp.vstack([xp.cos(phases), xp.sin(phases)])
        if self.plane is None:
            return waves
        return jnp.vstack([waves, *(axis * waves for axis in self.plane(lat, lon))])


def _days_into_year(time: Any) -> Any:
    year = time // 1
    is_leap = (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))
    return (time - year) * (365 + is_leap)
