"""The Matérn correlation of any smoothness, at the cost of a closed form."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jsdssim._checks.arrays import as_floats, as_host_floats, is_concrete, require
from jsdssim._checks.parameters import Held
from jsdssim.covariance._piecewise import TERMS, evaluate
from jsdssim.errors import InputError

# The table is in log r, where the cusp at zero lag is smooth.
_LOG_NEAREST, _LOG_FARTHEST, _STEP = -40.0, 7.0, 1 / 32
_FREE_STEP = 1 / 16
_LOG_GAUSSIAN = (-19.0, 2.5)  # Beyond these, e^(-r²/2) is 1 or 0 to rounding.

FREE_SMOOTHNESS = (0.05, 30.0)


def as_smoothness(value: ArrayLike) -> float:
    if not is_concrete(value):
        raise InputError(
            "This smoothness cannot be traced or fitted, unlike that of a Matérn model of the "
            "chord. Give a plain number, and compare fits at a few values."
        )
    number = as_host_floats("smoothness", value)
    if number.ndim:
        raise InputError(f"smoothness must be one number, but has shape {number.shape}.")
    require("smoothness", number, lambda nu: nu >= 0.01, "positive (at least 0.01)")
    return float(number)


def as_held_smoothness(value: ArrayLike) -> float | Array:
    """A known smoothness stays out of every trace, so that the closed forms can be used."""
    return Held(as_smoothness(value)) if is_concrete(value) else as_floats("smoothness", value, 0)


def matern(r: Array, smoothness: float | Array) -> Array:
    """2^(1-ν) / Γ(ν) x^ν K_ν(x) at x = √(2ν) r. An infinite ν gives the limit, e^(-r²/2)."""
    if not isinstance(smoothness, float):
        return _of_free_smoothness(r, smoothness)
    if smoothness == math.inf:
        return jnp.exp(-r * r / 2)
    x = math.sqrt(2 * smoothness) * r
    if smoothness == 0.5:
        return jnp.exp(-x)
    if smoothness == 1.5:
        return (1 + x) * jnp.exp(-x)
    if smoothness == 2.5:
        return (1 + x + x * x / 3) * jnp.exp(-x)
    return _look_up(jnp.asarray(_drop_table(smoothness)), r, _STEP, _by_horner)


def matern_on_host(r: np.ndarray, smoothness: float) -> np.ndarray:
    """`matern` in NumPy, for a search that tries a new smoothness at each step."""
    return _look_up(_mixture(float(smoothness)), r, _FREE_STEP, _by_horner)


def _look_up(table: Any, r: Any, step: float, evaluate: Callable = evaluate) -> Any:
    xp = table.__array_namespace__()
    near, far = r < math.exp(_LOG_NEAREST), r > math.exp(_LOG_FARTHEST)
    position = (xp.log(xp.where(near | far, 1.0, r)) - _LOG_NEAREST) / step
    return xp.where(near, 1.0, xp.where(far, 0.0, 1 - evaluate(table, position)))


def _by_horner(table: Array, position: Array) -> Array:
    """As `evaluate`, and faster where the table has no gradient."""
    nearest = (position + 0.5).astype(jnp.int32)
    rows = table.take(nearest, axis=0, mode="clip")
    offset, total = position - nearest, rows[..., -1]
    for term in reversed(range(TERMS - 1)):
        total = total * offset + rows[..., term]
    return total


@jax.custom_jvp
def _of_free_smoothness(r: Array, nu: Array) -> Array:
    return _look_up(_mixed_table(nu), r, _FREE_STEP)


@_of_free_smoothness.defjvp
def _slopes(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # Looked up pair by pair. Reverse mode through the table would scatter into it, which is slow.
    (r, nu), look_up = primals, functools.partial(_look_up, step=_FREE_STEP)
    table, change = jax.jvp(_mixed_table, (nu,), (jnp.ones_like(nu),))
    value, by_r = jax.jvp(lambda r: look_up(table, r), (r,), (jnp.ones_like(r),))
    by_nu = jax.jvp(lambda table: look_up(table, r), (table,), (change,))[1]
    return value, by_r * tangents[0] + by_nu * tangents[1]


def _mixture(nu: Any) -> Any:
    """As `_drop_table`, in NumPy or JAX. With the rule's nodes in step with the pieces, each
    Gaussian of the mixture is one table shifted by some pieces, so the mixture is a convolution."""
    xp: Any = np if isinstance(nu, float) else jnp
    gaussian = _gaussian_table()
    pieces = round((_LOG_FARTHEST - _LOG_NEAREST) / _FREE_STEP) + 1
    step = 2 * _FREE_STEP
    t = 2 * (_LOG_NEAREST - _LOG_GAUSSIAN[1]) + step * np.arange(pieces + len(gaussian) - 1)
    weights = xp.exp(nu * (t - np.expm1(t)))
    rest = weights[0] / xp.expm1(nu * step)
    narrower = rest + xp.cumsum(weights) - weights
    if xp is np:
        table = np.stack([np.convolve(weights, term, "valid") for term in gaussian.T], axis=1)
    else:
        table = weights[jnp.arange(pieces)[:, None] + jnp.arange(len(gaussian))] @ gaussian[::-1]
    table += narrower[:pieces, None] * np.eye(TERMS)[0]
    valid = (nu >= FREE_SMOOTHNESS[0]) & (nu <= FREE_SMOOTHNESS[1])
    return table / xp.where(valid, weights.sum() + rest, np.nan)


_mixed_table = jax.jit(_mixture)


@functools.cache
def _gaussian_table() -> np.ndarray:
    centres = np.arange(_LOG_GAUSSIAN[0], _LOG_GAUSSIAN[1] + _FREE_STEP / 2, _FREE_STEP)
    return _pieces(lambda r: -np.expm1(-r * r / 2), centres, _FREE_STEP)


@functools.lru_cache(maxsize=32)
def _drop_table(smoothness: float) -> np.ndarray:
    """Pieces of 1 - correlation."""
    centres = np.arange(_LOG_NEAREST, _LOG_FARTHEST + _STEP / 2, _STEP)
    return _pieces(lambda r: _drop(r, smoothness), centres, _STEP)


def _pieces(
    function: Callable[[np.ndarray], np.ndarray], centres: np.ndarray, step: float
) -> np.ndarray:
    """Polynomials in log r around `centres`, interpolated at Chebyshev points."""
    offsets = np.polynomial.chebyshev.chebpts1(TERMS) / 2
    values = np.stack([function(np.exp(centres + step * t)) for t in offsets])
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
