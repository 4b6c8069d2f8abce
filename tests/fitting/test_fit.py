import logging

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from dense import angles, random_places
from scipy import optimize, stats

import jsdssim as js
from jsdssim.errors import InputError, JsdssimWarning, UnsupportedError
from jsdssim.fitting.problem import Problem
from jsdssim.inference.evidence_tally import as_log_evidence

GRID = js.Grid.gauss_legendre(3)


def valley(p):
    return (1 - p["a"]) ** 2 + 100 * (p["b"] - p["a"] ** 2) ** 2


def evidence(model):
    return -js.log_evidence(*model)


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    lat, lon = random_places(rng, 120)
    lags = angles(lat, lon, lat, lon)
    covariance = 1e10 * np.exp(-lags / 60) + 4e4**2 * np.eye(120)
    return lat, lon, rng.multivariate_normal(np.full(120, 2e6), covariance), lags


def start(survey, variance=1e10, scale=30.0, noise=1e4):
    prior = js.Prior(GRID, js.covariance.Exponential(variance, scale))
    return prior, js.Observations.points(*survey[:3], noise)


@pytest.mark.parametrize(
    ("factor", "offset", "a", "b"), [(1, 0, 1, 1), (1e-14, 0, 1, 1), (1, 1e6, 1e-7, 1e8)]
)
def test_plain_floats_converge_whatever_the_units(factor, offset, a, b):
    def loss(p):
        return offset + factor * valley({"a": p["a"] / a, "b": p["b"] / b})

    result = js.fit(loss, {"a": 0.0, "b": 0.0})
    assert result.converged and result.standard_errors is None and not result.undetermined
    np.testing.assert_allclose([result.model["a"], result.model["b"]], [a, b], rtol=1e-3)
    assert result.losses[0] == offset + factor and np.all(np.diff(result.losses) <= 0)


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()])
def test_any_optax_optimiser_serves(optimizer):
    result = js.fit(
        lambda p: 1 + (p["a"] - 3) ** 2 + (p["b"] + 1) ** 2, {"a": 0.0, "b": 0.0}, None, optimizer
    )
    assert result.converged
    np.testing.assert_allclose([result.model["a"], result.model["b"]], [3, -1], atol=0.02)


def test_creeping_steps_are_not_convergence_and_progress_ends():
    calls = []
    result = js.fit(
        valley,
        {"a": 0.0, "b": 0.0},
        optimizer=optax.sgd(1e-12),
        max_steps=30,
        progress=lambda *call: calls.append(call),
    )
    assert result.status == "max_steps" and "limit of 30 steps" in str(result)
    assert calls == [(step, 30) for step in range(1, 31)]


@pytest.mark.slow
@pytest.mark.parametrize("first", [(1.0, 10.0, 1.0), (1e16, 1e3, 1e-2)])
def test_wild_starts_reach_scipys_maximum_and_errors(survey, first, caplog):
    values, lags = survey[2:]

    def loss(variance, scale, mean, noise):
        covariance = variance * np.exp(-lags / scale) + noise**2 * np.eye(len(lags))
        factor = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
        return -stats.multivariate_normal.logpdf(values, np.full(len(lags), mean), factor)

    model = start(survey, *first)
    with jax.log_compiles(), caplog.at_level(logging.WARNING, "jax"):
        result = js.fit(evidence, model)
    assert sum(m.startswith("Compiling jit(fit_loss)") for m in caplog.messages) == 1
    best = np.exp(optimize.minimize(lambda x: loss(*np.exp(x)), np.log([1e10, 60, 2e6, 4e4])).x)
    steps = np.diag(1e-3 * best)
    bends = [
        [sum(s * t * loss(*best + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(bends) / 4))) * np.diag(steps)

    def listed(m):
        return np.array([m[0].covariance.variance, m[0].covariance.scale, m[0].mean, m[1].noise])

    assert result.converged and np.all(abs(listed(result.model) - best) < 0.03 * errors)
    np.testing.assert_allclose(listed(result.standard_errors), errors, rtol=0.03)
    assert result.standard_errors[1].values is None and "±" in str(result)
    assert eqx.tree_equal(result.model[0].grid, GRID)
    np.testing.assert_array_equal(result.model[1].values, values)


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (js.objectives.Evidence(), True),
        (js.objectives.Evidence(neighbours=5), True),
        (jax.jit(lambda m: m[0].mean ** 2 + evidence(m)), True),
        (0.5 * js.objectives.Evidence(), False),
    ],
)
@pytest.mark.slow
def test_only_a_negative_log_evidence_counts_as_a_likelihood(survey, loss, expected):
    problem = Problem(loss, start(survey), None)
    assert problem.at(problem.start).is_evidence is expected


