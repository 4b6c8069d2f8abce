"""The Matérn correlation of any smoothness, at the cost of a closed form."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_floats, as_host_floats, is_concrete, require
from jsdssim._checks.parameters import Held
from jsdssim.covariance._piecewise import TERMS, evaluate
from jsdssim.errors import InputError

# The pieces grow with r, so that the cusp at zero lag is smooth on each.
_LOG_NEAREST, _LOG_FARTHEST, _STEP = -40.0, 7.0, 1 / 16
# For a known smoothness, the leading bits of r² are the number of its piece: no logarithm is taken.
_OCTAVES, _PIECE_BITS = range(-116, 20), 4
LEAST_SQUARE, _MOST_SQUARE = 2.0**_OCTAVES.start, 0.99 * 2.0**_OCTAVES.stop
_LOG_GAUSSIAN = (-19.0, 2.5)  # Beyond these, e^(-r²/2) is 1 or 0 to rounding.
_OFFSETS = np.polynomial.chebyshev.chebpts1(TERMS) / 2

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
    return from_table(jnp.asarray(table_of(smoothness)), within_table(r * r))


def within_table(square: Array) -> Array:
    """r², moved into the first piece, where the correlation is 1, or the last, where it is 0."""
    return jax.lax.clamp(LEAST_SQUARE, square.astype(jnp.float64), _MOST_SQUARE)


def from_table(table: Float[Array, "pieces terms"], square: Array) -> Array:
    """The polynomials of `table_of` at r² that is `within_table`."""
    rest = 52 - _PIECE_BITS
    piece = jax.lax.bitcast_convert_type(square, jnp.int64) >> rest
    centre = jax.lax.bitcast_convert_type((2 * piece + 1) << (rest - 1), jnp.float64)
    row = piece - ((1023 + _OCTAVES.start) << _PIECE_BITS)
    rows = table.at[row].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return _by_horner(rows, square - centre)


def matern_on_host(r: np.ndarray, smoothness: float) -> np.ndarray:
    """`matern` in NumPy, for a search that tries a new smoothness at each step."""

    def evaluate(table: np.ndarray, position: np.ndarray) -> np.ndarray:
        nearest = (position + 0.5).astype(np.int32)
        return _by_horner(table.take(nearest, axis=0, mode="clip"), position - nearest)

    return _look_up(_mixture(float(smoothness)), r, evaluate)


def _look_up(table: Any, r: Any, evaluate: Callable = evaluate) -> Any:
    xp = table.__array_namespace__()
    near, far = r < math.exp(_LOG_NEAREST), r > math.exp(_LOG_FARTHEST)
    position = (xp.log(xp.where(near | far, 1.0, r)) - _LOG_NEAREST) / _STEP
    return xp.where(near, 1.0, xp.where(far, 0.0, 1 - evaluate(table, position)))


def _by_horner(rows: Any, offset: Any) -> Any:
    total = rows[..., -1]
    for term in reversed(range(TERMS - 1)):
        total = total * offset + rows[..., term]
    return total


@jax.custom_jvp
def _of_free_smoothness(r: Array, nu: Array) -> Array:
    return _look_up(_mixed_table(nu), r)


@_of_free_smoothness.defjvp
def _slopes(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # Looked up pair by pair. Reverse mode through the table would scatter into it, which is slow.
    r, nu = primals
    table, change = jax.jvp(_mixed_table, (nu,), (jnp.ones_like(nu),))
    value, by_r = jax.jvp(lambda r: _look_up(table, r), (r,), (jnp.ones_like(r),))
    by_nu = jax.jvp(lambda table: _look_up(table, r), (table,), (change,))[1]
    return value, by_r * tangents[0] + by_nu * tangents[1]


def _mixture(nu: Any) -> Any:
    """Pieces of 1 - correlation in log r, in NumPy or JAX, by the rule of `table_of`. Each
    Gaussian of the mixture is one table shifted by some pieces, so the mixture is a convolution."""
    xp: Any = np if isinstance(nu, float) else jnp
    gaussian = _gaussian_table()
    pieces = round((_LOG_FARTHEST - _LOG_NEAREST) / _STEP) + 1
    step = 2 * _STEP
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
    centres = np.arange(_LOG_GAUSSIAN[0], _LOG_GAUSSIAN[1] + _STEP / 2, _STEP)
    r = np.exp(centres[:, None] + _STEP * _OFFSETS)
    return _polynomials(-np.expm1(-r * r / 2))


@functools.lru_cache(maxsize=32)
def table_of(nu: float) -> np.ndarray:
    """Pieces of the correlation, in powers of r² less the piece's centre.

    It is the mean of e^(-r²/2u) over u ~ Gamma(ν, 1/ν), by the trapezoid rule in t = log u.
    Unlike the product of a power and a Bessel function, it overflows for no ν and no r.
    """
    # Doubling r² moves each Gaussian by a whole number of nodes, so the octaves share them.
    per_octave = math.ceil(math.log(2) / min(0.2, 0.4 / math.sqrt(nu)))
    step, width = math.log(2) / per_octave, 40 / nu + math.sqrt(80 / nu)
    lowest = max(-width, 2 * _LOG_NEAREST - 5)
    nodes = np.arange(math.floor(lowest / step), math.ceil(math.log1p(width) / step) + 1)
    weights = np.exp(nu * (step * nodes - np.expm1(step * nodes)))
    # Below the lowest node the weights are a geometric series, of Gaussians too narrow to see.
    rest = weights[0] * math.exp(-nu * step) / -math.expm1(-nu * step)

    octaves, count = np.array(_OCTAVES), 2**_PIECE_BITS
    shifts, which = np.unique(per_octave * octaves[:, None] - nodes, return_inverse=True)
    mixture = np.zeros((octaves.size, shifts.size))
    np.put_along_axis(mixture, which.reshape(octaves.size, -1), weights, axis=1)
    squares = 1 + (np.arange(count)[:, None] + 0.5 + _OFFSETS) / count
    drops = mixture @ -np.expm1(-np.outer(np.exp(step * shifts), squares / 2))
    pieces = np.eye(TERMS)[0] - _polynomials(
        (drops.reshape(-1, TERMS) + rest) / (weights.sum() + rest)
    )
    pieces[0], pieces[-1] = np.eye(TERMS)[0], 0
    return pieces * np.repeat(count / 2.0**octaves, count)[:, None] ** np.arange(TERMS)


def _polynomials(values: np.ndarray) -> np.ndarray:
    """For each row of values at the Chebyshev points `_OFFSETS`, its coefficients."""
    return np.linalg.solve(np.vander(_OFFSETS, increasing=True), values.T).T
