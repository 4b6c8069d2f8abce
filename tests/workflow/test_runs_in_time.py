"""Configs and runs of a field in time."""

import datetime
import json
import tomllib

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import brief_report, jsdssim, reach_moment, start

import jsdssim as js
from jsdssim.config import Config, as_table, build
from jsdssim.covariance import Evolving, Exponential, Metric, Nugget
from jsdssim.errors import ConfigError, JsdssimWarning

CASE = """
units = "K"

[grid]
kind = "gauss_legendre"
n_lat = 3

[prior]
times = { start = 2020-01-01, stop = 2021-01-01, step = "3 months" }

[prior.covariance]
kind = "evolving"
length = 2.0
model = { kind = "exponential", variance = 4.0, scale = 60.0 }

[[observations]]
kind = "points"
file = "stations.csv"
value = "depth"
time_error = "dt"
noise = 0.1

[simulation]
realizations = 12
per_path = 4
batch_size = 4
"""
STATIONS = """lat,lon,date,dt,depth
10,20,2020-01-15,0,0.5
10,20,2020-07-15,0,1.5
-35,100,2020-03-01,0.1,1.0
60,250,2020-11-30,0,3.5
"""
DATES = np.array(["2020-01-15", "2020-07-15", "2020-03-01", "2020-11-30"], "M8[D]")


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.setattr("jsdssim.report.write_report", brief_report)
    (tmp_path / "stations.csv").write_text(STATIONS)
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([1, 2.5], [1, 2.5]),
        (2010, [2010]),
        ({"start": 0, "stop": 0.3, "step": 0.1}, [0, 0.1, 0.2, 0.3]),
        ({"start": -100, "stop": 100, "count": 3}, [-100, 0, 100]),
        ([datetime.date(2023, 1, 1), "2023-07-02T12:00"], [2023, 2023.5]),
        (np.array(["2023-01-01", "2024-01-01"], "M8[ns]"), [2023, 2024]),
        (pd.date_range("2023-01-01", periods=2, freq="YS"), [2023, 2024]),
        ({"start": "2023-01-01", "stop": "2023-01-02", "step": "12 h"}, 2023 + np.arange(3) / 730),
    ],
)
def test_times_are_numbers_dates_or_a_span(case, times, expected):
    config = Config.read(case).updated({"prior.times": times})
    np.testing.assert_allclose(config.times, expected, rtol=1e-15, atol=1e-15)
    again = Config.from_dict(tomllib.loads(config.to_toml()), case.parent)
    assert again.fingerprint() == config.fingerprint()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prior.times": [2, 1]}, "each later than"),
        ({"prior.times": ["soon"]}, "a number or a date"),
        ({"prior.times": {"start": 0, "stop": 1}}, "give step or count"),
        ({"prior.times": {"start": 0, "stop": 1, "step": "6 h"}}, "between two dates"),
        ({"prior.times": {"start": 0, "stop": 1, "step": 1e-9}}, "Raise the step"),
        ({"prior.times": None}, "time_error is for a field in time"),
        ({"prior.times": None, "observations": []}, "Give the epochs to simulate"),
        ({"cell_means": 2}, "cannot take cell_means"),
        ({"transform": "log", "observations.0.derivative": 1}, "cannot take rates"),
        ({"prior.covariance": {"kind": "variogram_fit", "model": as_table(Nugget(1.0))}}, "pool"),
        ({"observations.0.columns": {"time": False}}, "every datum needs one"),
    ],
)
def test_what_does_not_suit_time_is_refused(case, changes, message):
    with pytest.raises(ConfigError, match=message):
        build(Config.read(case).updated(changes))


def test_data_take_their_timing_from_columns_or_keys(case):
    (data,) = build(Config.read(case)).observations.values()
    np.testing.assert_allclose(data.time, js.io.decimal_years(DATES), rtol=1e-15)
    np.testing.assert_array_equal(data.time_error, [0, 0, 0.1, 0])
    keys = {"time_error": None, "time": "2020-07-02", "interval": "dt", "derivative": 1}
    changed = Config.read(case).updated({f"observations.0.{k}": v for k, v in keys.items()})
    (data,) = build(changed).observations.values()
    assert data.derivative == 1 and np.all(data.time == 2020.5) and data.interval[2] == 0.1
    far = Config.read(case).updated({"prior.times": [0, 1]})
    with pytest.warns(JsdssimWarning, match="Are both in one unit"):
        build(far)


@pytest.mark.parametrize(
    ("wanted", "values"),
    [
        ([datetime.date(2020, 3, 1), "2020-07-15"], [1.5, 1.0]),
        ([2020.5, 2021], [1.5, 3.5]),
        (datetime.date(2020, 1, 15), [0.5]),
    ],
)
def test_rows_are_chosen_by_their_dates(case, wanted, values):
    config = Config.read(case).updated({"observations.0.where": {"date": wanted}})
    assert build(config).observations.popitem()[1].values.tolist() == values
    with pytest.raises(ConfigError, match="holds numbers"):
        build(config.updated({"observations.0.where": {"dt": ["2020-01-01", "2021-01-01"]}}))


@pytest.mark.parametrize(
    ("times", "when", "expected", "units"),
    [
        ([2020, 2021], "2020-07-01", 2 * 0.36525, "K/yr"),
        (["2020-01-01", "2021-01-01"], 2020.5, 2 * 0.36525, "K/yr"),
        ([0, 30], 10.0, 2e-3, "K per unit of time"),
    ],
)
def test_rates_are_converted_to_the_unit_of_the_times(case, times, when, expected, units):
    case.with_name("stations.csv").write_text("lat,lon,depth [mK/day]\n10,20,2\n")
    keys = {"time_error": None, "time": when, "derivative": 1}
    changes = {f"observations.0.{k}": v for k, v in keys.items()} | {"prior.times": times}
    problem = build(Config.read(case).updated(changes))
    assert list(problem.data_units.values()) == [units]
    np.testing.assert_allclose(problem.observations.popitem()[1].values, expected)


