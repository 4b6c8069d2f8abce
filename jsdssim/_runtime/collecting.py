"""Sparing Python's collector work that makes many objects which all last, such as imports."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():
            # This makes them the oldest generation, which they would else reach by two searches.
            gc.freeze()
            gc.unfreeze()
        if was_enabled:
            gc.enable()
