"""The nodes on which a field is simulated."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.spatial import KDTree

from jsdssim._checks.arrays import (
    as_count,
    as_floats,
    as_one_or_each,
    as_positions,
    as_positive,
    constant,
    is_concrete,
    require,
)
from jsdssim._checks.limits import check_limit
from jsdssim.errors import InputError
from jsdssim.geometry import coverage, layouts
from jsdssim.geometry.sites import SAME_PLACE, Sites, unit_vectors
from jsdssim.geometry.trees import search_tree

EARTH_RADIUS = 6371.2
"""The geomagnetic reference radius in km."""

_GLOBAL_KINDS = ("gauss_legendre", "equal_area", "healpix", "lebedev")
_EDGE = 1e-9  # in degrees: a node on the edge of a box is inside, whatever the rounding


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
        The name of the method that built the grid.
    rings
        `(n_lat, n_lon)` if the nodes are whole rings of equally spaced longitudes, all alike, from
        pole to pole; else None.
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
        check_limit("nodes", n_lat * n_lon)
        return cls._build(*layouts.gauss_legendre(n_lat), radius, "gauss_legendre", (n_lat, n_lon))

    @classmethod
    def equal_area(cls, n: int, radius: ArrayLike = EARTH_RADIUS) -> "Grid":
        """Exactly `n` nodes, one in each cell of Leopardi's partition into equal areas."""
        n = as_count("n", n)
        check_limit("nodes", n)
        return cls._build(*layouts.equal_area(n), radius, "equal_area")

    @classmethod
    def regular(
        cls,
        step: float,
        radius: ArrayLike = EARTH_RADIUS,
        *,
        bounds: Sequence[float] | None = None,
    ) -> "Grid":
        """The centres of cells of `step` x `step` degrees, weighted by their exact areas.

        `bounds` are the outer edges `(south, north, west, east)` of a region, which runs east from
        `west` and so may cross any meridian. The default is `(-90, 90, 0, 360)`.
        """
        step = float(as_positive("step", step))
        edges = np.asarray(as_floats("bounds", (-90, 90, 0, 360) if bounds is None else bounds, 1))
        if edges.size != 4:
            raise InputError(f"bounds must be (south, north, west, east), but are {bounds}.")
        south, north, west, width = map(float, coverage.as_boxes(*edges))
        height = north - south
        check_limit("nodes", (height / step) * (width / step))
        n_lat, n_lon = round(height / step), round(width / step)
        if not np.allclose([n_lat * step, n_lon * step], [height, width], rtol=1e-9, atol=0):
            raise InputError(
                f"step must divide the {height:g}° of latitude and the {width:g}° of longitude "
                f"into whole cells, but is {step:g}. Change the step or the bounds."
            )
        rings = (n_lat, n_lon) if math.isclose(height * width, 180 * 360) else None
        nodes = layouts.regular(north, west, step, n_lat, n_lon)
        return cls._build(*nodes, radius, "regular", rings)

    @classmethod
    def healpix(cls, nside: int, radius: ArrayLike = EARTH_RADIUS) -> "Grid":
        """The `12 * nside**2` pixel centres of HEALPix, in ring order."""
        nside = as_count("nside", nside)
        check_limit("nodes", 12 * nside**2)
        return cls._build(*layouts.healpix(nside), radius, "healpix")

    @classmethod
    def lebedev(cls, order: int, radius: ArrayLike = EARTH_RADIUS) -> "Grid":
        """The Lebedev rule that integrates harmonics exactly up to degree `order`.

        The orders are 3 to 31 in steps of 2, and 35 to 131 in steps of 6. Orders 13, 25 and 27
        have some negative weights.
        """
        return cls._build(*layouts.lebedev(as_count("order", order)), radius, "lebedev")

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
        check_limit("nodes", lat.size)
        weights = as_floats("weights", 4 * np.pi / lat.size if weights is None else weights)
        require("weights", weights, lambda w: w >= 0, "zero or positive")
        if is_concrete(weights) and not np.asarray(weights).any():
            raise InputError("weights are all zero. Give the solid angle of each node, or none.")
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
        """Whether the nodes cover the sphere; for `from_points`, judged by their widest gap."""
        if self.kind == "from_points":
            return math.isfinite(coverage.widest_gap(self._tree()))
        return self.kind in _GLOBAL_KINDS or self.rings is not None

    @property
    def spacing(self) -> float:
        """The typical distance between nodes in degrees: the root of the area per node."""
        if self.kind in _GLOBAL_KINDS or self.rings is not None:
            return math.degrees(math.sqrt(4 * math.pi / self.size))
        if self.kind == "regular" and is_concrete(self.weights):
            return math.degrees(math.sqrt(np.asarray(self.weights).mean()))
        return math.degrees(coverage.typical_spacing(self._tree()))

    @property
    def max_degree(self) -> int:
        """The highest harmonic degree that the grid resolves; of a region, that of its spacing."""
        if self.rings is not None:
            return self.rings[0] - 1
        if self.kind == "lebedev":
            # A rule of order p has close to (p + 1)² / 3 nodes.
            return min(layouts.LEBEDEV_ORDERS, key=lambda p: abs((p + 1) ** 2 - 3 * self.size)) // 2
        gap = coverage.widest_gap(self._tree()) if self.kind == "from_points" else math.inf
        # Two nodes for each coefficient, as on a Gauss-Legendre grid, and no wider a gap.
        if math.isfinite(gap):
            n_degrees = min(math.sqrt(self.size / 2), 2.3 / gap)
        else:
            n_degrees = math.sqrt(2 * math.pi) / math.radians(self.spacing)
        return max(round(n_degrees) - 1, 0)

    def in_box(self, south: float, north: float, west: float = 0, east: float = 360) -> np.ndarray:
        """Which nodes lie in a box, edges included. It runs east from `west`."""
        edges = {"south": south, "north": north, "west": west, "east": east}
        south, north, west, width = map(
            float, coverage.as_boxes(*(as_floats(name, edge, 0) for name, edge in edges.items()))
        )
        lat, lon = np.asarray(self.lat), np.asarray(self.lon)
        between = ((lon - west + _EDGE) % 360 <= width + 2 * _EDGE) | (np.abs(lat) == 90)
        return between & (lat >= south - _EDGE) & (lat <= north + _EDGE)

    def in_cap(self, lat: float, lon: float, angle: float) -> np.ndarray:
        """Which nodes lie within `angle` degrees of a point."""
        place = as_positions(as_floats("lat", lat, 0), as_floats("lon", lon, 0))
        reach = np.asarray(as_floats("angle", angle, 0))
        require("angle", reach, lambda a: (a >= 0) & (a <= 180), "between 0 and 180 degrees")
        offsets = coverage.host_vectors(self.lat, self.lon) - coverage.host_vectors(*place)
        return np.linalg.norm(offsets, axis=1) <= 2 * np.sin(np.radians(reach) / 2) + SAME_PLACE

    def region(self, mask: ArrayLike) -> "Grid":
        """The nodes where `mask` is true, with their weights. Cut fields by `fields[..., mask]`."""
        keep = np.asarray(mask)
        if keep.dtype != bool or keep.shape != (self.size,):
            raise InputError(
                f"mask must be one Boolean per node ({self.size}), as from in_box or in_cap, but "
                f"is of type {keep.dtype} and shape {keep.shape}."
            )
        if not keep.any():
            raise InputError("The region holds no node. Widen it, or use a finer grid.")
        if keep.all():
            return self
        lat, lon, weights = (np.asarray(a)[keep] for a in (self.lat, self.lon, self.weights))
        return self._build(lat, lon, weights, self.radius, "region")

    def _tree(self) -> KDTree:
        return search_tree(coverage.host_vectors(self.lat, self.lon))
