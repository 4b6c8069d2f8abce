"""What Python made goes out, and comes back in, as a run's result does."""

import json

import jax
import jax.numpy as jnp
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import brief_report, jsdssim
from numpy.testing import assert_allclose, assert_array_equal

import jsdssim as js
from jsdssim import covariance as cov
from jsdssim.errors import FileFormatError, InputError, JsdssimWarning, OutputError

GRID, KEY = js.Grid.gauss_legendre(6, radius=3480.0), jax.random.key(0)
MODEL = cov.Matern(1.0, 40.0)
DATA = js.Observations.points(GRID.lat[22::19], GRID.lon[22::19], [0.5, -1, 2], 0.1)
BETWEEN = [3.0, -61.0, 80.0], [7.0, 133.0, -100.0]
FIELDS = np.random.default_rng(0).normal(size=(5, GRID.size))


@pytest.fixture(scope="module")
def posterior():
    return js.condition(js.Prior(GRID, MODEL), DATA)


def test_a_product_grid_is_labelled_by_rows_and_columns(posterior):
    labelled = js.to_xarray(posterior, FIELDS, units="nT", quantity="B")
    assert labelled["realizations"].dims == ("realization", "lat", "lon")
    assert labelled["deviation"].attrs["units"] == "nT"
    there = labelled.sel(lat=float(GRID.lat[30]), lon=float(GRID.lon[30]))
    assert_array_equal(there["realizations"], FIELDS[:, 30])
    assert (there["mean"], there["deviation"]) == (posterior.mean[30], posterior.deviation[30])
    assert "realizations" not in js.to_xarray(posterior)


def test_a_dataset_may_be_sorted_cut_or_saved_and_still_be_opened(posterior, tmp_path):
    labelled = js.to_xarray(posterior, FIELDS)
    turned = labelled.sortby("lat").roll(lon=3, roll_coords=True).transpose("lon", ...)
    turned.to_netcdf(tmp_path / "own.nc")
    for given in (turned, tmp_path / "own.nc", (posterior, turned), (posterior, list(FIELDS))):
        with js.io.open_ensemble(given) as ensemble:
            assert_array_equal(ensemble["realizations"], FIELDS)
            assert_array_equal(js.io.ensemble_grid(ensemble).lon, GRID.lon)
        assert js.io.describe(given)["realizations"] == "5"
    north = labelled.sel(lat=slice(90, 0), realization=2)
    js.io.export_ensemble(north, tmp_path / "north.csv", "realizations")
    found = pd.read_csv(tmp_path / "north.csv")
    assert_allclose(found.T, [GRID.lat[:33], GRID.lon[:33], FIELDS[2, :33]])


@pytest.mark.parametrize(
    ("second", "first", "dims"),
    [
        (js.Grid.gauss_legendre(6), GRID, ("layer", "lat", "lon")),
        (js.Grid.equal_area(20), js.Grid.equal_area(20, 3000.0), ("layer", "node")),
        (js.Grid.equal_area(20), GRID, ("node",)),
    ],
)
def test_layers_are_named(first, second, dims):
    prior = js.Prior.stack(z=js.Prior(first, MODEL), a=js.Prior(second, MODEL, 3.0))
    fields = np.random.default_rng(1).normal(size=(2, prior.grid.size))
    labelled = js.to_xarray(js.condition(prior), fields, units={"a": "K"})
    assert labelled["mean"].dims == dims
    own = labelled.sel(layer="a") if "layer" in dims else labelled.sel(node=labelled.layer == "a")
    assert_allclose(own["mean"], 3.0)
    assert_array_equal(js.io.open_ensemble(labelled)["realizations"], fields)
    assert_array_equal(
        js.diagnostics.moments(prior, labelled, layer="z")["mean"], fields.mean(0)[: first.size]
    )
    for given in (labelled, own):
        layer = js.io.open_ensemble(given, "a")
        assert_array_equal(layer["realizations"], fields[:, first.size :])
        assert (layer["mean"].attrs["units"], js.io.ensemble_grid(layer).radius) == ("K", 6371.2)


