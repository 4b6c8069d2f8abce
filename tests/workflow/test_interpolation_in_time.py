"""`interpolate` with time, on fields whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import jsdssim as js
from jsdssim import io, points
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import Grid
from jsdssim.workflow import interpolate
from jsdssim.workflow.interpolation import dates, lattice, rows
from jsdssim.workflow.interpolation.targets import Targets


def weather(lat, lon, count, random, scale=6.0, memory=0.6):
    """Unit variance, shaped `(count, places)`: exponential in space, and Markov in time."""
    apart = np.hypot(lat[:, None] - lat, (lon[:, None] - lon) * np.cos(np.radians(lat.mean())))
    fields = random.normal(size=(count, lat.size)) @ np.linalg.cholesky(np.exp(-apart / scale)).T
    for step in range(1, count):
        fields[step] = memory * fields[step - 1] + np.sqrt(1 - memory**2) * fields[step]
    return fields


def stations(n_places=30, n_months=60):
    """Weather, a season, a trend of 0.5 a year, each station's offset, and a changing covariate."""
    random = np.random.default_rng(1)
    lat, lon = random.uniform(42, 52, n_places), random.uniform(0, 14, n_places)
    years = np.arange(n_months)[:, None] / 12
    value = weather(lat, lon, n_months, random) + 8 * np.cos(2 * np.pi * years) + 0.5 * years
    cloud = random.normal(size=value.shape)
    value += 1.5 * random.normal(size=n_places) + 0.2 * random.normal(size=value.shape) - cloud
    when = pd.date_range("2001-01-01", periods=n_months, freq="MS").repeat(n_places)
    places = {"lat": np.tile(lat, n_months), "lon": np.tile(lon, n_months)}
    return pd.DataFrame(places | {"date": when, "cloud": cloud.ravel(), "value": value.ravel()})


@pytest.mark.slow
def test_station_series_are_filled_and_carried_on(tmp_path):
    table = stations()
    is_future = table["date"] >= "2005-07-01"
    is_gap = (table.index % 30 < 10) & (table["date"].dt.year == 2003)
    known, wanted = table[~(is_future | is_gap)], table[is_future | is_gap]
    at = wanted.drop(columns="value")
    summary = interpolate(known, tmp_path, "value", time="date", at=at, drift="cloud")
    taken = [step["name"] for step in summary["steps"] if step["taken"]]
    assert {"Yearly cycle", "Each place's own offset"} <= set(taken)
    found = pd.read_csv(tmp_path / "predictions.csv")
    errors = (found["mean"] - wanted["value"].to_numpy()).to_numpy()
    gap = is_gap[wanted.index].to_numpy()
    # Weather has the deviation 1 and the offsets 1.5; other stations tell the weather of a gap.
    assert np.sqrt(np.mean(errors[gap] ** 2)) < 0.75
    assert np.sqrt(np.mean(errors[~gap] ** 2)) < 1.5
    assert 0.7 < np.std(errors[gap] / found["deviation"][gap]) < 1.3
    with io.open_ensemble(tmp_path) as ensemble:
        assert ensemble["realizations"].shape == (100, len(wanted))
        assert_allclose(ensemble["node_time"], io.decimal_years(wanted["date"]), rtol=0, atol=1e-9)
    with pytest.raises(InputError, match="own time"):
        js.workflow.predict(tmp_path, (45.0, 5.0))


@pytest.mark.slow
def test_a_gappy_raster_is_filled_on_its_own_cells(tmp_path):
    random, lat, lon = np.random.default_rng(2), 40.05 + np.arange(12) / 10, np.arange(14) / 10
    places = (axis.ravel() for axis in np.meshgrid(lat, lon, indexing="ij"))
    truth = weather(*places, 7, random, scale=1.0, memory=0.9).reshape(7, 12, 14)
    seen, days = truth.copy(), pd.date_range("2020-02-26", periods=7)
    seen[1, :6], seen[3], seen[5, :, 7:] = np.nan, np.nan, np.nan
    axes = {"time": days, "lat": lat.astype("f4"), "lon": lon.astype("f4")}
    interpolate(xr.DataArray(seen, axes, name="sst"), tmp_path, time="time", realizations=50)
    with io.open_ensemble(tmp_path) as ensemble:
        assert_allclose(ensemble["time"], io.decimal_years(days), rtol=0, atol=1e-9)
        fields = ensemble["realizations"].values.reshape(50, 7, 12, 14)[:, :, ::-1]
    gaps = np.isnan(seen)
    assert_allclose(fields[0][~gaps], truth[~gaps], atol=1e-4)
    # A day between two others is known to √((1 - 0.9²) / (1 + 0.9²)) = 0.32.
    errors = (fields.mean(axis=0) - truth)[gaps]
    assert np.sqrt(np.mean(errors**2)) < 0.45
    assert 0.7 < np.sqrt(np.mean((errors / fields.std(axis=0)[gaps]) ** 2)) < 1.4


