import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jsdssim as js
from jsdssim.transforms import Anamorphosis, Histogram, NormalScores

WET = stats.gamma(0.8, scale=9).ppf((np.arange(400) + 0.5) / 400)
RAIN = np.r_[np.zeros(600), WET]
CAPPED = np.r_[np.linspace(1, 9, 70), np.full(30, 10.0)]
CLASSES = np.repeat([1.0, 2, 5], [20, 50, 30])
GAUSSIAN = stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000)


@pytest.mark.parametrize("training", [RAIN, CAPPED, CLASSES, WET])
def test_normal_scores_give_each_value_back_and_each_atom_its_share(training):
    transform = NormalScores(training)
    for scores in (transform.forward(training), transform.observe(training)[0]):
        np.testing.assert_allclose(transform.back(scores), training, atol=1e-12)
    values, counts = np.unique(training, return_counts=True)
    for value, share in zip(values[counts > 1], counts[counts > 1] / training.size, strict=True):
        assert np.mean(transform.back(GAUSSIAN) == value) == pytest.approx(share, abs=2e-4)
    scores = transform.training(training)
    np.testing.assert_allclose([scores.mean(), scores.std()], [0, 1], atol=0.01)


def test_values_that_are_only_rounded_stay_exact():
    rounded = np.round(20 * GAUSSIAN)
    assert not NormalScores(rounded).observe(rounded)[1].any()


def test_the_order_of_weighted_ties_has_no_effect():
    weights = np.random.default_rng(0).random(CLASSES.size)
    one, other = Histogram(CLASSES, weights), Histogram(CLASSES[::-1], weights[::-1])
    np.testing.assert_allclose(one.weights, other.weights)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [NormalScores, Anamorphosis])
def test_a_censored_datum_gives_the_moments_of_the_truncated_gaussian(kind):
    score, noise = np.asarray(kind(Histogram(RAIN)).observe(np.array([0.0, 3.0]), 0.0))
    gain = 1 / (1 + noise[0] ** 2)
    expected = stats.truncnorm(-np.inf, stats.norm.ppf(0.6)).stats()
    np.testing.assert_allclose([gain * score[0], 1 - gain], expected)
    wet = stats.norm.ppf(0.6 + 0.4 * stats.gamma(0.8, scale=9).cdf(3.0))
    np.testing.assert_allclose([score[1], noise[1]], [wet, 0], atol=0.01)


def test_the_anamorphosis_keeps_the_share_of_an_atom_and_the_mean():
    values = np.asarray(jax.jit(lambda t: t(GAUSSIAN))(Anamorphosis(Histogram(RAIN))))
    # The spline reaches three knots into the atom, which hold 1.2 % of the scores.
    assert np.mean(values == 0) == pytest.approx(0.6, abs=0.015)
    assert values.mean() == pytest.approx(RAIN.mean(), rel=0.01)
    assert np.diff(values).min() >= 0


