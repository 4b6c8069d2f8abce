"""`jsdssim interpolate` on the heat flow database as downloaded, judged on held-out sites."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import cholesky_unit, in_new_process, row

from jsdssim import datasets, io

CASES = {
    "5 % of the sites": ("--hold-out", 0.05),
    "5 % of the 5° regions": ("--hold-out", 0.05, "--region-size", 5),
}


def show(label, value, median, low, high):
    error, inside = np.median(abs(value - median)), np.mean((value >= low) & (value <= high))
    print(f"  {label:<46}{len(value):8,} sites  error {error:5.1f}  inside {inside:6.1%}")


def in_their_cells(folder, sites):
    """The ensemble's median and 90 % interval in the 1° cell of each site."""
    with io.open_ensemble(folder) as ensemble:
        cells = ensemble["realizations"].values.reshape(-1, 180, 360)
    down = np.minimum(90 - sites["lat"], 179).astype(int)
    across = ((sites["lon"] + 180) % 360).astype(int)
    return np.quantile(cells[:, down, across], [0.5, 0.05, 0.95], axis=0)


def main():
    table, unit = datasets.fetch("IHFC_2024_GHFDB.zip"), cholesky_unit()
    print("Median absolute errors in mW/m², and the share inside the 90 % intervals.")
    for label, options in CASES.items():
        with tempfile.TemporaryDirectory() as name:
            command = "interpolate", table, "--value", "q", "--out", name, *options
            _, seconds, peak = in_new_process(sys.executable, "-m", "jsdssim", *command)
            row(f"Holding out {label}", seconds, unit, f"{peak:.1f} GB")
            sites = pd.read_csv(Path(name, "held_out.csv"))
            show("Kriged at the site", *(sites[key] for key in ("value", "median", "q05", "q95")))
            show("The ensemble in the site's cell", sites["value"], *in_their_cells(name, sites))
            summary = json.loads(Path(name, "summary.json").read_text("utf-8"))
        for trial, scores in summary["validation"].items():
            print(
                f"  {f'The report, {trial}':<46}{scores['count']:8,} sites  error "
                f"{scores['median_absolute_error']:5.1f}  inside {scores['coverage']['90']:6.1%}, "
                f"and {scores['coverage']['95']:.1%} at 95 %  "
                f"(a constant: {scores['median_absolute_error_of_constant']:.1f})"
            )


if __name__ == "__main__":
    main()