def test_models_in_time_are_written_as_tables_and_read_back(case):
    model = Metric(Exponential(2.0, 9.0), 30.0) + Evolving(Nugget(0.5), 3.0, smoothness=0.5)
    prior = build(Config.read(case).updated({"prior.covariance": as_table(model)})).prior
    a, b = js.geometry.Sites.at(0.0, [0.0, 4.0], time=0.0), js.geometry.Sites.at(0.0, 0.0, time=0.1)
    chord = np.degrees(2 * np.sin(np.radians(2)))
    expected = 2 * np.exp(-np.hypot([0, chord], 3) / 9) + [0.5 * np.exp(-0.1 / 3), 0]
    np.testing.assert_allclose(prior.covariance.pair(a, b), expected)


def test_elements_side_by_side_are_one_set_whose_records_stay_whole(case):
    rows = "".join(f"{-500 * i},50,{9 * i},{40 * i},{i},3,60,2,5{i}000,4000\n" for i in range(6))
    text = "t,dt,lat,lon,D,dD,I,dI,F (nT),dF (nT)\n" + rows + "100,0,5,5,,,30,2,,\n"
    (case.parent / "records.csv").write_text(text)
    data = {"kind": "magnetic_elements", "file": "records.csv", "radius": 6371.2, "hold_out": 0.3}
    changes = {"observations": [data], "units": "µT", "grid.radius": 3480.0}
    problem = build(Config.read(case).updated(changes | {"prior.times": [-2500, 0]}))
    (used,), (out,) = problem.observations.values(), problem.held_out.values()
    assert used.size + out.size == 19 and np.unique(out.time).size == 2
    assert not np.intersect1d(used.time, out.time).size
    is_f = np.asarray(used.operator.element) == 2
    np.testing.assert_allclose(used.values[is_f], 50 - used.time[is_f] / 500)
    np.testing.assert_allclose(used.noise[is_f], 4)
    np.testing.assert_array_equal(used.time_error, np.where(used.time == 100, 0, 50))


def test_a_run_in_time_is_stored_inspected_exported_and_predicted(case):
    out = case.parent / "out"
    assert "15 nodes at 5 epochs" in jsdssim("run", case, "--out", out).out
    posterior = build(Config.read(case)).condition()
    fields = js.simulate(jax.random.key(0), posterior, 12, 4)
    with js.io.open_ensemble(out) as stored:
        assert stored["realizations"].dims == ("realization", "time", "node")
        np.testing.assert_allclose(stored["realizations"], fields, atol=1e-9)
        np.testing.assert_allclose(stored["deviation"], fields.std(axis=0, ddof=1))
    assert "5, from 2020-01-01 to 2021-01-01" in jsdssim("inspect", out).out

    assert jsdssim("export", out, "-o", out / "maps.nc").status == 0
    with xr.open_dataset(out / "maps.nc") as maps:
        assert maps.indexes["time"].equals(pd.date_range("2020", "2021", freq="3MS"))
    assert jsdssim("export", out, "-o", out / "one.csv", "--time", "2020-04-01").status == 0
    np.testing.assert_allclose(pd.read_csv(out / "one.csv")["mean"], fields[:, 1].mean(axis=0))
    assert "the nearest is 2020-04-01" in jsdssim("export", out, "--time", "2020.3").err

    table = case.with_name("stations.csv")
    assert "misses 4 observed" in jsdssim("predict", out, "--at", table, "-o", out / "a.csv").out
    assert pd.read_csv(out / "a.csv")["time"][1].startswith("2020-07-15")
    times = "--time", "2020.2", "--time", "2020-07-02", "--derivative", 1
    assert jsdssim("predict", out, "--at", table, "-o", out / "b.csv", *times).status == 0
    rates = pd.read_csv(out / "b.csv")
    assert rates["time"].tolist() == [2020.2] * 4 + [2020.5] * 4 and "observed" not in rates


@pytest.mark.slow
def test_a_killed_run_in_time_resumes_to_the_same_ensemble(case):
    command = "run", case, "--out", case.parent / "out"
    with start("before:0000008.npz", *command) as process:
        reach_moment(process)
        process.kill()
    outcome = jsdssim(*command)
    assert outcome.status == 0 and "Resuming: 4 of 12" in outcome.out, outcome.err
    assert jsdssim("run", case, "--out", case.parent / "whole").status == 0
    with js.io.open_ensemble(command[-1]) as a, js.io.open_ensemble(case.parent / "whole") as b:
        xr.testing.assert_equal(a, b)


@pytest.mark.slow
def test_a_fit_writes_the_time_scale_back(case):
    config = Config.read(case).updated({"fit.free": ["length"], "observations.0.time_error": None})
    summary = js.workflow.fit(config, case.parent / "fit")
    fitted = Config.read(case.parent / "fit/fitted.toml")
    assert fitted.prior.covariance["length"] != 2.0 and fitted.prior.times == config.prior.times
    problem = build(fitted)
    evidence = js.log_evidence(problem.prior, *problem.observations.values())
    assert -evidence == pytest.approx(summary["losses"][-1])
    assert json.loads((case.parent / "fit/summary.json").read_text())["parameters"]
