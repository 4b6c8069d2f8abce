"""A short self-test of each device: the main jobs, their times, and their errors.

Each case is judged by its own independent answer, and against the same work on the CPU in float64.
"""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jsdssim._checks.arrays import require_float64
from jsdssim.errors import InputError
from jsdssim.workflow.selftest_cases import SAME, Case, all_cases, rms


class Timing(NamedTuple):
    """How one case went on one device.

    Attributes
    ----------
    first, again
        Seconds of the first call, which compiles, and of the next.
    error, allowed
        The distance from an independent answer, and the most that passes.
    from_cpu
        The rms difference from the CPU's result, as a share of that result's spread. It is None
        for the CPU itself in float64.
    failure
        The message, if the case ended in an error.
    """

    device: str
    case: str
    first: float = np.nan
    again: float = np.nan
    error: float = np.nan
    allowed: float = np.nan
    from_cpu: float | None = None
    failure: str = ""

    @property
    def passed(self) -> bool:
        """Whether the result is right."""
        return self.error <= self.allowed and (self.from_cpu or 0.0) <= SAME


class _TimingOfTraining(Timing):
    """A network learns in float32, where rounding grows from step to step."""

    @property
    def passed(self) -> bool:
        return self.error <= self.allowed and (self.from_cpu or 0.0) <= 0.2


def benchmark(
    devices: Sequence[jax.Device] | None = None, *, small: bool = False
) -> Iterator[Timing]:
    """Run the main jobs on the CPU and then on other devices, and yield a `Timing` for each.

    Parameters
    ----------
    devices
        The other devices; by default all of this process's.
    small
        Whether to use tiny problems, which check the results but say little about speed.
    """
    require_float64()
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise InputError("The CPU is needed as a reference. Add cpu to JAX_PLATFORMS.") from None
    others = [d for d in (jax.local_devices() if devices is None else devices) if d != cpu]
    with jax.default_device(cpu):
        cases = all_cases(small)
    references: dict[str, np.ndarray] = {}
    for device in (cpu, *others):
        for case in cases:
            timing, result = _run(case, device)
            reference = references.get(case.in_float64 or case.name)
            if result is not None and reference is None and device == cpu:
                references[case.name] = result
            elif result is not None and reference is not None:
                timing = timing._replace(from_cpu=rms(result - reference) / rms(reference))
            yield timing


def _run(case: Case, device: jax.Device) -> tuple[Timing, np.ndarray | None]:
    name, seconds = f"{device.platform}:{device.id}", []
    if device.device_kind != device.platform:
        name += f" ({device.device_kind})"
    try:
        with jax.default_device(device):
            for _ in range(2):
                start = time.perf_counter()
                result = case.work()
                seconds.append(time.perf_counter() - start)
    except (InputError, RuntimeError, NotImplementedError) as error:
        return Timing(name, case.name, failure=str(error)), None
    kind = _TimingOfTraining if case.trains else Timing
    return kind(name, case.name, seconds[0], seconds[1], *case.judge(result)), result
