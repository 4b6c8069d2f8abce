"""The gravity of a thin layer of mass."""

from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from jsdssim.geometry import Grid
from jsdssim.operators.base import Operator
from jsdssim.operators.potential import Component, PotentialField, places_above

GRAVITATIONAL_CONSTANT = 6.67430e-11
"""In m³ / (kg s²), from CODATA 2018."""


def _of_sheet(degrees: np.ndarray) -> np.ndarray:
    return 4 * np.pi * GRAVITATIONAL_CONSTANT / (2 * degrees + 1)


class GravityPotential(PotentialField):
    def components(self, degrees: np.ndarray) -> list[tuple[Component, Any, Any]]:
        return [("value", 1000 * self.radius, _of_sheet(degrees))]

    def green(self, index: Array, h: Array, f: Array, nodes: Array) -> Array:
        return GRAVITATIONAL_CONSTANT * 1000 * self.grid.radius * h / f


class GravityAttraction(PotentialField):
    def components(self, degrees: np.ndarray) -> list[tuple[Component, Any, Any]]:
        return [("value", self.radius**0, (degrees + 1) * _of_sheet(degrees))]

    def green(self, index: Array, h: Array, f: Array, nodes: Array) -> Array:
        return GRAVITATIONAL_CONSTANT * h**2 * (1 - h**2 + f**2) / (2 * f**3)


def gravity_potential(grid: Grid, lat: ArrayLike, lon: ArrayLike, radius: ArrayLike) -> Operator:
    """The potential in m²/s² of a surface density in kg/m² on `grid`: G m / distance, summed.

    Positions and radii, and the warning about a coarse grid, are as for `magnetic`.
    """
    return GravityPotential(grid, *places_above(grid, lat, lon, radius))


def gravity_attraction(grid: Grid, lat: ArrayLike, lon: ArrayLike, radius: ArrayLike) -> Operator:
    """The pull toward the centre in m/s² of a surface density in kg/m² on `grid`.

    Positions and radii, and the warning about a coarse grid, are as for `magnetic`.
    """
    return GravityAttraction(grid, *places_above(grid, lat, lon, radius))
