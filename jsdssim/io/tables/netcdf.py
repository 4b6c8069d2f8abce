"""Tables and rasters in netCDF files."""

import io
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jsdssim.io import numbers
from jsdssim.io.source import Source, reading
from jsdssim.io.tables.netcdf_header import check_header
from jsdssim.io.tables.table import Table, TableOptions
from jsdssim.io.tables.variables import Variable, plain, table_of, without_codes

if TYPE_CHECKING:
    import netCDF4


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
    import netCDF4

    def read(keys: list[str]) -> Iterator[np.ndarray]:
        with reading(source.name, "netCDF"), opened(source) as file:
            for variable in (file.variables[key] for key in keys):
                variable.set_auto_chartostring(False)
                values = read_masked(variable)
                if _is_spelled(variable):
                    values = netCDF4.chartostring(np.ma.filled(values, b""))
                elif variable.dtype == "S1":
                    values = np.ma.filled(values, b"")
                yield plain(values)

    with reading(source.name, "netCDF"), opened(source) as file:
        variables, attrs = [_described(v) for v in file.variables.values()], _attributes(file)
    return table_of(source.name, variables, read, attrs, {"format": "netCDF"}, options)


def _described(variable: Any) -> Variable:
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    if _is_spelled(variable):
        sizes.popitem()
    sample = np.empty(0, float if np.dtype(variable.dtype).kind in "iuf" else numbers.TEXT)
    if variable.dtype is str and variable.ndim == 1:
        sample = np.array(variable[:4].tolist(), numbers.TEXT)
    return Variable(variable.name, sizes, _attributes(variable), sample)


def _is_spelled(variable: Any) -> bool:
    """Whether the last dimension runs over letters. Argo's flags are one letter a record."""
    if variable.dtype != "S1" or not variable.dimensions:
        return False
    others = (other for other in variable.group().variables.values() if other.dtype != "S1")
    return not any(variable.dimensions[-1] in other.dimensions for other in others)


def _attributes(holder: Any) -> dict[str, Any]:
    return {name: holder.getncattr(name) for name in holder.ncattrs()}


def read_masked(variable: Any) -> Any:
    """A variable's values, with all that its attributes call missing under a mask."""
    with warnings.catch_warnings():
        # netCDF4 passes over a code that is text or of another type, and says so.
        warnings.filterwarnings("ignore", "(?s).*cannot be safely cast", UserWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        return without_codes(variable[...], _attributes(variable))
