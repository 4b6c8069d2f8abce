"""Scoring a trial's predictions.

Where a censored test lies within its interval is only a draw, which favours the model that made it.
So the scores use nothing but the interval.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jsdssim.likelihoods.censored import truncated

_FAR = 40.0  # standard deviations
_MOST_ROUNDS, _SETTLED = 200, 1e-4


class Outcome(NamedTuple):
    """The kriging errors and standard deviations of all the folds' tests.

    `ties` has, for each censored value, the two ends of its interval less each prediction.
    """

    errors: np.ndarray
    deviations: np.ndarray
    ties: np.ndarray

    def scaled(self, factors: np.ndarray | float) -> "Outcome":
        return self._replace(deviations=self.deviations * factors)

    def squares(self) -> np.ndarray:
        """Of the standardised errors. That of a censored test is its mean over the interval."""
        z = self.errors / self.deviations
        squares = z * z
        for low, high in self.ties / self.deviations:
            inside = (low <= z) & (z <= high)
            _, mean, variance = truncated(low[inside], high[inside])
            squares[inside] = mean**2 + variance
        return squares

    @property
    def factor(self) -> float:
        """What the standard deviations should be multiplied by: the most likely, by EM."""
        factor = 1.0
        for _ in range(_MOST_ROUNDS):
            factor *= (change := float(np.sqrt(self.scaled(factor).squares().mean())))
            if not len(self.ties) or abs(change - 1) < _SETTLED:
                break
        return factor

    def crps(self, factor: float | None = None) -> np.ndarray:
        """By default with the best factor, since the chosen model is calibrated in the end.

        A censored value's interval counts as one point. Two that touch lie a unit apart, so that
        for two values in all this is the Brier score.
        """
        deviations = self.deviations * (factor or self.factor)
        z = self.errors / deviations
        inside = sum(_crps_between(low, high, z) for low, high in self.ties / deviations)
        score = deviations * (_integral_of_square(z) + _integral_of_square(-z) - inside)
        for (_, end), (start, _) in zip(self.ties[:-1], self.ties[1:], strict=True):
            if np.allclose(end, start):
                score += (special.ndtr(end / deviations) - (self.errors <= end)) ** 2
        return score.clip(0)


def _crps_between(low: np.ndarray, high: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The part of the CRPS's integral that lies in an interval, for a unit Gaussian forecast."""
    z = z.clip(low, high)
    below, above = _integral_of_square(np.array([[low, z], [-high, -z]]))
    return below[1] - below[0] + above[1] - above[0]


def _integral_of_square(x: np.ndarray) -> np.ndarray:
    """That of the unit Gaussian's distribution function, up to `x`."""
    x = np.maximum(x, -_FAR)
    share, bell = special.ndtr(x), np.sqrt(2 / np.pi) * np.exp(-x * x / 2)
    return share * (x * share + bell) - special.ndtr(np.sqrt(2) * x) / np.sqrt(np.pi)
