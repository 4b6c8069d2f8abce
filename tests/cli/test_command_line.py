import json
import subprocess
import sys
import tomllib

import numpy as np
import pytest
import xarray as xr
from commands import SMALL, STATIONS, brief_report, jsdssim, small_case

import jsdssim as js
from jsdssim.config import Config

MAGNETIC = """
[grid]
kind = "gauss_legendre"
n_lat = 6
radius = 3480.0
[prior]
covariance = { kind = "exponential", variance = 1.0, scale = 30.0 }
[[observations]]
kind = "magnetic"
lat = [0.0, 10.0]
lon = [0.0, 20.0]
radius = 6800.0
values = [1.0, 2.0]
noise = 0.5
"""
MODEL = 'kind = "exponential", variance = 1.0, scale = 30.0'


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jsdssim.report.write_report", brief_report)
    small_case(tmp_path)
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_run_writes_the_stated_files(here):
    assert jsdssim("run", "case.toml", "--realizations", 8, "--seed", 3).status == 0
    with xr.open_dataset("jsdssim-case/ensemble.nc") as ensemble:
        fields = ensemble["realizations"]
        assert fields.sizes == {"realization": 8, "node": 66}
        assert {"lat", "lon"} <= set(fields.coords)
        np.testing.assert_allclose(ensemble["deviation"], fields.std("realization", ddof=1))
        assert (ensemble.attrs["format_version"], ensemble.attrs["seed"]) == (3, 3)
        assert json.loads(ensemble.attrs["versions"])["jsdssim"] == js.__version__
        again = Config.from_dict(tomllib.loads(ensemble.attrs["config"]))
    summary = json.loads((here / "jsdssim-case" / "summary.json").read_text())
    assert summary["fingerprint"] == again.fingerprint()
    assert summary["files"] == ["ensemble.nc", "report.html"]


def test_an_earlier_result_is_kept_unless_asked(here, monkeypatch):
    command, out = ("run", "case.toml", "-n", 8), here / "jsdssim-case"
    jsdssim(*command)
    (out / "notes.txt").write_text("mine")
    first = contents(out)
    same, other = jsdssim(*command), jsdssim(*command, "--seed", 1)
    assert same.status == 0 and "already holds this result" in same.out
    assert other.status == 1 and "--overwrite" in other.err
    (here / "bad.toml").write_text(SMALL.replace("noise = 0.1", "noise = -1"))
    assert jsdssim("run", "bad.toml", "--out", out, "--overwrite").status == 1
    assert contents(out) == first

    assert jsdssim(*command, "--seed", 1, "--overwrite").status == 0
    assert contents(out)["ensemble.nc"] != first["ensemble.nc"]
    (out / "report.html").unlink()
    assert jsdssim(*command, "--seed", 1).status == 0
    assert contents(out).keys() == first.keys()


