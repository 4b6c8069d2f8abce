"""Dense kriging in space and time, in NumPy, from the closed forms of the Matérn correlation."""

from typing import NamedTuple

import numpy as np

import jsdssim as js

GRID = js.Grid.gauss_legendre(6, 3480.0)
POWER = np.array([0.0, 9.0, 4.0, 2.0])
DEGREE = np.repeat(np.arange(POWER.size), 2 * np.arange(POWER.size) + 1)


class Rows(NamedTuple):
    """What data make of each harmonic, and when."""

    harmonics: np.ndarray
    time: np.ndarray
    derivative: int = 0
    interval: float = 0.0

    def samples(self):
        """Lags, weights and the derivative that is taken at each."""
        if not self.interval:
            return [0.0], [1.0], self.derivative
        if self.derivative:
            return self.interval * np.array([-0.5, 0.5]), np.array([-1, 1]) / self.interval, 0
        return self.interval * (np.arange(24) - 11.5) / 24, np.full(24, 1 / 24), 0


def at_points(lat, lon, time, **when):
    lat, lon, time = map(np.ravel, np.broadcast_arrays(lat, lon, time))
    return Rows(np.asarray(js.harmonics.basis(lat, lon, POWER.size - 1)), time, **when)


def of_operator(operator, time, **when):
    """By the Green's function of an operator on a fine grid."""
    fine = operator.grid
    fields = js.harmonics.basis(fine.lat, fine.lon, POWER.size - 1)
    return Rows(np.asarray(operator.matrix() @ fields), np.asarray(time), **when)


def at_epochs(times, grid=GRID):
    return at_points(grid.lat, grid.lon, np.asarray(times, float)[:, None])


def correlation(lag, length, smoothness, derivatives):
    pace = np.sqrt(2 * smoothness) / length
    polynomial = np.polynomial.Polynomial({0.5: [1], 1.5: [1, 1], 2.5: [1, 1, 1 / 3]}[smoothness])
    for _ in range(derivatives):
        polynomial = pace * (polynomial.deriv() - polynomial)
    sign = np.where(lag < 0, -1, 1) ** derivatives
    return sign * polynomial(pace * abs(lag)) * np.exp(-pace * abs(lag))


class Dense(NamedTuple):
    length: float
    exponent: float = 0.0
    smoothness: float = 1.5

    @property
    def model(self):
        return js.covariance.Evolving(js.covariance.Spectral(POWER), *self)

    def between(self, a, b):
        total = 0.0
        (lags_a, weights_a, order_a), (lags_b, weights_b, order_b) = a.samples(), b.samples()
        shifts, which = np.unique(np.subtract.outer(lags_a, lags_b).round(12), return_inverse=True)
        shares = np.bincount(which.ravel(), np.outer(weights_a, weights_b).ravel())
        for n in range(1, POWER.size):
            length, lag = self.length * n**-self.exponent, a.time[:, None] - b.time
            in_time = sum(
                share * correlation(lag + shift, length, self.smoothness, order_a + order_b)
                for shift, share in zip(shifts, shares, strict=True)
            )
            in_space = a.harmonics[:, n == DEGREE] @ b.harmonics[:, n == DEGREE].T
            total += (-1) ** order_b * POWER[n] * in_space * in_time
        return total

    def matrix(self, rows, columns=None):
        return np.block([[self.between(a, b) for b in columns or rows] for a in rows])

    def draw(self, random, sets, noise):
        covariance = self.matrix(sets) + noise
        return np.linalg.cholesky(covariance) @ random.normal(size=len(covariance))

    def kriged(self, sets, noise, values, target):
        """The mean and covariance at `target`."""
        cross = self.matrix(sets, [target])
        weights = np.linalg.solve(self.matrix(sets) + noise, cross)
        return weights.T @ values, self.between(target, target) - cross.T @ weights

    def evidence(self, sets, noise, values):
        covariance = self.matrix(sets) + noise
        misfit = values @ np.linalg.solve(covariance, values)
        return -(misfit + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


def scattered(random, count):
    return np.degrees(np.arcsin(random.uniform(-1, 1, count))), random.uniform(0, 360, count)


def assert_near(estimate, mean, covariance, tolerance):
    """In the posterior's standard deviations."""
    deviation = np.sqrt(np.diag(covariance))
    assert np.max(abs(np.ravel(estimate.mean) - mean) / deviation) < tolerance
    np.testing.assert_allclose(np.ravel(estimate.deviation), deviation, rtol=tolerance)
