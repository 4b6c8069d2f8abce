"""A column that gives the unit of each row's value, as tables of samples often have."""

import re

import numpy as np
import pandas as pd

from jsdssim.io import numbers, units
from jsdssim.io.source import listing, warn
from jsdssim.io.tables.table import Cells, Table

_UNIT = r"(units?|uom)(_code)?"


def find(table: Table, value: int) -> int | None:
    """That named for the values, or else a plain one, unless their own name has their unit."""
    if table.units[value] or table.is_vector(value):
        return None
    own = re.escape(table.stems[value].removesuffix("_value"))
    for pattern in (f"{own}(_value)?_{_UNIT}", _UNIT):
        for column in (i for i, stem in enumerate(table.stems) if re.fullmatch(pattern, stem)):
            cells = table.sample[column]
            said = [x for x in cells.tolist() if x] if cells.dtype == numbers.TEXT else []
            # A geological unit is no unit of measure.
            if 2 * sum(map(units.is_unit, said)) > len(said):
                return column
    return None


def unify(table: Table, column: int, cells: Cells) -> tuple[str, np.ndarray, np.ndarray]:
    """The commonest unit, and each row's factor and shift to it. Several quantities have none."""
    index, distinct = pd.factorize(cells.columns[column].astype(object))
    said = ["" if numbers.is_missing(unit) else unit for unit in distinct]
    common = said[np.argmax(np.bincount(index) * np.array(said, object).astype(bool))]
    rules = [units.conversion(unit, common) for unit in said]
    if None in rules:
        warn(
            f"{table.where(column)} has {listing([x for x in said if x])}, which cannot all be "
            "converted, so the values were kept as they are. Use the rows of one quantity."
        )
        common, rules = "", [(1.0, 0.0)] * len(said)
    factor, shift = np.array(rules)[index].T
    if (changed := (factor != 1) | (shift != 0)).any():
        found = table.summary({"rows in other units": cells.lines[changed]})
        warn(f"{table.where(column)}: {found} were converted to {common!r}.")
    return common, factor, shift