@pytest.mark.parametrize("name", ["ensemble.nc", "summary.json", "report.html"])
def test_a_file_of_the_users_is_not_overwritten(here, name):
    (here / name).write_text("mine")
    assert name in jsdssim("run", "case.toml", "--out", ".").err
    assert (here / name).read_text() == "mine"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[1.0, 2.0]", "[1.0, nan]", "values must be finite"),
        ("[1.0, 2.0]", "[1.0, 2.0, 3.0]", "3 values for 2 data"),
        ("noise = 0.5", "noise = [0.5, 0.5, 0.5]", "noise has shape (3,)"),
        ("noise = 0.5", "noise = -0.5", "noise must be zero or positive"),
        ("noise = 0.5", "", "'noise' is missing"),
        ("6800.0", "3480.0", "radius must be above"),
        (MODEL, 'kind = "dense", file = "indefinite.npy"', "not positive definite"),
        (MODEL, 'kind = "dense", file = "absent.npy"', "There is no file"),
        (MODEL, 'kind = "dense", file = "stations.csv"', "square matrix"),
        (
            '[grid]\nkind = "gauss_legendre"\nn_lat = 6',
            '[simulation]\nengine = "exact"\n[grid]\nkind = "gauss_legendre"\nn_lat = 600',
            "neighbours",
        ),
        ("n_lat = 6", "n_lat = 60000", "past the limit"),
        ("n_lat = 6", "nlat = 6", "Did you mean 'n_lat'?"),
        ("n_lat = 6", "", "'n_lat' is missing"),
    ],
)
def test_bad_input_gives_one_plain_error(here, old, new, message):
    np.save("indefinite.npy", 2 * np.eye(66) - 1)
    (here / "bad.toml").write_text(MAGNETIC.replace(old, new))
    outcome = jsdssim("run", "bad.toml")
    assert outcome.status == 1
    assert outcome.err.startswith("Error: ") and outcome.err.count("\n") == 1
    assert message in outcome.err
    assert not list(here.glob("jsdssim-bad/[!.]*"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.toml"], "absent.toml"),
        (["run", "case.toml", "--out", "stations.csv"], "is a file"),
        (["run", "case.toml", "--out", "stations.csv/below"], "Not a directory"),
        (["run", "case.toml", "--processes", 2], "need --distributed"),
        (["run", "case.toml", "-n", 10**7], "past the limit"),
        (["demo", "swram"], "Did you mean 'swarm'?"),
    ],
)
def test_bad_arguments_give_one_plain_error(here, arguments, message):
    outcome = jsdssim(*arguments)
    assert outcome.status == 1 and message in outcome.err


def test_a_missing_data_set_is_named(here, monkeypatch):
    monkeypatch.setenv("JSDSSIM_DATA", str(here))
    assert str(here / "Julien_Gauss_JFM_E-8_snap.dat") in jsdssim("demo", "swarm").err


def test_a_warning_is_a_plain_line_and_reaches_the_report(here):
    (here / "stations.csv").write_text(STATIONS + "5,5,\n")
    outcome = jsdssim("run", "case.toml", "-n", 8)
    assert outcome.status == 0
    assert outcome.err and all(line.startswith("Warning: ") for line in outcome.err.splitlines())
    notes = json.loads((here / "jsdssim-case" / "summary.json").read_text())["notes"]
    assert notes == outcome.err.splitlines()


@pytest.mark.slow
def test_a_fresh_process_turns_on_float64_and_loads_no_heavy_library_early(here):
    (here / "bad.toml").write_text(MAGNETIC.replace("noise = 0.5", "noise = -0.5"))
    command = [sys.executable, "-X", "importtime", "-m", "jsdssim", "run", "bad.toml"]
    outcome = subprocess.run(command, capture_output=True, text=True)
    *imports, error = outcome.stderr.splitlines()
    assert outcome.returncode == 1 and error.startswith("Error: observations[1]: noise must be")
    loaded = {line.rpartition("|")[2].strip() for line in imports}
    assert "jax" in loaded
    assert not loaded & {"pandas", "xarray", "pyshtools", "chaosmagpy", "matplotlib", "optax"}


@pytest.mark.parametrize("transform", ["log", "normal_scores"])
def test_transformed_results_are_stored_in_the_users_units(here, transform):
    grid = js.Grid.gauss_legendre(6)
    nodes, values = [3, 17, 30, 44, 60], [2.0, 50.0, 7.0, 3000.0, 0.4]
    table = tomllib.loads(SMALL) | {"transform": transform}
    table["prior"]["training"] = {"kind": "data"}
    places = {"lat": np.asarray(grid.lat)[nodes], "lon": np.asarray(grid.lon)[nodes]}
    table["observations"] = [{"kind": "points", **places, "values": values}]
    (here / "case.toml").write_text(Config.from_dict(table).to_toml())
    assert jsdssim("run", "case.toml").status == 0
    with js.io.open_ensemble("jsdssim-case") as ensemble:
        fields = ensemble["realizations"].values
    assert fields.min() > 0
    np.testing.assert_allclose(fields[:, nodes], np.tile(values, (48, 1)), rtol=1e-8)
