import jax
import numpy as np
import pytest
from iterative_cases import RADIUS, distance, observed, places
from scipy import stats

import jsdssim as js
from jsdssim.engines import Iterative

GRID, KEY, TRAINING = js.Grid.gauss_legendre(10, RADIUS), jax.random.key(0), stats.lognorm(0.5)
MODEL = js.covariance.PowerLaw(TRAINING.var(), 0.5, max_degree=6)
PRIOR = js.CopulaPrior(GRID, MODEL, TRAINING)


@pytest.fixture(scope="module")
def points_and_satellite():
    truth = np.asarray(js.sample(jax.random.key(1), js.condition(PRIOR)))
    nodes = np.arange(5, GRID.size, 23)
    points = js.Observations.points(GRID.lat[nodes], GRID.lon[nodes], truth[nodes], 0.05)
    return points, observed(js.operators.magnetic(GRID, **places(200)), truth, 0.005)


@pytest.mark.slow
def test_a_copula_prior_fits_integral_data_as_on_the_exact_engine(points_and_satellite):
    """The covariance lacks degree 0, which the data see and a lognormal field has."""
    count, engine, data = 200, Iterative(preconditioner="by_order"), points_and_satellite[1]
    posterior = js.condition(PRIOR, data, engine=engine)
    fields = np.asarray(js.simulate(KEY, posterior, count))
    exact = np.asarray(js.simulate(KEY, js.condition(PRIOR, data), 500, 500))
    assert fields.min() > 0
    scores = (fields - exact.mean(axis=0)) / exact.std(axis=0)
    apart = np.sqrt(np.mean(scores.mean(axis=0) ** 2))
    squares = np.mean((exact - exact.mean(axis=0)) ** 2 / exact.var(axis=0), axis=1)
    sampling = squares.std() / 2 * np.sqrt(1 / count + 1 / 500)
    print(f"Mean {apart:.3f} σ, spread {scores.std():.3f} ± {sampling:.3f}")
    assert apart < 1.5 * np.sqrt(1 / count + 1 / 500)
    assert scores.std() == pytest.approx(1, abs=4 * sampling)
    misfit = js.diagnostics.misfit(posterior, fields)["misfit"][0]
    assert float(misfit.mean()) == pytest.approx(1, abs=4 / 400**0.5)


@pytest.mark.slow
def test_a_copula_prior_takes_point_data(points_and_satellite):
    points = points_and_satellite[0]
    posterior, exact = js.condition(PRIOR, points, engine=Iterative()), js.condition(PRIOR, points)
    assert distance(posterior, exact) < 0.01
    np.testing.assert_allclose(posterior.deviation, exact.deviation, rtol=0.01)


@pytest.mark.slow
def test_integral_data_are_fitted_on_a_grid_without_exact_transforms():
    grid = js.Grid.equal_area(300, RADIUS)
    prior = js.CopulaPrior(grid, MODEL, TRAINING)
    truth = np.asarray(js.sample(jax.random.key(1), js.condition(prior)))
    data = observed(js.operators.magnetic(grid, **places(100)), truth, 0.005)
    fields = np.asarray(js.simulate(KEY, js.condition(prior, data, engine=Iterative()), 8))
    assert fields.min() > 0
    misfit = np.sqrt(np.mean((data.operator(fields) - data.values) ** 2)) / 0.005
    assert misfit == pytest.approx(1, abs=4 / np.sqrt(2 * 100))
