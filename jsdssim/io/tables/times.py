"""Dates and times from counts and from text, as UTC without a zone."""

import datetime
import re
import warnings
from collections.abc import Sequence
from typing import Any

import cftime
import numpy as np
import pandas as pd

from jsdssim._checks.arrays import as_host_floats
from jsdssim._checks.times import dates_as_years, named_instant
from jsdssim.errors import InputError
from jsdssim.io.numbers import CellError
from jsdssim.io.source import warn
from jsdssim.io.tables.table import TableOptions

DAY = 86_400.0
UNITS = '"year", "mjd2000", "mjd", "jd", "excel", "unix" or "days since 2000-01-01"'
AS_GIVEN = "none"
"""The unit of times that are to stay numbers."""

_COUNTS = {
    "mjd2000": ("2000-01-01", DAY),
    "md2000": ("2000-01-01", DAY),
    "mjd": ("1858-11-17", DAY),
    "jd": ("-4713-11-24T12", DAY),
    "julian_date": ("-4713-11-24T12", DAY),
    "chronological_julian_date": ("-4713-11-24", DAY),
    "excel": ("1899-12-30", DAY),
    "unix": ("1970-01-01", 1.0),
}
_STEPS = {
    r"d|days?": DAY,
    r"h|hrs?|hours?": 3600.0,
    r"mins?|minutes?": 60.0,
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|millisec(ond)?s?": 1e-3,
    r"us|microsec(ond)?s?": 1e-6,
    r"ns|nanosec(ond)?s?": 1e-9,
}
_YEARS = re.compile(r"(dec(imal)?[_ ]?|d)?(year|yr)s?|yyyy")
_ERA = re.compile(r"(?:cal )?(?:(y|yrs?|years?|a|ka(?= ?bp)|kyr(?= ?bp)) *)?(ad|ce|bp|bce?)")
_SINCE = re.compile(r"(\w+) since (.+?)(?:, (\w+) calendar)?")
_ORIGIN = re.compile(
    r"(-?\d{3,4}|[01](?=-0?1-0?1(?!\d)))-(\d\d?)-(\d\d?)"
    r"(?:[t ]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)? ?(?:z|utc|gmt)? ?([-+][\d:]+)?"
)
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "julian")
_MODEL_CALENDARS = ("noleap", "365_day", "all_leap", "366_day", "360_day")
_SHORT_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{1,2})(?!\d),?(.*)")
_NAMED_MONTH = re.compile(r"(\d\d?[- /]?[A-Za-z]{3,9}[- /]?|[A-Za-z]{3,9} \d\d?, ?)(\d\d)( .*|)")
_ORDINAL = re.compile(r"(\d{4})[-/ :](\d{3})(?:[T :](\d\d:.*))?")
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d*)?))? ?([ap]m)? ?(?:z|utc?|gmt)? ?([-+][\d:]+)?"
)
_OFFSET = re.compile(r"([-+])(\d\d?):?(\d\d)?")
_ZONE_NAME = re.compile(r"\d ?(?:[AP]M )?(?!UTC?\b|GMT\b)[A-Z]{1,4}T\b")


class MixedDatesError(CellError):
    """Some dates of a column start with the day, and others with the month."""


def step(unit: str) -> float | None:
    """The seconds in a unit such as ``hours``."""
    return next((s for name, s in _STEPS.items() if re.fullmatch(name, unit.lower())), None)


def offset(zone: str) -> float:
    """The seconds by which a zone such as ``+5:30`` is ahead of UTC; NaN for other text."""
    match = _OFFSET.fullmatch(zone)
    if not match:
        return np.nan if zone else 0.0
    return float(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))


def after(origin: np.ndarray | np.datetime64, seconds: np.ndarray) -> np.ndarray:
    known = np.abs(seconds) < 1e12
    micro = np.round(np.where(known, seconds, 0) * 1e6).astype(np.int64).astype("m8[us]")
    return np.where(known, origin.astype("M8[us]") + micro, np.datetime64("NaT", "us"))


def month_starts(year: np.ndarray, month: np.ndarray | float = 1.0) -> np.ndarray:
    known = (np.abs(year) < 1e5) & (year % 1 == 0) & np.isin(month, np.arange(1, 13))
    months = np.where(known, 12 * (year - 1970) + month - 1, 0).astype(np.int64).astype("M8[M]")
    return np.where(known, months, np.datetime64("NaT", "M"))


