"""Tables that a program holds in memory: those of pandas and of xarray."""

from collections.abc import Iterator
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from jsdssim._checks.limits import check_limit
from jsdssim.io import names, numbers
from jsdssim.io.source import Source, is_shape
from jsdssim.io.tables import shapes, variables
from jsdssim.io.tables.table import Table, TableOptions, of_arrays

_KEPT_FROM_ENCODING = ("grid_mapping", "bounds")


def open_frame(source: Source, options: TableOptions) -> Table:
    return table_of_frame(source.name, source.held, None, options)


def table_of_frame(source: str, frame: pd.DataFrame, crs: Any, options: TableOptions) -> Table:
    """An index with a name, or of dates, is a column too. Rising whole numbers number the rows."""
    index = frame.index
    check_limit("columns", frame.shape[1], source)
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    dated = (pd.DatetimeIndex, pd.PeriodIndex)
    columns = [
        (name, level)
        for level in levels
        if (name := level.name or "time" * isinstance(level, dated))
        and name not in (*frame.columns, "line", "record", "row", "cell", "feature")
    ]
    labels = set(range(len(columns)))
    drawn = {name: cells for name, cells in frame.items() if _holds_shapes(cells)}
    columns += [(name, cells) for name, cells in frame.items() if name not in drawn]
    header = [
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)
        for name, _ in columns
    ]
    stated = frame.attrs.get("units")
    stated = stated if isinstance(stated, dict) else {}
    units = [
        str(stated.get(name) or _unit_of(cells) or names.split_unit(name)[1])
        for name, (_, cells) in zip(header, columns, strict=True)
    ]
    arrays = [as_cells(cells) for _, cells in columns]
    table = of_arrays(source, header, units, arrays, {"format": "DataFrame"}, options)
    table.labels, load = labels, table.load
    is_numbered = index.dtype.kind in "iu" and index.is_monotonic_increasing and index.is_unique
    table.row = str(index.name or "row") if is_numbered else "position"
    lines = np.array(index, int) if is_numbered else np.arange(len(frame))
    table.load = lambda wanted: load(wanted)._replace(lines=lines)
    if drawn:
        cells = drawn.get("geometry", next(iter(drawn.values())))
        table.crs = getattr(cells.array, "crs", crs)  # As GeoPandas has it.
        shapes.attach(table, cells.to_numpy(object, na_value=None))
    return table


def _holds_shapes(cells: pd.Series) -> bool:
    may_hold = cells.dtype == object or cells.dtype.name == "geometry"
    return may_hold and any(map(is_shape, cells.dropna().iloc[:1]))


def as_cells(column: Any) -> np.ndarray:
    """A copy of a pandas column as float64, vectors, times in UTC, or text."""
    cells = pd.Series(column)
    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.astype(object)
    cells = cells.infer_objects()
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    if cells.dtype.kind in "iufb":
        return cells.to_numpy(np.float64, copy=True, na_value=np.nan)
    if cells.dtype.kind == "m":
        return cells.dt.total_seconds().to_numpy(np.float64, copy=True)
    if cells.dtype.kind == "M":
        return np.array(pd.to_datetime(cells, utc=True).dt.tz_localize(None), "M8[us]")
    is_gap, given = cells.isna().to_numpy(), cells.to_numpy(object)
    known = given[~is_gap]
    if known.size and isinstance(known[0], list | tuple | np.ndarray):
        try:
            vectors = np.full((len(cells), len(known[0])), np.nan)
            vectors[~is_gap] = np.array(known.tolist(), np.float64).reshape(known.size, -1)
            return vectors
        except (TypeError, ValueError):  # Not numbers, or of several lengths.
            pass
    texts = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in given]
    return np.where(is_gap, "", np.strings.strip(np.array(texts, numbers.TEXT)))


def _unit_of(array: Any) -> str:
    """The unit of a duration, or of an array of Pint or Astropy."""
    if array.dtype.kind == "m":
        return "s"
    is_quantity = type(array).__name__ == "Quantity"
    return str(getattr(array, "unit", None) or getattr(array, "units", "")) if is_quantity else ""


def open_dataset(source: Source, options: TableOptions) -> Table:
    data = source.held
    if isinstance(data, xr.DataArray):
        is_free = data.name is not None and data.name not in data.coords
        data = data.to_dataset(name=data.name if is_free else "value")
    held = {
        str(name): _as_counts(variable)
        for name, variable in data.variables.items()
        if not (name in data.dims and isinstance(data.indexes.get(name), pd.MultiIndex))
    }

    def read(keys: list[str]) -> Iterator[np.ndarray]:
        return (_values(held[key]) for key in keys)

    described = [_described(name, variable) for name, variable in held.items()]
    notes = {"format": source.kind}
    table = variables.table_of(source.name, described, read, data.attrs, notes, options)
    table.labels |= {i for i, name in enumerate(table.names) if name not in data.data_vars}
    return table


def _as_counts(variable: xr.Variable) -> xr.Variable:
    """Dates of a model's calendar as a file would have them."""
    first = variable.values.flat[0] if variable.dtype == object and variable.size else None
    if not isinstance(first, cftime.datetime):
        return variable
    said = {"units": "seconds since 2000-01-01", "calendar": first.calendar}
    return xr.Variable(
        variable.dims, cftime.date2num(variable.values, said["units"], first.calendar), said
    )


def _described(name: str, variable: xr.Variable) -> variables.Variable:
    attrs = {key: x for key, x in variable.encoding.items() if key in _KEPT_FROM_ENCODING}
    attrs |= variable.attrs
    if unit := _unit_of((variable[:0] if variable.ndim else variable).data):
        attrs["units"] = unit
    kind = variable.dtype.kind
    sample = np.empty(0, "M8[us]" if kind == "M" else float)
    if kind not in "iufbmM":
        sample = as_cells(variable.values.ravel()[:4])
        sample = sample if sample.dtype == numbers.TEXT else sample[:0]
    sizes = {str(axis): size for axis, size in variable.sizes.items()}
    return variables.Variable(name, sizes, attrs, sample)


def _values(variable: xr.Variable) -> np.ndarray:
    """As netCDF gives them: unpacked, and NaN for fill values and outside the valid range."""
    if variable.dtype.kind not in "iufb":
        cells = as_cells(variable.values.ravel()).reshape(variable.shape)
        return cells.astype(object) if cells.dtype == numbers.TEXT else cells
    attrs, values = variable.attrs, np.array(variable.values, np.float64)
    values[np.isin(values, np.ravel(attrs.get("_FillValue", [])).astype(variable.dtype))] = np.nan
    values = values * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    packing = variable.encoding | attrs
    ends = attrs.get("valid_min"), attrs.get("valid_max")
    for end, is_beyond in zip(attrs.get("valid_range", ends), (np.less, np.greater), strict=False):
        limit = np.asarray(end)
        is_packed = limit.dtype.kind in "iu" and limit.itemsize < 8
        if is_packed and variable.dtype.kind == "f" and "dtype" not in variable.encoding:
            continue  # It is in packed numbers, and xarray has let go of their scale.
        if limit.dtype.kind in "iuf":
            packed = (values - packing.get("add_offset", 0)) / packing.get("scale_factor", 1)
            is_rounded = is_packed and "scale_factor" in packing
            values = np.where(
                is_beyond(packed.round() if is_rounded else packed, limit), np.nan, values
            )
    return variables.plain(variables.without_codes(values, attrs))
