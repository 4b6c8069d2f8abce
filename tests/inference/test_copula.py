import blackjax
import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jsdssim as js
from jsdssim import errors

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
GRID = js.Grid.gauss_legendre(5)
SHAPE = 0.7
LOGNORMAL = stats.lognorm(SHAPE)
MODEL = js.covariance.Exponential(LOGNORMAL.var(), 40.0)
PRIOR = js.CopulaPrior(GRID, MODEL, LOGNORMAL)
ANGLES = dense.angles(GRID.lat, GRID.lon, GRID.lat, GRID.lon)
# For a lognormal field, the latent correlation has a closed form.
LATENT = np.log1p(np.exp(-ANGLES / 40) * np.expm1(SHAPE**2)) / SHAPE**2
KERNELS = np.exp(-dense.angles(*dense.random_places(RNG, 15), GRID.lat, GRID.lon) / 25)
OPERATOR = KERNELS / KERNELS.sum(axis=1, keepdims=True)
NOISE = 0.05


def observe(rng):
    truth = np.exp(SHAPE * rng.multivariate_normal(np.zeros(GRID.size), LATENT))
    return truth, js.Observations(OPERATOR, OPERATOR @ truth + NOISE * rng.normal(size=15), NOISE)


DATA = observe(RNG)[1]


@pytest.mark.parametrize("covariance", [MODEL, MODEL.matrix(GRID)], ids=["model", "matrix"])
def test_the_latent_correlation_matches_the_closed_form(covariance):
    latent = js.CopulaPrior(GRID, covariance, LOGNORMAL).latent()
    np.testing.assert_allclose(latent.prior.covariance_matrix(), LATENT, atol=3e-3)
    assert latent.clipped < 1e-3
    assert latent.correlation_error < 3e-3


def test_the_map_is_the_training_quantile_function():
    scores = np.linspace(-3, 3, 61)
    np.testing.assert_allclose(PRIOR.transform(scores), np.exp(SHAPE * scores), rtol=2e-3)


def test_an_unattainable_covariance_is_reported():
    dipole = js.covariance.Spectral([0, 0.9 * LOGNORMAL.var(), 0.1 * LOGNORMAL.var()])
    with pytest.warns(errors.JsdssimWarning, match="No field with this histogram"):
        posterior = js.condition(js.CopulaPrior(GRID, dipole, LOGNORMAL))
    least = np.expm1(-(SHAPE**2)) / np.expm1(SHAPE**2)
    assert posterior.correlation_error >= least + 0.8
    assert posterior.clipped > 0.01
    with pytest.warns(errors.JsdssimWarning, match="same units"):
        js.CopulaPrior(GRID, 100 * MODEL, LOGNORMAL)


@pytest.mark.slow
def test_a_gaussian_training_set_gives_the_exact_posterior():
    points = js.Observations.points([10, -40], [20, 100], [2.0, 0.5], [0.0, 0.3])
    training = stats.norm(1.3, LOGNORMAL.std())
    posterior = js.condition(js.CopulaPrior(GRID, MODEL, training), DATA, points)
    exact = js.condition(js.Prior(GRID, MODEL, 1.3), DATA, points)
    fields = js.simulate(KEY, posterior, 1000, per_path=1000)
    mean_error, covariance_error = dense.largest_moment_errors(fields, exact.mean, exact.covariance)
    assert mean_error < dense.bound(GRID.size)
    assert covariance_error < dense.bound(GRID.size**2 / 2)
    np.testing.assert_allclose(posterior.mean, exact.mean, atol=2e-3)
    np.testing.assert_allclose(
        posterior.deviation, exact.deviation, rtol=dense.bound(GRID.size) / np.sqrt(2 * 2048)
    )


@pytest.mark.parametrize("neighbours", [None, 50])
def test_exact_point_data_give_lognormal_kriging(neighbours):
    nodes, values = np.array([3, 20, 31]), np.array([0.4, 3.0, 1.1])
    data = js.Observations.points(GRID.lat[nodes], GRID.lon[nodes], values)
    posterior = js.condition(PRIOR, data, neighbours=neighbours)
    mean, covariance = dense.posterior(
        np.zeros(GRID.size), SHAPE**2 * LATENT, np.eye(GRID.size)[nodes], np.log(values), 0
    )
    expected = np.exp(mean + np.diag(covariance) / 2)
    np.testing.assert_allclose(posterior.mean, expected, rtol=4e-3)
    np.testing.assert_allclose(
        posterior.variance, expected**2 * np.expm1(np.diag(covariance)), rtol=0.05, atol=1e-9
    )
    fields = js.simulate(KEY, posterior, 5, per_path=5)
    np.testing.assert_allclose(fields[:, nodes], np.tile(values, (5, 1)), rtol=1e-9)


