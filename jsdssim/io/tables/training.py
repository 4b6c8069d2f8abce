"""Training values for a histogram: a column of a table, or gridded fields."""

import re
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jsdssim.errors import FileFormatError
from jsdssim.geometry.coverage import host_vectors
from jsdssim.io import names
from jsdssim.io.source import Data, warn
from jsdssim.io.tables import frames, gaps, placing, positions, roles
from jsdssim.io.tables.table import Table, TableOptions

_RASTER_AXES = re.compile(r"lat|lon|^n?[xy]$|row|col|north|east", re.I)


def read_training(
    path: Data, value: str | int | None = None, **options: Unpack[TableOptions]
) -> xr.Dataset:
    """Read training values from a column of a table, or fields from a netCDF file or a raster.

    For coefficient files, see `read_coefficient_sets`.

    Parameters
    ----------
    path
        Any file or table that `read_table` reads, or an ESRI, Surfer, GMT or ICGEM grid.
    value
        The name, or number from 1, of the column or variable, if there is more than one.
    **options
        As for `read_table`.

    Returns
    -------
    xarray.Dataset
        ``value`` on the dimensions ``field`` and ``node``, and a ``weight`` for each node. A column
        is one field with equal weights. A netCDF variable on latitudes and longitudes has ``lat``
        and ``lon`` too, one field for each index of its other dimensions, and on a rectangular grid
        the cells' areas in steradians as weights. A node with a gap in any field is dropped and
        reported.
    """
    table = frames.open_data(path, options, [value], as_raster=True)
    with frames.reading_cells(table):
        placing.project(table, {}, {})
        stems = table.stems
        found = {r: table.candidates(r) for r in ("lat", "lon", "colatitude", "time")}
        weight = table.matches("weights") or table.matches("weight")
        named = names.candidates("value", stems)
        if value is not None:
            column = table.find(value)
        elif len(named) == 1:
            column = named[0]
        else:
            column = roles.only_value(table, {i for part in found.values() for i in part})
        if table.is_vector(column):
            raise FileFormatError(f"{table.where(column)} holds vectors. Choose a scalar value=.")
        latitude = found["lat"] or found["colatitude"]
        if table.dimensions and len(latitude) == len(found["lon"]) == 1:
            lat, lon = latitude[0], found["lon"][0]
            spans = [set(axes) for axes in table.dimensions]
            if spans[lat] and spans[lon] and spans[lat] | spans[lon] <= spans[column]:
                weight = [i for i in weight if spans[i] == spans[lat] | spans[lon]]
                return _fields(table, [column, lat, lon, *weight[:1]], not found["lat"])
        axes = table.dimensions[column] if table.dimensions else {}
        if sum(_RASTER_AXES.search(axis) is not None for axis in axes) > 1:
            warn(f"{table.where(column)} has no latitudes and longitudes. Its nodes count equally.")
        return _column(table, column)


def _column(table: Table, column: int) -> xr.Dataset:
    sieve = gaps.Sieve(table, frames.load_with_flags(table, [column]))
    sieve.drop_flagged(column)
    values = sieve.read(column)[sieve.valid]
    attrs = frames.report(table, len(values), sieve.dropped)
    return _dataset(table, column, values[None], {"weight": np.ones(len(values))}, attrs)


def _fields(table: Table, columns: list[int], is_colatitude: bool) -> xr.Dataset:
    assert table.dimensions is not None
    lat_axes, lon_axes = (set(table.dimensions[i]) for i in columns[1:3])
    shape = table.dimensions[columns[0]]
    inner = [axis for axis in shape if axis in lat_axes]
    inner += [axis for axis in shape if axis in lon_axes - lat_axes]
    order = [axis for axis in shape if axis not in inner] + inner
    nodes = int(np.prod([shape[axis] for axis in inner]))
    cells = frames.load_with_flags(table, columns)
    if not cells.lines.size:
        raise FileFormatError(f"{table.source} holds no data.")

    def arranged(column: int) -> np.ndarray:
        array = table.floats(column, cells.columns[column])[0]
        if column == columns[0]:
            array = gaps.screened(table, column, gaps.unflagged(table, column, array, cells))
        elif table.units[column].lower().startswith("rad"):
            array = np.degrees(array)
        array = array.reshape(*shape.values())
        return array.transpose([list(shape).index(axis) for axis in order]).reshape(-1, nodes)

    values = arranged(columns[0])
    lat, lon, *stored = (arranged(column)[0] for column in columns[1:])
    lat = 90 - lat if is_colatitude else lat
    is_projected = (np.abs(lat) > 90 + 1e-4).any() or (np.abs(lon) > 720).any()
    for column in columns[1:3]:
        is_projected |= positions.is_length(table.units[column])
        is_projected |= positions.is_projected(table, column)
    if is_projected and not stored:
        warn(f"{table.source} has projected coordinates, and no crs=. Its nodes count equally.")
        weight = np.ones(nodes)
    elif stored:
        weight = stored[0]
    elif len(lat_axes) == len(lon_axes) == 1 and lat_axes != lon_axes:
        columns_per_row = shape[inner[1]]
        weight = _cell_areas(lat[::columns_per_row], lon[:columns_per_row]).ravel()
    elif len(inner) == 2 and "position" in table.notes and min(shape[d] for d in inner) > 1:
        weight = _projected_areas(*(x.reshape(shape[inner[0]], -1) for x in (lat, lon))).ravel()
    else:
        weight = np.ones(nodes)
        if len(inner) > 1:
            warn(f"{table.source} has a curved grid and no weights. Its nodes count equally.")

    empty = np.isnan(values).all(axis=1)
    if empty.any() and not empty.all():
        warn(f"{table.where(columns[0])}: dropped {empty.sum()} fields that hold no values.")
        values = values[~empty]
    is_gap = np.isnan(values).any(axis=0) | np.isnan(lat + lon + weight)
    valid = ~is_gap & (weight > 0)
    attrs = frames.report(table, int(valid.sum()), {"nodes with a gap": np.flatnonzero(is_gap) + 1})
    places = {} if is_projected else {"lat": lat[valid].clip(-90, 90), "lon": lon[valid]}
    coordinates = places | {"weight": weight[valid]}
    return _dataset(table, columns[0], values[:, valid], coordinates, attrs)


def _projected_areas(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    down, across = np.gradient(host_vectors(lat, lon), axis=(0, 1))
    return np.linalg.norm(np.cross(down, across), axis=-1)


def _cell_areas(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Areas of cells that reach halfway to their neighbours. A repeated meridian counts once."""

    def edges(centres: np.ndarray) -> np.ndarray:
        if len(centres) == 1:
            return centres + np.array([-0.5, 0.5])
        padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
        return (padded[1:] + padded[:-1]) / 2

    heights = np.abs(np.diff(np.sin(np.radians(np.clip(edges(lat), -90, 90)))))
    unwrapped = np.unwrap(lon, period=360)
    widths = np.abs(np.diff(np.radians(edges(unwrapped))))
    if np.isclose(abs(unwrapped[-1] - unwrapped[0]), 360):
        widths[-1] = 0
    return np.outer(heights, widths)


def _dataset(
    table: Table,
    column: int,
    values: np.ndarray,
    nodes: dict[str, np.ndarray],
    attrs: dict[str, Any],
) -> xr.Dataset:
    unit = {"units": table.units[column]} if table.units[column] else {}
    return xr.Dataset(
        {"value": (("field", "node"), values, unit)},
        {name: ("node", array) for name, array in nodes.items()},
        attrs | {"value_column": table.names[column]},
    )
