import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from iterative_cases import (
    GRID,
    PRIOR,
    SPECTRUM,
    coefficients,
    distance,
    field,
    observed,
    places,
    vectors,
)

import jsdssim as js
from jsdssim.engines import Iterative
from jsdssim.errors import ConvergenceError, InputError, JsdssimWarning, UnsupportedError

KEY = jax.random.key(0)
BY_ORDER = Iterative(preconditioner="by_order")


@pytest.fixture(scope="module")
def data():
    return observed(js.operators.magnetic(GRID, **places(600)), field(), 0.02)


@pytest.fixture(scope="module")
def exact(data):
    return js.condition(PRIOR, data)


@pytest.fixture(scope="module")
def posterior(data):
    return js.condition(PRIOR, data, engine=BY_ORDER)


def test_the_mean_and_the_draws_are_those_of_the_exact_engine(posterior, exact):
    assert distance(posterior, exact) < 0.01
    count = 400
    scores = np.asarray((js.simulate(KEY, posterior, count) - exact.mean) / exact.deviation)
    assert abs(scores.mean(axis=0)).max() < 4.5 / count**0.5
    assert abs(scores.std(axis=0) - 1).max() < 4.5 / (2 * count) ** 0.5
    # The field has about 50 degrees of freedom.
    assert scores.std() == pytest.approx(1, abs=4 / (2 * 50 * count) ** 0.5)


def test_the_control_variate_beats_plain_sampling(posterior, exact):
    errors = np.asarray(posterior.deviation / exact.deviation - 1)
    assert np.sqrt(np.mean(errors**2)) < 0.5 / (2 * BY_ORDER.variance_draws) ** 0.5
    assert abs(errors.mean()) < 0.02


@pytest.mark.slow
def test_realizations_do_not_depend_on_batches(posterior):
    whole = js.simulate(KEY, posterior, 11)
    part = js.simulate(KEY, posterior, 2, per_path=7, start=9, batch_size=1)
    np.testing.assert_allclose(part, whole[9:], atol=1e-6 * float(posterior.deviation.min()))


@pytest.mark.slow
def test_it_knows_its_error(data, exact):
    rough = js.condition(PRIOR, data, engine=Iterative(1.0, preconditioner="by_order"))
    found, true = js.diagnostics.engine_error(rough), distance(rough, exact)
    assert true > 0.01
    assert 0.5 < found.mean / true < 2
    assert 0.5 < found.deviation / np.mean(abs(rough.deviation / exact.deviation - 1)) < 2


def layers_and_terms():
    """Two correlated epochs and a shallower layer, with every kind of data, trend and noise."""
    rock = js.Grid.gauss_legendre(16, 2500.0)
    epochs = js.covariance.Stratified(SPECTRUM, [0.0, 1.0], 3.0, exponent=0.5)
    prior = js.Prior.stack(
        core=js.Prior.correlated(GRID, epochs, ["old", "new"], mean=4.0),
        rock=js.Prior(
            rock, js.covariance.PowerLaw(50.0, 1.0, max_degree=5), trend=js.Trend.constant()
        ),
    )
    time, operator = np.linspace(0, 1, 240), vectors(240)
    both = js.operators.stack(
        old=js.operators.weighted(operator, 1 - time), new=js.operators.weighted(operator, time)
    )
    seen = js.operators.stack(core=both, rock=vectors(240, grid=rock))
    pull = js.operators.stack(rock=js.operators.gravity_attraction(rock, **places(40, 2)))
    truth = np.concatenate([field(0), field(0) + field(1) / 5, np.full(rock.size, 3.0)])
    lags = abs(np.arange(40)[:, None] - np.arange(40))
    lat, lon, _ = places(20, 3).values()
    values = js.harmonics.evaluate(coefficients(), lat, lon)
    return prior, (
        observed(prior.align(seen), truth, np.linspace(0.05, 0.2, 240), nuisance=time[:, None]),
        observed(prior.align(pull), truth, 1e-21 * 0.7**lags),
        js.Observations.points(lat, lon, values, 2.0, layer="core.old"),
    )