def test_the_file_is_a_runs_for_every_command(tmp_path):
    operator = js.operators.magnetic(GRID, [10.0, -50], [0.0, 90], 30000.0)
    posterior = js.condition(js.Prior(GRID, MODEL), js.Observations(operator, [0.01, 0.0], 0.01))
    path = js.io.write_ensemble(tmp_path / "e.nc", posterior, FIELDS, title="Mine")
    assert "Mine" in jsdssim("inspect", path).out
    out = tmp_path / "each.shc"
    assert not jsdssim("export", path, "-o", out, "--field", "realizations", "--epoch", 2020).status
    gauss = js.io.read_coefficient_sets(out, 2020.0)
    assert_allclose(gauss[..., 1:, :], js.harmonics.to_gauss(GRID, FIELDS)[..., 1:, :])

    at, out = tmp_path / "at.csv", tmp_path / "p.csv"
    at.write_text("lat,lon,radius\n10,0,30000\n-50,90,30000\n")
    assert "--like" in jsdssim("predict", path, "--at", at, "-o", out).err
    assert not jsdssim("predict", path, "--at", at, "-o", out, "--like", "magnetic").status
    expected = np.asarray(operator(FIELDS)).mean(axis=0)
    assert_allclose(pd.read_csv(out)["mean"], expected)
    assert_allclose(js.predict(path, operator)["mean"], expected)
    nodes = pd.DataFrame({"lat": GRID.lat[:2], "lon": GRID.lon[:2]})
    assert_allclose(js.predict(path, nodes)["mean"], FIELDS[:, :2].mean(axis=0))


def test_batches_are_written_one_at_a_time_and_predict_as_kriging_does(posterior, tmp_path):
    batches = js.simulate_batches(KEY, posterior, 2000, 1000, batch_size=1000, dtype="float32")
    js.io.write_ensemble(tmp_path, posterior, batches)
    with js.io.open_ensemble(tmp_path) as stored:
        assert stored["realizations"].dtype == np.float32 and stored["realization"][-1] == 1999
    found, exact = js.predict(tmp_path, BETWEEN), posterior.at(*BETWEEN)
    assert abs((found["mean"] - exact.mean) / exact.deviation).max() < 4 / 2000**0.5
    assert_allclose(found["deviation"], exact.deviation, rtol=4 / 4000**0.5)


def wavy(lat, lon):
    return 2 + jnp.cos(jnp.radians(lat)) * jnp.sin(jnp.radians(lon))


RASTER = js.geometry.Raster([-90.0, 0, 90], [0.0, 120, 240], [[1.0, 1, 1], [1, 3, 2], [2, 2, 2]])
TRAINING = np.random.default_rng(0).laplace(size=500)
PRIORS = {
    "sum": lambda: js.Prior(GRID, 2 * MODEL * cov.Wendland(1.0, 170.0) + cov.Nugget(0.1), 5.0),
    "taper": lambda: js.Prior(GRID, cov.Spectral([0, 1, 0.5], lambda v: jnp.tile(v, 400) / 400)),
    "anisotropic": lambda: js.Prior(GRID, cov.Anisotropic(MODEL, 0.5, 30.0, (0.0, 10.0)), wavy),
    "maps": lambda: js.Prior(GRID, cov.NonStationary(wavy, cov.HarmonicMap(40.0, 1, [0.2, 0, 0]))),
    "modulated": lambda: js.Prior(GRID, cov.Modulated(MODEL, cov.NodeMap(GRID, 2.0))),
    "constant": lambda: js.Prior(GRID, MODEL, trend=js.Trend.constant()),
    "drift": lambda: js.Prior(GRID, MODEL, trend=js.Trend.drift(RASTER)),
    "copula": lambda: js.CopulaPrior(GRID, 1.5 * MODEL, TRAINING),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "sum")) for name in PRIORS]
)
def test_the_file_predicts_between_nodes_as_the_posterior_itself_does(name, tmp_path):
    posterior = js.condition(PRIORS[name](), DATA)
    stored = js.predict(js.io.write_ensemble(tmp_path, posterior, FIELDS), BETWEEN)
    # The table of a mean cuts the corners of the drift's raster.
    tolerance = 0.02 if name == "drift" else 2e-3
    xr.testing.assert_allclose(stored, js.predict((posterior, FIELDS), BETWEEN), atol=tolerance)
    xr.testing.assert_allclose(stored, js.predict(js.to_xarray(posterior, FIELDS), BETWEEN))


@pytest.mark.slow
def test_correlated_layers_predict_with_their_own_variance(tmp_path):
    model = cov.Coregional([[1.0, 1], [1, 9]], MODEL)
    both = js.condition(js.Prior.correlated(GRID, model, ["a", "b"]))
    js.io.write_ensemble(tmp_path, both, np.hstack([FIELDS, 3 * FIELDS]))
    a, b = (js.predict(tmp_path, BETWEEN, layer=name) for name in "ab")
    xr.testing.assert_allclose(3 * a, b.assign_attrs(a.attrs))


@pytest.mark.slow
def test_a_mean_too_fine_for_the_file_is_warned_of(tmp_path):
    rough = js.condition(js.Prior(GRID, MODEL, lambda lat, lon: np.sin(1e3 * lat + lon)))
    with pytest.warns(JsdssimWarning, match="finer detail"):
        js.predict(js.io.write_ensemble(tmp_path, rough, FIELDS), BETWEEN)


