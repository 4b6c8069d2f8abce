"""Time and memory of the readers against the count of rows, and refusals under a memory cap.

Run as ``python benchmarks/readers.py``, on Linux. Each case runs in a forked process, so that its
peak memory is its own.
"""

import gzip
import multiprocessing
import resource
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from timing import cholesky_unit, row

from jsdssim import datasets
from jsdssim._limits import LIMITS
from jsdssim.errors import DataUnavailableError, TooLargeError
from jsdssim.io import read_coefficient_sets, read_observations

ROWS = (10_000, 100_000, 1_000_000)
CAP = 300 * 10**6
STYLES = {
    "CSV": lambda text: text,
    "white space": lambda text: text.replace(",", "  "),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
}


def measured(read, path, cap=None):
    """Seconds, the growth of the peak memory in MB, and whether the file was refused."""
    before = psutil.Process().memory_info()
    if cap:
        resource.setrlimit(resource.RLIMIT_AS, (before.vms + cap, before.vms + cap))
    start, refused = time.perf_counter(), False
    try:
        read(path)
    except TooLargeError as error:
        refused = "past the limit" in str(error)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return time.perf_counter() - start, (peak - before.rss) / 1e6, refused


def forked(function, *arguments):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(function, arguments)


def write_rows(path, count, style):
    numbers = np.random.default_rng(0).uniform(0, 90, (ROWS[0], 4))
    block = STYLES[style]("".join("{:.5f},{:.5f},{:.4f},{:.2f}\n".format(*x) for x in numbers))
    with path.open("w") as file:
        file.write(STYLES[style]("lat,lon,value,noise\n"))
        file.writelines([block] * (count // ROWS[0]))


def scaling(folder, unit):
    path = folder / "rows"
    for style in STYLES:
        last = None
        for count in ROWS:
            write_rows(path, count, style)
            seconds, memory, _ = forked(measured, read_observations, path)
            remark = f"{memory:4.0f} MB"
            if last:
                remark += f", time x {seconds / last[0]:.1f}, memory x {memory / last[1]:.1f}"
            row(f"{style}, {count:,} rows", seconds, unit, remark)
            last = seconds, memory
        if style == "CSV":
            seconds, memory, _ = forked(measured, pd.read_csv, path)
            row("The same by pandas.read_csv", seconds, unit, f"{memory:4.0f} MB")


def read_heat_flow(path):
    return read_observations(path, "q", {"noise": False})


def write_oversized(folder):
    block = b"1,2,3\n" * 2_000_000
    count = LIMITS["unpacked_size"].most // len(block) + 1
    with (folder / "file size").open("wb") as file:
        file.truncate(LIMITS["file_size"].most + 1)
    (folder / "unpacked gzip").write_bytes(gzip.compress(block) * count)
    with (
        zipfile.ZipFile(
            folder / "unpacked zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1
        ) as zipped,
        zipped.open("rows.csv", "w") as member,
    ):
        member.writelines([block] * count)
    (folder / "columns").write_text("1," * 10_000_000)
    (folder / "degree").write_text("1 0 1 0\n1000000 0 1 0\n")


def refusals(folder, unit):
    forked(write_oversized, folder)
    print(f"\nPast a limit, with {CAP / 1e6:.0f} MB to spare:")
    for name in ("file size", "unpacked zip", "unpacked gzip", "columns", "degree"):
        read = read_coefficient_sets if name == "degree" else read_observations
        seconds, memory, refused = forked(measured, read, folder / name, CAP)
        row(name, seconds, unit, f"{memory:4.0f} MB, {'refused' if refused else 'NOT REFUSED'}")


def main():
    unit = forked(cholesky_unit)  # Here, its freed matrices would hide the readers' memory.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_rows(folder / "rows", ROWS[0], "CSV")
        read_observations(folder / "rows")  # Imports happen here, outside the timings.
        scaling(folder, unit)
        try:
            path = datasets.fetch("IHFC_2024_GHFDB.zip")
            seconds, memory, _ = forked(measured, read_heat_flow, path)
            row("The zipped heat flow database", seconds, unit, f"{memory:4.0f} MB")
        except DataUnavailableError as error:
            print(error)
        refusals(folder, unit)


if __name__ == "__main__":
    main()
