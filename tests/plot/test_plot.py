import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jsdssim as js
from jsdssim import diagnostics, plot
from jsdssim.errors import InputError
from jsdssim.plot._projections import Azimuthal, Mollweide

GRID = js.Grid.gauss_legendre(12, radius=3480.0)


def axes(**options):
    return Figure(dpi=50).add_subplot(**options)


def wave(lat, lon):
    lat, lon = np.radians(np.asarray(lat)), np.radians(np.asarray(lon))
    return np.sin(lat) + np.cos(lat) * np.sin(lon - 1)


def pixel(ax, x, y):
    image = ax.images[0]
    left, right, bottom, top = image.get_extent()
    values = np.ma.filled(image.get_array(), np.nan)
    row, column = (y - bottom) / (top - bottom), (x - left) / (right - left)
    return values[int(row * values.shape[0]), int(column * values.shape[1])]


def colorbar_label(ax):
    return ax.images[0].colorbar.ax.get_xlabel()


@pytest.mark.parametrize(("view", "scale"), [(Mollweide(30), 0.5), (Azimuthal(40, 100), 1)])
def test_projections_keep_areas_and_handedness(view, scale):
    x, y = np.random.default_rng(0).uniform(-0.7, 0.7, (2, 50))
    (lat, lon), step = view.inverse(x, y), 1e-6
    np.testing.assert_allclose(view.forward(lat, lon), (x, y), atol=1e-4)
    across, up = (
        np.subtract(view.inverse(*at), (lat, lon)) for at in ((x + step, y), (x, y + step))
    )
    area = (across[1] * up[0] - across[0] * up[1]) * np.cos(np.radians(lat))
    np.testing.assert_allclose(area * np.radians(1 / step) ** 2, 1 / scale, rtol=1e-4)


@pytest.mark.parametrize(
    "grid",
    [
        GRID,
        js.Grid.regular(10),
        js.Grid.equal_area(500),
        js.Grid.healpix(6),
        js.Grid.lebedev(35),
        js.Grid.equal_area(40_000),
    ],
    ids=lambda grid: f"{grid.kind}-{grid.size}",
)
def test_maps_put_values_where_they_belong(grid):
    field = wave(grid.lat, grid.lon)
    whole = plot.global_map(grid, field, central_lon=40, ax=axes())
    assert np.isfinite(np.ma.filled(whole.images[0].get_array(), np.nan)).all()
    for lat, lon in [(0.1, 41), (55, -120), (-70, 200), (20, 359.5), (88, 10)]:
        x, y = Mollweide(40).forward(np.array(lat), np.array(lon))
        assert pixel(whole, x, y) == pytest.approx(wave(lat, lon), abs=0.04)
    south = plot.polar_map(grid, field, "south", ax=axes())
    reach = 2 * np.sin(np.radians(15))
    assert pixel(south, 0, reach) == pytest.approx(wave(-60, 0), abs=0.04)
    assert pixel(south, reach, 0) == pytest.approx(wave(-60, 90), abs=0.04)


@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.parametrize("cut", [True, False])
def test_a_region_is_blank_outside(cut, smooth):
    bounds, whole = (40, 80, 150, -150), js.Grid.regular(2)
    grid = whole.region(whole.in_box(*bounds)) if cut else js.Grid.regular(2, bounds=bounds)
    field = wave(grid.lat, grid.lon)
    ax = plot.global_map(grid, field, smooth=smooth, ax=axes())
    for lat, lon in [(42, 179), (78, -170), (60, 152)]:
        found = pixel(ax, *Mollweide().forward(np.array(lat), np.array(lon)))
        assert found == pytest.approx(wave(lat, lon), abs=0.04)
    for lat, lon in [(37, 179), (60, 143), (60, 0), (-60, 170)]:
        assert np.isnan(pixel(ax, *Mollweide().forward(np.array(lat), np.array(lon))))
    close = plot.field_map(grid, field, smooth=smooth, ax=axes())
    assert np.ma.count(close.images[0].get_array()) > 0.25 * close.images[0].get_array().size
    assert "180°" in [label.get_text() for label in close.get_xticklabels()]


def test_a_few_nodes_are_dots():
    ax = plot.field_map(js.Grid.from_points([55.0], [12.0]), [3.0], ax=axes())
    assert not ax.images
    assert ax.collections[0].get_array() == [3]


def test_scales_diverge_about_zero_only_for_signed_fields():
    field = wave(GRID.lat, GRID.lon)
    signed = plot.field_map(GRID, 1e6 * (field + 0.5), quantity="Field", units="nT", ax=axes())
    low, high = signed.images[0].get_clim()
    assert (low, signed.images[0].get_cmap().name) == (-high, "RdBu_r")
    assert colorbar_label(signed) == "Field (10⁶ nT)"
    signed.figure.draw_without_rendering()
    bar = signed.images[0].colorbar.ax
    assert dict(zip(bar.get_xticks(), bar.get_xticklabels(), strict=True))[1e6].get_text() == "1"
    assert plot.field_map(GRID, field + 2, ax=axes()).images[0].get_cmap().name == "viridis"

    above = plot.field_map(GRID, diagnostics.exceedance(GRID, field, 9, units="K"), ax=axes())
    assert above.images[0].get_clim() == (0, 1)
    assert colorbar_label(above) == "Probability above 9 K"


