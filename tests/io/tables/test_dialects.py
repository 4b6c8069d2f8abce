"""The field's own text formats, and their quality flags."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jsdssim import geometry, io
from jsdssim.errors import FileFormatError, JsdssimWarning

IAGA = """ Format                 IAGA-2002                                    |
 Station Name           Testville                                    |
 Geodetic Latitude      40.100                                       |
 Geodetic Longitude     254.800                                      |
 Elevation              1500                                         |
 Reported               {0}{1}ZF                                         |
 # 3 of 4 sensors were moved in 2013                                 |
DATE       TIME         DOY     TST{0}      TST{1}      TSTZ      TSTF   |
2014-11-01 00:00:00.000 305     20800.00    510.00  47400.00  51760.00
2014-11-01 00:01:00.000 305     20800.00    540.00  47400.00  88888.00
"""


def test_iaga_has_its_place_in_the_header_and_its_angles_in_minutes(save):
    path = save(IAGA.format("H", "D") * 2)
    data = io.read_observations(path, "D", convert_to="deg")
    assert data.value.values == pytest.approx([8.5, 9] * 2)
    lat, radius = geometry.geodetic_to_geocentric(40.1, 1.5)
    np.testing.assert_allclose([data.lat[1], data.lon[1], data.radius[1]], [lat, 254.8, radius])
    assert data.time[1] == np.datetime64("2014-11-01T00:01")
    with pytest.warns(JsdssimWarning, match="2 where 'TSTF' is missing"):
        assert io.read_observations(path, "TSTF").value.attrs["units"] == "nT"


def test_iaga_gives_vectors_and_never_pools_two_stations(save):
    text = IAGA.format("X", "Y")
    assert io.read_observations(save(text), "B_r", ellipsoid=False).value[0] == -47400
    with pytest.raises(FileFormatError):
        io.read_observations(save(text + text.replace("40.100", "41.000")), "Z")


def test_any_header_may_give_the_one_position(save):
    path = save(
        "CTD,20200101ABC\nNUMBER_HEADERS = 3\nLATITUDE = -32.5\nLONGITUDE = 133.25\n"
        "CTDPRS,CTDTMP,CTDTMP_FLAG_W\nDBAR,DEG C,\n2.0,19.1,2\n4.0,-999,9\n6.0,19.0,6\nEND_DATA\n"
    )
    with pytest.warns(JsdssimWarning, match="dropped 1 of 3"):
        data = io.read_observations(path, "CTDTMP")
    assert np.c_[data.lat, data.lon, data.value].tolist() == [
        [-32.5, 133.25, t] for t in (19.1, 19)
    ]


MAGIC = """tab delimited\tcontribution
id\tversion
1\t1
>>>>>>>>>>
tab delimited\tsites
site\tlat\tlon\tdir_inc\tint_abs\tresult_quality
a\t10\t20\t30\t4.5e-5\tg
b\t11\t21\t31\t\tb
c\t12\t22\t32
>>>>>>>>>>
tab delimited\tsamples
sample\tlat\tlon\tdir_inc\tdip
p\t10\t20\t-1\t50
"""


def test_magic_is_read_from_the_table_that_has_the_column(save):
    path = save(MAGIC)
    with pytest.warns(JsdssimWarning, match=r"'result_quality' marks as bad.*\(line 8\)"):
        assert io.read_observations(path, "dir_inc").value.values.tolist() == [30, 32]
    assert io.read_observations(path, "dip").value.item() == 50
    assert io.read_observations(path, "dir_inc", sheet="samples").line.item() == 13
    with pytest.warns(JsdssimWarning, match="dropped 2"):
        assert io.read_observations(path, "int_abs", convert_to="uT").value == pytest.approx(45)
    with pytest.raises(FileFormatError, match=r"no sheet 'ages'. It has 'contribution'"):
        io.read_table(path, sheet="ages")


ODV = """//<DataType>Profiles</DataType>
//
Cruise\tStation\tType\tyyyy-mm-ddThh:mm:ss.sss\tLongitude [degrees_east]\t\
Latitude [degrees_north]\t\
Bot. Depth [m]:METAVAR:FLOAT:4\tDepth [m]\tQF\tSalt [psu]\tSTANDARD_DEV\tQV:SEADATANET
A\t1\tB\t2001-06-01T09:00:00\t17.5\t36.25\t900\t5\t0\t38.1\t0.1\t1
\t\t\t\t\t\t\t105\t8\t38.2\t0.2\t3
//<History>moved</History>
\t\t\t\t\t\t\t205\t1\t38.3\t0.3\t2
A\t2\tB\t2001-06-02T09:00:00\t18.5\t35.75\t\t5\t0\t38.4\t0.4\t1
\t\t\t\t\t\t\t105\t0\t38.5\t0.5\t1
"""


@pytest.mark.parametrize("text", [ODV, ODV.replace("\t", ";").replace("A;", '"A;1";')])
def test_odv_rows_take_after_their_station(save, text):
    with pytest.warns(JsdssimWarning, match=r"'QV:SEADATANET' marks as bad.*\(line 5\)"):
        data = io.read_observations(save(text), "Salt", keep=["Bot. Depth"])
    assert data.lat.values.tolist() == [36.25, 36.25, 35.75, 35.75]
    assert data.noise.values.tolist() == [0.1, 0.3, 0.4, 0.5]
    assert data.time[3] == np.datetime64("2001-06-02T09:00")
    np.testing.assert_array_equal(data["Bot. Depth [m]"], [900, 900, np.nan, np.nan])
    with pytest.warns(JsdssimWarning, match="1 that 'QF' marks as bad"):
        io.read_observations(save(text), "Depth")
    declared = "//<MissingValueIndicators>-1 38.5</MissingValueIndicators>\n" + text
    with pytest.warns(JsdssimWarning, match=r"1 where 'Salt \[psu\]' is missing"):
        io.read_observations(save(declared), "Salt")


@pytest.mark.parametrize(
    ("header", "row"),
    [("dec_lat_va\tdec_long_va", "37.275\t-107.88"), ("lat_va\tlong_va", "371630\t1075248")],
)
def test_rdb_has_a_line_of_types(save, header, row):
    block = f"#\nagency_cd\tsite_no\t{header}\talt_va\n5s\t15s\t16s\t16s\t8s\n"
    data = io.read_observations(save(f"{block}USGS\t09361500\t{row}\t 6500\n" * 2), convert_to="m")
    assert np.c_[data.lat, data.lon, data.value][1] == pytest.approx([37.275, -107.88, 1981.2])
    assert data.attrs["rows_read"] == 2


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("lat,lon", "51 30.0,-0 15.0"),
        ("lat;lon", "51 30,0 N;0 15,0 W"),
        ("lat,lon", "51-30-00N,000-15-00W"),
        ("lat,lon", "N51 30.0,W0 15.0"),
        ("lat (ddmm.mm),lon (dddmm.mm)", "5130.0,-15.0"),
        ("lat (arcmin),lon (arcsec)", "3090,-900"),
    ],
)
def test_degrees_and_minutes(save, header, row):
    mark = ";" if ";" in header else ","
    data = io.read_observations(save(f"{header}{mark}q\n" + f"{row}{mark}7\n" * 2))
    assert (data.lat[0], data.lon[0], data.value[0]) == pytest.approx((51.5, -0.25, 7))
    data = io.read_observations(save(f"{header}\n{row}\n"), columns={"value": False})
    assert (data.lat[0], data.lon[0]) == pytest.approx((51.5, -0.25))


@pytest.mark.parametrize(
    ("origin", "calendar", "count"),
    [
        ("-4713-01-01T00:00:00Z", "julian", 2451545.25),
        ("-4713-01-01 12:00", "standard", 2451544.75),
        ("-4712-01-01 12:00", "standard", 2451544.75),
    ],
)
def test_julian_days(origin, calendar, count):
    time = ("n", [count], {"units": f"days since {origin}", "calendar": calendar})
    held = xr.Dataset({"time": time} | dict.fromkeys(("lat", "lon", "q"), ("n", [1.0])))
    assert io.read_observations(held).time[0] == np.datetime64("2000-01-01T06:00")


@pytest.mark.parametrize(
    ("name", "attrs", "codes"),
    [
        ("O2_FLAG_W", {}, [2, 3, 4]),
        ("O2_QC", {}, [1, 3, 4]),
        ("quality", {}, ["good", "Suspect", "BAD"]),
        (
            "quality_level",
            {"flag_values": "5b, 2b, 1b", "flag_meanings": "a suspect bad"},
            [5, 2, 1],
        ),
        ("O2_flag", {"flag_masks": [1, 2, 4], "flag_meanings": "day suspect failed"}, [1, 3, 5]),
        (
            "O2_flag",
            {"flag_masks": [3, 3], "flag_values": [1, 2], "flag_meanings": "suspect bad_data"},
            [7, 5, 6],
        ),
    ],
)
def test_bad_records_are_dropped_and_doubtful_ones_counted(name, attrs, codes):
    held = xr.Dataset(dict.fromkeys(("lat", "lon", "O2"), ("n", [1.0, 2, 3])))
    held[name] = ("n", codes, attrs)
    with pytest.warns(JsdssimWarning) as caught:
        assert io.read_observations(held).value.values.tolist() == [1, 2]
    assert "marks as doubtful (record 2) were kept" in str(caught[0].message)
    assert "dropped 1 of 3 rows: 1 that" in str(caught[1].message)
    with pytest.warns(JsdssimWarning, match="dropped 2 of 3"):
        io.read_observations(held, quality="good")
    assert io.read_observations(held, quality="any").value.size == 3


def test_argo_has_a_letter_for_each_level(tmp_path):
    import netCDF4

    with netCDF4.Dataset(tmp_path / "argo.nc", "w", format="NETCDF3_CLASSIC") as file:
        axes = [file.createDimension(name, 2).name for name in ("N_PROF", "N_LEVELS")]
        for name, letters, dims in (("TEMP", ["13", "21"], axes), ("POSITION", "14", axes[:1])):
            flag = file.createVariable(f"{name}_QC", "S1", dims)
            flag[:] = np.reshape(np.array(list("".join(letters)), "S1"), flag.shape)
            flag.conventions = "Argo reference table 2"
        file.createVariable("TEMP", "f4", axes)[:] = [[1, 2], [3, 4]]
        for name in ("LATITUDE", "LONGITUDE"):
            file.createVariable(name, "f8", axes[:1])[:] = [10, 20]
    with xr.open_dataset(tmp_path / "argo.nc") as opened:
        for given in (opened, tmp_path / "argo.nc"):
            with pytest.warns(JsdssimWarning, match="2 that 'POSITION_QC'.*1 that 'TEMP_QC'"):
                assert io.read_observations(given, "TEMP").value.item() == 1


def test_a_flag_of_no_known_scheme_drops_nothing():
    table = pd.DataFrame(
        {"lat": [1, 2], "lon": [1, 2], "q": [1, 2], "flag": [4, 9], "q_qc": [4, 65]}
    )
    assert io.read_observations(table).value.size == 2


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (("7,2024-01-01", '"1,234",2024-01-01'), "'q', line 4"),
        (("7,1/1/2024", "8,1/2/2024"), "line 4"),
    ],
)
def test_an_ambiguous_cell_is_found_by_its_line(save, cells, message):
    with pytest.raises(FileFormatError, match=rf"table.csv, column .*{message}: .* is ambiguous"):
        io.read_observations(save("lat,lon,q,date\n1,2,{}\n\n3,4,{}\n".format(*cells)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"GRIB\0\0\0\2" + b"1,2,3\n" * 9, "read here: GRIB"),
        (b"SQLite format 3\0" + b"1,2,3\n" * 30, "read here: SQLite"),
        (b'[{"lat": 1, "lon": 2, "q": 3}]', "read here: JSON"),
        (b"lat lon q\n" + b"1 2 3\n" * 999 + np.arange(9999.0).tobytes(), "neither text nor"),
    ],
    ids=["GRIB", "SQLite", "JSON", "after text"],
)
def test_no_binary_file_is_parsed_as_text(save, content, message):
    for read in (io.read_observations, io.describe, io.read_coefficients):
        with pytest.raises(FileFormatError, match=f"{message}|coefficient"):
            read(save(content))
