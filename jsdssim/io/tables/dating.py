"""The time of each row, from one column or from several: date and clock, or year and day."""

import datetime
import re
from collections.abc import Mapping

import numpy as np

from jsdssim.errors import FileFormatError, InputError
from jsdssim.io import names, numbers
from jsdssim.io.source import listing, warn
from jsdssim.io.tables import gaps, times
from jsdssim.io.tables.table import Cells, Table

ROLES = ("time", "clock", "year", "month", "day", "day_of_year", "hour", "minute", "second")

_PARTS_OF_A_DATE = ("year", "month", "day", "day_of_year")
_PARTS_OF_A_DAY = {"hour": (3600, 24), "minute": (60, 60), "second": (1, 61)}
_LOCAL = re.compile(r"(^|_)(local|m?lt|lst|[ecmp][sd]t|ce?s?t|[bij]st|ae[sd]t)(_|$)")
_CLOCK_NAME = re.compile(r"time|(^|_)ut|gmt|hour|zeit|hora|heure")
_DURATION = re.compile(r"travel|elapsed|duration|exposure|run|lag|delay|total")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONE = re.compile(r"(?:utc|gmt) ?([-+][\d:]+)?", re.I)


def find_columns(
    table: Table, given: Mapping[str, int], free: list[int], is_stated: bool
) -> dict[str, int]:
    """The `given` columns of the time's roles, and those among `free` that complete them.

    `is_stated` says that the user gave the unit of the time.
    """
    found = dict(given)
    stems = [stem if i in free else "" for i, stem in enumerate(table.stems)]

    def named(role: str) -> list[int]:
        taken = found.values()
        return names.candidates(role, ["" if i in taken else s for i, s in enumerate(stems)])

    def look_for(role: str) -> bool:
        columns = named(role)
        if role == "time":
            columns = columns or [
                i for i, stem in enumerate(stems) if stem == "t" and times.is_unit(table.units[i])
            ]
            columns = [i for i in columns if "utc" in table.said_of(i)] or columns
            columns = columns or (lesser if len(lesser := named("lesser_time")) == 1 else [])
        if role in found or not columns:
            return role in found
        if len(columns) > 1 and role == "time":
            raise FileFormatError(
                f"{table.source} has several columns that could be time: "
                f"{listing([table.names[i] for i in columns])}. "
                f'Choose one by name or number, as in columns={{"time": {columns[0] + 1}}}.'
            )
        # The first will do: where MM stands twice, it is the month and then the minute.
        if role in ("time", "clock", "month") or table.is_numeric(columns[0]):
            found[role] = columns[0]
        return role in found

    def look_for_date() -> bool:
        has_parts = bool(set(_PARTS_OF_A_DATE) & set(found))
        if "time" in found or (not has_parts and look_for("time")):
            return True
        if not has_parts and not any(map(named, _PARTS_OF_A_DATE[1:])):
            return False
        if look_for("year") and "day_of_year" not in found:
            if named("day") or not named("day_of_year"):
                look_for("month")
            if "month" in found or "day" in found or not look_for("day_of_year"):
                look_for("day")
        return "year" in found

    if look_for_date() and "time" in found and "clock" not in found:
        column = found["time"]
        is_bare = not is_stated and stems[column].startswith(("time", "utc"))
        if _holds_clocks(table, column) or (is_bare and _holds_small_numbers(table, column)):
            found["clock"] = found.pop("time")
            for other in set(_clock_columns(table)) - {column}:
                stems[other] = ""
            if not look_for_date():
                found["time"] = found.pop("clock")
    elif not found and (years := named("year")):
        found |= {"time": years[0]} if is_stated or _holds_decimal_years(table, years[0]) else {}
    if {"time", "year"} & set(found) and "clock" not in found:
        clocks = [i for i in _clock_columns(table) if i in free and i not in found.values()]
        if len(clocks) == 1 and "hour" not in found:
            found["clock"] = clocks[0]
        elif "hour" in found or not look_for("clock"):
            for role in _PARTS_OF_A_DAY:
                if not look_for(role):
                    break
            prefix = stems[found["time"]].removesuffix("date") if "time" in found else ""
            counts = [i for i in free if prefix and stems[i] == f"{prefix}time"]
            if "hour" not in found and (counts := counts or named("seconds_of_day")):
                found["clock"] = counts[0]
    _check_combination(found)
    return found


def _check_combination(found: dict[str, int]) -> None:
    dated = {"time", "year"} & set(found)
    rivals = [("time", part) for part in _PARTS_OF_A_DATE]
    rivals += [("day_of_year", "month"), ("day_of_year", "day"), ("clock", "hour")]
    for pair in rivals:
        if set(pair) <= set(found):
            raise InputError(f"columns gives both {pair[0]} and {pair[1]}. Give one of them.")
    if found and not dated:
        raise InputError(f"columns gives {', '.join(found)}, but no time or year is found.")


