"""The harmonics themselves, at given points."""

from functools import partial

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_count, as_positions
from jsdssim._checks.limits import check_limit
from jsdssim.harmonics.blocks import AnyArray, namespace, recur

# cos(lat)^m would underflow from degree 1,800 on, at latitudes where it still matters.
_HEADROOM = 2.0**830


def as_degree(max_degree: int) -> int:
    degree = as_count("max_degree", max_degree, 0)
    check_limit("degree", degree)
    return degree


def columns(max_degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each column of `basis`: 0 for cosine or 1 for sine, the degree, and the order."""
    degree = np.repeat(np.arange(max_degree + 1), 2 * np.arange(max_degree + 1) + 1)
    place = np.arange(degree.size) - degree**2
    return ((place > 0) & (place % 2 == 0)).astype(int), degree, (place + 1) // 2


def legendre(lat: Float[AnyArray, " k"], max_degree: int) -> Float[AnyArray, "degree order k"]:
    """The Schmidt functions P_n^m(sin lat); zero where m > n."""
    xp, m = namespace(lat), np.arange(max_degree + 1.0)
    sectoral = np.sqrt(np.cumprod(np.where(m < 2, 1, 1 - 0.5 / np.maximum(m, 1))))
    sin, cos = xp.sin(xp.radians(lat)), xp.cos(xp.radians(lat))
    order = m[:, None]

    def next_degree(state: tuple, n: AnyArray, factor: AnyArray) -> tuple[tuple, AnyArray]:
        second_last, last, cos_power, last_root = state
        root = xp.sqrt(xp.maximum(n**2 - order**2, 1))
        upward = ((2 * n - 1) * sin * last - last_root * second_last) / root
        current = xp.where(n == order, factor * cos_power, upward)
        return (last, current, cos_power * cos, root), current / _HEADROOM

    zero = xp.zeros((max_degree + 1, lat.size))
    start = (zero, zero, xp.full(lat.size, _HEADROOM, float), xp.ones_like(order))
    return recur(next_degree, start, m, sectoral)


def waves(lon: Float[AnyArray, "..."], max_degree: int) -> Float[AnyArray, "order 2 ..."]:
    """cos(m lon) and sin(m lon), by repeated rotation: XLA would redo a cosine for each use."""
    xp = namespace(lon)
    cos, sin = xp.cos(xp.radians(lon)), xp.sin(xp.radians(lon))

    def rotate(wave: AnyArray, _: AnyArray) -> tuple[AnyArray, AnyArray]:
        return xp.stack([wave[0] * cos - wave[1] * sin, wave[1] * cos + wave[0] * sin]), wave

    start = xp.stack([xp.ones_like(cos), xp.zeros_like(cos)])
    return recur(rotate, start, np.arange(max_degree + 1))


@partial(jax.jit, static_argnums=2)
def harmonic_rows(lat: Array, lon: Array, max_degree: int) -> Float[Array, "harmonic k"]:
    """The transpose of `basis`, without its checks."""
    sine, degree, order = columns(max_degree)
    return legendre(lat, max_degree)[degree, order] * waves(lon, max_degree)[order, sine]


def basis(lat: ArrayLike, lon: ArrayLike, max_degree: int) -> Float[Array, "n harmonics"]:
    """Every harmonic up to `max_degree` at n points, as an `(n, (max_degree + 1)²)` matrix.

    The columns run g₀⁰, g₁⁰, g₁¹, h₁¹, g₂⁰, g₂¹, h₂¹, g₂², h₂² and so on, as in `pack`.
    """
    return harmonic_rows(*as_positions(lat, lon), as_degree(max_degree)).T
