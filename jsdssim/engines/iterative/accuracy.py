"""How finely the data must be modelled, given how far their signal stands above their noise.

Three things are approximate: the highest degree, the dependence on radius, and the interpolation.
Whatever they leave out acts as an error in the data. If its squares, in noise variances, sum to E
and the data determine d numbers, then the estimate is off by at most √(E / d) standard deviations
(rms). Each of the three gets an equal share of the E that the tolerance allows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from jsdssim.engines.functionals import Functional, reach, sensitivity

_BLOCK = 2**16
_FINEST = 1e-28  # As a share of the signal's power: rounding is as large.
_FAINTEST = 1e-20  # A degree whose power reaches the data so much weaker than another's is lost.


def assumed_variance(
    functionals: Sequence[Functional],
    shape: Float[np.ndarray, "degree layer"],
    signal_to_noise: float,
) -> Float[np.ndarray, "degree layer"]:
    """A spectrum of this shape, with which each layer has this ratio to a noise of 1.

    Where `shape` is NaN, every degree that reaches the data at all is equally strong there.
    """
    reaches = np.zeros(shape.shape)
    for functional in functionals:
        reaches[:, functional.layer] += (
            reach(functional, np.ones(functional.lat.size)) / functional.lat.size
        )
    seen = reaches > _FAINTEST * reaches.max(axis=0)
    variance = np.where(np.isnan(shape), seen / np.where(seen, reaches, 1), shape)
    power = (variance * reaches).sum(axis=0)
    return variance * signal_to_noise**2 / np.where(power > 0, power, 1)


def determined(functionals: Sequence[Functional], signal: Float[np.ndarray, " degree"]) -> float:
    """Roughly how many numbers the data determine."""
    modes = 2 * np.arange(signal.size) + 1
    if_even = np.sum(modes * signal / (modes + signal))
    # Data that crowd together determine no more numbers than the cells that they occupy.
    occupied = max(
        _count_cells(functional, 180 / np.sqrt(if_even + 1)) for functional in functionals
    )
    return float(max(min(if_even, occupied / 2), 1))


def allowed_error(signals: Float[np.ndarray, "functional degree"], budget: float) -> float:
    """The share of a sum of squared errors that each approximation of each functional may take."""
    return max(budget / (3 * len(signals)), _FINEST * signals.sum())


def _count_cells(functional: Functional, cell: float) -> int:
    used = functional.weight != 0
    ring, place = (
        (x[used] / cell).astype(int) for x in (90 - functional.lat, functional.lon % 360)
    )
    return int(np.count_nonzero(np.bincount(ring * int(360 / cell + 1) + place)))


def last_degree(power: Float[np.ndarray, " degree"], allowed: float) -> int:
    """The lowest degree past which no more than `allowed` is left."""
    return max(int(np.sum(np.cumsum(power[::-1])[::-1] > allowed)) - 1, 1)


class Channels(NamedTuple):
    """Functions of degree and of the datum, whose products sum to a functional's response.

    `errors` is the sum of squares that they miss, in noise variances, per unit of degree variance.
    """

    gains: Float[np.ndarray, "degree channel"]
    factors: Float[np.ndarray, "n_data channel"]
    errors: Float[np.ndarray, " degree"]


def radial_channels(
    functional: Functional, variance: np.ndarray, precision: np.ndarray, allowed: float
) -> Channels:
    """The fewest that will do: singular vectors on Chebyshev shells, weighted by the spectrum."""
    level, exponent = np.log(functional.height), np.arange(functional.gain.size) + 2
    low, span = level.min(), np.ptp(level)
    if span == 0:
        gain = functional.gain * np.exp(-exponent * low)
        return Channels(gain[:, None], functional.weight[:, None], np.zeros(gain.size))
    shells = chebyshev.chebpts1(int(14 + 6 * np.sqrt(span * exponent[-1])))
    decay = np.exp(-np.outer(exponent, low + span * (shells + 1) / 2))
    # Errors peak at the ends of the span, at about twice their mean square.
    scale = sensitivity(functional) * (2 / shells.size) * (precision @ functional.weight**2)
    weighted = np.sqrt(scale * variance[: scale.size])[:, None] * decay
    _, sizes, shapes = np.linalg.svd(weighted, full_matrices=False)
    basis = shapes[: max(np.sum(np.cumsum(sizes[::-1] ** 2) > allowed), 1)].T
    series = chebyshev.chebfit(shells, basis, shells.size - 1)
    blocks = np.array_split(2 * (level - low) / span - 1, level.size // _BLOCK + 1)
    factors = np.concatenate([chebyshev.chebvander(x, shells.size - 1) @ series for x in blocks])
    return Channels(
        functional.gain[:, None] * (decay @ basis),
        factors * functional.weight[:, None],
        scale * np.sum((decay - decay @ basis @ basis.T) ** 2, axis=1),
    )
