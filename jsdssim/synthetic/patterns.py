"""Fields with shapes that no covariance describes. One seed gives the same field on every grid."""

import numpy as np

from jsdssim import harmonics
from jsdssim._checks.arrays import as_count, as_positive
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.trees import search_tree
from jsdssim.synthetic._random import Random, as_generator

_SEPARATION = 2.75  # between the centres of patches, in radii
_EDGE = 0.15  # in radii
_TRIES_PER_PATCH = 200


def channels(
    random: Random, grid: Grid, width: float = 0.35, min_degree: int = 4, max_degree: int = 7
) -> np.ndarray:
    """A net of winding channels of height 1, along the zeros of a unit Gaussian field g.

    The field is exp(-(g / width)² / 2), and all harmonics of g within the degrees have equal power.
    """
    low = as_count("min_degree", min_degree)
    count = as_count("max_degree", max_degree, least=low) + 1
    degree, order = np.ogrid[:count, :count]
    variance = (degree >= low) * (order <= degree) * (2 * degree + 1) / (count**2 - low**2)
    coefficients = as_generator(random).normal(size=(2, count, count)) * np.sqrt(variance)
    coefficients[1, :, 0] = 0
    gaussian = np.asarray(harmonics.from_coefficients(grid, coefficients))
    return np.exp(-0.5 * (gaussian / float(as_positive("width", width))) ** 2)


def patches(random: Random, grid: Grid, count: int = 40, radius: float = 8.0) -> np.ndarray:
    """Separate round patches of height 1 and of `radius` degrees, at random points."""
    count, reach = as_count("count", count), np.radians(float(as_positive("radius", radius)))
    tries = as_generator(random).normal(size=(_TRIES_PER_PATCH * count, 3))
    centres = np.zeros((0, 3))
    for centre in tries / np.linalg.norm(tries, axis=1, keepdims=True):
        if np.all(centres @ centre < np.cos(min(_SEPARATION * reach, np.pi))):
            centres = np.vstack([centres, centre])
        if len(centres) == count:
            chord = search_tree(centres).query(host_vectors(grid.lat, grid.lon))[0]
            angle = 2 * np.arcsin(np.minimum(chord / 2, 1))
            return (1 - np.tanh((angle / reach - 1) / (2 * _EDGE))) / 2
    raise InputError(
        f"Only {len(centres)} of {count} separate patches of radius {radius:g}° found room. Use "
        "fewer, or smaller ones."
    )
