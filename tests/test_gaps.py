"""Undeclared gap codes are found, and honest data draw no alarm."""

import numpy as np
import pytest
from commands import SMALL, small_case

import jsdssim as js
from jsdssim._checks.missing import find_codes
from jsdssim.config import Config, build
from jsdssim.errors import GapCodeWarning

HONEST = {
    "normal": lambda r, n: r.normal(0, 300, n),
    "rounded": lambda r, n: r.normal(0, 300, n).round(),
    "rounded coarsely": lambda r, n: r.normal(0, 3000, n).round(-3),
    "main field": lambda r, n: r.uniform(-60_000, 60_000, n).round(),
    "pressure": lambda r, n: r.normal(1005, 6, n).round(),
    "rain": lambda r, n: (r.gamma(0.6, 12, n) * (r.random(n) < 0.3)).round(1),
    "rain above a threshold": lambda r, n: (1 + r.gamma(2, 3, n)) * (r.random(n) < 0.6),
    "counts": lambda r, n: r.poisson(3, n),
    "overdispersed counts": lambda r, n: r.negative_binomial(0.3, 0.01, n),
    "labels": lambda r, n: r.choice([-1, 0, 1, 2, 9], n),
    "land cover": lambda r, n: r.choice([111, 112, 211, 222, 311, 333, 411, 523], n),
    "a mask": lambda r, n: r.choice([0, 255], n),
    "decades": lambda r, n: 10.0 ** r.integers(-2, 5, n),
    "lognormal": lambda r, n: r.lognormal(3, 2, n),
    "resampled Cauchy": lambda r, n: r.choice(r.standard_cauchy(n), n),
    "seismic moments": lambda r, n: 10 ** (16 + r.exponential(1, n)),
    "clipped": lambda r, n: r.normal(0, 800, n).clip(-1000, 1000),
    "saturated": lambda r, n: r.normal(0, 30_000, n).clip(-32768, 32767).round(),
    "visibility": lambda r, n: r.lognormal(9, 0.7, n).round(-2).clip(0, 9999),
    "percent": lambda r, n: r.normal(90, 15, n).clip(0, 100).round(1),
    "detection limit": lambda r, n: np.maximum(r.lognormal(0, 1, n), 0.5),
    "fractions": lambda r, n: 100 * r.integers(0, 10, n) / 9,
    "stations": lambda r, n: r.choice(r.integers(0, 3000, 60), n, p=r.dirichlet(np.ones(60))),
    "one outlier": lambda r, n: np.r_[r.normal(size=n), 5000],
    "constant": lambda r, n: np.full(n, 100),
}


@pytest.mark.parametrize("kind", HONEST)
def test_honest_data_draw_no_alarm(kind):
    random = np.random.default_rng(0)
    for size in (1, 2, 5, 30, 30, 200, 200, 3000, 20_000):
        # Among a handful of values, a limit of 9999 or 32767 cannot be told from a code.
        if size > 30 or kind not in ("saturated", "visibility"):
            assert find_codes(HONEST[kind](random, size)) == [], size


@pytest.mark.parametrize(
    ("kind", "codes", "is_sure"),
    [
        ("normal", [-9999], True),
        ("normal", [-9999.9, 8888, 9999], True),
        ("normal", [1e30, -1e34], True),
        ("normal", [9.96921e36], True),
        ("normal", [-32768, 32767], True),
        ("normal", [-2147483647], True),
        ("normal", [-99998, -99999], True),
        ("normal", [-5000], False),
        ("normal", [-6543.21], False),
        ("main field", [88888, 99999], True),
        ("main field", [77777], True),
        ("main field", [-999], True),
        ("main field", [100_000], False),
        ("pressure", [0], False),
        ("percent", [999.9], True),
        ("percent", [888.888], True),
        ("percent", [-999.25], True),
        ("percent", [-327.68], True),
        ("rain", [-1], False),
        ("rain", [-99.9], True),
        ("counts", [99], False),
        ("counts", [255], False),
        ("lognormal", [-999], True),
    ],
)
@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_codes_are_found(kind, codes, is_sure, precision):
    honest = HONEST[kind](np.random.default_rng(1), 2000)
    found = find_codes(np.r_[honest, np.repeat(codes, 40), np.nan].astype(precision))
    np.testing.assert_allclose([code.value for code in found], sorted(codes), rtol=1e-6)
    assert {code[1:] for code in found} == {(40, is_sure)}


@pytest.mark.parametrize(
    ("values", "code"),
    [
        ([1.5, 2.5, -999], -999),
        ([3.2, 1e20], 1e20),
        ([-48_000, 61_000, 99_999], 99_999),
        ([0, 0, 0, -9999, -9999], -9999),
        ([-9999, -9999], -9999),
        ([1, 2, 2, 3, 9999], 9999),
    ],
)
def test_telling_codes_are_found_among_few_values(values, code):
    assert [found.value for found in find_codes(np.array(values))] == [code]


LAT, LON = np.linspace(-60, 60, 60), np.linspace(0, 300, 60)
ENTRIES = {
    "points": lambda values: js.Observations.points(LAT, LON, values, 0.1).take(slice(30)),
    "integral": lambda values: js.Observations(np.eye(60), values, 0.1),
    "histogram": js.Histogram,
    "table": lambda values: js.LookupTable.from_training(values.reshape(6, 10), n_quantiles=20),
    "variogram": lambda values: js.variogram.empirical(LAT, LON, values),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_code_in_an_array_is_announced_once_unless_it_is_masked(entry):
    values = np.where(np.arange(60) % 9, np.random.default_rng(0).normal(12, 5, 60), -99.9)
    with pytest.warns(GapCodeWarning, match=r"-99.9 \(7 times\).*masked_values") as caught:
        ENTRIES[entry](values)
    assert len(caught) == 1
    ENTRIES[entry](np.ma.masked_values(values, -99.9))


def test_a_config_searches_its_own_lists_but_keeps_what_a_reader_was_told_to(tmp_path):
    path = small_case(tmp_path, SMALL.replace('"stations.csv"\n', '"kept.csv"\nmissing = []\n'))
    (tmp_path / "kept.csv").write_text("lat,lon,depth\n0,0,1.5\n5,5,2.5\n9,9,-999\n")
    (data,) = build(Config.read(path)).observations.values()
    assert data.values.min() == -999
    listed = "lat = [0, 5, 9]\nlon = [0, 5, 9]\nvalues = [1.5, 2.5, -999]\n"
    path = small_case(tmp_path, SMALL.replace('\nfile = "stations.csv"\n', "\n" + listed))
    with pytest.warns(GapCodeWarning, match="-999"):
        build(Config.read(path))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_unseen_pixels_of_healpix_are_missing(dtype):
    grid = js.Grid.healpix(2)
    field = np.where(np.arange(48) % 24, np.arange(48), -1.6375e30).astype(dtype)
    with pytest.warns(GapCodeWarning, match="2 of 48 entries are HEALPix's UNSEEN"):
        assert js.Histogram(field).values.min() == 1
    with pytest.warns(GapCodeWarning, match="UNSEEN"):
        assert js.Observations.points(grid.lat, grid.lon, field).size == 46
    with pytest.warns(GapCodeWarning, match="UNSEEN"), pytest.raises(ValueError, match="entry 0"):
        js.harmonics.to_coefficients(grid, field, 2)
