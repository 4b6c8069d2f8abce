"""Reading the table of values, and what its names and units say of them."""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from jsdssim import io
from jsdssim._checks.arrays import as_non_negative
from jsdssim.config.sections import TIME_ROLES
from jsdssim.errors import InputError
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.trees import search_tree
from jsdssim.io import names, units
from jsdssim.io.source import Data, warn
from jsdssim.points.directions import nearest_turn
from jsdssim.transforms.scores import Limits
from jsdssim.workflow.interpolation import dates

_ONLY_GAPS = r".* rows: [\d,]+ where '(?!lat|lon)[^']*' is missing \([^)]*\)\.$"
_DATED = "For a field in time, name the column of times with time=."
_ANGLE = (
    r"d|decl?|declination|az|azim|azimuth|w?dir|wd|mwd|drct|\w*direction|bearing|heading|course"
    r"|aspect|strike|trend|phase|orientation"
)
_AXIS = r"strike|trend|orientation|axis|fast|shmax"
_SHARE = r"percent(age)?|pct|perc|humidity|rh|cover|fraction|proportion|probability|porosity"
_AMOUNT = r"rain(fall)?|precip(itation)?|prcp|(wind)?speed|conc(entration)?|thickness|density"
_AMOUNT_UNITS = "kg/m3", "mol/m3", "mol/kg", "Bq/m3", "ppm"
_SIGNED = r"anom(aly|alies)?|change|diff(erence)?|trend|bias|residual|perturbation|log\d*"
_CYCLES = 24.0, 365.0, 366.0  # hours of a day, and days of a year
_WRAPS = 0.5  # Neighbours differ by at most this share on the circle of what they do on the line.


@dataclasses.dataclass
class Rows:
    """A table as it was read. Its last variables are the `kept` columns."""

    data: xr.Dataset
    kept: list[str]
    time: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.lat, self.lon, self.line = (self.data[key].values for key in ("lat", "lon", "line"))
        self.name: str = self.data.attrs["source"]

    def column(self, name: str) -> xr.DataArray:
        return list(self.data.data_vars.values())[self.kept.index(name) - len(self.kept)]

    def where(self, chosen: np.ndarray) -> str:
        """How many of the rows are chosen, and where the first are."""
        lines = self.line[chosen]
        listed = ", ".join(map(str, lines[:3])) + ", ..." * (lines.size > 3)
        return f"{lines.size:,} of the {self.line.size:,} rows of {self.name} (line {listed})"


@contextlib.contextmanager
def quietly(pattern: str) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", pattern)
        yield


def read(
    path: Data,
    value: str | int | None,
    noise: float | None,
    reading: dict[str, Any],
    kept: list[str],
    time: dates.Column | None = None,
) -> tuple[Rows, np.ndarray, list[str]]:
    """The table, each row's noise, and notes on how they were read."""
    columns = dict(reading.pop("columns", None) or {})
    if time is None and (unused := [role for role in TIME_ROLES if columns.get(role)]):
        raise InputError(
            f"Without time=, an interpolation has no use for the {unused[0]}. {_DATED}"
        )
    if unused := [role for role in ("radius", "altitude") if columns.get(role)]:
        raise InputError(f"An interpolation has no use for the {unused[0]}. Leave that role out.")
    if noise is not None and columns.get("noise"):
        raise InputError("The noise is given both as a number and as a column. Give one of them.")
    columns |= {"radius": False} | ({} if noise is None else {"noise": False})
    # Maps and targets are then in the same latitudes as the table.
    reading.setdefault("ellipsoid", False)
    with quietly(".*with a missing or negative noise"):  # A note tells.
        if time is None:
            data = _pooled(path, value, columns, reading | {"keep": kept})
        else:
            # Gaps are there to be filled.
            with quietly(dates.PLAIN_NUMBERS), quietly(dates.UNREADABLE), quietly(_ONLY_GAPS):
                data = dates.read(path, value, columns, reading | {"keep": kept}, time)
    if data["value"].ndim > 1:
        raise InputError(
            f"The column {data.attrs['value_column']!r} holds vectors. Choose one part, as with "
            "value=B_r or component=r."
        )
    roles = [
        r for r in ("lat", "colatitude", "lon", *"xyz", "value") if f"{r}_column" in data.attrs
    ]
    roles += [role for role in TIME_ROLES if time is not None and f"{role}_column" in data.attrs]
    used = ", ".join(f"{data.attrs[f'{role}_column']!r} as {role}" for role in roles)
    rows = Rows(data, kept, None if time is None else dates.of_rows(data))
    notes = [f"Read {rows.line.size:,} rows of {rows.name}, with {used}."]
    if time is not None and (unit := data["time"].attrs.get("units")):
        notes.append(f"All times, those of --times and of the results too, are in {unit}.")
    if time is not None and data.attrs["rows_dropped"]:
        notes.append(f"Rows left out: {data.attrs['dropped']}.")
    if "not converted" in data.attrs.get("latitude", ""):
        notes.append("Its latitudes are geodetic, and so are those of the results.")
    errors = np.full(rows.line.size, float(as_non_negative("noise=", noise or 0.0)))
    if "noise" in data:
        name, missing = data.attrs["noise_column"], np.isnan(data["noise"].values)
        if missing.any() and columns.get("noise"):
            raise InputError(
                f"The noise column {name!r} has {missing.sum():,} gaps, in {rows.where(missing)}. "
                "Fill them in."
            )
        errors = errors if missing.any() else data["noise"].values
        notes.append(
            f"The noise column {name!r} has {missing.sum():,} gaps, and so was not used."
            if missing.any()
            else f"The column {name!r} gave each row's noise, as a standard deviation."
        )
    return rows, errors, notes


