"""Harmonic transforms along rings of latitude in NumPy, where compiling would outlast the work."""

import numpy as np
from scipy import special

from jsdssim import harmonics
from jsdssim.geometry import Grid

MOST_HOST_DEGREE = 64


def coefficients_of(grid: Grid, fields: np.ndarray, max_degree: int) -> np.ndarray:
    """`harmonics.to_coefficients` for fields of shape `(k, n_nodes)`."""
    if grid.kind != "gauss_legendre" or grid.rings is None or max_degree > MOST_HOST_DEGREE:
        return np.asarray(harmonics.to_coefficients(grid, fields, max_degree))
    n_lat, n_lon = grid.rings
    lat, weights = np.asarray(grid.lat)[::n_lon], np.asarray(grid.weights)[::n_lon]
    norm = (2 * np.arange(max_degree + 1)[:, None] + 1) / (4 * np.pi)
    fourier = _waves(n_lon, max_degree) @ fields.reshape(-1, n_lon).T
    fourier = fourier.reshape(max_degree + 1, -1, n_lat)
    sums = fourier @ (_legendre(lat, max_degree) * weights * norm).swapaxes(1, 2)
    return sums.reshape(max_degree + 1, 2, len(fields), -1).transpose(2, 1, 3, 0)


def on_rings(coefficients: np.ndarray, lat: np.ndarray, n_lon: int) -> np.ndarray:
    """Fields of shape `(k, lat.size, n_lon)`, with longitudes equally spaced from 0."""
    count, size = len(coefficients), coefficients.shape[-1]
    fourier = coefficients.transpose(3, 1, 0, 2).reshape(size, -1, size) @ _legendre(lat, size - 1)
    return (fourier.reshape(2 * size, -1).T @ _waves(n_lon, size - 1)).reshape(count, -1, n_lon)


def _legendre(lat: np.ndarray, max_degree: int) -> np.ndarray:
    """The Schmidt functions by order, degree and latitude."""
    n = np.arange(max_degree + 1)
    orthonormal = special.sph_legendre_p_all(max_degree, max_degree, np.radians(90 - lat))[0][:, n]
    by_order = (-1.0) ** n * np.sqrt(np.where(n == 0, 1, 2))
    scale = np.outer(by_order, np.sqrt(4 * np.pi / (2 * n + 1)))
    return np.ascontiguousarray(orthonormal.swapaxes(0, 1) * scale[..., None])


def _waves(n_lon: int, max_degree: int) -> np.ndarray:
    """A row for the cosine, then one for the sine, of each order."""
    phase = np.outer(np.arange(max_degree + 1), 2 * np.pi * np.arange(n_lon) / n_lon)
    return np.stack([np.cos(phase), np.sin(phase)], axis=1).reshape(-1, n_lon)
