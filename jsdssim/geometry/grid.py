"""The nodes on which a field is simulated."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks import (
    as_count,
    as_one_or_each,
    as_positions,
    as_positive,
    constant,
    require,
)
from jsdssim.errors import InputError
from jsdssim.geometry.sites import Sites, unit_vectors

EARTH_RADIUS = 6371.2
"""The geomagnetic reference radius in km."""


class Grid(eqx.Module):
    """Nodes on a sphere, with quadrature weights. Build one with a class method.

    Attributes
    ----------
    lat, lon
        Positions in degrees.
    weights
        Solid angle of each node; they sum to 4π on a global grid.
    radius
        Radius of the sphere in km.
    kind
        The name of the class method that built the grid.
    rings
        `(n_lat, n_lon)` if the nodes are rings of equally spaced longitudes, all alike; else None.
    """

    lat: Float[Array, " n"]
    lon: Float[Array, " n"]
    weights: Float[Array, " n"]
    radius: Float[Array, ""]
    kind: str = eqx.field(static=True)
    rings: tuple[int, int] | None = eqx.field(static=True, default=None)

    @classmethod
    def gauss_legendre(cls, n_lat: int, radius: ArrayLike = EARTH_RADIUS) -> "Grid":
        """`n_lat` x (2 `n_lat` - 1) nodes, north to south, then east from 0°."""
        n_lat = as_count("n_lat", n_lat)
        n_lon = 2 * n_lat - 1
        sines, weights = np.polynomial.legendre.leggauss(n_lat)
        return cls._build(
            np.repeat(np.degrees(np.arcsin(sines[::-1])), n_lon),
            np.tile(np.arange(n_lon) * 360 / n_lon, n_lat),
            np.repeat(weights * 2 * np.pi / n_lon, n_lon),
            radius,
            "gauss_legendre",
            (n_lat, n_lon),
        )

    @classmethod
    def from_points(
        cls,
        lat: ArrayLike,
        lon: ArrayLike,
        weights: ArrayLike | None = None,
        radius: ArrayLike = EARTH_RADIUS,
    ) -> "Grid":
        """Any nodes, in the order given. Without `weights` they share 4π equally."""
        lat, lon = as_positions(lat, lon)
        if lat.size == 0:
            raise InputError("A grid needs at least one node, but lat and lon are empty.")
        weights = 4 * np.pi / lat.size if weights is None else weights
        require("weights", weights, lambda w: w >= 0, "zero or positive")
        return cls._build(lat, lon, weights, radius, "from_points")

    @classmethod
    def _build(
        cls,
        lat: Any,
        lon: Any,
        weights: Any,
        radius: Any,
        kind: str,
        rings: tuple[int, int] | None = None,
    ) -> "Grid":
        lat, lon = as_positions(lat, lon)
        weights = as_one_or_each("weights", weights, lat.size, "node")
        return cls(lat, lon, weights, as_positive("radius", radius), kind, rings)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.lat.size

    @property
    def sites(self) -> Sites:
        """The nodes in the form that a covariance takes."""
        numbers = np.arange(self.size)
        return Sites(unit_vectors(self.lat, self.lon), constant(numbers), constant(0 * numbers))

    @property
    def is_global(self) -> bool:
        """Whether the nodes cover the whole sphere."""
        return self.kind == "gauss_legendre"

    @property
    def max_degree(self) -> int:
        """The highest spherical harmonic degree that the grid resolves."""
        return round((self.size / 2) ** 0.5) - 1
