"""Ensembles in time: labelled, stored, exported, and predicted between their epochs."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jsdssim as js
from jsdssim.covariance import Evolving, Spectral
from jsdssim.errors import InputError, JsdssimWarning

GRID, TIMES = js.Grid.gauss_legendre(3, radius=3480.0), np.arange(2000.0, 2021.0, 4.0)
MODEL = Evolving(Spectral([0.0, 4.0, 1.0]), 15.0)
COUNT = 2000


@pytest.fixture(scope="module")
def posterior():
    when = {"time": [2003.0, 2011.0, 2011.0]}
    data = js.Observations.points([10, 10, -40], [20, 20, 150], [1.0, 3.0, -2.0], 0.3, **when)
    return js.condition(js.Prior(GRID, MODEL, times=TIMES), data, engine="exact")


@pytest.fixture(scope="module")
def fields(posterior):
    return np.asarray(js.simulate(jax.random.key(0), posterior, COUNT, COUNT))


@pytest.fixture(scope="module")
def path(posterior, fields, tmp_path_factory):
    return js.io.write_ensemble(tmp_path_factory.mktemp("time"), posterior, fields, units="nT")


def test_a_labelled_dataset_may_be_shuffled_and_cut(posterior, fields, path):
    labelled = js.to_xarray(posterior, fields[:3])
    assert labelled["realizations"].dims == ("realization", "time", "lat", "lon")
    np.testing.assert_array_equal(labelled["mean"].sel(time=2008).values.ravel(), posterior.mean[2])
    mixed = labelled.isel(time=[4, 1]).sortby("lat").transpose("lon", "time", ...)
    np.testing.assert_array_equal(js.io.open_ensemble(mixed)["realizations"], fields[:3, [1, 4]])
    one = js.io.open_ensemble(labelled.sel(time=2008))
    np.testing.assert_array_equal(one["realizations"], fields[:3, 2:3])
    with js.io.open_ensemble(path) as stored:
        np.testing.assert_array_equal(stored["time"], TIMES)
        np.testing.assert_allclose(stored["mean"], fields.mean(axis=0))
    with pytest.raises(InputError, match=r"\(n_realizations, 6, 15\)"):
        js.to_xarray(posterior, fields[:, 0])


def test_tables_and_rasters_hold_every_epoch(posterior, fields, tmp_path):
    import rasterio

    pair, names = (posterior, fields[:3]), ["mean", "realizations"]
    for suffix in ("csv", "gslib", "nc", "tif"):
        js.io.export_ensemble(pair, tmp_path / f"all.{suffix}", names)
    for table in pd.read_csv(tmp_path / "all.csv"), js.io.read_table(tmp_path / "all.gslib"):
        np.testing.assert_array_equal(table["time"], TIMES.repeat(GRID.size))
        np.testing.assert_allclose(table["realization_2"], fields[2].ravel())
    with xr.open_dataset(tmp_path / "all.nc") as maps, rasterio.open(tmp_path / "all.tif") as bands:
        at_node = maps.sel(lat=float(GRID.lat[7]), lon=float(GRID.lon[7]), method="nearest")
        np.testing.assert_array_equal(at_node["realizations"], fields[:3, :, 7])
        band = 1 + bands.descriptions.index("realization_1 at 2012")
        assert bands.tags(band)["time"] == "2012.0"
        np.testing.assert_array_equal(bands.read(band)[::-1], maps["realizations"][1, 3])


def test_chaosmagpy_reads_the_field_and_its_rate_from_an_shc_file(fields, path, tmp_path):
    from chaosmagpy.chaos import BaseModel
    from chaosmagpy.data_utils import dyear_to_mjd

    js.io.export_ensemble(path, tmp_path / "mean.shc")
    model = BaseModel.from_shc(str(tmp_path / "mean.shc"), leap_year=False)
    when, mean = dyear_to_mjd(2009.0, leap_year=False), fields.mean(axis=0)
    place = 3480.0, 90 - np.asarray(GRID.lat), np.asarray(GRID.lon)
    for order, expected in enumerate([0.75 * mean[2] + 0.25 * mean[3], (mean[3] - mean[2]) / 4]):
        found = model.synth_values(when, *place, deriv=order)[0]
        np.testing.assert_allclose(found, expected, atol=1e-4)
    with pytest.raises(InputError, match="Choose an epoch with time="):
        js.io.export_ensemble(path, tmp_path / "each.shc", "realizations")


def agrees(found, exact, spread=0.0):
    """Within four Monte Carlo errors, and a share for the approximation."""
    misses = abs(found["mean"].values - np.ravel(exact.mean)) / np.ravel(exact.deviation)
    assert misses.max() < 4 / COUNT**0.5 + spread
    ratio = found["deviation"].values / np.ravel(exact.deviation)
    assert abs(ratio - 1).max() < 4 / (2 * COUNT) ** 0.5 + spread


@pytest.mark.parametrize(
    "when", [{}, {"derivative": 1}, {"interval": 7.0}, {"derivative": 1, "interval": 1.0}]
)
def test_predictions_between_epochs_match_the_posterior(posterior, path, when):
    times = np.array([2006.0, 2008.0, 2014.5])[:, None]
    place = np.array([33.0, float(GRID.lat[4])]), np.array([-70.0, float(GRID.lon[4])])
    exact = posterior.at(*place, time=times, **when)
    agrees(js.predict(path, place, time=times, **when), exact, 0.05)
    # An operator that picks a node has the same answer, but takes the cubic.
    found = js.predict(path, js.operators.Matrix(np.eye(GRID.size)[[4]]), time=times, **when)
    agrees(found, type(exact)(*(x[:, 1] for x in exact)), 0.1)


def test_beyond_the_epochs_points_return_to_the_prior_and_operators_are_refused(posterior, path):
    times = np.array([2024.0, 2500.0])
    agrees(js.predict(path, (10.0, 20.0), time=times), posterior.at(10.0, 20.0, time=times), 0.05)
    operator = js.operators.Matrix(np.ones((1, GRID.size)))
    with pytest.raises(InputError, match=r"posterior\.predict takes any date"):
        js.predict(path, operator, time=2024.0)
    with pytest.raises(InputError, match="needs a date"):
        js.predict(path, operator)


def test_residuals_in_time_have_the_size_of_the_noise(posterior, fields):
    random = np.random.default_rng(0)
    lat, lon, time = random.uniform([-80, 0, 2000], [80, 360, 2020], (300, 3)).T
    fine = js.Prior(GRID, MODEL, times=np.linspace(2000, 2020, 21))
    truth = np.asarray(js.sample(jax.random.key(1), js.condition(fine, engine="exact")))
    operator, epoch = js.operators.magnetic(GRID, lat, lon, 9000.0), np.rint(time).astype(int)
    with pytest.warns(JsdssimWarning, match="coarse"):
        clean = np.asarray(operator(truth))[epoch - 2000, np.arange(300)]
    values = clean + 0.02 * random.normal(size=300)
    data = js.Observations(operator, values, 0.02, time=epoch)
    found = js.diagnostics.residuals(posterior, truth[::4], data)
    assert found["misfit"].item() == pytest.approx(1, abs=4 / 600**0.5)
    late = js.Observations(operator, values, 0.02, time=epoch + 5)
    with pytest.warns(JsdssimWarning, match="outside the epochs are left out"):
        assert js.diagnostics.residuals(posterior, truth[::4], late)["time"].max() == 2020


def test_diagnostics_and_maps_take_an_epoch(posterior, fields, path):
    found = js.diagnostics.moments(posterior, js.io.open_ensemble(path), time="2008-01-01")
    np.testing.assert_allclose(found["mean"], fields[:, 2].mean(axis=0))
    spectra = js.diagnostics.spectra(posterior, fields[:9], time=2020)
    np.testing.assert_allclose(spectra["prior"], [0, 4, 1])
    np.testing.assert_allclose(spectra["power"], js.diagnostics.spectra(GRID, fields[:9, 5]).power)
    with pytest.raises(InputError, match="Choose one with time="):
        js.diagnostics.histogram_reproduction(posterior, fields)
    with pytest.raises(InputError, match="Choose one with time="):
        js.plot.field_map(posterior, posterior.mean)
    images = [
        js.plot.field_map(*given, **when, coastlines=False).images[0].get_array()
        for *given, when in [
            (GRID, posterior.mean[3], {}),
            (posterior, posterior.mean, {"time": 2012}),
            (posterior, js.to_xarray(posterior)["mean"], {"time": 2012}),
        ]
    ]
    np.testing.assert_array_equal(images[1:], [images[0]] * 2)


def test_a_curve_draws_the_mean_and_its_band(posterior, path):
    exact, curve = posterior.at(10.0, 20.0, time=TIMES), js.diagnostics.curve(posterior, 10, 20)
    ax = js.plot.curve(curve, data=posterior.observations[0])
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [TIMES, exact.mean])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(float(max(exact.mean + 1.645 * exact.deviation)), rel=1e-4)
    dates = np.array(["2004-01-01", "2001-06-01"], "M8[D]")
    found = js.predict(path, (10.0, 20.0), time=dates)
    ax = js.plot.curve(found, data=([2003.0], [1.0], 0.3, 0.5))
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), found["mean"][::-1])
    with js.io.open_ensemble(path) as stored:
        assert len(js.plot.curve(stored.isel(node=3)).lines) == 6
        with pytest.raises(InputError, match="one place"):
            js.plot.curve(stored)
