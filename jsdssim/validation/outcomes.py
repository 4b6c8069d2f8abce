"""Proper scores for data that are not a value with Gaussian noise."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy import special

from jsdssim._checks.arrays import as_count, as_host_floats, require
from jsdssim.engines import Engine
from jsdssim.engines.base import Task
from jsdssim.errors import InputError
from jsdssim.inference.approximate.classes import by_field, n_fields
from jsdssim.inference.approximate.pseudo_data import Approximation
from jsdssim.inference.conditioning import JITTER, held_out
from jsdssim.inference.gaussian.outline import chosen_for
from jsdssim.likelihoods import Binomial, Categorical, Likelihood
from jsdssim.model import Observations, Prior

if TYPE_CHECKING:
    import xarray as xr


def score_probabilities(
    values: ArrayLike, probability: ArrayLike, trials: ArrayLike = 1, *, bins: int = 10
) -> "xr.Dataset":
    """Score predicted probabilities against what came true.

    Parameters
    ----------
    values
        0 or 1, the cases among the `trials`, or the number of each datum's class.
    probability
        That of a yes for each datum, or for classes an array `(n_classes, n_data)`.
    bins
        How many intervals of probability the reliability diagram has.

    Returns
    -------
    xarray.Dataset
        `brier_score`, the mean squared error of a trial's probability (summed over classes), and
        `log_score`, the mean log probability of a value; also `brier_score_of_constant`. On `bin`:
        the mean `stated` probability, the `frequency` that was found, and the `count` of trials.
    """
    import xarray as xr

    values, chance = as_host_floats("values", values), as_host_floats("probability", probability)
    if values.ndim != 1 or not values.size or chance.shape[-1:] != values.shape or chance.ndim > 2:
        raise InputError(
            f"values has shape {values.shape}, and probability {chance.shape}. Give one "
            "probability for each value, or a row of them for each class."
        )
    require("probability", chance, lambda p: (p >= 0) & (p <= 1), "between 0 and 1")
    likelihood = Binomial(trials)
    likelihood._require_size(values.size)
    count = np.broadcast_to(np.asarray(likelihood.trials), chance.shape)
    if chance.ndim == 2:
        Categorical(len(chance)).check(values)  # type: ignore[arg-type]
        require("trials", count, lambda n: n == 1, "1 for classes", "Give a row for each trial.")
        require("The sum over the classes", chance.sum(axis=0), lambda p: abs(p - 1) < 1e-3, "1")
        cases = 1.0 * (values == np.arange(len(chance))[:, None])
        logs = special.xlogy(cases, chance).sum(axis=0)
    else:
        likelihood.check(values)  # type: ignore[arg-type]
        cases, ways = values, -np.log1p(count) - special.betaln(values + 1, count - values + 1)
        logs = ways + special.xlogy(cases, chance) + special.xlog1py(count - cases, -chance)
    n_trials = count.sum() / (chance.size // values.size)

    def brier(p: np.ndarray) -> float:
        return np.sum(cases * (1 - p) ** 2 + (count - cases) * p**2) / n_trials

    which = (chance * as_count("bins", bins)).astype(int).clip(max=bins - 1).ravel()
    total, stated, found = (
        np.bincount(which, x.ravel(), bins) for x in (count, count * chance, cases)
    )
    filled = np.flatnonzero(total)
    return xr.Dataset(
        {
            "brier_score": brier(chance),
            "brier_score_of_constant": brier(cases.sum(axis=-1, keepdims=True) / n_trials),
            "log_score": logs.mean(),
            "stated": ("bin", stated[filled] / total[filled]),
            "frequency": ("bin", found[filled] / total[filled]),
            "count": ("bin", total[filled]),
        },
        {"bin": filled},
    )


class Latent(NamedTuple):
    """What is predicted of each datum's latent value. Classes have their fields end to end."""

    mean: np.ndarray
    deviation: np.ndarray


