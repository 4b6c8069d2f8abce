"""Any table as a pandas DataFrame."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jsdssim.errors import FileFormatError, InputError
from jsdssim.io import names, numbers
from jsdssim.io.source import Data, Source, load, reading, unread, warn
from jsdssim.io.tables import (
    cdf,
    delimited,
    excel,
    flags,
    gaps,
    gis,
    held,
    netcdf,
    placing,
    rasters,
    times,
)
from jsdssim.io.tables.table import Cells, Table, TableOptions, checked

_NOT_FOR_ARRAYS = ("encoding", "separator", "sheet", "skip", "decimal")
_FORMATS = {
    "text": (delimited.open_text, ()),
    "xlsx": (excel.open_excel, ("encoding", "separator")),
    "xls": (excel.open_excel, ("encoding", "separator")),
    "netCDF": (netcdf.open_netcdf, _NOT_FOR_ARRAYS),
    "CDF": (cdf.open_cdf, _NOT_FOR_ARRAYS),
    "GeoTIFF": (gis.open_geotiff, _NOT_FOR_ARRAYS),
    **dict.fromkeys(gis.VECTOR_SUFFIXES, (gis.open_vectors, ("separator", "skip"))),
    **dict.fromkeys(("Parquet", "Arrow"), (gis.open_columns, _NOT_FOR_ARRAYS[:-1])),
    "DataFrame": (held.open_frame, _NOT_FOR_ARRAYS[:-1]),
    "Dataset": (held.open_dataset, _NOT_FOR_ARRAYS),
    "DataArray": (held.open_dataset, _NOT_FOR_ARRAYS),
}


def read_table(
    path: Data,
    columns: Sequence[str | int] | Mapping[str, str | int] | None = None,
    **options: Unpack[TableOptions],
) -> pd.DataFrame:
    """Read a table of any kind, without giving its columns a meaning.

    Parameters
    ----------
    path
        Delimited or white-space text, GSLIB, Excel, netCDF, CDF or a GIS format; plain or in an
        archive. Or a pandas DataFrame, an xarray Dataset or a DataArray.
    columns
        Names, or numbers from 1, of the columns to read; all by default. A mapping also renames
        them: ``{"source_lat": 1}``.
    encoding
        The code page of text that is not Unicode, such as ``"cp1251"``.
    separator
        The character between fields; ``" "`` is any white space.
    decimal
        ``"."`` or ``","``.
    skip
        A count of lines at the top to ignore.
    missing
        Numbers that stand for a missing value, beyond those that the file declares. Without it,
        unmistakable codes such as -9999 become gaps, with a warning. ``[]`` keeps them all.
    day_first
        Whether 01/02/2024 is in February.
    date_format
        The spelling of dates, as for `datetime.datetime.strptime`: ``"%y/%m/%d"``.
    first_year
        The earliest year that two digits may stand for.
    sheet
        The name, or number from 1, of one of a file's tables: a sheet of a workbook, a layer of a
        GeoPackage, or a table of MagIC.
    member
        The name of a file in a zip archive.
    quality
        The records to keep where quality flags judge them: ``"good"`` ones, ``"usable"`` ones
        (doubtful too), or ``"any"`` (bad too). By default doubtful ones are kept with a warning.
    crs
        The reference system of x and y, or easting and northing, in place of any that the file
        states: whatever pyproj takes, such as ``"EPSG:32633"``. They give ``lat`` and ``lon``.

    Returns
    -------
    pandas.DataFrame
        Numbers as float64 with NaN where missing, times as UTC, and text as it is. A vector column
        ``B`` becomes ``B[1]``, ``B[2]``, ... The index is the line or record in the file, and
        ``attrs`` says how the file was understood.
    """
    asked: Any = columns.values() if isinstance(columns, Mapping) else columns
    asked = [asked] if asked is None or isinstance(asked, str | int) else asked
    table = open_data(path, options, asked)
    if isinstance(columns, Mapping) and {"lat", "lon"} <= columns.keys():
        rest = placing.place(table, {role: columns[role] for role in ("lat", "lon")}, {})
        columns = {**columns, "lat": "lat", "lon": "lon"} | rest
    elif not isinstance(columns, Mapping) and "polygons" not in table.roles:
        placing.project(table, {}, {})
    if isinstance(columns, Mapping):
        chosen = {name: table.find(column) for name, column in columns.items()}
    else:
        chosen = labelled(table, pick(table, columns))
    with reading_cells(table):
        cells = load_with_flags(table, list(chosen.values()))
        data = {}
        for name, column in chosen.items():
            values = typed(table, column, cells)
            if values.ndim == 1:
                data[name] = values
            else:
                data |= {f"{name}[{i}]": part for i, part in enumerate(values.T, 1)}
        frame = pd.DataFrame(data, index=pd.Index(cells.lines, name=table.row))
    frame.attrs = report(table, len(frame), cells.dropped)
    frame.attrs["units"] = {name: table.units[i] for name, i in chosen.items() if table.units[i]}
    return frame


def open_data(
    data: Data, options: TableOptions, wanted: Iterable[Any] = (), as_raster: bool = False
) -> Table:
    """Of several tables in a file, open the one that has the `wanted` columns."""
    source = load(data, checked(options).get("member"))
    named = tuple(name for name in wanted if isinstance(name, str) and not name.isdecimal())
    return open_table(source._replace(wanted=named), options, as_raster)


@contextlib.contextmanager
def reading_cells(table: Table) -> Iterator[None]:
    """An error about a cell gets the line on which that cell first stands."""
    with reading(table.source, "a table"):
        try:
            yield
        except numbers.CellError as error:
            for column in range(len(table.names)):
                if str(error).startswith(where := table.where(column)):
                    cells = table.load([column])
                    for line in cells.lines[cells.columns[column] == error.cell][:1]:
                        error.args = (f"{where}, {table.row} {line}{str(error)[len(where) :]}",)
                        raise
            raise


def load_with_flags(table: Table, columns: Sequence[int]) -> Cells:
    judges = (flag for column in columns for flag in flags.of(table, column))
    return table.load(list(dict.fromkeys([*columns, *judges])))


def open_table(source: Source, options: TableOptions, as_raster: bool = False) -> Table:
    """With `as_raster`, the formats that store a bare matrix give a row for each cell."""
    options = checked(options)
    if source.kind not in _FORMATS:
        raise unread(source)
    opener, foreign = _FORMATS[source.kind]
    for name in foreign:
        if name in options:
            of_kind = f", a {source.kind} file" * (source.held is None)
            raise InputError(f"{name}= does not apply to {source.name}{of_kind}.")
    with reading(source.name, "a table"):
        return (as_raster and rasters.open_raster(source, options)) or opener(source, options)


def pick(table: Table, columns: Sequence[str | int] | None) -> list[int]:
    if columns is None:
        return list(range(len(table.names)))
    return [table.find(c) for c in ([columns] if isinstance(columns, str | int) else columns)]


def labelled(table: Table, columns: Sequence[int]) -> dict[str, int]:
    """A distinct name for each column: a repeated name gets the column's number."""
    labels: dict[str, int] = {}
    for column in columns:
        name = table.names[column]
        labels[f"{name}_{column + 1}" if name in labels else name] = column
    return labels


