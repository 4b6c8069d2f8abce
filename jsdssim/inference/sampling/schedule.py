"""Sharing an ensemble out over dispatches and devices.

A path batch is one path with some of its realizations. A dispatch runs equally many of those on
each device.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jsdssim._runtime.compiling import quick_jit
from jsdssim._runtime.host import core_count
from jsdssim._runtime.memory import default_device, memory_size
from jsdssim.errors import InputError

# On a CPU larger batches are no faster, and many paths at once pay only while they stay in cache.
_CPU_BATCH_FLOATS = 2**26
_CPU_DISPATCH_FLOATS = 2**21
_MOST_THREADS = 16


class MemoryBudget(NamedTuple):
    """How many numbers may be in a device's batch, in its dispatch, and in all at once."""

    batch: int
    dispatch: int
    total: int
    devices: int
    threads: int

    @classmethod
    def on(cls, devices: Sequence[Any], threads: bool) -> "MemoryBudget":
        floats, count = memory_size(devices[0]) // 8, len(devices)
        if devices[0].platform != "cpu":
            return cls(floats // 8, floats // 4, floats // 4, count, 1)
        cores = min(core_count(), _MOST_THREADS) if threads and count == 1 else 1
        total = floats // (8 * count)
        return cls(min(total, _CPU_BATCH_FLOATS), _CPU_DISPATCH_FLOATS, total, count, cores)


class Schedule(NamedTuple):
    """The paths and their realizations, by dispatch. Those not `wanted` only fill the shape.

    So many `threads` each run a dispatch at a time, on so many `devices`. There is room to plan
    so many dispatches `ahead` of their draws.
    """

    paths: np.ndarray
    indices: np.ndarray
    wanted: np.ndarray
    threads: int
    devices: int
    ahead: int

    @classmethod
    def of(
        cls,
        realizations: range,
        per_path: int,
        batch_size: int | None,
        budget: MemoryBudget,
        floats_per_plan: int,
        floats_per_realization: int,
    ) -> "Schedule":
        count, n_devices = len(realizations), budget.devices
        floats = count * floats_per_realization + -(-count // per_path) * floats_per_plan
        threads = min(budget.threads, max(floats // _CPU_DISPATCH_FLOATS, 1))
        most = batch_size or max(1, budget.batch // floats_per_realization)
        width = _even_share(min(per_path, count), min(most, -(-count // (n_devices * threads))))

        start, stop = realizations.start, realizations.stop
        path_batches = np.array(
            [
                (path, first, min(first + width, (path + 1) * per_path, stop))
                for path in range(start // per_path, (stop - 1) // per_path + 1)
                for first in range(
                    max(path * per_path, start), min((path + 1) * per_path, stop), width
                )
            ]
        )
        floats_per_path_batch = floats_per_plan + width * floats_per_realization
        fitting = max(1, min(most // width, budget.dispatch // floats_per_path_batch))
        per_dispatch = n_devices * _even_share(-(-len(path_batches) // n_devices), fitting)
        threads = min(
            threads, -(-len(path_batches) // per_dispatch), budget.total // floats_per_path_batch
        )

        idle = np.tile([path_batches[-1, 0], stop, stop], (-len(path_batches) % per_dispatch, 1))
        paths, firsts, ends = np.vstack([path_batches, idle]).T.reshape(3, -1, per_dispatch)
        indices = firsts[..., None] + np.arange(width)
        wanted = indices < ends[..., None]
        ahead = budget.total // max(2 * per_dispatch * floats_per_plan, 1)
        return cls(paths, np.minimum(indices, stop - 1), wanted, max(threads, 1), n_devices, ahead)


def _even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts, of at most `most`, that hold `total`."""
    return -(-total // -(-total // most))


class Devices(NamedTuple):
    """The devices that run the path batches of a dispatch."""

    devices: tuple[Any, ...]

    @classmethod
    def on(cls, devices: Sequence[Any] | None) -> "Devices":
        chosen = () if devices is None else tuple(devices)
        # A host with a GPU has CPU devices too, which JAX lists only when asked for them.
        first = chosen[0] if chosen and isinstance(chosen[0], jax.Device) else default_device()
        local = jax.local_devices(backend=first.platform)
        chosen = tuple(local) if devices is None else chosen
        if not chosen or len(set(chosen)) < len(chosen) or not set(chosen) <= set(local):
            raise InputError(
                "devices must be different devices of this process and of one kind, from "
                "jax.local_devices(). To use several processes, give each its own start and n."
            )
        return cls(chosen)

    @property
    def is_default(self) -> bool:
        return self.devices == (default_device(),)

    def replicate(self, tree: Any) -> Any:
        """Put the arrays of `tree` on every device."""
        if self.is_default:
            return tree
        arrays, rest = eqx.partition(tree, eqx.is_array)
        everywhere = NamedSharding(Mesh(self.devices, "path"), PartitionSpec())
        return eqx.combine(jax.device_put(arrays, everywhere), rest)

    def map(self, function: Callable, shared: tuple, own: tuple, quick: bool = False) -> Any:
        """`function(*shared, *own)` for each path batch, which `own` has on its leading axis.

        With `quick`, it is compiled by `quick_jit`, and its results are not waited for.
        """
        return (_quick_map if quick else _optimised_map)(function, shared, own, self.devices)


def side_by_side(function: Callable, *own: Any) -> Any:
    """`jax.vmap(function)(*own)`. A single path runs plainly, since vmap takes every branch."""
    if len(jax.tree.leaves(own)[0]) > 1:
        return jax.vmap(function)(*own)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], own)))


def _map(function: Callable, shared: tuple, own: tuple, devices: tuple) -> Any:
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def on_device(arrays: Any, own: tuple) -> Any:
        return side_by_side(partial(function, *eqx.combine(arrays, rest)), *own)

    if len(devices) == 1:
        return on_device(arrays, own)
    whole, split = PartitionSpec(), PartitionSpec("path")
    mesh = Mesh(devices, "path")
    # Paths never communicate, so there is nothing for the check of varying axes to protect.
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return sharded(arrays, own)


_quick_map, _optimised_map = quick_jit(_map, wait=False), eqx.filter_jit(_map)
