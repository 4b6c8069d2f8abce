"""The models among which the data choose: a nugget and some Matérn structures."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jsdssim.covariance import Anisotropic, Covariance, Evolving, Matern, Metric, Modulated, Nugget
from jsdssim.covariance._matern import matern_on_host
from jsdssim.covariance.anisotropic import stretch
from jsdssim.geometry import Raster

# The numbers of a structure. The first three are logarithms, as is the last, which needs dates.
VARIANCE, SCALE, SMOOTHNESS, STRETCH, SHEAR, DURATION = range(6)

OWN_PLACE = -18.0  # The scale of a structure that no two places share.
FOR_EVER = 70.0  # The duration of one that never changes.

LEAST_NUGGET = 1e-7  # of the variance; it keeps crowded exact data solvable

_STEP = 1 / 64  # of the table of a correlation, in the logarithm of the lag
_NEAREST, _FARTHEST = -24.0, 5.0
_NUDGE = 1e-4
_SLOWEST = np.log(1e-3)


class Sample(NamedTuple):
    """The sites, with values of mean 0 and variance near 1.

    `design` has a column for each term of a trend. `factor` is the local standard deviation. A
    censored value has a pseudo-datum with the added variance `censoring`, and a draw in `answers`.
    `ties` has a row for each distinct one: the two ends of its interval. `time` runs from 0 to 1.
    """

    xyz: np.ndarray
    values: np.ndarray
    noise_variance: np.ndarray
    design: np.ndarray
    factor: np.ndarray
    censoring: np.ndarray
    answers: np.ndarray
    ties: np.ndarray
    time: np.ndarray | None = None


def embedded(xyz: np.ndarray, time: np.ndarray | None, speed: float) -> np.ndarray:
    """Positions with a fourth axis, along which a unit of time is `speed` degrees."""
    return xyz if time is None else np.column_stack([xyz, np.radians(speed) * time])


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A covariance as unbounded numbers.

    Attributes
    ----------
    numbers, free, expected
        A row for the nugget, which has only a variance, and one for each structure: the values,
        which of them a fit varies, and the centres of their weak priors.
    centre
        The point `(lat, lon)` whose directions an anisotropy refers to; None if it is zonal.
    modulated
        Whether the local standard deviation multiplies each row.
    separable
        With dates: whether each structure is one in space times an exponential in time, and not a
        function of one distance in both.
    """

    numbers: np.ndarray
    free: np.ndarray
    expected: np.ndarray
    centre: tuple[float, float] | None
    modulated: np.ndarray
    separable: bool = False

    def at(self, vector: np.ndarray) -> "Candidate":
        numbers = self.numbers.copy()
        numbers[self.free] = vector
        return dataclasses.replace(self, numbers=numbers)

    @property
    def spatial(self) -> np.ndarray:
        """Whether each row is a structure that different places share."""
        return np.r_[False, self.numbers[1:, SCALE] > OWN_PLACE]

    @property
    def speeds(self) -> np.ndarray:
        """The structures' distinct scales over their durations, as powers of 3, fastest first."""
        logs = (self.numbers[1:, SCALE] - self.numbers[1:, DURATION]).clip(_SLOWEST)
        return 3.0 ** np.unique(np.round(logs / np.log(3)))[::-1]

    def positions(self, sample: Sample) -> np.ndarray:
        """Of the sites in each structure's metric, with the shape `(n, metrics, dims)`."""
        speeds = [0.0] if sample.time is None else self.speeds
        return np.stack([embedded(sample.xyz, sample.time, speed) for speed in speeds], axis=1)

    def matrices(
        self, sample: Sample, members: np.ndarray, slopes: bool = False
    ) -> Iterator[np.ndarray]:
        """The covariance of the data in each row of `members`; then, if asked for, its slope with
        respect to each free number."""
        first, second, square = _triangle(members.shape[1])
        xyz = np.degrees(np.moveaxis(sample.xyz[members], -1, 0))
        steps = xyz.take(first, axis=2) - xyz.take(second, axis=2)
        time = None if sample.time is None else sample.time[members]
        lags = None if time is None else (time[:, first] - time[:, second]) ** 2
        factor = sample.factor[members]
        local = factor[:, first] * factor[:, second] if self.modulated.any() else 1.0
        total, changes = np.zeros(steps.shape[1:]), []
        total[:, first == second] = sample.noise_variance[members] + sample.censoring[members]
        total[:, first == second] += LEAST_NUGGET
        for row, numbers in enumerate(self.numbers):
            variance = np.exp(numbers[VARIANCE]) * (local if self.modulated[row] else 1.0)
            if row == 0:
                parts = [np.broadcast_to(first == second, total.shape)]
            else:
                parts = self._correlation(row, steps, lags, slopes)
            total += variance * parts[0]
            if slopes:
                changes += [variance * parts[i] for i in np.flatnonzero(self.free[row])]
        return (packed.take(square, axis=1) for packed in (total, *changes))

    def covariance(self, variance: float, local: Raster | None, span: float = 1.0) -> Covariance:
        """As a model of the library, for values of this variance and dates of this span.

        Its numbers are rounded to four digits.
        """
        parts: list[Covariance] = []
        for row, numbers in enumerate(self.numbers):
            own, scale, smoothness = np.exp(numbers[:STRETCH])
            if row == 0:
                parts.append(Nugget(_rounded(variance * (own + LEAST_NUGGET))))
                continue
            longer, ratio, azimuth = _ellipse(numbers[STRETCH:DURATION], self.centre)
            part: Covariance = Matern(*map(_rounded, (variance * own, scale * longer, smoothness)))
            if ratio != 1:
                direction = None if self.centre is None else round(azimuth, 1)
                part = Anisotropic(part, _rounded(ratio), direction, self.centre)
            for duration in span * np.exp(numbers[DURATION:]):
                part = part if self.spatial[row] else Nugget(_rounded(variance * own))
                part = (
                    Metric(part, _rounded(scale * longer / duration))
                    if self.spatial[row] and not self.separable and numbers[DURATION] < FOR_EVER
                    else Evolving(part, _rounded(duration), smoothness=0.5)
                )
            parts.append(part)
        inner = [part for part, chosen in zip(parts, self.modulated, strict=True) if chosen]
        outer = [part for part, chosen in zip(parts, self.modulated, strict=True) if not chosen]
        if inner:
            assert local is not None
            outer.insert(0, Modulated(sum(inner[1:], inner[0]), local))
        return sum(outer[1:], outer[0])

    def _correlation(
        self, row: int, steps: np.ndarray, lags: np.ndarray | None, slopes: bool
    ) -> list[np.ndarray]:
        """A structure's correlation, and its slopes in the order of the structure's numbers."""
        numbers, free = self.numbers[row], self.free[row]
        if lags is not None and (self.separable or not self.spatial[row]):
            elapsed = np.sqrt(lags) / np.exp(numbers[DURATION])
            kept = np.exp(-elapsed)
            if self.spatial[row]:
                parts = [kept * part for part in self._correlation(row, steps, None, slopes)]
            else:
                parts = [kept * (np.abs(steps).sum(axis=0) < np.exp(OWN_PLACE))] + [kept] * 4
            return [*parts, parts[0] * elapsed] if slopes else parts
        shape = numbers[STRETCH:DURATION]
        square = _form(_metric(shape, self.centre), steps) + 1e-200
        if lags is not None:
            moved = np.exp(2 * (numbers[SCALE] - numbers[DURATION])) * lags
            square += moved
        position = (np.log(square) / 2 - (numbers[SCALE] + _NEAREST)) / _STEP
        position = position.clip(0, (_FARTHEST - _NEAREST) / _STEP - 1)
        piece = position.astype(np.intp)
        along = position - piece
        a, b, c, d = _table(float(numbers[SMOOTHNESS])).take(piece, axis=1)
        parts = [a + along * (b + along * (c + along * d))]
        if not slopes:
            return parts
        by_lag = (b + along * (2 * c + 3 * along * d)) / _STEP
        parts += [-by_lag] + [np.zeros(())] * 3
        if lags is not None:
            parts.append(-by_lag * (moved / square))
            parts[SCALE] -= parts[DURATION]
        if free[SMOOTHNESS]:
            above, below = (_table(float(numbers[SMOOTHNESS]) + h) for h in (_NUDGE, -_NUDGE))
            a, b, c, d = ((above - below) / (2 * _NUDGE)).take(piece, axis=1)
            parts[SMOOTHNESS] = a + along * (b + along * (c + along * d))
        for i in np.flatnonzero(free[STRETCH:DURATION]):
            above, below = (
                _metric(shape + h * np.eye(2)[i], self.centre) for h in (_NUDGE, -_NUDGE)
            )
            parts[STRETCH + i] = by_lag * _form((above - below) / (4 * _NUDGE), steps) / square
        return parts


