"""What the benchmarks share. Times are given in units of one Cholesky of the same run."""

import os
import platform
import subprocess
import tempfile
import time

import numpy as np
import scipy.linalg


def best(work, repeats=5):
    """The shortest of several runs in seconds, after one that compiles."""
    import jax

    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return min(times[1:])


def cholesky_unit():
    """Seconds for one SciPy Cholesky of a 1,891 x 1,891 matrix, the size of the paper's case."""
    root = np.random.default_rng(0).normal(size=(1891, 1891))
    matrix = root @ root.T + 1891 * np.eye(1891)
    unit = best(lambda: scipy.linalg.cholesky(matrix, lower=True), repeats=15)
    print(f"Unit: {unit:.4f} s, on {os.cpu_count()} cores ({platform.machine()})")
    return unit


def row(label, seconds, unit, remark=""):
    print(f"{label:<58} {seconds / unit:9.1f} units {seconds:9.3f} s  {remark}", flush=True)


def in_new_process(*command):
    """Run a command. Return its output, its seconds and its peak memory in GB."""
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=output)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        return (
            output.read(),
            seconds,
            usage.ru_maxrss / (1e9 if platform.system() == "Darwin" else 1e6),
        )
