"""Work on many places a block at a time, so that their harmonics fit in memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

_BLOCK_ENTRIES = 2**21


def _blocks(entries: int, *arrays: Array) -> tuple[Array, ...]:
    """Cut the first axes into equal blocks, padded with zeros, given the `entries` of one item."""
    n = arrays[0].shape[0]
    count = max(1, min(n, -(-n * entries // _BLOCK_ENTRIES)))
    size = -(-n // count)
    padded = (jnp.pad(a, [(0, count * size - n)] + [(0, 0)] * (a.ndim - 1)) for a in arrays)
    return tuple(a.reshape(count, size, *a.shape[1:]) for a in padded)


def join_blocks(function: Callable[..., Array], entries: int, *arrays: Array) -> Array:
    """`function(*arrays)`, where each item on the first axes gives one item of the result."""
    blocks = _blocks(entries, *arrays)
    if blocks[0].shape[0] == 1:
        return function(*arrays)
    results = jax.lax.map(lambda block: jax.checkpoint(function)(*block), blocks)
    return results.reshape(blocks[0].size, *results.shape[2:])[: arrays[0].shape[0]]


def sum_blocks(function: Callable[..., Array], entries: int, *arrays: Array) -> Array:
    """`function(*arrays)`, where the result is a sum over the items on the first axes."""
    blocks = _blocks(entries, *arrays)
    if blocks[0].shape[0] == 1:
        return function(*arrays)
    zero = jnp.zeros(jax.eval_shape(function, *(block[0] for block in blocks)).shape)
    term = jax.checkpoint(function)
    return jax.lax.scan(lambda total, block: (total + term(*block), None), zero, blocks)[0]
