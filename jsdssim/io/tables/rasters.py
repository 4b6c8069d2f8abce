"""Rasters whose header implies the positions: ESRI ASCII, Surfer, ICGEM and old GMT grids."""

import re
from collections.abc import Sequence

import numpy as np

from jsdssim._checks.limits import check_limit
from jsdssim.errors import FileFormatError
from jsdssim.io import numbers
from jsdssim.io.source import Source, decode
from jsdssim.io.tables import delimited, gis, netcdf
from jsdssim.io.tables.table import Table, TableOptions, of_arrays
from jsdssim.io.tables.variables import plain

_ESRI_KEY = re.compile(
    r"\s*(ncols|nrows|[xy]llc(?:orner|enter)|cellsize|d[xy]|nodata_value)[ \t]+(\S+)", re.I
)
_SURFER_BLANK = 1.70141e38
_GMT_VARIABLES = {"x_range", "y_range", "spacing", "dimension", "z"}


def open_raster(source: Source, options: TableOptions) -> Table | None:
    """A table of y, x and z on two dimensions, or None for a file of another format."""
    if source.kind == "netCDF":
        return _gmt(source, options) if b"x_range" in source.content else None
    if source.kind != "text" or "skip" in options or "separator" in options:
        return None
    start = source.content[:8000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if re.match(rb"(ncols|nrows)\s+\d+\s", start, re.I):
        return _esri(source, options)
    if re.match(rb"DSAA\s", start):
        return _surfer(source, options)
    if b"grid_format" in start and b"end_of_head" in start:
        return _icgem(source, options)
    return None


def _raster(
    source: Source,
    options: TableOptions,
    kind: str,
    axes: tuple[np.ndarray, np.ndarray],
    values: np.ndarray,
    missing: list[float],
    units: Sequence[str] = ("", "", ""),
) -> Table:
    y, x = axes
    arrays = (np.repeat(y, x.size), np.tile(x, y.size), values)
    notes = {"format": kind, "dimensions": f"y: {y.size}, x: {x.size}"}
    table = of_arrays(source.name, "yxz", units, arrays, notes, options)
    table.missing, table.crs = missing, gis.sidecar_system(source)
    table.row, table.dimensions = "cell", [{"y": y.size}, {"x": x.size}, {"y": y.size, "x": x.size}]
    return table


def _floats(words: list[str], source: Source, options: TableOptions) -> np.ndarray:
    cells = np.array(words, numbers.TEXT)
    values, unreadable = numbers.to_floats(cells, source.name, options.get("decimal"), set())
    values[np.isinf(values)] = np.nan
    if unreadable.any():
        raise FileFormatError(f"{source.name}: {cells[unreadable][0][:40]!r} is not a number.")
    return values


def _shape(rows: float, columns: float, count: int, source: Source) -> tuple[int, int]:
    if not (rows >= 1 and columns >= 1 and rows % 1 == 0 and rows * columns == count):
        raise FileFormatError(
            f"{source.name} has {count:,} values, but its header states {rows:g} rows of "
            f"{columns:g}. It may be damaged or cut short: save or download it again."
        )
    check_limit("cells", 3 * count, source.name)
    return int(rows), int(columns)


def _esri(source: Source, options: TableOptions) -> Table:
    text, at, said = decode(source, options.get("encoding"))[0], 0, {}
    while match := _ESRI_KEY.match(text, at):
        said[match[1].lower()], at = match[2], match.end()
    settings = _floats(list(said.values()), source, options)
    head: dict[str, float] = dict(zip(said, settings.tolist(), strict=True))
    values = _floats(text[at:].split(), source, options)
    shape = _shape(head.get("nrows", 0), head.get("ncols", 0), values.size, source)
    axes = []
    for axis, count in zip("yx", shape, strict=True):
        step = head.get(f"d{axis}", head.get("cellsize", np.nan))
        first = head.get(f"{axis}llcenter", head.get(f"{axis}llcorner", np.nan) + step / 2)
        if not np.isfinite(first + step):
            raise FileFormatError(f"{source.name}: its header lacks cellsize or {axis}llcorner.")
        axes.append(first + step * np.arange(count))
    missing = [head.get("nodata_value", -9999.0)]
    return _raster(source, options, "ESRI ASCII grid", (axes[0][::-1], axes[1]), values, missing)


def _surfer(source: Source, options: TableOptions) -> Table:
    found = _floats(decode(source, options.get("encoding"))[0].split()[1:], source, options)
    head, values = np.append(found[:8], np.zeros(8)), found[8:]
    rows, columns = _shape(head[1], head[0], values.size, source)
    axes = np.linspace(head[4], head[5], rows), np.linspace(head[2], head[3], columns)
    values = np.where(values >= _SURFER_BLANK, np.nan, values)
    return _raster(source, options, "Surfer grid", axes, values, [])


def _icgem(source: Source, options: TableOptions) -> Table:
    """Its rows give their own positions. If they fill a raster, they get its dimensions."""
    table = delimited.open_text(source, options)
    if table.stems[:2] != ["longitude", "latitude"]:
        return table
    cells = table.load([0, 1])
    lon, lat = (table.floats(i, cells.columns[i])[0] for i in (0, 1))
    stated = re.search(r"number_of_gridpoints\s+(\d{1,12})", table.preamble)
    if stated and int(stated[1]) > lat.size:
        raise FileFormatError(
            f"{source.name} has {lat.size:,} of the {int(stated[1]):,} grid points that its header "
            "states. It may be cut short: download it again."
        )
    width = int(np.count_nonzero(lat == lat[:1]))
    if 1 < width < lat.size and lat.size % width == 0 and not cells.dropped:
        lon, lat = lon.reshape(-1, width), lat.reshape(-1, width)
        if (lon == lon[0]).all() and (lat == lat[:, :1]).all():
            rows, columns = {"y": len(lat)}, {"x": width}
            table.dimensions = [columns, rows, *[rows | columns] * (len(table.names) - 2)]
    return table


def _gmt(source: Source, options: TableOptions) -> Table | None:
    with netcdf.opened(source) as file:
        if not set(file.variables) >= _GMT_VARIABLES or file["z"].ndim != 1:
            return None
        z = file["z"]
        columns, rows = plain(file["dimension"][:])
        shape = _shape(rows, columns, z.size, source)
        is_pixel = bool(getattr(z, "node_offset", getattr(file, "node_offset", 0)))
        axes = []
        for name, count in zip(("y_range", "x_range"), shape, strict=True):
            low, high = plain(file[name][:])
            edges = np.linspace(low, high, count + is_pixel)
            axes.append((edges[1:] + edges[:-1]) / 2 if is_pixel else edges)
        units = [str(getattr(file[f"{axis}_range"], "units", "")) for axis in "yx"]
        units.append(str(getattr(z, "units", "")))
        values = plain(netcdf.read_masked(z))
    return _raster(source, options, "GMT grid", (axes[0][::-1], axes[1]), values, [], units=units)
