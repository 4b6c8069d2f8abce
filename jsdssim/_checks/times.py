"""Dates and durations of any usual type, as years."""

import datetime
import re
from typing import Any

import numpy as np

from jsdssim._checks.arrays import is_concrete

_YEAR = np.timedelta64(31_557_600, "s")  # Julian


def dates_as_years(given: Any) -> Any:
    """Dates of NumPy, pandas or Python, or in ISO text, as decimal years; all else as it is."""
    if (dates := _as_array(given, "M")) is None:
        return given
    year = dates.astype("M8[Y]")
    start, end = year.astype("M8[us]"), (year + 1).astype("M8[us]")
    return (1970 + year.astype(np.int64) + (dates - start) / (end - start))[()]


def durations_as_years(given: Any) -> Any:
    durations = _as_array(given, "m")
    return given if durations is None else durations / _YEAR


def per_time(time_units: str) -> str:
    """What follows a quantity's unit in that of its rate."""
    return "/yr" if time_units == "year" else " per unit of time"


def _as_array(given: Any, kind: str) -> np.ndarray | None:
    try:
        array = np.asarray(given if is_concrete(given) else None)
        first = array.flat[0] if array.size else None
        if isinstance(first, datetime.datetime) and first.tzinfo:
            in_utc = [x.astimezone(datetime.UTC).replace(tzinfo=None) for x in array.flat]
            array = np.reshape(in_utc, array.shape)
        is_text = kind == "M" and isinstance(first, str) and re.match(r"\d{4}-\d\d", first)
        is_own = isinstance(first, datetime.date if kind == "M" else datetime.timedelta)
        return (
            array.astype(f"{kind}8[us]") if array.dtype.kind == kind or is_text or is_own else None
        )
    except (TypeError, ValueError):  # The caller's own check says what is wrong with it.
        return None
