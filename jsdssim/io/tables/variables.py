"""Variables on named dimensions with CF attributes, from netCDF or xarray, as a table."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jsdssim._checks.limits import check_limit
from jsdssim.io import names, numbers
from jsdssim.io.tables import flags
from jsdssim.io.tables.table import Cells, Table, TableOptions

_CF_POSITIONS = {"lat": r"degrees?_?n(orth)?|latitude", "lon": r"degrees?_?e(ast)?|longitude"}
_FRAMES = re.compile(r"nec|ned|enu|rtp|components?|xyz|vfm|vector|quaternion")
_GAP_ATTRIBUTES = re.compile(r"missing_?(value|data)?|fill_?val(ue)?|no_?data(_value)?|bad_value")


class Variable(NamedTuple):
    """All but the values. `sample` is empty, or has the first few if they are text."""

    name: str
    sizes: dict[str, int]
    attrs: Mapping[str, Any]
    sample: np.ndarray

    def said(self, attribute: str) -> str:
        return str(self.attrs.get(attribute, ""))


def table_of(
    source: str,
    variables: list[Variable],
    read: Callable[[list[str]], Iterator[np.ndarray]],
    attrs: Mapping[str, Any],
    notes: dict[str, str],
    options: TableOptions,
) -> Table:
    """Each variable is a column. Those that are loaded together are broadcast to one shape."""
    sizes = {axis: size for variable in variables for axis, size in variable.sizes.items()}
    by_name = {variable.name: variable for variable in variables}
    bounds = {variable.said("bounds") for variable in variables}
    variables = [variable for variable in variables if variable.name not in bounds]
    check_limit("columns", len(variables), source)
    keys = [variable.name for variable in variables]
    header = _with_cf_positions(variables)
    stems = [names.stem(name) for name in header]
    roles = ("lat", "lon", "colatitude", "time")
    placed = {d for r in roles for i in names.candidates(r, stems) for d in variables[i].sizes}
    inner = [_components(variable, placed) for variable in variables]
    spans = [
        {axis: size for axis, size in variable.sizes.items() if axis != last}
        for variable, last in zip(variables, inner, strict=True)
    ]

    def load(columns: Sequence[int]) -> Cells:
        import xarray as xr

        widest = sorted(columns, key=lambda column: -len(spans[column]))
        shape = {axis: size for column in widest for axis, size in spans[column].items()}
        count = math.prod(shape.values())
        check_limit("cells", count * len(columns), source)
        for column in columns:
            check_limit("cells", math.prod(variables[column].sizes.values()), source)
        loaded = {}
        for column, values in zip(columns, read([keys[i] for i in columns]), strict=True):
            axes = variables[column].sizes
            extra = {axis: size for axis, size in axes.items() if axis not in spans[column]}
            array = xr.Variable(tuple(axes), values).set_dims(shape | extra)
            flat = array.transpose(*shape, *extra).values.reshape(count, *extra.values())
            loaded[column] = flat.astype(numbers.TEXT) if flat.dtype.kind in "UO" else flat
        return Cells(loaded, np.arange(1, count + 1), {})

    sample = [
        np.empty((0, 3) if last else 0, variable.sample.dtype)
        for variable, last in zip(variables, inner, strict=True)
    ]
    notes = notes | {"dimensions": ", ".join(f"{axis}: {size}" for axis, size in sizes.items())}
    units = [_unit(variable) for variable in variables]
    table = Table(source, header, units, sample, load, notes, options, declared_codes(attrs))
    mapped = (
        by_name.get(variable.said("grid_mapping").partition(":")[0]) for variable in variables
    )
    if system := next(filter(None, mapped), by_name.get("spatial_ref")):
        table.crs = dict(system.attrs) or None
        table.labels = {keys.index(system.name)}
    table.row, table.dimensions = "record", spans
    for i, (variable, last) in enumerate(zip(variables, inner, strict=True)):
        parts = by_name[last].sample.tolist() if last in by_name else []
        said = [variable.said("standard_name"), variable.said("long_name"), *parts, last or ""]
        table.remarks[i] = " ".join(said)
        ancillary = variable.said("ancillary_variables").replace(",", " ").split()
        table.flags[i] = [keys.index(name) for name in ancillary if name in keys]
        if (scheme := flags.declared_scheme(variable.attrs)) is not None:
            table.schemes[i] = scheme
    return table


def plain(values: Any) -> np.ndarray:
    """Numbers as float64 with NaN for masked entries, and anything else as text."""
    if np.asarray(values).dtype.kind in "iufb":
        return np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
    return np.asarray(values).astype(str)


def declared_codes(attrs: Mapping[str, Any]) -> list[float]:
    """The codes in the attributes of a variable, or of the file."""
    named = [n for n in attrs if n != "_FillValue" and _GAP_ATTRIBUTES.fullmatch(names.key(str(n)))]
    words = (str(x).removesuffix("f") for name in named for x in np.ravel(attrs[name]))
    return [found["."] for found in map(numbers.readings, words) if "." in found]


def without_codes(values: Any, attrs: Mapping[str, Any]) -> Any:
    """Unpacked values, with the codes that their attributes declare under a mask."""
    codes = np.array(declared_codes(attrs))
    if not codes.size or np.asarray(values).dtype.kind not in "iuf":
        return values
    scale, shift = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
    with np.errstate(over="ignore"):
        codes = np.r_[codes, codes.astype(np.float32), codes * scale + shift]
    return np.ma.masked_where(np.isin(np.ma.getdata(values), codes), values)


def _with_cf_positions(variables: list[Variable]) -> list[str]:
    """The names of the variables; positions that only CF attributes mark become lat and lon."""
    header = [variable.name for variable in variables]
    stems = [names.stem(name) for name in header]
    for role, marks in _CF_POSITIONS.items():
        said = [[v.said("units"), v.said("standard_name")] for v in variables]
        marked = [i for i, x in enumerate(said) if any(re.fullmatch(marks, t, re.I) for t in x)]
        if len(marked) == 1 and marked[0] not in names.candidates(role, stems):
            header[marked[0]] = role if role not in header else header[marked[0]]
    return header


def _components(variable: Variable, placed: set[str]) -> str | None:
    """The dimension of a vector's components."""
    if len(variable.sizes) == 2 and variable.sample.dtype.kind == "f":
        for axis, size in variable.sizes.items():
            if size in (3, 4) and _FRAMES.fullmatch(names.key(axis)) and axis not in placed:
                return axis
    return None


def _unit(variable: Variable) -> str:
    calendar, unit = variable.said("calendar").lower(), variable.said("units")
    is_plain = calendar in ("", "standard", "gregorian") or " since " not in unit
    return unit if is_plain else f"{unit}, {calendar} calendar"
