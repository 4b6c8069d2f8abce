"""Columns for the `nuisance` of `Observations`: what data hold beside the field."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jsdssim import harmonics
from jsdssim._checks.arrays import as_count, as_one_or_each, as_positions, as_positive
from jsdssim.errors import InputError
from jsdssim.geometry import EARTH_RADIUS
from jsdssim.operators.magnetics import directions


def external_field(
    max_degree: int,
    lat: ArrayLike,
    lon: ArrayLike,
    radius: ArrayLike,
    component: str | Sequence[str] = "r",
    reference_radius: float = EARTH_RADIUS,
) -> np.ndarray:
    """Each magnetic datum's response to the external Gauss coefficients q₁⁰, q₁¹, s₁¹, q₂⁰, ...

    Parameters
    ----------
    lat, lon, radius, component
        As for `magnetic`.
    reference_radius
        That of the coefficients, in km.

    Returns
    -------
    numpy.ndarray
        Of shape `(n_data, (max_degree + 1)² - 1)`.
    """
    max_degree, (lat, lon) = as_count("max_degree", max_degree), as_positions(lat, lon)
    radii = as_one_or_each("radius", as_positive("radius", radius, None), lat.size, "datum")
    ratio = np.asarray(radii)[:, None] / float(as_positive("reference_radius", reference_radius))
    up, south, east = directions(component, lat.size).T[..., None]
    harmonic, along_lat, along_lon = map(np.asarray, _harmonics_and_slopes(lat, lon, max_degree))
    degree = np.sqrt(np.arange(harmonic.shape[1])).astype(int)
    cos_lat = np.cos(np.radians(np.asarray(lat)))[:, None]
    gradient = up * degree * harmonic + np.degrees(east * along_lon / cos_lat - south * along_lat)
    return -(ratio ** (degree - 1.0) * gradient)[:, 1:]


@jax.jit(static_argnums=2)
def _harmonics_and_slopes(lat: Array, lon: Array, max_degree: int) -> tuple[Array, Array, Array]:
    values, slope = jax.linearize(lambda a, b: harmonics.basis(a, b, max_degree), lat, lon)
    one, zero = np.ones(lat.shape), np.zeros(lat.shape)
    return values, slope(one, zero), slope(zero, one)


def offsets(labels: ArrayLike | Sequence[str]) -> np.ndarray:
    """One column for each distinct label, in sorted order: 1 for its data, and 0 for the others."""
    given = np.asarray(labels)
    if given.ndim != 1:
        raise InputError(f"labels must hold one label per datum, but has shape {given.shape}.")
    if any(label is None or label != label for label in given.tolist()):
        raise InputError("Some labels are missing. Give each datum one, or leave such data out.")
    distinct, group = np.unique(given, return_inverse=True)
    return (group[:, None] == np.arange(distinct.size)).astype(float)
