import base64
import json
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image
from scipy import stats

import jsdssim as js
from jsdssim import report
from jsdssim.errors import InputError, OutputError
from jsdssim.report import _data, page, run, write_report

GRID = js.Grid.gauss_legendre(8, radius=3480.0)
MODEL = js.covariance.Exponential(1.0, 15.0)
HOSTILE = r"""<script>alert("$\bad_^$")</script> & {{ 7 * 7 }}"""


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed((folder / "report.html").read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def draws(posterior, n):
    covariance = np.asarray(posterior.covariance) + 1e-10 * np.eye(posterior.size)
    mean, rng = np.asarray(posterior.mean), np.random.default_rng(1)
    return rng.multivariate_normal(mean, covariance, n, method="cholesky")


def answers(summary):
    json.dumps(summary, allow_nan=False)
    return [verdict["answer"] for verdict in summary["verdicts"]]


@pytest.fixture
def unrendered(monkeypatch):
    """Skips the slow step of a report where the test is about its numbers."""
    monkeypatch.setattr(page, "_drawn", lambda figure: Image.new("RGB", (1, 1)))


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    table = js.LookupTable.from_training(stats.norm(), n_quantiles=20, n_means=5, n_variances=3)
    prior = js.Prior(GRID, MODEL, table=table)
    truth = draws(js.condition(prior), 1)[0]
    # All data see one node, so that they cannot pull the ensemble from the prior's statistics.
    matrix = np.eye(GRID.size)[[60] * 15]
    data = js.Observations(matrix, matrix @ truth + 0.1 * rng.normal(size=15), 0.1)
    posterior = js.condition(prior, data)
    return posterior, draws(posterior, 120), truth


def test_a_report_is_whole_self_contained_and_literal(case, tmp_path):
    posterior, fields, truth = case
    figure, ax = report.new_figure()
    ax.plot([1, 2])
    table = report.Table([HOSTILE], [[HOSTILE], [np.float64(1234.5678)]], HOSTILE)
    extra = report.Section(HOSTILE, HOSTILE, [report.Picture("own", figure, HOSTILE)], [table])
    texts = {"title": HOSTILE, "settings": HOSTILE, "quantity": HOSTILE}
    summary = write_report(
        tmp_path,
        posterior,
        fields,
        notes=[HOSTILE],
        data_names=[HOSTILE],
        units="nT",
        magnetic=True,
        truth=truth,
        training=fields[:3],
        extra_sections=[extra],
        **texts,
    )
    assert answers(summary) == ["yes", "yes", "yes"]
    data = posterior.observations[0]
    residuals = np.asarray(data.values) - fields @ np.asarray(data.operator.matrix()).T
    assert summary["data"][0]["rms"] == pytest.approx(np.sqrt(np.mean(residuals**2)))
    wanted = "mean deviation realizations histograms spectra residuals variogram flux own"
    assert {f"{name}.png" for name in wanted.split()} <= set(summary["figures"])
    assert {path.name for path in tmp_path.iterdir()} == {
        *summary["figures"],
        "report.html",
        "explore.html",
    }

    html = Page(tmp_path)
    assert "script" not in html.tags
    assert html.text.count(HOSTILE) == 12
    assert "1,235" in html.text
    embedded = [
        base64.b64decode(src.removeprefix("data:image/png;base64,")) for src in html.sources
    ]
    assert embedded == [(tmp_path / name).read_bytes() for name in summary["figures"]]


def test_verdicts_can_say_no(case, tmp_path, unrendered):
    posterior, fields, _ = case
    assert answers(write_report(tmp_path, posterior, 1 + 2 * fields[:50])) == ["no", "no", "no"]


def test_maps_take_colours_and_a_faint_mean_gets_its_own_scale(case, tmp_path, monkeypatch):
    posterior, fields, _ = case
    maps = {}

    def note(figure):
        maps.update({figure.axes[0].get_title(): image for image in figure.axes[0].images})
        return Image.new("RGB", (1, 1))

    monkeypatch.setattr(page, "_drawn", note)
    write_report(tmp_path, posterior, 0.1 * fields[0] + np.outer([1, -1], fields[1]), cmap="PuOr")
    mean, first = maps["Ensemble mean"], maps["Realization 0"]
    assert mean.cmap.name == first.cmap.name == "PuOr"
    assert mean.get_clim()[1] == pytest.approx(0.1 * abs(fields[0]).max(), rel=0.1)
    assert first.get_clim()[1] > 5 * mean.get_clim()[1]
    assert "narrower" in Page(tmp_path).text


def test_failed_realizations_are_left_out_and_counted(case, tmp_path, unrendered):
    posterior, fields, _ = case
    converged = np.arange(50) % 5 > 0
    broken = np.where(converged[:, None], fields[:50], np.nan)
    status = {"converged": converged, "misfit": np.where(converged, 1.0, np.nan)}
    summary = write_report(tmp_path, posterior, broken, status=status)
    assert answers(summary) == ["no", "yes", "yes", "yes"]
    assert "40 of 50" in Page(tmp_path).text
    mean = np.average(fields[:50][converged].mean(axis=0), weights=GRID.weights)
    assert summary["mean"] == pytest.approx(mean)
    nothing = write_report(tmp_path, posterior, broken, status={"converged": np.zeros(50, bool)})
    assert (answers(nothing), nothing["figures"]) == (["no"], [])


def test_subsampling_is_stated(case, tmp_path, unrendered, monkeypatch):
    posterior, fields, _ = case
    monkeypatch.setattr(run, "_SAMPLE_FLOATS", 20 * GRID.size)
    monkeypatch.setattr(_data, "_MOST_DATA", 10)
    summary = write_report(tmp_path, posterior, fields)
    assert summary["mean"] == pytest.approx(np.average(fields.mean(axis=0), weights=GRID.weights))
    assert summary["data"][0]["n_data_used"] == 10
    assert "at most 20" in Page(tmp_path).text
    assert "10 of the 15 data" in Page(tmp_path).text


def test_maps_and_histograms_are_transformed_back(case, tmp_path, unrendered):
    posterior, fields, _ = case
    summary = write_report(tmp_path, posterior, fields[:50], back_transform=np.exp)
    values, training = np.exp(fields[:50]), np.exp(posterior.prior.histogram.values)
    assert summary["mean"] == pytest.approx(np.average(values.mean(axis=0), weights=GRID.weights))
    distance = stats.wasserstein_distance(values.ravel(), training) / training.std()
    assert summary["histogram_error"] == pytest.approx(distance, rel=0.01)
    assert answers(summary)[0] == "yes"


def test_a_long_tail_does_not_set_the_colour_scale(case, tmp_path, unrendered, monkeypatch):
    posterior, fields, _ = case
    scales, draw = {}, js.plot.field_map

    def noting_scale(grid, values, *, title, limits, **options):
        scales[title] = limits
        return draw(grid, values, title=title, limits=limits, **options)

    monkeypatch.setattr(js.plot, "field_map", noting_scale)
    spiky = np.array(fields[:20])
    spiky[:, 0] = 1e4
    write_report(tmp_path, posterior, spiky)
    assert np.quantile(spiky, 0.95) < scales["Realization 0"][1] < 2 * abs(fields).max()


def test_one_node_one_realization_and_no_data(tmp_path):
    posterior = js.condition(js.Prior(js.Grid.from_points([10.0], [20.0]), MODEL))
    summary = write_report(tmp_path, posterior, [[0.3]])
    assert answers(summary) == ["not judged"] * 3
    assert (summary["mean"], summary["rms_deviation"]) == (pytest.approx(0.3), None)


@pytest.mark.slow
def test_layers_get_their_own_figures(tmp_path, unrendered):
    region = js.Grid.regular(4, bounds=(20, 44, 0, 32))
    prior = js.Prior.stack(
        core=js.Prior(GRID, MODEL), crust=js.Prior(region, MODEL, trend=js.Trend.constant())
    )
    exact = js.Observations.points(GRID.lat[:3], GRID.lon[:3], [1.0, 0.0, 0.5], layer="core")
    between = js.Observations.points([25, 33, 41], [3, 20, 9], [50, 51, 49.5], 0.1, layer="crust")
    posterior = js.condition(prior, exact, between)
    fields = draws(posterior, 30)
    summary = write_report(tmp_path, posterior, fields, units={"core": "nT", "crust": "K"})
    assert answers(summary)[:2] == ["yes", "yes"]
    assert [entry["units"] for entry in summary["data"]] == ["nT", "K"]
    assert summary["layers"]["crust"]["mean"] == pytest.approx(50, abs=1)
    figures = set(summary["figures"])
    assert {"mean_core.png", "mean_crust.png", "spectra_core.png", "residuals_2.png"} <= figures
    assert "spectra_crust.png" not in figures
    with pytest.raises(InputError, match="names the layer 'mantle'"):
        write_report(tmp_path, posterior, fields, units={"mantle": "K"})


def test_layer_names_cannot_leave_the_folder(tmp_path, unrendered):
    layer = js.Prior(js.Grid.from_points([10.0], [20.0]), MODEL)
    posterior = js.condition(js.Prior.stack(**{"../up": layer, "b": layer}))
    assert "mean_1.png" in write_report(tmp_path, posterior, [[0.0, 1.0]])["figures"]


def test_bad_input_is_named(case, tmp_path):
    posterior, fields, _ = case
    for options, message in [
        ({"data_names": ["a", "b"]}, "one entry per data set"),
        ({"status": {"converged": [True]}}, "one entry per realization"),
        ({"truth": fields}, "one field"),
        ({"truth": fields[0, :5]}, "truth must have shape"),
    ]:
        with pytest.raises(InputError, match=message):
            write_report(tmp_path, posterior, fields, **options)
    picture = report.Picture("../out", report.new_figure()[0])
    with pytest.raises(InputError, match="plain file name"):
        report.write_page(tmp_path, "", [report.Section("", pictures=[picture])])
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    with pytest.raises(OutputError, match="could not be written"):
        report.write_page(tmp_path / "file", "", [])


def test_the_report_states_its_case(tmp_path, unrendered):
    grid = js.Grid.gauss_legendre(8, radius=3480.0)
    data = js.Observations.points(grid.lat[::2], grid.lon[::2], np.zeros(60), 0.25)
    posterior = js.condition(js.Prior(grid, js.covariance.Matern(4.0, 20.0)), data)
    fields = draws(posterior, 400)
    summary = write_report(tmp_path, posterior, fields, magnetic=True, seed=1234)
    text = Page(tmp_path).text
    for fact in (
        "Matern(variance 4, scale 20",
        "60 point data, with noise of 0.25",
        "1234",
        "Exact",
    ):
        assert fact in text
    assert {"data.png", "deviation_ratio.png"} <= set(summary["figures"])
    expected = np.sqrt(np.average(posterior.variance, weights=grid.weights))
    assert summary["deviation_over_prior"] == pytest.approx(expected / 2, rel=0.03)
    assert summary["monte_carlo_error"]["mean"] == pytest.approx(expected / 20, rel=0.03)
    gauss = np.asarray(js.harmonics.to_gauss(grid, fields))
    for name, own in (("g10", gauss[:, 0, 1, 0]), ("h21", gauss[:, 1, 2, 1])):
        found = summary["gauss_coefficients"][name]
        assert found == pytest.approx({"mean": own.mean(), "deviation": own.std(ddof=1)})
