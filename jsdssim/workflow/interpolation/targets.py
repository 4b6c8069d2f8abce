"""The table that `--at` names: its positions, and a copy of it with the predictions."""

from pathlib import Path
from typing import Any

import numpy as np

from jsdssim import io
from jsdssim._checks.arrays import as_positions
from jsdssim.errors import FileFormatError
from jsdssim.io import numbers
from jsdssim.io.ensemble import FILE_NAME
from jsdssim.io.ensemble.export_tables import write_rows
from jsdssim.io.ensemble.fields import Fields
from jsdssim.io.source import Data, load
from jsdssim.io.tables.frames import labelled, open_table
from jsdssim.io.tables.table import Table

PREDICTIONS = "predictions.csv"


def read(path: Data) -> tuple[dict[str, np.ndarray], dict[str, list[Any]]]:
    """The latitudes and longitudes, and all the columns of those rows."""
    frame = io.read_table(path, {"lat": "lat", "lon": "lon"})
    lat, lon = map(np.asarray, as_positions(frame["lat"].to_numpy(), frame["lon"].to_numpy()))
    table = open_table(load(path, None), {})
    columns = range(len(table.names))
    if table.dimensions is not None:  # Other variables of a netCDF file may have other shapes.
        return {"lat": lat, "lon": lon}, {"lat": lat.tolist(), "lon": lon.tolist()}
    cells = table.load(columns)
    row_of = {line: row for row, line in enumerate(cells.lines.tolist())}
    rows = [row_of.get(line) for line in frame.index]
    own = {}
    for name, column in labelled(table, columns).items():
        if cells.columns[column].ndim == 1:
            given = _as_given(table, column, cells.columns[column])
            own[name] = ["" if row is None else given[row] for row in rows]
    return {"lat": lat, "lon": lon}, own


def write_predictions(folder: Path, own: dict[str, list[Any]], exceed: list[float]) -> None:
    """The user's columns, and the statistics of the ensemble in `folder`."""
    with io.open_ensemble(folder / FILE_NAME) as ensemble:
        fields = Fields(ensemble)
        found = fields.statistics(fields.checked(None))
        for value in exceed:
            shares = [(block > value).mean(axis=0) for _, block in fields.by_nodes()]
            found[f"p_above_{value:.12g}"] = np.concatenate(shares)
    header = [f"{name}_given" if name in found else name for name in own] + list(found)
    columns = *own.values(), *(column.tolist() for column in found.values())
    write_rows(folder / PREDICTIONS, header, zip(*columns, strict=True))


def _as_given(table: Table, column: int, cells: np.ndarray) -> list[Any]:
    """Text and codes such as 007 stay as they are. Other numbers get a decimal point."""
    if cells.dtype != numbers.TEXT:
        return (cells.astype(str) if cells.dtype.kind == "M" else cells).tolist()
    try:
        values = table.floats(column, cells)[0]
    except FileFormatError:
        return cells.tolist()
    if values.ndim > 1:
        return cells.tolist()
    pairs = zip(cells.tolist(), values.tolist(), strict=True)
    return [text if text.isdecimal() or value != value else value for text, value in pairs]
