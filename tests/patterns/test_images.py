"""The training image and the stencil, which need no training."""

import numpy as np
import pytest

import jsdssim as js
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry.coverage import around, host_vectors
from jsdssim.patterns.image import Examples, Splines
from jsdssim.patterns.stencil import Stencil

GRID, FINE = js.Grid.equal_area(400), js.Grid.regular(6.0)
NODES = host_vectors(GRID.lat, GRID.lon)


def smooth(places):
    x, y, z = np.moveaxis(places, -1, 0)
    return np.sin(3 * x + y) + z * y


def on(grid):
    return smooth(host_vectors(grid.lat, grid.lon))


def with_poles_and_both_edges():
    lat, lon = np.meshgrid(np.arange(-90, 91, 6), np.arange(-180, 181, 6), indexing="ij")
    return js.Grid.from_points(lat.ravel(), lon.ravel())


def test_no_third_class_comes_between_two_that_meet():
    lat, lon = np.asarray(FINE.lat), np.asarray(FINE.lon)
    image = np.where(lat > 70, 1.0, np.where(lon < 180, 0.0, 2.0))
    prior = js.PatternPrior(GRID, FINE, image, keep="latitude", distortion=0)
    south = np.asarray(GRID.sites.xyz)[np.asarray(GRID.lat) < 50]
    assert np.unique(prior.examples().at(south, 4)).tolist() == [0, 2]
    on_class, between = (js.Observations.points([0], [0], [x]) for x in (2.0, 0.5))
    assert prior._classes_for((on_class,)).tolist() == [0, 1, 2]
    assert prior._classes_for((between,)) is None


@pytest.mark.parametrize(
    "grid",
    [FINE, js.Grid.gauss_legendre(30), js.Grid.healpix(12), with_poles_and_both_edges()],
    ids=lambda grid: grid.kind,
)
def test_an_image_is_read_right_over_the_poles_and_the_seam(grid):
    lat, lon = np.meshgrid([-90, -89, -30, 0, 88, 90], [0, 0.5, 100, 180, 359.5])
    places = host_vectors(lat, lon)
    found = Splines.of(grid, on(grid)[None], 10.0).at(0, places)
    np.testing.assert_allclose(found, smooth(places), atol=0.01)


def test_free_copies_favour_no_latitude_and_kept_ones_keep_it():
    height = Splines.of(FINE, host_vectors(FINE.lat, FINE.lon)[None, :, 2], 10.0)
    free = Examples(height, None, 0.15, 0).at(NODES, 400)
    # Each node sees a uniform value in (-1, 1); the bounds are 4.5 standard errors.
    assert abs(free.mean(axis=0)).max() < 4.5 * np.sqrt(1 / 3 / 400)
    assert abs((free**2).mean(axis=0) - 1 / 3).max() < 4.5 * np.sqrt(4 / 45 / 400)
    kept = Examples(height, "latitude", 0.0, 0).at(NODES, 3)
    np.testing.assert_allclose(kept, np.tile(NODES[:, 2], (3, 1)), atol=0.005)


def test_the_stencil_is_the_same_ring_at_every_node():
    angle, azimuth = np.radians(GRID.spacing), np.arange(6) * np.pi / 3
    ring = Stencil.on(NODES).first_ring(NODES[:, 0] + NODES[:, 2])
    places = around(NODES[:, None], angle, azimuth)
    np.testing.assert_allclose(ring.T, places[..., 0] + places[..., 2], atol=0.2 * angle)


def test_the_gaussian_model_has_the_moments_of_the_image():
    z = host_vectors(FINE.lat, FINE.lon)[:, 2]
    prior = js.PatternPrior(GRID, FINE, 5 + 3 * z**2, distortion=0)
    lags = np.array([0, 30, 90.0])
    legendre = 1.5 * np.cos(np.radians(lags)) ** 2 - 0.5
    assert prior.mean == pytest.approx(6, abs=1e-3)
    np.testing.assert_allclose(prior.covariance(lags), 4 / 5 * legendre, atol=2e-3)
    assert type(prior.without_table()) is js.Prior


REGION = js.Grid.regular(2.0, bounds=(0, 40, 0, 40))
COARSE = js.Grid.regular(20.0)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"image": np.full(FINE.size, 7.0)}, "image 0 is constant"),
        ({"image": [on(FINE), np.zeros(FINE.size)]}, "image 1 is constant"),
        ({"image": np.where(FINE.lat > 85, np.nan, on(FINE))}, "has gaps: 60 of 1,800"),
        ({"image": np.ma.masked_where(FINE.lat > 85, on(FINE))}, "has gaps: 60 of 1,800"),
        ({"image": on(GRID)}, "one value per node of training_grid"),
        ({"training_grid": COARSE, "image": on(COARSE)}, "coarser than the grid"),
        ({"training_grid": REGION, "image": on(REGION)}, "must cover the whole sphere"),
        ({"keep": "north"}, "keep must be"),
        ({"distortion": 0.5}, "distortion must be"),
        ({"sampling_steps": 2}, "sampling_steps"),
        ({"grid": None}, "grid must be one Grid"),
    ],
)
def test_what_cannot_be_learnt_from_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        js.PatternPrior(**{"grid": GRID, "training_grid": FINE, "image": on(FINE)} | changes)


def test_a_region_cannot_be_simulated():
    with pytest.raises(UnsupportedError, match="needs a global grid"):
        js.PatternPrior(js.Grid.regular(8.0, bounds=(0, 40, 0, 40)), FINE, on(FINE))
