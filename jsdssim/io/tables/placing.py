"""Latitudes and longitudes for a table that has no columns of them."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jsdssim.errors import FileFormatError
from jsdssim.io import names, units
from jsdssim.io.projections import Projection
from jsdssim.io.source import listing
from jsdssim.io.tables import dialects, gaps, positions
from jsdssim.io.tables.table import Cells, Table

_ROLES = ("x", "lon"), ("y", "lat")


class Plane(NamedTuple):
    """The columns of x and y in a projection, and the factors to its unit."""

    projection: Projection
    columns: list[int]
    factors: list[float]

    def coordinates(self, table: Table, cells: Cells) -> list[np.ndarray]:
        read = (table.floats(column, cells.columns[column])[0] for column in self.columns)
        return [factor * axis for factor, axis in zip(self.factors, read, strict=True)]


def place(table: Table, given: Mapping[str, Any], stated: dict[str, str]) -> dict[str, Any]:
    """Add lat and lon from the header or by projection. Return the roles still to be found."""
    if "polygons" in table.roles:
        raise FileFormatError(
            f"{table.source} holds polygons, not points. Polygons serve as a mask, and "
            "predict gives the means over them."
        )
    is_named = any(given.get(role, role) != role for role in ("lat", "colatitude", "lon", *"xy"))
    if not is_named and not any(map(table.candidates, ("lat", "colatitude", "lon", "easting"))):
        dialects.place_from_header(table)
    return project(table, given, stated)


def project(table: Table, given: Mapping[str, Any], stated: dict[str, str]) -> dict[str, Any]:
    """As `place`, by projection alone. The `stated` units of x and y are used up."""
    if _has_degrees(table) and "crs" not in table.options and "easting" not in table.roles:
        return dict(given)
    if (plane := find_plane(table, given, stated)) is None:
        return dict(given)
    lines: Any = None
    found: Any = None

    def degrees(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        nonlocal lines, found
        if lines is not cells.lines:
            x, y = plane.coordinates(table, cells)
            if table.dimensions is None:
                x, y = map(gaps.screened, [table] * 2, plane.columns, (x, y))
            _refuse_degrees(table, plane, x, y)
            lines, found = cells.lines, plane.projection.to_degrees(x, y)
        return found

    table.labels |= set(plane.columns)
    table.roles["lat"] = table.add("lat", "deg", plane.columns, lambda cells: degrees(cells)[0])
    table.roles["lon"] = table.add("lon", "deg", plane.columns, lambda cells: degrees(cells)[1])
    said = " and ".join(repr(table.names[column]) for column in plane.columns)
    table.notes["position"] = f"from {said} in {plane.projection.name}"
    for role in (*_ROLES[0], *_ROLES[1]):
        stated.pop(role, None)
    return {role: column for role, column in given.items() if role not in (*_ROLES[0], *_ROLES[1])}


def find_plane(table: Table, given: Mapping[str, Any], stated: Mapping[str, str]) -> Plane | None:
    """None if nothing is to be projected."""
    is_asked = "crs" in table.options
    if not is_asked and table.crs is None:
        return None
    usual = _usual_axes(table)
    chosen = [
        next((table.find(given[r]) for r in roles if given.get(r) not in (None, False, r)), own)
        for roles, own in zip(_ROLES, usual, strict=True)
    ]
    if not is_asked and (chosen != usual or None in usual):
        return None  # The file's system is that of its own axes.
    is_degrees = _has_degrees(table) and usual[1] in table.candidates("lat")
    if not is_asked and is_degrees and "easting" not in table.roles:
        return None
    try:
        projection = Projection(table.options.get("crs", table.crs), table.source)
    except FileFormatError:
        if is_asked:
            raise
        table.notes["reference_system"] = "not understood"
        return None
    if projection.is_plain:
        return None
    columns = [column for column in chosen if column is not None]
    if len(columns) < 2:
        raise FileFormatError(
            f"{table.source} does not say which columns crs= is for: it has "
            f'{listing(table.names)}. Give them as in columns={{"x": 1, "y": 2}}.'
        )
    factors = []
    for roles, column in zip(_ROLES, columns, strict=True):
        unit = next((stated[role] for role in roles if role in stated), table.units[column])
        unit = unit if units.is_unit(unit) or stated.keys() & roles else ""
        # A projection in feet knows best which foot.
        factor = float(units.convert(1.0, unit, projection.unit, table.where(column)))
        factors.append(1.0 if abs(factor - 1) < 1e-5 else factor)
    return Plane(projection, columns, factors)


def lacks_system(table: Table) -> bool:
    """Whether its only positions are x and y that are not degrees, in no stated system."""
    axes = [column for column in _usual_axes(table) if column is not None]
    if table.crs is not None or len(axes) < 2 or _has_degrees(table):
        return False
    cells = table.load(axes)
    return not _may_be_degrees(*(table.floats(i, cells.columns[i])[0] for i in axes))


def _has_degrees(table: Table) -> bool:
    is_named = all(names.candidates(role, table.stems, or_axes=False) for role in ("lat", "lon"))
    return is_named and not any(positions.is_projected(table, i) for i in table.candidates("lat"))


def _may_be_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    return bool(np.isfinite(x).any() and not ((np.abs(x) > 360) | (np.abs(y) > 90)).any())


def _usual_axes(table: Table) -> list[int | None]:
    if "easting" in table.roles:
        return [table.roles["easting"], table.roles["northing"]]
    found: list[int | None] = []
    for (axis, angle), role in zip(_ROLES, ("easting", "northing"), strict=True):
        mark = rf"projection_{axis}_coordinate|grid_{angle}"
        marked = [i for i, said in table.remarks.items() if re.search(mark, said)]
        columns = marked or table.candidates(role) or table.candidates(angle)
        found.append(columns[0] if len(columns) == 1 else None)
    return found


def _refuse_degrees(table: Table, plane: Plane, x: np.ndarray, y: np.ndarray) -> None:
    is_stated = any(table.units[column] for column in plane.columns)
    if _may_be_degrees(x, y) and not is_stated and plane.projection.crs.is_projected:
        raise FileFormatError(
            f"{table.where(plane.columns[0])} looks like degrees, and not like coordinates in "
            f'{plane.projection.name}. Give crs="EPSG:4326" if they are.'
        )
