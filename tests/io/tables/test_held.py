"""Tables in memory are read as the files that they would be saved to."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy import units

import jsdssim as js
from jsdssim import io
from jsdssim.errors import InputError, JsdssimWarning, UnsupportedError
from jsdssim.io.extras import gis_library

WELLS = pd.DataFrame(
    {
        "Site": pd.Categorical(["a", "b", "c", "d"]),
        "Lat (rad)": np.radians([10.0, 20, 30, 40]),
        "Lon": ["5 W", "6°30'E", "7", "8"],
        "Date": pd.date_range("2024-01-31 12:00", periods=4, tz="Etc/GMT-2"),
        "F [uT]": pd.array([48, None, 50, 51], "Int64"),
        "F_err [nT]": np.float32([500, 500, 250, 125]),
    }
)


def heights():
    values = np.arange(12.0).reshape(3, 4)
    axes = {"latitude": [30.0, 20, 10], "longitude": [0.0, 10, 20, 30]}
    return xr.DataArray(values, axes, attrs={"units": "m"})


def test_a_frame_has_the_roles_units_and_checks_of_its_file(tmp_path):
    before = WELLS.copy()
    WELLS.to_csv(tmp_path / "wells.csv", index=False)
    with pytest.warns(JsdssimWarning, match=r"the DataFrame: dropped 1 of 4 rows.*\(row 1\)"):
        held = io.read_observations(WELLS, keep=["Site"])
    with pytest.warns(JsdssimWarning, match="dropped 1 of 4"):
        saved = io.read_observations(tmp_path / "wells.csv", keep=["Site"])
    xr.testing.assert_equal(held.drop_vars("line"), saved.drop_vars("line"))
    np.testing.assert_allclose(held["noise"], [0.5, 0.25, 0.125])
    assert held["time"][0] == np.datetime64("2024-01-31T10:00")
    assert held["value"].attrs["units"] == "uT"
    pd.testing.assert_frame_equal(WELLS, before)


def test_an_index_gives_positions_and_times_but_never_the_value():
    frame = heights().rename("h").to_dataframe()
    assert io.read_raster(frame)(15.0, 5.0) == 6.5
    rows = pd.DataFrame({"lat": [1, 2], "lon": [3, 4], "q": [5, 6]})
    assert io.read_observations(rows.rename_axis("well")).attrs["value_column"] == "q"
    dated = io.read_observations(rows.set_axis(pd.to_datetime(["2020-05-01", "2019-01-01"])))
    assert dated["time"][1] == np.datetime64("2019-01-01")
    with pytest.raises(InputError, match=r"position 1: a lat of 120"):
        io.read_observations(rows.assign(lat=[1, 120]).set_axis([7, 3]))


def test_cells_may_hold_vectors():
    frame = pd.DataFrame({"lat": [1, 2], "lon": [3, 4], "B_NEC": [np.ones(3), np.arange(3)]})
    assert io.read_observations(frame, "B_r")["value"].values.tolist() == [-1, -2]


def test_what_a_reader_returns_reads_again(save):
    path = save("lat,lon,q [mW/m2],sigma\n1,2,3,0.5\n\n4,5,6,0.5\n")
    data = io.read_observations(path)
    for given in (data, io.read_table(path)):
        again = io.read_observations(given)
        xr.testing.assert_equal(again.drop_vars("line"), data.drop_vars("line"))
        assert again["value"].attrs["units"] == "mW/m2"


@pytest.mark.parametrize("name", [None, "z", "sigma", "latitude"])
def test_an_array_is_the_value_whatever_its_name(name):
    array = heights().rename(name).assign_coords(area=heights() + 1, level=500.0)
    assert io.read_raster(array.transpose())(15.0, 5.0) == 6.5
    training = io.read_training(array.expand_dims(member=2))
    assert training["value"].shape == (2, 12)
    assert training["value"].attrs["units"] == "m"
    assert io.describe(array)["format"] == "DataArray"
    assert io.read_raster(array.stack(cell=array.dims))(15.0, 5.0) == 6.5


@pytest.mark.parametrize("decoded", [True, False])
def test_packing_ranges_and_calendars_are_those_of_the_file(tmp_path, decoded):
    packed = {"scale_factor": 0.1, "add_offset": 270.0, "_FillValue": np.int16(-1)}
    packed |= {"valid_range": np.int16([0, 303]), "units": "K"}
    days = {"units": "days since 2001-01-01", "calendar": "noleap"}
    columns = {
        "t2m": ("n", np.int16([303, -1, 304, 0]), packed),
        "time": ("n", [0, 1, 2, 59], days),
    }
    columns |= {"lat": ("n", [1.0, 2, 3, 4]), "lon": ("n", [1.0, 2, 3, 4])}
    xr.Dataset(columns).to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc", decode_cf=decoded) as opened:
        for given in (opened, tmp_path / "a.nc"):
            with pytest.warns(JsdssimWarning, match="dropped 2 of 4"):
                data = io.read_observations(given)
            np.testing.assert_allclose(data["value"], [300.3, 270])
            assert data["time"][1] == np.datetime64("2001-03-01")


def test_a_quantity_states_its_unit():
    array = heights().copy(data=heights().values * units.km).drop_attrs()
    assert io.read_observations(array, convert_to="m")["value"].max() == 11_000


def test_other_things_and_options_for_files_are_refused():
    with pytest.raises(InputError, match="a DataFrame, a Dataset or a DataArray, not a ndarray"):
        io.read_table(np.ones((3, 3)))
    with pytest.raises(InputError, match="skip= does not apply to the DataFrame"):
        io.read_table(WELLS, skip=1)
    with pytest.raises(InputError, match="path of a file here, not a DataFrame"):
        io.read_text(WELLS)
    with pytest.raises(InputError, match="holds no data"):
        io.read_table(WELLS[:0])


def test_a_missing_library_names_the_format_and_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(UnsupportedError, match=r'GeoTIFF needs .* pip install "\.\[gis\]"'):
        gis_library("rasterio", "GeoTIFF")


@pytest.mark.slow
def test_interpolate_and_predict_take_tables_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("jsdssim.workflow.interpolation.sections.sections", lambda *a, **k: [])
    random = np.random.default_rng(0)
    hills = xr.DataArray(random.uniform(0, 2000, (11, 11)), {"lat": range(11), "lon": range(11)})
    lat, lon = random.uniform(1, 9, (2, 45))
    heat = 15 - 0.0065 * np.asarray(io.read_raster(hills)(lat, lon))
    table = pd.DataFrame({"lat": lat, "lon": lon, "T": heat + random.normal(0, 0.05, 45)})
    targets = table[:39:-1][["lat", "lon"]].assign(name=list("abcde"))
    js.workflow.interpolate(table[:40], tmp_path / "out", at=targets, drift=hills, realizations=20)
    found = pd.read_csv(tmp_path / "out" / "predictions.csv")
    assert found["name"].tolist() == list("abcde")
    np.testing.assert_allclose(found["mean"], heat[:39:-1], atol=0.25)
    predicted = js.workflow.predict(tmp_path / "out", targets)
    np.testing.assert_allclose(predicted["mean"], found["mean"], atol=1e-4)