def one_region():
    random = np.random.default_rng(0)
    lat, lon = random.uniform(20, 70, 300), random.uniform(-30, 40, 300)
    return PRIOR, (observed(js.operators.magnetic(GRID, lat, lon, 6500.0), field(), 0.001),)


def points_on_a_regional_grid():
    grid = js.Grid.regular(2.0, bounds=(0, 40, 170, 210))
    random = np.random.default_rng(0)
    lat, lon = random.uniform(5, 35, 200), random.uniform(175, 205, 200)
    model = js.covariance.PowerLaw(1.0, 2.0, max_degree=40)
    data = js.Observations.points(lat, lon, 1000 + np.sin(lat / 4), 0.1)
    return js.Prior(grid, model, trend=js.Trend.constant()), (data,)


def a_tail_that_no_datum_sees():
    grid = js.Grid.equal_area(1500, 3000.0)
    model = js.covariance.Spectral(SPECTRUM.power, js.covariance.ExponentialTaper(n_extra=60))
    operator = js.operators.magnetic(grid, **places(200) | {"radius": 12_000.0})
    return js.Prior(grid, model), (observed(operator, field(grid=grid), 0.3),)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "engine"),
    [
        (layers_and_terms, Iterative()),
        (layers_and_terms, BY_ORDER),
        (one_region, Iterative()),
        (points_on_a_regional_grid, BY_ORDER),
        (a_tail_that_no_datum_sees, Iterative()),
        (lambda: (PRIOR, ()), Iterative()),
    ],
)
def test_features_together_match_the_exact_engine(case, engine):
    prior, data = case()
    exact, posterior = js.condition(prior, *data), js.condition(prior, *data, engine=engine)
    assert distance(posterior, exact) < 0.01
    errors = np.sqrt(np.diag(exact.coefficient_covariance))
    assert np.all(abs(posterior.coefficients - exact.coefficients) <= 0.02 * errors)
    sampling = (2 * engine.variance_draws) ** -0.5 if engine is BY_ORDER else 0.002
    assert np.sqrt(np.mean((posterior.deviation / exact.deviation - 1) ** 2)) < 1.2 * sampling
    scores = (js.simulate(KEY, posterior, 64) - exact.mean) / exact.deviation
    assert float(scores.std()) == pytest.approx(1, abs=4 / (2 * 10 * 64) ** 0.5)
    if engine is not BY_ORDER:
        where = {"lat": [90.0, 12.3], "lon": [0.0, 181.0], "layer": next(iter(prior.layers), None)}
        found, expected = posterior.at(**where), exact.at(**where)
        assert np.all(abs(found.mean - expected.mean) < 0.02 * expected.deviation)
        np.testing.assert_allclose(found.deviation, expected.deviation, rtol=0.01)


def scaled(logs, data):
    model = js.covariance.Spectral(jnp.exp(logs[0]) * SPECTRUM.power)
    return js.Prior(GRID, model), js.Observations(
        data.operator, data.values, 0.02 * jnp.exp(logs[1])
    )


@pytest.mark.slow
def test_gradients_of_the_mean_and_of_a_draw(data):
    weights, logs = np.random.default_rng(0).normal(size=GRID.size), jnp.array([0.1, 0.2])

    def mean(logs, engine):
        return weights @ js.condition(*scaled(logs, data), engine=engine).mean

    found = jax.jit(jax.grad(lambda logs: mean(logs, BY_ORDER)))(logs)
    np.testing.assert_allclose(found, jax.grad(mean)(logs, js.engines.Exact()), rtol=1e-3)

    fine = Iterative(1e-5, preconditioner="by_order")

    @jax.jit
    @jax.value_and_grad
    def draw(logs):
        return weights @ js.sample(KEY, js.condition(*scaled(logs, data), engine=fine))

    step = jnp.array([0.0, 1e-3])
    slope = (draw(logs + step)[0] - draw(logs - step)[0]) / 2e-3
    np.testing.assert_allclose(draw(logs)[1][1], slope, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "room"), [(Iterative(), 0.01), (BY_ORDER, 2.5)])
