"""Tables and rasters in netCDF files."""

import io
import math
import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jsdssim._checks.limits import check_limit
from jsdssim.io import names, numbers
from jsdssim.io.source import Source, reading
from jsdssim.io.tables import gaps
from jsdssim.io.tables.netcdf_header import check_header
from jsdssim.io.tables.table import Cells, Flag, Table, TableOptions

if TYPE_CHECKING:
    import netCDF4

_CF_POSITIONS = {"lat": r"degrees?_?n(orth)?|latitude", "lon": r"degrees?_?e(ast)?|longitude"}
_FRAMES = re.compile(r"nec|ned|enu|rtp|components?|xyz|vfm|vector|quaternion")
_GAP_ATTRIBUTES = re.compile(r"missing_?(value|data)?|fill_?val(ue)?|no_?data(_value)?|bad_value")


def opened(source: Source) -> "netCDF4.Dataset":
    import netCDF4

    check_header(source.content)
    try:
        return netCDF4.Dataset("memory", memory=source.content)
    except PermissionError:
        from scipy.io import netcdf_file

        # The library reads a classic header in blocks, which can overrun a small file. Padding
        # would also hide that a file was cut short, so SciPy must first find it whole.
        netcdf_file(io.BytesIO(source.content)).close()
        return netCDF4.Dataset("memory", memory=source.content + bytes(2**16))


def open_netcdf(source: Source, options: TableOptions) -> Table:
    """Each variable is a column. Those that are loaded together are broadcast to one shape."""
    import netCDF4

    with reading(source.name, "netCDF"), opened(source) as file:
        sizes = {name: len(dimension) for name, dimension in file.dimensions.items()}
        bounds = {str(getattr(variable, "bounds", "")) for variable in file.variables.values()}
        variables = [v for name, v in file.variables.items() if name not in bounds]
        check_limit("columns", len(variables), source.name)
        keys = [variable.name for variable in variables]
        header = _with_cf_positions(variables)
        stems = [names.stem(name) for name in header]
        roles = ("lat", "lon", "colatitude", "time")
        placed = {
            d for r in roles for i in names.candidates(r, stems) for d in variables[i].dimensions
        }
        inner = [_inner_dimension(variable, placed) for variable in variables]
        dimensions = [
            tuple(d for d in variable.dimensions if d != last)
            for variable, last in zip(variables, inner, strict=True)
        ]
        units = [_unit(variable) for variable in variables]
        remarks = {i: _remarks(file, variables[i], last) for i, last in enumerate(inner)}
        flags = {i: found for i, v in enumerate(variables) if (found := _flags(file, v, keys))}
        missing = _declared_codes(file)
        sample = [
            np.empty((0, 3) if last else 0)
            if np.dtype(variable.dtype).kind in "iuf"
            else np.empty(0, numbers.TEXT)
            for variable, last in zip(variables, inner, strict=True)
        ]

    def load(columns: Sequence[int]) -> Cells:
        import xarray as xr

        widest = sorted(columns, key=lambda column: -len(dimensions[column]))
        shape = {d: sizes[d] for column in widest for d in dimensions[column]}
        count = math.prod(shape.values())
        check_limit("cells", count * len(columns), source.name)
        loaded = {}
        with reading(source.name, "netCDF"), opened(source) as file:
            for column in columns:
                variable = file.variables[keys[column]]
                check_limit("cells", math.prod(variable.shape), source.name)
                variable.set_auto_chartostring(False)
                values, axes = read_masked(variable), variable.dimensions
                if variable.dtype == "S1" and axes:
                    values, axes = netCDF4.chartostring(np.ma.filled(values, b"")), axes[:-1]
                extra = {d: sizes[d] for d in axes if d not in dimensions[column]}
                array = xr.Variable(axes, plain(values)).set_dims(shape | extra)
                flat = array.transpose(*shape, *extra).values.reshape(count, *extra.values())
                loaded[column] = flat.astype(numbers.TEXT) if flat.dtype.kind == "U" else flat
        return Cells(loaded, np.arange(1, count + 1), {})

    notes = {"format": "netCDF", "dimensions": ", ".join(f"{d}: {n}" for d, n in sizes.items())}
    spans = [{d: sizes[d] for d in axes} for axes in dimensions]
    table = Table(source.name, header, units, sample, load, notes, options, missing, row="record")
    table.dimensions, table.remarks = spans, remarks
    table.flags = {
        i: [flag for flag in found if set(dimensions[flag.column]) <= set(dimensions[i])]
        for i, found in flags.items()
    }
    return table


