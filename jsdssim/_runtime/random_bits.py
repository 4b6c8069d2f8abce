"""JAX's random bits from NumPy. To trace and compile them takes longer than a million of them."""

from typing import Any

import jax
import numpy as np

from jsdssim._checks.arrays import is_eager

# Threefry-2x32 of 20 rounds (Salmon et al. 2011, "Parallel random numbers: as easy as 1, 2, 3").
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def has_bits_on_host(key: Any) -> bool:
    """Whether `key` is a known key of JAX's default kind."""
    is_default = jax.threefry_partitionable.value and jax.random.key_impl(key) == "threefry2x32"
    return is_default and is_eager(key)


def bits_on_host(key: Any, numbers: np.ndarray, count: int) -> np.ndarray:
    """`jax.random.bits(jax.random.fold_in(key, number), (count,), "uint64")` for each number."""
    folded = _threefry(*np.asarray(jax.random.key_data(key))[:, None], numbers.astype(np.uint32))
    high, low = _threefry(*(word[:, None] for word in folded), np.arange(count, dtype=np.uint32))
    return high.astype(np.uint64) << np.uint64(32) | low


def _threefry(first: np.ndarray, second: np.ndarray, counter: np.ndarray) -> tuple[Any, Any]:
    """The two words for a key of two words, and a counter whose high word is zero."""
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
