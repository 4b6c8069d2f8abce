"""The size of explore.html, and the times to write and open it: python benchmarks/explorer.py

The cases are `jsdssim demo` and a million nodes. It needs Chromium, and the extra `test`.
"""

import shutil
import tempfile
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from playwright.sync_api import sync_playwright

import jsdssim as js
from jsdssim.config import Config, demo_path
from jsdssim.report import run
from jsdssim.report.explorer import FILE_NAME, Explorer

jax.config.update("jax_enable_x64", True)


def demo(folder):
    spent = []

    def timed(work):
        def call(*args, **options):
            start, result = time.perf_counter(), work(*args, **options)
            spent.append(time.perf_counter() - start)
            return result

        return call

    start = time.perf_counter()
    with (
        mock.patch.object(run, "explorer", timed(run.explorer)),
        mock.patch.object(Explorer, "save", timed(Explorer.save)),
    ):
        js.workflow.run(Config.read(demo_path("synthetic")), folder)
    rest = time.perf_counter() - start - sum(spent)
    return f"written in {sum(spent):.2f} s, which adds {sum(spent) / rest:.1%} to {rest:.1f} s"


def million(folder):
    grid = js.Grid.regular(0.25)
    posterior = js.condition(js.Prior(grid, js.covariance.Exponential(1.0, 10.0)), neighbours=8)
    fields = np.random.default_rng(0).standard_normal((50, grid.size), np.float32)
    start = time.perf_counter()
    js.report.explore(posterior, fields).save(folder / FILE_NAME)
    return f"written in {time.perf_counter() - start:.2f} s"


def seconds_to_open(path):
    """Until a new browser has drawn the first map: by the clock, and of CPU in its process."""
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page(
            offline=True
        )
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable")
        start = time.perf_counter()
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready=yes]")
        seconds, metrics = time.perf_counter() - start, session.send("Performance.getMetrics")
        return seconds, next(x["value"] for x in metrics["metrics"] if x["name"] == "ProcessTime")


if __name__ == "__main__":
    for case in demo, million:
        with tempfile.TemporaryDirectory() as folder:
            written, path = case(Path(folder)), Path(folder, FILE_NAME)
            ready, busy = np.median([seconds_to_open(path) for _ in range(3)], axis=0)
            print(
                f"{case.__name__}: {path.stat().st_size / 1e6:.1f} MB, ready in {ready:.2f} s "
                f"({busy:.2f} s of CPU), {written}"
            )
