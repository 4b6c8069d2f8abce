"""What the host does for a path gives what the plain compiled program and the plain search give."""

import dense
import jax
import numpy as np
import pytest

import jsdssim as js
from jsdssim import covariance
from jsdssim._runtime.keys import folded_keys, random_bits
from jsdssim.engines.exact.host_factors import factors_on_host
from jsdssim.engines.exact.walk import factor_path
from jsdssim.engines.neighbourhood import sampler, shortlists
from jsdssim.engines.neighbourhood.search import nearest_earlier, renumbered
from jsdssim.geometry import unit_vectors

REGION = js.Grid.regular(1.0, bounds=(40, 52, -6, 9))
MODELS = {
    "arcs": covariance.Nugget(0.1) + 2.0 * covariance.Spherical(1.0, 9.0),
    "matern": covariance.Anisotropic(covariance.Matern(1.0, 4.0, 0.8), 0.5),
    "mapped": covariance.NonStationary(lambda lat, lon: 1 + (lat / 50) ** 2, 5.0, 0.5),
}


@pytest.mark.parametrize(
    ("name", "grid", "count"),
    [
        ("arcs", REGION, 60),
        pytest.param("arcs", js.Grid.equal_area(200), 0, marks=pytest.mark.slow),
        pytest.param("matern", REGION, 400, marks=pytest.mark.slow),
        pytest.param("mapped", js.Grid.equal_area(200), 60, marks=pytest.mark.slow),
    ],
)
def test_the_hosts_plans_are_those_of_the_compiled_program(name, grid, count, monkeypatch):
    monkeypatch.setattr(sampler, "_STRETCH_FLOATS", 2500)
    random = np.random.default_rng(0)
    lat, lon = random.uniform([40, -6], [52, 9], (count, 2)).T
    lat[:3], lon[:3] = (np.asarray(angle)[: min(count, 3)] for angle in (grid.lat, grid.lon))
    noise = 0.2 * (np.arange(count) % 2)
    data = [js.Observations.points(lat, lon, np.sin(lat), noise)] if count else []
    posterior = js.condition(js.Prior(grid, MODELS[name]), *data, neighbours=10)
    routes = posterior.route(np.array([random.permutation(grid.size) for _ in range(3)], np.int32))
    own, expected = posterior._plans_on_host(routes), jax.jit(jax.vmap(posterior.plan))(routes)
    np.testing.assert_array_equal(own.neighbours, expected.neighbours)
    # A node on an exact datum never departs from it, and shares its weight by rounding alone.
    is_drawn = np.asarray(posterior.variance)[own.neighbours] > 0
    np.testing.assert_allclose(is_drawn * own.weights, is_drawn * expected.weights, atol=1e-9)
    np.testing.assert_allclose(own.deviations, expected.deviations, atol=1e-9)


@pytest.mark.parametrize("is_positive", [True, False])
def test_the_hosts_factors_are_numpys_and_those_of_the_compiled_program(is_positive):
    random = np.random.default_rng(0)
    root, padding, drawn = random.normal(size=(131, 140)), random.random(131), random.random(131)
    given = root @ root.T - 100 * np.eye(131) * (not is_positive), padding, drawn > 0.1
    paths = np.array([random.permutation(131) for _ in range(2)])
    factors = factors_on_host(*given, paths)
    compiled = jax.jit(jax.vmap(factor_path, (None, None, None, 0)))(*given, paths)
    np.testing.assert_allclose(np.triu(factors), compiled, atol=1e-11)
    if is_positive:
        steps = np.flatnonzero(given[2][paths[1]])
        ordered = (given[0] + np.diag(padding))[np.ix_(*[paths[1, steps]] * 2)]
        own = factors[1][np.ix_(steps, steps)]
        np.testing.assert_allclose(own.T, np.linalg.cholesky(ordered), atol=1e-11)


@pytest.mark.parametrize(
    ("kind", "is_partitionable"),
    [
        ("threefry2x32", True),
        pytest.param("threefry2x32", False, marks=pytest.mark.slow),
        pytest.param("rbg", True, marks=pytest.mark.slow),
    ],
)
def test_keys_and_bits_are_jaxs(kind, is_partitionable):
    key, numbers = jax.random.key(2**40 + 17, impl=kind), np.array([0, 2, 2**32 - 2])
    with jax.threefry_partitionable(is_partitionable):
        expected = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
        keys = folded_keys(key, numbers)
        np.testing.assert_array_equal(*map(jax.random.key_data, (keys, expected)))
        bits = jax.vmap(lambda own: jax.random.bits(own, (77,)))(expected)
        np.testing.assert_array_equal(random_bits(keys, 77), bits)


def lattice():
    return [angle.ravel() for angle in np.meshgrid(np.arange(40.0), np.arange(60.0))]


@pytest.mark.parametrize(
    "nodes", [lattice(), dense.random_places(np.random.default_rng(0), 2400)], ids=["ties", "none"]
)
def test_a_path_has_the_same_neighbours_whatever_was_searched_before(nodes, monkeypatch):
    monkeypatch.setattr(shortlists, "_ROWS", 200)
    random = np.random.default_rng(1)
    data = unit_vectors(*np.round(random.uniform(0, 30, (2, 100))))
    places = np.vstack([data, unit_vectors(*nodes)])
    search, asked = shortlists.PathSearch(places, 100, 8), []
    monkeypatch.setattr(
        shortlists, "nearest_earlier", lambda *a: asked.append(a[-1].mean()) or nearest_earlier(*a)
    )
    for length in [2400] * 7 + [1500]:
        path = random.permutation(2400)[:length]
        order = np.r_[:100, 100 + path]
        expected = nearest_earlier(places[order], 8, 100 + np.arange(length))
        found = search.along(path)
        np.testing.assert_array_equal(np.sort(found), np.sort(renumbered(expected, order)))
    assert asked[0] == 1
    assert asked[6] < 0.6
