"""Predicting sites from other sites, and judging that in the user's units."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jsdssim.errors import InputError
from jsdssim.geometry import Sites
from jsdssim.inference import condition
from jsdssim.model import Observations, Prior, Trend
from jsdssim.points.directions import as_angles, as_vectors, nearest_turn
from jsdssim.points.model import Model, part_of
from jsdssim.points.sites import SiteTable, as_sites
from jsdssim.validation import cross_validate
from jsdssim.validation.scores import LEVELS

NEIGHBOURS = 30

_LEFT_OUT_NEIGHBOURS = 12  # The engine adds 18 cells of farther sites to them.
_MOST_EXACT_SITES = 2_000
_FENCE = 10
_WHOLE = 1 - 1e-6
_NO_DIRECTION = 0.274  # of a turn: the deviation whose 90 % interval is 90 % of the circle
_FALSE_ALARM = 0.05
_HARMLESS = 0.1  # of the values' deviation; in a smooth field, a far smaller miss is significant


@dataclasses.dataclass(frozen=True)
class Predictions:
    """Kriging `mean` and `deviation`, in the model's transformed values, for each of `sites`."""

    model: Model
    sites: SiteTable
    mean: np.ndarray
    deviation: np.ndarray

    def quantile(self, probability: float) -> np.ndarray:
        """That of each site's predictive distribution, in the user's units."""
        return self.model.transform.back(self.mean + special.ndtri(probability) * self.deviation)

    def inside(self, level: float) -> np.ndarray:
        """Whether each site lies in its central interval of this probability."""
        low, high = self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)
        return (self.sites.value >= low) & (self.sites.value <= high)

    def coverage(self, level: float) -> float:
        """The share of the sites that do."""
        return float(self.inside(level).mean())

    def scores(self) -> dict[str, Any]:
        """Median errors and widths in the user's units, and the coverage at several levels."""
        value, everywhere = self.sites.value, np.median(self.model.sites.value)
        if period := self.model.period:
            mean = as_angles(as_vectors(self.model.sites.value, period).mean(), period)
            everywhere = nearest_turn(mean, value, period)
        return {
            "count": len(self.sites),
            "median_absolute_error": float(np.median(abs(value - self.quantile(0.5)))),
            "median_absolute_error_of_constant": float(np.median(abs(value - everywhere))),
            "median_width_90": float(np.median(self.quantile(0.95) - self.quantile(0.05))),
            "coverage": {f"{100 * level:.0f}": self.coverage(level) for level in LEVELS},
        }

    def columns(self) -> dict[str, np.ndarray]:
        """Each site with its predicted median and 90 % interval, as columns of a table."""
        levels = {"median": 0.5, "q05": 0.05, "q95": 0.95}
        own = {name: getattr(self.sites, name) for name in ("lat", "lon", "value", "line")}
        own |= {} if self.sites.time is None else {"time": self.sites.time}
        return own | {name: self.quantile(p) for name, p in levels.items()}


def left_out(model: Model, blocks: np.ndarray | None = None) -> Predictions:
    """Each of the model's sites from the others, or from those in other blocks."""
    if model.period:
        return _of_angles(model, model.sites, lambda part, _: left_out(part, blocks))
    sites, transform = model.sites, model.transform
    prior = model._prior_at(sites[np.arange(1)])
    (values, noise), known = transform.observe(sites.value, sites.noise), np.zeros(len(sites))
    design = np.asarray(prior.trend_at(Sites.at(sites.lat, sites.lon, time=sites.time)))
    if sites.time is not None and len(sites) > _MOST_EXACT_SITES:
        # So many tell the trend well enough, and to estimate it again would take a whole solve.
        known = design @ np.array(model.amplitudes or [model.mean])
        prior = Prior(prior.grid, prior.covariance, node_times=prior.node_times)
    elif model.trend is not None and _is_lost_with_a_block(design, blocks):
        known = design @ np.linalg.lstsq(design, values)[0]
        prior = Prior(
            prior.grid, prior.covariance, trend=Trend.constant(), node_times=prior.node_times
        )
    scores = cross_validate(
        prior,
        Observations.points(sites.lat, sites.lon, values - known, noise, time=sites.time),
        blocks=blocks,
        neighbours=_LEFT_OUT_NEIGHBOURS if len(sites) > _MOST_EXACT_SITES else None,
    )
    # A censored value is a noisy score to the kriging, but that noise is no part of a prediction.
    variance = scores["deviation"].values ** 2 - transform.observe(sites.value)[1] ** 2
    return Predictions(model, sites, scores["prediction"].values + known, np.sqrt(variance.clip(0)))


