"""Covariances whose variance and correlation length vary in space."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jsdssim._checks.arrays import as_floats, as_positive, is_concrete, require
from jsdssim._checks.parameters import as_pytree, parameter
from jsdssim.covariance._matern import FREE_SMOOTHNESS, as_held_smoothness, matern
from jsdssim.covariance.base import Covariance
from jsdssim.covariance.maps import CartesianMap
from jsdssim.errors import InputError
from jsdssim.geometry import Grid, Sites, chord
from jsdssim.geometry.sites import SAME_PLACE

Map = Callable[[Array, Array], Array]


class NonStationary(Covariance):
    """A Matérn model of the chord with a local variance σ² and a local scale ℓ.

    C(a, b) = σ_a σ_b (ℓ_a ℓ_b / L²)^(3/2) M(chord / L), where L² = (ℓ_a² + ℓ_b²) / 2. This is the
    construction of Paciorek and Schervish in three dimensions, so it is valid for any positive σ
    and ℓ, however rough.

    Parameters
    ----------
    variance, scale
        Each a number, a `HarmonicMap`, a `NodeMap`, a `geometry.Raster`, or a JAX function or
        Equinox module of `(lat, lon)` in degrees, with longitudes from 0 to 360. The scale is in
        degrees.
    smoothness
        As for `Matern`, and the same everywhere.
    """

    variance: Array | Map = parameter(0)
    scale: Array | Map = parameter(0)
    smoothness: float | Array = parameter(*FREE_SMOOTHNESS)

    def __init__(
        self, variance: ArrayLike | Map, scale: ArrayLike | Map, smoothness: ArrayLike = 1.5
    ) -> None:
        self.variance = _as_map("variance", variance)
        self.scale = _as_map("scale", scale)
        self.smoothness = as_held_smoothness(smoothness)

    def pair(self, a: Sites, b: Sites) -> Array:
        # The barrier keeps XLA from evaluating the maps once per pair instead of once per site.
        (deviation_a, scale_a), (deviation_b, scale_b) = jax.lax.optimization_barrier(
            [(jnp.sqrt(_local(self.variance, s)), _local(self.scale, s)) for s in (a, b)]
        )
        mean_square = (scale_a**2 + scale_b**2) / 2
        overlap = scale_a * scale_b / mean_square
        distance = chord(a.xyz, b.xyz)
        r = jnp.degrees(jnp.where(distance < SAME_PLACE, 0.0, distance)) / jnp.sqrt(mean_square)
        correlation = overlap * jnp.sqrt(overlap) * matern(r, self.smoothness)
        return deviation_a * deviation_b * correlation

    def check_grid(self, grid: Grid) -> None:
        _check_map("variance", self.variance, grid)
        _check_map("scale", self.scale, grid)


class Modulated(Covariance):
    """√(v(a) v(b)) · `model`: the field of `model`, times a factor that varies in space.

    Parameters
    ----------
    model
        Any covariance without layers.
    variance
        The factor v on its variance: a map as for `NonStationary`, such as a `geometry.Raster`.
    """

    model: Covariance
    variance: Array | Map = parameter(0)

    def __init__(self, model: Covariance, variance: ArrayLike | Map) -> None:
        if not isinstance(model, Covariance) or model._layered:
            raise InputError(
                f"Modulated needs a covariance without layers, not {type(model).__name__}. For "
                "layers, modulate the spatial model inside them."
            )
        self.model, self.variance = model, _as_map("variance", variance)

    def pair(self, a: Sites, b: Sites) -> Array:
        first, second = jax.lax.optimization_barrier(
            [jnp.sqrt(_local(self.variance, s)) for s in (a, b)]
        )
        return first * second * self.model.pair(a, b)

    def check_grid(self, grid: Grid) -> None:
        self.model.check_grid(grid)
        _check_map("variance", self.variance, grid)


def _check_map(name: str, values: Array | Map, grid: Grid) -> None:
    if callable(values) and not isinstance(values, CartesianMap):
        local = as_floats(f"The {name} at the nodes", _local(values, grid.sites))
        require(f"The {name} at the nodes", local, lambda v: v > 0, "positive")


def _as_map(name: str, value: ArrayLike | Map) -> Array | Map:
    if not callable(value):
        if is_concrete(value) and np.size(value) > 1:
            raise InputError(f"For one {name} per node, give covariance.NodeMap(grid, values).")
        return as_positive(name, value)
    if not isinstance(value, CartesianMap):
        probe = jax.ShapeDtypeStruct((2, 3), float)
        try:
            shape = jax.eval_shape(
                lambda lat, lon: jnp.asarray(value(lat, lon)), probe, probe
            ).shape
        except TypeError as error:
            raise InputError(
                f"{name} must be a function of arrays (lat, lon), written with jax.numpy, but it "
                f"failed: {str(error).splitlines()[0]}"
            ) from error
        if shape not in ((), probe.shape):
            raise InputError(
                f"{name} must return one value per position, but for positions of shape "
                f"{probe.shape} it returned shape {shape}."
            )
    return as_pytree(value)


def _local(values: Array | Map, sites: Sites) -> Array:
    if isinstance(values, CartesianMap):
        return values.at(sites.xyz)
    if not callable(values):
        return values
    # One place must have one value: longitude is 0 at the poles, and never rounds up to 360.
    x, y, z = (sites.xyz[..., i] for i in range(3))
    pole = x * x + y * y < SAME_PLACE**2
    x, y = jnp.where(pole, 1.0, x), jnp.where(jnp.abs(y) < SAME_PLACE, 0.0, y)
    lat = jnp.where(pole, 90 * jnp.sign(z), jnp.degrees(jnp.arctan2(z, jnp.hypot(x, y))))
    return jnp.asarray(values(lat, jnp.degrees(jnp.arctan2(y, x)) % 360), dtype=float)
