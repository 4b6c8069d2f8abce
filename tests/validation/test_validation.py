import jax
import numpy as np
import pytest
from dense import angles, random_places
from matplotlib.figure import Figure
from scipy import integrate, stats

import jsdssim as js
from jsdssim import validation
from jsdssim.engines.neighbourhood.search import nearest_outside
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import unit_vectors

GRID = js.Grid.gauss_legendre(5)
MODEL = js.covariance.Exponential(2.0, 40.0)
PRIOR = js.Prior(GRID, MODEL, 0.5)
RNG = np.random.default_rng(0)
N = 36
LAT, LON = random_places(RNG, N)
VALUES, NOISE = RNG.normal(3, 1, N), RNG.uniform(0.1, 0.5, N)
DATA = js.Observations.points(LAT, LON, VALUES, NOISE)
COVARIANCE = 2 * np.exp(-angles(LAT, LON, LAT, LON) / 40) + np.diag(NOISE**2)
KEY = jax.random.key(0)


def left_out(covariance, residual, design, block):
    """Really leave each block out, and solve the bordered kriging system of the rest."""
    errors, variances, p = np.zeros(len(block)), np.zeros(len(block)), design.shape[1]
    for i in range(len(block)):
        rest = block != block[i]
        system = np.block(
            [[covariance[np.ix_(rest, rest)], design[rest]], [design[rest].T, np.zeros((p, p))]]
        )
        right = np.r_[covariance[rest, i], design[i]]
        weights = np.linalg.solve(system, right)
        errors[i] = residual[i] - weights[: rest.sum()] @ residual[rest]
        variances[i] = covariance[i, i] - weights @ right
    return errors, np.sqrt(variances)


@pytest.mark.parametrize(
    ("blocks", "neighbours", "trend"),
    [
        (None, None, False),
        (None, None, True),
        (60.0, None, True),
        (None, N, True),
        (60.0, N, False),
    ],
)
def test_closed_forms_match_really_leaving_data_out(blocks, neighbours, trend):
    prior = js.Prior(GRID, MODEL, 0.5, trend=js.Trend.harmonics(1) if trend else None)
    design = np.c_[np.ones(N), unit_vectors(LAT, LON)][:, : 4 * trend]
    scores = validation.cross_validate(prior, DATA, blocks=blocks, neighbours=neighbours)
    block = np.arange(N) if blocks is None else validation.spatial_blocks(LAT, LON, blocks)
    errors, deviations = left_out(COVARIANCE, VALUES - 0.5, design, block)
    np.testing.assert_allclose(scores.error, errors, atol=1e-6)
    np.testing.assert_allclose(scores.deviation, deviations, rtol=1e-6)
    np.testing.assert_array_equal(scores.lat, LAT)


