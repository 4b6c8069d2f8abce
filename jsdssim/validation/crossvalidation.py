"""Cross-validation as a diagnostic."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from jsdssim.errors import InputError, NotPositiveDefiniteError
from jsdssim.inference.conditioning import EngineChoice, chosen_engine, held_out
from jsdssim.inference.gaussian.problem import as_data_sets
from jsdssim.model import Observations, Prior
from jsdssim.validation.folds import Blocks, block_numbers, positions_of
from jsdssim.validation.outcomes import left_out_outcomes, score_outcomes
from jsdssim.validation.scores import LEVELS, Levels, as_levels, score_gaussian

if TYPE_CHECKING:
    import xarray as xr


def cross_validate(
    prior: Prior,
    *observations: Observations,
    blocks: Blocks = None,
    neighbours: int | None = None,
    levels: Levels = LEVELS,
    engine: EngineChoice = "auto",
) -> "xr.Dataset":
    """Predict each datum from the others by kriging, in closed form, and score the predictions.

    The lookup table plays no part. Trend and nuisance amplitudes are estimated without the datum.

    Parameters
    ----------
    prior, observations
        As in `condition`.
    blocks
        What is left out with each datum: nothing more, by default; its spatial block, given the
        blocks' size in degrees; or all data with its label, given one label per datum.
    engine, neighbours
        As in `condition`. The neighbourhood engine takes any number of point data.
    levels
        The probabilities of the central intervals to check.

    Returns
    -------
    xarray.Dataset
        As from `score_gaussian`, with the data sets one after another. Each datum has its
        `data_set` and `block` as coordinates, and `lat` and `lon` if all data have positions.
        Data with a likelihood add each datum's `log_probability`, and their mean `log_score`.
        Yes-or-no data, binomial data and classes add each `probability`, and the Brier score and
        the reliability diagram of `score_probabilities`.
    """
    as_data_sets(observations)
    engine = chosen_engine(engine, neighbours)
    levels, block = as_levels(levels), block_numbers(observations, blocks)
    latent = None
    if type(prior) is Prior and any(data._is_matched for data in observations):
        errors, deviations, latent = left_out_outcomes(prior, observations, block, engine)
    else:
        errors, deviations = jax.device_get(held_out(prior, observations, block, engine))
    _require_sound(errors, deviations, prior, observations)
    values = np.concatenate([data.values for data in observations])
    sets = np.repeat(np.arange(len(observations)), [data.size for data in observations])
    coordinates = {"data_set": sets, "block": block}
    if places := positions_of(observations):
        coordinates["lat"], coordinates["lon"] = places
    scores = score_gaussian(values, values - errors, deviations, levels=levels)
    if latent is not None:
        scores = scores.merge(score_outcomes(observations, latent))
    return scores.assign_coords({name: ("datum", c) for name, c in coordinates.items()})


def _require_sound(
    errors: np.ndarray, deviations: np.ndarray, prior: Prior, observations: tuple[Observations, ...]
) -> None:
    if (deviations == 0).any():
        raise InputError(
            f"Datum {np.argmin(deviations)} is exact, and follows from the others, which leaves "
            "nothing to predict. Leave it out, or give the data noise."
        )
    failed = ~np.isfinite(errors + deviations)
    if not failed.any():
        return
    if prior.has_trend or any(data.nuisance is not None for data in observations):
        raise InputError(
            "The data that are left do not determine the trend or nuisance terms, or the "
            f"covariance is not valid: {failed.sum()} predictions fail, first that of datum "
            f"{failed.argmax()}. Use smaller blocks or fewer terms."
        )
    raise NotPositiveDefiniteError(
        "The data's covariance is not positive definite. Check the covariance model, add a "
        "nugget, or give the data noise."
    )
