"""Non-linear data and heavy tails, against general optimisers, quadrature and NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from non_linear_cases import (
    GRID,
    SPECTRUM,
    dipole,
    from_white,
    minimum,
    nuts,
    root_of,
    rows_of,
    survey,
    wrapped,
)

import jsdssim as js
from jsdssim.diagnostics import linearisation_error
from jsdssim.errors import ConvergenceError, InputError, JsdssimWarning, UnsupportedError
from jsdssim.noise import StudentT
from jsdssim.operators import magnetic, magnetic_elements, non_linear, stack, weighted

KEY = jax.random.key(0)
PRIOR = js.Prior(GRID, SPECTRUM, dipole())
ROOT = root_of(PRIOR.covariance_matrix())
TRUTH = dipole() + ROOT @ np.random.default_rng(0).normal(size=ROOT.shape[1])
OPERATOR, VALUES, SCALE, IS_WILD = survey(np.random.default_rng(1), TRUTH, 40, 30.0, wild=0.05)
DATA = js.Observations(OPERATOR, VALUES, StudentT(SCALE))
PREDICTED = from_white(OPERATOR, dipole(), ROOT)


def loss_of(white):
    errors = wrapped(OPERATOR, VALUES, PREDICTED(white))
    return -stats.t.logpdf(errors, 4, scale=SCALE).sum() - stats.norm.logpdf(white).sum()


@pytest.fixture(scope="module")
def reference():
    white, hessian = minimum(loss_of, ROOT.shape[1])
    deviation = np.sqrt(np.diag(ROOT @ np.linalg.solve(hessian, ROOT.T)))
    return white, hessian, dipole() + ROOT @ white, deviation


@pytest.fixture(scope="module")
def posterior():
    return js.condition(PRIOR, DATA)


@pytest.mark.slow
def test_the_posterior_and_the_evidence_are_laplaces(posterior, reference):
    white, hessian, mean, deviation = reference
    assert abs((posterior.mean - mean) / deviation).max() < 0.01
    # The curvature of the few data in the tails is floored, and the operator's is left out.
    np.testing.assert_allclose(posterior.deviation, deviation, rtol=0.1)
    evidence = -loss_of(white) - np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2
    assert js.log_evidence(PRIOR, DATA) == pytest.approx(float(evidence), abs=0.5)
    again = js.condition(PRIOR, *posterior.linearised)
    np.testing.assert_allclose(again.mean, posterior.mean)


@pytest.mark.slow
def test_wild_data_are_weighted_down(posterior):
    (weights,) = posterior.weights
    errors = (
        wrapped(OPERATOR, VALUES, PREDICTED(np.linalg.pinv(ROOT) @ (posterior.mean - dipole())))
        / SCALE
    )
    np.testing.assert_allclose(weights, 5 / (4 + errors**2), rtol=0.01)
    assert np.median(weights[IS_WILD]) < 0.05 < weights[~IS_WILD].min()


@pytest.mark.slow
def test_a_declination_may_be_given_any_way_round(posterior):
    turned = js.Observations(OPERATOR, VALUES + OPERATOR.period * (VALUES < 0), StudentT(SCALE))
    np.testing.assert_allclose(js.condition(PRIOR, turned).mean, posterior.mean, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("engine", [js.engines.Neighbourhood(90), js.engines.Iterative()])
def test_other_engines_agree(posterior, engine):
    # The grid is fine enough that the rows have none of the aliasing that harmonics lack.
    grid = js.Grid.gauss_legendre(7 if engine.name == "neighbourhood" else 12, radius=3000.0)
    prior = js.Prior(grid, SPECTRUM, dipole(grid))
    operator = magnetic_elements(grid, *OPERATOR.positions, 6371.2, np.repeat(list("DIF"), 40))
    data = js.Observations(operator, VALUES, StudentT(SCALE))
    exact, found = js.condition(prior, data), js.condition(prior, data, engine=engine)
    assert abs((found.mean - exact.mean) / exact.deviation).max() < 0.1
    np.testing.assert_allclose(found.deviation, exact.deviation, rtol=0.05)
    evidence = js.log_evidence(prior, data, engine=engine)
    assert evidence == pytest.approx(float(js.log_evidence(prior, data)), abs=0.2)


@pytest.mark.slow
def test_layers_trend_nuisance_and_linear_data_mix():
    random, rate = np.random.default_rng(2), js.Prior(GRID, 1e-4 * SPECTRUM)
    prior = js.Prior.stack(core=js.Prior(GRID, SPECTRUM, trend=js.Trend(dipole()[None])), rate=rate)
    places, names = (*OPERATOR.positions, 6371.2), np.repeat(list("DIF"), 40)
    years, offset = random.uniform(-9, 9, 120), 1.0 * (names == "F")[:, None]
    own = magnetic_elements(GRID, *places, names, external_degree=1)
    elements = stack(rate=weighted(own, years), core=own)
    down = magnetic(GRID, [50.0, -20, 0], [0.0, 100, 200], 6800.0, "down")
    parts = [rows_of(magnetic(GRID, *places, name)) for name in ("north", "east", "down")]
    of_down = rows_of(down)
    outside = [js.operators.external_field(1, *places, n) for n in ("north", "east", "down")]

    def predicted(x):
        core, change = ROOT @ x[:24] + (1 + x[48] / 100) * dipole(), ROOT @ x[24:48] / 100
        north, east, z = (
            part @ core + years * (part @ change) + external @ x[50:] * 30
            for part, external in zip(parts, outside, strict=True)
        )
        level = jnp.hypot(north, east)
        d, i = jnp.degrees(jnp.arctan2(east, north)), jnp.degrees(jnp.arctan2(z, level))
        made = jnp.r_[d[:40], i[40:80], jnp.hypot(level, z)[80:] + 30 * x[49]]
        return made, of_down @ core, core[::20], jnp.r_[core, change]

    truth = predicted(random.normal(size=53))
    scales = SCALE, 20.0, 3000.0
    values = [x + s * random.normal(size=x.size) for x, s in zip(truth, scales, strict=False)]
    values[2] = values[2].at[1].add(3e5)

    def loss(x):
        errors = [(v - p) / s for v, p, s in zip(values, predicted(x), scales, strict=False)]
        gaussian = jnp.r_[errors[0], errors[1], x[:48]]
        return gaussian @ gaussian / 2 - stats.t.logpdf(errors[2], 3).sum()

    sites = GRID.lat[::20], GRID.lon[::20]
    found = js.condition(
        prior,
        js.Observations(
            elements, values[0], SCALE, nuisance=offset, start=np.r_[dipole(), 0 * TRUTH]
        ),
        js.Observations(stack(core=down), values[1], 20.0),
        js.Observations.points(*sites, values[2], StudentT(3000.0, 3), layer="core"),
        js.Observations(elements, values[0], StudentT(1.0)).take(slice(0)),
    )
    best, hessian = minimum(loss, 53)
    assert abs((found.mean - predicted(best)[3]) / found.deviation).max() < 0.02
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)))[48:] * [0.01, 30, 30, 30, 30]
    expected = np.r_[1 + best[48] / 100, 30 * best[49:]]
    assert abs((found.coefficients - expected) / errors).max() < 0.02
    np.testing.assert_allclose(np.diag(found.coefficient_covariance) ** 0.5, errors, rtol=0.05)
    assert [len(own) for own in found.weights] == [120, 3, 5, 0]


def stations(count, noise):
    random = np.random.default_rng(3)
    lat, lon = random.uniform(-30, 30, (2, count))
    model = js.covariance.Matern(variance=1.0, scale=25.0, smoothness=1.5)
    prior = js.Prior(
        js.Grid.regular(6.0, bounds=(-30, 30, -30, 30)), model, trend=js.Trend.constant()
    )
    values = 5 + np.sin(lat / 12) * np.cos(lon / 15) + noise * random.normal(size=count)
    return prior, lat, lon, values


@pytest.mark.slow
@pytest.mark.parametrize(("count", "neighbours"), [(150, None), (1200, 15)])
def test_wild_point_data_count_for_next_to_nothing(count, neighbours):
    prior, lat, lon, values = stations(count, 0.05)
    wild = np.r_[4.0, -300, 1e7, np.zeros(count - 3)]
    data = js.Observations.points(lat, lon, values + wild, StudentT(0.05))
    found = js.condition(prior, data, neighbours=neighbours)
    clean = js.condition(prior, data.take(slice(3, None)))
    assert found.weights[0][:3].max() < 0.01
    assert np.sqrt(np.mean(((found.mean - clean.mean) / clean.deviation) ** 2)) < 0.15


@pytest.mark.slow
def test_many_degrees_of_freedom_are_gaussian():
    prior, lat, lon, values = stations(150, 0.05)
    heavy, plain = (
        js.Observations.points(lat, lon, values, x) for x in (StudentT(0.05, 1e7), 0.05)
    )
    assert js.log_evidence(prior, heavy) == pytest.approx(
        float(js.log_evidence(prior, plain)), abs=1e-3
    )
    found, expected = (js.validation.cross_validate(prior, data) for data in (heavy, plain))
    for name in ("prediction", "deviation"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-5)


@pytest.mark.slow
def test_cross_validation_is_near_leaving_each_datum_out():
    prior, lat, lon, values = stations(150, 0.05)
    data = js.Observations.points(lat, lon, values + 9 * (np.arange(150) == 0), StudentT(0.05))
    found = js.validation.cross_validate(prior, data)
    for i in range(4):
        there = js.condition(prior, data.take(np.arange(150) != i)).at(lat[i], lon[i])
        assert abs(found["prediction"][i] - there.mean) < 0.3 * there.deviation


@pytest.mark.slow
def test_the_evidence_has_the_gradient_of_its_differences():
    def evidence(x):
        data = js.Observations(OPERATOR, VALUES, StudentT(x[0] * SCALE, 4 * x[1]))
        return js.log_evidence(js.Prior(GRID, x[2] * SPECTRUM, x[3] * dipole()), data)

    at = np.array([1.3, 0.8, 0.7, 1.05])
    value, gradient = jax.jit(jax.value_and_grad(evidence))(at)
    assert value == pytest.approx(float(evidence(at)), abs=1e-5)
    expected = [(evidence(at + step) - evidence(at - step)) / 2e-3 for step in 1e-3 * np.eye(4)]
    np.testing.assert_allclose(gradient, expected, rtol=2e-3, atol=2e-3)


@pytest.mark.slow
def test_fit_finds_the_scale_and_the_tails():
    prior, lat, lon, values = stations(400, 0.0)
    values = values + 0.2 * np.random.default_rng(4).standard_t(2.5, 400)
    data = js.Observations.points(lat, lon, values, StudentT(0.5))
    found = js.fit(
        js.objectives.Evidence(), (prior, data), lambda m: (m[1].noise, m[1].degrees_of_freedom)
    )
    assert found.converged
    # The sampling errors of 400 draws from Student's t are about 6 % and 14 %.
    assert found.model[1].noise == pytest.approx(0.2, rel=0.2)
    assert found.model[1].degrees_of_freedom == pytest.approx(2.5, rel=0.45)


def agreement(draws, expected):
    """The largest error of the mean in standard deviations, and of the standard deviation."""
    spread = expected.std(axis=0)
    off = abs(draws.mean(axis=0) - expected.mean(axis=0)) / spread
    return off.max(), abs(draws.std(axis=0) / spread - 1).max()


@pytest.mark.slow
def test_means_and_deviations_agree_with_nuts(posterior, reference):
    expected = dipole() + nuts(lambda x: -loss_of(x), *reference[:2], 12_000) @ ROOT.T
    off, ratio = agreement(js.simulate(KEY, posterior, 8000, "auto"), expected)
    assert off < 0.2
    assert ratio < 0.15


def sparse_intensities():
    operator, values, scale, _ = survey(np.random.default_rng(5), TRUTH, 8, 30.0, names="F")
    return js.Observations(operator, values, scale)


@pytest.mark.slow
def test_the_check_catches_a_failure_and_optimising_mends_it():
    data = sparse_intensities()
    predicted = from_white(data.operator, dipole(), ROOT)

    def loss(white):
        errors = (data.values - predicted(white)) / 30
        return (errors @ errors + white @ white) / 2

    def misfit(fields):
        return np.sqrt(np.mean((data.operator(fields) - data.values) ** 2)) / 30

    with pytest.warns(JsdssimWarning, match="optimise_each=True"):
        linear = js.condition(PRIOR, data)
    optimised = js.simulate(KEY, js.condition(PRIOR, data, optimise_each=True), 2000, "auto")
    failed = misfit(js.simulate(KEY, linear, 2000, "auto"))
    expected = dipole() + nuts(lambda x: -loss(x), *minimum(loss, 24), 3000) @ ROOT.T
    assert failed == pytest.approx(linearisation_error(linear).remainder, rel=0.3)
    assert failed > 2
    assert misfit(optimised) == pytest.approx(1, abs=0.05)
    # Randomised maximum likelihood is an approximation too. A few of its draws lie far out, so the
    # worst node is judged by its 90 % interval: 10 % of bias, and 3 to 5 % of sampling error.
    widths = [np.ptp(np.quantile(x, [0.05, 0.95], axis=0), axis=0) for x in (optimised, expected)]
    assert agreement(optimised, expected)[0] < 0.3
    np.testing.assert_allclose(*widths, rtol=0.25)
    assert np.sqrt(np.mean((optimised.std(axis=0) / expected.std(axis=0) - 1) ** 2)) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "count"),
    [(None, 400), (js.engines.Neighbourhood(30), 32), (js.engines.Iterative(), 16)],
)
def test_optimising_is_exact_for_a_linear_function(engine, count):
    prior = js.Prior(GRID, SPECTRUM, trend=js.Trend(lambda lat, _: jnp.sin(jnp.radians(lat))[None]))
    down = magnetic(GRID, *OPERATOR.positions, 9000.0, "down")
    values, ones = down(TRUTH), np.ones((120, 1))
    other = js.Observations.points([10.0, -33, 70], [5.0, 99, 7], [1e4, 2e5, -5e5], 3e3)
    exact = js.condition(prior, js.Observations(down, values, 300.0, nuisance=ones), other)
    data = js.Observations(non_linear(lambda z: 2 * z, down, nuisance=[ones]), 2 * values, 600.0)
    posterior = js.condition(prior, data, other, engine=engine, optimise_each=True)
    standard = (js.simulate(KEY, posterior, count, count) - exact.mean) / exact.deviation
    assert abs(standard.mean(axis=0)).max() < 4 / count**0.5
    # About a dozen of the nodes are independent.
    assert standard.std() == pytest.approx(1, abs=4 / (24 * count) ** 0.5)


@pytest.mark.slow
def test_the_papers_grid_from_directions_and_intensities(data_file):
    grid = js.Grid.gauss_legendre(31, radius=3480.0)
    gauss = js.io.read_coefficients(data_file("Julien_Gauss_JFM_E-8_snap.dat")).coeffs[:, :31, :31]
    truth, trained = js.harmonics.from_gauss(grid, gauss), js.Prior.from_gauss(grid, gauss)
    prior = js.Prior(grid, trained.covariance, dipole(grid, np.sign(gauss[0, 1, 0]) * 3e4))
    operator, values, scale, _ = survey(np.random.default_rng(0), truth, 400, 50.0, grid, 0.05)
    posterior = js.condition(prior, js.Observations(operator, values, StudentT(scale)))
    even = js.Grid.equal_area(2000)
    surface = magnetic(grid, even.lat, even.lon, 6371.2)
    drawn = surface(js.simulate(KEY, posterior, 200, "auto"))
    error = np.sqrt(np.mean((drawn.mean(axis=0) - surface(truth)) ** 2))
    assert error < 70
    assert 0.7 < error / np.sqrt(drawn.var(axis=0).mean()) < 1.3


@pytest.mark.slow
def test_a_start_without_a_direction_is_an_error(posterior):
    zero = js.Prior(GRID, SPECTRUM + js.covariance.Spectral(np.r_[0, 1e11]))
    with pytest.raises(InputError, match=r"undefined.*at the start.*axial dipole"):
        js.condition(js.Prior(GRID, SPECTRUM), DATA)
    found = js.condition(zero, js.Observations(OPERATOR, VALUES, StudentT(SCALE), start=dipole()))
    assert abs((found.mean - posterior.mean) / posterior.deviation).max() < 0.1


@pytest.mark.slow
def test_no_convergence_is_an_error(monkeypatch):
    monkeypatch.setattr("jsdssim.inference.approximate.gauss_newton.MOST_STEPS", 2)
    with pytest.raises(ConvergenceError, match="Start nearer"):
        js.condition(PRIOR, DATA)


def test_what_cannot_be_honoured_is_refused():
    histogram = js.Histogram(np.asarray(TRUTH - dipole()))
    direct = js.Prior(GRID, SPECTRUM, dipole(), js.LookupTable.from_training(histogram))
    plain = js.Observations.points([0.0], [0.0], [1.0], 1.0)
    with pytest.raises(UnsupportedError, match="only linear data"):
        js.condition(js.CopulaPrior(GRID, SPECTRUM, histogram), DATA)
    for call, message in (
        (lambda: js.condition(direct, DATA, optimise_each=True), "without_table"),
        (lambda: js.condition(PRIOR, plain, optimise_each=True), "there are none"),
        (lambda: js.condition(PRIOR, js.Observations(OPERATOR, VALUES, 0.0)), "no noise"),
        (lambda: js.Observations(plain.operator, [1.0], 1.0, start=TRUTH), "is linear"),
        (lambda: StudentT(np.eye(2)), "independent"),
        (lambda: StudentT(0.0), "positive"),
        (lambda: StudentT(1.0, -1), "positive"),
    ):
        with pytest.raises(InputError, match=message):
            call()
