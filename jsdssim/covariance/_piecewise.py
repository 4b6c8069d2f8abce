"""Piecewise polynomials, which make a dear function as cheap as a look-up."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

TERMS = 8
"""Coefficients per piece: eight doubles fill one cache line."""


def evaluate(
    table: Float[Array, "pieces terms"], position: Array, first: Int[ArrayLike, "..."] = 0
) -> Array:
    """Row `first + i` holds the coefficients of the powers of `position - i`, from the lowest."""
    nearest = jnp.round(position)
    offset = position - nearest
    start = (nearest.astype(jnp.int32) + first) * TERMS
    # One scalar look-up per term fuses into a single loop; a look-up of rows would be stored.
    flat = table.reshape(-1)
    total = jnp.zeros_like(offset)
    for term in reversed(range(TERMS)):
        total = total * offset + flat.at[start + term].get(mode="clip", wrap_negative_indices=False)
    return total
