import json
import shutil
import tomllib
import types
from pathlib import Path

import dense
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import brief_report, jsdssim

import jsdssim as js

RANDOM = np.random.default_rng(0)
N_SITES, N_TARGETS = 150, 300
LAT, LON = (RANDOM.uniform(*ends, N_SITES + N_TARGETS) for ends in ((-20, 10), (160, 200)))
COVARIANCE = 0.95 * np.exp(-dense.angles(LAT, LON, LAT, LON) / 8) + 0.05 * np.eye(LAT.size)
FIELD = np.linalg.cholesky(COVARIANCE) @ RANDOM.normal(size=LAT.size)
WELLS = pd.DataFrame(
    {"Latitude": LAT, "Longitude": (LON + 180) % 360 - 180, "Flow (mW/m2)": 60 * np.exp(FIELD)}
)


def interpolate(path, *options):
    outcome = jsdssim("interpolate", path, "-o", path.parent / "out", *options)
    assert outcome.status == 0, outcome.err
    return outcome, json.loads((path.parent / "out" / "summary.json").read_text())


def realizations(folder):
    with js.io.open_ensemble(folder) as ensemble:
        return ensemble["realizations"].values


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("jsdssim.report.write_report", brief_report)
    monkeypatch.setattr("jsdssim.workflow.interpolation.sections.sections", lambda *a, **k: [])


@pytest.fixture(scope="module")
def wells(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wells")
    rows = pd.concat([WELLS[:N_SITES], WELLS[:3]])
    rows.to_csv(folder / "wells.csv", index=False, sep=";", decimal=",")
    outcome, summary = interpolate(folder / "wells.csv", "--step", 2, "-n", 25)
    return types.SimpleNamespace(folder=folder, out=folder / "out", said=outcome.out, **summary)


def test_a_table_becomes_maps_an_ensemble_and_a_report(wells):
    assert "6 rows that share a place became 3 sites" in wells.said
    assert "heavy-tailed, so the work is done on natural logarithms" in wells.said
    assert "exact engine" in wells.said
    assert (wells.table["n_rows"], wells.table["n_sites"]) == (153, 150)
    assert {
        "median.png",
        "mean.png",
        "coverage_regions.png",
        "error_map.png",
        "config.toml",
    } <= set(wells.files)
    assert "Regions of" in (wells.out / "report.html").read_text()
    with js.io.open_ensemble(wells.out) as ensemble:
        assert (ensemble["mean"].units, ensemble["realizations"].long_name) == ("mW/m2", "Flow")
        assert 155 < ensemble.lon.min() < 160 < 200 < ensemble.lon.max() < 205
        logs = np.log(ensemble["realizations"].values / 60)
    assert abs(logs.mean() - FIELD.mean()) < 0.25
    assert 0.75 < logs.std() / FIELD.std() < 1.25


def test_the_written_config_gives_the_same_ensemble(wells, no_figures, tmp_path):
    assert jsdssim("run", wells.out / "config.toml", "-o", tmp_path).status == 0
    np.testing.assert_array_equal(realizations(tmp_path), realizations(wells.out))


def test_an_earlier_result_and_the_input_are_safe(wells):
    command = "interpolate", wells.folder / "wells.csv", "-o", wells.out, "--step", 2, "-n", 25
    assert "already holds" in jsdssim(*command).out
    assert "different result" in jsdssim(*command, "--drop-outliers").err
    own = jsdssim("interpolate", wells.out / "sites.csv", "-o", wells.out, "--overwrite")
    assert "is an input" in own.err


@pytest.mark.slow
def test_unseen_places_are_predicted_nearly_as_by_the_true_model(tmp_path, no_figures):
    WELLS[:N_SITES].to_csv(tmp_path / "wells.csv", index=False)
    WELLS[N_SITES:].to_csv(tmp_path / "places.csv", index=False)
    interpolate(tmp_path / "wells.csv", "--at", tmp_path / "places.csv", "-n", 200)
    logs, truth = np.log(realizations(tmp_path / "out") / 60), FIELD[N_SITES:]
    seen = COVARIANCE[:, :N_SITES]
    best = seen[N_SITES:] @ np.linalg.solve(seen[:N_SITES], FIELD[:N_SITES])
    assert np.std(logs.mean(axis=0) - truth) < 1.1 * np.std(best - truth)
    low, high = np.quantile(logs, [0.05, 0.95], axis=0)
    # A deviation fitted to 150 sites is off by 6 %, which moves the share by 0.02.
    chance = np.hypot(np.sqrt(0.09 / N_TARGETS), 0.02)
    assert np.mean((truth > low) & (truth < high)) == pytest.approx(0.9, abs=3 * chance)


def test_predictions_keep_the_users_own_columns(tmp_path, no_figures):
    WELLS[:20].to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "towns.csv").write_text(
        "town;code;lat;lon;mean\n=Nadi;007;-17,8;177,4;\nNA;3.10;-8,5;179,2;3\nTwin;9;-8,5;179,2;4\n"
    )
    outcome, _ = interpolate(tmp_path / "a.csv", "--at", tmp_path / "towns.csv", "--exceed", 60)
    found = pd.read_csv(tmp_path / "out" / "predictions.csv", dtype=str, keep_default_na=False)
    assert "predictions.csv" in outcome.out
    assert found.loc[0, :"mean_given"].tolist() == ["'=Nadi", "007", "-17.8", "177.4", ""]
    assert found.loc[1, :"code"].tolist() == ["NA", "3.10"]
    fields = realizations(tmp_path / "out")
    expected = fields.mean(axis=0), np.quantile(fields, 0.95, axis=0), (fields > 60).mean(axis=0)
    np.testing.assert_allclose(found[["mean", "q95", "p_above_60"]].astype(float).T, expected)


