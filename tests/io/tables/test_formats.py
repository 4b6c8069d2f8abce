"""Excel, netCDF and VirES files, the public tables, and the limits."""

import contextlib
import datetime
import gzip
import shutil
import zipfile

import cdflib
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import psutil
import pytest
import xarray as xr
import xlwt

from jsdssim import datasets, io
from jsdssim._checks import limits
from jsdssim.errors import FileFormatError, JsdssimWarning, TooLargeError


def test_excel(tmp_path):
    book, path, day = openpyxl.Workbook(), tmp_path / "a.xlsx", datetime.datetime(2020, 2, 1, 6)
    book.active.append(["Notes", 1, 2])
    sheet = book.create_sheet("Wells")
    for row in (
        ["Wells"],
        [],
        ["Lat", "Lon", "q", "Date"],
        [1.5, 2, 1.234, day],
        [3, 4, "5,5", day],
    ):
        sheet.append(row)
    book.save(path)
    data = io.read_observations(path)
    assert data.value.values.tolist() == [1.234, 5.5]
    assert data.line.values.tolist() == [4, 5]
    assert (data.time == np.datetime64(day)).all()
    book.copy_worksheet(sheet)["C4"] = 9
    book.save(path)
    with pytest.raises(FileFormatError, match="sheet="):
        io.read_observations(path)
    assert io.read_observations(path, sheet=3).value[0] == 9


def test_old_excel(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Wells")
    rows = [["Lat", "Lon", "q", "Date", "Time"], [1.5, 2, 1.234], [3, 4, "5,5"]]
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
        if i:
            sheet.write(i, 3, datetime.date(2020, 2, i), xlwt.easyxf(num_format_str="DD/MM/YY"))
            sheet.write(i, 4, datetime.time(6, 30), xlwt.easyxf(num_format_str="hh:mm"))
    book.save(tmp_path / "a.xls")
    data = io.read_observations(tmp_path / "a.xls")
    assert data.value.values.tolist() == [1.234, 5.5]
    assert data.time[1] == np.datetime64("2020-02-02T06:30")


@pytest.mark.parametrize(
    "kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
)
def test_netcdf_masks_and_small_integers(tmp_path, kind):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=kind) as file:
        file.createDimension("site", 3)
        file.createVariable("latitude", "i1", "site")[:] = [1, 2, 3]
        file.createVariable("longitude", "i2", "site")[:] = [4, 5, 6]
        masked = np.ma.masked_greater([1.5, 1e20, 2.5], 1e19)
        file.createVariable("masked", "f4", "site")[:] = masked
        file.createVariable("counts", "i2", "site", fill_value=-1)[:] = [30000, -1, 32000]
        file.createVariable("time", "f8", "site").units = "days since 2000-01-01"
        file["time"][:] = [0, 1, 2]
    for name, expected in (("masked", [1.5, 2.5]), ("counts", [30000, 32000])):
        with pytest.warns(JsdssimWarning, match="dropped 1 of 3"):
            data = io.read_observations(tmp_path / "a.nc", name)
        assert data.value.values.tolist() == expected
        assert data.value.dtype == data.lat.dtype == np.float64
        assert data.time[1] == np.datetime64("2000-01-03")


def test_a_classic_netcdf_that_is_mostly_header_whole_and_cut(tmp_path):
    path = tmp_path / "a.nc"
    for length in range(0, 3000, 300):
        variables = {name: ("site", [1.0], {"note": "x" * length}) for name in ("lat", "lon", "q")}
        xr.Dataset(variables).to_netcdf(path, format="NETCDF3_CLASSIC")
        assert io.read_observations(path).value == 1
        content = path.read_bytes()
        path.write_bytes(content[: content.rindex(np.array(1.0, ">f8").tobytes()) + 1])
        with pytest.raises(FileFormatError, match="cut short"):
            io.read_observations(path)


def test_gridded_netcdf(tmp_path):
    lat, lon = np.linspace(90, -90, 61), np.linspace(0, 360, 25)
    fields = np.sin(np.radians(lat)) ** 2 * np.ones((25, 2, 1)) * [[1], [2]]
    grid = xr.Dataset({"z": (("lon", "member", "lat"), fields)}, {"lat": lat, "lon": lon})
    grid.to_netcdf(tmp_path / "a.nc")
    training = io.read_training(tmp_path / "a.nc")
    assert training.value.shape == (2, 61 * 24)
    assert training.weight.sum() == pytest.approx(4 * np.pi)
    np.testing.assert_allclose(training.value[0], np.sin(np.radians(training.lat)) ** 2)
    means = np.average(training.value, axis=1, weights=training.weight)
    np.testing.assert_allclose(means, [1 / 3, 2 / 3], rtol=1e-3)

    grid.z[3, 0, 5] = np.nan
    grid.to_netcdf(tmp_path / "b.nc")
    with pytest.warns(JsdssimWarning, match="dropped 1 of"):
        assert io.read_training(tmp_path / "b.nc").value.shape == (2, 61 * 24 - 1)
    grid.isel(member=1).to_netcdf(tmp_path / "c.nc")
    points = io.read_observations(tmp_path / "c.nc")
    np.testing.assert_allclose(points.value, 2 * np.sin(np.radians(points.lat)) ** 2)


