"""Pluri-Gaussian classes, maps of probabilities, and their scores."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jsdssim as js
from jsdssim.likelihoods import Bernoulli, Categorical, Poisson

SHARES = {"sand": 0.2, "silt": 0.3, "clay": 0.4, "peat": 0.1}
LAT, LON = np.array([0.0, 4, 8, 1, 6]), np.array([0.0, 5, 1, 9, 8])


@pytest.mark.parametrize(
    ("rule", "n_fields"),
    [(None, 3), (list(SHARES), 1), ([["sand", "peat"], ["silt", "clay"]], 2)],
)
def test_unit_fields_give_the_proportions(rule, n_fields):
    classes, count = Categorical(SHARES, rule), 40_000
    assert classes.n_fields == n_fields
    expected = classes.mean_response(np.zeros(n_fields), np.ones(n_fields))
    np.testing.assert_allclose(expected[:, 0], list(SHARES.values()), atol=1e-12)
    drawn = classes.response(np.random.default_rng(0).normal(size=(count, n_fields)))
    found = np.bincount(drawn[:, 0]) / count
    np.testing.assert_allclose(found, expected[:, 0], atol=4 * 0.5 / count**0.5)


def test_bad_rules_and_labels_are_refused():
    with pytest.raises(js.errors.InputError, match="rule must hold each"):
        Categorical(SHARES, ["sand", "silt"])
    with pytest.raises(js.errors.InputError, match="entry 1 is 'mud'"):
        Categorical(SHARES).codes(["sand", "mud"])
    with pytest.raises(js.errors.InputError, match=r"0 to 2.*entry 4"):
        js.Observations.points(LAT, LON, [0, 1, 2, 0, 3], likelihood=Categorical(3))


def test_maps_of_probabilities_and_rates_are_the_integrals():
    def share(x):
        return special.expit(x) * stats.norm.pdf(x, 1.5, 6)

    expected = integrate.quad(share, -60, 60)[0]
    assert Bernoulli().mean_response(1.5, 6.0) == pytest.approx(expected, abs=1e-6)
    assert Poisson(7.0).mean_response(1.5, 2.0) == pytest.approx(np.exp(1.5 + 2), rel=1e-5)


def test_scores_of_probabilities():
    cases, trials, chance = np.array([1, 0, 3]), np.array([1, 2, 4]), np.array([0.82, 0.1, 0.88])
    scores = js.validation.score_probabilities(cases, chance, trials)
    each = np.array([1, 0, 0, 1, 1, 1, 0]) - np.repeat(chance, trials)
    assert scores["brier_score"] == pytest.approx(np.mean(each**2))
    assert scores["log_score"] == pytest.approx(stats.binom.logpmf(cases, trials, chance).mean())
    np.testing.assert_allclose(scores["frequency"], [0, 4 / 5])
    by_class = js.validation.score_probabilities([1, 0], [[0.3, 0.6], [0.7, 0.4]])
    assert by_class["brier_score"] == pytest.approx(0.3**2 + 0.4**2)
    assert by_class["log_score"] == pytest.approx(np.log([0.7, 0.6]).mean())


@pytest.mark.slow
def test_classes_are_those_of_rejection_sampling():
    classes, values = Categorical([0.3, 0.3, 0.4]), np.array([0, 1, 2, 2, 1])
    grid = js.Grid.from_points(np.r_[LAT, 3], np.r_[LON, 4])
    prior = js.Prior(grid, js.covariance.Exponential(1.0, 8.0))
    data = js.Observations.points(LAT, LON, values, likelihood=classes)
    root = np.linalg.cholesky(js.condition(prior).covariance)
    fields = np.random.default_rng(0).normal(size=(2, 2_000_000, 6)) @ root.T
    drawn = np.where(fields[0] <= stats.norm.ppf(0.3), 0, 1 + (fields[1] > stats.norm.ppf(3 / 7)))
    agree = drawn[:, :5] == values
    kept = agree.all(axis=1)
    assert kept.sum() > 2000

    posterior = js.condition(prior, data)
    found = classes.mean_response(posterior.mean, posterior.deviation)[:, -1]
    error = 4 * 0.5 / kept.sum() ** 0.5
    np.testing.assert_allclose(found, np.bincount(drawn[kept, -1]) / kept.sum(), atol=error)
    assert js.log_evidence(prior, data) == pytest.approx(np.log(kept.mean()), abs=2 * error)
    last = js.validation.cross_validate(prior, data)["log_probability"][-1]
    assert last == pytest.approx(np.log(kept.sum() / agree[:, :4].all(axis=1).sum()), abs=0.08)
    realized = classes.response(js.simulate(jax.random.key(0), posterior, 400, 400))
    np.testing.assert_allclose(np.bincount(realized[:, -1]) / 400, found, atol=0.1)


@pytest.mark.slow
def test_integral_data_need_no_leaving_out(monkeypatch):
    grid = js.Grid.gauss_legendre(12, 3480.0)
    prior = js.Prior(grid, js.covariance.Spectral(np.r_[0, np.full(4, 200.0)]))
    orbit = js.synthetic.orbit(np.random.default_rng(0), 100)
    field = js.operators.magnetic(grid, orbit["lat"], orbit["lon"], orbit["radius"])
    truth = js.sample(jax.random.key(0), js.condition(prior))
    signs = Bernoulli().draw(jax.random.key(1), field(truth))
    data = js.Observations(field, signs, 0, likelihood=Bernoulli())
    exact = js.condition(prior, data, engine="exact")
    monkeypatch.setattr("jsdssim.inference.approximate.propagation._MOST_EXACT", 0)
    found = js.condition(prior, *js.condition(prior, data, engine="iterative").linearised)
    assert abs((found.mean - exact.mean) / exact.deviation).max() < 0.06
    np.testing.assert_allclose(found.deviation, exact.deviation, rtol=0.06)
