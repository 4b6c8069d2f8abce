"""Realizations in float32, and whether that is enough for a posterior."""

import warnings
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jsdssim._memo import remembered
from jsdssim.errors import InputError, JsdssimWarning
from jsdssim.geometry.sites import OFF_NODE
from jsdssim.inference.posterior import Posterior
from jsdssim.inference.sampling.paths import random_routes
from jsdssim.model import Points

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
    if faults := remembered(posterior, "rounding", lambda: list(_faults(posterior))):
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
    for number, data in enumerate(posterior.observations):
        noise = np.sqrt(data.noise_variance)
        if isinstance(data.operator, Points):
            sites = posterior.prior.locate(data.operator)
            starts = np.array([nodes.start for nodes in posterior.prior._layout.slices.values()])
            on_node = np.asarray(sites.node) != OFF_NODE
            moved = (single - full)[:, starts[np.asarray(sites.layer)] + sites.node] * on_node
        else:
            made = np.asarray(posterior._predict(data.operator, np.vstack([single, full])))
            difference = getattr(data.operator, "difference", np.subtract)
            moved = np.asarray(difference(made[: len(full)], made[len(full) :]))
        noisy = noise > 0
        if noisy.any() and (ratio := _rms(moved[:, noisy] / noise[noisy])) > _COARSE:
            yield f"its rounding changes data set {number} by {ratio:.2g} times their noise"


@eqx.filter_jit
def _twins(posterior: Posterior, route: Any, key: Array) -> tuple[Array, Array]:
    return posterior._in_both_precisions(posterior.plan(route), jax.random.split(key, _DRAWS))


def _rms(values: np.ndarray, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(values**2, axis=axis))