def test_a_fit_finds_the_exact_engines_optimum(data, engine, room):
    # The probes' standard error is √(2 · 81² / 600 / 8) / 2 = 0.8 at most.
    def fitted(engine):
        return js.fit(
            lambda logs: -js.log_evidence(*scaled(logs, data), engine=engine), jnp.ones(2)
        )

    found, exact = fitted(engine), fitted(js.engines.Exact())
    assert found.converged
    assert found.loss == pytest.approx(exact.loss, abs=room)
    assert np.all(abs(found.model - exact.model) < 0.1 * exact.standard_errors)


def test_a_solve_that_does_not_converge_is_an_error(data):
    engine = Iterative(max_steps=2, preconditioner="by_order")
    with pytest.raises(ConvergenceError, match=r"in 2 steps.*max_steps"):
        js.condition(PRIOR, data, engine=engine)


@pytest.mark.slow
def test_what_cannot_be_refused_under_jit_is_nan(data):
    def evidence(engine):
        return jax.jit(lambda x: js.log_evidence(*scaled(x, data), engine=engine))(jnp.zeros(2))

    assert np.isnan(evidence(Iterative(signal_to_noise=0.1)))
    with pytest.raises(ConvergenceError):
        js.log_evidence(PRIOR, data, engine=Iterative(max_steps=2, preconditioner="by_order"))


def test_what_it_cannot_do_is_refused_by_name(data, posterior):
    def refused(match, prior, *sets):
        with pytest.raises(UnsupportedError, match=match):
            js.condition(prior, *sets, engine=Iterative())

    table = js.LookupTable.from_training(np.arange(20.0))
    refused("lookup table.*CopulaPrior", js.Prior(GRID, SPECTRUM, table=table), data)
    refused(r"not Exponential.*\.spectrum\(", js.Prior(GRID, js.covariance.Exponential(1.0, 9.0)))
    refused("not Nugget", js.Prior(GRID, SPECTRUM + js.covariance.Nugget(1.0)))
    refused("exact data", PRIOR, js.Observations.points([0.0], [0.0], [1.0], 0.0))
    refused("Matrix", PRIOR, js.Observations(np.ones((1, GRID.size)), [1.0], 1.0))
    north = GRID.region(GRID.in_box(0, 90))
    refused(
        "only a region",
        js.Prior(north, SPECTRUM),
        js.Observations(vectors(3, grid=north), np.ones(3), 1.0),
    )
    with pytest.raises(UnsupportedError, match="cannot be traced"):
        eqx.filter_jit(lambda data: js.condition(PRIOR, data, engine=Iterative()).mean)(data)
    with pytest.raises(UnsupportedError, match="cross-validate"):
        js.validation.cross_validate(PRIOR, data, engine=Iterative())
    with pytest.raises(UnsupportedError, match="no covariance matrix"):
        _ = posterior.covariance
    for settings in ({"tolerance": 0}, {"tolerance": 2}, {"preconditioner": "x"}, {"probes": 0}):
        with pytest.raises(InputError, match=next(iter(settings))):
            Iterative(**settings)


@pytest.mark.slow
def test_only_rows_and_unresolved_priors_are_warned_of():
    grid = js.Grid.gauss_legendre(9, 6200.0)

    def low():
        operator = js.operators.magnetic(grid, **places(300))
        values = Iterative().predict(operator, field(grid=grid))
        return js.Observations(operator, values + np.random.default_rng(0).normal(size=300), 1.0)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        posterior = js.condition(js.Prior(grid, SPECTRUM, mean=1.0), low(), engine=Iterative())
        found = js.diagnostics.misfit(posterior, js.simulate(KEY, posterior, 8))
    assert float(found["misfit"].mean()) == pytest.approx(1, abs=4 / 600**0.5)
    with pytest.warns(JsdssimWarning, match="too coarse") as caught:
        js.condition(js.Prior(grid, SPECTRUM), low(), engine="exact")
    assert {warning.filename for warning in caught} == {__file__}
    with pytest.warns(JsdssimWarning, match="too coarse"):
        js.condition(js.Prior(grid, js.covariance.Spectral(np.ones(12))), low(), engine=Iterative())
