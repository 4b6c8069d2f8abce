"""The size of explore.html, and the times to make and open it: python benchmarks/explorer.py

It needs Chromium, and the extra `test`.
"""

import shutil
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from playwright.sync_api import sync_playwright

import jsdssim as js
from jsdssim.report import explore

jax.config.update("jax_enable_x64", True)

CASES = {"demo": (js.Grid.gauss_legendre(31), 1000), "million": (js.Grid.regular(0.25), 50)}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        for name, (grid, count) in CASES.items():
            prior = js.Prior(grid, js.covariance.Exponential(1.0, 10.0))
            posterior = js.condition(prior, neighbours=8)
            fields = np.random.default_rng(0).standard_normal((count, grid.size), np.float32)
            start = time.perf_counter()
            path = explore(posterior, fields).save(Path(folder, f"{name}.html"))
            made, page = time.perf_counter() - start, browser.new_page(offline=True)
            start = time.perf_counter()
            page.goto(path.as_uri())
            page.wait_for_selector("body[data-ready=yes]")
            ready, size = time.perf_counter() - start, path.stat().st_size / 1e6
            print(f"{name}: {size:.1f} MB, made in {made:.2f} s, ready in {ready:.2f} s")
