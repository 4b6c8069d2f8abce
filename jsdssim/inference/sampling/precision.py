"""Realizations in float32, and whether that is enough for a posterior."""

import warnings
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jsdssim.errors import InputError, JsdssimWarning
from jsdssim.inference.forward import Forward
from jsdssim.inference.posterior import Posterior
from jsdssim.inference.sampling.paths import random_routes

_DRAWS = 4
# Of the spread or the noise. Rounding this large adds 2 % to a standard deviation.
_COARSE = 0.2
# The spread of so few draws is tiny by chance at one node in a thousand.
_CHANCE = 0.005


def as_dtype(dtype: Any) -> np.dtype:
    for allowed in (np.float64, np.float32):
        if np.dtype(allowed) == dtype:
            return np.dtype(allowed)
    raise InputError(f"dtype must be np.float64 or np.float32, not {dtype!r}.")


def warn_if_too_coarse(posterior: Posterior) -> None:
    """Draw a few realizations in both precisions, once for each posterior, and compare them."""
    if faults := posterior._once("rounding", lambda: list(_faults(posterior))):
        warnings.warn(
            f"float32 cannot resolve this posterior: {' and '.join(faults)}. Use float64.",
            JsdssimWarning,
            stacklevel=4,
        )


def _faults(posterior: Posterior) -> Iterator[str]:
    key = jax.random.key(0)
    route = random_routes(key, np.array(0), posterior)
    full, single = (np.asarray(x, float) for x in _twins(posterior, route, key))
    drawn = np.isfinite(full).all(axis=1)
    full, single = full[drawn], single[drawn]
    if len(full) < 2:
        return
    error, spread = _rms(single - full, axis=0), full.std(axis=0, ddof=1)
    open_ = np.ptp(full, axis=0) > 0
    if open_.any() and (share := np.mean(~(error <= _COARSE * spread)[open_])) > _CHANCE:
        yield f"at {share:.0%} of the nodes its rounding passes a fifth of the standard deviation"
    for number, data in enumerate(() if posterior.prior.in_time else posterior.observations):
        noise = np.sqrt(data.noise_variance)
        made = Forward(data.operator, posterior.prior.grid, getattr(posterior, "engine", None))
        difference = getattr(data.operator, "difference", np.subtract)
        moved = np.array(difference(made(single), made(full)))
        moved[:, made.between] = 0
        noisy = noise > 0
        if noisy.any() and (ratio := _rms(moved[:, noisy] / noise[noisy])) > _COARSE:
            yield f"its rounding changes data set {number} by {ratio:.2g} times their noise"


@eqx.filter_jit
def _twins(posterior: Posterior, route: Any, key: Array) -> tuple[Array, Array]:
    return posterior._in_both_precisions(posterior.plan(route), jax.random.split(key, _DRAWS))


def _rms(values: np.ndarray, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(values**2, axis=axis))
