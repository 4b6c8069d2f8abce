"""Dates and durations of any usual type, as years."""

import datetime
import re
import warnings
from typing import Any

import numpy as np

from jsdssim._checks.arrays import is_concrete

_YEAR = np.timedelta64(31_557_600, "s")  # Julian
_ISO = re.compile(r"(-\d{3,6}|\d{4})-\d\d")
_DATES = datetime.date, np.datetime64
_UNREAL_YEARS = {"360_day": 360, "all_leap": 366}  # Their dates keep their share of the year.


def dates_as_years(given: Any) -> Any:
    """Dates of NumPy, pandas, cftime, Python or ISO text as decimal years; all else as it is."""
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
        if array.dtype == object and kind == "M":
            array = np.frompyfunc(_as_instant, 1, 1)(array[None]).reshape(array.shape)
        first = array.flat[0] if array.size else None
        is_text = kind == "M" and isinstance(first, str) and _ISO.match(first)
        is_own = isinstance(first, _DATES if kind == "M" else datetime.timedelta)
        if not (array.dtype.kind == kind or is_text or is_own):
            return None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "no explicit representation of timezones")
            return array.astype(f"{kind}8[us]")  # Times with a zone become UTC.
    except (TypeError, ValueError):  # The caller's own check says what is wrong with it.
        return None


def _as_instant(date: Any) -> Any:
    """A period's start, or a date of cftime in the real calendar. All else stays as it is."""
    if not hasattr(date, "calendar"):
        return getattr(date, "start_time", date)
    if date.calendar in ("standard", "julian"):
        date = date.change_calendar("proleptic_gregorian", has_year_zero=True)
    if (days := _UNREAL_YEARS.get(date.calendar)) is None:
        return named_instant(date)
    first = date.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    year, share = np.datetime64(date.year - 1970, "Y"), (date - first) / datetime.timedelta(days)
    return year + share * ((year + 1).astype("M8[us]") - year)


def named_instant(date: Any) -> np.datetime64:
    """The instant that has the name of a date of cftime, whatever its calendar."""
    year = date.year + (date.year < 0 and not date.has_year_zero)
    seconds = 86_400 * (date.day - 1) + 3600 * date.hour + 60 * date.minute + date.second
    month = np.datetime64(12 * (year - 1970) + date.month - 1, "M")
    return month + np.timedelta64(seconds * 10**6 + date.microsecond, "us")
