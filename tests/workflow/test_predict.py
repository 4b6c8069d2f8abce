import json
import shutil
from pathlib import Path

import dense
import numpy as np
import pandas as pd
import pytest
from commands import brief_report, jsdssim
from non_linear_cases import dipole

import jsdssim as js
from jsdssim.config import Config
from jsdssim.errors import InputError
from jsdssim.io.ensemble import write_batches
from jsdssim.operators import magnetic, magnetic_elements

STORED = Path(__file__).parents[1] / "stored" / "1"
GRID = js.Grid.gauss_legendre(7, radius=3000.0)
RANDOM = np.random.default_rng(0)
FIELD = dipole(GRID) + 1e4 * RANDOM.normal(size=(40, GRID.size))
RATE = 1e3 * RANDOM.normal(size=(40, GRID.size))
PLACES = {"lat": [10.0, -50, 80], "lon": [0.0, 120, -70], "radius": [6400.0, 7000, 6800]}
SPECTRUM = {"covariance": {"kind": "spectral", "degree_variance": [0, 1e9, 1e9]}}
IN_TIME = {"file": "gone.csv", "noise": 5.0, "layers": {"field": 1.0, "rate": {"since": 2020.0}}}


@pytest.fixture
def result(tmp_path):
    """A run's ensemble, whose realizations are known and whose data file is gone."""
    config = {
        "units": "nT",
        "grid": {"kind": "gauss_legendre", "n_lat": 7, "radius": 3000.0},
        "layers": {"field": SPECTRUM, "rate": SPECTRUM},
        "observations": [
            {"kind": "magnetic", "name": "vectors", "value": ["Bn", "Be", "Bd"], **IN_TIME},
            {"kind": "magnetic_elements", "name": "D", "element": "D", "value": "D", **IN_TIME},
        ],
    }
    fields = np.vstack([np.hstack([FIELD, RATE]), np.full(2 * GRID.size, np.nan)])
    write_batches(
        tmp_path / "ensemble.nc",
        js.model.LayeredGrid({"field": GRID, "rate": GRID}),
        [js.Batch(0, fields, {"converged": np.arange(41) < 40})],
        41,
        {"config": Config.from_dict(config).to_toml(), "inputs": json.dumps({"gone.csv": ""})},
    )
    return tmp_path


def table(folder, **columns):
    times = {"time": ["2020-01-01", "2023-01-01", "2018-01-01"]}
    pd.DataFrame(PLACES | times | columns).to_csv(folder / "at.csv", index=False)
    return folder / "at.csv"


def test_vectors_in_time_are_predicted_with_and_without_values(result, monkeypatch):
    places, names = (np.repeat(x, 3) for x in PLACES.values()), ["r", "theta", "phi"] * 3
    operator = magnetic(GRID, *places, names)
    expected = np.asarray(operator(FIELD) + np.repeat([0, 3, -2], 3) * operator(RATE))
    at = table(result, Bn=[1.0, 4, 7], Be=[2.0, np.nan, 8], Bd=[3.0, 6, 9])
    outcome = jsdssim("predict", result, "--at", at, "--like", "vectors", "-o", result / "p.csv")
    assert (outcome.status, outcome.err) == (0, "")
    assert "misses 6 observed values" in outcome.out
    found = pd.read_csv(result / "p.csv")
    assert list(found["component"]) == names
    np.testing.assert_array_equal(found["observed"], [-3, -1, 2, *[np.nan] * 3, -9, -7, 8])
    np.testing.assert_allclose(found["mean"], expected.mean(axis=0))
    np.testing.assert_allclose(found["deviation"], expected.std(axis=0, ddof=1))
    np.testing.assert_allclose(found["q95"], np.quantile(expected, 0.95, axis=0))
    again = jsdssim("predict", result, "--at", at, "--like", "vectors", "-o", result / "p.csv")
    assert "already exists" in again.err

    monkeypatch.setattr("jsdssim.workflow.prediction.driver._CHUNK_FLOATS", 200)
    monkeypatch.setattr("jsdssim.workflow.prediction.stored._BLOCK_FLOATS", 21 * 2 * GRID.size)
    streamed = js.predict(result, table(result), like="vectors")
    assert "observed" not in streamed
    np.testing.assert_allclose(streamed["q95"], found["q95"])


@pytest.mark.slow
def test_declinations_are_averaged_on_the_circle(result):
    fields = -FIELD  # A reversed field points south, to either side of 180°.
    write_batches(result / "r.nc", GRID, [js.Batch(0, fields, {})], 40, {})
    operator = magnetic_elements(GRID, *PLACES.values(), "D")
    turned = np.asarray(operator(fields)) % 360
    assert np.ptp(operator(fields)) > 300
    found = js.predict(result / "r.nc", js.Observations(operator, [-179.0, 181, 179], 1.0))
    np.testing.assert_allclose(found["mean"] % 360, turned.mean(axis=0))
    np.testing.assert_allclose(found["deviation"], turned.std(axis=0, ddof=1))
    missed = turned.mean(axis=0) - [181, 181, 179]
    assert found.attrs["rms"] == pytest.approx(np.sqrt(np.mean(missed**2)))
    own = js.predict(result, table(result), like="D")
    np.testing.assert_allclose(own["mean"][0], operator(FIELD)[:, 0].mean())


