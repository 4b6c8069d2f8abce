"""Magnetic flux through the polar caps, split by polarity."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import xarray as xr

from jsdssim._checks.arrays import as_host_floats, require
from jsdssim.diagnostics._coefficients import MOST_HOST_DEGREE, coefficients_of
from jsdssim.diagnostics._ensemble import Ensemble, Fields
from jsdssim.diagnostics._subject import Model, Subject, labels
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.trees import search_tree
from jsdssim.harmonics.rings import Rings
from jsdssim.harmonics.transforms import resolved_degree

INNER_CORE_RADIUS = 1221.5
TESLA = {"T": 1.0, "mT": 1e-3, "uT": 1e-6, "µT": 1e-6, "μT": 1e-6, "nT": 1e-9}
_POINTS_PER_WAVE = 6


def polar_flux(
    model: Model,
    fields: Fields,
    angle: float,
    *,
    max_degree: int | None = None,
    dipole: Literal["negative", "positive"] = "negative",
    layer: str | None = None,
    time: Any = None,
    units: str = "nT",
) -> xr.DataArray:
    """The unsigned flux of each polarity through the two polar caps, in MWb.

    The caps have a quadrature of their own, so their edges may cut through cells. It samples the
    field's harmonics, or on grids that resolve more than degree 64, the nearest nodes.

    Parameters
    ----------
    model, fields, layer, time
        As in `moments`. The fields are radial magnetic fields on a global grid.
    angle
        The radius of the caps in degrees; 90 gives the hemispheres.
    max_degree
        Cuts the fields at this degree, to compare them with a field model.
    dipole
        The sign of g₁⁰ that is normal. The Earth's is negative today: inward in the north.
    units
        Those of the fields: nT, µT, mT or T.

    Returns
    -------
    xarray.DataArray
        On `(realization, hemisphere, polarity)`: north and south, normal and reversed.
    """
    subject = Subject.of(model, layer, time)
    grid, ensemble = subject.grid, subject.view(fields)
    angle = float(as_host_floats("angle", angle))
    require("angle", angle, lambda a: 0 < a <= 90, "above 0 and at most 90 degrees")
    if units not in TESLA:
        raise InputError(f"Flux needs fields in nT, µT, mT or T, but units is {units!r}.")
    if dipole not in ("negative", "positive"):
        raise InputError(f"dipole must be 'negative' or 'positive', not {dipole!r}.")
    if not grid.is_global:
        raise InputError("Flux through the polar caps needs a global grid, but this is a region.")
    if max_degree is None and grid.max_degree > MOST_HOST_DEGREE:
        parts, method = _by_cells(grid, ensemble, angle), "nearest nodes"
    else:
        top = resolved_degree(grid, max_degree)
        parts, method = _by_harmonics(grid, ensemble, angle, top), f"harmonics to degree {top}"
    unsigned, net = np.concatenate(list(parts), axis=1)
    along = net * ([-1, 1] if dipole == "negative" else [1, -1])
    flux = np.maximum(np.stack([unsigned + along, unsigned - along], axis=-1) / 2, 0)
    coordinates = {
        "realization": ensemble.rows,
        "hemisphere": ["north", "south"],
        "polarity": ["normal", "reversed"],
    }
    attrs = labels("Unsigned flux", "MWb") | {"angle": angle, "method": method}
    # A tesla through a square kilometre is a megaweber.
    scale = TESLA[units] * float(grid.radius) ** 2
    return xr.DataArray(scale * flux, coordinates, list(coordinates), "flux", attrs)


def tangent_cylinder_flux(
    model: Model,
    fields: Fields,
    inner_radius: float = INNER_CORE_RADIUS,
    *,
    max_degree: int | None = None,
    dipole: Literal["negative", "positive"] = "negative",
    layer: str | None = None,
    time: Any = None,
    units: str = "nT",
) -> xr.DataArray:
    """`polar_flux` inside the cylinder that touches an inner core of `inner_radius` km.

    On the Earth's core-mantle boundary, the caps have a radius of 20.5°.
    """
    radius = float(Subject.of(model, layer).grid.radius)
    inner = as_host_floats("inner_radius", inner_radius)
    wanted = f"between 0 and the grid's radius, {radius:g} km"
    require("inner_radius", inner, lambda r: (r > 0) & (r <= radius), wanted)
    angle = math.degrees(math.asin(inner / radius))
    return polar_flux(
        model,
        fields,
        angle,
        max_degree=max_degree,
        dipole=dipole,
        layer=layer,
        time=time,
        units=units,
    )


def _cap_rule(angle: float, step: float) -> tuple[np.ndarray, int, np.ndarray]:
    """Northern latitudes, their number of points about `step` apart, and each one's solid angle."""
    roots, weights = np.polynomial.legendre.leggauss(max(16, math.ceil(angle / step)))
    colatitude = math.radians(angle) * (roots + 1) / 2
    n_lon = max(64, math.ceil(360 * math.sin(math.radians(angle)) / step))
    areas = weights * math.radians(angle) / 2 * np.sin(colatitude) * 2 * np.pi / n_lon
    return 90 - np.degrees(colatitude), n_lon, areas


def _by_harmonics(grid: Grid, ensemble: Ensemble, angle: float, top: int) -> Iterator[np.ndarray]:
    """Blocks of the unsigned and the net integral, by realization and hemisphere."""
    lat, n_lon, areas = _cap_rule(angle, 360 / (_POINTS_PER_WAVE * (top + 1)))
    caps = Rings.at(np.concatenate([lat, -lat]), n_lon)
    for block in ensemble.by_realization(2 * lat.size * n_lon):
        values = np.asarray(caps.synthesis(coefficients_of(grid, block, top))).reshape(-1, n_lon)
        rings = np.stack([abs(values).sum(axis=-1), values.sum(axis=-1)])
        yield rings.reshape(2, len(block), 2, -1) @ areas


def _by_cells(grid: Grid, ensemble: Ensemble, angle: float) -> Iterator[np.ndarray]:
    """The same, with each node weighted by the part of the cap that is nearest to it."""
    lat, n_lon, areas = _cap_rule(angle, grid.spacing / 3)
    tree, lon = search_tree(host_vectors(grid.lat, grid.lon)), 360 * np.arange(n_lon) / n_lon
    weights = np.zeros((grid.size, 2))
    for side, sign in enumerate((1, -1)):
        for ring, area in zip(sign * lat, areas, strict=True):
            np.add.at(weights[:, side], tree.query(host_vectors(ring, lon))[1], area)
    for block in ensemble.by_realization():
        yield np.stack([abs(block) @ weights, block @ weights])
