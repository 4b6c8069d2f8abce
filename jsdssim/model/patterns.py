"""A prior's mean or trend, given as numbers or as a function of position, evaluated at sites."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import array_module, on_device
from jsdssim.errors import InputError
from jsdssim.geometry import Grid, Sites
from jsdssim.geometry.sites import OFF_NODE

PlaceFunction = Callable[[Array, Array], Array]


def evaluate(known: Array | PlaceFunction, grid: Grid, sites: Sites) -> Float[Array, "... n"]:
    """A number, a function of position, or fields on `grid`, at 1-D sites.

    A field that varies is NaN between the nodes.
    """
    if callable(known):
        return _call(known, *on_device(_as_given(grid, sites)))
    if not known.ndim:
        return known
    xp = array_module(known, sites)
    fields, node = xp.asarray(known), xp.asarray(sites.node)
    unknown = (node == OFF_NODE) & (xp.ptp(fields, axis=-1, keepdims=True) > 0)
    return xp.where(unknown, np.nan, fields[..., xp.clip(node, 0, grid.size - 1)])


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


def _call(function: PlaceFunction, lat: Array, lon: Array) -> Array:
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