def from_years(years: np.ndarray) -> np.ndarray:
    start, end = (month_starts(np.floor(years) + k).astype("M8[s]") for k in (0, 1))
    return after(start, np.round(years % 1 * ((end - start) / np.timedelta64(1, "s")), 4))


def decimal_years(dates: Any) -> Any:
    """Dates as decimal years, in which noon of 2 July 2023 is 2023.5. Numbers stay as they are.

    They may be NumPy's, pandas' or Python's, or ISO text.
    """
    return as_host_floats("dates", dates_as_years(dates))[()]


def from_numbers(numbers: np.ndarray, unit: str, where: str = "") -> np.ndarray | None:
    """Times from counts in `unit`; None if `unit` is not a unit of time with an origin."""
    unit = " ".join(unit.lower().split())
    if _YEARS.fullmatch(unit):
        return from_years(numbers)
    if era := _era(unit):
        if era[2] == "bp":
            return from_years(1950 - numbers * (1000 if era[1] in ("ka", "kyr") else 1))
        return from_years(1 - numbers if era[2].startswith("b") else numbers)
    if unit in _COUNTS:
        origin, seconds = _COUNTS[unit]
        # A count of days in float64 resolves little more than milliseconds.
        return after(np.datetime64(origin), np.round(numbers * seconds, 3))
    if not (match := _SINCE.fullmatch(unit)):
        return None
    calendar = match[3] or "standard"
    length = 30 * DAY if calendar == "360_day" and match[1] == "months" else step(match[1])
    if length is None or (start := _origin(match[2], calendar)) is None:
        return None
    if calendar in _REAL_CALENDARS:
        with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
            instant = named_instant(start.change_calendar("proleptic_gregorian"))
        # Counted from antiquity, float64 resolves little more than milliseconds.
        return after(instant, np.round(numbers * length, 3 if start.year < 0 else 6))
    return _in_model_calendar(start, numbers * length, where)


def _era(unit: str) -> re.Match[str] | None:
    return _ERA.fullmatch(" ".join(unit.lower().replace(".", " ").split()))


def counts_backward(unit: str) -> bool:
    return (era := _era(unit)) is not None and era[2].startswith("b")


def is_unit(unit: str) -> bool:
    return from_numbers(np.zeros(0), unit) is not None


def _origin(text: str, calendar: str) -> cftime.datetime | None:
    if match := _ORIGIN.fullmatch(text):
        year, month, day, hour, minute = (int(part or 0) for part in match.groups()[:5])
        seconds = 3600 * hour + 60 * minute + float(match[6] or 0) - offset(match[7] or "")
    else:
        # Such as "1 Jan 2000", but not "01-02-2000", whose order is unknown.
        is_clear = re.search(r"\d{4}", text) and not _SHORT_DATE.fullmatch(text)
        if not is_clear or np.isnat(start := _parse([text.upper()], "mixed")[0]):
            return None
        midnight = start.astype("M8[D]")
        year, month, day = midnight.item().timetuple()[:3]
        seconds = (start - midnight).astype(int) / 1e6
    if (year, month, day) == (-4712, 1, 1) and calendar != "proleptic_gregorian":
        year = -4713  # The start of Julian dates, as astronomers number that year.
    try:
        with warnings.catch_warnings():
            # CF frowns on all years before 1, but only the year 0 is lacking in a calendar.
            warnings.simplefilter("ignore" if year < 0 else "error", cftime.CFWarning)
            if calendar in _REAL_CALENDARS + _MODEL_CALENDARS:
                date = cftime.datetime(year, month, day, calendar=calendar)
                return date + datetime.timedelta(seconds=seconds)
    except (ValueError, cftime.CFWarning):
        pass
    return None


def _in_model_calendar(start: cftime.datetime, seconds: np.ndarray, where: str) -> np.ndarray:
    """Dates keep their names. If one has no real counterpart, all keep their share of the year."""
    known = np.abs(seconds) < 1e12
    distinct, index = np.unique(seconds[known], return_inverse=True)
    dates = [start + datetime.timedelta(seconds=s) for s in distinct.tolist()]
    times = np.array([named_instant(date) for date in dates], "M8[us]")
    if (times.astype("M8[M]").astype(int) % 12 + 1 != [date.month for date in dates]).any():
        length = datetime.timedelta(days=360 if start.calendar == "360_day" else 366)
        firsts = (cftime.datetime(date.year, 1, 1, calendar=start.calendar) for date in dates)
        years = [d.year + (d - first) / length for d, first in zip(dates, firsts, strict=True)]
        times = from_years(np.array(years))
        warn(
            f"{where} is in the {start.calendar} calendar, and has days that real years lack. "
            "Each time was put at the same fraction of the real year."
        )
    result = np.full(seconds.shape, np.datetime64("NaT", "us"))
    result[known] = times[index]
    return result


