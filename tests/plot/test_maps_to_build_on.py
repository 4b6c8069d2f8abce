"""Maps with gaps, labels and other axes, and what users draw on them."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jsdssim as js
from jsdssim import plot
from jsdssim.errors import InputError

GRID = js.Grid.gauss_legendre(30)
LAT, LON = np.array([10.0, -35, 62, 5, -70]), np.array([20.0, -179, 100, -60, 170])


def pattern(lat, lon):
    lat, lon = np.radians(np.asarray(lat)), np.radians(np.asarray(lon))
    return np.sin(lat) + np.cos(lat) * np.sin(lon + 1)


def axes(**options):
    return Figure().add_subplot(**options)


def painted(ax, lat, lon):
    """The map's value under each point."""
    image = ax.images[0]
    x, y = (plot.degrees(ax) - ax.transData).transform(np.column_stack([lon, lat])).T
    (left, right, bottom, top), pixels = image.get_extent(), image.get_array().filled(np.nan)
    shares = (y - bottom) / (top - bottom), (x - left) / (right - left)
    return pixels[
        tuple((share * n).astype(int) for share, n in zip(shares, pixels.shape, strict=True))
    ]


@pytest.mark.parametrize(
    "grid", [GRID, js.Grid.regular(5), js.Grid.equal_area(1500), js.Grid.healpix(12)]
)
@pytest.mark.parametrize("as_region", [False, True])
def test_a_map_is_blank_on_land_and_right_at_sea(grid, as_region):
    land, values = grid.in_cap(5, -60, 25), pattern(grid.lat, grid.lon)
    given = (
        (grid.region(~land), values[~land]) if as_region else (grid, np.ma.array(values, mask=land))
    )
    expected = np.where(LON == -60, np.nan, pattern(LAT, LON))
    assert_allclose(painted(plot.field_map(*given, ax=axes()), LAT, LON), expected, atol=0.02)


def test_a_data_array_is_placed_by_its_coordinates():
    lat, lon = np.arange(-87.5, 90, 5), np.arange(-177.5, 180, 5)
    own = xr.DataArray(pattern(lat, lon[:, None]), {"longitude": lon, "latitude": lat}, name="sst")
    ax = plot.field_map(own.assign_attrs(units="K"), ax=axes())
    assert_allclose(painted(ax, LAT, LON), pattern(LAT, LON), atol=0.02)
    assert ax.figure.axes[1].get_xlabel() == "sst (K)"
    north = plot.field_map(js.Grid.regular(5), own.sel(latitude=slice(0, 90)), ax=axes())
    expected = np.where(LAT > 0, pattern(LAT, LON), np.nan)
    assert_allclose(painted(north, LAT, LON), expected, atol=0.02)
    with pytest.raises(InputError, match="not the grid's nodes"):
        plot.field_map(GRID, own, ax=axes())
    with pytest.raises(InputError, match=r"several along \['time'\]"):
        plot.field_map(own.expand_dims(time=2), ax=axes())


def test_cartopys_axes_keep_their_projection_and_extent():
    crs = pytest.importorskip("cartopy.crs")
    ax = plot.field_map(GRID, pattern(GRID.lat, GRID.lon), ax=axes(projection=crs.Robinson(180)))
    assert_allclose(painted(ax, LAT, LON), pattern(LAT, LON), atol=0.02)
    theirs = ax.projection.transform_points(crs.PlateCarree(), LON, LAT)[:, :2]
    assert_allclose(plot.add_points(ax, LAT, LON).get_offsets(), theirs, atol=1)
    (close := axes(projection=crs.Mercator())).set_extent([0, 40, 0, 30], crs.PlateCarree())
    before = close.get_extent()
    plot.field_map(GRID, pattern(GRID.lat, GRID.lon), contours=3, ax=close)
    assert_allclose(close.get_extent(), before)
    assert_allclose(painted(close, LAT[:1], LON[:1]), pattern(LAT[0], LON[0]), atol=0.02)


def test_levels_step_the_colours_and_contours_lie_on_their_value():
    ax = plot.polar_map(GRID, GRID.lat, levels=[50, 60, 80, 90], contours=[70], ax=axes())
    assert len({tuple(ax.images[0].to_rgba(x)) for x in (51.0, 59.0, 61.0, 79.0, 85.0)}) == 3
    (line,) = ax.collections[0].get_paths()
    assert_allclose(np.hypot(*line.vertices.T), 2 * np.sin(np.radians(10)), rtol=0.01)


def test_points_lines_and_arrows_are_given_in_degrees():
    ax = plot.polar_map(GRID, GRID.lat, angle=90, ax=axes())
    # On Lambert's map, a colatitude lies at its chord from the centre, and 0°E is down.
    dots = plot.add_points(ax, [30, 0], [0, 90], [45.0, 0])
    assert_allclose(dots.get_offsets(), [[0, -1], [2**0.5, 0]], atol=1e-9)
    assert dots.norm is ax.images[0].norm
    over_the_pole = plot.add_line(ax, [30, 30], [0, 180]).get_xydata()
    assert abs(over_the_pole[:, 0]).max() < 1e-9 and len(over_the_pole) > 100
    arrows = plot.add_arrows(ax, [30, 30], [0, 90], [2, 0], [0, 3])
    assert_allclose([arrows.U, arrows.V], [[2, -3], [0, 0]], atol=1e-3)

    whole = plot.field_map(GRID, GRID.lat, ax=axes())
    assert np.isnan(plot.add_line(whole, [0, 0], [170, -170]).get_xdata()).sum() == 1
    assert_allclose(plot.add_arrows(whole, 0, [180, -180], 1, 0).U, 1)
    with pytest.raises(InputError, match="Latitude comes first"):
        plot.add_points(whole, 120, 10)
    with pytest.raises(InputError, match="must hold a map"):
        plot.degrees(axes())


@pytest.mark.parametrize(
    ("text", "is_math"), [("$B_r$", True), ("$5 to $6", False), (r"$\no$", False)]
)
def test_only_a_formula_is_set_as_one(text, is_math):
    ax = plot.field_map(GRID, GRID.lat, title=text, units=text, ax=axes())
    assert ax.title.get_parse_math() == ax.figure.axes[1].xaxis.label.get_parse_math() == is_math
    ax.figure.draw_without_rendering()