def test_what_is_unclear_is_refused(result):
    for options, message in (
        ({}, "Choose one with like=: 'vectors', 'D'"),
        ({"like": "vector"}, "Did you mean 'vectors'"),
        ({"like": "field"}, "Set layer= to one of"),
        ({"like": "D", "layer": "rate"}, "Give one of them"),
        ({"like": "D", "quantiles": [95]}, "between 0 and 1"),
    ):
        with pytest.raises(InputError, match=message):
            js.predict(result, table(result), **options)
    at = table(result)
    assert "is an input" in jsdssim("predict", result, "--at", at, "-o", at, "--overwrite").err


def test_release_1_is_predicted_on_and_between_the_nodes_without_its_files(tmp_path):
    shutil.copy(STORED / "run" / "ensemble.nc", tmp_path)
    with js.io.open_ensemble(tmp_path) as stored:
        fields, lat, lon = (stored[name].values for name in ("realizations", "lat", "lon"))
    at = {"lat": [lat[7], 20.0], "lon": [lon[7], 45.0]}
    pd.DataFrame(at).to_csv(tmp_path / "at.csv", index=False)
    found = js.predict(tmp_path, tmp_path / "at.csv")
    np.testing.assert_allclose(found["deviation"][0], fields[:, 7].std(ddof=1))

    apart = dense.angles(np.array([20.0]), np.array([45.0]), lat, lon)[0]
    near = np.argsort(apart)[:24]
    among = np.exp(-dense.angles(lat[near], lon[near], lat[near], lon[near]) / 30)
    system = np.block([[among, np.ones((24, 1))], [np.ones(24), 0]])
    weights = np.linalg.solve(system, np.r_[np.exp(-apart[near] / 30), 1])[:24]
    np.testing.assert_allclose(found["mean"][1], fields[:, near].mean(axis=0) @ weights, rtol=1e-5)
    assert found["deviation"][1] > (fields[:, near] @ weights).std(ddof=1)
    beside = js.predict(STORED / "run", STORED / "stations.csv")
    np.testing.assert_array_equal(beside["observed"], [0.5, 1.0, 3.5, 0.2, 0.8])


@pytest.mark.slow
def test_a_robust_interpolation_ignores_wild_values_and_predicts(tmp_path, monkeypatch):
    monkeypatch.setattr("jsdssim.report.write_report", brief_report)
    monkeypatch.setattr("jsdssim.workflow.interpolation.sections.sections", lambda *a, **k: [])
    random = np.random.default_rng(1)
    lat, lon = random.uniform(-10, 10, (2, 400))
    truth = np.sin(lat / 4) * np.cos(lon / 5)
    is_wild = np.arange(400) < 15
    values = truth + 0.03 * random.normal(size=400) + is_wild * random.choice([-3, 2, 30], 400)
    sites = pd.DataFrame({"lat": lat, "lon": lon, "depth": values})
    sites[:300].to_csv(tmp_path / "sites.csv", index=False)
    sites[300:].to_csv(tmp_path / "unseen.csv", index=False)
    out = tmp_path / "out"
    outcome = jsdssim("interpolate", tmp_path / "sites.csv", "--robust", "--step", 1, "-o", out)
    assert outcome.status == 0, outcome.err
    weights = pd.read_csv(out / "weights.csv")
    wild = weights["lat"].round(8).isin(lat[is_wild].round(8))
    assert wild.sum() == 15
    assert (weights["weight"][wild] < 0.01).all()
    assert (weights["weight"][~wild] < 0.25).mean() < 0.03
    found = js.predict(out, tmp_path / "unseen.csv")
    assert found.attrs["rms"] < 0.05
    assert 0.8 < found.attrs["coverage_90_with_noise"] <= 0.99


@pytest.mark.parametrize("trend", [None, pytest.param("constant", marks=pytest.mark.slow)])
def test_far_outside_the_grid_it_returns_to_the_prior_and_says_so(tmp_path, monkeypatch, trend):
    monkeypatch.setattr("jsdssim.report.write_report", brief_report)
    config = {
        "grid": {"kind": "regular", "step": 1.0, "bounds": [45, 50, 5, 12]},
        "prior": {"covariance": {"kind": "exponential", "variance": 1.0, "scale": 1.0}},
        "observations": [{"kind": "points", "lat": [49.5], "lon": [8.5], "values": [3.0]}],
    }
    config["prior"] |= {"mean": -1.0, "trend": trend}
    js.workflow.run(Config.from_dict(config), tmp_path / "out")
    (tmp_path / "at.csv").write_text("code,lat,lon,mean\n3.10,49.5,8.5,-1e3\n+12E3,80,8.5,=x\n")
    outcome = jsdssim(
        "predict", tmp_path / "out", "--at", tmp_path / "at.csv", "-o", tmp_path / "p"
    )
    assert "line 3 of at.csv" in outcome.err and "return to the prior" in outcome.err
    found = pd.read_csv(tmp_path / "p", dtype={"code": str})
    # One datum gives an unknown mean its value, and adds its variance.
    expected = [[3, 0], [3, 2**0.5] if trend else [-1, 1]]
    np.testing.assert_allclose(found[["mean", "deviation"]], expected, atol=1e-4)
    assert found[["code", "mean_given"]].values.tolist() == [["3.10", "-1e3"], ["+12E3", "'=x"]]
