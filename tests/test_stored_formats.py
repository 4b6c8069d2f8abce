"""Files that earlier releases wrote must go on opening. See stored/README.md."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from commands import brief_report, jsdssim

import jsdssim as js
from jsdssim.config import Config, build, schema
from jsdssim.io import ensemble
from jsdssim.workflow import output

STORED = Path(__file__).parent / "stored"
VERSIONS = sorted(
    path.parent.name for path in STORED.glob("*/case.toml") if path.with_name("run").exists()
)


@pytest.fixture(params=VERSIONS)
def stored(request, tmp_path):
    return shutil.copytree(STORED / request.param, tmp_path / "stored")


def read_json(path):
    return json.loads(path.read_bytes())


def test_each_version_that_is_written_today_is_stored():
    def found(pattern, read=read_json):
        return {read(path)["format_version"] for path in STORED.glob(f"*/{pattern}")}

    def attributes(path):
        with js.io.open_ensemble(path) as file:
            return file.attrs

    assert ensemble.FORMAT_VERSION in found("**/*.nc", attributes)
    assert schema.FORMAT_VERSION in found("fit/*.toml", lambda p: tomllib.loads(p.read_text()))
    assert output.SUMMARY_VERSION in found("run/summary.json") & found("fit/summary.json")
    assert output.UNFINISHED_VERSION in found("interrupted/*/state.json")


def test_an_ensemble_opens_with_its_grid_and_config(stored):
    with js.io.open_ensemble(stored / "run") as file:
        fields = file["realizations"]
        assert fields.sizes == {"realization": 8, "node": 66} and fields.attrs["units"] == "km"
        np.testing.assert_allclose(file["mean"], fields.mean("realization"))
        grid = js.io.ensemble_grid(file)
        config = Config.from_dict(tomllib.loads(file.attrs["config"]), stored)
    for name in ("lat", "lon", "weights"):
        np.testing.assert_allclose(getattr(grid, name), getattr(js.Grid.gauss_legendre(6), name))
    assert config.to_dict() == Config.read(stored / "case.toml").to_dict()


def test_a_summary_still_marks_its_result(stored):
    for name in set(read_json(stored / "run/summary.json")["files"]) - {"ensemble.nc"}:
        (stored / "run" / name).touch()
    outcome = jsdssim("run", stored / "case.toml", "--out", stored / "run")
    assert outcome.status == 0 and "already holds this result" in outcome.out


def test_a_fitted_config_means_what_it_did(stored):
    problem = build(Config.read(stored / "fit/fitted.toml"))
    evidence = js.log_evidence(problem.prior, *problem.observations.values())
    assert -evidence == pytest.approx(read_json(stored / "fit/summary.json")["losses"][-1])


def test_an_unfinished_run_resumes_to_the_ensemble_of_its_day(stored, monkeypatch):
    monkeypatch.setattr("jsdssim.report.write_report", brief_report)
    monkeypatch.setattr("jsdssim.io.writing.__version__", "99.0")
    outcome = jsdssim("run", stored / "case.toml", "--out", stored / "interrupted")
    assert outcome.status == 0 and "Resuming: 4 of 8" in outcome.out, outcome.err
    with (
        js.io.open_ensemble(stored / "run") as old,
        js.io.open_ensemble(stored / "interrupted") as new,
    ):
        np.testing.assert_allclose(new["realizations"], old["realizations"], atol=1e-6)


def test_a_run_of_an_earlier_method_finishes_with_its_batches_and_says_so(tmp_path, monkeypatch):
    case = shutil.copytree(STORED / "release-1-neighbourhood", tmp_path / "case")
    saved = np.vstack([np.load(p)["fields"] for p in sorted(case.glob("interrupted/*/*.npz"))])
    command = "run", case / "case.toml", "--out", case / "interrupted"

    def realizations():
        with js.io.open_ensemble(case / "interrupted") as file:
            return file["realizations"].values

    def stop(*_, **__):
        raise js.errors.OutputError("Stopped once more.")

    monkeypatch.setattr("jsdssim.report.write_report", stop)
    assert "Resuming: 8 of 12" in jsdssim(*command).out
    monkeypatch.setattr("jsdssim.report.write_report", brief_report)
    outcome = jsdssim(*command)
    assert outcome.status == 0 and "Realizations 0 to 7 were drawn by an earlier" in outcome.err
    summary, mixed = read_json(case / "interrupted/summary.json"), realizations()
    assert summary["earlier_method"] == {"realizations": [[0, 7]], "differs": True}
    assert any("0 to 7" in note for note in summary["notes"])
    np.testing.assert_allclose(mixed[:8], saved, atol=1e-6)

    assert jsdssim(*command, "--overwrite").status == 0
    assert "earlier_method" not in read_json(case / "interrupted/summary.json")
    np.testing.assert_allclose(realizations()[8:], mixed[8:], atol=1e-6)
    assert abs(realizations()[:8] - saved).max() > 1e-3


def test_an_interpolation_of_release_2_is_finished_with_its_model(tmp_path, monkeypatch):
    case = shutil.copytree(STORED / "release-2-interpolate", tmp_path / "case")
    out, work = case / "interrupted", case / "interrupted/jsdssim-unfinished"
    before = tomllib.loads((work / "staging/config.toml").read_text("utf-8"))
    with np.load(next(work.glob("*.npz"))) as batch:
        saved = batch["fields"]
    monkeypatch.setattr("jsdssim.report.write_report", brief_report)
    outcome = jsdssim("interpolate", case / "stations.csv", "--step", 30, "-n", 50, "--out", out)
    assert outcome.status == 0, outcome.err
    after = tomllib.loads((out / "config.toml").read_text("utf-8"))
    assert (after["prior"], after["grid"]) == (before["prior"], before["grid"])
    with js.io.open_ensemble(out) as file:
        np.testing.assert_array_equal(file["realizations"], saved)


def test_an_ensemble_from_python_still_predicts_between_its_nodes():
    found = js.predict(STORED / "2/python.nc", ([3.0, -61.0], [7.0, 133.0]))
    with np.load(STORED / "2/python-predictions.npz") as stored:
        for name in ("mean", "deviation"):
            np.testing.assert_allclose(found[name], stored[name], atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_a_run_that_named_no_engine_ends_on_the_one_that_began_it(tmp_path, monkeypatch):
    monkeypatch.setattr("jsdssim.report.write_report", brief_report)
    case = shutil.copytree(STORED / "release-2-spectral", tmp_path / "case")
    for name, engine in (("interrupted", "exact"), ("new", "low_rank")):
        assert jsdssim("run", case / "case.toml", "--out", case / name).status == 0
        assert read_json(case / name / "summary.json")["engine"] == engine
    with js.io.open_ensemble(case / "interrupted") as file:
        np.testing.assert_allclose(file["realizations"], np.load(case / "whole.npy"), atol=1e-4)
    # A prediction sums or transforms as the run did, so it meets these precise data.
    problem = build(Config.read(case / "case.toml"))
    for name in ("interrupted", "new"):
        assert js.predict(case / name, problem.observations["magnetic"]).attrs["rms"] < 3e-4


def test_an_ensemble_in_time_still_predicts_between_its_nodes_and_epochs():
    with js.io.open_ensemble(STORED / "3/in-time.nc") as file:
        assert file["time"].values.tolist() == [2000, 2005, 2010, 2015]
        found = js.predict(file, ([3.0, -61.0], [7.0, 133.0]), time=[2007.5, 2010.0])
    with np.load(STORED / "3/in-time-predictions.npz") as stored:
        for name in ("mean", "deviation"):
            np.testing.assert_allclose(found[name], stored[name], atol=1e-6)