def _is_lost_with_a_block(design: np.ndarray, blocks: np.ndarray | None) -> bool:
    """Whether one block alone tells a term of the trend, as when it holds all sites of a class.

    The trend must then be taken from all sites.
    """
    basis = np.linalg.qr(design)[0]
    labels = np.arange(len(basis)) if blocks is None else blocks
    if np.shape(labels) != (len(basis),):
        return False  # The cross-validation makes these blocks, or refuses them.
    block = np.unique(labels, return_inverse=True)[1]
    leverage = np.bincount(block, (basis**2).sum(axis=1))
    heavy = np.flatnonzero(leverage > _WHOLE)
    return any(np.linalg.norm(basis[block == number], 2) ** 2 > _WHOLE for number in heavy)


def in_gaps(model: Model) -> Predictions:
    """The sites by which `choose_model` judged, from outside the gaps that it cut around them."""
    if model.in_gaps is None:
        raise InputError("This model was not tried in gaps. Give one from choose_model.")
    tests, mean, deviation = model.in_gaps
    return Predictions(model, model.sites[tests], mean, deviation)


def predict(model: Model, unseen: SiteTable) -> Predictions:
    """Sites of which the model knows nothing, from those that it knows."""
    transform, unseen = model.transform, as_sites(unseen)
    if model.period:
        return _of_angles(model, unseen, predict)
    is_large = len(model.sites) + len(unseen) > _MOST_EXACT_SITES
    prior = model._prior_at(unseen)
    posterior = condition(prior, model.observations, neighbours=NEIGHBOURS if is_large else None)
    # Their values set only the size of their noise, and must lie where the transform is defined.
    usable = unseen.value.clip(model.sites.value.min(), model.sites.value.max())
    variance = np.asarray(posterior.variance) + transform.noise(usable, unseen.noise) ** 2
    return Predictions(model, unseen, np.asarray(posterior.mean), np.sqrt(variance))


def _of_angles(
    model: Model, sites: SiteTable, of_part: Callable[[Model, SiteTable], Predictions]
) -> Predictions:
    """From the cosines and the sines. Each angle is within half a turn of the site's own."""
    period = model.period or 0.0
    plain = dataclasses.replace(model, period=None, trend=model.trend or Trend.constant())
    cosine, sine = (
        of_part(
            dataclasses.replace(plain, sites=part_of(model.sites, period, axis)),
            part_of(sites, period, axis),
        )
        for axis in (1, 1j)
    )
    vectors = cosine.mean + 1j * sine.mean
    turns = cosine.deviation / abs(vectors).clip(1e-12) / (2 * np.pi)
    mean = nearest_turn(as_angles(vectors, period), sites.value, period)
    return Predictions(model, sites, mean, period * turns.clip(max=_NO_DIRECTION))


def outlier_reasons(one_by_one: Predictions) -> np.ndarray:
    """For each site, why it is suspect; empty if it is not."""
    value = one_by_one.sites.value
    low, high = np.quantile(value, 0.1, method="higher"), np.quantile(value, 0.9, method="lower")
    is_censored = one_by_one.model.transform.observe(value, np.zeros(value.size))[1] > 0
    if is_censored.any() and not is_censored.all():
        low, high = np.quantile(value[~is_censored], [0.1, 0.9], method="nearest")
    is_extreme = (np.maximum(value - high, low - value) > _FENCE * (high - low)) & (high > low)
    is_extreme &= one_by_one.model.period is None
    transformed = one_by_one.model.transform.forward(value)
    spread = transformed.std()
    if period := one_by_one.model.period:
        spread = as_vectors(value, period).std() * period / (2 * np.pi)
    by_chance = -special.ndtri(_FALSE_ALARM / 2 / value.size) * one_by_one.deviation
    is_unlike = abs(transformed - one_by_one.mean) > by_chance.clip(_HARMLESS * spread)
    return np.select(
        [is_censored, is_extreme, is_unlike], ["", "extreme value", "unlike its neighbours"], ""
    )
