import dense
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jsdssim as js
from jsdssim.covariance import Anisotropic, Exponential, Matern, Modulated, Nugget
from jsdssim.covariance._pairs import pairs_on_host
from jsdssim.covariance._structures import in_standard_form
from jsdssim.geometry import Sites
from jsdssim.geometry.sites import SHORT_CHORD, short_arc, unit_vectors

LAT, LON = dense.random_places(np.random.default_rng(0), 30)
# Also one place in two spellings, and one a metre from it.
SITES = Sites.at(np.r_[LAT / 9, 5, 5, 5.00001], np.r_[LON / 9, 180, -180, 180])


@pytest.mark.parametrize("nu", [0.01, 0.5, 1.0, 2.5, 7.3])
def test_a_matern_and_a_nugget_are_scipys(nu):
    xyz = np.asarray(SITES.xyz)
    chord = np.degrees(np.linalg.norm(xyz[:, None] - xyz, axis=-1))
    x = np.sqrt(2 * nu) * np.maximum(chord, 1e-9) / 6.0
    apart = 3 * 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    model = in_standard_form(Matern(3.0, 6.0, nu) + Nugget(0.25))
    found = pairs_on_host(model, SITES[:, None], SITES[None])
    assert_allclose(found, np.where(chord < 1e-12, 3.25, apart), atol=1e-13, rtol=0)


def test_more_structures_than_slots_and_other_terms_keep_their_sum():
    parts = [Anisotropic(Matern(i, 2.0 * i, i / 3), 1 / i, 20.0 * i, (4, 5)) for i in (1, 2, 3, 4)]
    inner = Modulated(Nugget(0.5) + Anisotropic(Matern(1.0, 9.0), 3.0), lambda lat, lon: 20 + lat)
    model = sum(parts, inner + Exponential(1.0, 5.0) + Matern(1.0, 3.0, 0.4, distance="arc"))
    model += Matern(1.0, 3.0) + Matern(1.0, 3.0, np.inf)
    assert_allclose(in_standard_form(model).matrix(SITES), model.matrix(SITES), atol=1e-13)


def test_a_known_posterior_has_a_gradient_in_the_place():
    prior = js.Prior(js.Grid.equal_area(20), Matern(1.0, 30.0, 1.3))
    posterior = js.condition(prior, js.Observations.points(LAT, LON, np.sin(LAT), 0.1))
    mean = jax.jit(jax.value_and_grad(lambda lat: posterior.at(lat, 20.0).mean))
    assert_allclose(mean(9.0)[1], (mean(9.0001)[0] - mean(8.9999)[0]) / 2e-4, rtol=1e-6)


def test_short_arcs_are_right_to_rounding():
    angles = np.geomspace(1e-9, np.degrees(2 * np.arcsin(SHORT_CHORD / 2)), 500)
    found = short_arc(unit_vectors(0.0, angles), unit_vectors(0.0, 0.0))
    assert_allclose(found, angles, rtol=2e-15)
