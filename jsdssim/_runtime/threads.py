"""Work in other threads. Compiling and linear algebra leave Python idle, so it overlaps well."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from jsdssim._runtime.blas import blas_libraries
from jsdssim._runtime.host import core_count

# JAX keeps these for each thread, and they change what is computed or where.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.threefry_partitionable,
)
_MOST_THREADS = 4  # More would only wait for Python.

Start = Callable[..., Future]


@contextlib.contextmanager
def in_background(threads: int = 1) -> Iterator[Start]:
    """Gives `start(function, *arguments)`, which runs it under the caller's settings of JAX.

    The block ends only once all that has begun is done.
    """
    values = [setting.value for setting in _SETTINGS]

    def run(function: Callable[..., Any], *arguments: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            return function(*arguments)

    blas_libraries()
    pool = ThreadPoolExecutor(threads)
    try:
        yield lambda *work: pool.submit(run, *work)
    except BaseException:
        pool.shutdown(cancel_futures=True)
        raise
    pool.shutdown()


def on_all_cores(
    function: Callable[[Any], Any], parts: Sequence[Any], most: int = _MOST_THREADS
) -> list[Any]:
    """`function` of each part, in their order, for work that lets go of Python."""
    if (threads := min(core_count(), len(parts), most)) < 2:
        return list(map(function, parts))
    with in_background(threads) as start:
        return [started.result() for started in [start(function, part) for part in parts]]
