"""A spectral prior as a linear map from white noise to harmonic coefficients.

Throughout the engine, `k` sets of coefficients have the shape `(order, degree, 2, layer, k)`, where
the 2 stands for cosine and sine. Entries that belong to no harmonic have no effect on anything.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float


def colour(root: Float[Array, "degree layer layer"], white: Array) -> Array:
    """Schmidt coefficients from coefficients of unit variance."""
    layers = range(root.shape[2])
    first, *rest = (root[:, None, :, i, None] * white[:, :, :, None, i] for i in layers)
    return sum(rest, first)


def with_degree(coefficients: Array, max_degree: int) -> Array:
    """The coefficients cut at `max_degree`, or continued to it with zeros."""
    kept = coefficients[: max_degree + 1, : max_degree + 1]
    missing = (0, max_degree + 1 - len(kept))
    return jnp.pad(kept, (missing, missing, (0, 0), (0, 0), (0, 0)))