def write_vires(path, vectors):
    count = len(vectors)
    if path.suffix == ".csv":
        rows = [f"A,2016-01-01T00:00:00Z,1,2,6821200,{{{n};{e};{c}}}\n" for n, e, c in vectors]
        path.write_text("Spacecraft,Timestamp,Latitude,Longitude,Radius,B_NEC\n" + "".join(rows))
        return
    file = cdflib.cdfwrite.CDF(path, cdf_spec={"Majority": "Row_major"})
    for name, kind, values in (
        ("Spacecraft", 51, ["A"] * count),
        ("Timestamp", 31, np.full(count, cdflib.cdfepoch.compute_epoch([2016, 1, 1, 0, 0, 0, 0]))),
        ("Latitude", 45, np.full(count, 1.0)),
        ("Longitude", 45, np.full(count, 2.0)),
        ("Radius", 45, np.full(count, 6821200.0)),
        ("B_NEC", 45, vectors),
    ):
        spec = {"Variable": name, "Data_Type": kind, "Num_Elements": 1, "Rec_Vary": True}
        file.write_var(spec | {"Dim_Sizes": list(np.shape(values)[1:])}, var_data=values)
    file.close()


@pytest.mark.parametrize("suffix", [".csv", ".cdf"])
@pytest.mark.parametrize("count", [1, 3, 4])
def test_vires_vectors_are_never_transposed(tmp_path, suffix, count):
    path, vectors = tmp_path / f"a{suffix}", np.arange(3.0 * count).reshape(count, 3)
    write_vires(path, vectors)
    data = io.read_observations(path, "B_NEC")
    np.testing.assert_array_equal(data.value, vectors)
    assert data.radius.values.tolist() == [6821.2] * count
    assert (data.time == np.datetime64("2016-01-01")).all()
    np.testing.assert_array_equal(io.read_observations(path, "B_r").value, -vectors[:, 2])
    np.testing.assert_array_equal(io.read_observations(path, component="east").value, vectors[:, 1])

    data.to_netcdf(tmp_path / "a.nc")
    assert xr.load_dataset(tmp_path / "a.nc").Spacecraft.values.tolist() == ["A"] * count
    again = io.read_observations(tmp_path / "a.nc", keep=["Spacecraft"])
    xr.testing.assert_equal(again[["value", "time", "Spacecraft"]].drop_vars("line"),
                            data[["value", "time", "Spacecraft"]].drop_vars("line"))  # fmt: skip


def test_a_cdf_with_a_wild_count_is_refused_and_does_not_hang(tmp_path):
    path = tmp_path / "a.cdf"
    write_vires(path, np.ones((4, 3)))
    content = bytearray(path.read_bytes())
    content[content.index(b"B_NEC") + 256] = 0x7F  # The count of dimensions follows the name.
    path.write_bytes(content)
    with pytest.raises(FileFormatError, match="damaged"):
        io.read_observations(path)


@pytest.mark.parametrize("is_damaged", [False, True])
def test_a_cdf_is_closed_before_its_copy_is_deleted(tmp_path, monkeypatch, is_damaged):
    write_vires(tmp_path / "a.cdf", np.ones((4, 3)))
    held, remove = [], shutil.rmtree

    def noting_open_files(folder, **options):
        held.append([f for f in psutil.Process().open_files() if f.path.endswith("table.cdf")])
        remove(folder, **options)

    monkeypatch.setattr(shutil, "rmtree", noting_open_files)
    if is_damaged:
        monkeypatch.setattr(cdflib.CDF, "varget", lambda self, name: 1 / 0)
    with pytest.raises(FileFormatError) if is_damaged else contextlib.nullcontext():
        io.read_table(tmp_path / "a.cdf")
    assert held == [[]]


