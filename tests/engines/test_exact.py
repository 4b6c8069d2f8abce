import dense
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jsdssim as js
from jsdssim import errors
from jsdssim.engines.sampler import step_uniforms
from jsdssim.transforms.shapes import nearest_entry

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
GRID = js.Grid.gauss_legendre(7)  # 91 nodes: more than one block of the walk
MODEL = js.covariance.Exponential(2.0, 40.0)
COVARIANCE = 2.0 * np.exp(-dense.angles(GRID.lat, GRID.lon, GRID.lat, GRID.lon) / 40)
MEAN = 1.5 + 0.3 * np.sin(np.radians(GRID.lat))
OPERATOR = RNG.uniform(size=(12, GRID.size)) ** 8
VALUES = OPERATOR @ RNG.multivariate_normal(MEAN, COVARIANCE)
NOISE = RNG.uniform(0.2, 0.5, 12)
TRAINING = RNG.lognormal(0.1, 0.7, 4000)
DATA = js.Observations(OPERATOR, VALUES, NOISE)
SMOOTH = js.LookupTable.from_training(TRAINING)


def conditioned(table):
    return js.condition(js.Prior(GRID, MODEL, MEAN, table), DATA)


@pytest.fixture(scope="module")
def trace(data_file):
    return dict(np.load(data_file("trace_small.npz")))


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_replay_matches_the_authors_program(trace):
    grid = js.Grid.gauss_legendre(int(trace["n_lat"]), trace["source_radius"])
    model = js.covariance.Spectral.from_lowes(trace["lowes"], js.covariance.ExponentialTaper())
    operator = js.operators.magnetic(grid, trace["lat"], trace["lon"], trace["radius"])
    data = js.Observations(operator, trace["values"], trace["noise"])
    posterior = js.condition(js.Prior(grid, model), data)
    mean, variance = js.replay(posterior, trace["path"], trace["realization"])
    deviation = np.sqrt(trace["kriging_variance"])
    assert np.max(abs(mean - trace["kriging_mean"]) / deviation) < 1e-5
    np.testing.assert_allclose(variance, trace["kriging_variance"], rtol=1e-5)

    table = trace["table_mean"].ravel(), trace["table_variance"].ravel()
    scales = np.ptp(trace["training"]), trace["training"].var()
    entry = np.unravel_index(nearest_entry(*table, mean, variance, *scales), (71, 21))
    np.testing.assert_array_equal(np.transpose(entry), trace["table_index"])


@pytest.mark.parametrize("direct", [False, True])
def test_the_walk_is_the_papers_algorithm(direct):
    sizes = {"n_quantiles": 50, "n_means": 15, "n_variances": 6}
    table = js.LookupTable.from_training(TRAINING, lookup="nearest", **sizes) if direct else None
    path, keys = np.random.default_rng(1).permutation(GRID.size), jax.random.key(1)[None]
    uniforms = np.asarray(step_uniforms(keys, GRID.size))[:, 0]
    draw = eqx.filter_jit(lambda p: p.realize(p.plan(jnp.array(path)), keys))
    rows = dense.local_distributions(TRAINING, **sizes) if direct else None
    expected = dense.sequential(
        MEAN, COVARIANCE, OPERATOR, VALUES, NOISE, path, uniforms, TRAINING, rows
    )
    np.testing.assert_allclose(draw(conditioned(table))[0], expected, atol=1e-7)


@pytest.mark.parametrize("kind", ["number", "each", "matrix"])
def test_posterior_and_evidence_for_each_kind_of_noise(kind):
    correlated = 0.1 * 0.6 ** abs(np.subtract.outer(np.arange(12), np.arange(12)))
    noise, matrix = {
        "number": (0.3, 0.09 * np.eye(12)),
        "each": (NOISE, np.diag(NOISE**2)),
        "matrix": (correlated, correlated),
    }[kind]
    prior, data = js.Prior(GRID, COVARIANCE, MEAN), js.Observations(OPERATOR, VALUES, noise)
    posterior = js.condition(prior, data)
    mean, covariance = dense.posterior(MEAN, COVARIANCE, OPERATOR, VALUES, matrix)
    np.testing.assert_allclose(posterior.mean, mean, atol=1e-10)
    np.testing.assert_allclose(posterior.covariance, covariance, atol=1e-10)
    np.testing.assert_allclose(posterior.variance, np.diag(covariance), atol=1e-10)
    marginal = stats.multivariate_normal(
        OPERATOR @ MEAN, OPERATOR @ COVARIANCE @ OPERATOR.T + matrix
    )
    np.testing.assert_allclose(js.log_evidence(prior, data), marginal.logpdf(VALUES), rtol=1e-11)


