import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jsdssim as js
from jsdssim import covariance as cov
from jsdssim._checks.parameters import FreeParameters
from jsdssim.errors import InputError, NotPositiveDefiniteError, UnsupportedError
from jsdssim.geometry import Sites, arc

RNG = np.random.default_rng(0)
_LAT, _LON = np.degrees(np.arcsin(RNG.uniform(-1, 1, 37))), RNG.uniform(0, 360, 37)
# Random points, their antipodes, the poles, and two spellings each of two places.
GRID = js.Grid.from_points(
    np.r_[_LAT, -_LAT, 90, 90, -90, 0, 0, 1e-9], np.r_[_LON, _LON + 180, 0, 77, 0, 180, -180, 180]
)
TRAINING = RNG.normal(size=(6, GRID.size))
BETWEEN = np.array([[4.0, 1.2, -0.5], [1.2, 1.0, 0.1], [-0.5, 0.1, 2.0]])
SPECTRUM = cov.Spectral([0.5, 2.0, 1.0, 0.5])

MODELS = {
    "exponential": lambda: cov.Exponential(2, 30),
    "spherical": lambda: cov.Spherical(2, 100),
    "wendland": lambda: cov.Wendland(2, 100),
    "rough matern": lambda: cov.Matern(2, 30, 0.2, distance="arc"),
    "smooth matern": lambda: cov.Matern(2, 30, 3.2) + cov.Matern(1, 50),
    "combination": lambda: 2 * cov.Gaussian(2, 40) * cov.Exponential(1, 90) + cov.Nugget(0.1),
    "power law": lambda: cov.PowerLaw(2, 2.5, max_degree=20),
    "smooth taper": lambda: cov.Spectral([0, 1, 2], cov.SmoothTaper((3, 18))),
    "non-stationary": lambda: cov.NonStationary(
        lambda lat, lon: 1 + lon / 100 + (lat > 0), cov.HarmonicMap(30, 1, [0.5, 0.1, -1]), 1.0
    ),
    "anisotropic": lambda: cov.Anisotropic(
        cov.Wendland(1, 100) + cov.Nugget(0.1), 0.4, 30, (50, 9)
    ),
    "modulated zonal": lambda: cov.Modulated(
        cov.Anisotropic(2 * cov.Spherical(1, 90), 3.0), cov.HarmonicMap(1, 1, [0.5, 0.1, -1])
    ),
    "empirical": lambda: cov.Empirical(TRAINING, localisation=90, target=cov.Exponential(3, 20)),
    "coregional": lambda: (
        cov.Coregional(BETWEEN, cov.Matern(1, 30)) + cov.Coregional(np.eye(3), cov.Nugget(0.1))
    ),
    "stratified": lambda: cov.Stratified(SPECTRUM, [0, 3], 2.0, exponent=1.0, amplitude=[1, 2]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_any_parameters_give_a_valid_matrix_with_the_right_slopes(name):
    free = FreeParameters(MODELS[name]())
    rng = np.random.default_rng(1)

    @jax.jit
    def matrix_and_slope(vector, probe):
        matrix, pull_back = jax.vjp(lambda v: free.build(v).matrix(GRID), vector)
        return matrix, pull_back(jnp.outer(probe[: len(matrix)], probe[: len(matrix)]))[0]

    start, probe = np.asarray(free.start), rng.normal(size=3 * GRID.size)
    for _ in range(10):
        matrix, slope = map(
            np.asarray, matrix_and_slope(start + rng.normal(0, 2, start.size), probe)
        )
        assert np.isfinite(slope).all()
        assert_allclose(matrix, matrix.T, rtol=0, atol=1e-14 * matrix.max())
        assert np.linalg.eigvalsh(matrix)[0] > -1e-13 * matrix.max()
    step = 1e-5 * rng.normal(size=start.size)
    above, below = (np.asarray(matrix_and_slope(start + s, probe)[0]) for s in (step, -step))
    used = probe[: len(above)]
    slope = np.asarray(matrix_and_slope(start, probe)[1])
    assert_allclose(slope @ step, used @ (above - below) @ used / 2, rtol=1e-6)


def test_families_match_their_formulae():
    angle = np.array([0, 5, 20, 60, 180.0])
    r, chordal = angle / 40, np.degrees(2 * np.sin(np.radians(angle) / 2)) / 40
    expected = [
        (cov.Exponential(2, 40), np.exp(-r)),
        (cov.Exponential(2, 40, distance="chord"), np.exp(-chordal)),
        (cov.Spherical(2, 40), np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0)),
        (cov.Wendland(2, 40), np.where(r < 1, (1 + 4 * r) * (1 - r) ** 4, 0)),
        (cov.Gaussian(2, 40), np.exp(-(chordal**2))),
        (cov.Nugget(2), angle == 0),
    ]
    models = [model for model, _ in expected]
    a, b = Sites.at(0.0, 10.0), Sites.at(0 * angle, 10 + angle)
    found = jax.jit(
        lambda: [(m(angle), m(360 - angle), m.pair(a, b), 2 - m.variogram(-angle)) for m in models]
    )()
    for values, (_, correlation) in zip(found, expected, strict=True):
        assert_allclose(values, np.tile(2 * correlation, (4, 1)), atol=1e-14)


@pytest.mark.parametrize("nu", [0.05, 1.0, 1.5, 2.5, 7.3])
def test_matern_matches_the_bessel_function_and_has_finite_slopes(nu):
    angle = np.r_[0, np.geomspace(1e-8, 180, 200)]
    x = np.sqrt(2 * nu) * np.degrees(2 * np.sin(np.radians(angle[1:]) / 2)) / 10
    factor = 2 ** (1 - nu) / special.gamma(nu)

    def one(scale, angle):
        return cov.Matern(1.0, scale, nu)(angle)

    both = jax.jit(jax.vmap(jax.value_and_grad(one, (0, 1)), (None, 0)))
    values, (by_scale, by_angle) = jax.device_get(both(10.0, angle))
    assert_allclose(values, np.r_[1, factor * x**nu * special.kv(nu, x)], atol=1e-13)
    slope = factor * x ** (nu + 1) * special.kv(nu - 1, x) / 10
    assert_allclose(by_scale, np.r_[0, slope], atol=1e-11)
    assert np.isfinite(by_angle).all()


@pytest.mark.slow
def test_slopes_with_respect_to_position_are_finite_at_zero_and_antipodal_lag():
    model = cov.Matern(1, 20, 0.3) + SPECTRUM + cov.NonStationary(lambda lat, lon: 100 + lat, 20)
    slope = jax.jit(jax.grad(lambda lat: model.matrix(Sites.at(lat, GRID.lon)).sum()))(GRID.lat)
    assert np.isfinite(slope).all()


def test_two_spellings_of_one_place_are_one_place():
    matrix = np.asarray((cov.Matern(1, 20, 0.1) + cov.Nugget(1)).matrix(GRID))
    assert matrix[-6, -5] == matrix[-3, -2] == 2
    assert matrix[-3, -1] < 1


@pytest.mark.parametrize("power", [np.ones(531), np.eye(341)[-1]], ids=["white", "top degree"])
def test_tabulated_spectrum_is_right_to_rounding(power):
    angle = np.r_[0, np.geomspace(1e-9, 180, 100)]
    cosine = np.cos(np.radians(angle.astype(np.longdouble)))
    # The recurrence in 1 - cos γ, which keeps its digits at short lags.
    drop = 2 * np.sin(np.radians(angle.astype(np.longdouble)) / 2) ** 2
    legendre, change, expected = np.ones_like(cosine), 0, 0
    for n, weight in enumerate(power):
        expected = expected + weight * legendre
        change = (n * change - (2 * n + 1) * drop * legendre) / (n + 1)
        legendre = legendre + change
    model = cov.Spectral(power)
    found = model.matrix(Sites.at([0.0], [0.0]), Sites.at(0 * angle, angle))[0]
    assert_allclose(found, expected.astype(float), rtol=0, atol=1e-14 * power.sum())


def test_covariance_matches_the_reference_trace(data_file):
    trace = np.load(data_file("trace_small.npz"))
    model = cov.Spectral.from_lowes(trace["lowes"], cov.ExponentialTaper())
    grid, expected = js.Grid.gauss_legendre(int(trace["n_lat"])), trace["covariance"]
    for where in (grid, grid.sites):
        assert_allclose(model.matrix(where), expected, rtol=0, atol=1e-13 * expected.max())


def test_many_pairs_are_taken_in_chunks_that_store_nothing_per_pair():
    rng = np.random.default_rng(2)
    a, b = (Sites.at(rng.uniform(-90, 90, n), rng.uniform(0, 360, n)) for n in (701, 1003))
    weights = rng.normal(size=(701, 1003))
    cosine = np.asarray(a.xyz) @ np.asarray(b.xyz).T
    slope = jax.jit(jax.grad(lambda m, w: jnp.vdot(m.matrix(a, b), w))).lower(SPECTRUM, weights)
    compiled = slope.compile()
    expected = [np.vdot(special.eval_legendre(n, cosine), weights) for n in range(4)]
    assert_allclose(compiled(SPECTRUM, weights).power, expected, rtol=1e-10)
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * weights.nbytes


def test_spectra_match_closed_forms():
    n = np.arange(41)
    kappa = 2 * np.degrees(1 / 15) ** 2
    gaussian = (2 * n + 1) * np.sqrt(np.pi / 2 / kappa) * special.ive(n + 0.5, kappa)
    model = 3 * cov.Gaussian(1, 15) + cov.Nugget(1) + SPECTRUM
    expected = 3 * gaussian + np.pad(SPECTRUM.power, (0, 37))
    assert_allclose(model.spectrum(40), expected, atol=1e-13)
    rate = np.degrees(1 / 0.05)
    mean = (1 + np.exp(-np.pi * rate)) / (2 * (1 + rate**2))
    assert_allclose(cov.Exponential(1, 0.05).spectrum(0), [mean], rtol=1e-10)
    dipole = cov.Spectral([0, 1])
    assert_allclose((dipole * dipole).spectrum(3), [1 / 3, 0, 2 / 3, 0], atol=1e-14)


def test_compact_families_have_no_negative_power_in_their_ranges():
    def lowest(family, scales):
        return jax.vmap(lambda scale: family(1, scale).spectrum(60).min())(np.array(scales))

    assert np.all(lowest(cov.Spherical, [5.0, 90, 180, 250, 2000]) > 0)
    assert np.array_equal(lowest(cov.Wendland, [5.0, 90, 180, 400]) > 0, [True, True, True, False])


def test_spectra_to_fit():
    n = np.arange(1.0, 21)
    law, line = np.r_[0, n**-3], (np.arange(21) + 1.0) ** -2
    knots = [0, 2, 9, 20]
    models = [
        cov.PowerLaw(2, 3, max_degree=20),
        cov.Spectral(law[:5], cov.PowerLawTaper(3, 16)),
        cov.Spectral([2.0], cov.SmoothTaper((5, 20))),
        cov.SmoothSpectrum(knots, line[knots]),
        cov.Spectral([1.0], lambda power: jnp.append(power, line[1:])),
    ]
    expected = [2 * law / law.sum(), law, 2 * (1 + np.arange(21) / 30) ** -3, line, line]
    assert_allclose(jax.jit(lambda ms: [m.degree_variance for m in ms])(models), expected)
    assert models[3].roughness < 1e-25
    # Three knots h apart with logs 0, 1, 0: the second derivative peaks at -3 / h².
    assert_allclose(cov.SmoothSpectrum([0, 1, 3], [1, np.e, 1]).roughness, 6 / np.log(2) ** 3)


def test_non_stationary_model_is_locally_a_matern():
    scale = cov.NodeMap(js.Grid.from_points([90, -90], [0, 0]), [10, 40])
    model = cov.NonStationary(lambda lat, lon: jnp.where(lat > 0, 4.0, 9.0), scale)
    sites = Sites.at(np.array([90, 89.9, -90, -89.9]), np.zeros(4))
    matrix = model.matrix(sites)
    expected = [cov.Matern(4, 10)(0.1), cov.Matern(9, 40)(0.1)]
    assert_allclose([matrix[0, 1], matrix[2, 3]], expected, rtol=1e-9)


def test_harmonic_map_uses_schmidt_harmonics():
    coefficients = np.random.default_rng(3).normal(0, 0.2, 24)
    z, lon = np.sin(np.radians(GRID.lat)), np.radians(GRID.lon)
    basis = []
    for n in range(1, 5):
        basis.append(special.eval_legendre(n, z))
        for m in range(1, n + 1):
            p = (-1) ** m * special.lpmv(m, n, z) * np.sqrt(2 / special.perm(n + m, 2 * m))
            basis += [p * np.cos(m * lon), p * np.sin(m * lon)]
    found = cov.HarmonicMap(3.0, 4, coefficients)(GRID.lat, GRID.lon)
    assert_allclose(found, 3 * np.exp(coefficients @ basis), rtol=1e-12)


@pytest.mark.parametrize("kind, size", [("gauss_legendre", 31), ("equal_area", 1891)])
def test_node_map_is_exact_on_nodes_and_close_between_them(kind, size):
    grid = getattr(js.Grid, kind)(size)
    rng = np.random.default_rng(4)
    lat = np.r_[grid.lat, np.degrees(np.arcsin(rng.uniform(-1, 1, 3000)))]
    lon = np.r_[grid.lon, rng.uniform(0, 360, 3000)]
    truth = 3 + np.asarray(Sites.at(lat, lon).xyz) @ [0.6, 0, 0.8]
    error = np.abs(cov.NodeMap(grid, truth[: grid.size])(lat, lon) - truth)
    assert error[: grid.size].max() < 1e-14
    assert error.max() < np.radians(6)  # The slope is at most 1, and nodes are up to 6° apart.


def test_empirical_model_matches_numpy():
    sample = np.cov(TRAINING.T)
    assert_allclose(cov.Empirical(TRAINING, 0).matrix(GRID), sample, atol=1e-14)
    xyz = GRID.sites.xyz
    local = np.exp(-np.asarray(jax.jit(arc)(xyz[:, None], xyz)) / 30)
    model = cov.Empirical(TRAINING, 0.2, localisation=cov.Exponential(5, 30))
    expected = 0.8 * sample * local + 0.2 * np.diag(np.diag(sample))
    assert_allclose(model.matrix(GRID), expected, atol=1e-10)


def test_empirical_model_stores_nothing_per_pair_and_field():
    model = cov.Empirical(np.random.default_rng(5).normal(size=(200, GRID.size)))
    compiled = jax.jit(lambda m: m.matrix(GRID)).lower(model).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 0.1 * 8 * 200 * GRID.size**2


@pytest.mark.parametrize("between", [BETWEEN, np.ones((3, 3)), np.diag([2.0, 0, 1])])
def test_coregional_model_is_a_kronecker_product(between):
    spatial = cov.Exponential(1, 30)
    model, plain = cov.Coregional(between, spatial), np.asarray(spatial.matrix(GRID))
    assert_allclose(model.matrix(GRID), np.kron(between, plain), atol=1e-12)
    assert_allclose(model.marginal(1)(10.0), between[1, 1] * np.exp(-1 / 3))


def test_layered_models_add_and_multiply():
    times = np.array([0.0, 1, 4])
    near, far = cov.Exponential(1, 30), cov.Exponential(1, 90)
    series = cov.Stratified(far, times, 2.0, amplitude=[1, 2, 3])
    model = np.float64(2) * cov.Coregional(BETWEEN, near) + near * series * series
    a, b = (np.asarray(m.matrix(GRID)) for m in (near, far))
    in_time = np.exp(-np.abs(times[:, None] - times) / 2) * np.outer([1, 2, 3], [1, 2, 3])
    expected = 2 * np.kron(BETWEEN, a) + np.kron(in_time**2, a * b * b)
    assert isinstance(model, cov.Layered)
    assert model.n_layers == 3
    assert_allclose(model.matrix(GRID), expected, atol=1e-11)
    assert_allclose(model.marginal(2).matrix(GRID), expected[160:, 160:], atol=1e-11)


def test_correlation_time_may_depend_on_the_degree():
    times, lengths = np.array([0.0, 1, 4]), 6 / np.array([1.0, 1, 2, 3])
    xyz = np.asarray(GRID.sites.xyz)
    lags = np.abs(times[:, None] - times)
    expected = sum(
        v * np.kron(np.exp(-lags / length), special.eval_legendre(n, xyz @ xyz.T))
        for n, (v, length) in enumerate(zip(np.asarray(SPECTRUM.power), lengths, strict=True))
    )
    for options in ({"length": lengths}, {"length": 6.0, "exponent": 1.0}):
        model = cov.Stratified(SPECTRUM, times, **options)
        assert_allclose(model.matrix(GRID), expected, atol=1e-13)


def test_a_model_of_ones_own():
    class Poisson(cov.Isotropic):
        decay: jax.Array = js.parameter(0, 1, converter=jnp.asarray)

        def __call__(self, angle):
            cosine = jnp.cos(jnp.radians(angle))
            return (1 - 2 * self.decay * cosine + self.decay**2) ** -0.5

    assert_allclose(Poisson(0.5).spectrum(10), 0.5 ** np.arange(11), atol=1e-13)


def test_a_module_of_ones_own_is_a_taper_that_can_be_fitted():
    class Geometric(eqx.Module):
        ratio: float

        def __call__(self, power):
            return jnp.append(power, power[-1] * self.ratio)

    free = FreeParameters(cov.Spectral([3.0], Geometric(0.5)), lambda model: model.taper)
    assert free.names == ("taper.ratio",)
    assert_allclose(jax.jit(jax.grad(lambda v: free.build(v)(0.0)))(free.start), [3.0])


def test_a_model_shows_its_values():
    assert repr(cov.Wendland(2, 100 / 3)) == "Wendland(variance=2.0, scale=33.3333, distance='arc')"


def layers(count):
    return cov.Coregional(np.eye(count), SPECTRUM)


@pytest.mark.parametrize(
    "build, error, message",
    [
        (lambda: cov.Exponential(-1, 10), InputError, "variance must be positive"),
        (lambda: cov.Spherical(1, 0), InputError, "scale must be positive"),
        (lambda: cov.Spherical(1, 1, distance="km"), InputError, '"arc" or "chord"'),
        (lambda: cov.Wendland(1, 200), InputError, "at most 180"),
        (lambda: cov.Matern(1, 10, 1.5, distance="arc"), InputError, "up to smoothness 0.5"),
        (lambda: cov.Matern(1, 10, np.nan), InputError, "smoothness must be positive"),
        (lambda: cov.Gaussian(1, 10, distance="arc"), InputError, "not valid on the sphere"),
        (lambda: cov.Spectral([1, -1]), InputError, "zero or positive"),
        (lambda: cov.Spectral([1, 1], lambda p: -p), InputError, "tapered spectrum"),
        (lambda: cov.Spectral([1, 1], lambda p: p[1:]), InputError, "the whole spectrum"),
        (lambda: cov.Spectral([1, 1], cov.ExponentialTaper), InputError, "must be a taper"),
        (lambda: cov.SmoothSpectrum([3, 1], 1.0), InputError, "must increase"),
        (lambda: SPECTRUM + 1, InputError, "Nugget"),
        (lambda: SPECTRUM(np.nan), InputError, "finite"),
        (lambda: cov.NonStationary(np.ones(5), 1), InputError, "NodeMap"),
        (lambda: cov.NonStationary(lambda lat, lon: np.cos(lat), 1), InputError, "jax.numpy"),
        (lambda: cov.NonStationary(1, lambda lat, lon: lat).matrix(GRID), InputError, "positive"),
        (lambda: cov.NonStationary(1, 1).spectrum(3), UnsupportedError, "angle alone"),
        (lambda: cov.HarmonicMap(1, 2, [1, 2]), InputError, "have 8 coefficients"),
        (lambda: cov.Empirical(TRAINING[:1]), InputError, "two or more fields"),
        (lambda: cov.Empirical(TRAINING.T).matrix(GRID), InputError, "the grid has 80"),
        (lambda: cov.Empirical(TRAINING).matrix(Sites.at([0], [0])), InputError, "only at the"),
        (lambda: cov.Coregional([[1, 2], [2, 1]], SPECTRUM), NotPositiveDefiniteError, "semi"),
        (lambda: layers(3) + layers(2), InputError, "3 and 2 layers"),
        (lambda: SPECTRUM + layers(3), UnsupportedError, "what the layers share"),
        (lambda: cov.Sum(layers(3), layers(3)), UnsupportedError, "lose the layers"),
        (lambda: layers(3).marginal(3), InputError, "0 to 2"),
        (lambda: layers(3)(10.0), UnsupportedError, "marginal"),
        (lambda: cov.Stratified(SPECTRUM, [1, 1], 1), InputError, "its own coordinate"),
        (lambda: cov.Stratified(SPECTRUM, [0, 1], [1, 2]), InputError, "one per degree"),
        (lambda: cov.Stratified(cov.Nugget(1), [0], 1, exponent=1), UnsupportedError, "spectral"),
    ],
)
def test_bad_input_is_explained(build, error, message):
    with pytest.raises(error, match=message):
        build()