def from_text(cells: np.ndarray, where: str, options: TableOptions) -> np.ndarray:
    """Times from text in any usual spelling, and NaT for other text."""
    if spelling := options.get("date_format"):
        return _from_format(cells.tolist(), spelling, where, options)
    times = _parse(cells.tolist(), "ISO8601")
    rest = np.isnat(times) | ~np.strings.isdigit(cells.astype("U4"))
    index, distinct = pd.factorize(cells[rest].astype(object))
    texts = [text if len(text) < 60 else "" for text in distinct]
    if zoned := next(filter(_ZONE_NAME.search, texts), None):
        warn(f"{where}: the zone of {zoned!r} is ambiguous. Write it as an offset such as -05:00.")
        texts = ["" if _ZONE_NAME.search(text) else text for text in texts]
    spelled = _with_whole_years(texts, where, options)
    times[rest] = _parse([_respelled(spelled.get(text, text)) for text in texts], "mixed")[index]
    return times


def _respelled(text: str) -> str:
    if match := _ORDINAL.fullmatch(text):
        day = np.datetime64(match[1], "D") + int(match[2]) - 1
        return f"{day} {match[3] or ''}" if str(day).startswith(match[1]) else ""
    if midnight := re.fullmatch(r"(\d{4}-\d\d-\d\d)[T ]24:00(?::00)?Z?", text):
        return str(_parse([midnight[1]], "ISO8601")[0] + np.timedelta64(1, "D"))
    # The parser would take UTC+2 in the sense of POSIX, as two hours behind.
    return re.sub(r"(UTC|GMT)(?=[-+])", "", text) if re.search(r"\d{4}", text) else ""


def _with_whole_years(texts: list[str], where: str, options: TableOptions) -> dict[str, str]:
    """New spellings, with four digits of the year, for dates such as 31/01/24 and 31-Jan-24."""
    dates = [match for text in texts if (match := _SHORT_DATE.fullmatch(text))]
    named = [match for text in texts if (match := _NAMED_MONTH.fullmatch(text))]
    order = _order(dates, where, options.get("day_first")) if dates else "dmy"
    parts = [dict(zip(order, match.group(1, 3, 4), strict=True)) for match in dates]
    given = [int(part["y"]) for part in parts] + [int(match[2]) for match in named]
    years = whole_years(np.array(given), where, options).tolist()
    spelled = {
        match[0]: f"{year}-{part['m']:0>2}-{part['d']:0>2}{match[5]}" * (int(part["m"]) <= 12)
        for match, part, year in zip(dates, parts, years, strict=False)
    }
    rest = zip(named, years[len(dates) :], strict=True)
    return spelled | {match[0]: f"{match[1]}{year}{match[3]}" for match, year in rest}


def whole_years(years: np.ndarray, where: str, options: TableOptions) -> np.ndarray:
    """Give years of two digits their century: from `first_year` on, or else the latest past."""
    is_short = (years >= 0) & (years < 100)
    first = options.get("first_year") or datetime.date.today().year - 98
    whole = np.where(is_short, first + (years - first) % 100, years)
    # Programs agree on 69 to 99, and on years just past. In between, most would add 2000.
    if "first_year" not in options and (unclear := is_short & (whole < 1969)).any():
        warn(
            f"{where}: the century of the year {years[unclear][0]:02g} is ambiguous, and "
            f"{whole[unclear][0]:g} was taken. Give first_year=, the earliest that may be meant."
        )
    return whole