def _ellipse(shape: np.ndarray, centre: tuple[float, float] | None) -> tuple[float, float, float]:
    """The factor on the scale, the ratio and the azimuth of `Anisotropic`. The ellipse keeps its
    area, and its two numbers pass smoothly through the circle, where the azimuth is undefined."""
    if centre is None:
        return np.exp(shape[0] / 2), np.exp(-shape[0]), 90.0
    size = np.hypot(*shape)
    return np.exp(size / 2), np.exp(-size), np.degrees(np.arctan2(shape[1], shape[0])) / 2 % 180


def _metric(shape: np.ndarray, centre: tuple[float, float] | None) -> np.ndarray:
    longer, ratio, azimuth = _ellipse(shape, centre)
    axis, excess = stretch(ratio, azimuth, centre)
    return (np.eye(3) + excess * np.outer(axis, axis)) / longer**2


def _form(matrix: np.ndarray, steps: np.ndarray) -> np.ndarray:
    flat = steps.reshape(3, -1)
    return np.einsum("kp,kp->p", matrix @ flat, flat).reshape(steps.shape[1:])


@functools.lru_cache(maxsize=32)
def _table(log_smoothness: float) -> np.ndarray:
    """Hermite cubics of the Matérn correlation, in the logarithm of the lag over the scale."""
    lags = np.arange(_NEAREST, _FARTHEST + _STEP / 2, _STEP) + _NUDGE * np.c_[[-1, 0, 1]]
    before, value, after = matern_on_host(np.exp(lags), np.exp(log_smoothness))
    slope = _STEP * (after - before) / (2 * _NUDGE)
    value[0], slope[0] = 1.0, 0.0
    rise, start, end = np.diff(value), slope[:-1], slope[1:]
    return np.array([value[:-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise])


@functools.lru_cache(maxsize=8)
def _triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of a lower triangle, and which of its entries fills each of a square."""
    first, second = np.tril_indices(size)
    square = np.empty((size, size), np.intp)
    square[first, second] = square[second, first] = np.arange(first.size)
    return first, second, square


def _rounded(number: float) -> float:
    return float(f"{number:.4g}")
