"""A table's column of errors, as standard deviations in the unit of the values."""

import re
from collections.abc import Mapping

import numpy as np

from jsdssim.errors import FileFormatError
from jsdssim.io import names, units
from jsdssim.io.source import warn
from jsdssim.io.tables import gaps
from jsdssim.io.tables.table import Cells, Table

_SIGMAS = r"(?:σ|sigmas?|s\.?[de]\.?|std|s)"
_MULTIPLE = re.compile(rf"(?:^|[\s,;±])(?:([123]|1\.96)[\s-]?{_SIGMAS}|95 ?% ?C[IL])(?!\w)", re.I)
_MULTIPLE_IN_NAME = re.compile(rf"(?:^|_)([23]){_SIGMAS}(?:_|$)")
_PERCENT = re.compile(r"%|per ?cent|pct", re.I)


def read(table: Table, column: int, cells: Cells, fill: float | None) -> np.ndarray:
    noise = table.floats(column, cells.columns[column])[0]
    noise = gaps.screened(table, column, np.where(noise < 0, np.nan, noise))
    is_gap = np.isnan(noise)
    if fill is not None:
        return np.where(is_gap, fill, noise)
    if is_gap.any():
        lines = cells.lines[is_gap.reshape(len(noise), -1).any(axis=1)]
        found = table.summary({"rows with a missing or negative noise": lines})
        warn(
            f"{table.where(column)}: {found} were kept, with NaN. Give a number for them with "
            'fill={"noise": ...}, or columns={"noise": False}.'
        )
    return noise


def like_values(
    table: Table,
    found: Mapping[str, int],
    stated: Mapping[str, str],
    noise: np.ndarray,
    values: np.ndarray,
) -> tuple[np.ndarray, str]:
    """The noise as one standard deviation in the unit of the values; and its unit then."""
    column, written = found["noise"], table.units[found["value"]]
    own = stated.get("value", written)
    # A unit that the user corrects for the values is as wrong for their noise.
    unit = stated.get("noise", own if table.units[column] == written else table.units[column])
    if said := _MULTIPLE.search(unit):
        unit = unit.replace(said[0], "").strip(" ,;")
    elif "noise" not in stated:
        said = _MULTIPLE_IN_NAME.search(names.key(table.names[column]))
    if said and (sigmas := float(said[1] or 1.96)) != 1:
        noise = noise / sigmas
        table.notes["noise_multiple"] = f"{sigmas:g} standard deviations, converted to one"
    if not unit or unit == own:
        return noise, unit

    if _PERCENT.fullmatch(unit) and "%" not in own and not _PERCENT.fullmatch(own):
        if own and noise.shape == values.shape:
            table.notes["noise_unit"] = "per cent of the value, converted"
            return noise * abs(values) / 100, own
        warn(
            f"{table.where(column)} is in per cent, which is ambiguous, and was taken as it is. If "
            'it is a share of the value, give that its unit with units={"value": ...}; if the '
            'values are percentages too, give units={"value": "%"}.'
        )
    elif own and (rule := units.conversion(unit, own)) is not None:
        if rule[0] != 1:
            table.notes["noise_unit"] = f"{unit}, converted to {own}"
        return noise * rule[0], own
    elif own and units.is_unit(unit):
        doubt = f"{table.where(column)} is in {unit!r} and the values in {own!r}"
        remedy = 'Give columns={"noise": False}, or the right units={"noise": ...}.'
        # Errors of directions may be given as the field that they are worth.
        is_field = units.is_angle(own) and units.conversion(unit, "nT")
        if units.is_unit(own) and not is_field:
            raise FileFormatError(f"{doubt}, so it cannot be their noise. {remedy}")
        warn(f"{doubt}, but it was taken as their noise. {remedy}")
    return noise, unit
