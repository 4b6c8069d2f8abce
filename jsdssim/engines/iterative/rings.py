"""Legendre functions and their derivatives on rings, as Fourier series in the colatitude.

P_n^m is a cosine series of degree n for even m, and a sine series for odd m. So are its derivative
and m P / sin θ, with the parities swapped. Its values on L + 1 rings therefore give all three on
any rings, past the poles too, and each wave can be given a factor on the way.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim.harmonics.legendre import legendre
from jsdssim.operators.potential import Component

"""A field itself, its derivative in colatitude, or that in longitude over sin θ."""


def resampling(
    component: Component, max_degree: int, colatitudes: np.ndarray, factors: np.ndarray | float = 1
) -> Float[np.ndarray, "2 rings degree"]:
    """For even and odd orders, the matrix from `base_table` to rings at `colatitudes` (radians).

    Wave number k gets `factors[k]`. The factor m of the component "phi" is left to the caller.
    """
    k, base = np.arange(max_degree + 1), _base_colatitudes(max_degree)
    share = np.where(k > 0, 2, 1) / k.size * factors
    known, wanted = np.outer(k, base), np.outer(colatitudes, k)
    if component == "theta":
        waves = (-k * np.sin(wanted), np.cos(known)), (k * np.cos(wanted), np.sin(known))
    else:
        waves = (np.cos(wanted), np.cos(known)), (np.sin(wanted), np.sin(known))
    matrices = np.stack([(there * share) @ here for there, here in waves])
    return matrices[::-1] / np.sin(base) if component == "phi" else matrices


def _base_colatitudes(max_degree: int) -> np.ndarray:
    return (np.arange(max_degree + 1) + 0.5) * (np.pi / (max_degree + 1))


@partial(jax.jit, static_argnums=1)
def table_at(lat: Float[Array, " ring"], max_degree: int) -> Float[Array, "order ring degree"]:
    """The Schmidt functions at some latitudes."""
    return jnp.transpose(legendre(lat, max_degree), (1, 2, 0))


def base_table(max_degree: int) -> Float[Array, "order ring degree"]:
    """The Schmidt functions on the fewest rings that determine them."""
    return table_at(90 - np.degrees(_base_colatitudes(max_degree)), max_degree)


@jax.jit
def ring_table(matrices: Array, base: Array) -> Float[Array, "order ring degree"]:
    """The functions of `base_table` on the rings of a `resampling`."""
    orders = jnp.arange(len(base))
    return jax.lax.map(lambda m: matrices[m % 2] @ base[m], orders)
