"""The magnetic field above a sphere on which its radial component is known."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import constant
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.operators.base import Operator
from jsdssim.operators.potential import Component, PotentialField, places_above

# Each component as a direction in (r, theta, phi).
COMPONENTS = {
    "r": (1.0, 0.0, 0.0),
    "theta": (0.0, 1.0, 0.0),
    "phi": (0.0, 0.0, 1.0),
    "north": (0.0, -1.0, 0.0),
    "east": (0.0, 0.0, 1.0),
    "down": (-1.0, 0.0, 0.0),
}


class Magnetic(PotentialField):
    """See `magnetic`. `direction` is None if all data are B_r, which is cheaper to compute."""

    direction: Float[Array, "n_data 3"] | None = None

    @property
    def _quantities(self) -> Any:
        return np.zeros(self.lat.size) if self.direction is None else self.direction

    def components(self, degrees: np.ndarray) -> list[tuple[Component, Any, Any]]:
        if self.direction is None:
            return [("value", self.radius**0, 1.0)]
        (up, south, east), level = self.direction.T, -1 / (degrees + 1)
        return [("value", up, 1.0), ("theta", south, level), ("phi", east, level)]

    def green(self, index: Array, h: Array, f: Array, nodes: Array) -> Array:
        scale = h**2 / (4 * np.pi)
        radial = scale * (1 - h**2) / f**3
        if self.direction is None:
            return radial
        up, south, east = self.direction[index].T
        lat, lon = jnp.radians(self.lat[index]), jnp.radians(self.lon[index])
        away_from_axis = south * jnp.sin(lat)
        level = (
            away_from_axis * jnp.cos(lon) - east * jnp.sin(lon),
            away_from_axis * jnp.sin(lon) + east * jnp.cos(lon),
            -south * jnp.cos(lat),
        )
        toward_node = sum(part[:, None] * nodes[:, i] for i, part in enumerate(level))
        # The slope in cos γ of Neumann's function, 2h / f - ln((1 + f + h) / (1 + f - h)). In this
        # form it is regular straight above a node.
        slope = 2 / f * (1 / f**2 - 1 / ((1 + f) ** 2 - h**2))
        return up[:, None] * radial - scale * h * slope * toward_node


def magnetic(
    grid: Grid,
    lat: ArrayLike,
    lon: ArrayLike,
    radius: ArrayLike,
    component: str | Sequence[str] = "r",
) -> Operator:
    """The magnetic field of internal origin at some points, from the radial field on `grid`.

    Parameters
    ----------
    grid
        The nodes of B_r, at the source radius.
    lat, lon
        Geocentric positions in degrees. At a pole, north and east are those of the meridian `lon`.
    radius
        In km from the centre, above the grid's: one number, or one per datum.
    component
        `"r"`, `"theta"`, `"phi"`, `"north"`, `"east"` or `"down"`: one name, or one per datum.

    Warns
    -----
    JsdssimWarning
        When its rows are first used, if the grid is too coarse for data so low.
    """
    lat, lon, radius = places_above(grid, lat, lon, radius)
    direction = directions(component, lat.size)
    if (direction == COMPONENTS["r"]).all():
        return Magnetic(grid, lat, lon, radius)
    return Magnetic(grid, lat, lon, radius, constant(direction))


def directions(component: str | Sequence[str], count: int) -> np.ndarray:
    """The direction in (r, theta, phi) of each of `count` data."""
    names = np.asarray(component, dtype=str)
    if names.shape not in ((), (count,)):
        raise InputError(
            f"component must be one name or one per datum ({count}), but has shape "
            f"{names.shape}. For vector data, repeat each position once per component."
        )
    distinct, which = np.unique(names, return_inverse=True)
    if unknown := [name for name in distinct.tolist() if name not in COMPONENTS]:
        raise InputError(f"component must be one of {list(COMPONENTS)}, not {unknown[0]!r}.")
    known = np.array([COMPONENTS[name] for name in distinct]).reshape(-1, 3)
    return np.broadcast_to(known[which], (count, 3))
