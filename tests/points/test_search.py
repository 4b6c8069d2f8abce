"""The automatic model, against dense formulae and on fields whose covariance is known."""

import dataclasses

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jsdssim as js
from jsdssim import covariance as cov
from jsdssim import points
from jsdssim.geometry import Sites
from jsdssim.geometry.coverage import host_vectors
from jsdssim.points.search import levels, likelihood, variance
from jsdssim.points.search.candidates import OWN_PLACE, Candidate, Sample
from jsdssim.workflow.interpolation.account import structures

NUMBERS = np.array([[-3, 0, 0, 0, 0], [-1, 0.2, 0.3, 0.4, -0.5], [-0.5, 2, -0.6, -0.3, 0.2]])


def places(random, count, west=170):
    return random.uniform(30, 50, count), random.uniform(west, west + 25, count)


def draw(random, model, lat, lon):
    return np.linalg.cholesky(model.matrix(Sites.at(lat, lon))) @ random.normal(size=lat.size)


def candidate_and_sample(centre, count):
    random = np.random.default_rng(0)
    lat, lon = places(random, count)
    local = js.geometry.Raster([30, 50], [170, 195], [[0.5, 1], [2, 3]])
    free = np.ones((3, 5), bool)
    free[0, 1:], free[1:, 4] = False, centre is not None
    candidate = Candidate(NUMBERS, free, NUMBERS, centre, np.array([True, True, False]))
    values, design = random.normal(size=count), np.column_stack([np.ones(count), lat / 40])
    factor, zeros = np.sqrt(np.asarray(local(lat, lon))), np.zeros(count)
    xyz, no_ties = host_vectors(lat, lon), np.zeros((0, 2))
    sample = Sample(xyz, values, zeros + 0.01, design, factor, zeros, values, no_ties)
    matrix = candidate.covariance(1.0, local).matrix(Sites.at(lat, lon)) + 0.01 * np.eye(count)
    return candidate, sample, np.asarray(matrix)


@pytest.mark.parametrize("separable", [False, True])
def test_a_candidate_in_time_has_the_covariance_and_the_slopes_that_it_claims(separable):
    random, rows = np.random.default_rng(0), np.arange(40)[None]
    (lat, lon), time = np.tile(places(random, 10), 4), random.random(40)
    numbers = np.c_[[*NUMBERS, [-1, OWN_PLACE, np.log(0.5), 0, 0]], [0, -1, 0.5, 0.2]]
    free = np.ones((4, 6), bool)
    free[0, 1:] = free[3, 1:5] = False
    candidate = Candidate(numbers, free, numbers, (40.0, -177.0), np.zeros(4, bool), separable)
    zeros = np.zeros(40)
    sample = Sample(host_vectors(lat, lon), *[zeros] * 7, time)
    own, *slopes = (m[0] for m in candidate.matrices(sample, rows, slopes=True))
    handed = candidate.covariance(1.0, None, 7.0).matrix(Sites.at(lat, lon, time=7 * time))
    assert_allclose(own, handed, atol=1e-3)
    for slope, nudge in zip(slopes, 1e-5 * np.eye(free.sum()), strict=True):
        moved = next(candidate.at(numbers[free] + nudge).matrices(sample, rows))[0]
        assert_allclose((moved - own) / 1e-5, slope, atol=1e-4)


@pytest.mark.parametrize("centre", [(40.0, -177.0), None])
def test_a_candidate_is_the_covariance_that_it_hands_over(centre):
    candidate, sample, matrix = candidate_and_sample(centre, 40)
    own, *slopes = (m[0] for m in candidate.matrices(sample, np.arange(40)[None], slopes=True))
    assert_allclose(own, matrix, atol=1e-3)  # The handed model is rounded.

    random = np.random.default_rng(0)
    terms = levels.blocks_of(sample.xyz, levels.levels_of(sample.xyz, 30, random), random)
    terms = likelihood._parts(sample, terms)
    point = likelihood._evaluate(candidate, sample, terms, 1.0)
    inverse, design = np.linalg.inv(own), sample.design
    best = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ sample.values)
    density = stats.multivariate_normal.logpdf(sample.values, design @ best, own)
    assert_allclose(point.amplitudes, best)
    assert point.loss == pytest.approx(-density - 20 * np.log(2 * np.pi))
    fisher = np.einsum("pij,qji->pq", inverse @ slopes, inverse @ slopes) / 2
    assert_allclose(point.information, fisher + likelihood._prior(candidate, 1.0)[2], atol=1e-9)

    kept = np.array([np.arange(32) % 3 > 0])
    few = Sample(*(column[:32] for column in sample[:-1]))
    inverse = np.linalg.inv(own[:32, :32][np.ix_(kept[0], kept[0])])
    expected = abs(inverse @ few.values[kept[0]]) / np.sqrt(np.diag(inverse))
    found = variance.misses(candidate, few, np.zeros(2), kept)[kept]
    assert_allclose(np.sort(found)[:-1], np.sort(expected)[:-1])


def test_the_likelihood_of_blocks_has_the_right_gradient():
    candidate, sample, _ = candidate_and_sample((40.0, -177.0), 40)
    terms = likelihood._parts(sample, [levels.Blocks(np.arange(40).reshape(2, 20), 6)])
    x, step = NUMBERS[candidate.free], 1e-5 * np.random.default_rng(1).normal(size=11)
    below, here, above = (
        likelihood._evaluate(candidate.at(x + s * step), sample, terms, 1.0) for s in (-1, 0, 1)
    )
    assert here.gradient @ step == pytest.approx((above.penalised - below.penalised) / 2, rel=1e-5)


