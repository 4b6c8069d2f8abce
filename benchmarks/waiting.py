"""`jsdssim interpolate` with no settings, from its start to its report: medians of three runs.

Usage: python benchmarks/waiting.py [ROWS ...]
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import cholesky_unit, in_new_process, row

FOLLOWED_BY = {2000: 1900}


def write_table(path, count):
    """Noisy values of a field with waves of all lengths, in a region of 20 by 30 degrees."""
    random = np.random.default_rng(count)
    places = random.uniform([35, 0], [55, 30], (count, 2))
    waves = random.standard_t(2, (2, 300)) / 4
    field = np.cos(places @ waves + random.uniform(0, 2 * np.pi, 300)).sum(axis=1) / 150**0.5
    table = np.c_[places, 10 + 3 * field + 0.3 * random.normal(size=count)]
    np.savetxt(path, table, "%.4f", ",", header="lat,lon,value", comments="")


def seconds_in_turn(counts):
    """The first starts with an empty cache of compiled programs."""
    found = []
    with tempfile.TemporaryDirectory() as folder:
        os.environ["JSDSSIM_CACHE"] = f"{folder}/cache"
        for count in counts:
            write_table(table := Path(folder, f"{count}.csv"), count)
            command = "-m", "jsdssim", "interpolate", table, "--out", table.with_suffix("")
            found.append(in_new_process(sys.executable, *command)[1])
    return found


if __name__ == "__main__":
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    unit = cholesky_unit()
    for count in map(int, sys.argv[1:] or (200, 2000, 20_000)):
        counts = [count, FOLLOWED_BY[count]] if count in FOLLOWED_BY else [count]
        first, *later = np.median([seconds_in_turn(counts) for _ in range(3)], axis=0)
        row(f"{count:,} rows, with an empty cache", first, unit)
        for seconds in later:
            row(f"  then another table, of {counts[1]:,} rows", seconds, unit)
