"""What a notebook does: an optax loop, `vmap`, offsets, and a look at the objects."""

import dense
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import spectral_cases as cases
from scipy import stats

import jsdssim as js
from jsdssim.errors import InputError, JsdssimWarning

KEY = jax.random.key(0)
GRID = js.Grid.gauss_legendre(3)
TAPERED = js.covariance.Spectral([0, 1.0, 0.5], js.covariance.ExponentialTaper(n_extra=5))
PRIOR = js.Prior(GRID, TAPERED)
DATA = js.Observations.points([10.0, -35, 60], [20.0, 100, 250], [0.5, 1.0, -1.5], 0.1)
slow = pytest.mark.slow


def with_weight(weight):
    return eqx.tree_at(lambda prior: prior.covariance.taper.weight, PRIOR, jnp.asarray(weight))


def test_unconstrained_values_give_the_model_back_and_never_leave_its_ranges():
    values, rebuild = js.unconstrain((PRIOR, DATA), lambda m: (m[0].covariance, m[1].noise))
    assert {name: value.shape for name, value in values.items()} == {
        "[0].covariance.power": (2,),  # Degree 0 starts on its bound.
        "[0].covariance.taper.rates": (2,),
        "[0].covariance.taper.weight": (),
        "[1].noise": (),
    }
    assert values["[1].noise"] == pytest.approx(np.log(0.1))
    assert eqx.tree_equal(rebuild(values), (PRIOR, DATA), rtol=1e-14)
    far = rebuild(jax.tree.map(lambda x: x + 30, values))
    assert 0.5 < far[0].covariance.taper.weight <= 1
    with pytest.raises(InputError, match="as unconstrain did"):
        rebuild({})


def test_a_parameter_out_of_range_is_refused_by_name():
    for call in (js.condition, js.log_evidence, js.validation.cross_validate):
        with pytest.raises(InputError, match=r"prior.covariance.taper.weight .*1.37.*unconstrain"):
            call(with_weight(1.37), DATA)
    with pytest.raises(InputError, match=r"taper\.weight"):
        jax.grad(lambda weight: js.log_evidence(with_weight(weight), DATA))(1.01)


@slow
def test_under_jit_it_gives_nan():
    def results(weight):
        prior = with_weight(weight)
        return js.log_evidence(prior, DATA), js.sample(KEY, js.condition(prior, DATA))[0]

    found = np.array(jax.jit(jax.vmap(results))(jnp.array([0.5, 1.01])))
    assert np.isnan(found).tolist() == [[False, True]] * 2


@slow
@pytest.mark.parametrize("neighbours", [None, 8])
def test_vmap_over_keys_keeps_numbers_and_gradients(monkeypatch, neighbours):
    monkeypatch.setattr("jsdssim.inference.sampling.schedule._CPU_DISPATCH_FLOATS", 1600)
    table = js.LookupTable.from_training(stats.gamma(6, -2, 0.4), n_quantiles=100)
    keys = jax.random.split(KEY, 5)

    def draw(scale, key):
        prior = js.Prior(GRID, js.covariance.Exponential(1.0, scale), table=table)
        return js.sample(key, js.condition(prior, DATA, neighbours=neighbours))

    def many(scale):
        return jax.vmap(draw, (None, 0))(scale, keys)

    value, slope = jax.jit(jax.value_and_grad(lambda scale: jnp.sum(many(scale) ** 3)))(40.0)
    one = jax.jit(jax.value_and_grad(lambda scale, key: jnp.sum(draw(scale, key) ** 3)))
    np.testing.assert_allclose([value, slope], np.sum([one(40.0, key) for key in keys], axis=0))


@slow
def test_vmap_over_data_and_keys_gives_each_its_own(monkeypatch):
    monkeypatch.setattr("jsdssim.inference.sampling.schedule._CPU_DISPATCH_FLOATS", 1600)
    keys, values = jax.random.split(KEY, 3), jnp.outer(jnp.array([1.0, -2]), DATA.values)

    def draw(values, key):
        return js.sample(key, js.condition(PRIOR, js.Observations(DATA.operator, values, 0.1)))

    found = jax.jit(jax.vmap(jax.vmap(draw, (None, 0)), (0, None)))(values, keys)
    np.testing.assert_allclose(found, [[draw(x, key) for key in keys] for x in values], atol=1e-9)


@slow
def test_the_memory_of_vmap_does_not_grow_with_the_keys():
    posterior = js.condition(js.Prior(js.Grid.gauss_legendre(20), TAPERED), DATA)
    draw = jax.jit(jax.vmap(js.sample, (0, None)))
    few, many = (
        draw.lower(jax.random.split(KEY, n), posterior).compile().memory_analysis()
        for n in (4, 400)
    )
    assert many.temp_size_in_bytes < 2 * few.temp_size_in_bytes + 2 * many.output_size_in_bytes