@pytest.mark.slow
def test_many_data_are_compressed_without_loss(monkeypatch):
    monkeypatch.setattr("jsdssim.engines.compression._BLOCK_FLOATS", 1)
    rng = np.random.default_rng(2)
    operator = rng.normal(size=(401, 20)) @ rng.normal(size=(20, GRID.size))
    noise = rng.uniform(1, 2, 401)
    values = operator @ rng.multivariate_normal(MEAN, COVARIANCE) + noise * rng.normal(size=401)
    prior = js.Prior(GRID, MODEL, MEAN)
    posterior = js.condition(prior, js.Observations(operator, values, noise))
    mean, covariance = dense.posterior(MEAN, COVARIANCE, operator, values, np.diag(noise**2))
    np.testing.assert_allclose(posterior.mean, mean, atol=1e-8)
    np.testing.assert_allclose(posterior.covariance, covariance, atol=1e-8)

    def expected(power):
        total = operator @ COVARIANCE @ operator.T + np.diag(noise ** (2 * power))
        return stats.multivariate_normal(operator @ MEAN, total).logpdf(values)

    value, slope = jax.jit(
        jax.value_and_grad(
            lambda power: js.log_evidence(prior, js.Observations(operator, values, noise**power))
        )
    )(1.0)
    np.testing.assert_allclose(value, expected(1.0), rtol=1e-9)
    np.testing.assert_allclose(slope, (expected(1.001) - expected(0.999)) / 0.002, rtol=1e-4)


@pytest.mark.parametrize("table", [None, SMOOTH], ids=["gaussian", "direct"])
def test_ensembles_have_the_posteriors_moments(table):
    fields = js.simulate(KEY, conditioned(table), 20_000, per_path=100)
    expected = dense.posterior(MEAN, COVARIANCE, OPERATOR, VALUES, np.diag(NOISE**2))
    mean_error, covariance_error = dense.largest_moment_errors(fields, *expected)
    assert mean_error < dense.bound(GRID.size)
    assert covariance_error < dense.bound(GRID.size**2 / 2)


def test_direct_simulation_leans_to_a_skewed_histogram():
    model = js.covariance.Exponential(TRAINING.var(), 40.0)

    def error(table):
        posterior = js.condition(js.Prior(GRID, model, TRAINING.mean(), table))
        fields = js.simulate(KEY, posterior, 2000, per_path=100)
        return stats.wasserstein_distance(np.ravel(fields), TRAINING) / TRAINING.std()

    assert error(SMOOTH) < error(None) / 2


def test_sample_is_pure_and_compiles_once():
    posterior, traces = conditioned(SMOOTH), []

    @jax.jit
    def draw(keys):
        traces.append(1)
        return jax.vmap(js.sample, in_axes=(0, None))(keys, posterior)

    keys = jax.random.split(KEY, 6)
    fields, others = draw(keys[:3]), draw(keys[3:])
    assert len(traces) == 1
    assert abs(fields - others).min() > 0
    np.testing.assert_allclose(fields[1], js.simulate(keys[1], posterior, 3)[0], atol=1e-10)


def test_a_realization_depends_on_neither_count_nor_batch():
    posterior, calls = conditioned(SMOOTH), []
    whole = js.simulate(KEY, posterior, 11, per_path=4)
    batched = js.simulate(KEY, posterior, 7, 4, batch_size=2, progress=lambda *a: calls.append(a))
    later = js.simulate(KEY, posterior, 5, 4, start=5, batch_size=2)
    traced = jax.jit(lambda key: js.simulate(key, posterior, 6, 4))(KEY)
    np.testing.assert_allclose(batched, whole[:7], atol=1e-10)
    np.testing.assert_allclose(later, whole[5:10], atol=1e-10)
    np.testing.assert_allclose(traced, whole[:6], atol=1e-10)
    assert calls == [(2, 7), (4, 7), (6, 7), (7, 7)]
    assert len(np.unique(whole[:, 0])) == 11