def typed(table: Table, column: int, loaded: Cells, is_screened: bool = False) -> np.ndarray:
    """A column as numbers, vectors, times or text, whichever most of its cells are."""
    cells, where = loaded.columns[column], table.where(column)
    if cells.dtype.kind in "MO":
        return cells
    is_text = cells.dtype == numbers.TEXT
    filled = cells[cells != ""][:200].tolist() if is_text else []
    filled = [cell for cell in filled if not numbers.is_missing(cell)]
    stems = [table.stems[column]]
    is_angle = any(names.candidates(role, stems, or_axes=False) for role in ("lat", "lon"))
    mostly_numbers = 2 * sum(map(numbers.is_number, filled)) > len(filled)
    if not filled or mostly_numbers or is_angle or table.is_vector(column):
        values, unreadable = table.floats(column, cells, is_angle)
        if unreadable.sum() > np.count_nonzero(~np.isnan(values)):
            return table.text(column, cells)
        if unreadable.any():
            found = table.summary({"cells that are not numbers": loaded.lines[unreadable]})
            warn(f"{where}: {found} became NaN, such as {cells[unreadable][0]!r}.")
        if is_screened:
            values = values.copy()  # The caller holds them under another name too.
        else:
            values = gaps.screened(table, column, gaps.unflagged(table, column, values, loaded))
        has_origin = " since " in table.units[column] and values.ndim == 1
        dates = times.from_numbers(values, table.units[column], where) if has_origin else None
        return values if dates is None else dates
    if all(map(times.looks_like_date, filled)):
        try:
            dates = times.from_text(cells, where, table.options)
        except times.MixedDatesError as error:
            warn(f"{error} They were kept as text.")
            return table.text(column, cells)
        if all(map(numbers.is_missing, set(cells[np.isnat(dates)].tolist()))):
            return dates
    return table.text(column, cells)


def report(table: Table, kept: int, dropped: Mapping[str, Any]) -> dict[str, Any]:
    """Attributes that say how a table was read. Warns of dropped rows, and raises if all were."""
    count = sum(map(len, dropped.values()))
    reasons = table.summary(dict(dropped))
    if not kept:
        raise FileFormatError(
            f"{table.source} holds no data" + (f" that can be used: {reasons}." if count else ".")
        )
    attrs: dict[str, Any] = {"source": table.source, **table.notes}
    attrs |= {"rows_read": kept + count, "rows_dropped": count}
    if count:
        attrs["dropped"] = reasons
        warn(f"{table.source}: dropped {count:,} of {kept + count:,} rows: {reasons}.")
    return attrs
