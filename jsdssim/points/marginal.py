"""Which transform suits some values, given the drift that is to explain part of them."""

import numpy as np
from jaxtyping import ArrayLike

from jsdssim._checks.arrays import as_floats
from jsdssim.errors import InputError
from jsdssim.points.sites import SiteTable
from jsdssim.transforms import Histogram, Identity, Log, Logit, NormalScores, Transform
from jsdssim.transforms.scores import OPEN, Limits

TRANSFORMS = ("auto", "none", "log", "logit", "normal_scores")

_LARGE_ATOM, _LEAST_ATOM = 0.15, 0.05
_TAILS, _REWEIGHTINGS = 4.0, 30
_LEAST_GAIN, _LEAST_GAIN_PER_VALUE = 2.0, 0.05  # of the log likelihood
_MOST_BENDING = 1.1


def as_transform_name(name: str) -> str:
    if name not in TRANSFORMS:
        raise InputError(f"transform= takes one of {', '.join(TRANSFORMS)}, not {name!r}.")
    return name


def suited_transform(values: ArrayLike) -> str:
    """Which of "none", "log" and "normal_scores" suits the values' tails and ties."""
    values = np.asarray(as_floats("values", values, 1))
    if not (values.size and np.ptp(values)):
        raise InputError("A transform needs two or more different values.")
    return "normal_scores" if _piles_up(values) else transform_for_tails(values)


def transform_for_tails(values: np.ndarray) -> str:
    if not _is_heavy_tailed(values):
        return "none"
    return "log" if values.min() > 0 and not _is_heavy_tailed(np.log(values)) else "normal_scores"


def transform_for_residuals(values: np.ndarray, design: np.ndarray, limits: Limits) -> str:
    """The transform after which a regression on `design` leaves the most nearly Gaussian errors."""
    if _piles_up(values):
        return "normal_scores"
    (low, high), nudge = limits, 1e-9 * values.std()
    maps: dict[str, Transform] = {"none": Identity()}
    if values.min() > 0 and (low == 0 or low == -np.inf):
        maps["log"] = Log()
    if -np.inf < low < values.min() and values.max() < high < np.inf:
        maps["logit"] = Logit(limits)
    scores, fits = {}, {}
    for name, mapping in maps.items():
        fits[name], score = _regression(mapping.forward(values), design)
        slopes = mapping.noise(values, np.full(values.size, nudge)) / nudge
        scores[name] = score + np.log(slopes).sum()
    scores["none"] += max(_LEAST_GAIN, _LEAST_GAIN_PER_VALUE * values.size)
    name = max(scores, key=scores.__getitem__)
    if not _is_heavy_tailed(maps[name].forward(values) - fits[name]):
        return name
    # Normal scores tame any tails, but they also bend a drift that was straight.
    normal = NormalScores(values, limits=limits)
    bent = normal.back(_regression(normal.forward(values), design)[0])
    before, after = (np.median(abs(values - x)) for x in (maps[name].back(fits[name]), bent))
    return "normal_scores" if design.shape[1] == 1 or after < _MOST_BENDING * before else name


def transform_of(
    name: str, sites: SiteTable, weights: np.ndarray, limits: Limits | None = None
) -> Transform:
    """Without `limits`, normal scores keep to the sites' range."""
    if name == "normal_scores":
        return NormalScores(Histogram(sites.value, weights), limits=limits)
    if name == "none":
        return Identity(limits or OPEN)
    if name == "logit" and (limits is None or not np.isfinite(limits).all()):
        raise InputError("Logits need the two ends of the values' range. Give them as limits=.")
    low, high = limits if name == "logit" and limits else (0, np.inf)
    if (bad := (sites.value <= low) | (sites.value >= high)).any():
        needs = "Logits need values inside the limits"
        raise InputError(
            f"{'Logarithms need positive values' if name == 'log' else needs}, but {bad.sum():,} "
            f"sites have none (first, {sites.value[bad][0]:g} on line {sites.line[bad][0]}). Use "
            "transform=normal_scores."
        )
    return Log(limits or OPEN) if name == "log" else Logit((low, high))


def _regression(values: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, float]:
    """Fitted values and the log likelihood under Student's t, which wild values sway little."""
    root, least = np.ones(values.size), 1e-18 * values.var()
    for _ in range(_REWEIGHTINGS):
        fitted = design @ np.linalg.lstsq(root[:, None] * design, root * values)[0]
        variance = np.mean((root * (values - fitted)) ** 2) + least
        squares = (values - fitted) ** 2 / variance
        root = np.sqrt((_TAILS + 1) / (_TAILS + squares))
    return fitted, -np.sum(np.log(variance) + (_TAILS + 1) * np.log1p(squares / _TAILS)) / 2


def _piles_up(values: np.ndarray) -> bool:
    """Whether many values are tied at an end of their range, as dry gauges are."""
    counts = np.unique(values, return_counts=True)[1]
    ties = counts[[0, -1]].max()
    # Rounding makes small piles too, but not at the ends alone.
    stands_out = ties >= 3 * counts[1:-1].max(initial=1)
    return bool(ties >= max(3, (_LEAST_ATOM if stands_out else _LARGE_ATOM) * values.size))


def _is_heavy_tailed(values: np.ndarray) -> bool:
    """Whether the skewness passes 1 or the excess kurtosis 2, and also three standard errors."""
    if not values.std():
        return False
    unit = (values - values.mean()) / values.std()
    skewness, kurtosis = np.mean(unit**3), np.mean(unit**4) - 3
    chance = 3 * np.sqrt(6 / values.size)
    return bool(abs(skewness) > max(1, chance) or kurtosis > max(2, 2 * chance))
