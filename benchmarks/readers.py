"""Time and memory of the readers beside pandas', and refusals under a memory cap.

Run as ``python benchmarks/readers.py``, on Linux. Each case runs in a forked process, so that its
peak memory is its own.
"""

import functools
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
from jsdssim._checks.limits import LIMITS
from jsdssim.errors import DataUnavailableError, TooLargeError
from jsdssim.io import read_coefficient_sets, read_observations

ROWS = (10_000, 100_000, 1_000_000)
CAP = 300 * 10**6
REPEATS = 5
STYLES = {
    "CSV": {},
    "white space": {"sep": " "},
    "decimal commas": {"sep": ";", "decimal": ","},
    "CSV with times": {"parse_dates": ["time"]},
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
    numbers = np.random.default_rng(0).uniform(0, 90, (count, 4)).round(5)
    frame = pd.DataFrame(numbers, columns=["lat", "lon", "value", "noise"])
    spelling = dict(STYLES[style])
    if spelling.pop("parse_dates", None):
        frame["time"] = np.datetime64("2020-01-01") + np.arange(count).astype("m8[s]")
    frame.to_csv(path, index=False, **spelling)


def best(read, path):
    return min(forked(measured, read, path) for _ in range(REPEATS))


def scaling(folder, unit):
    path = folder / "rows"
    for style, spelling in STYLES.items():
        for count in ROWS if style == "CSV" else ROWS[-1:]:
            forked(write_rows, path, count, style)
            seconds, memory, _ = best(read_observations, path)
            theirs, _, _ = best(functools.partial(pd.read_csv, **spelling), path)
            remark = f"{memory:4.0f} MB, {seconds / theirs:.1f} times pandas.read_csv"
            row(f"{style}, {count:,} rows", seconds, unit, remark)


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
