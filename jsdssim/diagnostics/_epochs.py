"""The epochs of a field in time."""

from typing import Any

import numpy as np

from jsdssim._checks.arrays import as_host_floats
from jsdssim._checks.times import dates_as_years
from jsdssim.errors import InputError

SAME_EPOCH = 1e-4
"""Times within this share of a step are one epoch, so that they need not be typed in full."""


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
            f"There is no epoch at {wanted:.12g}; the nearest is {times[index]:.12g}. Between the "
            "epochs, use predict or posterior.at."
        )
    return index


def tolerance(times: np.ndarray) -> float:
    return SAME_EPOCH * np.diff(times).min() if times.size > 1 else 1e-10 * (abs(times[0]) or 1)


def epoch_labels(times: np.ndarray) -> list[str]:
    """With no more digits than it takes to tell the epochs apart, and to type them back."""
    for decimals in range(13):
        if abs(times.round(decimals) - times).max() <= tolerance(times) / 2:
            break
    return [f"{time:z.{decimals}f}" for time in times]


def epochs_in_words(times: np.ndarray) -> str:
    first, *others = epoch_labels(times)
    return f"{times.size:,}, from {first} to {others[-1]}" if others else f"1, at {first}"