@pytest.mark.slow
def test_outliers_are_listed_and_dropped_only_on_request(tmp_path, no_figures):
    values = np.sin(LAT[:N_SITES] / 5) + 0.03 * np.random.default_rng(1).normal(size=N_SITES)
    values[10], values[values.argmin()], odd = 1e4, 0.9, values.argmin()
    rows = {"lat": LAT[:N_SITES], "lon": LON[:N_SITES], "z": values, "z_err": 0.03}
    pd.DataFrame(rows).to_csv(tmp_path / "a.csv", index=False)
    for options, count in (((), N_SITES), (("--drop-outliers",), N_SITES - 2)):
        outcome, _ = interpolate(tmp_path / "a.csv", "--step", 4, "-n", 1, "--overwrite", *options)
        flagged = pd.read_csv(tmp_path / "out" / "outliers.csv").set_index("line")["reason"]
        assert flagged.to_dict() == {12: "extreme value", odd + 2: "unlike its neighbours"}
        assert ("were dropped" if options else "were kept") in outcome.out
        assert ("normal scores" in outcome.out) == (not options)
        assert pd.read_csv(tmp_path / "out" / "sites.csv")["noise"].tolist() == [0.03] * count


def height_at(lat, lon):
    return 1000 * (1 + np.sin(lat) * np.cos(lon * np.pi / 4))


@pytest.mark.slow
def test_a_raster_and_a_column_give_the_same_drift(tmp_path, no_figures):
    lat, lon = np.arange(12, -22, -0.1), np.arange(158, 202, 0.1)
    heights = xr.DataArray(height_at(lat[:, None], lon), {"lat": lat, "lon": lon})
    xr.Dataset({"z": heights, "slope": 0 * heights}).to_netcdf(tmp_path / "dem.nc")
    table = pd.DataFrame({"lat": LAT, "lon": LON, "elevation": height_at(LAT, LON)})
    table["t"] = FIELD - 0.0065 * table["elevation"]
    table[:N_SITES].to_csv(tmp_path / "a.csv", index=False)
    table[N_SITES:].to_csv(tmp_path / "places.csv", index=False)
    means = []
    for drift in (f"{tmp_path / 'dem.nc'}:z", "elevation"):
        options = "--at", tmp_path / "places.csv", "--drift", drift, "--overwrite", "-n", 25
        outcome, _ = interpolate(tmp_path / "a.csv", "--value", "t", *options)
        assert "change by -0.006" in outcome.out
        means.append(realizations(tmp_path / "out").mean(axis=0))
        assert np.std(means[-1] - table["t"][N_SITES:]) < 0.7
        again = "-o", tmp_path / "again", "--overwrite"
        assert jsdssim("run", tmp_path / "out" / "config.toml", *again).status == 0
        np.testing.assert_array_equal(realizations(tmp_path / "again").mean(axis=0), means[-1])
    np.testing.assert_allclose(*means, atol=0.1)
    options = "--value", "t", "--drift", f"{tmp_path / 'dem.nc'}:z", "--bounds", -40, -30, 160, 200
    outcome = jsdssim("interpolate", tmp_path / "a.csv", "-o", tmp_path / "wide", *options)
    assert "z of dem.nc has no value there" in outcome.err


@pytest.mark.slow
def test_rain_keeps_its_dry_share_and_its_chance_of_exceeding(tmp_path):
    rain = 20 * np.maximum(FIELD - np.quantile(FIELD, 0.6), 0) ** 1.5
    pd.DataFrame({"lat": LAT, "lon": LON, "rain": rain}).to_csv(tmp_path / "a.csv", index=False)
    options = "--step", 1, "--bounds", -20, 10, 160, 200, "--exceed", 5, "-n", 50
    outcome, summary = interpolate(tmp_path / "a.csv", *options)
    fields = realizations(tmp_path / "out")
    assert "Many values are tied" in outcome.out and "? No." not in outcome.out
    assert np.mean(fields == 0) == pytest.approx(0.6, abs=0.05)
    assert summary["exceedance"][0]["share_of_area"] == pytest.approx(
        np.mean(fields > 5), abs=0.005
    )
    assert "exceedance_1.png" in summary["files"]