def test_a_cycle_is_found_in_plain_numbers_but_not_in_an_orbit():
    from jsdssim.model import Plane
    from jsdssim.points.seasons import _periods

    table, random = stations(), np.random.default_rng(3)
    month = np.arange(len(table)) // 30 * 7.0
    sites = points.merge(table["lat"], table["lon"], table["value"], time=month)
    ((_, period),) = _periods(sites, Plane((47, 7)), lambda: stats.zscore(sites.value))
    assert period == pytest.approx(84, rel=0.01)

    time = np.arange(4000.0)
    lat = 60 * np.sin(2 * np.pi * time / 100.3)
    orbit = points.merge(lat, 3.3 * time % 360, lat / 30 + random.normal(size=4000), time=time)
    assert not list(_periods(orbit, Plane((0, 0)), lambda: orbit.value))


def test_the_daily_cycle_keeps_its_phase_through_leap_years():
    noons = io.decimal_years(np.array(["2019-03-01T12", "2020-12-31T12", "2100-06-01T12"], "M8"))
    assert_allclose(js.model.Cycle("day")(0, 0, noons), [[-1] * 3, [0] * 3], atol=1e-8)


def test_only_rows_at_one_place_and_time_are_merged():
    when = np.array(["2020-01-01", "2020-07-01", "2020-01-01", "2020-01-01"], "M8[D]")
    sites = points.merge([1, 1, 1, 2], [5, 5, 365, 5], [1.0, 20, 3, 4], time=when)
    assert sites.value.tolist() == [2, 20, 4] and sites.are_dates and len(sites.places) == 2


@pytest.mark.parametrize(
    ("own", "wanted", "expected"),
    [
        ({"t": [0.0, 9e3, 5e3]}, {"t": [1999.5, 2000.25]}, [1999.5, 2000.25]),
        ({"t": [1999.5, 2000.5, 2001.5]}, {"t": [2000, 2200]}, [2000, 2200]),
        ({"t": ["2001-03-01", "2002-01-01", "2003-01-01"]}, {"t": ["2004-01-01"] * 2}, [2004] * 2),
        ({"year": [2001, 2002, 2003]}, {"year": [2004, 1990]}, [2004, 1990]),
        (
            {"year": [2001] * 3, "month": [1, 2, 3]},
            {"year": [2004] * 2, "month": [1, 1]},
            [2004] * 2,
        ),
    ],
)
def test_targets_read_their_times_as_the_values_do(own, wanted, expected):
    table = pd.DataFrame({"lat": [1.0, 2, 3], "lon": 1.0, "value": [1.0, 5, 2]} | own)
    values = rows.read(table, "value", None, {}, [], next(iter(own)))[0]
    at = pd.DataFrame({"lat": [1.0, 2], "lon": 2.0} | wanted)
    assert np.unique(values.time).size == 3
    assert_allclose(Targets.read(at, [], values, {}).places["time"], expected, rtol=0, atol=1e-9)


def test_epochs_by_default_and_as_asked():
    table = stations()
    sites = points.merge(table["lat"], table["lon"], table["value"], time=table["date"])

    def written(times, chosen=sites, is_raster=False):
        return dates.as_written(chosen, dates.epochs(chosen, times, is_raster)[0]).tolist()

    every = written("all")
    assert len(every) == 60 and len(written(None)) == 12 and set(written(None)) <= set(every)
    assert written("2001-01-01/2001-03-01/1 month") == every[:3]
    assert written(["2001-02-01", "2001"]) == written(table["date"][[30, 0]]) == every[:2]
    assert written(None, sites[np.arange(len(sites)) // 30 != 7], is_raster=True) == every


@pytest.mark.parametrize("step", [0.25, 1 / 24, 0.0092740])
def test_a_raster_in_float32_is_recognised_across_the_date_line(step):
    lat, lon = np.meshgrid(-33.3 + step * np.arange(20), 179.9 + step * np.arange(30))
    lat, lon = lat.ravel().astype("f4"), ((lon.ravel() + 180) % 360 - 180).astype("f4")
    cells = lattice.cells_of(points.merge(lat, lon, np.arange(600.0), time=np.arange(600) % 2))
    size, box = cells.square
    nodes = Grid.regular(size, bounds=box)
    assert nodes.size == 600
    assert (np.asarray(js.geometry.sites.node_at(nodes.sites.xyz, cells.sites.xyz)) >= 0).all()
    assert abs(cells.sites.lat - lat).max() < 0.02 * step


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"times": [2001.5]}, InputError, "Name their column"),
        ({"time": "date", "cell_means": True}, UnsupportedError, "Cell means take no time"),
        ({"time": "date", "times": "soon"}, InputError, "times= takes"),
        ({"time": "date", "times": "2001-01-01/2002-01-01/5"}, InputError, "needs a unit"),
        ({"time": "cloud", "times": "2001-01-01"}, InputError, "plain numbers"),
        ({"time": "date", "times": "all", "step": 0.02}, InputError, "fewer times"),
        ({"time": "date", "at": pd.DataFrame({"lat": [45], "lon": [3]})}, InputError, "date"),
    ],
)
def test_what_time_does_not_take_is_refused(tmp_path, options, error, words):
    with pytest.raises(error, match=words):
        interpolate(stations(), tmp_path, "value", **options)


