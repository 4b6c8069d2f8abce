"""Angles, which are simulated as the two parts of a unit vector."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jsdssim._checks.arrays import as_host_floats, as_positive
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import Grid
from jsdssim.model import Observations, Points, Prior, Trend
from jsdssim.noise import StudentT

PARTS = "cosine", "sine"


class Directions:
    """Simulate `prior` given `observations(data)`, and call this on the fields to get angles.

    The cosine and the sine are independent layers with one covariance and unknown means.

    Parameters
    ----------
    prior
        A Gaussian prior of either part.
    period
        A whole turn: 360 for degrees, or 180 for axes such as strikes.
    signed
        Whether angles lie about 0, and not from 0 to `period`.

    Attributes
    ----------
    grid
        The nodes.
    prior
        That of both parts.
    """

    def __init__(self, prior: Prior, period: float = 360.0, signed: bool = False) -> None:
        if type(prior) is not Prior or prior.table is not None or not isinstance(prior.grid, Grid):
            raise UnsupportedError(
                'Angles need a Gaussian prior without layers: method = "gaussian" in a config.'
            )
        self.period, self.signed = float(as_positive("period", period)), signed
        when: Any = {"times": prior.times, "node_times": prior.node_times}
        part = Prior(prior.grid, prior.covariance, trend=prior.trend or Trend.constant(), **when)
        self.grid, self.prior = prior.grid, Prior.stack(**dict.fromkeys(PARTS, part))

    def observations(self, data: Observations) -> tuple[Observations, ...]:
        """Point data of angles, as data of their cosines and of their sines."""
        places, turn = data.operator.positions, 2 * np.pi / self.period
        if not (places and data.operator.gives_values_of(None)) or data.nuisance is not None:
            raise UnsupportedError("Angles must be point data, without nuisance terms.")
        if data.derivative:
            raise UnsupportedError("The rate of an angle is no angle. Leave out the period.")
        when: Any = {"time": data.time, "time_error": data.time_error, "interval": data.interval}
        noise: Any = np.asarray(data.noise) * turn ** max(np.ndim(data.noise), 1)
        if data.degrees_of_freedom is not None:
            noise = StudentT(noise, data.degrees_of_freedom)
        vectors = as_vectors(np.asarray(data.values), self.period)
        return tuple(
            Observations(Points(*places, name), part, noise, **when)
            for name, part in zip(PARTS, (vectors.real, vectors.imag), strict=True)
        )

    def __call__(self, fields: ArrayLike, mean: ArrayLike | None = None) -> np.ndarray:
        """The angles of fields of both parts.

        With the posterior's `mean`, each lies within half a turn of its node's mean direction.
        Plain means and quantiles are then right, but some angles pass the ends of the usual range.
        """
        angles = self._angles(fields)
        return angles if mean is None else nearest_turn(angles, self._angles(mean), self.period)

    def _angles(self, fields: ArrayLike) -> np.ndarray:
        values, size = as_host_floats("fields", fields), self.grid.size
        if values.shape[-1:] != (2 * size,):
            raise InputError(f"fields must have shape (..., {2 * size}), but has {values.shape}.")
        angles = as_angles(values[..., :size] + 1j * values[..., size:], self.period)
        return angles if self.signed else angles % self.period


def as_vectors(angles: np.ndarray, period: Any) -> np.ndarray:
    """Unit vectors, as complex numbers."""
    return np.exp(2j * np.pi * angles / period)


def as_angles(vectors: np.ndarray, period: Any) -> np.ndarray:
    return np.angle(vectors) * period / (2 * np.pi)


def nearest_turn(angles: Any, centre: Any, period: Any) -> np.ndarray:
    """The angles within half a turn of `centre`. A period of 0 marks what is no angle."""
    return angles - period * np.round((angles - centre) / np.where(period > 0, period, 1))
