import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jsdssim as js
from jsdssim import covariance as cov
from jsdssim import points
from jsdssim.errors import InputError
from jsdssim.geometry import Raster
from jsdssim.model import Plane, Tabulated

RANDOM = np.random.default_rng(0)
GRID = js.Grid.regular(2.0, bounds=(60, 64, 177, 183))
LAT, LON, VALUES = RANDOM.uniform((60, 177, 0), (64, 183, 2), (25, 3)).T
MODEL = cov.Exponential(1.0, 3.0)


def exponential(a, b):
    return np.exp(-dense.angles(*a, *b) / 3)


def test_cell_means_match_block_kriging():
    cells = points.CellMeans(js.Prior(GRID, 2 * (0.5 * MODEL + cov.Nugget(0.25))), per_side=4)
    posterior = js.condition(
        cells.prior, cells.observations(js.Observations.points(LAT, LON, VALUES))
    )
    variances = np.diag(cells(cells(posterior.covariance).T))
    inner = np.meshgrid(*[np.arange(-19, 20, 2) / 20] * 2)
    among = exponential((LAT, LON), (LAT, LON)) + 0.5 * np.eye(25)
    for node in range(GRID.size):
        block = float(GRID.lat[node]) + inner[0].ravel(), float(GRID.lon[node]) + inner[1].ravel()
        share = np.cos(np.radians(block[0])) / np.cos(np.radians(block[0])).sum()
        towards = exponential((LAT, LON), block) @ share
        weights = np.linalg.solve(among, towards)
        deviation = np.sqrt(share @ exponential(block, block) @ share - weights @ towards)
        assert cells(posterior.mean)[node] == pytest.approx(weights @ VALUES, abs=0.05 * deviation)
        assert np.sqrt(variances[node]) == pytest.approx(deviation, rel=0.03)


def test_a_nugget_of_logarithms_raises_the_cell_means():
    local = cov.Modulated(cov.Anisotropic(MODEL + cov.Nugget(0.4), 0.5), 2.0)
    cells = points.CellMeans(js.Prior(GRID, local), 2, js.transforms.Log())
    assert_allclose(cells(np.ones((3, 24))), np.full((3, 6), np.exp(1 + 0.8 / 2)))


@pytest.mark.parametrize("neighbours", [None, 40])
def test_drift_from_a_raster_matches_generalised_least_squares(neighbours):
    from scipy.interpolate import RegularGridInterpolator

    axes, heights = (
        (np.arange(60.0, 65), np.arange(177.0, 184)),
        1e3 * np.random.default_rng(0).random((5, 7)),
    )
    prior = js.Prior(GRID, MODEL, trend=js.Trend.drift(Raster(*axes, heights)))
    data = js.Observations.points(LAT, LON, VALUES, 0.1)
    posterior = js.condition(prior, data, neighbours=neighbours)

    nodes, height = (
        (np.asarray(GRID.lat), np.asarray(GRID.lon)),
        RegularGridInterpolator(axes, heights),
    )
    design, at_nodes = (np.column_stack([0 * p[0] + 1, height(p)]) for p in ((LAT, LON), nodes))
    inverse = np.linalg.inv(exponential((LAT, LON), (LAT, LON)) + 0.01 * np.eye(25))
    spread = np.linalg.inv(design.T @ inverse @ design)
    amplitudes, weights = (
        spread @ design.T @ inverse @ VALUES,
        exponential(nodes, (LAT, LON)) @ inverse,
    )
    assert_allclose(posterior.coefficients, amplitudes, rtol=1e-5)
    assert_allclose(posterior.coefficient_covariance, spread, rtol=1e-5)
    expected = at_nodes @ amplitudes + weights @ (VALUES - design @ amplitudes)
    assert_allclose(posterior.mean, expected, atol=1e-5)


def test_covariates_are_known_where_they_should_be():
    with pytest.warns(js.errors.JsdssimWarning, match="were averaged"):
        table = Tabulated(np.r_[LAT, LAT[0]], np.r_[LON, LON[0] - 360], np.r_[VALUES, 5])
    assert_allclose(table(LAT, LON - 360), np.r_[(VALUES[0] + 5) / 2, VALUES[1:]])
    assert np.isnan(table(LAT + 1e-6, LON)).all()
    east, north = Plane((60, 180))(np.array([60, 60.01]), np.array([180.02, 180]))
    assert_allclose([east, north], 0.01 * np.eye(2), atol=1e-5)


def test_censored_neighbours_have_the_posterior_of_rejection_sampling():
    transform = js.transforms.NormalScores(np.r_[np.zeros(60), np.arange(1.0, 41)])
    lat, lon, rain = (
        np.zeros(6),
        np.array([0, 0.2, 0.4, 0.6, 0.9, 0.3]),
        np.array([0, 0, 0, 0, 30.0]),
    )
    matrix, wet = exponential((lat, lon), (lat, lon)), transform.forward(30.0)
    gain = matrix[4] / matrix[4, 4]
    left = matrix - np.outer(gain, matrix[4])
    draws = np.random.default_rng(0).multivariate_normal(gain * wet, left, 200_000)
    between = draws[(draws[:, :4] < special.ndtri(0.6)).all(axis=1), 5]

    prior = js.Prior(js.Grid.from_points(0.0, 0.3), MODEL)
    alone = js.Observations.points(lat[:5], lon[:5], *transform.observe(rain))
    posterior = js.condition(prior, *points.propagate_censoring(prior, transform, alone))
    assert posterior.mean[0] == pytest.approx(between.mean(), abs=0.02)
    assert np.sqrt(posterior.variance[0]) == pytest.approx(between.std(), abs=0.02)
    assert np.sqrt(js.condition(prior, alone).variance[0]) > between.std() + 0.04


SITES = points.merge(LAT, LON, VALUES)
NARROW = Raster([60, 61], [177, 183], np.eye(2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: points.choose_model(SITES, drift=NARROW), "has no value at"),
        (lambda: points.choose_model(SITES, drift=lambda lat, lon: 0 * lat + 3), "constant there"),
        (lambda: points.choose_model(SITES, drift=[LAT]), "function of lat and lon"),
        (lambda: points.choose_model(SITES, targets=LAT), "pair"),
        (lambda: points.CellMeans(js.Prior(js.Grid.equal_area(20), MODEL)), "regular grid"),
        (lambda: points.CellMeans(js.Prior(GRID, cov.Nugget(1))), "pure nugget"),
        (lambda: points.CellMeans(js.Prior(GRID, MODEL, np.arange(6))), "between the nodes"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_class_that_lies_in_one_block_is_still_cross_validated():
    random = np.random.default_rng(0)
    lat, lon = random.uniform(0, 10, (2, 40))
    sites = js.points.merge(lat, lon, 20 * (lat > 8) + random.normal(size=40))
    model = js.points.choose_model(sites, drift=Tabulated(lat, lon, lat > 8))
    found = js.points.left_out(model, lat // 2)
    assert abs(found.mean - 20 * (lat > 8)).max() < 2 and found.coverage(0.9) > 0.75