def _filled(table: Table, column: int) -> list[str]:
    cells = table.sample[column]
    is_text = cells.dtype == numbers.TEXT and cells.ndim == 1
    return [cell for cell in cells.tolist() if not numbers.is_missing(cell)] if is_text else []


def _holds_clocks(table: Table, column: int) -> bool:
    cells = _filled(table, column)
    return 2 * sum(map(times.looks_like_clock, cells)) > len(cells)


def _clock_columns(table: Table) -> list[int]:
    named = (i for i, stem in enumerate(table.stems) if _CLOCK_NAME.search(stem))
    return [i for i in named if not _DURATION.search(table.stems[i]) and _holds_clocks(table, i)]


def _holds_small_numbers(table: Table, column: int) -> bool:
    """Whether a column may hold times of day, as hours, seconds or hhmmss."""
    if not _filled(table, column) or not table.is_numeric(column) or _own_unit(table, column):
        return False
    return not (table.floats(column, table.sample[column])[0] > 240_000).any()


def _holds_decimal_years(table: Table, column: int) -> bool:
    """A lone column of whole years is as likely the year of a publication."""
    if not table.is_numeric(column):
        return False
    years = table.floats(column, table.sample[column])[0]
    return bool(((years % 1 > 0) & (years > 100)).any())


def _own_unit(table: Table, column: int) -> str:
    """The unit, with an origin, that the file gives a column of counts."""
    return next((u for u in (table.units[column], table.stems[column]) if times.is_unit(u)), "")


def assemble(
    table: Table, found: Mapping[str, int], cells: Cells, stated: Mapping[str, str]
) -> np.ndarray:
    """The times; or the plain numbers, with a warning, if nothing says what they count."""
    first = found["time" if "time" in found else "year"]
    if "time" in found:
        result = _from_column(table, first, cells, stated.get("time"))
    else:
        result = _from_parts(table, found, cells)
    if result.dtype.kind != "M":
        return result
    is_date = (result == result.astype("M8[D]")) | np.isnat(result)
    if is_date.all():
        result = times.after(result, _time_of_day(table, found, cells, stated))
    role = next((role for role in ("clock", "hour") if role in found and is_date.all()), "time")
    result = _in_utc(table, found.get(role, first), result, role, stated.get(role))
    if (is_gap := np.isnat(result)).any():
        lines = table.summary({"rows with no readable time": cells.lines[is_gap]})
        warn(f"{table.where(first)}: {lines} are NaT.")
    return result


def _numbers(table: Table, column: int, cells: Cells) -> np.ndarray:
    if table.is_vector(column):
        raise FileFormatError(f"{table.where(column)} holds vectors, and cannot be a time.")
    if not table.is_numeric(column) and (raw := cells.columns[column]).dtype == numbers.TEXT:
        months = {name: float(number) for number, name in enumerate(_MONTHS, 1)}
        return np.array([months.get(cell[:3].lower(), np.nan) for cell in raw.tolist()])
    return gaps.screened(table, column, table.floats(column, cells.columns[column])[0])


def _from_column(table: Table, column: int, cells: Cells, stated: str | None) -> np.ndarray:
    raw, where = cells.columns[column], table.where(column)
    if stated is not None and _ZONE.fullmatch(stated):
        stated = None
    if stated not in (None, times.AS_GIVEN) and not times.is_unit(str(stated)):
        raise InputError(f"The unit of time must be {times.UNITS}, but is {stated!r}.")
    if raw.dtype.kind == "M":
        return raw
    if not table.is_numeric(column):
        return times.from_text(raw, where, table.options)
    counts = _numbers(table, column, cells)
    if stated == times.AS_GIVEN:
        return counts
    if stated is None and (spelling := table.options.get("date_format")):
        # As numbers, dates have lost their leading zeros.
        width = len(datetime.date(2000, 1, 1).strftime(spelling))
        texts = np.array([f"{count:0{width}.0f}" for count in counts], numbers.TEXT)
        return times.from_text(texts, where, table.options)
    unit = stated or _own_unit(table, column)
    if unit in ("jd", "julian_date") and not stated and not (counts > 1e6).any():
        unit = ""  # Many call the day of the year so.
    if not unit and " since " not in table.units[column] and _are_years(table, column, counts):
        unit = "decimal year"
    if unit:
        table.notes["time_unit"] = unit
    result = times.from_numbers(counts, unit, where) if unit else times.from_digits(counts)
    if result is None:
        what = f"counts {table.units[column]!r}" if table.units[column] else "holds plain numbers"
        warn(
            f"{where} {what}, which are ambiguous as dates and were kept as they are. "
            f'Give units={{"time": ...}} with {times.UNITS}.'
        )
    return counts if result is None else result


