"""Shaping programs for XLA: quick to compile, in bounded memory, and with work on the host."""

import functools
import os
from collections.abc import Callable, Iterator
from operator import itemgetter
from types import FunctionType
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jsdssim._checks.arrays import is_concrete, is_eager, on_device
from jsdssim._runtime.calls import Program

# The first two halve the time to compile for a CPU, and slow only long element-wise loops, such as
# the draws. The third nearly halves the time of covariances where the CPU has AVX-512. The last
# keeps a program in few pieces, each of which holds its own regions of memory.
# XLA's options come and go, so they serve only the series on which that was measured.
_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": 4,
}
_MEASURED_SERIES = (0, 9)

Result = TypeVar("Result")


def quick_jit(function: Callable[..., Result], wait: bool = True) -> Callable[..., Result]:
    """`jit` for a function whose work is mostly linear algebra.

    If it does not `wait` for the results, the next program can be compiled while this one runs.
    """
    traced = eqx.filter_jit(function)
    plain, quick = Program(function, None), Program(function, _OPTIONS)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # JAX takes compiler options only from the outermost jit.
        if not is_eager(arguments):
            return traced(*arguments)
        results = (quick if _options_apply() else plain)(*arguments)
        return jax.block_until_ready(results) if wait else results

    vars(call)["compiled"] = (traced,)
    return call


def clear_cache(function: Any) -> None:
    """Drop the programs of a function from `jax.jit`, Equinox or this module. Pass over others."""
    if isinstance(function, FunctionType):
        for own in vars(function).get("compiled", ()):
            clear_cache(own)
    elif hasattr(type(function), "lower"):
        getattr(getattr(function, "_cached", function), "clear_cache", lambda: None)()


def eagerly(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`. If those are known, so is the result, even while `jit` traces."""
    if is_eager() or not is_concrete(arguments):
        return function(*arguments)
    with jax.ensure_compile_time_eval():
        return function(*arguments)


def _options_apply() -> bool:
    chosen_by_user = any(name in os.environ.get("XLA_FLAGS", "") for name in _OPTIONS)
    measured = jax.__version_info__[:2] == _MEASURED_SERIES and jax.default_backend() == "cpu"
    return measured and not chosen_by_user


def chunks(count: int, most: int) -> Iterator[slice]:
    """Slices of at most `most` that cover `count` rows."""
    size = max(most, 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def in_chunks(function: Callable[[Any], Result], rows: Any, most: int) -> Result:
    """`function(rows)` for a function of each row by itself, on at most `most` rows at a time.

    NumPy arrays are taken in a loop on the host, and JAX arrays in one that compiles.
    """
    leaves = jax.tree.leaves(rows)
    count = len(leaves[0])
    n_chunks = -(-count // max(most, 1))
    if n_chunks <= 1:
        return function(rows)
    size = -(-count // n_chunks)
    if all(isinstance(leaf, np.ndarray) for leaf in leaves):
        found = [function(jax.tree.map(itemgetter(part), rows)) for part in chunks(count, size)]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *found)

    def start_of(number: Any) -> Any:
        return jnp.minimum(number * size, count - size)  # The last chunk overlaps, to be full.

    @jax.checkpoint
    def one(number: Any) -> Result:
        start = start_of(number)
        return function(jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, size), rows))

    def store(results: Any, number: Any) -> tuple[Any, None]:
        def put(whole: Any, part: Any) -> Any:
            return jax.lax.dynamic_update_slice_in_dim(whole, part, start_of(number), 0)

        return jax.tree.map(put, results, one(number)), None

    # Slices of the whole, where `lax.map` would first copy every input and then every result.
    shapes = jax.eval_shape(one, jnp.zeros((), int))
    empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
    return jax.lax.scan(store, empty, jnp.arange(n_chunks))[0]


def iterate(
    step: Callable[[Result], Result],
    state: Result,
    is_unfinished: Callable[[Result], Any],
    most: int,
    on_host: bool,
) -> Result:
    """At most `most` steps: in Python, or else in a loop that compiles and has a gradient."""
    if not on_host:

        def unless_finished(now: Result, _: None) -> tuple[Result, None]:
            return jax.lax.cond(is_unfinished(now), step, lambda same: same, now), None

        return jax.lax.scan(jax.checkpoint(unless_finished), state, length=most)[0]
    for _ in range(most):
        if not is_unfinished(state):
            break
        state = step(state)
    return state


def on_host(function: Callable[..., Any], shapes: Callable[[], Any], *arguments: Any) -> Any:
    """Run NumPy code on geometry, which carries no gradient.

    For traced arguments its results must have known shapes, which `shapes()` gives as `whole` or
    `real`. They are then filled up to those with -1.
    """
    if is_concrete(arguments):
        return on_device(function(*jax.tree.map(np.asarray, arguments)))
    wanted = shapes()

    def filled(array: np.ndarray, like: jax.ShapeDtypeStruct) -> np.ndarray:
        widths = [(0, full - own) for full, own in zip(like.shape, array.shape, strict=True)]
        return np.pad(array.astype(like.dtype), widths, constant_values=-1)

    def call(*arguments: Any) -> Any:
        return jax.tree.map(filled, function(*jax.tree.map(np.asarray, arguments)), wanted)

    frozen = jax.lax.stop_gradient(arguments)
    return jax.pure_callback(call, wanted, *frozen, vmap_method="sequential")


def whole(*shape: int) -> Any:
    return jax.ShapeDtypeStruct(shape, jnp.int32)


def real(*shape: int) -> Any:
    return jax.ShapeDtypeStruct(shape, jnp.float64)


def in_precision(tree: Any, dtype: Any) -> Any:
    """`tree` with its real arrays as `dtype`."""
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)
