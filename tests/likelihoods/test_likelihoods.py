"""Each likelihood against SciPy's density, and its posterior against importance sampling."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jsdssim as js
from jsdssim import likelihoods
from jsdssim.errors import InputError

GRID, COUNT = js.Grid.gauss_legendre(2), 8
LAT, LON = np.random.default_rng(0).uniform(-25, 25, (2, COUNT))
EXPOSURE, TRIALS, LIMIT = (
    np.linspace(0.5, 4, COUNT),
    np.arange(COUNT) + 2,
    np.linspace(-1, 1, COUNT),
)


class Logistic(likelihoods.Likelihood):
    def log_density(self, values, latent):
        return jax.scipy.stats.logistic.logpdf(values, latent, 0.5)


CASES = {
    "bernoulli": (likelihoods.Bernoulli(), lambda f: stats.bernoulli(special.expit(f))),
    "binomial": (likelihoods.Binomial(TRIALS), lambda f: stats.binom(TRIALS, special.expit(f))),
    "poisson": (likelihoods.Poisson(EXPOSURE), lambda f: stats.poisson(EXPOSURE * np.exp(f))),
    "negative binomial": (
        likelihoods.NegativeBinomial(3.0, EXPOSURE),
        lambda f: stats.nbinom(3, 3 / (3 + EXPOSURE * np.exp(f))),
    ),
    "own": (Logistic(), lambda f: stats.logistic(f, 0.5)),
    "censored": (likelihoods.Censored(below=LIMIT), lambda f: stats.norm(f, 0.7)),
}


@pytest.mark.parametrize("name", list(CASES)[:4])
def test_densities_and_moments_are_scipys(name):
    (likelihood, of), latent = CASES[name], np.linspace(-2, 3, COUNT)
    values = 1.0 * of(latent).rvs(random_state=0)
    found = jax.jit(lambda f: (likelihood.log_density(values, f), likelihood.moments(f)))(latent)
    np.testing.assert_allclose(found[0], of(latent).logpmf(values), atol=1e-10)
    np.testing.assert_allclose(found[1], of(latent).stats())


@pytest.mark.slow
@pytest.mark.parametrize(("name", "in_time"), [*((x, False) for x in CASES), ("bernoulli", True)])
def test_the_posterior_and_the_evidence_are_those_of_importance_sampling(name, in_time):
    (likelihood, of), rng = CASES[name], np.random.default_rng(1)
    angles, time, engine = dense.angles(LAT, LON, LAT, LON), None, "auto"
    prior, matrix = js.Prior(GRID, js.covariance.Exponential(2.0, 30.0)), 2 * np.exp(-angles / 30)
    if in_time:
        time, engine = np.arange(COUNT) ** 1.5, js.engines.StateSpace()
        model = js.covariance.Evolving(js.covariance.Spectral([1.0, 1.0]), 10.0, smoothness=0.5)
        prior = js.Prior(GRID, model, times=[0.0, 10.0])
        matrix = (1 + np.cos(np.radians(angles))) * np.exp(-abs(time[:, None] - time) / 10)
    root = np.linalg.cholesky(matrix)
    values = 1.0 * of(root @ rng.normal(size=COUNT)).rvs(random_state=rng)
    values = np.maximum(values, LIMIT) if name == "censored" else values
    data = js.Observations.points(
        LAT, LON, values, 0.7 * (name == "censored"), likelihood=likelihood, time=time
    )
    found = js.condition(prior, data, engine=engine).at(LAT, LON, time=time)

    centre, spread = np.asarray(found.mean), 1.3 * np.asarray(found.deviation)
    draws = centre + spread * rng.normal(size=(400_000, COUNT))
    logs = getattr(of(draws), "logpmf" if name in list(CASES)[:4] else "logpdf")(values)
    if name == "censored":
        logs = np.where(values <= LIMIT, of(draws).logcdf(LIMIT), logs)
    logs = logs.sum(axis=1) + stats.multivariate_normal(cov=root @ root.T).logpdf(draws)
    logs -= stats.norm.logpdf(draws, centre, spread).sum(axis=1)
    weights = special.softmax(logs)
    assert 1 / np.sum(weights**2) > 10_000
    mean = weights @ draws
    deviation = np.sqrt(weights @ (draws - mean) ** 2)
    assert abs((centre - mean) / deviation).max() < 0.06
    np.testing.assert_allclose(found.deviation, deviation, rtol=0.06)
    evidence = special.logsumexp(logs) - np.log(logs.size)
    assert js.log_evidence(prior, data, engine=engine) == pytest.approx(evidence, abs=0.05)


@pytest.mark.slow
def test_draws_have_the_moments():
    for likelihood, _ in list(CASES.values())[:4]:
        latent = jnp.tile(jnp.linspace(-1, 1, COUNT), (4000, 1))
        draws, (mean, variance) = (
            likelihood.draw(jax.random.key(0), latent),
            likelihood.moments(latent[0]),
        )
        assert abs((draws.mean(axis=0) - mean) / np.sqrt(variance / 4000)).max() < dense.bound(32)


@pytest.mark.parametrize(
    ("likelihood", "values", "message"),
    [
        (likelihoods.Bernoulli(), [0, 2], "0 or 1.*entry 1"),
        (likelihoods.Poisson(), [-1, 2], "whole numbers.*entry 0"),
        (likelihoods.Binomial([3, 3]), [1, 4], "trials.*entry 1"),
        (likelihoods.Binomial([3, 3, 3]), [1, 1], "trials has shape"),
        (likelihoods.Censored(2.0, 1.0), [1, 1], "swapped"),
    ],
)
def test_impossible_data_are_refused_by_row(likelihood, values, message):
    with pytest.raises(InputError, match=message):
        js.Observations.points([0, 1], [0, 1], values, likelihood=likelihood)


@pytest.mark.parametrize(("count", "exposure"), [(1e5, 1.0), (1e8, 1.0), (1e6, 1e12)])
def test_large_counts_far_from_the_prior_give_their_logarithm(count, exposure):
    prior = js.Prior(js.Grid.equal_area(12), js.covariance.Exponential(1.0, 30.0))
    data = js.Observations.points([0], [0], [count], likelihood=likelihoods.Poisson(exposure))
    found, rate, deviation = js.condition(prior, data).at(0, 0), count / exposure, count**-0.5
    assert float(found.mean) == pytest.approx(np.log(rate), abs=0.06 * deviation)
    assert float(found.deviation) == pytest.approx(deviation, rel=0.01)


def test_flags_are_not_taken_for_limits():
    with pytest.raises(InputError, match="limits themselves"):
        likelihoods.Censored(below=[True, False])


class Laplace(likelihoods.Likelihood):
    scale: jax.Array

    def log_density(self, values, latent):
        return jax.scipy.stats.laplace.logpdf(values, latent, self.scale)


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e6])
def test_the_posterior_does_not_depend_on_the_unit(unit):
    prior = js.Prior(js.Grid.equal_area(12), js.covariance.Exponential(unit**2, 30.0))

    def moments(value, likelihood):
        data = js.Observations.points([0], [0], [value * unit], likelihood=likelihood)
        return np.array(js.condition(prior, data).at(0, 0)) / unit

    below = stats.truncnorm(-np.inf, -1)
    found = moments(-1, likelihoods.Censored(below=-unit))
    np.testing.assert_allclose(found, [below.mean(), below.std()], atol=0.01)
    # So narrow a peak keeps its own moments, and has no curvature to show its width.
    found = moments(0.4, Laplace(jnp.array(1e-3 * unit)))
    np.testing.assert_allclose(found, [0.4, 2**0.5 * 1e-3], rtol=0, atol=2e-5)