def _are_years(table: Table, column: int, counts: np.ndarray) -> bool:
    """Whether bare numbers are years. Satellites' days since 2000 have more decimals than these."""
    known = counts[~np.isnan(counts)]
    if table.units[column] or not known.size or known.min() < 1500 or known.max() > 2100:
        return False
    is_coarse = np.allclose(known, known.round(3), rtol=0, atol=1e-9)
    has_decimals = (known % 1).any() or any(re.search("[.,]", x) for x in _filled(table, column))
    return table.stems[column] in ("epoch", "date") or bool(is_coarse and has_decimals)


def _from_parts(table: Table, found: Mapping[str, int], cells: Cells) -> np.ndarray:
    wanted = [role for role in _PARTS_OF_A_DATE if role in found]
    part = {role: _numbers(table, found[role], cells) for role in wanted}
    year = times.whole_years(part["year"], table.where(found["year"]), table.options)
    if len(part) == 1 or (year % 1 > 0).any():
        return times.from_years(year)
    start = times.month_starts(year, part.get("month", 1.0))
    role = "day" if "day" in part else "day_of_year"
    if role not in part:
        return start.astype("M8[us]")
    day, where = part[role], table.where(found[role])
    if role == "day" and "month" not in part and not (day >= 32).any():
        warn(
            f"{where} is ambiguous with no month, and was taken as the day of the year. Confirm it "
            f'with columns={{"day_of_year": {found[role] + 1}}}, or name the month.'
        )
    if "month" not in part and ((day >= 0) & (day < 1)).any():
        warn(f"{where} has days below 1, and so was taken to count from 0 on 1 January.")
        day = day + 1
    result = times.after(start, np.round((day - 1) * times.DAY, 4))
    period = "M8[M]" if "month" in part else "M8[Y]"
    return np.where(result.astype(period) == start.astype(period), result, np.datetime64("NaT"))


def _time_of_day(
    table: Table, found: Mapping[str, int], cells: Cells, stated: Mapping[str, str]
) -> np.ndarray:
    seconds = np.zeros(len(cells.lines))
    for role, (length, most) in _PARTS_OF_A_DAY.items():
        if role in found:
            count = _numbers(table, found[role], cells)
            if role == "hour" and (count > most).any() and "minute" not in found:
                return _from_clock_numbers(table, found[role], count, "")
            seconds += np.where((count >= 0) & (count <= most), length * count, np.nan)
    if "clock" in found:
        column = found["clock"]
        if not table.is_numeric(column):
            return seconds + times.seconds(cells.columns[column].astype(numbers.TEXT).tolist())
        unit = stated.get("clock", table.units[column] or table.stems[column])
        return seconds + _from_clock_numbers(table, column, _numbers(table, column, cells), unit)
    if "hour" not in found and (unused := _clock_columns(table)):
        warn(
            f"{table.source}: the time of day is ambiguous, and midnight was taken. Choose among "
            f'{listing([table.names[i] for i in unused])} with columns={{"clock": ...}}.'
        )
    return seconds


def _from_clock_numbers(table: Table, column: int, counts: np.ndarray, unit: str) -> np.ndarray:
    unit = re.sub(r"^(decimal|ut)|ofday$", "", names.key(unit).replace("_", ""))
    unit = "s" if unit == "sod" else unit
    if unit in ("hhmm", "hhmmss"):
        counts = counts * (100 if unit == "hhmm" else 1)
        hour, minute, second = counts // 10_000, counts // 100 % 100, counts % 100
        is_valid = (counts >= 0) & (hour <= 24) & (minute < 60) & (second < 61)
        return np.where(is_valid, 3600 * hour + 60 * minute + second, np.nan)
    if length := times.step(unit):
        return counts * length
    warn(
        f"{table.where(column)} is ambiguous as a time of day, and midnight was taken. Give "
        f'columns={{"clock": {column + 1}}} and units={{"clock": ...}} with "hhmm", "hhmmss", '
        '"hours" or "seconds".'
    )
    return np.zeros(len(counts))


def _in_utc(
    table: Table, column: int, result: np.ndarray, role: str, stated: str | None
) -> np.ndarray:
    """Apply the zone that the user, or else the column's name, gives."""
    if " since " in table.units[column]:
        return result
    name = f"{table.names[column]} {table.units[column]}"
    if zone := _ZONE.fullmatch(stated or "") or _ZONE.search(name):
        return times.after(result, np.full(len(result), -times.offset(zone[1] or "")))
    if _LOCAL.search(table.said_of(column)):
        warn(
            f"{table.where(column)} is in a local time, whose zone is ambiguous, and was taken as "
            f'UTC. Give the zone, as in units={{"{role}": "UTC-5"}}.'
        )
    return result
