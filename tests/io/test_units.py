"""Units as files spell them, against their definitions."""

import numpy as np
import pytest

from jsdssim.errors import FileFormatError, JsdssimWarning
from jsdssim.io.units import convert, convert_labelled


@pytest.mark.parametrize(
    ("number", "unit", "wanted", "expected"),
    [
        (np.pi, "radians", "°", 180),
        (90, "arcmin", "degrees", 1.5),
        (48, "µT", "nanoteslas", 48_000),
        (0.5, "Gauss", "NT", 50_000),
        (212, "°F", "degC", 100),
        (20, "degrees_C", "Kelvin", 293.15),
        (30, "degC/km", "°C/m", 0.03),
        (1000, "feet", "m a.s.l.", 304.8),
        (2, "kilometres", "M", 2000),
        (60, "mW/m²", "W m-2", 0.06),
        (3, "MG/L", "µg/l", 3000),
        (5, "ppm", "mg/kg", 5),
        (40, "percent", "1", 0.4),
        (36, "knots", "km/h", 36 * 1.852),
        (1013, "millibars", "Pa", 101_300),
        (35, "PSU", "psu", 35),
        (7, "", "nT", 7),
    ],
)
def test_a_number_is_converted(number, unit, wanted, expected):
    assert convert(number, unit, wanted) == pytest.approx(expected, rel=1e-12)


def test_a_difference_of_temperatures_has_no_zero():
    assert convert(9, "degF", "K", is_difference=True) == pytest.approx(5)


def test_another_quantity_is_refused_and_a_label_is_named():
    for change in (convert, convert_labelled):
        with pytest.raises(FileFormatError, match=r"The height is in 'hPa', which .* to 'm'"):
            change(1.0, "hPa", "m", "The height")
    with pytest.raises(FileFormatError, match="'spans'"):
        convert(1.0, "spans", "m")
    with pytest.warns(JsdssimWarning, match="B is marked 'residual', and was taken to be in 'nT'"):
        assert convert_labelled(2.0, "residual", "nT", "B") == 2
