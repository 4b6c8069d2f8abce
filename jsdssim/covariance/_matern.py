"""The Matérn correlation of any smoothness, at the cost of a closed form."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jsdssim._checks import as_host_floats, is_concrete, require
from jsdssim.covariance._piecewise import TERMS, evaluate
from jsdssim.errors import InputError

# The table is in log r, where the cusp at zero lag is smooth.
_LOG_NEAREST, _LOG_FARTHEST, _STEP = -40.0, 7.0, 1 / 32


def as_smoothness(value: Any) -> float:
    if not is_concrete(value):
        raise InputError(
            "smoothness is a fixed setting, so it cannot be traced or fitted. Give a plain "
            "number, and compare fits at a few values."
        )
    number = as_host_floats("smoothness", value)
    if number.ndim:
        raise InputError(f"smoothness must be one number, but has shape {number.shape}.")
    require("smoothness", number, lambda nu: nu >= 0.01, "positive (at least 0.01)")
    return float(number)


def matern(r: Array, smoothness: float) -> Array:
    """2^(1-ν) / Γ(ν) x^ν K_ν(x) at x = √(2ν) r. An infinite ν gives the limit, e^(-r²/2)."""
    if smoothness == math.inf:
        return jnp.exp(-r * r / 2)
    x = math.sqrt(2 * smoothness) * r
    if smoothness == 0.5:
        return jnp.exp(-x)
    if smoothness == 1.5:
        return (1 + x) * jnp.exp(-x)
    if smoothness == 2.5:
        return (1 + x + x * x / 3) * jnp.exp(-x)
    near, far = r < math.exp(_LOG_NEAREST), r > math.exp(_LOG_FARTHEST)
    position = (jnp.log(jnp.where(near | far, 1.0, r)) - _LOG_NEAREST) / _STEP
    drop = evaluate(jnp.asarray(_drop_table(smoothness)), position)
    return jnp.where(near, 1.0, jnp.where(far, 0.0, 1 - drop))


@functools.lru_cache(maxsize=32)
def _drop_table(smoothness: float) -> np.ndarray:
    """Pieces of 1 - correlation, interpolated at Chebyshev points."""
    offsets = np.polynomial.chebyshev.chebpts1(TERMS) / 2
    centres = np.arange(_LOG_NEAREST, _LOG_FARTHEST + _STEP / 2, _STEP)
    values = np.stack([_drop(np.exp(centres + _STEP * t), smoothness) for t in offsets])
    return np.linalg.solve(np.vander(offsets, increasing=True), values).T


def _drop(r: np.ndarray, nu: float) -> np.ndarray:
    """The mean of 1 - e^(-r²/2u) over u ~ Gamma(ν, 1/ν), by the trapezoid rule in t = log u.

    Unlike the product of a power and a Bessel function, this overflows for no ν and no r.
    """
    step = min(0.2, 0.4 / math.sqrt(nu))
    width = 40 / nu + math.sqrt(80 / nu)
    lowest = max(-width, 2 * _LOG_NEAREST - 5)
    t = lowest + step * np.arange(math.ceil((math.log1p(width) - lowest) / step) + 1)
    weights = np.exp(nu * (t - np.expm1(t)))
    # Below the lowest node the weights are a geometric series, of Gaussians too narrow to see.
    rest = weights[0] * math.exp(-nu * step) / -math.expm1(-nu * step)
    drops = -np.expm1(-np.outer(r * r / 2, np.exp(-t)))
    return ((drops * weights).sum(axis=1) + rest) / (weights.sum() + rest)