def test_a_users_covariance_is_not_stored_and_a_file_runs_no_code(posterior, tmp_path):
    class Own(cov.Isotropic):
        def __call__(self, angle):
            return jnp.exp(-angle / 30)

    own = js.condition(js.Prior(GRID, Own()))
    with pytest.raises(InputError, match=r"Own is code.*\(posterior, fields\)"):
        js.predict(js.io.write_ensemble(tmp_path / "own.nc", own, FIELDS), BETWEEN)
    with netCDF4.Dataset(path := js.io.write_ensemble(tmp_path, posterior, FIELDS), "a") as file:
        (layer,) = json.loads(file.grids)
        layer["prior"]["covariance"] = {"class": "print"}
        file.grids = json.dumps([layer])
    with pytest.raises(FileFormatError, match="prior is damaged"):
        js.predict(path, BETWEEN)


def test_what_cannot_be_meant_is_named_and_nothing_is_lost(posterior, tmp_path):
    path, holed = (
        js.io.write_ensemble(tmp_path, posterior, FIELDS),
        FIELDS * [[1], [np.nan], [1], [1], [1]],
    )
    with pytest.raises(OutputError, match="overwrite=True"):
        js.io.write_ensemble(path, posterior, FIELDS)
    for call, message in (
        (lambda: js.io.write_ensemble(path, posterior, holed, overwrite=True), "realization 1"),
        (lambda: js.io.write_ensemble(path, posterior, FIELDS.T, overwrite=True), "shape"),
        (lambda: js.io.write_ensemble(posterior, FIELDS, path), "must be a path"),
        (lambda: js.to_xarray(posterior.prior), "needs a posterior"),
        (lambda: js.to_xarray(posterior, units={"core": "nT"}), "units must be text"),
        (lambda: js.predict(FIELDS, BETWEEN), "a pair"),
        (lambda: js.predict(posterior, BETWEEN), "needs realizations"),
        (lambda: js.predict(xr.Dataset(), BETWEEN), "not a complete ensemble"),
        (lambda: js.io.export_ensemble(posterior, FIELDS, "a.nc"), "as one pair"),
        (lambda: js.io.export_ensemble(posterior, tmp_path / "a.nc", "q05"), "needs realizations"),
    ):
        with pytest.raises(InputError, match=message):
            call()
    assert list(tmp_path.iterdir()) == [path]
    assert_array_equal(xr.load_dataset(path)["realizations"], FIELDS)
    js.io.export_ensemble(posterior, tmp_path / "a.csv")
    assert_allclose(pd.read_csv(tmp_path / "a.csv")["deviation"], posterior.deviation)


@pytest.mark.slow
def test_the_report_takes_the_file_with_its_labels(posterior, tmp_path):
    path = js.io.write_ensemble(tmp_path, posterior, FIELDS, title="Mine", units="furlong")
    summary = js.report.write_report(tmp_path, posterior, path)
    assert summary["mean"] == pytest.approx(np.average(FIELDS.mean(axis=0), weights=GRID.weights))
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Mine" in page and "furlong" in page


def test_an_ensembles_sets_share_one_date(tmp_path):
    from chaosmagpy.data_utils import load_shcfile

    sets = np.tril(np.random.default_rng(0).normal(size=(3, 2, 3, 3)))
    sets[:, 1, :, 0] = 0
    path = js.io.write_shc(tmp_path / "a.shc", sets, 2020.0)
    assert_array_equal(js.io.read_coefficient_sets(path), sets)
    days, columns, _ = load_shcfile(str(path))
    assert_allclose([*days, *columns[0]], [7305.0] * 3 + list(sets[:, 0, 1, 0]))
    assert js.io.read_coefficients(path, 2).year == 2020.0
    with pytest.raises(InputError, match="3 sets, all of the date 2020"):
        js.io.read_coefficients(path, 2020.0)


@pytest.mark.slow
def test_a_run_with_a_trend_predicts_between_nodes_as_python_does(tmp_path, monkeypatch):
    monkeypatch.setattr("jsdssim.report.write_report", brief_report)
    model = {"kind": "matern", "variance": 1.0, "scale": 40.0}
    config = js.config.Config.from_dict(
        {
            "grid": {"kind": "gauss_legendre", "n_lat": 6},
            "prior": {"covariance": model, "trend": "constant"},
            "observations": {"kind": "points", "lat": [1.0], "lon": [3.0], "values": [7.0]},
        }
    )
    js.workflow.run(config, tmp_path)
    with js.io.open_ensemble(tmp_path) as stored:
        pair = js.config.build(config).condition(), stored["realizations"].values
    xr.testing.assert_allclose(js.predict(tmp_path, BETWEEN), js.predict(pair, BETWEEN))