def test_data_and_coasts_are_drawn_on_geographic_axes():
    data = js.Observations.points([10.0], [270.0], [1.0])
    ax = axes(projection="hammer")
    assert plot.field_map(GRID, wave(GRID.lat, GRID.lon), data=data, ax=ax) is ax
    *_, coast, dots = (np.degrees(line.get_xydata()) for line in ax.lines)
    np.testing.assert_allclose(dots, [[-90, 10]])
    cape_of_good_hope = np.hypot(*(coast - [18.5, -34.3]).T)
    assert np.nanmin(cape_of_good_hope) < 0.5


def test_users_text_is_literal():
    text = r"$\nonsense_^$"
    ax = plot.field_map(GRID, GRID.lat, title=text, quantity=text, units=text, ax=axes())
    ax.figure.draw_without_rendering()
    assert ax.get_title() == text


@pytest.mark.parametrize("n", [1, 30])
def test_every_chart_draws_its_result(n):
    fields = np.random.default_rng(0).normal(size=(n, GRID.size))
    data = js.Observations.points(GRID.lat[:30], GRID.lon[:30], fields[0, :30], 0.5)
    posterior = js.condition(js.Prior(GRID, js.covariance.Exponential(1.0, 10.0)), data)
    spectra = diagnostics.spectra(posterior, fields, truth=fields[0], training=fields)
    charts = {
        plot.residuals: diagnostics.residuals(posterior, fields),
        plot.misfit: diagnostics.misfit(posterior, fields),
        plot.histograms: diagnostics.histogram_reproduction(GRID, fields, fields[0]),
        plot.variogram: diagnostics.variogram_reproduction(posterior, fields),
        plot.spectra: spectra,
        plot.degree_correlation: spectra,
        plot.marginals: diagnostics.marginals(GRID, fields, [0, 50], [0, 10]),
        plot.flux: diagnostics.polar_flux(GRID, fields, 30),
    }
    if n > 1:
        charts[plot.divergence] = diagnostics.gaussian_divergence(GRID, fields)
    for chart, result in charts.items():
        ax = axes()
        assert chart(result, title="$", ax=ax) is ax
        ax.figure.draw_without_rendering()
        assert ax.has_data()
        assert ax.get_xlabel()
        with pytest.raises(InputError, match="result of diagnostics"):
            chart(fields, ax=ax)
    lines = {line.get_label(): line.get_ydata() for line in plot.spectra(spectra, ax=axes()).lines}
    np.testing.assert_array_equal(lines["Prior"], spectra["prior"][1:])


def test_an_empirical_variogram_is_drawn_with_its_model():
    empirical = js.variogram.empirical([0, 0, 0, 0], [0, 1, 2, 180], [1.0, 2, 4, 8])
    ax = plot.variogram(empirical, js.covariance.Exponential(2.0, 30.0))
    lags, curve = ax.lines[0].get_data()
    np.testing.assert_allclose(curve, 2 * (1 - np.exp(-lags / 30)))
    assert len(ax.collections[0].get_offsets()) == (empirical["count"] > 0).sum()
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.field_map(GRID, np.ones((2, GRID.size)), ax=axes()), "one field"),
        (lambda: plot.field_map(GRID, np.full(GRID.size, np.nan), ax=axes()), "nothing to map"),
        (lambda: plot.field_map(GRID, GRID.lat, limits=(1, 0), ax=axes()), "limits"),
        (lambda: plot.field_map(GRID, GRID.lat, cmap="tartan", ax=axes()), "cmap"),
        (lambda: plot.field_map(GRID, GRID.lat, data="here", ax=axes()), "data must be"),
        (lambda: plot.field_map(GRID, GRID.lat, ax=[axes()]), "one matplotlib Axes"),
        (lambda: plot.polar_map(GRID, GRID.lat, "east", ax=axes()), "hemisphere"),
        (lambda: plot.polar_map(GRID, GRID.lat, ax=axes(polar=True)), "ordinary axes"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.slow
def test_coastlines_need_no_heavy_import():
    script = (
        "import sys, jsdssim.report, jsdssim.plot._outlines as o; o.coasts();"
        "sys.exit(bool({'pyshtools', 'matplotlib.pyplot'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_a_logarithmic_scale_puts_the_geometric_mean_in_its_middle():
    values = np.r_[0.0, np.geomspace(1, 1e4, GRID.size - 1)]
    ax = plot.field_map(GRID, values, ax=axes(), log=True, limits=(1, 1e4), units="nT")
    assert ax.images[0].norm(100.0) == pytest.approx(0.5)
    assert np.nanmin(ax.images[0].get_array()) > 0 and colorbar_label(ax) == "nT"
    with pytest.raises(InputError, match="positive"):
        plot.field_map(GRID, -values, ax=axes(), log=True)
