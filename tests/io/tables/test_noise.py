"""A column of errors becomes one standard deviation, in the unit of the values."""

import pytest

from jsdssim import io
from jsdssim.errors import FileFormatError, JsdssimWarning


@pytest.mark.parametrize(
    ("header", "options", "expected"),
    [
        ("F (µT),sigma (nT)", {}, 0.006),
        ("F (µT),sigma (nT)", {"convert_to": "nT"}, 6),
        ("F (µT),sigma (µT)", {"units": {"value": "nT"}}, 6),
        ("F (nT),sigma", {"units": {"noise": "uT"}}, 6000),
        ("D [deg],D_err [arcmin]", {}, 0.1),
        ("q (mW/m2),q_unc (mW m-2)", {}, 6),
        ("T (°C),error (K)", {}, 6),
        ("T (°C),error (°F)", {"convert_to": "K"}, 6 / 1.8),
        ("q (mW/m2),error (%)", {}, 3),
        ("cover (%),error (%)", {}, 6),
        ("age (Ma),error (2σ)", {}, 3),
        ("age (Ma),error (1 sigma)", {}, 6),
        ("age (Ma),error (2 s.e.)", {}, 3),
        ("age (Myr),error (kyr; 2SD)", {}, 0.003),
        ("age (Ma),error (95% CI)", {}, 6 / 1.96),
        ("age (Ma),error (2σ %)", {}, 1.5),
        ("age,err_2sigma", {"columns": {"noise": 4}}, 3),
        ("layer_2,layer_2_sigma", {}, 6),
        ("delay (s),error (s)", {}, 6),
    ],
)
def test_the_noise_follows_the_values(save, header, options, expected):
    data = io.read_observations(save(f"lat,lon,{header}\n1,2,-50,6\n"), 3, **options)
    assert data.noise.item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("q,error (%)", "per cent, which is ambiguous"),
        ("S (psu),error (km)", "the values in 'psu'"),
    ],
)
def test_a_doubtful_unit_is_named(save, header, message):
    with pytest.warns(JsdssimWarning, match=message):
        assert io.read_observations(save(f"lat,lon,{header}\n1,2,50,6\n"), 3).noise.item() == 6


def test_a_unit_of_another_quantity_is_refused(save):
    with pytest.raises(FileFormatError, match="in 'km' and the values in 'nT'"):
        io.read_observations(save("lat,lon,F (nT),error (km)\n1,2,50,6\n"), 3)


def test_each_row_may_state_its_unit(save):
    text = "lat,lon,NO3,sigma,unit\n1,2,3,1,mg/L\n1,3,4000,500,ug/l\n1,4,5,1,mg/l\n1,5,6,1,mg/L\n"
    with pytest.warns(JsdssimWarning, match=r"1 rows in other units \(line 3\) .* to 'mg/L'"):
        data = io.read_observations(save(text))
    assert (data.value[1], data.noise[1], data.value.units) == (4, 0.5, "mg/L")
    with pytest.warns(JsdssimWarning, match="'degC', 'mg/l', which cannot all be converted"):
        assert io.read_observations(save(text.replace("ug/l", "degC"))).value[1] == 4000
    rocks = "lat,lon,q,unit\n1,2,3,Jurassic\n1,3,4,Kimmeridge Clay\n"
    assert "units" not in io.read_observations(save(rocks)).value.attrs
