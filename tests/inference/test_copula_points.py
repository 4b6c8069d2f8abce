"""Many noisy point data under a copula prior, against quadrature and MCMC."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import surveys
from scipy import linalg, special, stats

import jsdssim as js

SHAPE = 0.7
LOGNORMAL = stats.lognorm(SHAPE)
TWO_PEAKS = np.ravel(0.3 * stats.norm.ppf(np.linspace(0.001, 0.999, 999)) + np.c_[[-1, 1]])
GRID = js.Grid.gauss_legendre(3)


def repeats(training, score, noise, count=100):
    prior = js.CopulaPrior(GRID, js.covariance.Exponential(training.var(), 40.0), training)
    values = prior.transform(score) + noise * np.random.default_rng(0).normal(size=count)
    return prior, np.full(count, GRID.lat[0]), np.full(count, GRID.lon[0]), values


@pytest.mark.slow
@pytest.mark.parametrize(
    ("training", "score", "noise"),
    [(LOGNORMAL, 2.0, 1.0), (LOGNORMAL, -1.0, 0.5), (TWO_PEAKS, 1.0, 1.0), (TWO_PEAKS, -0.7, 0.3)],
)
def test_repeated_measurements_give_the_posterior_of_quadrature(training, score, noise):
    prior, lat, lon, values = repeats(training, score, noise)
    scores = np.linspace(-5, 5, 4001)
    misfit = (np.asarray(prior.transform(scores))[:, None] - np.asarray(values)) / noise
    weights = special.softmax(-(scores**2 + np.sum(misfit**2, axis=1)) / 2)
    mean = weights @ scores
    deviation = np.sqrt(weights @ (scores - mean) ** 2)
    latent = js.condition(prior, js.Observations.points(lat, lon, values, noise)).latent
    assert latent.mean[0] == pytest.approx(mean, abs=0.1 * deviation)
    assert latent.deviation[0] == pytest.approx(deviation, rel=0.1)


@pytest.mark.slow
def test_the_matching_is_the_same_under_jit_and_has_a_gradient():
    prior, lat, lon, values = repeats(LOGNORMAL, 2.0, 1.0)

    def mean(noise):
        exact = js.Observations.points([20.0], [30.0], [1.0], 0.0)
        return js.condition(prior, js.Observations.points(lat, lon, values, noise), exact).mean[0]

    value, slope = jax.jit(jax.value_and_grad(mean))(jnp.array(1.0))
    assert value == pytest.approx(float(mean(1.0)), rel=1e-8)
    assert slope == pytest.approx(float(mean(1.0001) - mean(0.9999)) / 2e-4, rel=1e-2)
    assert slope == pytest.approx(float(jax.grad(mean)(1.0)), rel=1e-6)


def sampled_by_mcmc(root, values, noise, rng, chains=100, steps=400):
    """White coefficients of the scores, by Crank-Nicolson steps about the posterior's mode."""
    mode = np.zeros(len(root))
    for _ in range(30):
        field = np.exp(SHAPE * root @ mode)
        rows = root * (SHAPE * field / noise)[:, None]
        factor = linalg.cholesky(rows.T @ rows + np.eye(len(root)))
        mode += linalg.cho_solve((factor, False), rows.T @ (values - field) / noise - mode) / 2
    spread = linalg.solve_triangular(factor, np.eye(len(root)))

    def log_ratio(unit):
        white = mode + unit @ spread.T
        misfit = (np.exp(SHAPE * white @ root.T) - values) / noise
        return np.sum(unit**2 - white**2 - misfit**2, axis=1) / 2

    unit, kept = rng.normal(size=(chains, len(root))), []
    now = log_ratio(unit)
    for step in range(steps):
        tried = 0.9 * unit + 0.19**0.5 * rng.normal(size=unit.shape)
        then = log_ratio(tried)
        accepted = np.log(rng.random(chains)) < then - now
        unit, now = np.where(accepted[:, None], tried, unit), np.where(accepted, then, now)
        if step >= steps // 4 and step % 10 == 0:
            kept.append(mode + unit @ spread.T)
    return np.vstack(kept)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.3, 1.0])