@pytest.mark.slow
def test_cell_means_are_free_of_the_nugget(tmp_path):
    noisy = np.sin(LAT / 6) + 0.5 * np.random.default_rng(1).normal(size=LAT.size)
    pd.DataFrame({"lat": LAT, "lon": LON, "v": noisy}).to_csv(tmp_path / "a.csv", index=False)
    options = "--step", 5, "--bounds", -20, 10, 160, 200, "--cell-means", "-n", 25
    _, summary = interpolate(tmp_path / "a.csv", *options)
    with js.io.open_ensemble(tmp_path / "out") as ensemble:
        fields, lat = ensemble["realizations"].values, ensemble.lat.values
    assert fields.shape == (25, 48) and summary["rms_deviation"] < 0.2
    errors = fields.mean(axis=0) - np.sin(lat / 6) * np.sinc(2.5 / 6 / np.pi)
    assert 0.4 < errors.std() / summary["rms_deviation"] < 1.5


@pytest.mark.parametrize("killed", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_run_of_release_1_is_finished_with_its_batches_and_its_model(tmp_path, killed, request):
    stored = Path(__file__).parents[1] / "stored" / "release-1-interpolate"
    work = shutil.copytree(stored / "interrupted", tmp_path / "out") / "jsdssim-unfinished"
    before = tomllib.loads((work / "staging" / "config.toml").read_text("utf-8"))
    with np.load(next(work.glob("*.npz"))) as batch:
        saved = batch["fields"]
    if killed:
        request.getfixturevalue("no_figures")
    else:
        shutil.rmtree(work / "staging")
    options = "--step", 30, "-n", 50
    _, summary = interpolate(Path(shutil.copy(stored / "stations.csv", tmp_path)), *options)
    after = tomllib.loads((tmp_path / "out" / "config.toml").read_text("utf-8"))
    assert after | {"notes": 0} == before | {"notes": 0}
    fields = realizations(tmp_path / "out")
    assert len(fields) == 50 and summary["earlier_method"]["realizations"] == [[0, 24]]
    np.testing.assert_array_equal(fields[:25], saved)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (WELLS[:4], "", "at least 5 distinct sites"),
        (WELLS.assign(**{"Flow (mW/m2)": 3}), "", "have the value 3"),
        (WELLS.assign(depth=1), "", "with --value."),
        (WELLS.assign(z=FIELD), "--value z --transform log", "--transform normal_scores"),
        (WELLS.assign(e=np.nan), "--value 3 --column noise=e", "450 gaps"),
        (WELLS, "--transform sqrt", "--transform takes one of"),
        (WELLS, "--hold-out 5", "give 0.05"),
        (WELLS, "--hold-out 0.0001", "Raise --hold-out."),
        (WELLS, "--noise -1", "--noise must"),
        (WELLS, "--step 0", "positive"),
        (WELLS, "--bounds 10 0 0 10", "south, north, west, east"),
        (WELLS, "--drift height", "that has it, with --at."),
        (WELLS, "--at a.csv --cell-means", "Cell means need a grid"),
        (WELLS, "--exceed nan", "--exceed must be finite"),
        (WELLS, "--at a.csv --step 1", "leave out --step and --bounds"),
    ],
)
def test_bad_input_gets_one_plain_error(tmp_path, rows, options, message):
    rows.to_csv(tmp_path / "a.csv", index=False)
    outcome = jsdssim("interpolate", tmp_path / "a.csv", "-o", tmp_path / "out", *options.split())
    assert outcome.status == 1
    assert message in outcome.err
    assert not (tmp_path / "out" / "summary.json").exists()


@pytest.mark.slow
def test_held_out_heat_flow_is_predicted_within_honest_intervals(data_file, tmp_path, no_figures):
    options = "--value", "q", "--hold-out", 0.05, "--step", 10, "-n", 1
    outcome = jsdssim("interpolate", data_file("IHFC_2024_GHFDB.zip"), "-o", tmp_path, *options)
    assert outcome.status == 0, outcome.err
    assert "neighbourhood engine" in outcome.out
    held_out, used = (pd.read_csv(tmp_path / name) for name in ("held_out.csv", "sites.csv"))
    assert len(held_out) == round(0.05 * 67_467)
    assert held_out.merge(used, on=["lat", "lon"]).empty
    assert np.median(abs(held_out["value"] - held_out["median"])) <= 9
    assert 0.85 <= held_out["value"].between(held_out["q05"], held_out["q95"]).mean() <= 0.95
    everywhere = js.points.merge(*used[["lat", "lon", "value"]].to_numpy().T)
    assert js.points.covering_grid(everywhere).size == 180 * 360
