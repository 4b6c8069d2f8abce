"""Where each kind of grid puts its nodes. All run north to south, then east."""

from typing import NamedTuple

import numpy as np

from jsdssim.errors import InputError

LEBEDEV_ORDERS = (*range(3, 32, 2), *range(35, 132, 6))


class Nodes(NamedTuple):
    lat: np.ndarray
    lon: np.ndarray
    weights: np.ndarray


def ragged(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of `counts` items laid end to end: each item's run, and its place in the run."""
    run = np.repeat(np.arange(counts.size), counts)
    return run, np.arange(run.size) - (np.cumsum(counts) - counts)[run]


def _rings(lat: np.ndarray, counts: np.ndarray, shifts: np.ndarray, areas: np.ndarray) -> Nodes:
    """Rings of `counts` nodes that share `areas`, each starting `shifts` steps east of 0°."""
    ring, place = ragged(counts)
    return Nodes(lat[ring], (place + shifts[ring]) * 360 / counts[ring], (areas / counts)[ring])


def gauss_legendre(n_lat: int) -> Nodes:
    sines, weights = np.polynomial.legendre.leggauss(n_lat)
    lat = np.degrees(np.arcsin(sines[::-1]))
    return _rings(lat, np.full(n_lat, 2 * n_lat - 1), np.zeros(n_lat), 2 * np.pi * weights)


def _equal_area_counts(n: int) -> np.ndarray:
    if n <= 2:
        return np.ones(n, int)
    cap = np.arccos(1 - 2 / n)
    n_collars = max(1, round((np.pi - 2 * cap) / np.sqrt(4 * np.pi / n)))
    cells_above = np.rint(n * np.sin(np.linspace(cap, np.pi - cap, n_collars + 1) / 2) ** 2)
    return np.diff(cells_above, prepend=0, append=n).astype(int)


def _healpix_counts(nside: int) -> np.ndarray:
    ring = np.arange(1, 4 * nside)
    return 4 * np.minimum(np.minimum(ring, 4 * nside - ring), nside)


def ring_counts(kind: str, size: int) -> np.ndarray | None:
    """The number of nodes at each latitude, for the kinds of grid whose rings differ."""
    if kind == "healpix":
        return _healpix_counts(round((size / 12) ** 0.5))
    return _equal_area_counts(size) if kind == "equal_area" else None


def equal_area(n: int) -> Nodes:
    """Leopardi's zonal partition: two polar caps, and collars of nearly square cells between."""
    counts = _equal_area_counts(n)
    # Each ring halves the area of its collar.
    lat = np.degrees(np.arcsin(1 - (2 * np.cumsum(counts) - counts) / n))
    lat[-1], lat[0] = -90, 90
    return _rings(
        lat, counts, np.arange(counts.size) % 2 / 2 * (counts > 1), 4 * np.pi * counts / n
    )


def healpix(nside: int) -> Nodes:
    """The pixel centres of Górski and others (2005), in ring order."""
    ring = np.arange(1, 4 * nside)
    from_pole = np.minimum(ring, 4 * nside - ring)
    polar = from_pole < nside
    sines = np.where(polar, 1 - (from_pole / nside) ** 2 / 3, (4 - 2 * from_pole / nside) / 3)
    lat = np.sign(2 * nside - ring) * np.degrees(np.arcsin(sines))
    counts = _healpix_counts(nside)
    shifts = np.where(polar | ((ring - nside) % 2 == 0), 0.5, 0.0)
    return _rings(lat, counts, shifts, counts * np.pi / (3 * nside**2))


def lebedev(order: int) -> Nodes:
    from scipy.integrate import lebedev_rule

    if order not in LEBEDEV_ORDERS:
        raise InputError(
            f"There is no Lebedev rule of order {order}. The orders are 3 to 31 in steps of 2, "
            "and 35 to 131 in steps of 6."
        )
    (x, y, z), weights = lebedev_rule(order)
    lat, lon = np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)) % 360
    ordered = np.lexsort((lon, -lat.round(9)))
    return Nodes(lat[ordered], lon[ordered], weights[ordered])


def regular(north: float, west: float, step: float, n_lat: int, n_lon: int) -> Nodes:
    lat = north - step * (np.arange(n_lat) + 0.5)
    lon = west + step * (np.arange(n_lon) + 0.5)
    side = np.radians(step)
    areas = 2 * side * np.sin(side / 2) * np.cos(np.radians(lat))
    return Nodes(np.repeat(lat, n_lon), np.tile(lon, n_lat), np.repeat(areas, n_lon))


def refined_weights(kind: str, size: int, max_degree: int) -> np.ndarray:
    """The cell areas of a global equal-area, HEALPix or regular grid, made a better quadrature.

    Nearly all their error comes from the spacing of the rings, so each ring's area is changed as
    little as makes the zonal harmonics up to `max_degree` integrate exactly.
    """
    if kind == "regular":
        n_lat = round((size / 2) ** 0.5)
        nodes = regular(90, 0, 180 / n_lat, n_lat, 2 * n_lat)
    else:
        nodes = equal_area(size) if kind == "equal_area" else healpix(round((size / 12) ** 0.5))
    lat, ring = np.unique(nodes.lat, return_inverse=True)
    areas = np.bincount(ring, nodes.weights)
    zonal = np.polynomial.legendre.legvander(np.sin(np.radians(lat)), max_degree)
    factors = np.linalg.solve((zonal.T * areas) @ zonal, 4 * np.pi * np.eye(max_degree + 1, 1))
    return nodes.weights * (zonal @ factors)[ring, 0]
