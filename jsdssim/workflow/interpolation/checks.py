"""Predicting sites from other sites, and judging that in the user's units."""

import dataclasses
from typing import Any

import numpy as np
from scipy import special

from jsdssim.model import Observations
from jsdssim.validation import cross_validate
from jsdssim.validation.folds import spatial_blocks
from jsdssim.validation.scores import LEVELS
from jsdssim.workflow.interpolation.model import Model, neighbours_for
from jsdssim.workflow.interpolation.sites import SiteTable, cells

NEIGHBOURS = 30

_FENCE = 10
_FALSE_ALARM = 0.05
_HARMLESS = 0.1  # of the values' deviation; in a smooth field, a far smaller miss is significant
_LEAST_BLOCK, _MOST_BLOCK = 0.5, 140.0


@dataclasses.dataclass(frozen=True)
class Predictions:
    """Kriging `mean` and `deviation`, in the model's transformed values, for each of `sites`."""

    model: Model
    sites: SiteTable
    mean: np.ndarray
    deviation: np.ndarray

    def quantile(self, probability: float) -> np.ndarray:
        return self.model.transform.back(self.mean + special.ndtri(probability) * self.deviation)

    def coverage(self, level: float) -> float:
        low, high = self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)
        return float(np.mean((self.sites.value >= low) & (self.sites.value <= high)))

    def scores(self) -> dict[str, Any]:
        value, everywhere = self.sites.value, np.median(self.model.sites.value)
        return {
            "count": len(self.sites),
            "median_absolute_error": float(np.median(abs(value - self.quantile(0.5)))),
            "median_absolute_error_of_constant": float(np.median(abs(value - everywhere))),
            "median_width_90": float(np.median(self.quantile(0.95) - self.quantile(0.05))),
            "coverage": {f"{100 * level:.0f}": self.coverage(level) for level in LEVELS},
        }

    def columns(self) -> dict[str, np.ndarray]:
        levels = {"median": 0.5, "q05": 0.05, "q95": 0.95}
        own = {name: getattr(self.sites, name) for name in ("lat", "lon", "value", "line")}
        return own | {name: self.quantile(p) for name, p in levels.items()}


def left_out(model: Model, blocks: np.ndarray | None = None) -> Predictions:
    """Each of the model's sites from the others, or from those in other blocks."""
    return Predictions(model, model.sites, *_kriged(model, model.sites, blocks))


def predicted(model: Model, unseen: SiteTable) -> Predictions:
    """Sites of which the model knows nothing, from those that it knows."""
    known = model.sites
    # Their values set only the size of their noise, and must lie where the transform is defined.
    usable = dataclasses.replace(unseen, value=unseen.value.clip(*np.quantile(known.value, [0, 1])))
    pairs = zip(vars(known).values(), vars(usable).values(), strict=True)
    both = SiteTable(*map(np.concatenate, pairs))
    is_unseen = np.arange(len(both)) >= len(known)
    mean, deviation = _kriged(model, both, is_unseen)
    return Predictions(model, unseen, mean[is_unseen], deviation[is_unseen])


def regions(sites: SiteTable, size: float) -> np.ndarray:
    """A number for each site, which those in one region of about `size` degrees share."""
    if size < _LEAST_BLOCK:
        return cells(sites, size, np.random.default_rng(0))
    blocks = spatial_blocks(sites.lat, sites.lon, min(size, _MOST_BLOCK))
    return np.unique(blocks, return_inverse=True)[1]


def outlier_reasons(one_by_one: Predictions) -> np.ndarray:
    """For each site, why it is suspect; empty if it is not."""
    value = one_by_one.sites.value
    low, high = np.quantile(value, 0.1, method="higher"), np.quantile(value, 0.9, method="lower")
    is_extreme = (np.maximum(value - high, low - value) > _FENCE * (high - low)) & (high > low)
    transformed = one_by_one.model.transform.forward(value)
    by_chance = -special.ndtri(_FALSE_ALARM / 2 / value.size) * one_by_one.deviation
    is_unlike = abs(transformed - one_by_one.mean) > by_chance.clip(_HARMLESS * transformed.std())
    return np.select([is_extreme, is_unlike], ["extreme value", "unlike its neighbours"], "")


def _kriged(
    model: Model, sites: SiteTable, blocks: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    transform = model.transform
    values, noise = transform.forward(sites.value), transform.noise(sites.value, sites.noise)
    scores = cross_validate(
        model.prior,
        Observations.points(sites.lat, sites.lon, values, noise),
        blocks=blocks,
        neighbours=neighbours_for(len(sites), NEIGHBOURS),
    )
    return scores["prediction"].values, scores["deviation"].values