def test_realizations_on_dense_noisy_tracks_match_mcmc(noise):
    rng, grid, count = np.random.default_rng(0), surveys.GRID, 1000
    places, nodes = surveys.LAYOUTS["tracks"](rng, 800), (grid.lat, grid.lon)

    def latent(a, b):
        correlation = np.exp(-dense.angles(*a, *b) / surveys.SCALE)
        return np.log1p(correlation * np.expm1(SHAPE**2)) / SHAPE**2

    root, noise = linalg.cholesky(latent(places, places), lower=True), noise * LOGNORMAL.std()
    values = np.exp(SHAPE * root @ rng.normal(size=800)) + noise * rng.normal(size=800)
    gain = linalg.solve_triangular(root, latent(places, nodes), lower=True)
    kriged = sampled_by_mcmc(root, values, noise, rng) @ gain
    mean, deviation = kriged.mean(axis=0), np.sqrt(kriged.var(axis=0) + 1 - np.sum(gain**2, axis=0))

    model = js.covariance.Exponential(LOGNORMAL.var(), surveys.SCALE)
    data = js.Observations.points(*places, values, noise)
    posterior = js.condition(js.CopulaPrior(grid, model, LOGNORMAL), data, neighbours=30)
    scores = np.log(js.simulate(jax.random.key(0), posterior, count, count // 4)) / SHAPE
    off = np.sqrt(np.mean(((scores.mean(axis=0) - mean) / deviation) ** 2))
    spread = np.mean(abs(scores.std(axis=0) / deviation - 1))
    print(f"mean {off:.3f} standard deviations off, standard deviation {spread:.1%}")
    assert off < 0.12
    assert spread < 0.1


@pytest.mark.slow
def test_an_offset_and_a_trend_give_the_posterior_of_importance_sampling():
    rng, count = np.random.default_rng(0), 6
    lat, lon = dense.random_places(rng, count)
    lat, lon, shifted = np.tile(lat, 2), np.tile(lon, 2), np.repeat([0.0, 1], count)
    model, noise = js.covariance.Exponential(LOGNORMAL.var(), 40.0), 0.15
    prior = js.CopulaPrior(GRID, model, LOGNORMAL, trend=js.Trend.constant())
    values = np.exp(SHAPE * (0.5 + np.tile(rng.normal(size=count), 2))) + 3 * shifted
    values += noise * rng.normal(size=2 * count)
    data = js.Observations.points(lat, lon, values, noise, nuisance=shifted[:, None])
    posterior = js.condition(prior, data)

    # The unknowns are the six scores, their level and the offset, proposed from a wide Gaussian.
    found = posterior.latent.at(lat[:count], lon[:count])
    centre = np.r_[found.mean, posterior.coefficients]
    spread = np.r_[found.deviation, np.diag(posterior.coefficient_covariance) ** 0.5]
    units = rng.normal(size=(400_000, count + 2))
    draws = centre + 1.5 * spread * units
    correlation = np.exp(-dense.angles(lat, lon, lat, lon)[:count, :count] / 40)
    latent = stats.multivariate_normal(cov=np.log1p(correlation * np.expm1(SHAPE**2)) / SHAPE**2)
    made = np.tile(np.exp(SHAPE * draws[:, :count]), 2) + draws[:, -1:] * shifted
    logs = latent.logpdf(draws[:, :count] - draws[:, -2:-1]) + np.sum(units**2, axis=1) / 2
    weights = special.softmax(logs - np.sum(((made - values) / noise) ** 2, axis=1) / 2)
    mean = weights @ draws
    deviation = np.sqrt(weights @ (draws - mean) ** 2)
    assert 1 / np.sum(weights**2) > 10_000
    # The method is approximate, so these are the limits that the docs give.
    assert np.all(abs((centre - mean) / deviation) < np.r_[np.full(count + 1, 0.15), 0.4])
    np.testing.assert_allclose(spread, deviation, rtol=0.15)
