"""`interpolate` on ordinary tables whose right answer is known."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from commands import brief_report

import jsdssim as js
from jsdssim.errors import InputError, JsdssimWarning
from jsdssim.workflow.interpolation import rows

RANDOM = np.random.default_rng(0)
N = 80
LAT, LON = RANDOM.uniform(45, 50, N + 20), RANDOM.uniform(5, 12, N + 20)
NOISE = RANDOM.normal(size=N + 20)
PLACES = pd.DataFrame({"lat": LAT, "lon": LON})
ROWS, COLUMNS = np.arange(44.05, 51, 0.1), np.arange(4.05, 13, 0.1)


@pytest.fixture(autouse=True)
def no_figures(monkeypatch, request):
    if "figures" not in request.node.name:
        monkeypatch.setattr("jsdssim.report.write_report", brief_report)
        monkeypatch.setattr("jsdssim.workflow.interpolation.sections.sections", lambda *a: [])


def predicted(folder, table, at, value, **options):
    summary = js.workflow.interpolate(table, folder / "out", value, at=at, **options)
    return pd.read_csv(folder / "out" / "predictions.csv"), summary


def on_cells(values):
    return xr.DataArray(values + 0 * ROWS[:, None] * COLUMNS, {"lat": ROWS, "lon": COLUMNS})


def same_again(folder):
    js.workflow.run(js.config.Config.read(folder / "out" / "config.toml"), folder / "again")
    with js.io.open_ensemble(folder / "out") as a, js.io.open_ensemble(folder / "again") as b:
        return np.array_equal(a["realizations"], b["realizations"])


@pytest.mark.slow
def test_a_drift_belongs_to_its_row_has_its_unit_and_extrapolates(tmp_path):
    height = np.r_[RANDOM.exponential(400, N), np.linspace(0, 4000, 20)]
    soil = np.arange(N + 20) % 3
    truth = 25 - 0.0065 * height + 2 * soil + 0.1 * NOISE
    table = PLACES.assign(soil=np.array(["sand", "clay", "peat"])[soil])
    table.loc[[1, N, N + 19], ["lat", "lon"]] = LAT[0], LON[0]
    table[:N].assign(**{"height (m)": height[:N], "t": truth[:N]}).to_csv(tmp_path / "a.csv")
    table[N:].assign(**{"height (ft)": height[N:] / 0.3048}).to_csv(tmp_path / "b.csv")
    files = tmp_path / "a.csv", tmp_path / "b.csv"
    found, summary = predicted(tmp_path, *files, "t", drift=["height", "soil"])
    assert summary["transform"] == "none" and summary["table"]["n_sites"] == N
    assert found["deviation"].max() < 0.25
    assert abs((found["mean"] - truth[N:]) / found["deviation"]).max() < 4
    assert any("where soil is peat and not sand" in note for note in summary["notes"])


@pytest.mark.slow
def test_the_report_has_figures_of_angles_around_a_vortex(tmp_path):
    def direction(lat, lon):
        return np.degrees(np.arctan2(lat - 47.5, 0.68 * (lon - 8.5))) % 360

    table = PLACES.assign(**{"wind direction (deg)": (direction(LAT, LON) + 3 * NOISE) % 360})
    js.workflow.interpolate(table, tmp_path / "out", step=0.5, bounds=(45, 50, 5, 12))
    with js.io.open_ensemble(tmp_path / "out") as ensemble:
        lat, lon, mean, spread = (ensemble[k].values for k in ("lat", "lon", "mean", "deviation"))
    errors = (mean - direction(lat, lon) + 180) % 360 - 180
    assert np.median(abs(errors)) < 3 and np.mean(abs(errors) < 2 * spread) > 0.85
    assert same_again(tmp_path)
    found = js.predict(tmp_path / "out", ([47.4, 47.7], [11.1, 11.3]))
    np.testing.assert_allclose(found["mean"], direction(found.lat, found.lon), atol=5)


@pytest.mark.slow
def test_declinations_about_north_are_interpolated_on_the_circle(tmp_path):
    truth = 1.5 * (LON - 8.5) + np.sin(2 * LAT) + 0.1 * NOISE
    table = PLACES.assign(**{"dec (rad)": np.radians(truth % 360)})
    found, summary = predicted(tmp_path, table[:N], PLACES[N:], None, hold_out=0.1)
    errors = (np.degrees(found["mean"]) - truth[N:] + 180) % 360 - 180
    assert abs(errors).max() < 1 and np.degrees(found["deviation"]).max() < 1
    assert summary["validation"]["held_out"]["median_absolute_error"] < np.radians(0.5)


@pytest.mark.slow
def test_a_per_cent_keeps_its_limits_under_a_drift(tmp_path):
    height = np.r_[RANDOM.uniform(0, 1000, N), np.linspace(-3000, 4000, 20)]
    table = PLACES.assign(h=height, **{"cover (%)": 20 + 0.06 * height + NOISE})
    found, _ = predicted(tmp_path, table[:N], table[N:][["lat", "lon", "h"]], "cover", drift="h")
    np.testing.assert_allclose(found["mean"], (20 + 0.06 * height[N:]).clip(0, 100), atol=2)
    assert (found["q05"].min(), found["q95"].max()) == (0, 100) and same_again(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("cell_means", [False, True])
def test_figures_and_exports_leave_out_masked_and_empty_cells(tmp_path, cell_means):
    codes = on_cells(np.where(ROWS[:, None] > 49.5, np.nan, 10.0 * (COLUMNS // 2 % 3)))
    table = PLACES.assign(v=LON // 2 % 3 % 2 + 0.05 * NOISE)
    options = {"step": 0.5, "bounds": (45, 50, 5, 12), "cell_means": cell_means}
    with pytest.warns(JsdssimWarning, match=r"no value at \d+ of the 100 rows .*\(line "):
        js.workflow.interpolate(
            table, tmp_path / "out", classes=codes, mask=on_cells(COLUMNS // 1 != 7), **options
        )
    js.io.export_ensemble(tmp_path / "out", tmp_path / "map.nc")
    with xr.open_dataset(tmp_path / "map.nc") as file:
        expected = (file.lon // 2 % 3 % 2).where(file.lon // 1 != 7) + 0 * file.lat
        xr.testing.assert_allclose(file["mean"], expected.T, atol=0.15)
        assert file["mean"].shape == (9, 14)


@pytest.mark.slow
def test_predict_follows_a_drift_between_the_nodes(tmp_path):
    height = on_cells(1000 * (1 + np.sin(9 * ROWS[:, None]) * np.cos(7 * COLUMNS)))
    truth = 15 - 0.0065 * np.asarray(js.io.read_raster(height)(LAT, LON)) + 0.1 * NOISE
    js.workflow.interpolate(PLACES.assign(t=truth)[:N], tmp_path, drift=height, step=1)
    found = js.predict(tmp_path, PLACES[N:])
    assert abs(found["mean"] - truth[N:]).max() < 0.4 and found["deviation"].max() < 0.2
    with pytest.raises(
        InputError, match=r"drift has no value at 1 of the points \(first, number 1"
    ):
        js.predict(tmp_path, ([47.1, 60], [7.1, 7]))


@pytest.mark.slow
def test_projected_sites_a_polygon_as_mask_and_means_over_areas(tmp_path):
    radius, crs = 6378137, "EPSG:3857"
    x, y = radius * np.radians(LON), radius * np.arcsinh(np.tan(np.radians(LAT)))
    heights = on_cells(100 * COLUMNS).rename(lat="y", lon="x")
    heights["x"], heights["y"] = radius * np.radians(COLUMNS), np.linspace(5.4e6, 6.7e6, ROWS.size)
    heights.rename("height").to_netcdf(tmp_path / "heights.nc")
    table = pd.DataFrame({"Easting": x, "Northing": y, "t": 2 * LON + 0.05 * NOISE})
    land = shapely.Polygon([(5, 45), (12, 45), (5, 50)])
    options = {"drift": tmp_path / "heights.nc", "step": 0.25, "bounds": (45, 50, 5, 12)}
    mask = pd.DataFrame({"geometry": [land]})
    js.workflow.interpolate(table, tmp_path / "out", crs=crs, mask=mask, **options)
    with js.io.open_ensemble(tmp_path / "out") as ensemble:
        grid = js.io.ensemble_grid(ensemble)
    assert shapely.intersects_xy(land, grid.lon, grid.lat).all() and abs(grid.size - 280) < 5

    areas = pd.DataFrame({"name": ["box", "all"], "geometry": [shapely.box(6, 46, 8, 47), land]})
    means = js.predict(tmp_path / "out", areas)
    assert means["name"].values.tolist() == ["box", "all"]
    np.testing.assert_allclose(means["mean"], [14, 2 * land.centroid.x], atol=0.1)
    inside = table[shapely.contains_xy(land, LON, LAT)]
    assert js.predict(tmp_path / "out", inside, crs=crs).attrs["rms"] < 0.1


def test_few_sites_give_realizations_that_pass_their_range():
    sites = js.points.merge(LAT[:15], LON[:15], NOISE[:15])
    model = js.points.choose_model(sites, targets=(LAT[15:], LON[15:]))
    assert model.prior(js.Grid.from_points(LAT, LON)).table is None and model.has_unknown_mean
    # For independent values, Student's t gives the variance of a further one.
    exact = NOISE[:15].var(ddof=1) * (1 + 1 / 15) * 14 / 12
    found = js.points.predict(model, js.points.merge(LAT[15:], LON[15:], NOISE[15:]))
    assert 1 < np.mean(found.deviation**2) / exact < 1.4


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ("lat,lon,h,c\n46,6,1,a\n,7,2,a\n", r"b.csv has rows that give no position: .*line 3"),
        ("lat,lon,h,c\n46,6,1,a\n47,7,,a\n", r"'h' has no number in 1 of .* b.csv \(line 3\)"),
        ("lat,lon,h,c\n46,6,1,z\n47,7,2,a\n", r"b.csv \(line 2\), .* class .* 'z'"),
        ("lat,lon,h (s),c\n46,6,1,a\n", r"b.csv, column 'h' is in 's', which cannot be .* 'm'"),
    ],
)
def test_a_fault_in_the_targets_is_named_with_its_file_and_line(tmp_path, at, message):
    (tmp_path / "b.csv").write_text(at)
    table = PLACES.assign(v=NOISE, c=np.where(LAT > 47, "a", "b"), **{"h (m)": LAT * LON})
    with pytest.raises(InputError, match=message):
        predicted(tmp_path, table, tmp_path / "b.csv", "v", drift=["h", "c"])


def test_several_dates_are_not_pooled_in_silence():
    table = PLACES.assign(v=NOISE, date=np.where(NOISE > 0, "2020-01-15", "2020-07-15"))
    with pytest.warns(JsdssimWarning, match="2 different dates .* 2020-01-15 to 2020-07-15"):
        rows.read(table, "v", None, {}, [])
    rows.read(table, "v", None, {"columns": {"time": False}}, [])
    rows.read(table[NOISE > 0], "v", None, {}, [])


WRAPPED = 40 * (LON - 8.5) / 3.5


@pytest.mark.parametrize(
    ("name", "values", "limits", "period"),
    [
        ("clay (%)", 5 * LON, (0, 100), None),
        ("sand_fraction", LON / 20, (0, 1), None),
        ("Zn (mg/L)", LON, (0, np.inf), None),
        ("velocity anomaly (%)", LON, None, None),
        ("temperature (degC)", LON, None, None),
        ("longest dry spell", 30 * LON, None, None),
        ("declination", WRAPPED, None, None),
        ("declination", WRAPPED % 360, None, 360),
        ("azimuth", np.radians(WRAPPED % 360), None, 2 * np.pi),
        ("strike (deg)", WRAPPED % 180, None, 180),
        ("strike", np.where(LON.max() == LON, 5, 90 + WRAPPED * 2), None, 180),
        ("v (deg)", (WRAPPED + 360) % 360 - 180, None, 360),
    ],
)
def test_names_and_units_imply_limits_and_angles(name, values, limits, period):
    table = rows.read(PLACES.assign(**{name: values}), name, None, {}, [])[0]
    assert (rows.implied_limits(table), rows.implied_period(table)) == (limits, period)


def test_one_wild_value_is_not_taken_for_a_wrap():
    table = rows.read(PLACES.assign(v=np.where(LON.max() == LON, 350, LON)), "v", None, {}, [])[0]
    assert rows.implied_period(table) is None


@pytest.mark.parametrize(("values", "period"), [(WRAPPED, 360), (WRAPPED / 15, 24)])
def test_nameless_values_that_wrap_are_warned_of(values, period):
    table = rows.read(PLACES.assign(v=values % period), "v", None, {}, [])[0]
    with pytest.warns(JsdssimWarning, match=f"give period={period}"):
        assert rows.implied_period(table) is None
