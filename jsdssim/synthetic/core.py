"""Random magnetic fields like that of the Earth's core."""

import numpy as np
from scipy import special

from jsdssim._checks.arrays import as_count
from jsdssim._runtime.compiling import chunks
from jsdssim.errors import InputError
from jsdssim.geometry import EARTH_RADIUS
from jsdssim.harmonics.rings import Rings
from jsdssim.synthetic._random import Random, as_generator

_CORE_RADIUS = 3480.0
_FIELDS_AT_ONCE = 25
_MOST_DEGREES = 120
_ENVELOPE_DEGREE = 10
_ENVELOPE_SPREAD = 0.5  # Gives tails like those of a Laplace distribution.


def core_fields(random: Random, count: int = 1, max_degree: int = 30) -> np.ndarray:
    """Gauss coefficients, `(count, 2, degree, order)` in nT, of fields like the Earth's core's.

    Each has an Earth-like dipole, and a nearly flat Lowes spectrum at the core's surface. A
    Gaussian field is multiplied by a smooth lognormal one, which gathers the flux into patches, and
    each degree is then scaled back to the power that it had.
    """
    random, count = as_generator(random), as_count("count", count)
    if not 2 <= as_count("max_degree", max_degree) <= _MOST_DEGREES:
        raise InputError(
            f"Synthetic core fields need a max_degree of 2 to {_MOST_DEGREES}, not {max_degree}."
        )
    # These rings are fine enough for products of fields.
    sin_lat, weights = special.roots_legendre(2 * max_degree + 2)
    rings = Rings.at(np.degrees(np.arcsin(sin_lat)), 2 * sin_lat.size)
    weights = np.repeat(weights, rings.counts)
    # Flux is weak inside the tangent cylinder, where the dipole alone would be strongest.
    weakening = np.repeat(1 - 0.7 * sin_lat**8, rings.counts)
    n = np.arange(max_degree + 1)
    lowes = np.where(n > 1, 1.4e10 * np.exp(-0.025 * n), 0.0)
    smooth = ((n > 0) & (n <= _ENVELOPE_DEGREE)).astype(float)
    gain = (n + 1) * (EARTH_RADIUS / _CORE_RADIUS) ** (n + 2)
    gaussian, dipole, envelope = np.zeros((3, count, 2, n.size, n.size))
    for i in range(count):
        gaussian[i] = _draw(random, lowes * (n + 1) / (2 * n + 1))
        dipole[i, 0, 1, 0] = random.normal(-30_000, 2_000)
        dipole[i, :, 1, 1] = random.normal(0, 2_500, 2) * [1, -1]
        envelope[i] = _draw(random, smooth / smooth.sum())
    dipole *= gain[:, None]
    models = np.empty_like(gaussian)
    for own in chunks(count, _FIELDS_AT_ONCE):
        spread = _ENVELOPE_SPREAD * rings.synthesis(envelope[own])
        field = np.exp(spread) * weakening * rings.synthesis(gaussian[own] + dipole[own])
        patchy = rings.sums(field * weights, max_degree)
        before, after = (
            np.linalg.norm(c, axis=(1, 3), keepdims=True) for c in (gaussian[own], patchy)
        )
        models[own] = (dipole[own] + patchy * (before / after)) / gain[:, None]
    return models


def _draw(random: np.random.Generator, degree_variance: np.ndarray) -> np.ndarray:
    """The coefficients of an isotropic Gaussian field."""
    parts = random.standard_normal((2, degree_variance.size, degree_variance.size))
    parts[1, :, 0] = 0
    return np.tril(parts) * np.sqrt(degree_variance)[:, None]