@slow
@pytest.mark.parametrize("kind", ["rings", "two sets", "many data", "no rings"])
def test_data_reduced_once_give_the_evidence_of_all_rows(kind, monkeypatch):
    grid = js.Grid.gauss_legendre(16, cases.SOURCE)
    grid = js.Grid.equal_area(600, cases.SOURCE) if kind == "no rings" else grid
    count = 1100 if kind == "many data" else 500
    data = cases.case(grid, cases.band_limited(9)[1], "satellite", 0.05, count)[0]

    def evidence(x):
        prior = js.Prior(grid, js.covariance.Matern(x[0], 20 * x[1], 1.5), 0.1 * (kind == "rings"))
        sets = [js.Observations(data.operator, data.values, x[2] * data.noise)]
        if kind == "two sets":
            each = x[2] * data.noise * (1 + np.arange(300) % 2)
            part = data.take(np.arange(300))
            sets.append(
                js.Observations(part.operator, part.values, each, nuisance=np.ones((300, 1)))
            )
        return js.log_evidence(prior, *sets, engine="exact")

    ranks, factor = [], js.engines.exact.reduced._factor
    monkeypatch.setattr(
        js.engines.exact.reduced, "_factor", lambda *x: ranks.append(factor(*x)) or ranks[-1]
    )
    compiled = jax.jit(jax.value_and_grad(evidence))
    # The second prior is so much wider than the data that the reduction will not do.
    for at in (np.array([0.8, 1.1, 1.2]), np.array([1e6, 0.2, 1.0])):
        value, gradient = jax.value_and_grad(evidence)(at)
        found = compiled(at)
        assert found[0] == pytest.approx(float(value), abs=0.01)
        np.testing.assert_allclose(found[1], gradient, rtol=1e-3, atol=0.01)
    assert len(ranks) == 1 and len(ranks[0][1]) < 400


def stations(deviation=None, count=30):
    rng = np.random.default_rng(0)
    lat, lon = (np.tile(angle, 2) for angle in dense.random_places(rng, count))
    offsets, values = (
        np.tile(np.eye(count), (2, 1)),
        np.sin(np.radians(lat)) + rng.normal(size=2 * count) / 50,
    )
    return js.Observations.points(
        lat, lon, values, 0.02, nuisance=offsets, nuisance_deviation=deviation
    )


def test_flat_offsets_that_erase_the_field_are_warned_of():
    with pytest.warns(JsdssimWarning, match="undetermined.*nuisance_deviation"):
        js.condition(PRIOR, stations())
    for deviation in (0.0, [1.0, 2.0]):
        with pytest.raises(InputError, match="nuisance_deviation"):
            stations(deviation)


@pytest.mark.parametrize("is_mixed", [False, pytest.param(True, marks=slow)])
def test_offsets_with_a_prior_are_correlated_noise(is_mixed):
    deviation = np.where(is_mixed * (np.arange(30) == 0), np.inf, 0.1 + np.arange(30) / 100)
    data, proper = stations(deviation), np.isfinite(deviation)
    columns = np.asarray(data.nuisance)
    noise = (columns[:, proper] * deviation[proper] ** 2) @ columns[:, proper].T + 0.02**2 * np.eye(
        60
    )
    flat = columns[:, ~proper] if is_mixed else None
    same = js.Observations(data.operator, data.values, noise, nuisance=flat)
    found, expected = js.condition(PRIOR, data), js.condition(PRIOR, same)
    np.testing.assert_allclose(found.mean, expected.mean, atol=1e-8)
    np.testing.assert_allclose(found.variance, expected.variance, atol=1e-8)
    if is_mixed:
        assert js.log_evidence(PRIOR, data) == pytest.approx(float(js.log_evidence(PRIOR, same)))
        for blocks in (None, np.arange(60) % 7):
            a, b = (js.validation.cross_validate(PRIOR, x, blocks=blocks) for x in (data, same))
            np.testing.assert_allclose([a.error, a.deviation], [b.error, b.deviation], atol=1e-7)


@slow
def test_a_mean_that_is_a_sum_of_harmonics_is_known_between_the_nodes():
    def dipole(lat, lon):
        return 3 * jnp.sin(jnp.radians(lat)) + jnp.cos(jnp.radians(lat)) * jnp.sin(jnp.radians(lon))

    as_field, as_function = (
        js.condition(js.Prior(GRID, TAPERED, mean), DATA).at([12.0, 90], [34.0, 0]).mean
        for mean in (dipole(GRID.lat, GRID.lon), dipole)
    )
    np.testing.assert_allclose(as_field, as_function)


def test_objects_print_a_short_summary_and_condition_reports_progress():
    calls = []
    posterior = js.condition(PRIOR, DATA, progress=lambda *call: calls.append(call))
    assert calls == [(0, 1), (1, 1)]
    assert "15 nodes (gauss_legendre)" in repr(PRIOR) and "Spectral(" in repr(PRIOR)
    assert "3 point data, noise 0.1" in repr(posterior) and "Exact()" in repr(posterior)
    assert max(repr(x).count("\n") for x in (PRIOR, posterior)) < 6
