"""`jsdssim benchmark`: time and check the main jobs on each device."""

import platform
from typing import Annotated

from typer import Exit, Option

from jsdssim.cli import console, options
from jsdssim.io.writing import versions
from jsdssim.workflow.cluster import local_devices, split_host

_ROW = "{:<46}{:>9}{:>9}{:>9}{:>9}{:>9}  {}"


def benchmark(
    devices: options.Devices = None,
    small: Annotated[
        bool, Option("--small", help="Use tiny problems, only to check the results.")
    ] = False,
) -> None:
    """Time the main jobs on each device, and check their results."""
    from jsdssim import workflow

    split_host(devices)
    software = versions() | {"python": platform.python_version()}
    console.say(", ".join(f"{name} {version}" for name, version in software.items()))
    device, failed = None, 0
    for timing in workflow.benchmark(local_devices(devices), small=small):
        if timing.device != device:
            device, columns = timing.device, ("First", "Again", "Error", "Allowed", "From CPU")
            console.say("\n" + _ROW.format(device, *columns, "").rstrip())
        seconds = (f"{value:.2f} s" for value in (timing.first, timing.again))
        errors = (timing.error, timing.allowed, timing.from_cpu)
        shown = ("-" if value is None else f"{value:.1e}" for value in errors)
        verdict = "ok" if timing.passed else "FAILED"
        row = _ROW.format(timing.case, *seconds, *shown, verdict)
        console.say(f"{timing.case:<46}{verdict}: {timing.failure}" if timing.failure else row)
        failed += not timing.passed
    if failed:
        console.say(f"\n{failed} failed. Do not trust results from that device.", error=True)
        raise Exit(1)
    console.say("\nAll results are right.")