def test_vires_netcdf_has_a_row_for_each_record(tmp_path):
    times = np.datetime64("2019-05-01T12", "ns") + np.arange(3) * np.timedelta64(20, "ms")
    vectors = np.arange(1.0, 10).reshape(3, 3)
    variables = {name: ("Timestamp", [1.0, 2, 3]) for name in ("Latitude", "Longitude")} | {
        "Radius": ("Timestamp", [6.8e6] * 3),
        "Spacecraft": ("Timestamp", ["A"] * 3),
        "Flags_B": ("Timestamp", np.uint8([0, 255, 1])),
        "B_NEC": (("NEC", "Timestamp"), vectors.T),
        "B_VFM": (("Timestamp", "VFM"), vectors),
        "q_NEC_CRF": (("Timestamp", "quaternion"), np.ones((3, 4))),
        "Spectrum": (("Timestamp", "channel"), np.ones((3, 5))),
    }
    axes = {"Timestamp": times, "NEC": list("NEC"), "VFM": list("ijk"), "quaternion": list("1ijk")}
    xr.Dataset(variables, axes).to_netcdf(tmp_path / "a.nc")
    with pytest.warns(JsdssimWarning, match="1 that 'Flags_B' marks as absent"):
        data = io.read_observations(tmp_path / "a.nc", "B_theta")
    assert data.value.values.tolist() == [-1, -7]
    np.testing.assert_array_equal(data.time, times[::2])
    with pytest.raises(FileFormatError, match="frame of these vectors is unknown"):
        io.read_observations(tmp_path / "a.nc", "B_VFM", component="r")


def test_what_a_cdf_declares_missing(tmp_path):
    file = cdflib.cdfwrite.CDF(tmp_path / "a.cdf")
    stamps = [cdflib.cdfepoch.compute_tt2000([2020, 1, 2, 3, 0, 0, 0, 0, 0]), -(2**63)] * 2
    for name, kind, values, attributes in (
        ("Epoch", 33, np.int64(stamps), {}),
        ("q", 21, np.float32([1, 2, -4.2, 700]), {"FillVal": -4.2, "VALIDMAX": 500.0}),
    ):
        spec = {"Variable": name, "Data_Type": kind, "Num_Elements": 1, "Rec_Vary": True}
        file.write_var(spec | {"Dim_Sizes": []}, attributes, values)
    file.close()
    table = io.read_table(tmp_path / "a.cdf")
    np.testing.assert_array_equal(table.q, [1, 2, np.nan, np.nan])
    np.testing.assert_array_equal(table.Epoch, np.array(["2020-01-02T03", "NaT"] * 2, "M8[us]"))


def test_vires_csv_and_cdf_give_the_same_records(data_file):
    text, binary = (
        io.read_observations(data_file(f"test_data_01.{kind}"), "B_theta").drop_vars("line")
        for kind in ("csv", "cdf")
    )
    # The CSV has nine digits.
    xr.testing.assert_allclose(text, binary, rtol=1e-8, atol=0)
    np.testing.assert_allclose(np.linalg.norm(text.B_NEC, axis=1), text.F, atol=1)
    np.testing.assert_array_equal(text.value, -text.B_NEC[:, 0])


@pytest.mark.parametrize("satellite", ["A", "C"])
def test_swarm_agrees_with_numpy(data_file, satellite):
    path = data_file(f"SW_{satellite}_AprilMayJune18_dark_quiet_NEC.txt")
    plain = np.loadtxt(path, comments="%")
    data = io.read_observations(path, columns={"radius": 2, "colatitude": 3, "lon": 4, "value": 14})
    expected = [plain[:, 1], 90 - plain[:, 2], plain[:, 3], plain[:, 13]]
    np.testing.assert_array_equal(data[["radius", "lat", "lon", "value"]].to_array(), expected)
    days = (data.time - np.datetime64("2000-01-01")) / np.timedelta64(1, "D")
    np.testing.assert_allclose(days, plain[:, 0], rtol=0, atol=1e-8)
    vectors = datasets.swarm(satellite)[["b_r", "b_theta", "b_phi"]].to_array()
    np.testing.assert_array_equal(vectors.T, plain[:, 13:])


def decimal_years(times):
    year = times.values.astype("M8[Y]")
    start, end = year.astype("M8[us]"), (year + 1).astype("M8[us]")
    return 1970 + year.astype(int) + (times.values - start) / (end - start)


