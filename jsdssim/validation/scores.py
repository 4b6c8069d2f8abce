"""Scores of probabilistic predictions against the values that came true."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike
from scipy import special

from jsdssim._checks.arrays import as_host_floats, require, require_float64
from jsdssim.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

Levels = ArrayLike | Sequence[float]
LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)


def score_gaussian(
    values: ArrayLike, mean: ArrayLike, deviation: ArrayLike, *, levels: Levels = LEVELS
) -> "xr.Dataset":
    """Score Gaussian predictions of some values.

    Parameters
    ----------
    values
        What came true, one per datum.
    mean, deviation
        The predictions. For noisy values, the deviation must include the noise.
    levels
        The probabilities of the central intervals to check.

    Returns
    -------
    xarray.Dataset
        On `datum`: `value`, `prediction`, `deviation`, `error` (value less prediction),
        `standardised` (error over deviation) and `crps`. On `level`: `coverage`, the share of
        values inside the interval. And the numbers `bias`, `rms_error`, `median_absolute_error`,
        `rms_standardised` (ideally 1) and `mean_crps`.
    """
    require_float64()
    values = _finite("values", values, 1)
    mean, deviation = (
        _like(name, array, values) for name, array in (("mean", mean), ("deviation", deviation))
    )
    require("deviation", deviation, lambda s: s > 0, "positive", "Include the noise in it.")
    levels = as_levels(levels)
    half_widths = special.ndtri((1 + levels) / 2)
    coverage = np.mean(abs(values - mean) / deviation <= half_widths[:, None], axis=1)
    crps = _crps(values - mean, deviation, special.ndtr, np)
    return _dataset(values, mean, deviation, crps, levels, coverage)


def score_ensemble(
    values: ArrayLike, ensemble: ArrayLike, *, levels: Levels = LEVELS
) -> "xr.Dataset":
    """Score an ensemble of shape `(n_realizations, n_values)`, whatever its distribution.

    For noisy values, add noise to the realizations first. The result is that of `score_gaussian`,
    with the ensemble's mean and deviation, and with each value's `rank`: how many realizations lie
    below it. The CRPS and the coverage are free of the bias of a small ensemble. Where all
    realizations agree, `standardised` is 0 if they are right and else infinite.
    """
    values, ensemble = _finite("values", values, 1), _finite("ensemble", ensemble, 2)
    count = len(ensemble)
    if count < 2 or ensemble.shape[1] != values.size:
        raise InputError(
            f"ensemble must have two or more rows and one column per value ({values.size}), but "
            f"has shape {ensemble.shape}."
        )
    levels = as_levels(levels)
    departures = np.sort(ensemble - values, axis=0)
    half_spread = (2 * np.arange(count) - count + 1) @ departures / (count * (count - 1))
    crps = abs(departures).mean(axis=0) - half_spread
    coverage = rank_coverage(rank_counts(departures), levels)
    mean, deviation = values + departures.mean(axis=0), departures.std(axis=0, ddof=1)
    scores = _dataset(values, mean, deviation, crps, levels, coverage)
    return scores.assign(rank=("datum", np.sum(departures < 0, axis=0)))


@jax.jit
def gaussian_crps(errors: Any, deviations: Any) -> Array:
    """The continuous ranked probability score of Gaussian predictions, in the errors' unit."""
    return _crps(errors, deviations, norm.cdf, jax.numpy)


def _crps(errors: Any, deviations: Any, cdf: Callable[[Any], Any], xp: Any) -> Any:
    z = errors / deviations
    return deviations * (z * (2 * cdf(z) - 1) + (2**0.5 * xp.exp(-z * z / 2) - 1) / np.sqrt(np.pi))


def rank_counts(departures: np.ndarray) -> np.ndarray:
    """How many values have each rank, from realizations less values. Ties are shared out."""
    below, upto = np.sum(departures < 0, axis=0), np.sum(departures <= 0, axis=0) + 1
    share, size = 1 / (upto - below), len(departures) + 2
    return np.cumsum(np.bincount(below, share, size) - np.bincount(upto, share, size))[:-1]


def rank_coverage(counts: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The share of a rank histogram in its central parts. Each rank is equally wide."""
    edges, shares = np.linspace(0, 1, counts.size + 1), np.r_[0, np.cumsum(counts)] / counts.sum()
    return np.interp((1 + levels) / 2, edges, shares) - np.interp((1 - levels) / 2, edges, shares)


def as_levels(levels: Levels) -> np.ndarray:
    array = as_host_floats("levels", levels).ravel()
    require("levels", array, lambda p: (p > 0) & (p < 1), "between 0 and 1", "For 90 %, give 0.9.")
    return array


def _finite(name: str, value: ArrayLike, ndim: int) -> np.ndarray:
    array = as_host_floats(name, value)
    if array.ndim != ndim or array.size == 0:
        raise InputError(f"{name} must be a {ndim}-D array with entries, not shape {array.shape}.")
    require(name, array, np.isfinite, "finite", "Leave out the missing ones.")
    return array


def _like(name: str, value: ArrayLike, values: np.ndarray) -> np.ndarray:
    if np.shape(value) not in ((), values.shape):
        raise InputError(
            f"{name} must be one number or one per value ({values.size}), but has shape "
            f"{np.shape(value)}."
        )
    return _finite(name, np.broadcast_to(as_host_floats(name, value), values.shape), 1)


def _dataset(
    values: np.ndarray,
    mean: np.ndarray,
    deviation: np.ndarray,
    crps: np.ndarray,
    levels: np.ndarray,
    coverage: np.ndarray,
) -> "xr.Dataset":
    import xarray as xr

    error = values - mean
    with np.errstate(divide="ignore"):
        standardised = error / np.where(error == 0, 1.0, deviation)
    return xr.Dataset(
        {
            "value": ("datum", values),
            "prediction": ("datum", mean),
            "deviation": ("datum", deviation),
            "error": ("datum", error),
            "standardised": ("datum", standardised),
            "crps": ("datum", crps),
            "coverage": ("level", coverage),
            "bias": error.mean(),
            "rms_error": np.sqrt(np.mean(error**2)),
            "median_absolute_error": np.median(abs(error)),
            "rms_standardised": np.sqrt(np.mean(standardised**2)),
            "mean_crps": crps.mean(),
        },
        {"level": levels},
    )
