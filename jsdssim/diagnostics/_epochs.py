"""The epochs of a field in time."""

from typing import Any

import numpy as np

from jsdssim._checks.arrays import as_host_floats
from jsdssim._checks.times import dates_as_years
from jsdssim.errors import InputError

SAME_EPOCH = 1e-4
"""Times within this share of a step are one epoch, so that they need not be typed in full."""
DATED_YEARS = 1678, 2262
"""The years that dates in nanoseconds reach."""


def epoch_index(times: np.ndarray | None, time: Any) -> int:
    """The number of the epoch at `time`, which may be a date."""
    if times is None:
        raise InputError("The field has no epochs. Leave time= out.")
    wanted = as_host_floats("time", dates_as_years(time))
    if wanted.ndim or not np.isfinite(wanted):
        raise InputError(f"time must be one number or date, not {time!r:.60}.")
    index = int(abs(times - wanted).argmin())
    if abs(times[index] - wanted) > tolerance(times):
        raise InputError(
            f"There is no epoch at {time}; the nearest is {epoch_labels(times)[index]}. "
            "Between the epochs, use predict or posterior.at."
        )
    return index


def tolerance(times: np.ndarray) -> float:
    return SAME_EPOCH * np.diff(times).min() if times.size > 1 else 1e-10 * (abs(times[0]) or 1)


def as_dates(years: Any) -> np.ndarray:
    start = (np.floor(years) - 1970).astype(int).astype("M8[Y]")
    length = (start + 1).astype("M8[ms]") - start.astype("M8[ms]")
    shift = np.rint(length.astype(float) * (np.asarray(years) % 1)).astype("m8[ms]")
    return start.astype("M8[ms]") + shift


def calendar_dates(times: np.ndarray) -> np.ndarray | None:
    """The epochs as dates, if they are no round numbers but decimal years of round dates."""
    is_year = DATED_YEARS[0] <= times[0] <= times[-1] < DATED_YEARS[1]
    if not is_year or abs(times.round(3) - times).max() < 1e-11:
        return None
    dates = as_dates(times)
    units = ("D", "m", "s", "ms") if 0 < np.ptp(times) < 1 else ("D", "m")
    return next((x for unit in units if ((x := dates.astype(f"M8[{unit}]")) == dates).all()), None)


def epoch_labels(times: np.ndarray) -> list[str]:
    """Dates, or no more digits than it takes to type the epochs back."""
    if (dates := calendar_dates(times)) is not None:
        return [str(date).replace("T", " ") for date in dates]
    for decimals in range(13):
        if abs(times.round(decimals) - times).max() <= tolerance(times) / 2:
            break
    return [f"{time:z.{decimals}f}" for time in times]


def epochs_in_words(times: np.ndarray) -> str:
    first, *others = epoch_labels(times)
    return f"{times.size:,}, from {first} to {others[-1]}" if others else f"1, at {first}"
