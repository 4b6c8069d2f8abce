"""Transforms from the user's values to the values that are simulated, and back."""

import abc
import warnings

import numpy as np
from scipy import special

from jsdssim._checks import require
from jsdssim.errors import JsdssimWarning
from jsdssim.model import Histogram


class Transform(abc.ABC):
    """A rising map. `name` completes the sentence "The simulation worked on ..."."""

    name: str

    @abc.abstractmethod
    def forward(self, values: np.ndarray) -> np.ndarray:
        """From the user's units to those of the simulation."""

    @abc.abstractmethod
    def back(self, values: np.ndarray) -> np.ndarray:
        """From the units of the simulation to the user's."""

    @abc.abstractmethod
    def noise(self, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The deviation after the transform, of values that have the deviation `noise`."""


class Log(Transform):
    name = "natural logarithms"

    def forward(self, values: np.ndarray) -> np.ndarray:
        remedy = 'Drop such values, or use transform = "normal_scores".'
        require("Each value under transform = 'log'", values, lambda v: v > 0, "positive", remedy)
        return np.log(values)

    def back(self, values: np.ndarray) -> np.ndarray:
        return np.exp(values)

    def noise(self, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return np.sqrt(np.log1p((noise / values) ** 2))


class NormalScores(Transform):
    """Maps a histogram onto the standard normal. Values come back within the histogram's range."""

    name = "normal scores"

    def __init__(self, histogram: Histogram) -> None:
        self._values, starts = np.unique(np.asarray(histogram.values), return_index=True)
        shares = np.add.reduceat(np.asarray(histogram.weights), starts)
        self._scores = special.ndtri(np.clip(np.cumsum(shares) - shares / 2, 1e-12, 1 - 1e-12))

    def forward(self, values: np.ndarray) -> np.ndarray:
        low, high = self._values[[0, -1]]
        if outside := np.count_nonzero((values < low) | (values > high)):
            message = (
                f"{outside:,} values lie outside the training range, {low:g} to {high:g}, and "
                "were moved to its ends. Train on values that span the data."
            )
            warnings.warn(message, JsdssimWarning, stacklevel=2)
        return np.interp(values, self._values, self._scores)

    def back(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self._scores, self._values)

    def noise(self, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
        low, high = (np.interp(values + s * noise, self._values, self._scores) for s in (-1, 1))
        return (high - low) / 2
