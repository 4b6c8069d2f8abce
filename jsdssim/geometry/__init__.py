"""Positions, distances and grids on the sphere."""

from jsdssim.geometry.coordinates import (
    cartesian_to_geocentric,
    geocentric_to_geodetic,
    geodetic_to_geocentric,
    local_vectors,
    turn_vectors,
)
from jsdssim.geometry.grid import EARTH_RADIUS, Grid
from jsdssim.geometry.polygons import Polygon
from jsdssim.geometry.raster import Raster
from jsdssim.geometry.sites import Sites, arc, chord, lat_lon, unit_vectors

__all__ = [
    "EARTH_RADIUS",
    "Grid",
    "Polygon",
    "Raster",
    "Sites",
    "arc",
    "cartesian_to_geocentric",
    "chord",
    "geocentric_to_geodetic",
    "geodetic_to_geocentric",
    "lat_lon",
    "local_vectors",
    "turn_vectors",
    "unit_vectors",
]