def thrice(loss, x):
    return jax.vmap(loss)(jnp.stack([x, x, x]))


@pytest.mark.parametrize(
    ("combine", "expected"),
    [
        (lambda f, x: -f(x), True),
        (lambda f, x: x**2 - f(x), True),
        (lambda f, x: -f(x) - f(2 * x), True),
        (lambda f, x: -thrice(f, x).sum(), True),
        (lambda f, x: -thrice(f, x).mean(), False),
        (lambda f, x: -(f(x) + f(2 * x)) / 2, False),
        (lambda f, x: f(2 * x) - 3 * f(x), False),
        (lambda f, x: f(x) ** 2, False),
        (lambda f, x: x**2, False),
    ],
)
def test_each_use_of_a_compiled_evidence_must_have_the_factor_minus_one(combine, expected):
    compiled = jax.jit(lambda x: as_log_evidence(-((x - 3) ** 2)))
    before = compiled(np.float64(1.0))
    problem = Problem(lambda x: combine(compiled, x), 1.0, None)
    assert problem.at(problem.start).is_evidence is expected
    assert compiled(np.float64(1.0)) == before


def test_large_arrays_are_arguments_and_not_part_of_the_program():
    large = np.random.default_rng(0).normal(size=100_000)
    problem = Problem(lambda x: jnp.sum((large - x) ** 2), 1.0, None)
    assert len(jax.jit(problem.function).lower(problem.constants, problem.start).as_text()) < 10_000


def test_what_the_loss_cannot_tell_is_named_and_has_no_number():
    def loss(p):
        return (p["a"] + p["b"] - 3) ** 2 + ((p["c"] - 1) / 0.2) ** 2 / 2

    result = js.fit(loss, dict.fromkeys("abcd", 0.5), likelihood=True)
    assert result.undetermined == ("a", "b", "d") and "do not determine a, b, d" in result.message
    assert result.standard_errors == {
        "a": np.inf,
        "b": np.inf,
        "c": pytest.approx(0.2),
        "d": np.inf,
    }


def test_a_sharp_dip_beside_a_plateau_gets_no_confident_number():
    def loss(model):
        x = jnp.log(model.variance)
        return jnp.exp(-8 * x - 8) - 0.3 * jnp.exp(-((x / 0.15) ** 2))

    result = js.fit(loss, js.covariance.Nugget(1.02), likelihood=True)
    assert result.model.variance == pytest.approx(1, abs=0.01)
    assert result.undetermined == ("variance",) and "±" not in str(result)


def test_own_modules_keep_their_ranges():
    class Mixture(eqx.Module):
        share: jax.Array = js.parameter(0, 1)
        size: jax.Array = js.parameter(0)

    result = js.fit(lambda m: (m.share - 2) ** 2 + (m.size - 40) ** 2, Mixture(0.5, 1.0))
    assert 0.99 < result.model.share <= 1 and result.model.size == pytest.approx(40, abs=0.01)
    assert result.undetermined == ("share",)


