"""Fields as CSV or GSLIB, with a row for each node and epoch, and every digit kept."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jsdssim.io.ensemble.fields import REALIZATIONS, Fields

# A spreadsheet may start a cell at any of these separators, depending on its language.
_FORMULA = re.compile(r"""(^|[,;])(?=[\s"]*[=+\-@＝＋－＠])""")


def as_text(text: str) -> str:
    """One line that no spreadsheet runs as a formula."""
    return _FORMULA.sub(r"\1'", " ".join(text.split()))


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV file. Text stays text, and NaN is left blank."""

    def cells(row: Sequence[Any]) -> list[Any]:
        return [as_text(x) if isinstance(x, str) else x if x == x else "" for x in row]

    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(cells(header))
        writer.writerows(map(cells, rows))


def write_csv(path: Path, layers: Sequence[Fields], names: Sequence[str]) -> None:
    labels = [key for key in ("layer", "units") if any(getattr(own, key) for own in layers)]
    place = ("lat", "lon", *["time"] * (layers[0].times is not None))
    rows = (
        [*row, *(getattr(own, key) for key in labels)]
        for own in layers
        for row in _rows(own, names, place)
    )
    write_rows(path, [*place, *_columns(layers[0], names), *labels], rows)


def write_gslib(path: Path, fields: Fields, names: Sequence[str]) -> None:
    place = ("lon", "lat", *["time"] * (fields.times is not None))
    columns = [*place, *_columns(fields, names)]
    parts = (fields.title, fields.layer, fields.quantity, fields.units)
    title = as_text(" | ".join(part for part in parts if part) or "jsdssim ensemble")
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write("\n".join([title, str(len(columns)), *columns, ""]))
        file.writelines(" ".join(map(repr, r)) + "\n" for r in _rows(fields, names, place))


def _columns(fields: Fields, names: Sequence[str]) -> list[str]:
    each = [f"realization_{n}" for n in fields.numbers] if REALIZATIONS in names else []
    return [name for name in names if name != REALIZATIONS] + each


def _rows(fields: Fields, names: Sequence[str], place: Sequence[str]) -> Iterator[list[float]]:
    return (row for epoch in fields.epochs() for row in _of_epoch(epoch, names, place))


def _of_epoch(fields: Fields, names: Sequence[str], place: Sequence[str]) -> Iterator[list[float]]:
    positions = [np.broadcast_to(fields.ensemble[name].values, fields.size) for name in place]
    table = np.column_stack([*positions, *fields.statistics(names).values()])
    blocks: Iterable[np.ndarray] = [table]
    if REALIZATIONS in names:
        blocks = (np.hstack([table[nodes], block.T]) for nodes, block in fields.by_nodes())
    return (row.tolist() for block in blocks for row in block)
