"""From the units that a data file states to those of the config."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jsdssim.config.scope import Scope
from jsdssim.config.sections import ObservationSection
from jsdssim.config.times import is_date
from jsdssim.io import units

_OF_ARGUMENTS = {
    r"\w*(lat|lon)|south|north|west|east|angle": "deg",
    "radius": "km",
    "speed": "km/s",
}


def convert_columns(
    section: ObservationSection,
    columns: dict[str, np.ndarray],
    stated: Mapping[str, str],
    source: str,
    scope: Scope,
) -> None:
    """Convert values, noise and the operator's arguments, and say so in the notes."""

    def convert(role: str, unit: str, wanted: str, rows: Any = slice(None)) -> None:
        if columns[role].dtype.kind != "f":
            return
        given, where = columns[role][rows], f"{source}: the {role}"
        is_difference = role == "noise" or bool(section.derivative)
        result = units.convert_labelled(given, unit, wanted, where, is_difference=is_difference)
        if result is not given:
            columns[role] = columns[role].copy()
            columns[role][rows] = result
            scope.notes.append(f"{where} was converted from {unit} to {wanted}.")

    for role in columns.keys() & stated.keys():
        for pattern, wanted in _OF_ARGUMENTS.items():
            if re.fullmatch(pattern, role) and units.is_unit(stated[role]):
                convert(role, stated[role], wanted)

    # With a weight, such as the years since an epoch, the data are not in the layer's unit.
    layers = [name for name, weight in (section.layers or {}).items() if np.all(weight == 1)]
    layers = layers if section.layers else list(scope.units)
    for role in ("value", "noise") if section.link is None else ():
        if role not in columns or not (unit := stated.get(role) or stated.get("value")):
            continue
        is_field = role == "noise" and section.noise_over is not None
        kinds = section.rules.file_units(section.constants | columns, len(columns[role]))
        for kind in np.unique(kinds).tolist():
            is_own = kind == "field" or is_field
            own = "" if section.derivative else unit  # A rate does not name the field's unit.
            wanted = scope.unit_of(layers[0], own) if is_own and layers else "" if is_own else kind
            if section.derivative and units.conversion(unit, wanted) is None:
                wanted += f"/{_period(section, columns, unit, source, scope)}"
            if not is_field or role in stated:
                convert(role, unit, wanted, kinds == kind)


def _period(
    section: ObservationSection,
    columns: dict[str, np.ndarray],
    unit: str,
    source: str,
    scope: Scope,
) -> str:
    """The unit of time of rates: years for dates, and for plain numbers the file's own."""
    is_dated = np.asarray(columns.get("time")).dtype.kind == "M" or is_date(section.time)
    is_dated |= scope.in_years
    period = "yr" if is_dated or "/" not in unit else unit.rpartition("/")[2].strip()
    note = f"{source}: its times are plain numbers, and were taken to be in {period}, as its rates."
    if not is_dated and note not in scope.notes:
        scope.notes.append(note)
    return period
