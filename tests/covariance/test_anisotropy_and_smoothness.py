import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jsdssim as js
from jsdssim import covariance as cov
from jsdssim._checks.parameters import FreeParameters
from jsdssim.errors import InputError
from jsdssim.geometry import Sites


def bessel(r, nu):
    x = np.sqrt(2 * nu) * r
    return 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)


def test_a_small_region_has_the_anisotropy_of_the_plane():
    east, north = np.random.default_rng(0).normal(0, 0.01, (2, 20))
    places = Sites.at(50 + north, 179.999 + east / np.cos(np.radians(50)))
    model = cov.Anisotropic(cov.Exponential(2, 0.03), 0.25, 30, (50, 179.999))
    sine, cosine = np.sin(np.radians(30)), np.cos(np.radians(30))
    lag = np.hypot(east * sine + north * cosine, (east * cosine - north * sine) / 0.25)
    found = model.matrix(Sites.at([50.0], [179.999]), places)[0]
    assert_allclose(found, 2 * np.exp(-lag / 0.03), rtol=2e-3)


def test_a_zonal_model_is_the_same_at_all_longitudes():
    model = cov.Anisotropic(cov.Matern(1, 2, 0.5) + cov.Nugget(1), 0.5)
    for lon in (0, 123.0):
        found = model.matrix(Sites.at([0.0, 0, 0.1], [lon, lon + 0.1, lon]))[0]
        assert_allclose(found, [2, np.exp(-0.05), np.exp(-0.1)], rtol=1e-6)


def test_a_traced_smoothness_matches_the_bessel_function_and_its_slope():
    angle = np.r_[0, np.geomspace(1e-6, 180, 200)]
    r = np.degrees(2 * np.sin(np.radians(angle[1:]) / 2)) / 10
    both = jax.jit(lambda nu: jax.jvp(lambda nu: cov.Matern(1, 10, nu)(angle), (nu,), (1.0,)))
    for nu in (0.05, 0.5, 1.5, 7.3, 29.0):
        values, slopes = both(nu)
        assert_allclose(values, np.r_[1, bessel(r, nu)], atol=1e-12)
        expected = (bessel(r, nu * (1 + 1e-5)) - bessel(r, nu * (1 - 1e-5))) / (2e-5 * nu)
        assert_allclose(slopes, np.r_[0, expected], atol=1e-7)
    assert np.isnan(both(31.0)[0][1:]).all()


def test_a_smoothness_is_free_only_where_it_is_named():
    model = cov.Matern(1, 10) + cov.Matern(1, 20)
    assert isinstance(model.first.smoothness, float) and len(jax.tree.leaves(model)) == 4
    assert len(FreeParameters(model, lambda m: m).names) == 4
    free = FreeParameters(model, lambda m: (m.first, m.second.smoothness))
    assert free.names == ("first.variance", "first.scale", "second.smoothness")
    assert jax.numpy.log(model.first.smoothness) == np.log(1.5)


@pytest.mark.slow
def test_a_known_anisotropy_and_smoothness_are_recovered_within_their_errors():
    random = np.random.default_rng(0)
    lat, lon = random.uniform(40, 50, 500), random.uniform(0, 14, 500)
    truth = cov.Anisotropic(cov.Matern(2.0, 2.5, 1.2), 0.4, 60.0, (45, 7))
    values = np.linalg.cholesky(truth.matrix(Sites.at(lat, lon))) @ random.normal(size=500)
    data = js.Observations.points(lat, lon, values + 0.05 * random.normal(size=500), 0.05)
    grid = js.Grid.from_points(45.0, 7.0)
    result = js.fit(
        lambda model: -js.log_evidence(js.Prior(grid, model), data),
        cov.Anisotropic(cov.Matern(1.0, 1.0, 0.5), 0.8, 90.0, (45, 7)),
        lambda model: (model, model.model.smoothness),
        likelihood=True,
    )
    print(result)
    known = {"ratio": (0.4, 0.05), "azimuth": (60, 3), "model.smoothness": (1.2, 0.2)}
    for name, (value, largest_error) in known.items():
        found = result.parameters[name]
        assert abs(found.value - value) < 3 * found.standard_error < 3 * largest_error


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cov.Anisotropic(cov.PowerLaw(1, 2), 0.5), "not PowerLaw"),
        (lambda: cov.Anisotropic(cov.Matern(1, 2), 0.5, 30), "belongs to a place"),
        (lambda: cov.Anisotropic(cov.Matern(1, 2), 0.5, 30, (100, 0)), "swapped"),
        (lambda: cov.Modulated(cov.Coregional(np.eye(2), cov.Matern(1, 2)), 2), "without layers"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