@pytest.mark.parametrize(
    ("header", "stated", "ages"),
    [
        ("Age [ka BP]", {}, [0.5, 21.0, 125.0, 400.0]),
        ("Age [cal yr BP]", {}, [-50.0, 0.0, 300.0, 1200.0]),
        ("Age", {"time": "yr BC"}, [500.0, 900.0, 3000.0, 11000.0]),
        ("Age", {"time": "year"}, [-12000.0, -500.0, 800.0, 1900.0]),
        ("Age", {"time": "none"}, [1850.5, 1900.5, 1950.5, 2000.5]),
    ],
)
def test_ages_stay_in_their_own_unit(header, stated, ages):
    table = pd.DataFrame({"lat": [1, 2, 3, 4], "lon": 5, header: ages, "value": [1.5, 2, 0, 4]})
    found = rows.read(table, "value", None, {"units": stated}, [], "Age")[0]
    assert found.time.tolist() == ages
    wanted = dates.of_targets(table[::-1], found.data, {"keep": []}, {"units": stated})
    assert dates.of_rows(wanted).tolist() == ages[::-1]


def test_targets_in_another_unit_of_time_are_refused():
    def table(unit):
        columns = {"lat": [1.0, 2], "lon": [3.0, 4], "age": [6.0, 21], "value": [0.5, 1.5]}
        found = xr.Dataset({name: ("row", values) for name, values in columns.items()})
        found["age"].attrs["units"] = unit
        return found

    values = rows.read(table("ka BP"), "value", None, {}, [], "age")[0]
    with pytest.raises(InputError, match=r"in ka BP, but .* in yr BP"):
        dates.of_targets(table("yr BP"), values.data, {"keep": []}, {})


def travelling_wave(count):
    """Rows at whole years, and a phase that moves east by half a wave in three years."""
    random = np.random.default_rng(3)
    lat, lon = random.uniform([[40], [0]], [[46], [8]], (2, count))
    table = pd.DataFrame({"lat": lat, "lon": lon, "year": random.integers(2010, 2014, count)})
    return table, lambda lon, year: 25 * np.asarray(lon) - 60 * (np.asarray(year) - 2010)


@pytest.mark.slow
def test_angles_turn_through_north_in_time(tmp_path):
    table, phase = travelling_wave(300)
    table["azimuth"] = (phase(table.lon, table.year) + np.resize([-4, 4], 300)) % 360
    interpolate(table, tmp_path / "map", "azimuth", time="year", step=1, bounds=(41, 45, 1, 7))
    with io.open_ensemble(tmp_path / "map") as ensemble:
        errors = ensemble["mean"].values - phase(ensemble["lon"], ensemble["time"].values[:, None])
    assert errors.shape == (4, 24) and abs((errors + 180) % 360 - 180).max() < 12

    at = table[250:].drop(columns="azimuth")
    interpolate(table[:250], tmp_path / "at", "azimuth", time="year", at=at)
    errors = pd.read_csv(tmp_path / "at/predictions.csv")["mean"] - phase(at.lon, at.year)
    assert np.std((errors + 180) % 360) < 6


@pytest.mark.slow
def test_classes_move_in_time(tmp_path):
    table, phase = travelling_wave(200)
    names = np.array(["open", "thin", "thick"])
    seen = phase(table.lon, table.year) + np.random.default_rng(4).normal(0, 15, 200)
    table["ice"] = names[np.digitize(seen, [-30, 50])]
    interpolate(table, tmp_path, "ice", time="year", step=1, bounds=(41, 45, 1, 7))
    with io.open_ensemble(tmp_path) as ensemble:
        truth = np.digitize(phase(ensemble["lon"], ensemble["time"].values[:, None]), [-30, 50])
        found = np.array([ensemble[f"p_{name}"] for name in names]).argmax(axis=0)
    best_without_time = np.mean(stats.mode(truth, axis=0).mode == truth)
    assert np.mean(found != truth) < (1 - best_without_time) / 3


def test_layers_keep_the_times_of_their_nodes():
    model = js.covariance.Evolving(js.covariance.Exponential(1.0, 20.0), 2.0, smoothness=0.5)
    grid = Grid.from_points([0.0, 10.0], [0.0, 0.0])
    first, second = (js.Prior(grid, model, node_times=times) for times in ([0, 1], [2, 4]))
    data = js.Observations.points([0.0], [0.0], [1.0], time=0.0, layer="second")
    posterior = js.condition(js.Prior.stack(first=first, second=second), data)
    assert_allclose(posterior.mean, [0, 0, np.exp(-1), np.exp(-2.5)], atol=1e-9)
    assert posterior.prior.layers["second"].node_times.tolist() == [2, 4]
