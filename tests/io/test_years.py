"""Dates and durations become years, and never counts of microseconds."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jsdssim as js
from jsdssim.errors import InputError

NOON = "2023-07-02T12:00"


@pytest.mark.parametrize(
    "date",
    [
        NOON,
        2023.5,
        np.datetime64(NOON, "ns"),
        datetime.datetime.fromisoformat(NOON),
        pd.Series(pd.to_datetime(["2023-07-02T14:00+02:00"])),
    ],
)
def test_a_date_of_any_type_is_a_decimal_year(date):
    assert js.io.decimal_years(date) == 2023.5


def test_operators_count_in_years():
    weights = js.operators.epoch_weights({"a": 2023, "b": 2025}, np.array([NOON], "M8[us]"))
    assert weights["b"] == 0.25
    for duration in (np.timedelta64(2 * 8766, "h"), pd.to_timedelta(["730.5 days"])):
        assert js.operators.weighted(np.ones((1, 1)), duration)(np.ones(1)) == 2


def test_times_are_refused_where_plain_numbers_belong():
    with pytest.raises(InputError, match="holds times: give years"):
        js.operators.weighted(np.ones((1, 1)), np.datetime64(NOON))
    with pytest.raises(InputError, match="holds times"):
        js.Observations.points([0.0], [0.0], np.array([5], "m8[s]"))
