"""What the magnetic and gravity operators share: an integral over the grid, seen from above."""

import abc
from collections.abc import Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_one_or_each, as_positions, is_concrete, require
from jsdssim.errors import InputError, warn_caller
from jsdssim.geometry import Grid, unit_vectors
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.layouts import refined_weights
from jsdssim.harmonics.legendre import columns, harmonic_rows
from jsdssim.operators.base import Operator

ALIASING_TOLERANCE = 0.02
_PROBED_ENTRIES = 2**17

Component = Literal["value", "theta", "phi"]
"""A harmonic, or its slope per radian toward the south or the east."""


class PotentialField(Operator):
    """Data above a sphere of sources. A subclass gives the Green's function, and its harmonics."""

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

    def _built_on(self) -> Iterator[tuple[Grid, bool]]:
        yield self.grid, True

    def _aliasing(self) -> str | None:
        return _too_coarse(self.grid, np.asarray(self.radius))

    @abc.abstractmethod
    def green(self, index: Array, h: Array, f: Array, nodes: Array) -> Array:
        """The data per unit of field and of solid angle at the unit vectors `nodes`.

        `h` is the grid's radius and `f` the distance from datum to node, over the datum's radius.
        """

    @abc.abstractmethod
    def components(self, degrees: np.ndarray) -> list[tuple[Component, Any, Any]]:
        """The data as a sum of components, each with a weight by datum and a gain by degree.

        Degree n also falls off as the grid's radius over the datum's, to the power n + 2.
        """

    @property
    def has_harmonic_form(self) -> bool:
        return (self.grid.kind != "from_points" or is_concrete(self.grid)) and self.grid.is_global

    def harmonic_rows(self, index: Array, max_degree: int) -> Array:
        lat, lon, degrees = self.lat[index], self.lon[index], columns(max_degree)[1]
        decay = (self.grid.radius / self.radius[index])[:, None] ** (np.arange(max_degree + 1) + 2)
        values, slope = jax.linearize(lambda a, b: harmonic_rows(a, b, max_degree).T, lat, lon)
        zero, radian = jnp.zeros_like(lat), jnp.full_like(lat, np.degrees(1))
        steps = {"theta": (-radian, zero), "phi": (zero, radian / jnp.cos(jnp.radians(lat)))}
        rows = (
            weight[index, None] * gain * (values if name == "value" else slope(*steps[name]))
            for name, weight, gain in self.components(degrees)
        )
        return decay[:, degrees] * sum(rows, jnp.zeros(()))

    def rows(self, index: Array) -> Array:
        h = (self.grid.radius / self.radius[index])[:, None]
        above = unit_vectors(self.lat[index], self.lon[index])
        nodes = unit_vectors(self.grid.lat, self.grid.lon)
        # Without the barrier, XLA takes the sines and cosines anew for each entry of the matrix.
        above, nodes = jax.lax.optimization_barrier((above, nodes))
        x, y, z = (above[:, i, None] - h * nodes[:, i] for i in range(3))
        return _quadrature_weights(self.grid) * self.green(
            index, h, jnp.sqrt(x * x + y * y + z * z), nodes
        )


def _quadrature_weights(grid: Grid) -> Array:
    # With plain cell areas, a core field's dipole would be some 100 nT wrong on 2,000 nodes.
    if grid.kind in ("equal_area", "healpix", "regular") and grid.is_global:
        return jnp.asarray(refined_weights(grid.kind, grid.size, grid.max_degree))
    return grid.weights


def as_grid(grid: Any) -> Grid:
    if not isinstance(grid, Grid):
        raise InputError(f"The first argument must be a Grid, not {type(grid).__name__}.")
    return grid


def places_above(
    grid: Grid, lat: ArrayLike, lon: ArrayLike, radius: ArrayLike
) -> tuple[Array, Array, Array]:
    """Return the data's positions and radii, and warn if the grid's weights are wrong for them."""
    source = as_grid(grid).radius
    lat, lon = as_positions(lat, lon)
    radius = as_one_or_each("radius", radius, lat.size, "datum")
    if is_concrete(source):
        require(
            "radius",
            radius,
            lambda r: r > float(source),
            f"above the source radius, the grid's {float(source):g} km",
            "Radii are in km from the centre. If this is an altitude, add the planet's radius.",
        )
    if grid.kind == "from_points" and lat.size and is_concrete(grid, lat, lon, radius):
        _warn_of_weights(grid, *jax.device_get((lat, lon, radius)))
    return lat, lon, radius


def _too_coarse(grid: Grid, radius: np.ndarray) -> str | None:
    ratio = float(grid.radius) / radius.min(initial=np.inf)
    # Degrees past the grid's reach the data weakened by this much, and are aliased.
    aliasing = ratio ** (grid.max_degree + 1)
    if aliasing <= ALIASING_TOLERANCE:
        return None
    n_lat = int(np.ceil(np.log(ALIASING_TOLERANCE) / np.log(ratio)))
    return (
        f"The grid is too coarse for data {radius.min() - float(grid.radius):.4g} km above it: "
        f"it resolves degree {grid.max_degree}, and {aliasing:.0%} of the next still reaches "
        f"the data and is aliased. Use a grid as fine as Grid.gauss_legendre({n_lat}), or "
        "higher data, or deeper sources, or the iterative engine with a spectrum that ends at "
        f"degree {grid.max_degree}."
    )


def _warn_of_weights(grid: Grid, lat: np.ndarray, lon: np.ndarray, radius: np.ndarray) -> None:
    if _too_coarse(grid, radius):
        return  # No weights would be right, and the rows say so when they are used.
    if error := _weight_error(grid, lat, lon, float(grid.radius) / radius):
        warn_caller(
            f"The grid's weights are {error:.0%} wrong for a uniform field at some of the data. "
            "Give Grid.from_points the solid angle of each node as weights, or cut a region out "
            "of a global grid with its region method."
        )


def _weight_error(grid: Grid, lat: np.ndarray, lon: np.ndarray, ratio: np.ndarray) -> float:
    """How far the weights miss the integral of Poisson's kernel, 1; or 0 if that is tolerable."""
    some = slice(None, None, -(-lat.size // max(_PROBED_ENTRIES // grid.size, 4)))
    h = ratio[some, None]
    cosine = host_vectors(lat[some], lon[some]) @ host_vectors(grid.lat, grid.lon).T
    kernel = (1 - h**2) / (1 - 2 * h * cosine + h**2) ** 1.5 / (4 * np.pi)
    excess = kernel @ np.asarray(grid.weights) - 1
    # A region rightly holds only a part of the integral, but never more than all of it.
    error = float((np.abs(excess) if grid.is_global else excess).max())
    return error if error > ALIASING_TOLERANCE else 0.0