def latent_left_out(
    prior: Prior,
    observations: tuple[Observations, ...],
    pseudo_data: tuple[Observations, ...],
    block: np.ndarray,
    engine: Engine,
) -> list[Latent]:
    """For each data set, from the pseudo-data in the other blocks. Its own noise is included."""
    ends = np.cumsum([data.size for data in observations])[:-1]
    found = np.split(np.array(held_out(prior, pseudo_data, block, engine)), ends, axis=1)
    each = []
    for data, pseudo, (errors, deviations) in zip(observations, pseudo_data, found, strict=True):
        added = np.asarray(pseudo.noise_variance) - np.asarray(data.noise_variance)
        variance = np.maximum(deviations**2 - added, 1e-14 * deviations**2)
        each.append(Latent(np.asarray(pseudo.values) - errors, np.sqrt(variance)))
    return each


def left_out_outcomes(
    prior: Prior, observations: tuple[Observations, ...], block: np.ndarray, engine: Engine
) -> tuple[np.ndarray, np.ndarray, list[Latent]]:
    """Errors and deviations as from `held_out`, and each data set's latent predictions.

    For classes on several fields, the former are those of the first field.
    """
    widths, sizes = [n_fields(data) for data in observations], [data.size for data in observations]
    labels = np.split(block, np.cumsum(sizes)[:-1])
    block = np.concatenate([np.tile(own, n) for own, n in zip(labels, widths, strict=True)])
    prior, sets = by_field(prior, observations, every_row=True)
    engine = chosen_for(engine, prior, sets, JITTER, Task("held_out"))
    found = Approximation.of(prior, sets, engine, JITTER, "held_out")
    latent = latent_left_out(prior, sets, found.sets, block, engine)
    errors, deviations = [], []
    for data, pseudo, (mean, deviation) in zip(sets, found.sets, latent, strict=True):
        added = np.asarray(pseudo.noise_variance) - np.asarray(data.noise_variance)
        errors.append(np.asarray(pseudo.values) - mean)
        deviations.append(np.sqrt(deviation**2 + added))
    both = np.array(found.held_out(np.hstack(errors), np.hstack(deviations)))  # type: ignore[arg-type]
    is_first = np.concatenate(
        [np.arange(n * size) < size for n, size in zip(widths, sizes, strict=True)]
    )
    starts = np.cumsum([0, *widths])
    joined = [Latent(*np.hstack(latent[a:b])) for a, b in itertools.pairwise(starts)]
    return both[0, is_first], both[1, is_first], joined


def score_outcomes(observations: Sequence[Observations], latent: Sequence[Latent]) -> "xr.Dataset":
    """The log probability of each datum, and where all are alike the scores of probabilities."""
    import xarray as xr

    logs, chances, trials = [], [], []
    for data, (mean, deviation) in zip(observations, latent, strict=True):
        own, values = data.likelihood, np.asarray(data.values)
        chance = None
        if isinstance(own, Categorical):
            chance = np.asarray(own.mean_response(mean, deviation))
            logs.append(np.log(chance[values.astype(int), np.arange(data.size)].clip(1e-300)))
        elif data._is_matched:
            logs.append(np.asarray(_log_probability(own, data.values, mean, deviation)))
        else:
            z = (values - mean) / deviation
            is_known = data.is_linear_gaussian
            logs.append(
                np.where(is_known, -z * z / 2 - np.log(2 * np.pi * deviation**2) / 2, np.nan)
            )
        if isinstance(own, Binomial):
            chance = np.asarray(own.mean_response(mean, deviation))
        chances.append(chance)
        trials.append(np.broadcast_to(getattr(own, "trials", 1), data.size))
    scores = xr.Dataset()
    if len({None if x is None else x.shape[:-1] for x in chances}) == 1 and chances[0] is not None:
        values, each = np.hstack([data.values for data in observations]), np.hstack(chances)  # type: ignore[arg-type]
        scores = score_probabilities(values, each.clip(0, 1), np.hstack(trials))
        scores["probability"] = ("class", "datum")[-each.ndim :], each
    return scores.assign(
        log_probability=("datum", np.hstack(logs)), log_score=np.nanmean(np.hstack(logs))
    )


@eqx.filter_jit
def _log_probability(
    likelihood: Likelihood | Any, values: Array, mean: Any, deviation: Any
) -> Array:
    return likelihood.tilted(values, mean, jax.lax.square(deviation)).log_mass
