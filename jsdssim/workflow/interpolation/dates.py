"""The times of an interpolation: those of the rows and of the targets, and the epochs of a map."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from pydantic import ValidationError

from jsdssim import io
from jsdssim._checks.times import dates_as_years
from jsdssim.config.sections import TIME_ROLES
from jsdssim.config.times import Span, is_date
from jsdssim.errors import InputError, JsdssimWarning, UnsupportedError
from jsdssim.io.source import Data, warn
from jsdssim.io.tables.times import AS_GIVEN, counts_backward, from_years
from jsdssim.points import SiteTable

Column = str | int | bool

_ALL_UP_TO, _SOME = 24, 12  # epochs
_SHARED = 3  # Sites at each date, on average, if dates are common to them.
_ONE_STEP = 1e-3
_YEAR_1 = np.datetime64("0001-01-01")
PLAIN_NUMBERS = ".*which are ambiguous as dates"
UNREADABLE = ".*with no readable time"


def check(time: Column | None, times: Any, at: Data | None, cell_means: bool) -> None:
    if times is not None and time is None:
        raise InputError("times= needs the table's own times. Name their column with time=.")
    if times is not None and at is not None:
        raise InputError("The table of at= gives each target's time, so leave out times=.")
    if time is not None and cell_means:
        raise UnsupportedError("Cell means take no time=. Leave out one of them.")


def _roles(time: Column, columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The ways to tell the reader of this column of times, of which the first that works holds."""
    if time is True or time == "auto":
        return [{}]
    if columns.get("time", time) != time:
        raise InputError("time= and columns['time'] differ. Give one of them.")
    is_year = re.fullmatch(r"(?i)y(ea)?r|yyyy", str(time)) and "time" not in columns
    return [{"year": time}] * bool(is_year) + [{"time": time}]


def read(
    path: Data, value: Any, columns: dict[str, Any], reading: dict[str, Any], time: Column
) -> xr.Dataset:
    """The rows that have a time. Years count as dates only if months or days stand beside them."""
    for role in _roles(time, columns):
        data = io.read_observations(path, value, columns | role, **reading)
        if "year" not in role or any(f"{part}_column" in data.attrs for part in TIME_ROLES[3:]):
            break
    if "time" not in data:
        raise InputError(
            f"No time was found in {data.attrs['source']}. Name its column with time=."
        )
    if _are_ages(data):
        unit, units = data.attrs["time_unit"], {**(reading.get("units") or {}), "time": AS_GIVEN}
        reading = reading | {"units": units}
        with warnings.catch_warnings(action="ignore", category=JsdssimWarning):  # Given above.
            data = io.read_observations(path, value, columns | role, **reading)
        data["time"].attrs["units"] = unit
    has_time, source = data["time"].notnull().values, data.attrs["source"]
    if not has_time.any():
        raise InputError(f"No row of {source} has a readable time. Is it the right column?")
    if not has_time.all():
        first = data["line"].values[~has_time][0]
        warn(
            f"{np.sum(~has_time):,} rows of {source} have no time (first, line {first}). "
            "They were left out."
        )
    return data.isel(observation=has_time)


def _are_ages(data: xr.Dataset) -> bool:
    """Counts that run backward, or from before the calendar, are of more use as they are."""
    if "time_unit" not in data.attrs:
        return False
    return counts_backward(data.attrs["time_unit"]) or bool((data["time"].values < _YEAR_1).any())


def of_rows(data: xr.Dataset) -> np.ndarray:
    """Dates, as finely as a decimal year holds them, or else plain numbers."""
    times = data["time"].values
    return from_years(dates_as_years(times)) if times.dtype.kind == "M" else times.astype(float)


def of_targets(
    path: Data, rows: xr.Dataset, reading: dict[str, Any], stated: Mapping[str, Any]
) -> xr.Dataset:
    """A table of targets, whose time has the columns, the spelling and the unit of the rows'."""
    named = {
        role: rows.attrs[f"{role}_column"] for role in TIME_ROLES if f"{role}_column" in rows.attrs
    }
    unused = dict.fromkeys(("value", "radius"), False)
    if rows["time"].dtype.kind != "M":
        # By themselves, some numbers look like years.
        kept = [named["time"], *reading["keep"]]
        reading = reading | {"keep": kept}
        data = io.read_observations(path, None, unused | {"time": False}, **reading)
        column = data[list(data.data_vars)[-len(kept)]]
        ours, theirs = (own.attrs.get("units") for own in (rows["time"], column))
        is_stated = "time" in (stated.get("units") or {})
        if ours and theirs and ours.lower() != theirs.lower() and not is_stated:
            raise InputError(
                f"The times of the values are in {ours}, but those of {data.attrs['source']} in "
                f"{theirs}. Write both alike."
            )
        data = xr.Dataset(
            {"time": column} | {k: data[k] for k in data if k != "time"}, attrs=data.attrs
        )
    else:
        units = {role: unit for role, unit in (stated.get("units") or {}).items() if role in named}
        units = ({"time": "year"} if rows.attrs.get("time_unit") == "decimal year" else {}) | units
        spelling = {
            key: stated[key] for key in ("date_format", "day_first", "first_year") if key in stated
        }
        data = io.read_observations(path, None, unused | named, units=units, **spelling, **reading)
    kind, source = "M" if rows["time"].dtype.kind == "M" else "fiu", data.attrs["source"]
    if data["time"].dtype.kind not in kind:
        own = "dates" if kind == "M" else "plain numbers"
        raise InputError(
            f"The times of the values are {own}, unlike those of {source}. Write both alike."
        )
    if (lost := data["time"].isnull().values).any():
        raise InputError(
            f"{lost.sum():,} rows of {source} have no time (first, line "
            f"{data['line'].values[lost][0]}). Fill them in, or remove them."
        )
    return data


