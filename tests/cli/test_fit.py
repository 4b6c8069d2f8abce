import json

import equinox as eqx
import numpy as np
import pytest
from dense import angles, random_places

import jsdssim as js
from jsdssim.cli import main
from jsdssim.config import Config, build
from jsdssim.config.tuning import Tuning
from jsdssim.errors import ConfigError

CONFIG = """
title = "<b>Survey</b>"

[grid]
kind = "gauss_legendre"
n_lat = 4

[prior]
covariance = { kind = "exponential", variance = 0.1, scale = 5.0 }

[[observations]]
kind = "points"
file = "survey.csv"
noise = 2.0

[simulation]
realizations = 4
"""
POINTS = {"kind": "points", "lat": [0.0, 20.0], "lon": [0.0, 9.0], "values": [1.0, 2.0]}
SIMPLE = {"kind": "exponential", "variance": 1.0, "scale": 20.0}


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code


def tuning_of(**tables):
    common = {"grid": {"kind": "gauss_legendre", "n_lat": 4}, "prior": {"covariance": SIMPLE}}
    table = common | {"observations": [POINTS | {"noise": 0.5}]} | tables
    return Tuning(build(Config.from_dict(table)))


@pytest.mark.slow
def test_fit_writes_a_report_and_a_config_that_runs(tmp_path, capsys):
    rng = np.random.default_rng(0)
    lat, lon = random_places(rng, 120)
    covariance = np.exp(-angles(lat, lon, lat, lon) / 60) + 0.16 * np.eye(120)
    rows = np.c_[lat, lon, rng.multivariate_normal(np.zeros(120), covariance)]
    np.savetxt(tmp_path / "survey.csv", rows, delimiter=",", header="lat,lon,value", comments="")
    config, out = tmp_path / "survey.toml", tmp_path / "fit"
    config.write_text(CONFIG)

    assert run("fit", config, "--out", out) == 0
    assert "Converged" in capsys.readouterr().out
    summary = json.loads((out / "summary.json").read_text())
    noise = summary["parameters"]["observations_1.noise"]
    assert abs(noise["value"] - 0.4) < 3 * noise["standard_error"] < 0.3
    fitted = build(Config.read(out / "fitted.toml"))
    evidence = js.log_evidence(fitted.prior, *fitted.observations.values())
    assert evidence == pytest.approx(-summary["losses"][-1], rel=1e-10)
    assert {"losses.png", "spectrum.png", "coverage.png"} < set(summary["files"])
    assert "&lt;b&gt;Survey" in (out / "report.html").read_text("utf-8")

    assert run("fit", config, "--out", out) == 0 and "already holds" in capsys.readouterr().out
    config.write_text(CONFIG + '[fit]\nfree = "noise"\n')
    assert run("fit", config, "--out", out) == 1 and "--overwrite" in capsys.readouterr().err

    # Not even --overwrite may take away the config that a command was given.
    text, again = (out / "fitted.toml").read_text(), (out / "fitted.toml", "-o", out, "--overwrite")
    assert run("fit", *again) == 1 and "is an input" in capsys.readouterr().err
    assert run("run", *again) == 0 and (out / "ensemble.nc").exists()
    assert (out / "fitted.toml").read_text() == text and not (out / "losses.png").exists()


@pytest.mark.parametrize(
    "tables",
    [
        {"prior": {"training": {"kind": "synthetic_core"}, "max_degree": 3}},
        {"prior": {"covariance": [SIMPLE, {"kind": "nugget", "variance": 0.1}, SIMPLE]}},
        {"prior": {"covariance": {"kind": "scaled", "factor": 2.0, "model": SIMPLE}, "mean": 1.0}},
        {"observations": [POINTS | {"noise": [0.1, 0.2], "noise_floor": 0.1}, POINTS]},
        {"observations": [POINTS | {"noise": [[1.0, -0.5], [-0.5, 1.0]]}]},
        {
            "prior": None,
            "layers": {"z": {"covariance": SIMPLE}, "a": {"covariance": SIMPLE | {"scale": 5.0}}},
            "observations": [POINTS | {"noise": 0.5, "layers": "a"}],
        },
    ],
)
def test_a_written_config_gives_back_the_fitted_objects(tables):
    tuning = tuning_of(**tables)
    parameters = js._checks.parameters.FreeParameters(tuning.start, tuning._free)
    model = parameters.build(parameters.start + np.linspace(0.2, 1, parameters.start.size))
    again = build(tuning.config_of(model))
    prior, *observations = tuning.objects_of(model)
    assert not eqx.tree_equal(prior.covariance, tuning.problem.prior.covariance)
    assert eqx.tree_equal(again.prior.covariance, prior.covariance, rtol=1e-12)
    for one, other in zip(again.observations.values(), observations, strict=True):
        np.testing.assert_allclose(one.noise, other.noise, rtol=1e-12)


def test_a_training_spectrum_keeps_its_source_and_frees_only_its_taper():
    tuning = tuning_of(prior={"training": {"kind": "synthetic_core"}, "max_degree": 3})
    assert tuning._chosen == {
        "covariance.taper.rates",
        "covariance.taper.weight",
        "observations_1.noise",
    }
    model = eqx.tree_at(lambda m: m["covariance"].taper.weight, tuning.start, np.array(0.25))
    table = tuning.config_of(model).prior.covariance
    assert table["kind"] == "training_spectrum" and table["taper"]["weight"] == 0.25


def test_a_smoothness_is_fitted_only_by_name():
    prior = {"covariance": SIMPLE | {"kind": "matern"}}
    assert "covariance.smoothness" not in tuning_of(prior=prior)._chosen
    tuning = tuning_of(prior=prior, fit={"free": ["covariance", "smoothness"]})
    parameters = js._checks.parameters.FreeParameters(tuning.start, tuning._free)
    table = tuning.config_of(parameters.build(parameters.start + 0.5)).prior.covariance
    assert table["smoothness"] > 2 and table["scale"] > 30


def test_other_objectives_and_the_mean():
    settings = {"objective": "cross_validation", "score": "squared", "free": "mean"}
    tuning = tuning_of(fit=settings)
    assert tuning.config_of(tuning.run().model).prior.mean == pytest.approx(1.5, abs=1e-3)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"fit": {"free": ["scael"]}}, "fit.free: no parameter is called 'scael'. Did you mean"),
        ({"fit": {"free": ["smoothness"]}}, "cannot be fitted.*a few values"),
        ({"fit": {"score": "crps"}}, "score belongs"),
        ({"fit": {"roughness": 1.0}}, "needs a smooth"),
        ({"observations": []}, "no data to fit"),
    ],
)
def test_bad_tables_are_explained(tables, message):
    with pytest.raises(ConfigError, match=message):
        tuning_of(**tables).run()