@pytest.mark.slow
def test_point_data_can_be_their_own_training_set():
    values = np.r_[np.zeros(5), np.arange(1.0, 11)]
    data = js.Observations.points(GRID.lat[::3], GRID.lon[::3], values)
    prior = js.CopulaPrior(GRID, js.covariance.Exponential(values.var(), 10.0), data)
    fields = js.simulate(KEY, js.condition(prior, data), 5, per_path=5)
    np.testing.assert_allclose(fields[:, ::3], np.tile(values, (5, 1)), atol=1e-8)
    assert abs(prior.to_latent(data).values).max() < 2.5
    with pytest.raises(errors.InputError, match="within the training range, 0 to 10"):
        js.condition(prior, js.Observations.points(0, 0, 11.0))


@pytest.mark.slow
def test_intervals_cover_truths_from_the_prior():
    rng, covered = np.random.default_rng(1), []
    for i in range(100):
        truth, data = observe(rng)
        fields = js.simulate(jax.random.fold_in(KEY, i), js.condition(PRIOR, data), 39, per_path=39)
        low, high = np.sort(fields, axis=0)[[1, -2]]  # These enclose a 40th draw 9 times in 10.
        covered.append(np.mean((low < truth) & (truth < high)))
    print(f"90 % intervals cover {np.mean(covered):.1%}")
    assert 0.87 < np.mean(covered) < 0.93


@pytest.mark.slow
def test_moments_are_near_those_of_mcmc():
    root = np.linalg.cholesky(LATENT)

    def field(units):
        return jnp.exp(SHAPE * units @ root.T)

    def log_density(units):
        return (
            -(units @ units + jnp.sum(((OPERATOR @ field(units) - DATA.values) / NOISE) ** 2)) / 2
        )

    @jax.jit
    def chain(key):
        start, walk = jax.random.split(key)
        kernel = blackjax.hmc(log_density, 0.01, jnp.ones(GRID.size), 150)

        def step(state, key):
            state = kernel.step(key, state)[0]
            return state, state.position

        state = kernel.init(0.1 * jax.random.normal(start, (GRID.size,)))
        return field(jax.lax.scan(step, state, jax.random.split(walk, 2500))[1][500:])

    chains = np.stack([chain(key) for key in jax.random.split(KEY, 4)])
    assert blackjax.diagnostics.potential_scale_reduction(chains).max() < 1.01
    assert blackjax.diagnostics.effective_sample_size(chains).min() > 2000
    mean, deviation = chains.mean(axis=(0, 1)), chains.std(axis=(0, 1))

    posterior = js.condition(PRIOR, DATA)
    mean_error = np.sqrt(np.mean(((posterior.mean - mean) / deviation) ** 2))
    deviation_error = np.sqrt(np.mean((posterior.deviation / deviation - 1) ** 2))
    print(f"rms error: mean {mean_error:.3f} deviations, deviation {deviation_error:.1%}")
    # The method is approximate, so these are the limits that the docs promise.
    assert mean_error < 0.15
    assert deviation_error < 0.15


@pytest.mark.slow
def test_a_failed_realization_is_never_returned_as_good():
    impossible = js.condition(PRIOR, js.Observations(OPERATOR, np.full(15, -5.0), NOISE))
    with pytest.raises(errors.ConvergenceError, match="Realization 0 did not converge"):
        js.simulate(KEY, impossible, 39, per_path=39)
    (failed,) = js.simulate_batches(KEY, impossible, 39, per_path=39, keep_failed=True)
    assert not failed.status["converged"].any()
    assert np.isnan(failed.fields).all()

    (good,) = js.simulate_batches(KEY, js.condition(PRIOR, DATA), 39, per_path=39)
    assert good.status["converged"].all()
    residuals = (good.fields @ OPERATOR.T - DATA.values) / NOISE
    np.testing.assert_allclose(good.status["misfit"], np.sqrt(np.mean(residuals**2, axis=1)))


def test_it_says_what_it_cannot_serve():
    for call, message in [
        (lambda: js.condition(PRIOR, js.Observations(OPERATOR, DATA.values, 0.0)), "small noise"),
        (lambda: js.log_evidence(PRIOR, DATA), "not Gaussian"),
        (lambda: js.Prior.stack(a=PRIOR), "cannot be a layer"),
    ]:
        with pytest.raises(errors.InputError, match=message):
            call()
