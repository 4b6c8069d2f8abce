"""The magnetic field above a sphere on which its radial component is known."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks import as_one_or_each, as_positions, is_concrete, require
from jsdssim.errors import InputError
from jsdssim.geometry import Grid, chord, unit_vectors
from jsdssim.operators.base import Operator


class Magnetic(Operator):
    grid: Grid
    lat: Float[Array, " n_data"]
    lon: Float[Array, " n_data"]
    radius: Float[Array, " n_data"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.lat.size, self.grid.size

    @property
    def positions(self) -> tuple[Array, Array]:
        return self.lat, self.lon

    def rows(self, index: Array) -> Array:
        h = (self.grid.radius / self.radius[index])[:, None]
        above = unit_vectors(self.lat[index], self.lon[index])[:, None]
        f = chord(above, h[..., None] * self.grid.sites.xyz)
        return self.grid.weights / (4 * jnp.pi) * h**2 * (1 - h**2) / f**3


def magnetic(
    grid: Grid, lat: ArrayLike, lon: ArrayLike, radius: ArrayLike, component: str = "r"
) -> Operator:
    """The magnetic field at `(lat, lon, radius)` from the radial field on `grid`."""
    if component != "r":
        raise InputError(f"component must be 'r', not {component!r}.")
    lat, lon = as_positions(lat, lon)
    radius = as_one_or_each("radius", radius, lat.size, "datum")
    if is_concrete(grid.radius):
        source = np.asarray(grid.radius)
        require("radius", radius, lambda r: r > source, f"above the grid's {source:g} km")
    return Magnetic(grid, lat, lon, radius)