def epochs(sites: SiteTable, times: Any, is_raster: bool) -> tuple[np.ndarray, list[str]]:
    """The epochs of the maps as numbers, and a note if they are not all that the table has."""
    assert sites.time is not None
    known = np.unique(sites.time)
    if times is not None and not (isinstance(times, str) and times == "all"):
        return _given(sites, times), []
    if times is not None or known.size <= _ALL_UP_TO or is_raster:
        return _with_missing(sites, known) if is_raster and times is None else known, []
    found = np.linspace(known[0], known[-1], _SOME)
    if len(sites) >= _SHARED * known.size:
        found = np.unique(known[abs(known[:, None] - found).argmin(axis=0)])
    elif sites.are_dates:
        dates = from_years(found)
        units = (f"M8[{unit}]" for unit in ("Y", "M", "D", "h", "m", "s", "us"))
        unit = next(own for own in units if np.unique(dates.astype(own)).size == _SOME)
        found = dates_as_years(dates.astype(unit))
    note = (
        f"The table has {known.size:,} different times, and the maps are at {found.size} epochs "
        "that span them. Choose others with --times."
    )
    return found, [note]


def as_written(sites: SiteTable, time: np.ndarray) -> np.ndarray:
    """Times as the user gave them: ISO dates, or numbers."""
    if not sites.are_dates:
        return time
    dates = from_years(time).astype("M8[us]")
    unit = next(own for own in ("D", "m", "s", "us") if (dates == dates.astype(f"M8[{own}]")).all())
    return np.datetime_as_string(dates, unit)  # type: ignore[call-overload]


def warn_if_far(sites: SiteTable, wanted: np.ndarray) -> None:
    assert sites.time is not None
    first, last = ends = np.array([sites.time.min(), sites.time.max()])
    if (beyond := np.maximum(first - wanted, wanted - last) > (last - first) / 2).any():
        since, until = as_written(sites, ends)
        warn(
            f"{beyond.sum():,} of the times to simulate lie far outside those of the data, {since} "
            f"to {until} (first, {as_written(sites, wanted[beyond][:1])[0]}). Nothing tests the "
            "model there, and any trend is carried on."
        )


def _given(sites: SiteTable, times: Any) -> np.ndarray:
    if isinstance(times, str) and times.count("/") == 2:
        times = dict(zip(("start", "stop", "step"), map(_typed, times.split("/")), strict=True))
    if isinstance(times, Mapping):
        try:
            span = Span.model_validate(times)
        except ValidationError as error:
            cause = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise InputError(f"times= is no span START/STOP/STEP: {cause}") from None
        if is_date(span.start) and isinstance(span.step, float):
            raise InputError('Between dates, the step of times= needs a unit, as in "1 day".')
        found, has_dates = span.epochs(), is_date(span.start)
    else:
        each = [_typed(x) if isinstance(x, str) else x for x in np.ravel(np.asarray(times))]
        years = [dates_as_years(time) for time in each]
        has_dates = any(a is not b for a, b in zip(years, each, strict=True))
        if not years or not all(isinstance(x, float | np.number) and np.isfinite(x) for x in years):
            raise InputError(
                'times= takes numbers, dates such as 2016-08-04, "all", or START/STOP/STEP, not '
                f"{times!r:.60}."
            )
        found = np.unique(np.array(years, float))
    if has_dates and not sites.are_dates:
        raise InputError(
            "times= gives dates, but the table's times are plain numbers. Give numbers, or say "
            'what the table counts, as in units={"time": "days since 2016-08-04"}.'
        )
    return dates_as_years(from_years(found)) if sites.are_dates else found


def _typed(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return str(text).strip()


def _with_missing(sites: SiteTable, known: np.ndarray) -> np.ndarray:
    """Evenly spaced times with those between them at which a raster is wholly empty."""
    clock = from_years(known) if sites.are_dates else known
    if sites.are_dates and np.unique(days := clock - clock.astype("M8[M]")).size == 1:
        months = clock.astype("M8[M]")
        step = np.gcd.reduce(np.diff(months).astype(int))
        found = dates_as_years(np.arange(months[0], months[-1] + 1, step) + days[0])
    else:
        step = np.diff(clock).min()
        counts = (clock - clock[0]) / step
        if abs(counts - counts.round()).max() > _ONE_STEP or counts[-1] > 2 * known.size:
            return known
        found = np.array(dates_as_years(clock[0] + step * np.arange(round(counts[-1]) + 1)))
        found[counts.round().astype(int)] = known
    return found if found.size <= 2 * known.size else known
