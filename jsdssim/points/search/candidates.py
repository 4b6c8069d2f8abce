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

# A correlation's table is in the squared lag over the scale, whose leading bits name the piece.
_OCTAVES, _PIECE_BITS = range(-70, 15), 5
_PIECES, _REST = 2**_PIECE_BITS, 52 - _PIECE_BITS
_NUDGE = 1e-4
_SLOWEST = np.log(1e-3)
_UPPER = np.array([[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]])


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


class Pairs(NamedTuple):
    """Of the step between two sites: the `products` of its components, and its squared
    length in time."""

    first: np.ndarray
    second: np.ndarray
    products: np.ndarray
    lags: np.ndarray | None

    @classmethod
    def of(cls, sample: Sample, first: np.ndarray, second: np.ndarray) -> "Pairs":
        steps = [axis[first] - axis[second] for axis in sample.xyz.T]
        products = np.empty((6, *first.shape))
        for product, i, j in zip(products, *_UPPER, strict=True):
            np.multiply(steps[i], steps[j], out=product)
        lags = None if sample.time is None else (sample.time[first] - sample.time[second]) ** 2
        return cls(first, second, products, lags)

    @classmethod
    def within(cls, sample: Sample, members: np.ndarray) -> "Pairs":
        """Those of each row's lower triangle."""
        return cls.of(
            sample, *(members.take(own, axis=1) for own in triangle(members.shape[1])[:2])
        )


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
        self, sample: Sample, members: np.ndarray, slopes: bool = False, pairs: Pairs | None = None
    ) -> Iterator[np.ndarray]:
        """The covariance of the data in each row of `members`; then, if asked for, its slope with
        respect to each free number. `pairs` are those within `members`, if they are at hand."""
        return squared(
            sample, members, *self.between(sample, pairs or Pairs.within(sample, members), slopes)
        )

    def between(self, sample: Sample, pairs: Pairs, slopes: bool = False) -> list[np.ndarray]:
        """As `matrices`, for any pairs of sites, and of the field alone."""
        local = 1.0
        if self.modulated.any():
            local = sample.factor[pairs.first] * sample.factor[pairs.second]
        total, changes = np.zeros(pairs.first.shape), []
        for row, numbers in enumerate(self.numbers):
            variance = np.exp(numbers[VARIANCE]) * (local if self.modulated[row] else 1.0)
            if row == 0:
                parts = [pairs.first == pairs.second]
            else:
                parts = self._correlation(row, pairs.products, pairs.lags, slopes)
            total += (own := variance * parts[0])
            if slopes:
                changes += [
                    variance * parts[i] if i else own for i in np.flatnonzero(self.free[row])
                ]
        return [total, *changes]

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
        self, row: int, products: np.ndarray, lags: np.ndarray | None, slopes: bool
    ) -> list[np.ndarray]:
        """A structure's correlation, and its slopes in the order of the structure's numbers."""
        numbers, free = self.numbers[row], self.free[row]
        if lags is not None and (self.separable or not self.spatial[row]):
            elapsed = np.sqrt(lags) / np.exp(numbers[DURATION])
            kept = np.exp(-elapsed)
            if self.spatial[row]:
                parts = [kept * part for part in self._correlation(row, products, None, slopes)]
            else:
                parts = [kept * (products[:3].sum(axis=0) < np.radians(np.exp(OWN_PLACE)) ** 2)] + [
                    kept
                ] * 4
            return [*parts, parts[0] * elapsed] if slopes else parts
        shape = numbers[STRETCH:DURATION]
        square = _form(_metric(shape, self.centre), products) + 1e-200
        if lags is not None:
            moved = np.exp(2 * (numbers[SCALE] - numbers[DURATION])) * lags
            square += moved
        scaled = square * np.exp(-2 * numbers[SCALE])
        bits = scaled.clip(2.0**_OCTAVES.start, 0.99 * 2.0**_OCTAVES.stop).view(np.int64)
        piece = (bits >> _REST) - (1023 + _OCTAVES.start) * _PIECES
        along = (bits & (2**_REST - 1)) * 2.0**-_REST
        a, b, c, d = _table(float(numbers[SMOOTHNESS])).take(piece, axis=1, mode="clip")
        parts = [a + along * (b + along * (c + along * d))]
        if not slopes:
            return parts
        by_lag = (
            (b + along * (2 * c + 3 * along * d)) * 2 * ((piece & (_PIECES - 1)) + _PIECES + along)
        )
        parts += [-by_lag] + [np.zeros(())] * 3
        if lags is not None:
            parts.append(-by_lag * (moved / square))
            parts[SCALE] -= parts[DURATION]
        if free[SMOOTHNESS]:
            above, below = (_table(float(numbers[SMOOTHNESS]) + h) for h in (_NUDGE, -_NUDGE))
            a, b, c, d = ((above - below) / (2 * _NUDGE)).take(piece, axis=1, mode="clip")
            parts[SMOOTHNESS] = a + along * (b + along * (c + along * d))
        for i in np.flatnonzero(free[STRETCH:DURATION]):
            above, below = (
                _metric(shape + h * np.eye(2)[i], self.centre) for h in (_NUDGE, -_NUDGE)
            )
            parts[STRETCH + i] = by_lag * _form((above - below) / (4 * _NUDGE), products) / square
        return parts


def squared(
    sample: Sample, members: np.ndarray, field: np.ndarray, *more: np.ndarray
) -> Iterator[np.ndarray]:
    """Lower triangles as matrices. The first is the `field`'s, and gets the data's own variance."""
    square = triangle(members.shape[1])[2]
    field[:, square.diagonal()] += (
        sample.noise_variance[members] + sample.censoring[members] + LEAST_NUGGET
    )
    return (packed.take(square, axis=1, mode="clip") for packed in (field, *more))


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


def _form(matrix: np.ndarray, products: np.ndarray) -> np.ndarray:
    factors = matrix[*_UPPER] * (1, 1, 1, 2, 2, 2) * np.degrees(1) ** 2
    return (factors @ products.reshape(6, -1)).reshape(products.shape[1:])


@functools.lru_cache(maxsize=32)
def _table(log_smoothness: float) -> np.ndarray:
    """Hermite cubics of the Matérn correlation."""
    octave, within = np.divmod(np.arange(len(_OCTAVES) * _PIECES + 1), _PIECES)
    squares = np.ldexp(1 + within / _PIECES, _OCTAVES.start + octave)
    lags = np.sqrt(squares) * np.exp(_NUDGE * np.c_[[-1, 0, 1]])
    before, value, after = matern_on_host(lags, np.exp(log_smoothness))
    slope = (after - before) / (4 * _NUDGE * squares)
    value[0], slope[0] = 1.0, 0.0
    rise, widths = np.diff(value), np.diff(squares)
    start, end = widths * slope[:-1], widths * slope[1:]
    return np.array([value[:-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise])


@functools.lru_cache(maxsize=8)
def triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of a lower triangle, and which of its entries fills each of a square."""
    first, second = np.tril_indices(size)
    square = np.empty((size, size), np.intp)
    square[first, second] = square[second, first] = np.arange(first.size)
    return first, second, square


def _rounded(number: float) -> float:
    return float(f"{number:.4g}")
