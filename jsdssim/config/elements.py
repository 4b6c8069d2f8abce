"""A table with magnetic elements side by side, as one datum a row."""

import re
from pathlib import Path
from typing import Any

from jsdssim import io
from jsdssim.config.scope import Scope
from jsdssim.config.sections import ObservationSection
from jsdssim.io.source import Source
from jsdssim.io.units import conversion, convert_labelled

OWN_ROLES = re.compile(r"d?[DIFHXYZ]|alpha95|time_error")


def read_side_by_side(
    section: ObservationSection, path: Path | Source, columns: dict[str, Any], scope: Scope
) -> Any:
    """A DataFrame by line, with what is no angle in the field's units."""
    if "radius" in section.constants:
        columns["radius"] = False
    options = section.options | section.given("units", "ellipsoid", "fill", "convert_to")
    data = io.read_elements(path, section.elements, columns, **options)
    table = data.to_dataframe().set_index("line")
    if section.noise is not None:
        table = table.drop(columns="noise", errors="ignore")
    unit, is_field = data.attrs.get("intensity_units", ""), ~table["element"].isin(["D", "I"])
    wanted = scope.unit_of(next(iter(section.layers or scope.units)), unit)
    for role in ("value", "noise") if conversion(unit, wanted) != (1, 0) else ():
        if role in table:
            values, where = table[role].to_numpy(copy=True), f"{path.name}: the {role}"
            values[is_field] = convert_labelled(values[is_field], unit, wanted, where)
            table[role] = values
            scope.notes.append(f"{where} was converted from {unit} to {wanted}.")
    return table
