"""Refusing, before any work, what cannot fit in memory."""

import jax
import psutil

from jsdssim.errors import TooLargeError


def memory_size() -> int:
    """Bytes of memory of the default device, or of the process if that is capped lower."""
    on_device = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if on_device:
        return on_device
    size = psutil.virtual_memory().total
    if hasattr(psutil, "RLIMIT_AS") and (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        return min(size, cap)
    return size


def require_memory(n_floats: int, what: str, remedy: str) -> None:
    """Raise unless `n_floats` float64 numbers fit."""
    needed, size = 8 * n_floats, memory_size()
    if needed > size:
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, but there are "
            f"{size / 1e9:,.1f} GB. {remedy}"
        )
