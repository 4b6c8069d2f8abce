"""The state-space engine with its default knots, against dense algebra in NumPy."""

import in_time
import jax
import numpy as np
import pytest
from in_time import GRID, Dense, assert_near, at_points, scattered

import jsdssim as js
from jsdssim.errors import InputError, JsdssimWarning, UnsupportedError

ENGINE, NOISE, FINE = js.engines.StateSpace(), 0.2, js.Grid.gauss_legendre(24, 3480.0)
# Between the data, and past the last of them.
TARGETS = *scattered(np.random.default_rng(1), 40), np.linspace(-2, 24, 40)


def series(dense, count=900, **when):
    """Data at so many dates that they cannot all be knots."""
    random = np.random.default_rng(0)
    places, time = scattered(random, count), random.uniform(0, 20, count)
    rows, noise = [at_points(*places, time, **when)], NOISE**2 * np.eye(count)
    values = dense.draw(random, rows, noise)
    return js.Observations.points(*places, values, NOISE, time=time, **when), (rows, noise, values)


@pytest.mark.parametrize(
    ("dense", "when"),
    [
        (Dense(20.0, 1.0), {}),
        pytest.param(Dense(30.0, 0.0, 0.5), {}, marks=pytest.mark.slow),
        pytest.param(Dense(9.0, 0.5, 2.5), {"derivative": 1}, marks=pytest.mark.slow),
        pytest.param(Dense(20.0, 1.0), {"interval": 1.0, "count": 300}, marks=pytest.mark.slow),
    ],
)
def test_the_field_its_rate_and_the_evidence_are_those_of_dense_algebra(dense, when):
    (data, problem), prior = series(dense, **when), js.Prior(GRID, dense.model)
    posterior = js.condition(prior, data, engine=ENGINE)
    assert posterior.engine.knots.size < data.values.size or dense.smoothness < 1
    for derivative in range(1 + (dense.smoothness > 1)):
        found = posterior.at(*TARGETS[:2], time=TARGETS[2], derivative=derivative)
        assert_near(found, *dense.kriged(*problem, at_points(*TARGETS, derivative=derivative)), 0.1)
    evidence = js.log_evidence(prior, data, engine=posterior.engine)
    assert evidence == pytest.approx(dense.evidence(*problem), abs=0.5)


@pytest.mark.slow
def test_means_over_many_steps_are_those_of_dense_algebra():
    dense, when = Dense(20.0, 1.0), {"interval": 6.0}
    data, problem = series(dense, 200)
    posterior = js.condition(js.Prior(GRID, dense.model), data, engine=ENGINE)
    assert np.ptp(posterior.engine.knots[:10]) < 6
    for derivative in (0, 1):
        rows = at_points(*TARGETS, derivative=derivative, **when)
        found = posterior.at(*TARGETS[:2], time=TARGETS[2], derivative=derivative, **when)
        assert_near(found, *dense.kriged(*problem, rows), 0.02)


@pytest.mark.slow
def test_long_steps_are_warned_of_and_their_error_is_known():
    dense = Dense(20.0, 1.0)
    (data, problem), times = series(dense), [2.0, 12.0]
    prior = js.Prior(GRID, dense.model, times=times)
    with pytest.warns(JsdssimWarning, match="shorter step"):
        posterior = js.condition(prior, data, engine=js.engines.StateSpace(10.0))
    mean, covariance = dense.kriged(*problem, in_time.at_epochs(times))
    error = np.sqrt(np.mean((posterior.mean.ravel() - mean) ** 2 / np.diag(covariance)))
    assert error > 0.3
    stated = js.diagnostics.engine_error(posterior).mean
    assert stated == pytest.approx(error, rel=0.5)


@pytest.mark.slow
def test_predictions_of_an_element_and_its_rate_are_those_of_dense_draws():
    dense, dipole = Dense(20.0, 1.0), -400 * np.sin(np.radians(GRID.lat))
    (data, problem), places, date = series(dense), ([35.0, -60.0], [10.0, 200.0], 6371.2), 23.0
    data = js.Observations.points(
        data.operator.lat,
        data.operator.lon,
        data.values - 400 * np.sin(np.radians(data.operator.lat)),
        NOISE,
        time=data.time,
    )
    posterior = js.condition(js.Prior(GRID, dense.model, dipole), data, engine=ENGINE)

    parts = [js.operators.magnetic(FINE, *places, name) for name in ("north", "east", "down")]
    harmonics = np.vstack([in_time.of_operator(part, []).harmonics for part in parts])
    steady = np.hstack([part(-400 * np.sin(np.radians(FINE.lat))) for part in parts])
    rows = in_time.Rows(np.tile(harmonics, (2, 1)), date + np.repeat([-0.005, 0.005], 6))
    draws = np.random.default_rng(2).multivariate_normal(*dense.kriged(*problem, rows), 40_000)
    north, east, down = (draws + np.tile(steady, 2)).reshape(-1, 2, 3, 2).transpose(2, 1, 0, 3)
    before, after = np.degrees(np.arctan2(down, np.hypot(north, east)))

    inclination = js.operators.magnetic_elements(GRID, *places, "I")
    for derivative, each in enumerate([(before + after) / 2, (after - before) / 0.01]):
        found = posterior.predict(inclination, time=date, derivative=derivative)
        assert_near(found, each.mean(axis=0), np.cov(each.T), 0.1)


@pytest.mark.slow
def test_a_fit_finds_the_time_scale():
    truth = Dense(8.0)
    data, _ = series(truth, 400)
    space = js.covariance.Spectral(in_time.POWER)

    def loss(model):
        return -js.log_evidence(js.Prior(GRID, model), data, engine=js.engines.StateSpace(1.0))

    found = js.fit(loss, js.covariance.Evolving(space, 20.0), free=lambda m: m.length)
    assert (
        abs(found.model.length - truth.length) < 3 * found.standard_errors.length < truth.length / 2
    )


def test_without_data_it_is_the_prior():
    dense = Dense(20.0, 1.0)
    posterior = js.condition(js.Prior(GRID, dense.model, times=[0.0, 5.0]), engine=ENGINE)
    rows = in_time.at_epochs([0.0, 5.0])
    np.testing.assert_allclose(posterior.covariance, dense.between(rows, rows), atol=1e-8)
    assert js.simulate(jax.random.key(0), posterior, 3).shape == (3, 2, GRID.size)


def test_what_has_no_answer_is_refused():
    rough, when = js.Prior(GRID, Dense(30.0, 0.0, 0.5).model), {"time": [0.0, 1.0]}
    given = [0.0, 10.0], [0.0, 5.0], [1.0, 2.0], NOISE
    with pytest.raises(UnsupportedError, match="too rough in time"):
        js.condition(rough, js.Observations.points(*given, derivative=1, **when))
    with pytest.raises(InputError, match="time"):
        js.condition(rough, js.Observations.points(*given))
    with pytest.raises(InputError, match="time"):
        js.condition(js.Prior(GRID, rough.covariance.model), js.Observations.points(*given, **when))
    with pytest.raises(InputError, match="unit of the times"):
        js.condition(rough, js.Observations.points(*given, **when), engine=type(ENGINE)(1e-9))