def test_scores_of_exact_and_noisy_data_have_the_derivatives_of_finite_differences():
    transform = Anamorphosis(Histogram(WET))
    values, noise = jnp.array([2.0, 11.0, 2.0, 11.0]), jnp.array([0, 0, 1e-3, 2.0])
    both = jax.jit(lambda v: jax.jvp(lambda v: transform.observe(v, noise), (v,), (v * 0 + 1,)))
    expected = np.subtract(both(values + 1e-5)[0], both(values - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(both(values)[1], expected, rtol=1e-4, atol=1e-7)


def rain_on(grid, covariance, key):
    latent = js.sample(key, js.condition(js.Prior(grid, covariance)))
    return NormalScores(RAIN).back(np.asarray(latent))


@pytest.mark.slow
def test_a_config_keeps_the_dry_share_and_the_dry_gauges(tmp_path):
    grid = js.Grid.equal_area(800)
    rain = rain_on(grid, js.covariance.Exponential(1.0, 30.0), jax.random.key(0))
    gauges = np.random.default_rng(0).permutation(grid.size)[:300]
    data = {"lat": grid.lat, "lon": grid.lon, "values": rain}
    config = {
        "transform": "normal_scores",
        "grid": {"kind": "equal_area", "n": 800},
        "prior": {"covariance": {"kind": "exponential", "variance": 1.0, "scale": 30.0}},
        "observations": [{"kind": "points"} | {k: v[gauges].tolist() for k, v in data.items()}],
        "simulation": {"realizations": 50, "per_path": 50},
    }
    js.workflow.run(js.config.Config.from_dict(config), tmp_path)
    with js.io.open_ensemble(tmp_path) as ensemble:
        fields = ensemble["realizations"].values
    np.testing.assert_allclose(fields[:, gauges] - rain[gauges], 0, atol=1e-3)
    assert np.mean(fields == 0) == pytest.approx(np.mean(rain[gauges] == 0), abs=0.05)


@pytest.mark.slow
def test_a_copula_prior_keeps_the_dry_share_and_the_dry_gauges():
    grid = js.Grid.equal_area(800)
    prior = js.CopulaPrior(grid, js.covariance.Exponential(RAIN.var(), 20.0), RAIN)
    rain = rain_on(grid, prior.latent().prior.covariance, jax.random.key(0))
    gauges = np.random.default_rng(0).permutation(grid.size)[:300]
    places = grid.lat[gauges], grid.lon[gauges]
    data = js.Observations.points(*places, rain[gauges])
    posterior = js.condition(prior, data, neighbours=20)
    fields = np.asarray(js.simulate(jax.random.key(1), posterior, 200, per_path=50))
    assert np.mean(fields == 0) == pytest.approx(np.mean(rain[gauges] == 0), abs=0.05)
    at_gauges = posterior.at(*places)
    for found in (fields[:, gauges], posterior.mean[gauges], at_gauges.mean):
        np.testing.assert_allclose(found - rain[gauges], 0, atol=1e-2)
    np.testing.assert_allclose([posterior.deviation[gauges], at_gauges.deviation], 0, atol=1e-2)


@pytest.mark.slow
def test_the_fit_to_integral_data_settles_under_a_histogram_of_classes():
    grid, random = js.Grid.gauss_legendre(6), np.random.default_rng(0)
    prior = js.CopulaPrior(grid, js.covariance.Exponential(CLASSES.var(), 30.0), CLASSES)
    rows = random.dirichlet(np.full(grid.size, 0.1), 20)
    truth = js.sample(jax.random.key(0), js.condition(prior))
    posterior = js.condition(prior, js.Observations(rows, rows @ truth, 0.05))
    (batch,) = js.simulate_batches(jax.random.key(1), posterior, 16, 16, keep_failed=True)
    assert batch.status["steps"].max() < 100


@pytest.mark.slow
def test_dry_gauges_and_integral_data_are_both_honoured():
    grid, random = js.Grid.gauss_legendre(6), np.random.default_rng(0)
    prior = js.CopulaPrior(grid, js.covariance.Exponential(RAIN.var(), 30.0), RAIN)
    truth = np.asarray(js.sample(jax.random.key(0), js.condition(prior)))
    rows, dry = random.dirichlet(np.full(grid.size, 0.1), 10), np.flatnonzero(truth == 0)[:10]
    gauges = js.Observations.points(grid.lat[dry], grid.lon[dry], np.zeros(10))
    noise = 0.05 * RAIN.std()
    posterior = js.condition(prior, gauges, js.Observations(rows, rows @ truth, noise))
    (batch,) = js.simulate_batches(jax.random.key(1), posterior, 16, 16, keep_failed=True)
    good = np.asarray(batch.status["converged"])
    fields = np.asarray(batch.fields)[good]
    assert good.sum() >= 8
    np.testing.assert_allclose(fields[:, dry], 0, atol=1e-2)
    misfit = np.sqrt(np.mean(((fields - truth) @ rows.T / noise) ** 2, axis=1))
    np.testing.assert_allclose(misfit, np.asarray(batch.status["misfit"])[good], rtol=1e-3)


def test_normal_scores_with_limits_go_on_past_the_data():
    values = 5 + 2 * stats.norm.ppf((np.arange(20) + 0.5) / 20)
    scores = js.transforms.NormalScores(values, limits=(0, np.inf))
    np.testing.assert_allclose(scores.back([0.3, 3.0, 9.0]), [5.6, 11, 23])
    assert 0 <= scores.back(-50.0) < scores.back(-3.0) < values.min()
    dry = js.transforms.NormalScores(values.clip(4), limits=(-np.inf, np.inf))
    assert dry.back(-9.0) == 4


def test_logits_are_those_of_the_share_between_the_limits():
    logit, values = js.transforms.Logit((0, 100)), np.array([1.0, 50, 90])
    np.testing.assert_allclose(logit.forward(values), stats.logistic.ppf(values / 100))
    np.testing.assert_allclose(logit.back(logit.forward(values)), values)
    np.testing.assert_allclose(logit.noise(values, 0.01), 1 / values / (100 - values), rtol=1e-4)
    with pytest.raises(js.errors.InputError, match="between 0 and 100"):
        logit.forward([100.0])
