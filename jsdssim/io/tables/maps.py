"""Rasters and polygons from files, as functions of position."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from jsdssim.errors import FileFormatError, InputError
from jsdssim.geometry import Polygon, Raster
from jsdssim.geometry.polygons import in_polygons
from jsdssim.io.source import Data, load
from jsdssim.io.tables import frames, gis, placing
from jsdssim.io.tables.observations import Meaning, observations
from jsdssim.io.tables.table import Table, TableOptions

Selection = Callable[[Any, Any], Any]

_MOST_RESAMPLED = 2**23
_MOST_CLASSES = 64


def read_raster(
    path: Data, value: str | int | None = None, **options: Unpack[TableOptions]
) -> Raster:
    """Read values in rows and columns, such as heights.

    The arguments are those of `read_observations`, and all that it reads will do. Cells without a
    value stay empty, and the raster's `units` are those that the file states. A projected raster is
    resampled to parallels and meridians: bilinearly, or if it holds classes by the nearest cell.
    """
    return _raster(frames.open_data(path, options, [value], as_raster=True), value)


def read_mask(
    path: Data, value: str | int | None = None, **options: Unpack[TableOptions]
) -> Selection:
    """A test of `(lat, lon)`: is it in a file's polygons, or in a cell that is not 0 or empty?

    The arguments are those of `read_raster`.
    """
    table = frames.open_data(path, options, [value], as_raster=True)
    if "polygons" not in table.roles:
        return _raster(table, value).selects
    if value is not None:
        raise InputError(f"{table.source} holds polygons, so leave out the variable {value!r}.")
    return functools.partial(in_polygons, _polygons(table))


def _raster(table: Table, value: str | int | None) -> Raster:
    with warnings.catch_warnings(), frames.reading_cells(table):
        warnings.filterwarnings("ignore", ".*dropped .* missing")  # Holes are usual in a raster.
        plane = placing.find_plane(table, {}, {})
        unused = dict.fromkeys(("time", "radius", "noise"), False)
        data = observations(table, value, unused, [], Meaning(ellipsoid=False))
        lat, lon, values = (data[name].values for name in ("lat", "lon", "value"))
        unit = data["value"].attrs.get("units", "")
        try:
            if plane is None:
                return Raster.from_points(lat, lon, values, unit)
            lat, lon, values = _resampled(table, plane, data)
            return Raster(lat, lon, values, unit)
        except InputError as error:
            raise FileFormatError(f"{table.source} is not one raster. {error}") from None


def _resampled(table: Table, plane: placing.Plane, data: Any) -> tuple[np.ndarray, ...]:
    from scipy.ndimage import map_coordinates

    cells = table.load([table.find(data.attrs["value_column"]), *plane.columns])
    (columns, across), (rows, down) = (
        np.unique(axis, return_inverse=True) for axis in plane.coordinates(table, cells)
    )
    if min(rows.size, columns.size) < 2 or rows.size * columns.size > 20 * down.size:
        raise InputError("Its cells do not lie in rows and columns of its projection.")
    if np.unique(down * columns.size + across).size < down.size:
        raise InputError("Some cells have several values. Choose one time or level.")
    image, kept = np.full((rows.size, columns.size), np.nan), cells.lines.searchsorted(data["line"])
    image[down[kept], across[kept]] = values = data["value"].values

    some = slice(None, None, 1 + kept.size // 1000)
    x, y = columns[across[kept[some]]], rows[down[kept[some]]]
    here, *beside = (
        np.array(plane.projection.to_degrees(x + dx, y + dy))
        for dx, dy in ((0, 0), (np.diff(columns).min(), 0), (0, np.diff(rows).min()))
    )
    north, east = (np.array(beside) - here).transpose(1, 0, 2)
    step = np.nanmedian(np.hypot(north, ((east + 180) % 360 - 180) * np.cos(np.radians(here[0]))))
    lat, lon = _covering(data["lat"].values, data["lon"].values, step)

    found = plane.projection.from_degrees(*np.meshgrid(lat, lon, indexing="ij"))
    if plane.projection.crs.is_geographic:
        found = (found[0] - columns.mean() + 180) % 360 - 180 + columns.mean(), found[1]
    at = np.array([_fractional(rows, found[1]), _fractional(columns, found[0])])
    nearest = map_coordinates(image, at.round(), order=0, cval=np.nan)
    if (values % 1 == 0).all() and np.unique(values).size <= _MOST_CLASSES:
        return lat, lon, nearest
    total, weight = (
        map_coordinates(part, at, order=1, mode="nearest")
        for part in (np.nan_to_num(image), np.isfinite(image).astype(float))
    )
    return lat, lon, np.where(np.isnan(nearest), np.nan, total / np.maximum(weight, 1e-300))


def _covering(lat: np.ndarray, lon: np.ndarray, cell: float) -> tuple[np.ndarray, np.ndarray]:
    """Parallels and meridians round cells of this size, if possible four times as close as they."""
    south, north = max(lat.min() - cell, -90), min(lat.max() + cell, 90)
    turned = np.unique(lon.round(6) % 360)
    gaps = np.diff(turned, prepend=turned[-1] - 360)
    margin = cell / max(np.cos(np.radians(max(-south, north))), cell / 360)
    west, width = turned[gaps.argmax()] - margin, min(360 - gaps.max() + 2 * margin, 360)
    shrink = np.cos(np.radians(np.clip(0, south, north)))
    step = np.clip(np.sqrt((north - south) * width * shrink / _MOST_RESAMPLED), cell / 4, None)
    counts = np.ceil([(north - south) / step, width * shrink / step]).astype(int) + 1
    return np.linspace(south, north, counts[0]), west + np.linspace(0, width, counts[1])


def _fractional(knots: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The index of each x among the knots, which goes on for one step beyond them."""
    padded = np.pad(knots, 1, mode="reflect", reflect_type="odd")
    return np.interp(np.nan_to_num(x, nan=np.inf), padded, np.arange(-1, knots.size + 1))


def inherited_crs(path: Data, crs: Any) -> dict[str, Any]:
    """The option that gives a file the `crs` of another, if it is projected and states none."""
    is_needed = crs is not None and placing.lacks_system(frames.open_data(path, {}, as_raster=True))
    return {"crs": crs} if is_needed else {}


def holds_polygons(path: Data) -> bool:
    try:
        source = load(path)
        is_gis = source.kind in (*gis.VECTOR_SUFFIXES, "Parquet", "Arrow", "DataFrame")
        return is_gis and "polygons" in frames.open_table(source, {}).roles
    except FileFormatError:  # Such as several layers. Whoever reads it says so.
        return False


def read_polygons(path: Data, **options: Unpack[TableOptions]) -> list[Polygon]:
    """Read the polygon of each feature of a GIS file or a GeoDataFrame, in degrees.

    The options are those of `read_table`, which gives the polygons beside their attributes, in the
    column ``geometry``.
    """
    return _polygons(frames.open_data(path, options))


def _polygons(table: Table) -> list[Polygon]:
    if (column := table.roles.get("polygons")) is None:
        raise FileFormatError(
            f"{table.source} holds no polygons. Give GeoJSON, a GeoPackage or a shapefile of them."
        )
    cells = table.load([column])
    for line in cells.lines[~cells.columns[column].astype(bool)]:
        raise FileFormatError(f"{table.source}, {table.row} {line} has no shape. Remove it.")
    return list(cells.columns[column])
