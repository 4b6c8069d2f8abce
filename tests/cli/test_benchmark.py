import subprocess
import sys

import pytest
from commands import jsdssim

from jsdssim.workflow import Timing
from jsdssim.workflow import selftest_cases as cases

BARE = """
import re, sys
from importlib import metadata

def needs(name):
    try:
        wanted = [x for x in metadata.requires(name) or () if "extra ==" not in x]
    except metadata.PackageNotFoundError:
        wanted = []
    own = re.sub("[-_.]", "-", name).lower()
    return {own}.union(*(needs(re.match(r"[\\w.-]+", x)[0]) for x in wanted))

names = "jax equinox optax pandas xarray rich typer psutil threadpoolctl platformdirs"
kept = set().union({"jsdssim"}, *map(needs, names.split()))
for module, owners in metadata.packages_distributions().items():
    if not kept & {re.sub("[-_.]", "-", x).lower() for x in owners}:
        sys.modules.setdefault(module, None)
assert sys.modules["netCDF4"] is sys.modules["matplotlib"] is None

from jsdssim.cli import main
main()
"""


@pytest.mark.slow
def test_each_case_passes_on_each_device_with_few_libraries():
    command = [sys.executable, "-c", BARE, "benchmark", "--small", "--devices", "2"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    first, second = (part.count(" ok\n") for part in done.stdout.split("cpu:1"))
    assert first == second >= 11 and "All results are right" in done.stdout


@pytest.mark.slow
def test_a_device_that_errs_or_crashes_fails(monkeypatch):
    simulate, model = cases.simulate, cases.Exponential

    def crash(*arguments, **options):
        raise RuntimeError("UNIMPLEMENTED: no such kernel")

    monkeypatch.setattr(cases, "simulate", lambda *a, **k: 1.5 * simulate(*a, **k))
    monkeypatch.setattr(cases, "Exponential", lambda sill, scale: model(1.001 * sill, scale))
    for name in ("log_evidence", "sample", "Spectral", "PatternPrior"):
        monkeypatch.setattr(cases, name, crash)
    outcome = jsdssim("benchmark", "--small")
    assert outcome.status == 1 and "no such kernel" in outcome.out
    assert " ok\n" not in outcome.out and "Do not trust" in outcome.err


def test_a_result_must_also_match_the_cpus():
    assert Timing("gpu:0", "A case", error=0.01, allowed=0.1, from_cpu=1e-9).passed
    assert not Timing("gpu:0", "A case", error=0.01, allowed=0.1, from_cpu=0.2).passed
    assert not Timing("gpu:0", "A case", error=0.01, allowed=0.1, from_cpu=float("nan")).passed