def read_masked(variable: Any) -> Any:
    """A variable's values, with all that its attributes call missing under a mask."""
    with warnings.catch_warnings():
        # netCDF4 passes over a code that is text or of another type, and says so.
        warnings.filterwarnings("ignore", "(?s).*cannot be safely cast", UserWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        values = variable[...]
    codes = np.array(_declared_codes(variable))
    if not codes.size or np.asarray(values).dtype.kind not in "iuf":
        return values
    scale, shift = getattr(variable, "scale_factor", 1), getattr(variable, "add_offset", 0)
    with np.errstate(over="ignore"):
        codes = np.r_[codes, codes.astype(np.float32), codes * scale + shift]
    return np.ma.masked_where(np.isin(np.ma.getdata(values), codes), values)


def _declared_codes(holder: Any) -> list[float]:
    """The codes in the attributes of a variable, or of the file."""
    named = [
        n for n in holder.ncattrs() if n != "_FillValue" and _GAP_ATTRIBUTES.fullmatch(names.key(n))
    ]
    words = (str(x).removesuffix("f") for n in named for x in np.ravel(holder.getncattr(n)))
    return [found["."] for found in map(numbers.readings, words) if "." in found]


def _remarks(file: Any, variable: Any, inner: str | None) -> str:
    said = [str(getattr(variable, name, "")) for name in ("standard_name", "long_name")]
    if inner in file.variables and file.variables[inner].dtype is str:
        said += map(str, file.variables[inner][:4])
    return " ".join([*said, inner or ""])


def _flags(file: Any, variable: Any, keys: list[str]) -> list[Flag]:
    """The variable's ancillary flags, with the values and bits that mean an absent record."""
    found = []
    for name in set(str(getattr(variable, "ancillary_variables", "")).split()) & set(keys):
        flag = file.variables[name]
        meanings = str(getattr(flag, "flag_meanings", "")).split()
        absent = [i for i, word in enumerate(meanings) if gaps.ABSENT.fullmatch(names.key(word))]
        values, masks = (np.ravel(getattr(flag, a, [])) for a in ("flag_values", "flag_masks"))
        if masks.size == len(meanings) and masks.dtype.kind in "iu":
            found.append(Flag(keys.index(name), bits=sum({int(masks[i]) for i in absent})))
        elif values.size == len(meanings) and values.dtype.kind in "iuf":
            found.append(Flag(keys.index(name), values[absent].tolist()))
    return found


def _with_cf_positions(variables: list[Any]) -> list[str]:
    """The names of the variables; positions that only CF attributes mark become lat and lon."""
    header = [variable.name for variable in variables]
    stems = [names.stem(name) for name in header]
    for role, marks in _CF_POSITIONS.items():
        said = [[str(getattr(v, a, "")) for a in ("units", "standard_name")] for v in variables]
        marked = [i for i, x in enumerate(said) if any(re.fullmatch(marks, t, re.I) for t in x)]
        if len(marked) == 1 and marked[0] not in names.candidates(role, stems):
            header[marked[0]] = role if role not in header else header[marked[0]]
    return header


def _inner_dimension(variable: Any, placed: set[str]) -> str | None:
    """The dimension that runs within a cell: the letters of a text, or a vector's components."""
    if variable.dtype == "S1" and variable.dimensions:
        return str(variable.dimensions[-1])
    if variable.ndim == 2:
        for dimension, size in zip(variable.dimensions, variable.shape, strict=True):
            is_frame = _FRAMES.fullmatch(names.key(dimension))
            if size in (3, 4) and is_frame and dimension not in placed:
                return str(dimension)
    return None


def _unit(variable: Any) -> str:
    calendar = str(getattr(variable, "calendar", "standard")).lower()
    unit = str(getattr(variable, "units", ""))
    is_plain = calendar in ("standard", "gregorian") or " since " not in unit
    return unit if is_plain else f"{unit}, {calendar} calendar"


def plain(values: Any) -> np.ndarray:
    """Numbers as float64 with NaN for masked entries, and anything else as text."""
    if np.asarray(values).dtype.kind in "iufb":
        return np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
    return np.asarray(values).astype(str)