def _order(dates: list[re.Match[str]], where: str, day_first: bool | None) -> str:
    """The order of day, month and year that the dates show."""
    if day_first is not None:
        return "dmy" if day_first else "mdy"
    fields = np.array([[int(x) for x in date.group(1, 3, 4)] for date in dates])

    def days(order: str) -> np.ndarray:
        year, month, day = (fields[:, order.index(part)] for part in "ymd")
        is_valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
        return np.where(is_valid, 372.0 * ((year + 31) % 100) + 31 * month + day, np.nan)

    is_dotted = any(date[2] == "." for date in dates)
    day_first = is_dotted or bool((fields[:, 0] > 12).any())
    month_first = bool((fields[:, 1] > 12).any())
    order = "dmy" if day_first else "mdy"
    may_start_with_year = all(len(date[1]) == 2 >= len(date[4]) for date in dates)
    remedy = "Give day_first=True or day_first=False"
    if may_start_with_year and not np.isnan(days("ymd")).any():
        if np.isnan(days("dmy")).any() and np.isnan(days("mdy")).any():
            return "ymd"
        remedy += ', or date_format="%y{0}%m{0}%d"'.format(dates[0][2])
        doubt = f"{where}: the date {dates[0][0]!r} is ambiguous, as the year may come first."
        if np.ptp(days("ymd")) < np.ptp(days(order)):
            raise CellError(f"{doubt} {remedy}.", dates[0][0])
        if not is_dotted and (day_first or (fields[:, 0] == fields[:, 1]).all()):
            warn(f"{doubt} It was taken to come last. {remedy}.")
    if day_first and month_first and (fields[:, 0] != fields[:, 1]).any():
        raise MixedDatesError(
            f"{where} is ambiguous: some dates start with the day, but "
            f"{dates[(fields[:, 1] > 12).argmax()][0]!r} with the month. {remedy}.",
            dates[(fields[:, 1] > 12).argmax()][0],
        )
    if day_first == month_first and (unclear := fields[:, 0] != fields[:, 1]).any():
        raise CellError(
            f"{where}: the date {dates[unclear.argmax()][0]!r} is ambiguous, as the column does "
            f"not show whether the day or the month comes first. {remedy}.",
            dates[unclear.argmax()][0],
        )
    return order


def _from_format(texts: list[str], spelling: str, where: str, options: TableOptions) -> np.ndarray:
    try:
        # A format may describe only the date, and a time of day may follow it.
        times = _parse(texts, spelling)
        if np.isnat(times).any():
            days, _, clocks = zip(*(text.rpartition(" ") for text in texts), strict=True)
            times = np.where(np.isnat(times), after(_parse(days, spelling), seconds(clocks)), times)
    except (ValueError, re.error) as error:
        raise InputError(f"date_format={spelling!r} is not a format of dates: {error}") from None
    if np.isnat(times).all():
        example = next(filter(None, texts), "")
        fault = f"{where}: date_format={spelling!r} does not fit {example[:60]!r}."
        raise CellError(fault, example)
    if "%y" not in spelling:
        return times
    months = times.astype("M8[M]")
    year = np.where(np.isnat(times), np.nan, 1970 + months.astype(int) // 12)
    start = month_starts(whole_years(year % 100, where, options), months.astype(int) % 12 + 1)
    return start + (times - months)


def _parse(texts: Sequence[str], spelling: str) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        index = pd.Index(texts, dtype=object)
        times = pd.to_datetime(index, format=spelling, utc=True, errors="coerce")
    return np.array(times.tz_localize(None), dtype="M8[us]")


def looks_like_date(text: str) -> bool:
    date = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[- ][A-Za-z]{3,9}[- ]\d\d|[A-Za-z]{3,9} \d\d?, \d{4}"
    return bool(re.match(date, text) or _SHORT_DATE.fullmatch(text))


def looks_like_clock(text: str) -> bool:
    return _CLOCK.fullmatch(text.lower()) is not None


def seconds(clocks: Sequence[str]) -> np.ndarray:
    """Seconds since midnight UTC of texts such as ``6:30 PM``, and NaN for others."""

    def read(text: str) -> float:
        if not (match := _CLOCK.fullmatch(text.lower())):
            return np.nan
        hour, minute, second = (float((x or "0").replace(",", ".")) for x in match.groups()[:3])
        if minute >= 60 or second >= 61 or hour > (12 if match[4] else 24):
            return np.nan
        hour = hour % 12 + 12 * (match[4] == "pm") if match[4] else hour
        return 3600 * hour + 60 * minute + second - offset(match[5] or "")

    distinct = {text: read(text) for text in set(clocks)}
    return np.array([distinct[text] for text in clocks])


def from_digits(numbers: np.ndarray) -> np.ndarray | None:
    """Times from numbers such as 20240131 or 202401311200, if all of them are such."""
    known = numbers[np.isfinite(numbers)]
    if not known.size or (known % 1).any():
        return None
    # Ten digits are left out, as they may be seconds since 1970.
    for scale, spelling in ((1e7, "%Y%m%d"), (1e11, "%Y%m%d%H%M"), (1e13, "%Y%m%d%H%M%S")):
        if 1.5 * scale <= known.min() and known.max() <= 2.2 * scale:
            dates = _parse([f"{number:.0f}" for number in numbers], spelling)
            return dates if (~np.isnat(dates)).sum() == known.size else None
    return None
