"""Harmonic transforms along rings of latitude in NumPy, where compiling would outlast the work."""

import numpy as np
from scipy import special

from jsdssim import harmonics
from jsdssim.geometry import Grid

MOST_HOST_DEGREE = 64
_LARGE = 10_000


def highest_host_degree(grid: Grid) -> int:
    """The degree up to which a sum over the grid's rings gives the coefficients; -1 for none.

    It is exact on a Gauss-Legendre grid. On other large grids, far below their own resolution, it
    is close to the least-squares fit, which would take minutes.
    """
    if grid.kind == "gauss_legendre":
        return MOST_HOST_DEGREE
    if grid.kind in ("equal_area", "healpix", "regular") and grid.size >= _LARGE:
        return min(MOST_HOST_DEGREE, grid.max_degree // 4)
    return -1


def coefficients_of(grid: Grid, fields: np.ndarray, max_degree: int) -> np.ndarray:
    """`harmonics.to_coefficients` for fields of shape `(k, n_nodes)`."""
    if max_degree > highest_host_degree(grid):
        return np.asarray(harmonics.to_coefficients(grid, fields, max_degree))
    lat, lon, weights = map(np.asarray, (grid.lat, grid.lon, grid.weights))
    starts = np.flatnonzero(np.diff(lat, prepend=np.inf))
    # A large mean would leak into other degrees through the error of the quadrature.
    mean = fields @ weights / weights.sum()
    fourier = np.empty((starts.size, 2 * max_degree + 2, len(fields)))
    for i, ring in enumerate(map(slice, starts, [*starts[1:], None])):
        fourier[i] = _waves(lon[ring], max_degree) @ (fields[:, ring].T - mean)
    norm = (2 * np.arange(max_degree + 1)[:, None] + 1) / (4 * np.pi)
    by_order = fourier.reshape(starts.size, max_degree + 1, -1).swapaxes(0, 1)
    sums = (_legendre(lat[starts], max_degree) * weights[starts] * norm) @ by_order
    coefficients = sums.reshape(max_degree + 1, -1, 2, len(fields)).transpose(3, 2, 1, 0)
    coefficients[:, 0, 0, 0] += mean
    return coefficients


def on_rings(coefficients: np.ndarray, lat: np.ndarray, n_lon: int) -> np.ndarray:
    """Fields of shape `(k, lat.size, n_lon)`, with longitudes equally spaced from 0."""
    count, size = len(coefficients), coefficients.shape[-1]
    fourier = coefficients.transpose(3, 1, 0, 2).reshape(size, -1, size) @ _legendre(lat, size - 1)
    waves = _waves(360 * np.arange(n_lon) / n_lon, size - 1)
    return (fourier.reshape(2 * size, -1).T @ waves).reshape(count, -1, n_lon)


def _legendre(lat: np.ndarray, max_degree: int) -> np.ndarray:
    """The Schmidt functions by order, degree and latitude."""
    n = np.arange(max_degree + 1)
    orthonormal = special.sph_legendre_p_all(max_degree, max_degree, np.radians(90 - lat))[0][:, n]
    by_order = (-1.0) ** n * np.sqrt(np.where(n == 0, 1, 2))
    scale = np.outer(by_order, np.sqrt(4 * np.pi / (2 * n + 1)))
    return np.ascontiguousarray(orthonormal.swapaxes(0, 1) * scale[..., None])


def _waves(lon: np.ndarray, max_degree: int) -> np.ndarray:
    """A row for the cosine, then one for the sine, of each order."""
    powers = np.vander(np.exp(1j * np.radians(lon)), max_degree + 1, increasing=True)
    return powers.view(np.float64).T
