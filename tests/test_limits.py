import gzip
import json
import subprocess
import sys

import pytest
from commands import SMALL, STATIONS

from jsdssim._checks.limits import LIMITS

# A cap on the address space: past it, an allocation fails and the refusal is not ours.
UNDER_A_CAP = """
import json, resource, sys
import jax, netCDF4, pandas, xarray
import jsdssim.io.description, jsdssim.workflow.interpolation
from jsdssim.cli import main

jax.numpy.zeros(1).block_until_ready()
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 400_000_000,) * 2)
for arguments in json.loads(sys.argv[1]):
    try:
        main(arguments)
    except SystemExit as leaving:
        print(leaving.code)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="The memory cap is that of Linux")
def test_input_past_each_limit_is_refused_under_a_memory_cap(tmp_path):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(LIMITS["file_size"].most + 1)
    block = b"1,2,3\n" * 2_000_000
    repeats = LIMITS["unpacked_size"].most // len(block) + 1
    (tmp_path / "packed").write_bytes(gzip.compress(block) * repeats)
    (tmp_path / "wide").write_text("1," * 5_000_000)
    (tmp_path / "model").write_text("1 1000000 1 1 1\n2000\n1 0 1\n")
    (tmp_path / "stations.csv").write_text(STATIONS)
    (tmp_path / "fine.toml").write_text(SMALL.replace("n_lat = 6", "n_lat = 100000"))
    cases = {
        "inspect large": "file_size",
        "inspect packed": "unpacked_size",
        "inspect wide": "columns",
        "inspect model": "degree",
        "run fine.toml": "nodes",
        "interpolate stations.csv --step 0.001": "nodes",
        "interpolate stations.csv -n 1000001": "realizations",
    }
    command = [sys.executable, "-c", UNDER_A_CAP, json.dumps([case.split() for case in cases])]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["1"] * len(cases)
    for line, name in zip(done.stderr.splitlines(), cases.values(), strict=True):
        assert f"{LIMITS[name].unit} is past the limit of {LIMITS[name].most:,}" in line