def test_one_large_block_among_single_data():
    block = np.maximum(np.arange(N) - N // 2, 0)
    scores = validation.cross_validate(js.Prior(GRID, MODEL, 0.5), DATA, blocks=block)
    errors, deviations = left_out(COVARIANCE, VALUES - 0.5, np.zeros((N, 0)), block)
    np.testing.assert_allclose(scores.error, errors, atol=1e-6)
    np.testing.assert_allclose(scores.deviation, deviations, rtol=1e-6)


def test_integral_data_with_labels_and_a_nuisance_term():
    matrix = np.random.default_rng(1).normal(size=(N, GRID.size))
    data = js.Observations(matrix, VALUES, NOISE, nuisance=np.ones((N, 1)))
    labels = np.array(list("abc") * (N // 3))
    scores = validation.cross_validate(PRIOR, data, blocks=labels)
    nodes = 2 * np.exp(-angles(GRID.lat, GRID.lon, GRID.lat, GRID.lon) / 40)
    covariance, residual = (
        matrix @ nodes @ matrix.T + np.diag(NOISE**2),
        VALUES - 0.5 * matrix.sum(1),
    )
    expected = left_out(covariance, residual, np.ones((N, 1)), labels)
    np.testing.assert_allclose([scores.error, scores.deviation], expected, rtol=1e-6)
    with pytest.raises(InputError, match="no positions"):
        validation.cross_validate(PRIOR, data, blocks=30.0)
    with pytest.raises(UnsupportedError, match="point data"):
        validation.cross_validate(PRIOR, data, neighbours=5)
    offset = js.Observations(matrix, VALUES, NOISE, nuisance=(labels == "a")[:, None])
    with pytest.raises(InputError, match="do not determine the trend or nuisance"):
        validation.cross_validate(PRIOR, offset, blocks=labels)


@pytest.mark.parametrize("size", [3.0, 25.0, 100.0])
def test_neighbours_outside_a_block_are_the_nearest(size):
    lat, lon = random_places(np.random.default_rng(2), 900)
    block = np.unique(validation.spatial_blocks(lat, lon, size), return_inverse=True)[1]
    lags = np.where(block[:, None] == block, np.inf, angles(lat, lon, lat, lon))
    found = nearest_outside(np.asarray(unit_vectors(lat, lon)), block, 7)
    np.testing.assert_array_equal(found, np.argsort(lags, axis=1)[:, :7])


def test_gaussian_scores_match_their_definitions():
    scores = validation.score_gaussian([1.0, 4.0], 0.5, [2.0, 1.0], levels=[0.1, 0.5, 0.9999])
    cdf = stats.norm(0.5, 2).cdf
    below = integrate.quad(lambda x: cdf(x) ** 2, -np.inf, 1)[0]
    above = integrate.quad(lambda x: (1 - cdf(x)) ** 2, 1, np.inf)[0]
    assert scores.crps[0] == pytest.approx(below + above)
    np.testing.assert_array_equal(scores.coverage, [0, 0.5, 1])
    np.testing.assert_array_equal(scores.standardised, [0.25, 3.5])


def test_small_ensembles_are_scored_without_bias():
    draws = np.random.default_rng(3).normal(size=(10, 40_000))
    scores = validation.score_ensemble(draws[0], draws[1:])
    assert abs(scores.mean_crps - 1 / np.sqrt(np.pi)) < 4 * scores.crps.std() / 200
    np.testing.assert_allclose(scores.coverage, scores.level, atol=4 * 0.5 / 200)
    assert validation.score_ensemble([2.5], [[1.0], [2.0], [3.0]])["rank"] == 2


@pytest.fixture(scope="module")
def mixed():
    matrix = np.random.default_rng(4).normal(size=(6, GRID.size))
    exact = js.Observations.points(GRID.lat[:15], GRID.lon[:15], np.ones(15))
    return DATA, exact, js.Observations(matrix, np.zeros(6), 0.5 * np.eye(6) + 0.4)


@pytest.mark.slow
def test_the_gaussian_posterior_is_calibrated_and_a_wrong_prior_is_not(mixed):
    right = validation.calibrate(KEY, PRIOR, *mixed, n_truths=50)
    assert np.all(abs(right.coverage - right.level) < 4 * right.coverage_error)
    assert np.all(abs(right.frequency - 1 / 20) < 4 * right.frequency_error)
    assert right.coverage_error.max() < 0.03
    wild = js.Prior(GRID, js.covariance.Exponential(8.0, 40.0), 0.5)
    wrong = validation.calibrate(KEY, PRIOR, *mixed, n_truths=50, truth=wild)
    assert wrong.coverage.sel(level=0.9) < 0.75 and wrong.frequency[[0, -1]].min() > 0.1
    bars = js.plot.rank_histogram(wrong, ax=Figure().add_subplot()).patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], 100 * wrong.frequency)


@pytest.mark.slow
def test_calibration_serves_layers_trends_and_copulas():
    trended = js.Prior(GRID, MODEL, trend=js.Trend.constant())
    on_first = js.Observations.points(LAT, LON, VALUES, NOISE, layer="a")
    copula = js.CopulaPrior(GRID, js.covariance.Exponential(0.36, 40.0), stats.lognorm(0.5))
    exact = js.Observations.points(LAT, LON, np.ones(N))
    for prior, data in ((js.Prior.stack(a=trended, b=PRIOR), on_first), (copula, exact)):
        result = validation.calibrate(KEY, prior, data, n_truths=12).sel(level=0.8)
        assert abs(result.coverage - 0.8) < 4 * result.coverage_error < 0.2


def test_the_charts_show_the_scores():
    scores = validation.cross_validate(PRIOR, DATA)
    axes = Figure().subplots(3)
    found = js.plot.coverage(scores, ax=axes[0]).lines[1].get_ydata()
    np.testing.assert_allclose(found.astype(float), 100 * scores.coverage)
    np.testing.assert_allclose(js.plot.predictions(scores, ax=axes[1]).lines[0].get_ydata(), VALUES)
    density, edges, _ = js.plot.standardised_errors(scores, ax=axes[2]).patches[0].get_data()
    assert density @ np.diff(edges) == pytest.approx(1)
    with pytest.raises(InputError, match=r"validation\.calibrate"):
        js.plot.rank_histogram(scores)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: validation.cross_validate(PRIOR), "at least two data"),
        (lambda: validation.cross_validate(PRIOR, DATA, blocks=np.ones(N)), "different blocks"),
        (lambda: validation.cross_validate(PRIOR, DATA, blocks=[1, 2]), "one label per datum"),
        (lambda: validation.cross_validate(PRIOR, DATA, blocks=500), "degrees across"),
        (lambda: validation.cross_validate(PRIOR, DATA, levels=[90]), "For 90 %"),
        (lambda: validation.score_gaussian([1.0], 0, 0), "deviation must be positive"),
        (lambda: validation.score_ensemble([1.0, 2.0], np.ones((2, 3))), "one column per value"),
        (lambda: validation.calibrate(KEY, PRIOR, truth=np.ones(GRID.size)), "truth must be"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.slow
def test_offsets_with_a_prior_are_drawn_for_each_truth():
    grid = js.Grid.equal_area(40)
    options = {"nuisance": np.eye(40), "nuisance_deviation": 1.0}
    data = js.Observations.points(grid.lat, grid.lon, np.zeros(40), 0.01, **options)
    prior = js.Prior(grid, js.covariance.Exponential(1.0, 10.0))
    found = js.validation.calibrate(jax.random.key(0), prior, data, n_truths=30)
    assert (abs(found["coverage"] - found["level"]) < 4 * found["coverage_error"]).all()