def test_numbers_per_datum_vary_only_by_name_and_a_noise_matrix_never():
    prior = js.Prior(GRID, js.covariance.Exponential(1.0, 20.0), np.ones(GRID.size))
    each = js.Observations.points([0, 10], [0, 0], [1.0, 2.0], [0.1, 0.2])
    matrix = js.Observations.points([0, 10], [0, 0], [1.0, 2.0], [[1, -0.5], [-0.5, 1]])

    def names(free):
        return list(Problem(lambda m: m[1].noise.sum(), (prior, each, matrix), free).names)

    assert names(None) == ["[0].covariance.variance", "[0].covariance.scale"]
    assert names(lambda m: m[1].noise) == ["[1].noise[0]", "[1].noise[1]"]
    with pytest.raises(UnsupportedError, match="noise covariance matrix"):
        names(lambda m: (m[0].covariance, m[2].noise))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((jnp.log, -1.0), "loss is NaN at the start"),
        ((jnp.sqrt, 0.0), "gradient is NaN or infinite at the start, for value"),
        ((valley, {"a": 0.0, "b": 0.0}, lambda p: ()), "no free parameters"),
        ((lambda grid: grid.radius, GRID), "no free parameters"),
        (
            (
                lambda c: c(9.0),
                js.covariance.Matern(1, 20, 0.4, distance="arc"),
                lambda c: c.smoothness,
            ),
            "a few values",
        ),
        ((lambda x: x * jnp.ones(3), 1.0), "one number"),
        ((1.0, jnp.sin), "loss must be a function"),
        ((jnp.sin, 1.0, "scale"), "free must be a function"),
        ((jnp.sin, 1.0, None, optax.adam), "optimizer must be"),
    ],
)
def test_bad_calls_are_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        js.fit(*arguments)


def test_a_nan_start_gets_the_librarys_own_reason():
    def loss(variance):
        return js.covariance.Exponential(variance, 10.0).variance ** 0.5

    with pytest.raises(InputError, match=r"NaN at the start\. variance must be positive"):
        js.fit(loss, -1.0)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.05)])
def test_a_later_nan_returns_the_best_model_so_far(optimizer):
    with pytest.warns(JsdssimWarning, match="NaN.*best model so far"):
        result = js.fit(lambda x: jnp.where(x > 2, jnp.nan, (x - 5) ** 2), 0.0, None, optimizer)
    assert result.status == "not_finite" and not result.converged
    assert 1.5 < result.model <= 2 and result.loss == pytest.approx((result.model - 5) ** 2)


def test_a_wrong_gradient_stalls_and_says_so():
    with pytest.warns(JsdssimWarning, match="Stalled"):
        result = js.fit(lambda x: 2 * jax.lax.stop_gradient(x**2) - x**2, 1.0)
    assert result.status == "stalled" and result.model == 1


@pytest.mark.slow
def test_a_known_taper_is_recovered_with_errors_that_match_the_scatter():
    rng, n_sets, n = np.random.default_rng(1), 16, 160
    lat, lon = random_places(rng, n)
    cosines, power = np.cos(np.radians(angles(lat, lon, lat, lon))), np.ones(4)
    spectrum = np.r_[power, (np.arange(4, 44) / 3) ** -2.0]
    covariance = np.polynomial.legendre.legval(cosines, spectrum) + 0.1**2 * np.eye(n)
    prior = js.Prior(GRID, js.covariance.Spectral(power, js.covariance.PowerLawTaper(6.0, 40)))

    found = []
    for values in rng.multivariate_normal(np.zeros(n), covariance, n_sets):
        data = js.Observations.points(lat, lon, values, 0.1)
        result = js.fit(js.objectives.Evidence(data), prior, lambda p: p.covariance.taper)
        found.append(result.parameters["covariance.taper.exponent"][1:])
    estimates, errors = np.transpose(found)
    assert abs(estimates.mean() - 2) < 3.5 * errors.mean() / np.sqrt(n_sets)
    assert abs(np.std((estimates - 2) / errors, ddof=1) - 1) < 3 / np.sqrt(2 * n_sets)