@pytest.mark.slow
def test_gradient_through_direct_simulation():
    def loss(scale, table=SMOOTH):
        prior = js.Prior(GRID, js.covariance.Exponential(2.0, scale), MEAN, table)
        return jnp.mean(js.simulate(KEY, js.condition(prior, DATA), 4, per_path=2) ** 3)

    both = jax.jit(jax.value_and_grad(loss))
    difference = (both(40.0 + 1e-5)[0] - both(40.0 - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(both(40.0)[1], difference, rtol=1e-4)

    nearest = js.LookupTable.from_training(TRAINING, n_quantiles=10, lookup="nearest")
    with pytest.raises(errors.UnsupportedError, match='lookup="smooth"'):
        jax.make_jaxpr(jax.grad(lambda scale: loss(scale, nearest)))(40.0)


def test_an_indefinite_covariance_is_refused():
    wrong = COVARIANCE.copy()
    wrong[0, 50] = wrong[50, 0] = 5.0
    with pytest.raises(errors.NotPositiveDefiniteError, match="not positive definite"):
        js.condition(js.Prior(GRID, wrong, MEAN), DATA)


def test_a_failed_walk_is_an_error_not_nan():
    posterior = conditioned(None)
    broken = eqx.tree_at(lambda p: p.covariance, posterior, -posterior.covariance)
    with pytest.raises(errors.NotPositiveDefiniteError, match="jitter"):
        js.simulate(KEY, broken, 1)


def test_what_cannot_fit_in_memory_is_refused_with_the_remedy():
    lat, lon = dense.random_places(np.random.default_rng(3), 120_000)
    with pytest.raises(errors.TooLargeError, match=r"120,000 data.* GB.*neighbours"):
        js.condition(
            js.Prior(GRID, MODEL), js.Observations.points(lat, lon, lat, 1.0), engine="exact"
        )
    with pytest.raises(errors.TooLargeError, match=r"499,500 nodes.*neighbours"):
        js.condition(js.Prior(js.Grid.gauss_legendre(500), MODEL), engine="exact")


def test_float32_mode_is_refused():
    with jax.enable_x64(False), pytest.raises(errors.PrecisionError, match="jax_enable_x64"):
        js.Grid.gauss_legendre(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.Observations(OPERATOR, np.r_[np.nan, VALUES[1:]], 1.0), "entry 0 is nan"),
        (lambda: js.Observations(OPERATOR, VALUES[1:], 1.0), "11 values for 12 data"),
        (lambda: js.Observations(OPERATOR, VALUES, -1.0), "noise must be zero or positive"),
        (lambda: js.Observations(OPERATOR, VALUES, NOISE[1:]), r"noise has shape \(11,\)"),
        (lambda: js.Observations(OPERATOR, VALUES, 2 - np.eye(12)), "not positive definite"),
        (lambda: js.Prior(GRID, COVARIANCE[1:, 1:]), "91 nodes"),
        (lambda: js.Prior(GRID, np.triu(COVARIANCE)), "symmetric"),
        (lambda: js.Prior(GRID, MODEL, MEAN[1:]), "one value per node"),
        (lambda: js.Prior(GRID, MODEL, table=TRAINING), "from_training"),
        (lambda: js.condition(js.Prior(js.Grid.gauss_legendre(3), MODEL), DATA), "91 nodes"),
        (lambda: js.condition(js.Prior(GRID, MODEL), [DATA]), "separate arguments"),
        (lambda: js.simulate(KEY, js.Prior(GRID, MODEL), 1), "condition"),
        (lambda: js.simulate(0, conditioned(None), 1), "jax.random.key"),
        (lambda: js.simulate(KEY, conditioned(None), 0), "n must be"),
        (lambda: js.replay(conditioned(None), np.zeros(91), MEAN), "exactly once"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(errors.InputError, match=message):
        call()
