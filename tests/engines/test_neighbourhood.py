import dense
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsdssim as js
from jsdssim import errors
from jsdssim.engines.neighbourhood.search import nearest_earlier
from jsdssim.geometry import unit_vectors

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
GRID = js.Grid.gauss_legendre(5)
TABLE = js.LookupTable.from_training(RNG.lognormal(0.1, 0.7, 4000))
PRIOR = js.Prior(GRID, js.covariance.Exponential(2.0, 40.0), 1.5, TABLE)
LAT, LON = dense.random_places(RNG, 9)
LAT[0], LON[0] = GRID.lat[7], GRID.lon[7]
POINTS = js.Observations.points(LAT, LON, RNG.lognormal(size=9), np.arange(9) / 10)
OPERATOR = RNG.uniform(size=(6, GRID.size)) ** 8
INTEGRAL = js.Observations(OPERATOR, OPERATOR @ RNG.lognormal(size=GRID.size), 0.2)


def test_the_search_finds_the_nearest_earlier_sites():
    rng = np.random.default_rng(1)
    lat, lon = dense.random_places(rng, 700)
    apart = dense.angles(lat, lon, lat, lon)
    places = np.asarray(unit_vectors(lat, lon))
    for steps in (np.arange(700), np.arange(200, 700), np.sort(rng.choice(700, 90, replace=False))):
        for step, found in zip(steps, nearest_earlier(places, 8, steps), strict=True):
            nearest = np.argsort(apart[step, :step])[:8]
            np.testing.assert_array_equal(found, np.r_[nearest, [-1] * (8 - nearest.size)])


@pytest.mark.parametrize(
    "data",
    [(POINTS,), pytest.param((INTEGRAL, POINTS), marks=pytest.mark.slow)],
    ids=["points", "both"],
)
def test_with_all_neighbours_it_is_the_exact_engine(data):
    exact, local = js.condition(PRIOR, *data), js.condition(PRIOR, *data, neighbours=100)
    np.testing.assert_allclose(local.mean, exact.mean, atol=1e-8)
    np.testing.assert_allclose(local.variance, exact.variance, atol=1e-8)
    fields = js.simulate(KEY, local, 4, per_path=2)
    np.testing.assert_allclose(fields, js.simulate(KEY, exact, 4, per_path=2), atol=1e-6)
    np.testing.assert_allclose(fields[:, 7], POINTS.values[0], rtol=1e-14)
    path = np.random.default_rng(2).permutation(GRID.size)
    replayed = js.replay(local, path, fields[0]), js.replay(exact, path, fields[0])
    np.testing.assert_allclose(*replayed, atol=1e-7)
    evidence = js.log_evidence(PRIOR, *data, neighbours=100), js.log_evidence(PRIOR, *data)
    np.testing.assert_allclose(*evidence, rtol=1e-8)


@pytest.mark.slow
def test_many_integral_data_are_cut_to_their_rank():
    rng = np.random.default_rng(3)
    operator = rng.normal(size=(2500, 10)) @ rng.normal(size=(10, GRID.size))
    data = js.Observations(operator, operator @ np.full(GRID.size, 2) + rng.normal(size=2500), 1.0)
    local = js.condition(PRIOR, data, neighbours=100)
    assert local._solution._rows.shape == (10, GRID.size)
    np.testing.assert_allclose(local.mean, js.condition(PRIOR, data).mean, atol=1e-7)
    evidence = js.log_evidence(PRIOR, data, neighbours=100), js.log_evidence(PRIOR, data)
    np.testing.assert_allclose(*evidence, rtol=1e-9)


@pytest.mark.slow
def test_probed_variances_have_the_stated_error(monkeypatch):
    prior = js.Prior(js.Grid.gauss_legendre(25), PRIOR.covariance)
    mean = js.Observations(np.full((1, 1225), 1 / 1225), [0.5], 0.1)
    whole = js.condition(prior, POINTS, mean, neighbours=10).deviation
    monkeypatch.setattr("jsdssim.engines.neighbourhood.solution._EXACT_VARIANCE_UP_TO", 0)
    probed = js.condition(prior, POINTS, mean, neighbours=10).deviation
    assert 0 < np.sqrt(np.mean((probed / whole - 1) ** 2)) < 0.044


