"""Choosing a model that wild values do not sway, and heavy-tailed noise to go with it."""

from collections.abc import Callable

import numpy as np
from scipy import special

from jsdssim.points.model import Model
from jsdssim.points.predictions import Predictions, left_out, outlier_reasons, predict
from jsdssim.points.sites import SiteTable

DEGREES_OF_FREEDOM = 4.0

_ROUNDS = 3
_FAR = 4.0  # robust standard deviations
_MOST_SUSPECTS = 0.25
_SETTLED = 0.1  # The share of the suspects that may still change.
# Of the error of predicting a site from the others. Student's t of this scale adds a few per cent
# to that variance, and lets go of a value that is missed by more than about 4.5 times the error.
_SCALE = 0.3


def without_suspects(
    choose: Callable[[SiteTable], Model], sites: SiteTable
) -> tuple[Model, Predictions, np.ndarray]:
    """The model of the sites that are not suspect, all sites' predictions, and each one's fault.

    Wild values widen the intervals that would show them up, so the model is chosen again without
    those that stand out, and then judges all sites anew.
    """
    model, is_suspect = choose(sites), np.zeros(len(sites), bool)
    for remaining in reversed(range(_ROUNDS)):
        found = _from_others(model, sites, is_suspect)
        reasons = _reasons(found, is_suspect)
        changed = np.count_nonzero((reasons != "") != is_suspect)
        if changed <= _SETTLED * is_suspect.sum() or not remaining:
            break
        is_suspect = reasons != ""
        model = choose(sites[~is_suspect])
    reasons = np.where(reasons == "", "swayed the model", reasons)
    return model, found, np.where(is_suspect, reasons, "")


def noise_scale(one_by_one: Predictions) -> float:
    """The scale that is added to each site's noise, in the transformed values."""
    deviations = one_by_one.deviation[one_by_one.deviation > 0]
    return _SCALE * float(np.median(deviations))


def within_transform(model: Model, values: np.ndarray) -> np.ndarray:
    """Whether each value has a transformed one."""
    if model.transform_name == "normal_scores":
        return (values >= model.sites.value.min()) & (values <= model.sites.value.max())
    if model.transform_name == "logit":
        return (values > model.transform.limits[0]) & (values < model.transform.limits[1])
    return (values > 0) | (model.transform_name != "log")


def _from_others(model: Model, sites: SiteTable, is_suspect: np.ndarray) -> Predictions:
    moments = np.empty((2, len(sites)))
    kept = left_out(model)
    moments[:, ~is_suspect] = kept.mean, kept.deviation
    if is_suspect.any():
        others = predict(model, sites[is_suspect])
        moments[:, is_suspect] = others.mean, others.deviation
    return Predictions(model, sites, *moments)


def _reasons(found: Predictions, is_suspect: np.ndarray) -> np.ndarray:
    model, value = found.model, found.sites.value
    usable = within_transform(model, value)
    own = Predictions(model, found.sites[usable], found.mean[usable], found.deviation[usable])
    scores, censoring = model.transform.observe(value[usable], np.zeros(usable.sum()))
    errors = abs(scores - own.mean) / np.where(own.deviation > 0, own.deviation, np.inf)
    judged = (censoring == 0) & ~is_suspect[usable]
    spread = np.median(errors[judged]) / special.ndtri(0.75) if judged.any() else 1.0
    limit = max(_FAR * spread, float(np.quantile(errors, 1 - _MOST_SUSPECTS)))
    usual = outlier_reasons(own)
    reasons = np.full(value.size, "extreme value", usual.dtype)
    is_far = (errors > limit) & (censoring == 0) & (usual == "")
    reasons[usable] = np.where(is_far, "unlike its neighbours", usual)
    return reasons
