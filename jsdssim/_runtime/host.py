"""The memory of the host, which NumPy and SciPy work in."""

import math
import os
import posixpath
from collections.abc import Iterator

import psutil

from jsdssim.errors import TooLargeError

_OWN_GROUPS = "/proc/self/cgroup"
_GROUPS = "/sys/fs/cgroup"


def host_memory_size() -> int:
    """Bytes that this process may use: the machine's, or less in a container or a batch job."""
    caps = (*_control_group_caps(), *_process_caps(), _slurm_cap())
    return min([psutil.virtual_memory().total, *(cap for cap in caps if cap > 0)])


def core_count() -> int:
    """The cores that this process may use."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def mapped_regions() -> int:
    """How many regions of memory this process has mapped; 0 where the system does not say."""
    return _read("/proc/self/maps").count("\n")


def most_mapped_regions() -> float:
    return _count(_read("/proc/sys/vm/max_map_count")) or math.inf


def require_host_memory(n_floats: int, what: str, remedy: str) -> None:
    """Raise unless `n_floats` float64 numbers fit on the host."""
    require_room(n_floats, host_memory_size(), what, remedy)


def require_room(
    n_floats: int, size: int, what: str, remedy: str, owner: str = "this process"
) -> None:
    """Raise unless `n_floats` float64 numbers fit in the `size` bytes that `owner` has."""
    if 8 * n_floats > size:
        raise TooLargeError(
            f"{what} needs about {size_in_words(8 * n_floats)} of memory, but {owner} has "
            f"{size_in_words(size)}. {remedy}"
        )


def size_in_words(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.1f} MB"


def _control_group_caps() -> Iterator[int]:
    """The limits of the process's Linux control group, of version 1 or 2, and of its parents.

    SLURM limits a parent, and a container shows its own group as the root.
    """
    groups = {"": "/", "memory": "/"}
    for line in _read(_OWN_GROUPS).splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if group:
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        parts = [part for part in groups[controller].split("/") if part]
        for depth in range(len(parts) + 1):
            yield _count(_read(posixpath.join(_GROUPS, controller, *parts[:depth], name)))


def _process_caps() -> Iterator[int]:
    """Those of `ulimit -v` and `ulimit -d`."""
    for name in ("RLIMIT_AS", "RLIMIT_DATA"):
        if hasattr(psutil, name):
            yield psutil.Process().rlimit(getattr(psutil, name))[0]


def _slurm_cap() -> int:
    """Some clusters use no control groups, and end a job that is seen to exceed its request."""
    per_node, per_cpu, cpus = (
        _count(os.environ.get(f"SLURM_{name}", ""))
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return 2**20 * (per_node or per_cpu * cpus)


def _count(text: str) -> int:
    """0 stands for no limit."""
    return int(text) if text.strip().isdecimal() else 0


def _read(path: str) -> str:
    try:
        with open(path, encoding="utf-8", errors="replace") as file:  # noqa: PTH123
            return file.read()
    except OSError:
        return ""
