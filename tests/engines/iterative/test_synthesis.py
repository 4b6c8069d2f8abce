import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from iterative_cases import DEGREE, GRID, coefficients, field, places, vectors

import jsdssim as js
from jsdssim.engines import functionals
from jsdssim.engines.iterative import determinant
from jsdssim.engines.iterative.synthesis import Synthesis

VARIANCE = (100.0 / (1 + np.arange(DEGREE + 1)))[:, None]


def engine_layout(schmidt):
    return jnp.asarray(schmidt.transpose(2, 1, 0)[..., None, None])


@pytest.mark.parametrize("ratio", [10, pytest.param(1e5, marks=pytest.mark.slow)])
def test_the_error_follows_the_noise_and_the_adjoint_is_exact(ratio):
    where = places(300)
    where["lat"][:6] = [90, 90, 90, -90, -90, -90]
    operator = js.operators.magnetic(GRID, **where, component=np.resize(["r", "theta", "phi"], 300))
    fine = js.Grid.gauss_legendre(30, GRID.radius)
    data = np.asarray(eqx.tree_at(lambda o: o.grid, operator, fine)(field(grid=fine)))
    noise = data.std() / ratio
    found = functionals.of_operator(operator, DEGREE)
    synthesis = Synthesis.of(found, VARIANCE, np.full(300, noise**-2), 0.01)
    x, y = engine_layout(coefficients()), jnp.sin(jnp.arange(300.0) ** 2)[:, None]
    made, back = eqx.filter_jit(lambda s: (s(x), s.adjoint(y, x.shape[:-1])))(synthesis)
    error = np.sqrt(np.mean((made[:, 0] - data) ** 2)) / noise
    assert 1e-5 < error < 0.01  # Nor is it wastefully fine.
    assert np.vdot(made, y) == pytest.approx(np.vdot(x, back), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [js.operators.gravity_potential, js.operators.gravity_attraction, js.operators.magnetic]
)
def test_predictions_match_the_greens_functions(make):
    grid = js.Grid.gauss_legendre(30, GRID.radius)
    operator = js.operators.weighted(make(grid, **places(50)), np.arange(50) - 5.0).take([7, 5, 7])
    fields = np.stack([field(0, grid), field(1, grid)])
    expected = operator(fields)
    found = js.engines.Iterative().predict(operator, fields)
    np.testing.assert_allclose(found, expected, atol=1e-8 * abs(expected).max())


@pytest.mark.slow
def test_predictions_at_the_ground_match_chaosmagpy():
    from chaosmagpy.model_utils import synth_values

    grid, gauss = js.Grid.gauss_legendre(41), coefficients(degree=40)
    gauss[0, 0, 0] = 0
    random = np.random.default_rng(0)
    # A survey across the meridian 0, from just above the sources.
    lat, lon = random.uniform(30, 60, 200), random.uniform(-20, 15, 200)
    radius = 6371.2 + random.uniform(0.1, 2000, 200)
    expected = synth_values(np.asarray(js.harmonics.pack(gauss))[-1680:], radius, 90 - lat, lon)
    names = np.repeat(["r", "theta", "phi"], 200)
    operator = js.operators.magnetic(grid, *np.tile([lat, lon, radius], 3), names)
    found = js.engines.Iterative().predict(operator, js.harmonics.from_gauss(grid, gauss))
    np.testing.assert_allclose(found, np.ravel(expected), atol=1e-7 * np.std(expected))


def test_other_operators_are_applied_as_usual():
    matrix = np.random.default_rng(0).normal(size=(3, GRID.size))
    np.testing.assert_allclose(js.engines.Iterative().predict(matrix, field()), matrix @ field())
    assert js.engines.Iterative().predict(vectors(3).take(np.zeros(3, bool)), field()).shape == (0,)


def test_the_probes_give_the_logarithm_and_its_derivative():
    random = np.random.default_rng(0)
    axes, values = np.linalg.qr(random.normal(size=(40, 40)))[0], np.geomspace(1e-3, 30, 40)
    matrix, signs = jnp.asarray(axes * values @ axes.T), random.choice([-1.0, 1.0], (40, 3))
    found = eqx.filter_jit(determinant.sample)(lambda x: matrix @ x, jnp.asarray(signs), 500)
    weights = (axes.T @ signs) ** 2
    np.testing.assert_allclose(found.values, np.log(values) @ weights, atol=1e-3)
    # Along the identity, the derivative of the logarithm is the inverse.
    np.testing.assert_allclose((found.vectors**2).sum(axis=(0, 1)), 1 / values @ weights, rtol=1e-3)
