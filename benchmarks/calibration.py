"""How often 90 % intervals hold a non-Gaussian truth that is seen by a satellite."""

import argparse

import numpy as np
from histograms import priors
from paper import GRID, KEY, satellite_data

import jsdssim as js

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-lat", type=int, default=21, help="31 is the paper's grid")
    parser.add_argument("--truths", type=int, default=12)
    options = parser.parse_args()

    grid = js.Grid.gauss_legendre(options.n_lat, radius=GRID.radius)
    data = satellite_data(grid, np.zeros(grid.size))
    print(f"{grid.size} nodes, {data.size} data, {options.truths} truths, 19 realizations each")
    for shape in ("lognormal", "two-peaked"):
        methods = priors(grid, js.datasets.dynamo_snapshot(30), shape)
        for method, prior in methods.items():
            found = js.validation.calibrate(
                KEY,
                prior,
                data,
                n_truths=options.truths,
                truth=methods["copula"],
                levels=[0.5, 0.9],
            )
            coverages = (
                f"{level:.0%} intervals cover {share:.1%} ± {error:.1%}"
                for level, share, error in zip(
                    found.level.values,
                    found.coverage.values,
                    found.coverage_error.values,
                    strict=True,
                )
            )
            print(f"{shape:10} {method:8}", ", ".join(coverages))
