"""Gauss coefficients: B_r = Σ (n + 1) (a / r)^(n + 2) (g cos mφ + h sin mφ) P_n^m."""

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_one_or_each, as_positions, as_positive, require
from jsdssim.geometry import EARTH_RADIUS, Grid
from jsdssim.harmonics.coefficients import Coefficients, as_gauss
from jsdssim.harmonics.spectra import cross_power
from jsdssim.harmonics.transforms import at_points, on_grid, to_coefficients

_RADII = "Radii are in km from the centre: was one an altitude, or in metres?"


def radial_gain(degree: ArrayLike, ratio: ArrayLike) -> Array:
    """B_r at r per unit of a Gauss coefficient at a, where `ratio` is a / r."""
    return (degree + 1) * ratio ** (degree + 2.0)  # type: ignore[return-value]


def _gains(coefficients: Array, ratio: Array) -> Array:
    return radial_gain(np.arange(coefficients.shape[-1]), ratio)[:, None]


def _finite(result: Array) -> Array:
    require("The field continued to this radius", result, np.isfinite, "finite", _RADII)
    return result


def to_gauss(
    grid: Grid,
    fields: ArrayLike,
    max_degree: int | None = None,
    reference_radius: ArrayLike = EARTH_RADIUS,
) -> Float[Array, "... 2 degree order"]:
    """The Gauss coefficients of radial magnetic fields on a global grid.

    Degree 0 holds the net flux, which a physical field lacks but a realization may have.

    Parameters
    ----------
    grid, fields, max_degree
        As for `to_coefficients`. The fields are B_r at `grid.radius`.
    reference_radius
        The radius in km that the coefficients refer to.
    """
    reference = as_positive("reference_radius", reference_radius)
    return _finite(_to_gauss(to_coefficients(grid, fields, max_degree), reference, grid.radius))


@jax.jit
def _to_gauss(coefficients: Array, reference: Array, radius: Array) -> Array:
    return coefficients / _gains(coefficients, reference / radius)


def from_gauss(
    grid: Grid, gauss: Coefficients, reference_radius: ArrayLike | None = None
) -> Float[Array, "... n_nodes"]:
    """The radial magnetic field on any grid, at its radius, from Gauss coefficients.

    `reference_radius` is in km. It defaults to that of an `SHMagCoeffs`, or else to 6371.2.
    """
    return _finite(_from_gauss(grid, *as_gauss(gauss, reference_radius)))


@jax.jit
def _from_gauss(grid: Grid, gauss: Array, reference: Array) -> Array:
    return on_grid(grid, gauss * _gains(gauss, reference / grid.radius))


def radial_field(
    gauss: Coefficients,
    lat: ArrayLike,
    lon: ArrayLike,
    radius: ArrayLike,
    reference_radius: ArrayLike | None = None,
) -> Float[Array, "... n"]:
    """B_r at n points from Gauss coefficients. `radius` is one number in km, or one per point."""
    gauss, reference = as_gauss(gauss, reference_radius)
    lat, lon = as_positions(lat, lon)
    radius = as_one_or_each("radius", as_positive("radius", radius, None), lat.size, "place")
    return _finite(_radial_field(gauss, lat, lon, radius, reference))


@jax.jit
def _radial_field(gauss: Array, lat: Array, lon: Array, radius: Array, reference: Array) -> Array:
    degree = np.arange(gauss.shape[-1])[:, None]
    return at_points(gauss, lat, lon, radial_gain(degree, reference / radius).T)


def lowes_spectrum(
    gauss: Coefficients, radius: ArrayLike | None = None, reference_radius: ArrayLike | None = None
) -> Float[Array, "... degree"]:
    """R_n = (n + 1) (a / r)^(2n + 4) Σ (g² + h²): the mean square of the field vector by degree.

    Parameters
    ----------
    gauss
        Gauss coefficients.
    radius
        r in km; by default the reference radius.
    reference_radius
        a in km. It defaults to that of an `SHMagCoeffs`, or else to 6371.2.
    """
    gauss, reference = as_gauss(gauss, reference_radius)
    radius = reference if radius is None else as_positive("radius", radius)
    return _finite(_lowes_spectrum(gauss, reference, radius))


@jax.jit
def _lowes_spectrum(gauss: Array, reference: Array, radius: Array) -> Array:
    radial = gauss * _gains(gauss, reference / radius)
    return cross_power(radial, radial) / (np.arange(gauss.shape[-1]) + 1)
