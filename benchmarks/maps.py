"""The time of a map of a ragged region over that of the whole grid: python benchmarks/maps.py"""

import time

import jax
import numpy as np
from matplotlib.figure import Figure

import jsdssim as js

jax.config.update("jax_enable_x64", True)


def seconds(grid):
    start, figure = time.perf_counter(), Figure()
    js.plot.field_map(grid, np.sin(np.radians(grid.lat)), ax=figure.add_subplot())
    figure.draw_without_rendering()
    return time.perf_counter() - start


if __name__ == "__main__":
    seconds(js.Grid.gauss_legendre(5))
    for whole in (js.Grid.gauss_legendre(90), js.Grid.regular(1.0), js.Grid.equal_area(16_000)):
        lat, lon = np.radians(whole.lat), np.radians(whole.lon)
        region = whole.region(np.sin(3 * lon) * np.cos(2 * lat) + np.sin(2 * lat + lon) < 0.5)
        print(f"{whole.kind}, {whole.size:,} nodes: {seconds(region) / seconds(whole):.2f}")
