"""JAX's random keys and bits, from NumPy on a CPU: their programs take long to compile."""

from typing import Any

import jax
import numpy as np

from jsdssim._runtime.compiling import quick_jit
from jsdssim._runtime.parts import can_feed

_KIND = "threefry2x32"
# Threefry-2x32 of 20 rounds (Salmon et al. 2011, "Parallel random numbers: as easy as 1, 2, 3").
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def folded_keys(key: Any, numbers: Any) -> Any:
    """`jax.random.fold_in(key, number)` for each of an array of numbers."""
    if not _suits_host(key, numbers):
        return _folded(key, numbers)
    words = _threefry(key, np.asarray(numbers).astype(np.uint32))
    return jax.random.wrap_key_data(jax.device_put(np.stack(words, axis=-1)), impl=_KIND)


def random_bits(keys: Any, count: int) -> Any:
    """`jax.random.bits(key, (count,))` for each of a row of keys, with 64-bit numbers enabled."""
    if not _suits_host(keys):
        return _bits(keys, count)
    high, low = _threefry(keys, np.arange(count, dtype=np.uint32))
    return high.astype(np.uint64) << np.uint64(32) | low


def _suits_host(key: Any, *others: Any) -> bool:
    is_usual = jax.threefry_partitionable.value and jax.random.key_impl(key) == _KIND
    return is_usual and can_feed(key, others)


@quick_jit
def _folded(key: Any, numbers: Any) -> Any:
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers.ravel())
    return keys.reshape(numbers.shape)


@quick_jit
def _bits(keys: Any, count: int) -> Any:
    return jax.vmap(lambda key: jax.random.bits(key, (count,)))(keys)


def _threefry(keys: Any, counter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two words for each key and each counter, whose high word is zero."""
    first, second = np.moveaxis(np.asarray(jax.random.key_data(keys)), -1, 0)[..., None]
    words = first, second, first ^ second ^ _PARITY
    right = counter + second
    left = np.broadcast_to(first, right.shape).copy()
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left += right
            right = (right << bits | right >> 32 - bits) ^ left
        left += words[group % 3]
        right += words[(group + 1) % 3] + np.uint32(group)
    return left, right
