"""Transforms from the user's values to the values that are simulated, and back."""

import abc
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike
from scipy import special

from jsdssim._checks.arrays import as_host_floats, require
from jsdssim.errors import InputError, JsdssimWarning
from jsdssim.transforms.censoring import interval_moments, matching_datum
from jsdssim.transforms.distribution import mid_probabilities, midpoints
from jsdssim.transforms.histogram import Histogram, Training

_LEAST_PROBABILITY = 1e-12
_TAIL_SCORES = np.geomspace(0.05, 1000, 100)

Limits = tuple[float, float]
OPEN: Limits = (-np.inf, np.inf)


def as_limits(limits: ArrayLike | Sequence[float]) -> Limits:
    ends = as_host_floats("limits", limits)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(
            f"limits must be the lowest and the highest possible value, such as 0 and 100, or 0 "
            f"and inf, but are {ends.tolist()}."
        )
    return float(ends[0]), float(ends[1])


def require_within(values: ArrayLike, limits: Limits) -> None:
    (low, high), remedy = limits, "Correct such values, or widen the limits."
    wanted = f"within the limits, {low:g} to {high:g}"
    require("Each value", np.asarray(values), lambda v: ~((v < low) | (v > high)), wanted, remedy)


class Transform(abc.ABC):
    """A rising map. `name` completes the sentence "The simulation worked on ...".

    Values come back within `limits`.
    """

    name: str
    limits: Limits = OPEN

    @abc.abstractmethod
    def forward(self, values: ArrayLike) -> np.ndarray:
        """From the user's units to those of the simulation."""

    @abc.abstractmethod
    def back(self, values: ArrayLike) -> np.ndarray:
        """From the units of the simulation to the user's."""

    @abc.abstractmethod
    def noise(self, values: ArrayLike, noise: ArrayLike) -> np.ndarray:
        """The standard deviation after the transform, of values that have `noise` before it."""

    def observe(self, values: ArrayLike, noise: ArrayLike = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The values and the noise to condition on, in the units of the simulation."""
        return self.forward(values), self.noise(values, noise)

    def training(self, values: ArrayLike) -> np.ndarray:
        """Transformed values from which to learn a mean, a variance or a histogram."""
        return self.forward(values)


class Identity(Transform):
    """No change, but that what passes one of the `limits` comes back at that limit."""

    name = "the values themselves"

    def __init__(self, limits: Sequence[float] = OPEN) -> None:
        self.limits = as_limits(limits)

    def forward(self, values: ArrayLike) -> np.ndarray:
        return np.asarray(values)

    def back(self, values: ArrayLike) -> np.ndarray:
        return (
            np.asarray(values) if self.limits == OPEN else np.clip(np.asarray(values), *self.limits)
        )

    def noise(self, values: ArrayLike, noise: ArrayLike) -> np.ndarray:
        return np.asarray(noise)


class Log(Transform):
    """Natural logarithms, of positive values. `limits` are as for `Identity`."""

    name = "natural logarithms"

    def __init__(self, limits: Sequence[float] = OPEN) -> None:
        self.limits = as_limits(limits)

    def forward(self, values: ArrayLike) -> np.ndarray:
        values = as_host_floats("values", values)
        remedy = 'Drop such values, or use transform = "normal_scores".'
        require("Each value under transform = 'log'", values, lambda v: v > 0, "positive", remedy)
        return np.log(values)

    def back(self, values: ArrayLike) -> np.ndarray:
        return np.clip(np.exp(values), *self.limits)

    def noise(self, values: ArrayLike, noise: ArrayLike) -> np.ndarray:
        return np.sqrt(np.log1p(np.divide(noise, values) ** 2))


class Logit(Transform):
    """log((value - low) / (high - value)), of values between two `limits`, such as a per cent."""

    name = "logits"

    def __init__(self, limits: Sequence[float] = (0.0, 1.0)) -> None:
        self.limits = as_limits(limits)
        if not np.isfinite(self.limits).all():
            raise InputError(f"Logits need two finite limits, such as 0 and 100, not {limits}.")

    def forward(self, values: ArrayLike) -> np.ndarray:
        values, (low, high) = as_host_floats("values", values), self.limits
        wanted, remedy = f"between {low:g} and {high:g}", 'Use transform = "normal_scores".'
        name = "Each value under transform = 'logit'"
        require(name, values, lambda v: (v > low) & (v < high), wanted, remedy)
        return np.log(values - low) - np.log(high - values)

    def back(self, values: ArrayLike) -> np.ndarray:
        (low, high), share = self.limits, special.expit(np.asarray(values, float))
        return low + (high - low) * share.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)

    def noise(self, values: ArrayLike, noise: ArrayLike) -> np.ndarray:
        return sum(Log().noise(abs(np.subtract(values, end)), noise) for end in self.limits)  # type: ignore[return-value]


class NormalScores(Transform):
    """Maps a histogram onto the standard normal.

    A value that holds a twentieth of the weight or more, such as zero rain, is censored: it stands
    for a whole interval of scores. `back` maps all of that interval to it, `forward` gives the
    interval's mean, and `observe` a noisy score that says as much as the interval does.

    Parameters
    ----------
    values, weights
        The training values, as for `Histogram.of`.
    limits
        By default values come back within the histogram's range. With limits, which may be
        infinite, its tails go on toward them, except beyond a censored value.
    """

    name = "normal scores"

    def __init__(
        self,
        values: Training,
        weights: ArrayLike | None = None,
        *,
        limits: Sequence[float] | None = None,
    ) -> None:
        distribution = Histogram.of(values, weights).distribution()
        distinct, self._atoms = distribution.distinct(), distribution.atoms()
        self._distinct, self._centres = distinct.values, _score(mid_probabilities(distinct.shares))
        self._means, variances = interval_moments(self._atoms)
        self._stand_ins = matching_datum(self._means, variances)

        # An atom has a knot at each end of its interval. Neighbouring atoms share one score there.
        plain = ~np.isin(self._distinct, self._atoms.values)
        ends = np.clip([self._atoms.first, self._atoms.last], *_score(np.array([0.0, 1.0])))
        knots = np.concatenate([self._distinct[plain], self._atoms.values, self._atoms.values])
        order = np.argsort(knots, kind="stable")
        self._values, self._scores = knots[order], np.append(self._centres[plain], ends)[order]
        if limits is not None:
            require_within(self._distinct, as_limits(limits))
            (below, low), (above, high) = map(self._tail, (0, -1), as_limits(limits))
            self._scores = np.r_[below[::-1], self._scores, above]
            self._values = np.r_[low[::-1], self._values, high]
        self.limits = float(self._values[0]), float(self._values[-1])

    def _tail(self, end: int, limit: float) -> tuple[np.ndarray, np.ndarray]:
        """Further knots, outward from an end: at first with the slope of the last unit of score."""
        score, value, sign = self._scores[end], self._values[end], 1 if end else -1
        if value == limit or value in self._atoms.values:
            return np.zeros(0), np.zeros(0)
        rise = abs(value - np.interp(score - sign, self._scores, self._values)) * _TAIL_SCORES
        if np.isfinite(room := abs(limit - value)):
            rise = -room * np.expm1(-rise / room)
        values = value + sign * rise
        rising = sign * np.diff(values, prepend=value) > 0
        return (score + sign * _TAIL_SCORES)[rising], values[rising]

    def forward(self, values: ArrayLike) -> np.ndarray:
        values = as_host_floats("values", values)
        low, high = self._values[[0, -1]]
        if outside := np.count_nonzero((values < low) | (values > high)):
            message = (
                f"{outside:,} values lie outside the training range, {low:g} to {high:g}, and "
                "were moved to its ends. Train on values that span the data."
            )
            warnings.warn(message, JsdssimWarning, stacklevel=2)
        return self._at_atoms(values, self._means, np.interp(values, self._values, self._scores))

    def back(self, values: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(values), self._scores, self._values)

    def noise(self, values: ArrayLike, noise: ArrayLike) -> np.ndarray:
        ends = np.subtract(values, noise), np.add(values, noise)
        low, high = (np.interp(end, self._distinct, self._centres) for end in ends)
        return (high - low) / 2

    def observe(self, values: ArrayLike, noise: ArrayLike = 0.0) -> tuple[np.ndarray, np.ndarray]:
        scores, spread = super().observe(values, noise)
        scores = self._at_atoms(values, self._stand_ins[0], scores)
        return scores, np.hypot(spread, self._at_atoms(values, self._stand_ins[1], 0.0))

    def training(self, values: ArrayLike) -> np.ndarray:
        """The scores. Those of a censored value are spread over its interval, in a fixed order."""
        scores, random = self.forward(values), np.random.default_rng(0)
        for mean, first, last in zip(self._means, *self._atoms[1:], strict=True):
            tied, (low, high) = scores == mean, special.ndtr([first, last])
            scores[tied] = _score(low + (high - low) * random.permutation(midpoints(tied.sum())))
        return scores

    def censored_values(self, scores: ArrayLike, noise: ArrayLike) -> np.ndarray:
        """The exact, censored values for which `observe` gave these; NaN for all other data."""
        found = np.full(np.shape(scores), np.nan)
        for value, score, spread in zip(self._atoms.values, *self._stand_ins, strict=True):
            found[np.equal(scores, score) & np.isclose(noise, spread, rtol=1e-12, atol=0)] = value
        return found

    def censored_intervals(self, scores: ArrayLike) -> np.ndarray:
        """For scores from `observe`: the two ends of each one's interval, and the noise that stands
        for its censoring. That is zero for a value that is not censored."""
        found = np.array([scores, scores, np.zeros(np.shape(scores))], float)
        for score, spread, *ends in zip(*self._stand_ins, *self._atoms[1:], strict=True):
            found[:, np.equal(scores, score)] = np.array([*ends, spread])[:, None]
        return found

    def _at_atoms(self, values: ArrayLike, each: np.ndarray, otherwise: ArrayLike) -> np.ndarray:
        inside, result = np.clip(values, *self._values[[0, -1]]), np.asarray(otherwise)
        for value, own in zip(self._atoms.values, each, strict=True):
            result = np.where(inside == value, own, result)
        return result


def _score(probability: np.ndarray) -> np.ndarray:
    return special.ndtri(np.clip(probability, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))
