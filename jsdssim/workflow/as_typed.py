"""The columns of a user's table as they were typed, to be written back beside results."""

import re
from collections import UserString
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from jsdssim.errors import FileFormatError
from jsdssim.io import names, numbers
from jsdssim.io.source import Data, load
from jsdssim.io.tables.frames import labelled, open_table
from jsdssim.io.tables.table import Table

_PLACING = "lat", "colatitude", "lon", "radius", "time"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def columns_as_typed(
    path: Data, lines: np.ndarray, options: Any = None, used: Sequence[Any] | None = None
) -> dict[str, list[Any]]:
    """The cells on these lines. There are none for a file of arrays, whose shapes may differ.

    With `used`, those columns are left out, and so are the usual ones of a position and a time.
    """
    options = options or {}
    table = open_table(load(path, options.get("member")), options, as_raster=True)
    if table.dimensions is not None:
        return {}
    left_out = set()
    if used is not None:
        left_out = {i for role in _PLACING for i in names.candidates(role, table.stems, False)}
        left_out |= {i - 1 for i in used if isinstance(i, int)}
        left_out |= {i for name in used if isinstance(name, str) for i in table.matches(name)}
    left_out |= {column for role, column in table.roles.items() if role == "polygons"}
    if not (columns := [i for i in range(len(table.names)) if i not in left_out]):
        return {}
    cells = table.load(columns)
    row_of = {line: row for row, line in enumerate(cells.lines.tolist())}
    rows, own = [row_of.get(line) for line in lines.tolist()], {}
    for name, column in labelled(table, columns).items():
        if cells.columns[column].ndim == 1:
            given = _as_typed(table, column, cells.columns[column])
            own[name] = ["" if row is None else given[row] for row in rows]
    return own


def for_csv(cell: Any) -> Any:
    """Text that is a plain number is no formula, so it is written without a guard."""
    return UserString(cell) if isinstance(cell, str) and _NUMBER.fullmatch(cell) else cell


def without_clashes(wanted: Iterable[str], taken: Collection[str]) -> list[str]:
    found = []
    for name in wanted:
        while name in taken or name in found:
            name += "_given"
        found.append(name)
    return found


def _as_typed(table: Table, column: int, cells: np.ndarray) -> list[Any]:
    """Only a decimal comma changes, to the point that the results have."""
    if cells.dtype != numbers.TEXT:
        return (cells.astype(str) if cells.dtype.kind == "M" else cells).tolist()
    texts = cells.tolist()
    if not any("," in text for text in texts):
        return texts
    try:
        values = table.floats(column, cells)[0]
    except FileFormatError:
        return texts
    pointed = (text.replace(",", ".") for text in texts)
    return [
        new if _NUMBER.fullmatch(new) and np.array_equal(float(new), value) else text
        for text, new, value in zip(texts, pointed, values, strict=True)
    ]
