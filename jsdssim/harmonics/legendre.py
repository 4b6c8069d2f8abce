"""The harmonics themselves, at given places."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks import as_count, as_positions
from jsdssim.errors import TooLargeError

HIGHEST_DEGREE = 1800
"""Past this, the start of the recurrence underflows at latitudes where it still matters."""


def as_degree(max_degree: Any) -> int:
    degree = as_count("max_degree", max_degree, 0)
    if degree > HIGHEST_DEGREE:
        raise TooLargeError(
            f"Harmonics are accurate up to degree {HIGHEST_DEGREE}, but degree {degree} was asked "
            "for. Use a lower max_degree, or cut the coefficients."
        )
    return degree


def columns(max_degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each column of `basis`: 0 for cosine or 1 for sine, the degree, and the order."""
    degree = np.repeat(np.arange(max_degree + 1), 2 * np.arange(max_degree + 1) + 1)
    place = np.arange(degree.size) - degree**2
    return ((place > 0) & (place % 2 == 0)).astype(int), degree, (place + 1) // 2


def legendre(lat: Float[Array, " k"], max_degree: int) -> Float[Array, "degree order k"]:
    """The Schmidt functions P_n^m(sin lat); zero where m > n."""
    n, m = np.ogrid[: max_degree + 1, : max_degree + 1]
    scale = (m < n) / np.sqrt(np.maximum(n**2 - m**2, 1))
    from_last = (2 * n - 1) * scale
    from_second_last = np.sqrt(np.maximum((n - 1) ** 2 - m**2, 0)) * scale
    diagonal = np.diag(np.sqrt(np.cumprod(np.where(m[0] < 2, 1, 1 - 0.5 / np.maximum(m[0], 1)))))
    sin, cos = jnp.sin(jnp.radians(lat)), jnp.cos(jnp.radians(lat))

    def next_degree(state: tuple[Array, ...], factors: tuple[Array, ...]) -> tuple[tuple, Array]:
        second_last, last, cos_power = state
        a, b, c = (factor[:, None] for factor in factors)
        current = a * sin * last - b * second_last + c * cos_power
        return (last, current, cos_power * cos), current

    zero = jnp.zeros((max_degree + 1, lat.size))
    factors: Any = (from_last, from_second_last, diagonal)
    return jax.lax.scan(next_degree, (zero, zero, jnp.ones_like(cos)), factors)[1]


def waves(lon: Float[Array, " k"], max_degree: int) -> Float[Array, "2 order k"]:
    """cos(m lon) and sin(m lon)."""
    phase = np.arange(max_degree + 1)[:, None] * jnp.radians(lon)
    return jnp.stack([jnp.cos(phase), jnp.sin(phase)])


@partial(jax.jit, static_argnums=2)
def harmonic_rows(lat: Array, lon: Array, max_degree: int) -> Float[Array, "harmonic k"]:
    """The transpose of `basis`, without its checks."""
    sine, degree, order = columns(max_degree)
    return legendre(lat, max_degree)[degree, order] * waves(lon, max_degree)[sine, order]


def basis(lat: ArrayLike, lon: ArrayLike, max_degree: int) -> Float[Array, "n harmonics"]:
    """Every harmonic up to `max_degree` at n places, as an `(n, (max_degree + 1)²)` matrix.

    The columns run g₀⁰, g₁⁰, g₁¹, h₁¹, g₂⁰, g₂¹, h₂¹, g₂², h₂² and so on, as in `pack`.
    """
    return harmonic_rows(*as_positions(lat, lon), as_degree(max_degree)).T