def test_blocks_never_repeat_a_site_however_the_sites_crowd():
    random = np.random.default_rng(0)
    spread = 10.0 ** random.integers(-6, 1, 1500)
    xyz = host_vectors(spread * random.normal(size=1500), spread * random.normal(size=1500))
    level = levels.levels_of(xyz, 10, random)
    rows = [row for term in levels.blocks_of(xyz, level, random) for row in term.members]
    rows += list(levels.neighbours_of(xyz[:50], xyz, level, np.arange(1500) >= 50, 63))
    assert len(rows) > 100 and all(np.unique(row).size == row.size for row in rows)


def predicted(model, lat, lon, values):
    return points.predict(model, points.merge(lat, lon, values))


@pytest.mark.parametrize("smoothness", [0.5, pytest.param(1.5, marks=pytest.mark.slow)])
def test_a_stationary_isotropic_field_gets_the_plain_model(smoothness):
    random = np.random.default_rng(0)
    lat, lon = places(random, 250)
    values = 1e-9 * draw(random, cov.Matern(1, 3, smoothness) + cov.Nugget(0.01), lat, lon)
    model = points.choose_model(points.merge(lat, lon, values))
    assert (model.covariance.isotropic, model.trend) == (True, None)
    assert len(list(structures(model.covariance))) == 2 and len(model.steps) >= 5
    assert points.in_gaps(model).coverage(0.9) == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / 200))


@pytest.mark.slow
def test_intervals_hold_where_the_field_is_calm_and_where_it_is_rough():
    random = np.random.default_rng(0)
    lat, lon = places(random, 2800)
    deviation = 5 ** ((lon - 170) / 25)
    values = deviation * draw(random, cov.Exponential(1, 2) + cov.Nugget(0.05), lat, lon)
    model = points.choose_model(points.merge(lat[:1000], lon[:1000], values[:1000]))
    order = 1000 + np.argsort(deviation[1000:])
    inside = predicted(model, lat[order], lon[order], values[order]).inside(0.9)
    print(inside.reshape(3, -1).mean(axis=1))
    assert model.variance_map is not None
    assert_allclose(inside.reshape(3, -1).mean(axis=1), 0.9, atol=0.05)
    plain = dataclasses.replace(model, covariance=cov.Exponential(values.var(), 2))
    assert predicted(plain, lat[order], lon[order], values[order]).inside(0.9)[:600].mean() > 0.95


@pytest.mark.slow
def test_anisotropy_two_scales_and_a_plane_are_found():
    random = np.random.default_rng(0)
    lat, lon = places(random, 1000)
    sloping = draw(random, cov.Matern(1, 1.0) + cov.Nugget(0.05), lat, lon) + 0.5 * lat
    model = points.choose_model(points.merge(lat, lon, sloping), targets=([25, 55], [180, 180]))
    assert model.plane is not None and model.amplitudes[2] == pytest.approx(0.5, abs=0.06)

    truth = cov.Anisotropic(cov.Matern(1, 4, 1.0), 0.3, 120, (40, 182.5)) + cov.Nugget(0.01)
    model = points.choose_model(points.merge(lat, lon, draw(random, truth, lat, lon)))
    _, (*_, smoothness, ratio, azimuth, _) = structures(model.covariance)
    # Three standard errors, as the exact likelihood gives them.
    assert abs(smoothness - 1) < 0.25 and abs(ratio - 0.3) < 0.05 and abs(azimuth - 120) < 3

    truth = cov.Matern(1, 0.5, 2.5) + cov.Matern(3, 8, 2.5) + cov.Nugget(0.01)
    model = points.choose_model(points.merge(lat, lon, draw(random, truth, lat, lon)))
    short, long = sorted(row[2] for row in structures(model.covariance) if row[2])
    assert 0.3 < short < 0.8 and 4 < long < 16


@pytest.mark.parametrize(
    ("lat", "lon"),
    [
        (np.arange(5.0), np.zeros(5)),
        (np.zeros(110), np.arange(110) * 3.0),
        (np.linspace(80, 90, 110), np.arange(110) * 137.5 % 360),
        (np.arange(110) // 10 * 1e-5, np.arange(110) % 10 * 1e-5),
    ],
    ids=["five", "equator", "pole", "metres"],
)
def test_awkward_layouts_get_a_sound_model(lat, lon):
    values = np.sin(np.arange(lat.size) / 3) + 0.1 * np.random.default_rng(0).normal(size=lat.size)
    model = points.choose_model(points.merge(lat, lon, values), targets=(lat, lon))
    trial = points.in_gaps(model)
    assert np.isfinite(trial.mean).all() and (trial.deviation > 0).all()
    assert trial.coverage(0.9) > 0.7


def test_the_variance_map_is_one_value_at_a_pole_and_has_no_seam():
    lat, lon = dense.random_places(np.random.default_rng(0), 2000)
    smoother = variance.Smoother(points.merge(lat, lon, lat))
    wanted = 2 + np.cos(np.radians(lat)) * np.cos(np.radians(lon - 170))
    (means,) = smoother.means(wanted, np.ones(2000, bool), np.array([5.0]))
    assert_allclose(smoother.raster(means)(lat, lon), smoother.at_sites(means))
    assert_allclose(smoother.at_sites(means) * wanted.mean(), wanted, atol=0.2)
    assert np.ptp(means[[0, -1]], axis=1).max() < 1e-9
