import dense
import numpy as np
import pytest
from scipy import stats

import jsdssim as js
from jsdssim import points
from jsdssim.errors import InputError
from jsdssim.points.marginal import transform_for_residuals
from jsdssim.points.sites import covering_cells

RANDOM = np.random.default_rng(0)
LAT, LON = (RANDOM.uniform(*ends, 450) for ends in ((-20, 10), (160, 200)))
COVARIANCE = 0.95 * np.exp(-dense.angles(LAT, LON, LAT, LON) / 8) + 0.05 * np.eye(LAT.size)
FIELD = np.linalg.cholesky(COVARIANCE) @ RANDOM.normal(size=LAT.size)


def table_of(lat, lon, value, noise=0.0):
    return points.merge(*np.broadcast_arrays(lat, lon, value), noise, np.arange(len(value)) + 2)


@pytest.mark.slow
def test_held_out_values_play_no_part_in_their_predictions():
    def held_out(values):
        table = table_of(LAT[:167], LON[:167], values)
        return points.study(table, "normal_scores", hold_out=0.1).trials["held_out"]

    values = FIELD[:167].copy()
    first = held_out(values)
    assert len(first.sites) == 17
    values[first.sites.line - 2] += 100
    second = held_out(values)
    np.testing.assert_allclose(second.quantile(0.95), first.quantile(0.95), atol=1e-8)
    assert second.coverage(0.9) == 0


def test_repeated_sites_merge():
    exact = table_of([5, 90, 5, 90, 5, 0], [-10, 0, 350, 77, -10, 0], [1, 4, 2, 6, 900, 7])
    np.testing.assert_array_equal(
        [exact.value, exact.rows, exact.line], [[2, 5, 7], [3, 2, 1], [2, 3, 7]]
    )
    noisy = table_of([1, 1, 2, 2], 0, [10, 20, 3, 8], [1, 2, 0, 1])
    np.testing.assert_allclose([noisy.value, noisy.noise], [[12, 3], [1.25**-0.5, 0]])


def test_declustering_undoes_a_dense_survey():
    random = np.random.default_rng(2)
    lat, lon = dense.random_places(random, 500)
    lat, lon = np.r_[lat, random.normal(80, 0.1, 2000)], np.r_[lon, random.normal(0, 0.1, 2000)]
    table = table_of(lat, lon, np.sin(np.radians(lat)))
    weights = points.declustering_weights(table)
    assert table.value.mean() > 0.7
    assert abs(np.average(table.value, weights=weights)) < 3 * np.sqrt(1 / 3 / 500)


@pytest.mark.parametrize(
    ("distribution", "expected"),
    [
        (stats.norm(50, 1), "none"),
        (stats.uniform(), "none"),
        (stats.lognorm(1.0, scale=1e-9), "log"),
        (stats.lognorm(1.0, loc=-1), "normal_scores"),
        (stats.t(2), "normal_scores"),
    ],
)
def test_the_transform_suits_the_tails(distribution, expected):
    assert points.suited_transform(distribution.ppf((np.arange(500) + 0.5) / 500)) == expected


@pytest.mark.parametrize(
    ("lat", "lon"),
    [(-LAT / 3 - 83, 9 * LON - 1440), (LAT / 1e4, LON / 1e4), (0 * LAT, LON), (LAT, 0 * LON)],
    ids=["polar", "tiny", "parallel", "meridian"],
)
def test_the_default_grid_holds_the_sites(lat, lon):
    table = table_of(lat.clip(-90, 90), lon, FIELD)
    grid = points.covering_grid(table)
    assert 500 < grid.size < 20_000
    box = covering_cells(table, None, None)[1]
    assert js.Grid.from_points(table.lat, table.lon).in_box(*box).all()
    assert points.regions(table, points.gap_size(table)).max() > 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: points.merge([0, 1], [0, 1], [1.0]), "2 sites, 1 values"),
        (lambda: points.merge([0, 1], [0, 1], [1, np.nan]), "finite"),
        (lambda: points.merge([0, 1], [0, 1], [1, 2], -1), "zero or positive"),
        (lambda: points.declustering_weights(LAT), "points.merge"),
        (lambda: points.choose_model(table_of(LAT, LON, FIELD), "sqrt"), "takes one of"),
        (lambda: points.choose_model(table_of(LAT, LON, FIELD)[:3]), "at least 5"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_small_pile_at_an_end_is_an_atom_unless_rounding_made_it():
    even = (np.arange(500) + 0.5) / 500
    assert points.suited_transform(even.clip(0.08, 0.92)) == "normal_scores"
    assert points.suited_transform(np.floor(10 * even)) == "none"


def test_repeated_angles_merge_on_the_circle():
    sites = points.merge([0, 0, 1], [0, 0, 1], [358, 4, 200], 1.0, period=360)
    np.testing.assert_allclose(sites.value, [1, 200])


def test_only_rows_that_differ_in_a_covariate_are_set_apart():
    lat = points.set_apart([90, 90, 90, -5, -5], [0, 70, 0, 1, 1], [2, 1, 2, 3, 4])
    np.testing.assert_allclose(lat, [90, 90 - 1e-6, 90, -5, -5 + 1e-6], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("back", "limits", "expected"),
    [
        (lambda x: 30 - x, (-np.inf, np.inf), "none"),
        (np.exp, (-np.inf, np.inf), "log"),
        (lambda x: 100 / (1 + np.exp(2 - x)), (0, 100), "logit"),
    ],
)
def test_the_transform_suits_what_a_skewed_drift_leaves(back, limits, expected):
    height = np.random.default_rng(0).exponential(1.5, 450)
    values, design = back(height + 0.3 * FIELD), np.column_stack([np.ones(450), height])
    assert transform_for_residuals(values, design, limits) == expected