@pytest.mark.parametrize(("name", "index", "code"), [("D", 4, 888.888), ("F", 10, 88888)])
def test_annual_means_agree_with_numpy(data_file, name, index, code):
    path = data_file("oamjumpsapplied.dat")
    plain = np.loadtxt(path, skiprows=1, usecols=range(1, 12))
    rows = plain[plain[:, index] != code]
    with pytest.warns(JsdssimWarning, match=f"dropped {len(plain) - len(rows):,} of 15,887"):
        data = io.read_observations(path, name, ellipsoid="WGS84", fill={"altitude": 0})
    height = np.where(rows[:, 2] == -999, 0, rows[:, 2]) / 1000
    expected = [90 - rows[:, 0], rows[:, 1], height, rows[:, index]]
    np.testing.assert_array_equal(
        data[["geodetic_lat", "lon", "height", "value"]].to_array(), expected
    )
    np.testing.assert_allclose(decimal_years(data.time), rows[:, 3], rtol=1e-13)


def test_virtual_observatories_agree_with_numpy(data_file):
    path = data_file("SwarmVO_IAGASummerSchool.dat")
    plain = np.loadtxt(path, comments="%")
    year, theta, phi, r, b_r, b_theta, b_phi = plain[(plain != 99999).all(axis=1)].T
    with pytest.warns(JsdssimWarning, match="dropped 56 of 1,500"):
        data = io.read_observations(path, "B")
    np.testing.assert_array_equal(data[["lat", "lon", "radius"]].to_array(), [90 - theta, phi, r])
    np.testing.assert_array_equal(data.value.T, [-b_theta, b_phi, -b_r])
    np.testing.assert_array_equal(decimal_years(data.time), year)
    assert data.value.units == "nT"


def test_juno_agrees_with_numpy(data_file):
    path = data_file("Juno_PJ01_33_4.0Rj.txt")
    plain = np.loadtxt(path, skiprows=1)
    xyz, field, radius = plain[:, 3:6], plain[:, 6:], np.linalg.norm(plain[:, 3:6], axis=1)
    data = io.read_observations(path, "B_r", units={"value": "gauss"}, convert_to="nT")
    np.testing.assert_allclose(data.value, 1e5 * (xyz * field).sum(axis=1) / radius, atol=1e-8)
    np.testing.assert_allclose(data.radius, radius)
    np.testing.assert_allclose(np.sin(np.radians(data.lat)) * radius, xyz[:, 2])
    np.testing.assert_allclose(np.radians(data.lon), np.arctan2(xyz[:, 1], xyz[:, 0]))
    days = (data.time - (plain[:, 1].astype(int) - 1970).astype("M8[Y]")) / np.timedelta64(1, "D")
    np.testing.assert_allclose(days + 1, plain[:, 2], rtol=0, atol=1e-9)


def test_love_waves_agree_with_numpy(data_file):
    path = data_file("wei_sum.02.L0150.1.txt")
    plain = np.loadtxt(path, skiprows=2)
    np.testing.assert_array_equal(io.read_table(path), plain)
    a, b, c, d = np.radians(plain[:, :4].T)
    length = 6371 * np.arccos(np.sin(a) * np.sin(c) + np.cos(a) * np.cos(c) * np.cos(b - d))
    waves = datasets.love_waves()
    np.testing.assert_allclose(waves.value * length / waves.reference_speed, -plain[:, 4])


@pytest.mark.slow
def test_heat_flow_agrees_with_pandas(data_file):
    names = ["lat_NS", "long_EW", "q"]
    plain = pd.read_csv(data_file("IHFC_2024_GHFDB.zip"), usecols=names)
    data = datasets.heat_flow()
    np.testing.assert_allclose(data[["lat", "lon", "value"]].to_array().T, plain[names], rtol=1e-14)


def test_limits(tmp_path, monkeypatch):
    path = tmp_path / "a"
    with path.open("wb") as file:
        file.truncate(limits.LIMITS["file_size"].most + 1)
    with pytest.raises(TooLargeError, match="bytes in a file"):
        io.read_table(path)
    path.write_text("1," * 30_000)
    with pytest.raises(TooLargeError, match="columns"):
        io.read_table(path)
    with netCDF4.Dataset(path, "w") as file:
        for name in ("lat", "lon"):
            file.createDimension(name, 100_000)
            file.createVariable(name, "f4", name)
        file.createVariable("z", "f4", ("lat", "lon"), zlib=True)
    with pytest.raises(TooLargeError, match="cells"):
        io.read_training(path)

    limit = limits.LIMITS["unpacked_size"]._replace(most=10_000)
    monkeypatch.setitem(limits.LIMITS, "unpacked_size", limit)
    rows = b"1,2,3\n" * 2_000
    path.write_bytes(gzip.compress(rows))
    with zipfile.ZipFile(tmp_path / "b", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("rows.csv", rows)
    for packed in (path, tmp_path / "b"):
        with pytest.raises(TooLargeError, match="unpacked"):
            io.read_table(packed)
