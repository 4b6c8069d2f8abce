import json
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from commands import jsdssim
from scipy import stats

import jsdssim as js
from jsdssim import workflow
from jsdssim.config import Config, build, demo_path


def demo(name, **changes):
    return build(Config.read(demo_path(name)).updated(changes))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def test_the_stand_ins_are_like_core_fields():
    problem = demo("synthetic")
    grid, (data,) = problem.prior.grid, problem.observations.values()
    assert (grid.size, data.size, data.noise) == (1891, 2773, 2)
    assert "stand-ins" in problem.notes[0]
    assert stats.kurtosis(problem.training.ravel()) > 2  # The dynamo snapshot has 0.96.
    lowes = np.asarray(problem.prior.covariance.power)
    assert 5e10 < lowes[1] < 1e11 and np.all((lowes[2:] > 5e9) & (lowes[2:] < 2e10))
    # Independent fields have only the dipole in common.
    assert 0.1 < np.corrcoef(problem.truth, problem.training)[0, 1:].max() < 0.6


@pytest.mark.slow
def test_the_points_demo_writes_its_figures_and_can_be_repeated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for _ in range(2):
        outcome = jsdssim("demo", "points", "-n", 32)
        assert (outcome.status, outcome.err) == (0, "")
    out = tmp_path / "jsdssim-points"
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["n_nodes"], summary["n_data"]) == (1891, 511)
    assert summary["data"][0]["misfit"] == pytest.approx(1, abs=0.1)
    for name in ("mean", "deviation", "realizations", "histograms", "spectra", "residuals"):
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert "stand-in" in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_layers_and_held_out_data_reach_the_report(data_file, tmp_path):
    config = Config.read(demo_path("swarm-sv"))
    for name in config.file_names():
        data_file(name)
    coarse = {"layers.field.grid.n_lat": 9, "layers.rate.grid.n_lat": 7}
    changes = coarse | {"layers.rate.cmap": "PuOr", "simulation.realizations": 8}
    summary = workflow.run(config.updated(changes), tmp_path)
    assert list(summary["layers"]) == ["field", "rate"]
    assert summary["held_out"]["Swarm Charlie"]["count"] == 2696
    assert re.search(
        r"Swarm Charlie: .* rms of \S+ nT", (tmp_path / "report.html").read_text("utf-8")
    )


@pytest.mark.slow
def test_a_field_and_its_rate_predict_swarm_charlie(data_file):
    for name in Config.read(demo_path("swarm-sv")).file_names():
        data_file(name)
    chaos = data_file("CHAOS-8.1_core.shc")
    problem = demo("swarm-sv")
    assert list(problem.observations) == ["Swarm Alpha"]
    mean, charlie = problem.condition().mean, problem.held_out["Swarm Charlie"]
    assert rms(charlie.values - charlie.operator(mean)) <= 3.6

    rate = js.harmonics.to_gauss(
        problem.prior.grid.layers["rate"], problem.prior.split(mean)["rate"], 4
    )
    before, after = (
        js.io.read_coefficient_sets(chaos, 2018.365 + step, max_degree=4)[0]
        for step in (-0.05, 0.05)
    )
    assert js.harmonics.degree_correlation(rate, after - before)[1:].min() >= 0.97


@pytest.mark.slow
def test_love_waves_explain_held_out_paths(data_file):
    """The fit starts far from the demo's values. To be quick, it takes a tenth of the paths."""
    data_file("wei_sum.02.L0150.1.txt")
    problem = demo(
        "love-waves",
        **{"grid.n": 500, "observations.0.noise_floor": 0, "observations.0.noise_factor": 1},
    )
    grid, (data,), (held,) = (
        problem.prior.grid,
        problem.observations.values(),
        problem.held_out.values(),
    )
    assert (data.size, held.size) == (13300, 3324)
    matrix, values, errors = (
        np.asarray(a) for a in (data.operator.matrix(), data.values, data.noise)
    )

    def model(logs, rows):
        variance, scale, factor, floor = jnp.exp(logs)
        noise = jnp.hypot(factor * errors[rows], floor)
        prior = js.Prior(grid, js.covariance.Exponential(variance, scale))
        return prior, js.Observations(matrix[rows], values[rows], noise)

    start, tenth = jnp.log(jnp.array([0.3, 60.0, 1.0, 1.0])), slice(None, None, 10)
    fit = js.fit(lambda logs: -js.log_evidence(*model(logs, tenth)), start, likelihood=False)
    assert fit.converged
    mean = np.asarray(js.condition(*model(fit.model, slice(None))).mean)
    assert 1 - rms(held.values - held.operator(mean)) ** 2 / held.values.var() >= 0.48

    def near(lat, lon):
        return mean[grid.in_cap(lat, lon, 10)].mean()

    canada, baltic, west_australia = near(58, -90), near(60, 35), near(-25, 125)
    east_pacific_rise, afar = near(-15, -113), near(12, 42)
    assert min(canada, baltic, west_australia) > 1 and max(east_pacific_rise, afar) < -1


@pytest.mark.slow
def test_dated_records_reach_the_report_and_are_predicted(data_file, tmp_path):
    path = data_file("afm9k2_data.csv")
    model = {"kind": "spectral", "lowes": True, "degree_variance": [0.0, 2476.0, 36685.0, 44331.0]}
    changes = {
        "grid.n_lat": 4,
        "prior.times": {"start": 1000, "stop": 1600, "step": 50},
        "prior.covariance": {"kind": "evolving", "model": model, "length": 300.0},
        "observations.0.where": {"t": [1000, 1600]},
        "observations.0.every": 10,
        "simulation.realizations": 30,
    }
    summary = workflow.run(Config.read(demo_path("millennia")).updated(changes), tmp_path)
    assert [own["units"] for own in summary["data"]] == ["°", "°", "µT"]
    assert all(0.7 < own["misfit"] < 1.3 for own in summary["data"])
    assert list(summary["held_out"]) == [f"Records, {name}" for name in "DIF"]
    assert {"dipole.png", "curve_D.png", "epochs.png"} <= set(summary["figures"])

    others = pd.read_csv(path).query("1000 <= t <= 1600")[5::10]
    found = js.predict(tmp_path, others)
    np.testing.assert_array_equal(found["observed"], others[["D", "I", "F"]].values.ravel())
    axial = np.degrees(np.arctan(2 * np.tan(np.radians(others["lat"]))))
    assert found.attrs["rms_I"] < rms((others["I"] - axial).dropna())
