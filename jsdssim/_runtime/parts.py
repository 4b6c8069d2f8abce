"""Work on any number of rows by one compiled program, which the host feeds a part at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsdssim._checks.arrays import is_eager
from jsdssim._runtime.compiling import chunks, quick_jit
from jsdssim._runtime.memory import default_device
from jsdssim._runtime.threads import on_all_cores

CACHED_FLOATS = 2**15
"""So many covariances, and all that is made on the way to them, stay in a core's cache."""

_CHUNKS_IN_PART = 128


def can_feed(*trees: Any) -> bool:
    """Whether the values are known, and no accelerator would wait for the host."""
    return default_device().platform == "cpu" and is_eager(trees)


def in_parts(
    function: Callable[[Any, Any], Any],
    shared: Any,
    rows_of: Callable[[slice], Any],
    count: int,
    chunk: int,
    threads: int = 16,
) -> Any:
    """`function(shared, rows)` in NumPy arrays, on `chunk` rows at a time in some `threads`.

    `rows_of` makes some of the `count` rows on the host. `function` treats each row by itself.
    There must be at least one.
    """

    def filled(rows: np.ndarray) -> np.ndarray:
        if len(rows) < chunk * _CHUNKS_IN_PART:
            whole = np.zeros((chunk * _CHUNKS_IN_PART, *rows.shape[1:]), rows.dtype)
            whole[: len(rows)], whole[len(rows) : len(rows) + chunk] = rows, rows[-1]
            rows = whole
        return rows.reshape(_CHUNKS_IN_PART, chunk, *rows.shape[1:])

    def run(some: slice) -> Any:
        size = some.stop - some.start
        rows, used = jax.tree.map(filled, rows_of(some)), np.int32(-(-size // chunk))
        found = jax.device_get(_part(function, shared, rows, used))
        return jax.tree.map(lambda x: x.reshape(len(x) * chunk, *x.shape[2:])[:size], found)

    each = on_all_cores(run, list(chunks(count, chunk * _CHUNKS_IN_PART)), threads)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *each)


@quick_jit
def _part(function: Callable[[Any, Any], Any], shared: Any, rows: Any, used: Any) -> Any:
    @jax.jit
    def of_chunk(number: Any) -> Any:
        return function(shared, jax.tree.map(lambda x: _entry(x, number), rows))

    def store(number: Any, results: Any) -> Any:
        def put(whole: Any, own: Any) -> Any:
            return jax.lax.dynamic_update_index_in_dim(whole, own, number, 0)

        return jax.tree.map(put, results, of_chunk(number))

    shapes = jax.eval_shape(of_chunk, used)
    empty = jax.tree.map(lambda x: jnp.zeros((_CHUNKS_IN_PART, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(np.int32(0), used, store, empty)


def _entry(array: Any, number: Any) -> Any:
    return jax.lax.dynamic_index_in_dim(array, number, keepdims=False, allow_negative_indices=False)