def _pooled(
    path: Data, value: str | int | None, columns: dict[str, Any], reading: dict[str, Any]
) -> xr.Dataset:
    """The rows of all dates together, with a warning if there are several."""
    remedy = (
        "One map pools them all, and treats change over time as noise or as change in space. "
        f'{_DATED} Or give the rows of one date, or confirm it with columns={{"time": False}}.'
    )
    try:
        data = io.read_observations(path, value, columns, **reading)
    except InputError:
        data = io.read_observations(path, value, columns | {"time": False}, **reading)
        warn(f"{data.attrs['source']} seems to have dates, which were not understood. {remedy}")
        return data
    if "time" in data:
        times = np.unique(data["time"].dropna("observation").values)
        if times.size > 1:
            first, last = times[[0, -1]]
            if times.dtype.kind == "M":
                first, last = np.datetime_as_string(times[[0, -1]].astype("M8[s]"), "auto")
            warn(
                f"{data.attrs['source']} has {times.size:,} different dates or times, from {first} "
                f"to {last}. {remedy}"
            )
    return data


def labels_of(rows: Rows) -> dict[str, Any]:
    data = rows.data
    quantity, unit = data.attrs["value_column"], data["value"].attrs.get("units", "")
    for brackets in ("()", "[]"):
        quantity = quantity.removesuffix(unit.join(brackets)).strip() or quantity
    if component := data.attrs.get("component"):
        quantity += f", {component}"
    return {"quantity": quantity, "units": unit}


def implied_limits(rows: Rows) -> Limits | None:
    """Those of a share or an amount, if the name or the unit says so and all values agree."""
    values, unit = rows.data["value"].values, labels_of(rows)["units"]
    if values.min() < 0 or _is_called(rows, _SIGNED):
        return None
    as_per_cent = units.conversion(unit, "%") if unit else None
    if _is_called(rows, _SHARE) or as_per_cent:
        is_fraction = values.max() <= 1 and not _is_called(rows, "percent(age)?|pct|perc")
        whole = 100 / as_per_cent[0] if as_per_cent else 1.0 if is_fraction else 100.0
        is_share = whole in (1, 100) and values.max() <= whole
        return 0.0, whole if is_share else np.inf
    by_unit = unit and any(units.conversion(unit, each) for each in _AMOUNT_UNITS)
    return (0.0, np.inf) if by_unit or _is_called(rows, _AMOUNT) else None


def implied_period(rows: Rows) -> float | None:
    """A whole turn, if the values are angles that could not be taken as plain numbers."""
    values, unit = rows.data["value"].values, labels_of(rows)["units"]
    if unit and not units.is_angle(unit):
        return None
    turn = float(units.convert(360.0, "deg", unit))
    turns = [turn, turn / 2] if unit else [2 * np.pi, 360.0, 180.0]
    wrapping = next((each for each in turns if _wraps(rows, each)), None)
    if _is_called(rows, _ANGLE) and abs(values).max() <= turn:
        if wrapping and (wrapping != turn / 2 or _is_called(rows, _AXIS)):
            return wrapping
        if np.ptp(values) > turn / 2 and (unit or not _is_called(rows, "d|trend|wd")):
            return turn
        if np.ptp(values) > 0.75 * turn / 2 and _is_called(rows, "strike|orientation"):
            return turn / 2
    if wrapping and wrapping == turn and unit:
        return turn
    if wrapping := wrapping or next((each for each in _CYCLES if _wraps(rows, each)), None):
        warn(
            f"The values of {rows.name} jump by about {wrapping:g} between neighbours, as angles "
            f"do where they wrap. If they are angles, give period={wrapping:.10g}."
        )
    return None


def _wraps(rows: Rows, period: float) -> bool:
    """Whether the values fill one turn, and neighbours are far more alike on its circle."""
    values, xyz = rows.data["value"].values, host_vectors(rows.lat, rows.lon)
    if not (0.75 * period < np.ptp(values) <= period >= abs(values).max() and values.size > 4):
        return False
    near = values[search_tree(xyz).query(xyz, 5)[1]]
    steps = near - values[:, None]
    if np.unique(np.maximum(near, values[:, None])[abs(steps) > 0.75 * period]).size < 2:
        return False  # One wild value jumps to all its neighbours, too.
    # Where only a corner wraps, its few steps of nearly a turn still outnumber those of about half.
    half, whole = np.histogram(abs(steps) / period, [0.4, 0.75, 1])[0]
    is_alike = np.mean(nearest_turn(steps, 0, period) ** 2) < _WRAPS**2 * np.mean(steps**2)
    return bool(is_alike or whole > 3 * half + 1)


def _is_called(rows: Rows, words: str) -> bool:
    return bool(re.search(rf"(^|_)({words})(_|$)", names.key(labels_of(rows)["quantity"])))
