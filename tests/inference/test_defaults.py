"""The plain call, where the exact engine would be wrong, too large or too slow."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import spectral_cases as cases

import jsdssim as js
from jsdssim.engines import auto
from jsdssim.errors import InputError, JsdssimWarning, UnsupportedError

KEY = jax.random.key(0)
COARSE = js.Grid.gauss_legendre(8, cases.SOURCE)
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::jsdssim.errors.JsdssimWarning")


def assert_right(posterior, *expected):
    fields = js.simulate(KEY, posterior, 200, "auto")
    mean, deviation, spread = cases.errors(posterior, fields, *expected)
    assert mean < 0.02
    assert deviation < 0.01
    assert spread < 0.06  # 200 fields with as few as 15 degrees of freedom scatter by 1.3 %.


@pytest.mark.parametrize(
    ("grid", "prior", "kind", "noise", "neighbours"),
    [
        (COARSE, cases.band_limited(7), "satellite", 1e-5, None),
        pytest.param(COARSE, cases.gaussian(40.0), "points", 1e-5, None, marks=slow),
        pytest.param(js.Grid.equal_area(900), cases.gaussian(30.0), "points", 1e-2, 30, marks=slow),
        pytest.param(
            js.Grid.healpix(32, cases.SOURCE),
            cases.band_limited(10),
            "satellite",
            1e-3,
            30,
            marks=slow,
        ),
        pytest.param(
            js.Grid.regular(0.5, bounds=(0, 50, 0, 50)),
            cases.gaussian(20.0),
            "points",
            1e-3,
            None,
            marks=slow,
        ),
    ],
)
def test_smooth_priors_give_the_answer_of_harmonic_algebra(grid, prior, kind, noise, neighbours):
    data, *expected = cases.case(grid, prior[1], kind, noise)
    posterior = js.condition(js.Prior(grid, prior[0]), data, neighbours=neighbours)
    assert posterior.engine.name == "low_rank"
    assert_right(posterior, *expected)


@slow
def test_a_grid_that_cannot_hold_the_prior_is_judged_by_the_noise():
    model, spectrum = cases.band_limited(16)
    data, *expected = cases.case(COARSE, spectrum, "satellite", 1e-4)
    with pytest.warns(JsdssimWarning, match="too coarse for data this precise.*in harmonics"):
        assert_right(js.condition(js.Prior(COARSE, model), data), *expected)
    rough = js.Prior(COARSE, js.covariance.Matern(1.0, 20.0, 1.5))
    with pytest.warns(JsdssimWarning, match="too coarse for data this precise.*move the mean"):
        assert js.condition(rough, data).engine.name == "exact"
    js.condition(rough, cases.case(COARSE, spectrum, "satellite", 1.0)[0])


@pytest.mark.parametrize(
    "name",
    [
        "magnetic",
        pytest.param("gravity_potential", marks=slow),
        pytest.param("gravity_attraction", marks=slow),
    ],
)
def test_harmonic_rows_are_the_integrals_of_harmonics(name):
    grid, options = js.Grid.gauss_legendre(24, 1000.0), {}
    if name == "magnetic":
        options = {"component": ["r", "north", "east", "theta"]}
    operator = getattr(js.operators, name)(
        grid, [10, 90, -90, -35], [5, 40, 0, 200], 3000.0, **options
    )
    expected = operator.matrix() @ cases.harmonics(4, grid.lat, grid.lon)[0]
    signs = (-1.0) ** js.harmonics.legendre.columns(4)[2]  # SciPy has the Condon-Shortley phase.
    found = operator.harmonic_rows(jnp.arange(4), 4) * signs
    np.testing.assert_allclose(found, expected, atol=1e-12 * abs(expected).max())


@slow
def test_a_users_operator_with_a_harmonic_form_needs_no_quadrature():
    class Dipole(js.operators.Operator):
        shape = property(lambda self: (1, COARSE.size))

        def rows(self, index):
            return jnp.zeros((index.size, COARSE.size))

        def harmonic_rows(self, index, max_degree):
            return jnp.zeros((index.size, (max_degree + 1) ** 2)).at[:, 1].set(1.0)

    prior = js.Prior(COARSE, js.covariance.Spectral([0, 1.0]))
    posterior = js.condition(prior, js.Observations(Dipole(), [2.0], 1.0))
    np.testing.assert_allclose(posterior.mean, np.sin(np.radians(COARSE.lat)), atol=1e-12)


@slow
def test_a_table_is_walked_on_a_large_grid_of_low_rank():
    grid, (model, spectrum) = js.Grid.equal_area(3000, cases.SOURCE), cases.band_limited(5)
    data, nodes, mean, deviation = cases.case(grid, spectrum, "satellite", 0.5, count=20)
    table = js.LookupTable.from_training(np.random.default_rng(0).exponential(size=2000) - 1)
    posterior = js.condition(js.Prior(grid, model, table=table), data)
    fields = js.simulate(KEY, posterior, 2000, 100)
    assert max(
        dense.largest_moment_errors(
            fields[:, nodes[:20]], mean[:20], posterior.covariance[np.ix_(nodes[:20], nodes[:20])]
        )
    ) < dense.bound(400)
    np.testing.assert_allclose(posterior.deviation[nodes], deviation, rtol=1e-8)
    assert np.mean(((fields - posterior.mean) / posterior.deviation) ** 3) > 0.02
    path = np.random.default_rng(0).permutation(grid.size)
    means, variances = js.replay(posterior, path, js.sample(KEY, posterior, path=path))
    assert means[0] == pytest.approx(float(posterior.mean[path[0]]))
    assert variances[0] == pytest.approx(float(posterior.variance[path[0]]))


@slow
def test_neighbours_rise_until_the_measured_error_is_small(monkeypatch):
    monkeypatch.setattr(auto, "_QUICK", 0)
    monkeypatch.setattr(auto, "_NEIGHBOURS", (1, 2, 4))
    rng = np.random.default_rng(0)
    grid, model = js.Grid.equal_area(400), js.covariance.Matern(1.0, 40.0, 2.5)
    data = js.Observations.points(*dense.random_places(rng, 200), rng.normal(size=200), 0.3)
    assert js.condition(js.Prior(grid, model), data).engine.name == "exact"
    monkeypatch.setattr(auto, "_BEARABLE", 0)
    with pytest.warns(JsdssimWarning, match="far from exact"):
        assert js.condition(js.Prior(grid, model), data).engine.neighbours == 4
    rough = js.Prior(grid, js.covariance.Exponential(1.0, 0.1))
    assert js.condition(rough, data).engine.neighbours == 1


def test_engines_go_by_name_and_a_rough_prior_has_no_low_rank():
    prior = js.Prior(js.Grid.gauss_legendre(3), js.covariance.Exponential(1.0, 40.0))
    assert js.condition(prior).engine.name == js.condition(prior, engine="exact").engine.name
    with pytest.raises(InputError, match="low_rank"):
        js.condition(prior, engine="quick")
    with pytest.raises(UnsupportedError, match="max_rank"):
        js.condition(prior, engine=js.engines.LowRank(4))


def test_global_data_on_a_regional_grid_are_warned_of():
    model, orbit = js.covariance.Spectral(np.r_[0, np.ones(4)]), js.synthetic.orbit(0, 80)
    region = js.Grid.regular(5.0, bounds=(30, 60, -20, 40), radius=3480.0)
    prior, operator = js.Prior(region, model), js.operators.magnetic(region, **orbit)

    def made_on(grid):
        field = js.sample(jax.random.key(0), js.condition(js.Prior(grid, model)))
        return js.Observations(operator, js.operators.magnetic(grid, **orbit)(field), 1e-3)

    js.condition(prior, made_on(region))
    with pytest.warns(JsdssimWarning, match="outside a region counts as zero"):
        js.condition(prior, made_on(js.Grid.gauss_legendre(12, 3480.0)))
