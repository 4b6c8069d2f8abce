"""Tables with magnetic elements side by side, as one datum a row."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jsdssim.errors import FileFormatError, InputError
from jsdssim.geometry.coordinates import Ellipsoid
from jsdssim.io import names
from jsdssim.io.source import Data, listing, warn
from jsdssim.io.tables import dating, frames, times
from jsdssim.io.tables.observations import Meaning, observations
from jsdssim.io.tables.table import Table, TableOptions
from jsdssim.io.units import convert

_ELEMENTS = {
    "D": r"d|(dir_)?dec(l|lination)?",
    "I": r"i|(dir_)?inc(l|lination)?",
    "F": r"f|ba|int_abs|(pala?eo)?intensity",
    **{name: name.lower() for name in "HXYZ"},
}
_OTHERS = {
    "alpha95": r"(dir_)?(a|alpha|α)_?95",
    "time_error": r"dt|sigma_ve|(t|time|age|date)_(err|error|sigma|sd)|sigma_(t|time|age)",
}
_ANGLES = ("D", "I", "dD", "dI", "alpha95")
# The deviation along one axis of a direction whose 95 % cone has a half-angle of 1.
_PER_ALPHA95 = 1 / np.sqrt(-2 * np.log(0.05))


def read_elements(
    path: Data,
    elements: Sequence[str] | None = None,
    columns: Mapping[str, Any] | None = None,
    *,
    units: Mapping[str, str] | None = None,
    ellipsoid: Ellipsoid | bool | None = None,
    fill: Mapping[str, float] | None = None,
    convert_to: str | None = None,
    keep: Sequence[str | int] = (),
    **options: Unpack[TableOptions],
) -> xr.Dataset:
    """Read records of declination, inclination and intensity, any of which may be absent.

    Parameters
    ----------
    path
        Any table with a column for each element, such as an export of GEOMAGIA50.
    elements
        Some of ``"D"``, ``"I"``, ``"F"``, ``"H"``, ``"X"``, ``"Y"`` and ``"Z"``. By default, those
        of the first three that the table has.
    columns, units, fill
        As for `read_observations`, with further roles: each element, its error (``"dD"`` and so
        on), ``"alpha95"`` and ``"time_error"``. `fill` may give a number for an error's gaps, in
        the unit of the result.
    convert_to
        The unit of all but the angles, which are in degrees.
    ellipsoid, keep, **options
        As for `read_observations`.

    Returns
    -------
    xarray.Dataset
        As from `read_observations`, with an ``element`` for each ``value``, and any ``time_error``
        in years. The data of one record share its ``line``. An angle with no error of its own gets
        one from α95. ``attrs["intensity_units"]`` is the unit of what is no angle.
    """
    table = frames.open_data(path, options, ["dir_inc"], as_raster=True)
    given, stated, gaps = dict(columns or {}), dict(units or {}), dict(fill or {})
    with frames.reading_cells(table):
        found = _find(table, elements, given)
        _find_time(table, given, stated)
        own_units = {role: stated.pop(role) for role in found if role in stated}
        own_gaps = {role: gaps.pop(role) for role in list(gaps) if re.fullmatch("d[A-Z]", role)}
        undated = gaps.pop("time_error", np.nan)
        kept = sorted({column for columns in found.values() for column in columns})
        meaning = Meaning(units=stated, ellipsoid=ellipsoid, fill=gaps)
        wanted_columns = [i + 1 for i in [*frames.pick(table, keep), *kept]]
        if len(set(wanted_columns)) < len(wanted_columns):
            raise InputError("keep= names a column twice, or one that is read anyway. Drop it.")
        data = observations(table, None, given | {"value": False}, wanted_columns, meaning)
    labels = dict(zip(kept, list(data.data_vars)[-len(kept) :], strict=True))

    def unit_of(role: str) -> str:
        said = own_units.get(role, table.units[found[role][0]])
        return said or (unit_of(role[1]) if role[1:] in found else "")

    chosen = [name for name in _ELEMENTS if name in found and name in (elements or "DIF")]
    intensities = [unit_of(name) for name in chosen if name not in _ANGLES]
    common = convert_to or next(filter(None, intensities), "")
    read = {}
    for role, (first, *_) in found.items():
        where, parts = table.where(first), [data[labels[i]].values for i in found[role]]
        if parts[0].dtype.kind != "f" or parts[0].ndim > 1:
            raise FileFormatError(f"{where} must hold numbers to serve as {role}.")
        wanted = "deg" if role in _ANGLES else "yr" if role == "time_error" else common
        if convert_to and wanted == convert_to and not unit_of(role):
            raise FileFormatError(
                f'{where} states no unit, which convert_to= needs. Give units={{"{role}": ...}}.'
            )
        values = np.array(parts)
        values = values if role in _ELEMENTS else np.where(values < 0, np.nan, values)
        read[role] = convert(values.mean(axis=0), unit_of(role).rstrip("."), wanted, where)
    if "alpha95" in read:
        cone = _PER_ALPHA95 * read["alpha95"]
        for role, errors in (
            ("dI", cone),
            ("dD", cone / np.cos(np.radians(read.get("I", np.nan)))),
        ):
            read[role] = np.where(np.isnan(own := read.get(role, np.nan)), errors, own)

    records = data.drop_vars(labels.values())
    if "time_error" in read or not np.isnan(undated):
        own = read.get("time_error", np.full(records["line"].size, np.nan))
        own = np.where(np.isnan(own), undated, own)
        records["time_error"] = ("observation", own, {"units": "yr"})
        if np.isnan(own).any():
            lacking = table.summary(
                {"records with no dating error": records["line"].values[np.isnan(own)]}
            )
            warn(f'{table.source}: {lacking} were kept, with NaN. Give fill={{"time_error": ...}}.')
    result = _one_datum_a_row(table, records, chosen, read, own_gaps)
    return result.assign_attrs({"intensity_units": common} if common else {})


def _one_datum_a_row(
    table: Table,
    records: xr.Dataset,
    elements: list[str],
    read: Mapping[str, np.ndarray],
    gaps: Mapping[str, float],
) -> xr.Dataset:
    values = np.column_stack([read[name] for name in elements])
    record, element = np.nonzero(np.isfinite(values))
    empty = records["line"].values[np.isnan(values).all(axis=1)]
    counts = frames.report(table, len(values) - empty.size, {"with no element": empty})
    result = records.isel(observation=record)
    result.attrs["rows_dropped"] += counts["rows_dropped"]
    result["element"] = ("observation", np.array(elements)[element])
    result["value"] = ("observation", values[record, element])
    if gaps or any(f"d{name}" in read for name in elements):
        errors = np.full(values.shape, np.nan)
        for i, role in enumerate(f"d{name}" for name in elements):
            own = read.get(role, np.nan)
            errors[:, i] = np.where(np.isnan(own), gaps.get(role, np.nan), own)
        result["noise"] = ("observation", errors[record, element])
        if (is_gap := np.isnan(result["noise"].values)).any():
            found = table.summary({"data with no error": result["line"].values[is_gap]})
            role = f"d{result['element'].values[is_gap][0]}"
            warn(f'{table.source}: {found} were kept, with NaN. Give fill={{"{role}": ...}}.')
    return result


def _find(
    table: Table, elements: Sequence[str] | None, given: dict[str, Any]
) -> dict[str, list[int]]:
    """The columns of the elements and their errors, whose roles are taken out of `given`."""
    if not set(elements or "D") <= _ELEMENTS.keys():
        raise InputError(f"elements must be some of {', '.join(_ELEMENTS)}, not {elements!r}.")
    found: dict[str, list[int]] = {}

    def look_for(role: str, usual: list[int]) -> None:
        named = given.pop(role, None)
        if named is None and len(usual) > 1 + (role == "time_error"):  # One earlier, one later.
            raise FileFormatError(
                f"{table.source} has several columns that could be {role}. Choose one, as in "
                f'columns={{"{role}": {usual[0] + 1}}}.'
            )
        if columns := usual if named is None else [table.find(named)] if named else []:
            found[role] = columns

    def matching(pattern: str) -> list[int]:
        return [i for i, stem in enumerate(table.stems) if re.fullmatch(pattern, stem)]

    for role, pattern in _OTHERS.items():
        look_for(role, matching(pattern))
    for name in _ELEMENTS:
        if name in (elements or "DIF") or (name == "I" and "alpha95" in found):
            look_for(name, matching(_ELEMENTS[name]))
        if name in found:
            stem = table.stems[found[name][0]]
            own = [i for i in names.noise_candidates(stem, table.stems) if stem in table.stems[i]]
            own = [i for i in own if "_" in table.stems[i]]
            look_for(f"d{name}", own or matching(f"d_?{re.escape(stem)}"))
    absent = [name for name in elements or "DIF" if name not in found]
    if absent and (elements or len(absent) == 3):
        raise FileFormatError(
            f"{table.source} has no column for {' or '.join(absent)}. It has "
            f'{listing(table.names)}. Name it, as in columns={{"{absent[0]}": 3}}.'
        )
    # Beside D, a column dD is not the day of the month.
    for column in (column for columns in found.values() for column in columns):
        table.stems[column] = ""
    return found


def _find_time(table: Table, given: dict[str, Any], stated: dict[str, str]) -> None:
    """Here a bare t counts years, and an age does if its unit says from when."""
    if given.keys() & dating.ROLES or table.candidates("time"):
        return
    for column, stem in enumerate(table.stems):
        if stem in ("t", "age") and times.is_unit(table.units[column] or "year" * (stem == "t")):
            given["time"] = column + 1
            stated.setdefault("time", table.units[column] or "year")
