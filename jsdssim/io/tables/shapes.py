"""A column of Shapely's shapes, as positions or as polygons."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jsdssim.errors import FileFormatError, InputError
from jsdssim.geometry import Polygon
from jsdssim.io.extras import gis_library
from jsdssim.io.projections import Projection
from jsdssim.io.tables.table import Cells, Table

_PIECES = 200  # of a shape's width, in which a projection's straight edges are followed


def attach(table: Table, shapes: np.ndarray) -> None:
    """Points give the columns x and y, and any z. Other shapes give the column geometry."""
    if any(isinstance(shape, Polygon) for shape in shapes):
        return _add_polygons(table, lambda _: shapes)
    shapely = gis_library("shapely", f"Reading the shapes of {table.source}")
    crs = table.options.get("crs", table.crs)
    projection = None if crs is None else Projection(crs, table.source)
    projection = None if projection is None or projection.is_plain else projection
    if (shapely.get_num_coordinates(shapes) > 1).any():

        def polygons(cells: Cells) -> np.ndarray:
            found = np.full(len(shapes), None)
            for row in np.flatnonzero(shapely.get_num_coordinates(shapes)):
                where = f"{table.source}, {table.row} {cells.lines[row]}"
                found[row] = _polygon(shapely, shapes[row], projection, where)
            return found

        return _add_polygons(table, polygons)
    places = np.full((3, len(shapes)), np.nan)
    known, rows = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    places[:, rows] = known.T
    for name, role, own in zip("xy", ("lon", "lat"), places, strict=False):
        column = table.add(name if projection else role, "", [], lambda _, own=own: own)
        table.roles[role] = table.roles["easting" if name == "x" else "northing"] = column
    if np.nan_to_num(places[2]).any():
        column = table.add("z", "", [], lambda _: places[2])
        if not any(map(table.is_numeric, set(range(column)) - table.labels)):
            table.labels.remove(column)


def _add_polygons(table: Table, make: Callable[[Cells], np.ndarray]) -> None:
    table.roles["polygons"] = table.add("geometry", "", [], make)
    table.sample[-1], table.crs = np.empty(0, object), None


def _polygon(shapely: Any, shape: Any, projection: Projection | None, where: str) -> Polygon:
    if projection is not None:
        width = np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0).max()
        shape = shapely.segmentize(shape, width / _PIECES or 1)
    parts = shapely.get_parts(shapely.get_parts(shape))
    rings = [shapely.get_coordinates(ring).T for ring in shapely.get_rings(parts)]
    if not rings:
        raise FileFormatError(
            f"{where} is a {shape.geom_type}. Only single points and polygons can be read."
        )
    try:
        if projection is None:
            return Polygon.of_rings([ring[::-1] for ring in rings])
        return Polygon.of_rings([projection.to_degrees(*ring) for ring in rings])
    except InputError as error:
        raise FileFormatError(
            f'{where}: {error} For projected coordinates give their system, as in crs="EPSG:32633".'
        ) from None
