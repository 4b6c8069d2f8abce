import cftime
import numpy as np
import pandas as pd
import pytest

import jsdssim as js
from jsdssim.errors import InputError

MARCH = 2000 + 60 / 366


def epochs(times):
    model = js.covariance.Evolving(js.covariance.Exponential(1.0, 30.0), 2.0)
    return np.asarray(js.Prior(js.Grid.equal_area(12), model, times=times).times)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("times", "year"),
    [
        (["2000-03-01"], MARCH),
        (["2000-03-01T09:00+09:00"], MARCH),
        (pd.DatetimeIndex(["2000-03-01 09:00"], tz="Asia/Tokyo"), MARCH),
        (pd.period_range("2000-03", periods=1, freq="M"), MARCH),
        (cftime.DatetimeNoLeap(2000, 3, 1), MARCH),
        ([cftime.DatetimeGregorian(2000, 3, 1, 12)], MARCH + 0.5 / 366),
        ([cftime.DatetimeJulian(2000, 2, 17)], MARCH),
        ([cftime.Datetime360Day(2000, 2, 30)], 2000 + 59 / 360),
        (["-0500-01-01"], -500),
        (["-12000-01-01"], -12000),
    ],
)
def test_dates_of_any_usual_type_are_decimal_years(times, year):
    np.testing.assert_allclose(epochs(times), [year], rtol=0, atol=1e-11)


def test_other_text_is_refused_with_a_remedy():
    with pytest.raises(InputError, match="2016-08-04"):
        epochs(["01/03/2000"])
