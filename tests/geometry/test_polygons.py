"""Polygons against Shapely, and means over them against closed forms."""

import numpy as np
import pytest
import shapely
from scipy import integrate

import jsdssim as js
from jsdssim.errors import InputError
from jsdssim.geometry import Polygon
from jsdssim.geometry.polygons import in_polygons

RANDOM = np.random.default_rng(0)
LAT, LON = RANDOM.uniform(-90, 90, 20_000), RANDOM.uniform(-180, 180, 20_000)
ISLANDS = shapely.union_all(shapely.buffer(shapely.points(LON[:60] / 2, LAT[:60] / 2), 9))


@pytest.mark.parametrize("turn", [0, 150])
def test_parts_and_holes_agree_with_shapely_across_any_meridian(turn):
    shape = ISLANDS.difference(shapely.Point(LON[0] / 2, LAT[0] / 2).buffer(3))
    wrapped = shapely.transform(shape, lambda xy: (xy + np.array([turn + 180, 180])) % 360 - 180)
    inside = in_polygons([wrapped], LAT, LON + turn)
    np.testing.assert_array_equal(inside, shapely.contains_xy(shape, LON, LAT))


@pytest.mark.parametrize(
    ("lat", "lon", "expected"),
    [
        ([-10, -10, 20, 20], [-180, 180, 180, -180], (LAT > -10) & (LAT < 20)),
        ([60, 60, 60], [0, 120, 240], LAT > 60),
        ([-70] * 4 + [-90] * 2, [-180, -60, 60, 180, 180, -180], LAT < -70),
        ([0, 0, 9, 9], [170, -170, -170, 170], (abs(LON) > 170) & (abs(LAT - 4.5) < 4.5)),
    ],
)
def test_bands_caps_and_the_date_line(lat, lon, expected):
    np.testing.assert_array_equal(Polygon(lat, lon).contains(LAT, LON), expected)


def test_means_are_those_of_the_integrals():
    grid = js.Grid.gauss_legendre(32)
    lat, lon = np.radians([grid.lat, grid.lon])

    def field(lon, lat):
        return np.sin(lat) + np.cos(lat) ** 2 * np.sin(2 * lon + 1)

    def over_triangle(f):
        return integrate.dblquad(
            lambda x, y: f(x, y) * np.cos(y), 0, 1, -0.5, lambda y: 1.5 - 2 * y
        )[0]

    triangle = Polygon(*np.degrees([[0, 0, 1], [-0.5, 1.5, -0.5]]))
    speck = shapely.Point(30, 40).buffer(0.001, 500)
    means = js.operators.polygon_average(grid, [triangle, Polygon([60] * 3, [0, 120, 240]), speck])
    expected = [over_triangle(field) / over_triangle(lambda x, y: 1), (1 + 0.75**0.5) / 2]
    expected.append(field(*np.radians([30, 40])))
    np.testing.assert_allclose(means(field(lon, lat)), expected, atol=1e-4)


def test_bad_polygons_are_refused():
    grid = js.Grid.regular(2.0, bounds=(0, 20, 0, 20))
    with pytest.raises(InputError, match="Polygon 0 leaves the region"):
        js.operators.polygon_average(grid, shapely.box(5, 5, 40, 10))
    with pytest.raises(InputError, match="Polygon 0 has no area"):
        js.operators.polygon_average(grid, Polygon([5, 5, 5], [1, 2, 3]))
    with pytest.raises(InputError, match="must be a polygon, not a Point"):
        js.operators.polygon_average(grid, shapely.Point(5, 5))
    with pytest.raises(InputError, match="lat must be between"):
        Polygon([0, 0, 5e6], [0, 1, 1])
