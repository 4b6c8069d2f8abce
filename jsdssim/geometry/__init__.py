"""Positions, distances and grids on the sphere."""

from jsdssim.geometry.grid import EARTH_RADIUS, Grid
from jsdssim.geometry.sites import Sites, arc, chord, lat_lon, unit_vectors

__all__ = ["EARTH_RADIUS", "Grid", "Sites", "arc", "chord", "lat_lon", "unit_vectors"]
