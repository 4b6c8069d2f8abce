import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jsdssim.covariance._matern import matern_on_host
from jsdssim.covariance.kriging import local_kriging


@pytest.mark.parametrize("xp", [np, jnp])
def test_local_kriging_solves_the_textbook_systems(xp):
    root = np.random.default_rng(0).normal(size=(6, 9))
    matrix, noise = root @ root.T, np.arange(5.0)
    among, across = matrix[:5, :5] + np.diag(noise), matrix[:5, 5]
    bordered = np.block([[among, np.ones((5, 1))], [np.ones(5), 0]])
    for ordinary, system, side in ((False, among, across), (True, bordered, np.r_[across, 1])):
        solved = np.linalg.solve(system, side)
        weights, variance = local_kriging(xp.asarray(matrix[None]), noise, ordinary=ordinary)
        np.testing.assert_allclose(weights[0], solved[:5], atol=1e-12)
        np.testing.assert_allclose(variance[0], matrix[5, 5] - solved @ side)


@pytest.mark.parametrize("nu", [0.25, 1.0, 4.0])
def test_the_matern_correlation_on_the_host_is_the_bessel_function(nu):
    r = np.geomspace(1e-9, 30, 200)
    x = np.sqrt(2 * nu) * r
    expected = 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    np.testing.assert_allclose(matern_on_host(r, nu), expected, atol=1e-11)
