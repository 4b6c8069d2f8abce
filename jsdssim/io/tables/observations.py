"""Observations from a table: positions, values, and what else the file has."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, Unpack

import numpy as np
import xarray as xr

from jsdssim.errors import FileFormatError, InputError
from jsdssim.geometry.coordinates import Ellipsoid
from jsdssim.io.source import Data
from jsdssim.io.tables import (
    dating,
    frames,
    gaps,
    noise,
    placing,
    positions,
    roles,
    row_units,
    vectors,
)
from jsdssim.io.tables.outcomes import decode
from jsdssim.io.tables.table import Cells, Table, TableOptions
from jsdssim.io.tables.times import AS_GIVEN
from jsdssim.io.units import convert

_UNITS = {
    "lat": "degrees_north",
    "lon": "degrees_east",
    "radius": "km",
    "geodetic_lat": "degrees_north",
    "height": "km",
}
_FILLABLE = ("radius", "altitude", "noise")


class Meaning(TypedDict, total=False):
    """What the numbers of a table mean. `read_observations` describes these."""

    component: str | None
    units: Mapping[str, str] | None
    frame: vectors.Frame | None
    ellipsoid: Ellipsoid | bool | None
    fill: Mapping[str, float] | None
    convert_to: str | None
    outcomes: bool


def read_observations(
    path: Data,
    value: vectors.Value | None = None,
    columns: roles.Columns | None = None,
    *,
    component: str | None = None,
    units: Mapping[str, str] | None = None,
    keep: Sequence[str | int] | None = None,
    frame: vectors.Frame | None = None,
    ellipsoid: Ellipsoid | bool | None = None,
    fill: Mapping[str, float] | None = None,
    convert_to: str | None = None,
    outcomes: bool = False,
    **options: Unpack[TableOptions],
) -> xr.Dataset:
    """Read positions and values from a table.

    Parameters
    ----------
    path
        Any file or table that `read_table` reads, VirES downloads among them, or a raster.
    value
        The name, or number from 1, of the column of values, or a list of the three of a vector. It
        may be left out if that column is called ``value``, or is the only one left. ``"B_r"``,
        ``"B_theta"`` and ``"B_phi"`` take that component of ``B_NEC``, or of ``Bx, By, Bz`` and
        the like.
    columns
        Names or numbers for the roles ``lat`` or ``colatitude``, ``lon``, and ``radius`` or
        ``altitude``; or Cartesian ``x``, ``y`` and ``z``; ``time``, ``clock``, ``year``, ``month``,
        ``day``, ``day_of_year``, ``hour``, ``minute`` and ``second``; ``value`` and ``noise``. A
        role that is not given is looked for under its usual names; False leaves it out.
    component
        Takes ``"r"``, ``"theta"``, ``"phi"``, ``"north"``, ``"east"`` or ``"down"`` from vectors.
        Without it they are n x 3: north, east and down.
    units
        Units by role, where the file states none or a wrong one: ``"deg"`` or ``"rad"``; ``"km"``,
        ``"m"`` or ``"71492 km"``; and for time ``"year"``, ``"mjd2000"``, ``"mjd"``, ``"jd"``,
        ``"excel"``, ``"unix"``, ``"days since 2000-01-01"``, or a zone such as ``"UTC+8"``.
    keep
        Further columns to carry along. By default all of a VirES file, and none of any other.
    frame
        The axes of the file's vectors, where their names do not tell: ``"ned"``, ``"enu"``,
        ``"spherical"`` (r, theta, phi) or ``"cartesian"`` (fixed to the body).
    ellipsoid
        Says that latitude, altitude and vectors are geodetic, as for
        `geometry.geodetic_to_geocentric`, and converts them. By default ``"WGS84"`` if the file
        says that they are geodetic. False converts nothing. With no ellipsoid, an altitude is
        added to 6371.2 km.
    fill
        Numbers for gaps in ``altitude``, ``radius`` or ``noise``, in the column's unit. If there
        is no such column, an altitude or radius is in km and holds for all rows.
    convert_to
        The unit that values and noise are to have, such as ``"nT"``.
    outcomes
        Whether values may be text. A limit such as ``"<0.5"`` then gives its number, and the
        variable ``censored`` is -1 below a limit, 1 above one, -2 for a trace and else 0. Yes and
        no give 1 and 0, and other words their number in sorted order; ``label`` keeps the text.
    **options
        As for `read_table`.

    Returns
    -------
    xarray.Dataset
        ``lat``, ``lon`` (degrees) and ``value``, and where the file has them ``radius`` (km),
        ``time`` (UTC) and ``noise``, on the dimension ``observation``. Positions and vectors are
        geocentric; converted ones keep ``geodetic_lat`` and ``height`` (km). The coordinate
        ``line`` gives each row's line or record in the file. Rows without a position or a value are
        dropped, with a warning; ``attrs`` has ``rows_read``, ``rows_dropped`` and how the file was
        read.
    """
    asked = [value, *(columns.values() if isinstance(columns, Mapping) else ())]
    table = frames.open_data(path, options, asked, as_raster=True)
    meaning = Meaning(component=component, units=units, frame=frame, ellipsoid=ellipsoid)
    meaning |= Meaning(fill=fill, convert_to=convert_to, outcomes=outcomes)
    with frames.reading_cells(table):
        return observations(table, value, columns, keep, meaning)


def observations(
    table: Table,
    value: vectors.Value | None,
    columns: roles.Columns | None,
    keep: Sequence[str | int] | None,
    meaning: Meaning,
) -> xr.Dataset:
    given, stated, fill = _mappings(value, columns, meaning)
    given, has_outcomes = placing.place(table, given, stated), meaning.get("outcomes", False)
    if has_outcomes and keep:  # Such as the trials, which are not the value.
        table.labels |= set(frames.pick(table, keep))
    found, choice, ellipsoid = roles.assign(
        table, given, meaning.get("component"), meaning.get("ellipsoid"), stated, has_outcomes
    )
    if unused := set(stated) - set(found):
        raise InputError(f"units names {sorted(unused)}, but the roles read are {list(found)}.")
    _check_fill(fill, found)
    frame = None
    if choice is not None:
        is_geodetic = ellipsoid is not None
        frame = vectors.frame_of(table, choice, meaning.get("frame"), "x" in found, is_geodetic)
    elif needless := [k for k in ("component", "frame", "convert_to") if meaning.get(k)]:
        raise InputError(f"{needless[0]}= is for values, but columns leaves them out.")
    parts = choice.columns if choice else []
    extra = _further_columns(table, found, keep)
    companions = itertools.chain(*positions.companions(table, found).values())
    by_row = row_units.find(table, parts[0]) if len(parts) == 1 and "value" not in stated else None
    needed = {*found.values(), *parts, *extra, *companions, *([] if by_row is None else [by_row])}
    cells = frames.load_with_flags(table, sorted(needed))
    of_outcomes: dict[str, np.ndarray] = {}
    if has_outcomes and len(parts) == 1:
        cells, of_outcomes = decode(table, parts[0], cells)

    sieve = gaps.Sieve(table, cells)
    data = _coordinates(sieve, found, fill, is_height_optional="altitude" not in given)
    if choice is not None:
        data["value"] = _values(sieve, choice, frame, ellipsoid is not None)
    attrs = frames.report(table, int(sieve.valid.sum()), sieve.dropped)
    if not sieve.valid.all():
        kept = {column: values[sieve.valid] for column, values in cells.columns.items()}
        cells = Cells(kept, cells.lines[sieve.valid], {})
        data = {role: values[sieve.valid] for role, values in data.items()}

    if by_row is not None:
        table.units[parts[0]], factor, shift = row_units.unify(table, by_row, cells)
        data["value"] = factor * data["value"] + shift
    result = positions.locate(table, found, data, stated, cells.lines, ellipsoid)
    if given.get("radius") is False and "x" in found:
        del result["radius"]
    if choice is not None:
        result["value"] = data["value"]
        if frame is not None:
            result["value"] = vectors.to_geocentric(data["value"], frame, choice.component, result)
    result |= {name: own[sieve.valid] for name, own in of_outcomes.items()}
    if {"time", "year"} & set(found):
        result["time"] = dating.assemble(table, found, cells, stated)
    unit = {role: stated.get(role, table.units[column]) for role, column in found.items()}
    if unit.get("time") == AS_GIVEN:
        unit["time"] = table.units[found["time"]]
    unit |= {name: _UNITS[name] for name in result if name in _UNITS}
    if (column := found.get("noise")) is not None:
        errors = result["noise"] = noise.read(table, column, cells, fill.get("noise"))
        if by_row is not None and not unit["noise"]:
            errors = factor * errors
        if choice and frame and errors.ndim > 1:
            errors = vectors.noise_in_order(errors, frame, choice.component, table.where(column))
        if choice:
            result["noise"], unit["noise"] = noise.like_values(
                table, found, stated, errors, result["value"]
            )
    if wanted := meaning.get("convert_to"):
        own = unit["value"]
        for role in (role for role in ("value", "noise") if role in found):
            where, known = table.where(found[role]), unit[role] or own
            if not known:
                raise FileFormatError(
                    f"{where} states no unit, which convert_to= needs. Give "
                    f'units={{"{role}": ...}}.'
                )
            result[role] = convert(
                result[role], known, wanted, where, is_difference=role == "noise"
            )
            unit[role] = wanted
    for name, column in frames.labelled(table, extra).items():
        label = re.sub(r"[\x00-\x1f/]", "_", re.sub(r"^\W", "_", name))  # As netCDF allows.
        if label in (*result, "line", "observation", "component"):
            label += f"_{column + 1}"
        result[label] = frames.typed(table, column, cells, is_screened=column in parts)
        unit[label] = table.units[column]

    attrs |= table.notes | {f"{role}_column": table.names[i] for role, i in found.items()}
    if choice is not None:
        said = {"component": choice.component, "frame": frame}
        said["value_column"] = ", ".join(table.names[column] for column in parts)
        attrs |= {label: text for label, text in said.items() if text}
    return _dataset(result, unit, cells.lines, attrs)


def _coordinates(
    sieve: gaps.Sieve, found: Mapping[str, int], fill: Mapping[str, float], is_height_optional: bool
) -> dict[str, np.ndarray]:
    """The numbers of each role of the position. An altitude that nobody asked for costs no row."""
    table = sieve.table
    data = {role: np.full(len(sieve.valid), float(fill[role])) for role in fill}
    for role in (role for role in positions.ROLES if role in found):
        gap = fill.get(role, np.nan if role == "altitude" and is_height_optional else None)
        if role in positions.ANGLES:
            sieve.drop_flagged(found[role])
        data[role] = sieve.read(found[role], bounds=positions.ANGLES.get(role), fill=gap)
        if data[role].ndim > 1:
            where = table.where(found[role])
            raise FileFormatError(f"{where} holds vectors, and cannot be {role}.")
    for role, columns in positions.companions(table, found).items():
        data[role] = positions.with_companions(sieve, role, data[role], columns)
    return data


def _mappings(
    value: vectors.Value | None, columns: roles.Columns | None, meaning: Meaning
) -> tuple[dict[str, Any], dict[str, str], dict[str, float]]:
    units, fill = meaning.get("units"), meaning.get("fill")
    for name, mapping in (("columns", columns), ("units", units), ("fill", fill)):
        if not isinstance(mapping, Mapping | None):
            raise InputError(f"{name} must be a mapping from roles such as 'lat', not {mapping!r}.")
    given = dict(columns or {})
    if value is not None and given.setdefault("value", value) != value:
        raise InputError("value= and columns['value'] differ. Give one of them.")
    return given, {role: str(unit) for role, unit in (units or {}).items()}, dict(fill or {})


def _check_fill(fill: Mapping[str, float], found: Mapping[str, int]) -> None:
    heights = {"radius", "altitude", "z"} & {*found, *fill}
    for role, number in fill.items():
        if role not in _FILLABLE or not (isinstance(number, int | float) and np.isfinite(number)):
            raise InputError(f"fill takes a number for {', '.join(_FILLABLE)}, not {dict(fill)}.")
        if role not in found and (role == "noise" or len(heights) > 1):
            raise InputError(f"fill names {role!r}, but the roles read are {list(found)}.")


def _further_columns(
    table: Table, found: Mapping[str, int], keep: Sequence[str | int] | None
) -> list[int]:
    if keep is not None or not table.is_vires:
        return frames.pick(table, keep or [])
    used = {column for role, column in found.items() if role != "value"}
    extra = [i for i in range(len(table.names)) if i not in used or table.is_vector(i)]
    if table.dimensions is None:
        return extra
    # A variable on further dimensions would repeat every record.
    spanned = set().union(*(table.dimensions[i] for i in found.values()))
    return [i for i in extra if set(table.dimensions[i]) <= spanned]


def _values(
    sieve: gaps.Sieve, choice: vectors.Choice, frame: str | None, is_geodetic: bool
) -> np.ndarray:
    """One column as it is, or three side by side. Unneeded parts are zero."""
    needed = vectors.needed_parts(frame, choice.component, is_geodetic) if frame else None
    if len(choice.columns) == 1:
        column = choice.columns[0]
        sieve.drop_flagged(column)
        if frame and sieve.table.vector_size(column, sieve.cells.columns[column]) != 3:
            where = sieve.table.where(column)
            raise InputError(
                f"A frame or a component needs vectors of three parts, unlike {where}."
            )
        return sieve.read(column, parts=needed or slice(None))
    values = np.zeros((len(sieve.valid), 3))
    for part in needed or ():
        sieve.drop_flagged(choice.columns[part])
        values[:, part] = sieve.read(choice.columns[part])
    return values


def _dataset(
    data: dict[str, np.ndarray], units: dict[str, str], lines: np.ndarray, attrs: dict[str, Any]
) -> xr.Dataset:
    variables = {}
    for name, values in data.items():
        inner = ["component" if size == 3 else f"component_{size}" for size in values.shape[1:]]
        has_unit = units.get(name) and values.dtype.kind == "f"
        variables[name] = (
            ["observation", *inner],
            values,
            {"units": units[name]} if has_unit else {},
        )
    return xr.Dataset(variables, {"line": ("observation", lines)}, attrs)
