"""Sharing the cores between factorisations that run at once.

Each would else start threads for all cores, and those spend their time waiting for each other.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

from jsdssim._runtime.host import core_count

_in_use = threading.Lock()


@contextlib.contextmanager
def cores_shared_among(count: int) -> Iterator[None]:
    """Leave each BLAS a share of the cores, and no more threads than it had.

    The setting belongs to the process, so only one caller at a time changes and restores it.
    """
    if count == 1 or not _in_use.acquire(blocking=False):
        yield
        return
    try:
        share = max(core_count() // count, 1)
        libraries = blas_libraries()
        beyond = [own for info in libraries.info() if (own := info["num_threads"] or 0) > share]
        with libraries.select(num_threads=beyond).limit(limits=share):
            yield
    finally:
        _in_use.release()


@functools.cache
def blas_libraries() -> ThreadpoolController:
    """Call this before starting a thread that imports, or the two can wait for each other for ever.

    The search holds the loader's lock and needs the GIL, and an import does the opposite.
    """
    return ThreadpoolController().select(user_api="blas")
