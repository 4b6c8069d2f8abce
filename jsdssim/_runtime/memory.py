"""Refusing, before any work, what cannot fit in the device's memory."""

import jax
from jax import Device

from jsdssim._runtime.host import host_memory_size, require_room


def default_device() -> Device:
    """Where new arrays go: the first local device, unless `jax.default_device` names another."""
    chosen = jax.default_device.value
    if isinstance(chosen, Device):
        return chosen
    return jax.local_devices(backend=chosen if isinstance(chosen, str) else None)[0]


def memory_size(device: Device | None = None) -> int:
    """Bytes of memory of `device`, or of the default one. A CPU has the host's."""
    return _own_memory(device or default_device()) or host_memory_size()


def require_memory(n_floats: int, what: str, remedy: str) -> None:
    """Raise unless `n_floats` float64 numbers fit on the default device.

    Work in NumPy or SciPy is judged by `require_host_memory` instead.
    """
    device = default_device()
    owner = f"the {device.platform.upper()}" if _own_memory(device) else "this process"
    require_room(n_floats, memory_size(device), what, remedy, owner)


def _own_memory(device: Device) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", 0)
