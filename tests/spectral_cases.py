"""Problems with an answer by harmonic algebra in NumPy and SciPy, whatever the grid."""

import numpy as np
from scipy import special

import jsdssim as js

SOURCE, ORBIT = 3480.0, 6800.0


def harmonics(max_degree, lat, lon):
    """Schmidt harmonics as columns, and their degrees."""
    theta, phi = np.radians(90 - np.asarray(lat)), np.radians(np.asarray(lon))
    table, columns, degrees = special.sph_legendre_p_all(max_degree, max_degree, theta)[0], [], []
    for n in range(max_degree + 1):
        for m in range(n + 1):
            own = table[n, m] * np.sqrt((1 + (m > 0)) * 4 * np.pi / (2 * n + 1))
            columns += [own * np.cos(m * phi), own * np.sin(m * phi)][: 1 + (m > 0)]
        degrees += [n] * (2 * n + 1)
    return np.array(columns).T, np.array(degrees)


def gaussian(scale):
    """The model, and its spectrum in closed form until that is lost in rounding."""
    k, n = 2 / np.radians(scale) ** 2, np.arange(200)
    spectrum = (2 * n + 1) * np.sqrt(np.pi / (2 * k)) * special.ive(n + 0.5, k)
    return js.covariance.Gaussian(1.0, scale), spectrum[spectrum > 1e-17]


def band_limited(max_degree):
    spectrum = np.r_[0, np.full(max_degree, 1 / max_degree)]
    return js.covariance.Spectral(spectrum), spectrum


def case(grid, spectrum, kind, noise, count=600, checked=300):
    """Data with `noise` as a share of their signal; some nodes; the mean and deviation there."""
    random = np.random.default_rng(0)
    lat, lon = np.degrees(np.arcsin(random.uniform(-1, 1, count))), random.uniform(0, 360, count)
    design, n = harmonics(spectrum.size - 1, lat, lon)
    design *= np.sqrt(spectrum[n]) * ((SOURCE / ORBIT) ** (n + 2) if kind == "satellite" else 1)
    noise *= np.sqrt(np.sum(design**2) / count)
    values = design @ random.normal(size=n.size) + noise * random.normal(size=count)
    nodes = random.permutation(grid.size)[:checked]
    at_nodes = (
        harmonics(spectrum.size - 1, grid.lat[nodes], grid.lon[nodes])[0] * spectrum[n] ** 0.5
    )
    q, r = np.linalg.qr(np.vstack([design / noise, np.eye(n.size)]))
    mean = at_nodes @ np.linalg.solve(r, q[:count].T @ values / noise)
    deviation = np.linalg.norm(np.linalg.solve(r.T, at_nodes.T), axis=0)
    if kind == "satellite":
        data = js.Observations(js.operators.magnetic(grid, lat, lon, ORBIT), values, noise)
    else:
        data = js.Observations.points(lat, lon, values, noise)
    return data, nodes, mean, deviation


def errors(posterior, fields, nodes, mean, deviation):
    """The mean's rms error in deviations, and the relative errors of the deviation and spread."""
    scaled = (np.asarray(fields)[:, nodes] - mean) / deviation
    return (
        np.sqrt(np.mean(((np.asarray(posterior.mean)[nodes] - mean) / deviation) ** 2)),
        np.mean(abs(np.asarray(posterior.deviation)[nodes] / deviation - 1)),
        abs(np.sqrt(np.mean(scaled**2)) - 1),
    )
