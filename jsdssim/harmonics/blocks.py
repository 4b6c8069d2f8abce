"""Loops in JAX or NumPy, and work on many points a block at a time, so that it fits in memory."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jsdssim._runtime.compiling import in_chunks

AnyArray = Array | np.ndarray

_BLOCK_ENTRIES = 2**21
_State = TypeVar("_State")


def namespace(*arrays: AnyArray) -> ModuleType:
    """NumPy if all the arrays are NumPy's, else `jax.numpy`."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


def recur(
    step: Callable[..., tuple[_State, AnyArray]], state: _State, *terms: np.ndarray
) -> AnyArray:
    """The results of `state, result = step(state, *term)` for each row of the terms."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return jax.lax.scan(lambda state, term: step(state, *term), state, terms)[1]
    results = []
    for term in zip(*terms, strict=True):
        state, result = step(state, *term)
        results.append(result)
    return np.stack(results)


def _blocks(entries: int, *arrays: AnyArray) -> tuple[AnyArray, ...]:
    """Cut the first axes into equal blocks, padded with zeros, given the `entries` of one item."""
    n = arrays[0].shape[0]
    count = max(1, min(n, -(-n * entries // _BLOCK_ENTRIES)))
    if count == 1:
        return tuple(a[None] for a in arrays)
    size, pad = -(-n // count), namespace(*arrays).pad
    padded = (pad(a, [(0, count * size - n)] + [(0, 0)] * (a.ndim - 1)) for a in arrays)
    return tuple(a.reshape(count, size, *a.shape[1:]) for a in padded)


def join_blocks(function: Callable[..., AnyArray], entries: int, *arrays: AnyArray) -> AnyArray:
    """`function(*arrays)`, where each item on the first axes gives one item of the result."""
    return in_chunks(lambda some: function(*some), arrays, _BLOCK_ENTRIES // entries)


def sum_blocks(function: Callable[..., AnyArray], entries: int, *arrays: AnyArray) -> AnyArray:
    """`function(*arrays)`, where the result is a sum over the items on the first axes."""
    blocks = _blocks(entries, *arrays)
    if blocks[0].shape[0] == 1:
        return function(*arrays)
    if namespace(*arrays) is np:
        return np.asarray(sum(map(function, *blocks)))
    zero = jnp.zeros(jax.eval_shape(function, *(block[0] for block in blocks)).shape)
    term = jax.checkpoint(function)
    return jax.lax.scan(lambda total, block: (total + term(*block), None), zero, blocks)[0]
