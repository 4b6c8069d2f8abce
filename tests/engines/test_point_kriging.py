"""The neighbourhood engine against dense kriging, on the surveys that are hardest for it."""

import warnings

import jax
import numpy as np
import pytest
import surveys

import jsdssim as js
from jsdssim.engines.neighbourhood import point_kriging as solved

KEY = jax.random.key(0)
TABLE = js.LookupTable.from_training(np.random.default_rng(0).gumbel(-0.45, 0.78, 5000))
N = 2400  # More than 30 neighbours solve by one matrix.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "model", "noise"),
    [
        ("tracks", "exponential", 1.0),
        ("tracks", "matern", 0.01),
        ("crowd", "matern", 0.3),
        ("gap", "matern", 0.01),
        ("scattered", "exponential", 3.0),
    ],
)
def test_moments_and_realizations_are_those_of_kriging(layout, model, noise):
    case = surveys.survey(layout, model, noise, N)
    prior = js.Prior(case.prior.grid, case.prior.covariance, table=TABLE)
    posterior = js.condition(prior, case.data, neighbours=30)
    mean, deviation = case.errors(posterior.mean, posterior.deviation)
    assert mean < 0.1 and deviation < 0.05
    fields = np.asarray(js.simulate(KEY, posterior, 2000, 1000))
    mean, deviation = case.errors(fields.mean(axis=0), fields.std(axis=0))
    assert mean < 0.12 and deviation < 0.1


@pytest.mark.slow
def test_errors_fall_with_more_neighbours_and_the_engine_knows_them():
    case, errors = surveys.survey("crowd", "matern", 0.1, 800), []
    for neighbours in (6, 15):
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            posterior = js.condition(case.prior, case.data, neighbours=neighbours)
        errors.append(case.errors(posterior.mean, posterior.deviation)[0])
        assert 0.5 < js.diagnostics.engine_error(posterior).mean / errors[-1] < 2
        assert errors[-1] < 0.4 or "far from exact kriging" in str(warned[0].message)
    assert errors[1] < errors[0] / 2


def test_no_variance_exceeds_the_priors_among_close_exact_points():
    lon = 10 + 0.01 * np.arange(30)
    data = js.Observations.points(np.full(30, 10.0), lon, np.sin(lon / 8), 0.0)
    prior = js.Prior(surveys.GRID, js.covariance.Gaussian(1.0, 8.0))
    variance = js.condition(prior, data, neighbours=30).variance
    assert variance.min() >= 0 and variance.max() <= 1 + 1e-9


@pytest.mark.slow
def test_dense_and_very_noisy_data_take_few_steps(monkeypatch):
    monkeypatch.setattr(solved, "MOST_STEPS", 25)
    rng, count = np.random.default_rng(0), 20_000
    lon = np.linspace(0, 40, count)
    lat = np.resize([-5.0, 0.0, 5.0, 10.0], count)
    data = js.Observations.points(lat, lon, 1 + 3 * rng.normal(size=count), 3.0)
    prior = js.Prior(surveys.GRID, js.covariance.Exponential(1.0, 60.0))
    estimate = js.condition(prior, data, neighbours=15).at([0.0, 5.0], [10.0, 30.0])
    assert np.all(abs(estimate.mean - 1) < 4 * estimate.deviation)
    assert estimate.deviation.max() < 0.25


@pytest.mark.slow
def test_a_solve_that_has_not_converged_is_an_error(monkeypatch):
    monkeypatch.setattr(solved, "MOST_STEPS", 1)
    case = surveys.survey("tracks", "exponential", 1.0, 116)  # A size that no other test compiles.
    with pytest.raises(js.errors.ConvergenceError, match="did not converge"):
        js.condition(case.prior, case.data, neighbours=4)
