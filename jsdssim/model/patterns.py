"""A prior's mean or trend, given as numbers or as a function of position, evaluated at sites."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import array_module, is_concrete, on_device
from jsdssim._runtime.compiling import eagerly
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import Grid, Sites
from jsdssim.geometry.sites import OFF_NODE, node_at
from jsdssim.harmonics.transforms import analysed, at_points, on_grid

PlaceFunction = Callable[[Array, Array], Array]

_MOST_DEGREE = 50


def evaluate(known: Array | PlaceFunction, grid: Grid, sites: Sites) -> Float[Array, "... n"]:
    """A number, a function of position, or fields on `grid`, at 1-D sites.

    A field that varies is NaN between the nodes, unless it is a sum of harmonics.
    """
    if (timing := sites.timing) is not None:
        places = sites.when(None).replace(node=node_at(grid.sites.xyz, sites.xyz))
        if not reads_time(known):
            values = evaluate(known, grid, places)
            return array_module(values, timing).multiply(values, timing.sees_constant)
        lat, lon = on_device(_as_given(grid, places))
        function: Any = known
        return timing.measure(lambda time: _call(partial(function, time=time), lat, lon))
    if reads_time(known):
        raise UnsupportedError(
            "A mean or trend that depends on time needs a prior in time, and point data. For an "
            "operator's data, give it as nuisance terms, or subtract it."
        )
    if callable(known):
        return _call(known, *on_device(_as_given(grid, sites)))
    if not known.ndim:
        return known
    xp = array_module(known, sites)
    fields, node = xp.asarray(known), xp.asarray(sites.node)
    unknown = (node == OFF_NODE) & (xp.ptp(fields, axis=-1, keepdims=True) > 0)
    between: Any = np.nan
    if is_concrete(sites) and (not is_concrete(unknown) or unknown.any()):
        is_between = np.any(np.asarray(sites.node) == OFF_NODE)
        if is_between and (coefficients := as_harmonics(known, grid)) is not None:
            between = xp.asarray(eagerly(_at_sites, coefficients, sites))
    return xp.where(unknown, between, fields[..., xp.clip(node, 0, grid.size - 1)])


def reads_time(known: Any) -> bool:
    """Whether it is a function with a parameter `time`, beside `lat` and `lon`."""
    try:
        return "time" in inspect.signature(getattr(known, "function", known)).parameters
    except (TypeError, ValueError):
        return False


def as_harmonics(fields: Array, grid: Grid) -> Array | None:
    """The coefficients of fields that are sums of low harmonics on a global grid, such as a dipole.

    Other fields give None, or under a trace NaN.
    """
    if not is_concrete(grid) or not grid.is_global:
        return None
    coefficients = eagerly(_analysed, fields, grid, min(grid.max_degree, _MOST_DEGREE))
    return None if is_concrete(coefficients) and np.isnan(coefficients).any() else coefficients


@eqx.filter_jit
def _analysed(fields: Array, grid: Grid, max_degree: int) -> Array:
    coefficients = analysed(grid, fields, max_degree)
    missed = abs(on_grid(grid, coefficients) - fields).max(axis=-1)
    return coefficients * jnp.where(jnp.all(missed <= 1e-9 * abs(fields).max(axis=-1)), 1, np.nan)


@jax.jit
def _at_sites(coefficients: Array, sites: Sites) -> Array:
    return at_points(coefficients, sites.lat, sites.lon)


def _as_given(grid: Grid, sites: Sites) -> tuple[Array, Array]:
    """Latitudes, and longitudes that run as the grid's do. A node has its own, even at a pole."""
    xp = array_module(grid.lat, grid.lon, sites)
    (x, y, z), node = xp.asarray(sites.xyz).T, xp.asarray(sites.node)
    own_lat, own_lon = xp.asarray(grid.lat), xp.asarray(grid.lon)
    low, high = own_lon.min(), own_lon.max()
    # A region has its seam on the far side of the globe, and a wide grid at 0° or 180°.
    west = xp.where((low >= -180) & (high <= 180), -180.0, (low + high) / 2 - 180)
    west = xp.where((low >= 0) & (high <= 360), 0.0, west)
    west = xp.where(high - low <= 180, (low + high) / 2 - 180, west)
    lat = xp.degrees(xp.arctan2(z, xp.hypot(x, y)))
    lon = west + (xp.degrees(xp.arctan2(y, x)) - west + 1e-10) % 360 - 1e-10
    on_node, node = node != OFF_NODE, xp.clip(node, 0, grid.size - 1)
    return xp.where(on_node, own_lat[node], lat), xp.where(on_node, own_lon[node], lon)


def _call(function: Callable[..., Array], lat: Array, lon: Array) -> Array:
    try:
        values = function(lat, lon)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "Under jit, vmap or grad, a mean or trend function must be written with jax.numpy, "
            f"but it raised {type(error).__name__}."
        ) from error
    values = array_module(values).asarray(values, dtype=float)
    if values.shape[-1:] not in ((), lat.shape):
        raise InputError(
            f"A mean or trend function must return one value per place on its last axis, but gave "
            f"shape {values.shape} for {lat.size} points."
        )
    return values
