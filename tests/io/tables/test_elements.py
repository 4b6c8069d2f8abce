"""Records of magnetic elements, and virtual observatories."""

import numpy as np
import pandas as pd
import pytest
from cdflib import cdfepoch, cdfwrite

from jsdssim import io
from jsdssim.errors import FileFormatError, InputError, JsdssimWarning

GEOMAGIA = """Generated using GEOMAGIA50.v3.4
Age[yr.{}],Sigma-ve[yr.],Sigma+ve[yr.],Ba[microT],SigmaBa[microT],Dec[deg.],Inc[deg.],\
Alpha95[deg.],K,SiteName,SiteLat[deg.],SiteLon[deg.]
  999,  20,  40,  69.00,  1.00,  -999.00,  -999.00,  -999.00,  -999,  Kiln,  59.3,  39.7
  -999,  -9999,  -9999,  -999.00,  -999.00,  350.00,  60.00,  2.80,  300,  Lava,  37.5,  15.0
"""


@pytest.mark.parametrize(("era", "years"), [("AD", [999, -999]), ("BP", [951, 2949])])
def test_geomagia_has_its_own_gaps_ages_and_cones(save, era, years):
    path = save(GEOMAGIA.format(era))
    with pytest.warns(JsdssimWarning, match=r'no dating error \(line 4\).*fill={"time_error"'):
        data = io.read_elements(path, convert_to="nT")
    filled = io.read_elements(path, fill={"time_error": 100})
    assert filled.time_error.values.tolist() == [30, 100, 100]
    assert data.element.values.tolist() == ["F", "D", "I"]
    assert data.value.values.tolist() == [69_000, 350, 60]
    assert data.line.values.tolist() == [3, 4, 4]
    assert io.decimal_years(data.time).tolist() == [years[0], years[1], years[1]]
    np.testing.assert_array_equal(data.time_error, [30, np.nan, np.nan])
    # The usual rule is 57.3 α95 / 140, and that over cos I for the declination.
    np.testing.assert_allclose(data.noise, [1000, 2 * 1.146, 1.146], rtol=3e-3)


def test_real_records_are_those_that_pandas_reads(data_file):
    table = pd.read_csv(path := data_file("afm9k2_data.csv"))
    data = io.read_elements(path)
    assert data.value.size == table[["D", "I", "F"]].count().sum()
    for name in "DIF":
        own, rows = data.isel(observation=data.element == name), table.dropna(subset=name)
        found = own.value, own.noise, io.decimal_years(own.time), own.time_error, own.lat
        np.testing.assert_allclose(np.transpose(found), rows[[name, f"d{name}", "t", "dt", "lat"]])


def test_elements_by_other_names_and_what_they_lack():
    table = pd.DataFrame({"lat": [1, 2], "lon": [3, 4], "dip (rad)": [0.5, 1], "F": [40, 50]})
    table["F_err"] = [2, np.nan]
    with pytest.warns(JsdssimWarning, match=r'1 data with no error \(row 1\).*fill={"dF"'):
        io.read_elements(table)
    data = io.read_elements(table, columns={"I": "dip"}, fill={"dI": 3, "dF": 5})
    np.testing.assert_allclose(data.value, [np.degrees(0.5), 40, np.degrees(1), 50])
    assert data.noise.values.tolist() == [3, 2, 3, 5]
    with pytest.raises(FileFormatError, match="no column for D"):
        io.read_elements(table, ["D", "F"])
    with pytest.raises(FileFormatError, match="'F' states no unit"):
        io.read_elements(table, convert_to="nT")


def test_kept_columns_follow_each_element_of_their_record():
    table = pd.DataFrame({"lat": [1, 2], "lon": [3, 4], "D": [5, np.nan], "I": [6, 7]})
    table["site"] = ["a", "b"]
    assert io.read_elements(table, keep=["site"]).site.values.tolist() == ["a", "a", "b"]
    with pytest.raises(InputError, match="read anyway"):
        io.read_elements(table, keep=["D"])


def test_virtual_observatories_are_spherical_and_rates_have_their_own_times(tmp_path):
    times = [[cdfepoch.compute_epoch([2020, month, 1, 0, 0, 0, 0])] for month in (7, 1)]
    columns = {"Timestamp": times[0], "Timestamp_SV": times[1], "Latitude": [10.0]}
    columns |= {"Longitude": [20.0], "Radius": [6861200.0], "B_CF": [[-3e4, -2e4, 1e3]]}
    columns |= {"B_SV": [[1.0, 2, 3]], "sigma_SV": [[0.1, 0.2, 0.3]]}
    with cdfwrite.CDF(tmp_path / "a.cdf") as file:
        for name, values in columns.items():
            spec = {"Variable": name, "Data_Type": 31 if "Time" in name else 45, "Rec_Vary": True}
            spec |= {"Num_Elements": 1, "Dim_Sizes": list(np.shape(values)[1:])}
            said = {"DESCRIPTION": "NEC frame", "UNITS": "nT"} if "_" in name[:6] else {}
            file.write_var(spec, said, np.array(values))
    field, rate = (io.read_observations(tmp_path / "a.cdf", name) for name in ("B_CF", "B_SV"))
    assert field.value.values.tolist() == [[2e4, 1e3, 3e4]]
    assert (rate.noise.values.tolist(), rate.value.units) == ([[0.2, 0.3, 0.1]], "nT/yr")
    assert (field.time[0], rate.time[0]) == (np.datetime64("2020-07"), np.datetime64("2020-01"))