@pytest.mark.slow
def test_realizations_and_evidence_are_differentiable_in_the_covariance():
    def outputs(scale, key):
        prior = js.Prior(GRID, js.covariance.Exponential(2.0, scale), 1.5, TABLE)
        field = js.sample(key, js.condition(prior, INTEGRAL, POINTS, neighbours=6))
        return jnp.mean(field**3) + js.log_evidence(prior, POINTS, neighbours=6)

    both = jax.jit(jax.value_and_grad(outputs))
    difference = (both(40.0 + 1e-4, KEY)[0] - both(40.0 - 1e-4, KEY)[0]) / 2e-4
    np.testing.assert_allclose(both(40.0, KEY)[1], difference, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("neighbours", [None, 6])
def test_the_compiled_cores_lower_for_accelerators(neighbours):
    posterior = js.condition(PRIOR, INTEGRAL, POINTS, neighbours=neighbours)
    arrays, rest = eqx.partition(posterior, eqx.is_array)

    def core(arrays, route, keys):
        posterior = eqx.combine(arrays, rest)
        return posterior.realize(posterior.plan(route), keys)

    arguments = arrays, posterior.route(jnp.arange(GRID.size)), jax.random.split(KEY, 3)
    for platform in ("cuda", "rocm"):
        exported = jax.export.export(jax.jit(core), platforms=[platform])(*arguments)
        assert exported.platforms == (platform,)
        assert exported.out_avals[0].shape == (3, GRID.size)
        assert "lapack" not in exported.mlir_module()


def test_it_has_no_covariance_matrix():
    with pytest.raises(errors.UnsupportedError, match="no covariance matrix"):
        _ = js.condition(PRIOR, neighbours=6).covariance


@pytest.fixture
def without_low_rank(monkeypatch):
    """As if the prior's rank were too high for the engine that would take over."""
    monkeypatch.setattr(js.engines.LowRank, "prepared", lambda *_: None)


@pytest.mark.slow
@pytest.mark.usefixtures("without_low_rank")
@pytest.mark.parametrize("has_room", [True, False])
def test_it_warns_if_integral_data_put_it_far_from_kriging(monkeypatch, has_room):
    if not has_room:
        monkeypatch.setattr("jsdssim.engines.neighbourhood.solution._DENSE_CHECK_FLOATS", 0)
    grid = js.Grid.gauss_legendre(10, radius=3480.0)
    prior = js.Prior(grid, js.covariance.PowerLaw(1e11, 0.0, max_degree=5))
    operator = js.operators.magnetic(grid, **js.synthetic.orbit(0, 80))
    values = operator(js.sample(KEY, js.condition(prior))) + js.synthetic.errors(1, 80, 2.0)
    data = js.Observations(operator, values, 2.0)
    with pytest.warns(errors.JsdssimWarning, match="far from exact kriging.*neighbours=30"):
        posterior = js.condition(prior, data, neighbours=15)
    exact = js.condition(prior, data)
    off = np.sqrt(np.mean(((posterior.mean - exact.mean) / exact.deviation) ** 2))
    ratio = js.diagnostics.engine_error(posterior).mean / off
    assert abs(np.log(ratio)) < (1e-3 if has_room else np.log(2))


@pytest.mark.slow
@pytest.mark.usefixtures("without_low_rank")
def test_it_warns_if_a_smooth_prior_makes_its_realizations_scatter_wrongly():
    grid = js.Grid.equal_area(400)
    prior = js.Prior(grid, js.covariance.PowerLaw(1.0, 0.0, max_degree=6))
    lat, lon = dense.random_places(np.random.default_rng(2), 150)
    data = js.Observations.points(lat, lon, np.sin(np.radians(lat)), 0.01)
    posterior = js.condition(prior, data, neighbours=12)
    with pytest.warns(errors.JsdssimWarning, match="its realizations is about.*neighbours=24"):
        fields = js.simulate(KEY, posterior, 200, 200)
    assert np.mean(abs(fields.std(axis=0) / js.condition(prior, data).deviation - 1)) > 0.3
