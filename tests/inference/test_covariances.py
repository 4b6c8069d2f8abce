import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jsdssim as js
from jsdssim import covariance as cov
from jsdssim._checks.parameters import FreeParameters
from jsdssim.geometry import Sites

NOISE = 0.1


@pytest.mark.slow
def test_non_stationary_prior_is_calibrated_and_beats_the_best_stationary_one():
    rng = np.random.default_rng(0)
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, 300))), rng.uniform(0, 360, 300)
    truth = cov.NonStationary(
        cov.HarmonicMap(1.0, 1, [0.0, 1.5, 0.0]), cov.HarmonicMap(25.0, 1, [1.0, 0.0, 0.0])
    )
    fields = rng.normal(size=(40, 300)) @ np.linalg.cholesky(truth.matrix(Sites.at(lat, lon))).T
    measured, held_out = fields[:, :200] + rng.normal(0, NOISE, (40, 200)), fields[:, 200:]
    grid = js.Grid.from_points(lat[200:], lon[200:])

    def data(values):
        return js.Observations.points(lat[:200], lon[:200], values, NOISE)

    def fitted(start):
        free = FreeParameters(start)

        @jax.jit
        @jax.value_and_grad
        def loss(vector):
            prior = js.Prior(grid, free.build(vector))
            return -jax.vmap(lambda values: js.log_evidence(prior, data(values)))(measured).mean()

        result = optimize.minimize(loss, free.start, jac=True, method="L-BFGS-B", tol=1e-6)
        assert result.success
        return free.build(result.x)

    def coverage_and_crps(model):
        def predict(values):
            posterior = js.condition(js.Prior(grid, model), data(values))
            return posterior.mean, posterior.deviation

        mean, deviation = jax.device_get(jax.jit(jax.vmap(predict))(measured))
        z = (held_out - mean) / deviation
        crps = deviation * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        return np.mean(np.abs(z) < stats.norm.ppf(0.95), axis=1), crps.mean(axis=1)

    # The sum holds each of its terms as a special case, so it is at least as good as any of them.
    stationary = cov.Exponential(0.3, 30) + cov.Matern(0.3, 15) + cov.Gaussian(0.3, 30)
    _, best_stationary = coverage_and_crps(fitted(stationary + cov.Nugget(0.01)))
    local = fitted(cov.NonStationary(cov.HarmonicMap(0.5, 1), cov.HarmonicMap(15.0, 1)))
    coverage, crps = coverage_and_crps(local)
    gain = best_stationary - crps
    print(f"coverage {coverage.mean():.3f} ± {stats.sem(coverage):.3f}; CRPS {crps.mean():.4f}")
    print(f"stationary CRPS {best_stationary.mean():.4f}; gain ± {stats.sem(gain):.4f}")
    # The fields are independent, so their scatter gives the sampling error.
    assert abs(coverage.mean() - 0.9) < 3 * stats.sem(coverage)
    assert gain.mean() > 3 * stats.sem(gain)


def test_cokriging_matches_a_dense_posterior():
    grid, between = js.Grid.gauss_legendre(3), np.array([[2.0, -0.9], [-0.9, 1.0]])
    model = cov.Coregional(between, cov.Exponential(1, 50))
    prior = js.Prior.correlated(grid, model, ["first", "second"])
    lat, lon, values = [10.0, -40.0], [20.0, 200.0], np.array([1.0, -2.0])
    posterior = js.condition(prior, js.Observations.points(lat, lon, values, NOISE, layer="second"))
    xyz = np.vstack([Sites.at(np.array(lat), np.array(lon)).xyz, grid.sites.xyz])
    spatial = np.exp(-np.degrees(np.arccos(np.clip(xyz @ xyz[:2].T, -1, 1))) / 50)
    weights = np.linalg.solve(spatial[:2] + NOISE**2 * np.eye(2), values)
    assert_allclose(posterior.mean, np.kron(between[1], spatial[2:] @ weights), rtol=1e-6)
