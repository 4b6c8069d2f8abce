"""explore.html in a real browser with no network, against the numbers of the stored ensemble."""

import contextlib
import os
import re
import shutil

import jax
import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image
from scipy import special, stats

import jsdssim as js
from jsdssim.errors import OutputError

pytestmark = pytest.mark.slow

MODEL, KEY = js.covariance.Exponential(4.0, 30.0), jax.random.key(0)
HOSTILE = '</script><script>document.body.remove()</script><img src=x onerror="alert(1)">'


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium")) and not os.environ.get("CI"):
        pytest.skip("chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@contextlib.contextmanager
def opened(browser, path, width=1100):
    """The page, which may raise no error and ask for nothing."""
    context = browser.new_context(offline=True, viewport={"width": width, "height": 800})
    page, faults = context.new_page(), []
    page.set_default_timeout(120_000)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda asked: asked.url == path.as_uri() or faults.append(asked.url))
    page.goto(path.as_uri())
    yield page
    context.close()
    assert not faults


def ready(page):
    page.wait_for_selector("body[data-ready=yes]")
    return page


def numbers(texts):
    return [float(text.split()[0].replace("−", "-").replace(",", "")) for text in texts]


def figures(page):
    names, values = (ready(page).locator(f"#figures {x}").all_inner_texts() for x in ("dt", "dd"))
    return dict(zip(names, numbers(values), strict=True))


def node_of(page, grid):
    lat, north, lon, east = re.findall(r"[\d.]+|(?<=°)\w?", ready(page).inner_text("#place"))
    lat, lon = float(lat) * (1 - 2 * (north == "S")), float(lon) * (1 - 2 * (east == "W"))
    (node,) = np.flatnonzero(grid.in_cap(lat, lon, 1e-3))
    return node


def visit(page, lat, lon):
    page.fill("#lat", str(lat))
    page.fill("#lon", str(lon))


def pixels(page):
    return ready(page).evaluate("document.getElementById('map').toDataURL()")


def middle(page):
    """Choose the view's centre by keyboard."""
    page.press("#map", "Enter")
    return [float(ready(page).input_value(f"#{name}")) for name in ("lat", "lon")]


@pytest.fixture(scope="module")
def globe(tmp_path_factory):
    grid, folder = js.Grid.gauss_legendre(7), tmp_path_factory.mktemp("globe")
    data = js.Observations.points(grid.lat[20::40], grid.lon[20::40], [3.0, -2.0], 0.5)
    posterior = js.condition(js.Prior(grid, MODEL, 1.0), data)
    js.io.write_ensemble(folder, posterior, js.simulate(KEY, posterior, 40, 40), units="K")
    js.report.write_report(
        folder,
        posterior,
        folder,
        title=HOSTILE,
        quantity=HOSTILE,
        data_names=[HOSTILE],
        coastlines=False,
    )
    with js.io.open_ensemble(folder) as stored:
        return folder / "explore.html", grid, stored.load()


def test_each_view_has_the_stored_numbers_and_colours(browser, globe, tmp_path):
    path, grid, stored = globe
    with opened(browser, path) as page:
        assert ready(page).inner_text("h1") == page.title() == HOSTILE
        page.fill("#threshold", "1.5")
        page.fill("#realization", "6")
        for button in ("#next", "#next", "#previous"):
            page.click(button)
        page.click("#map", position={"x": 440, "y": 150})
        own = stored.isel(node=node_of(page, grid))
        assert 20 < own.lat < 30 and 20 < own.lon < 60
        expected = {
            "Mean": own["mean"].item(),
            "Standard deviation": own["deviation"].item(),
            "Realization 7": own["realizations"][7].item(),
            "Probability above": (own["realizations"] > 1.5).mean().item(),
        }
        assert figures(page) == pytest.approx(expected, rel=1e-5)

        # Halfway between two nodes on the equator, a smooth map has the mean of the two.
        page.select_option("#show", "realization")
        low, _, high = numbers(ready(page).locator("#ticks span").all_inner_texts())
        x, y = page.evaluate("screen.toPixel(0, 180 / 13)")
        found = page.evaluate(f"[...canvas.getContext('2d').getImageData({x}, {y - 2}, 1, 1).data]")
        between = stored["realizations"][7, 39:41].mean().item()
        wanted = colormaps["RdBu_r"]((between - low) / (high - low), bytes=True)
        np.testing.assert_allclose(found, np.array(wanted, float), atol=10)

        page.uncheck("#smooth")
        views = {
            "mean": "RdBu_r",
            "deviation": "magma",
            "realization": "RdBu_r",
            "probability": "YlOrRd",
        }
        for (name, cmap), value in zip(views.items(), expected.values(), strict=True):
            page.select_option("#show", name)
            low, _, high = numbers(ready(page).locator("#ticks span").all_inner_texts())
            page.locator("#map").screenshot(path=tmp_path / "map.png")
            found = Image.open(tmp_path / "map.png").getpixel((440, 150))[:3]
            wanted = colormaps[cmap]((value - low) / (high - low), bytes=True)[:3]
            np.testing.assert_allclose(found, np.array(wanted, float), atol=6)

        # The bars are the realizations' histogram, and the line is the prior's normal law.
        page.select_option("#show", "mean")
        low, high = (
            x(*stats.norm(1, 2).ppf([0.011, 0.989]), *own["realizations"].values)
            for x in (min, max)
        )
        edges = np.linspace(low - 1e-6, high + 1e-6, 25)
        bars = [float(bar.get_attribute("height")) for bar in ready(page).locator("svg rect").all()]
        np.testing.assert_allclose(
            40 * np.array(bars) / sum(bars), np.histogram(own["realizations"], edges)[0], atol=1e-6
        )
        line = [
            150 - float(x.split(",")[1])
            for x in page.get_attribute("polyline", "points").split()[::2]
        ]
        np.testing.assert_allclose(
            np.array(line) / sum(bars), np.diff(stats.norm(1, 2).cdf(edges)), atol=0.003
        )

        before = pixels(page)
        page.select_option("#data", label=HOSTILE)
        assert pixels(page) != before and HOSTILE in page.inner_text("#label")
        visit(page, float(grid.lat[60]), float(grid.lon[60]))
        assert figures(page)["Nearest datum"] == -2
        assert figures(page)["Its residual"] == pytest.approx(
            -2 - stored["mean"][60].item(), rel=1e-4
        )


def test_the_view_turns_zooms_and_plays_at_a_phones_width(browser, globe):
    with opened(browser, globe[0], width=360) as page:
        assert ready(page).evaluate("document.documentElement.scrollWidth") <= 360
        page.select_option("#view", "globe")
        for key in ("ArrowUp", "ArrowUp", "ArrowDown", "+", "ArrowUp", "-"):
            page.press("#map", key)
        assert middle(page) == [25, 0]
        page.click("#reset")
        page.click("#zoom-in")
        page.press("#map", "ArrowRight")
        page.click("#zoom-out")
        page.press("#map", "ArrowLeft")
        assert middle(page) == [0, -5]

        box = page.locator("#map").bounding_box()
        page.mouse.move(x := box["x"] + box["width"] / 2, y := box["y"] + box["height"] / 2)
        page.mouse.down()
        page.mouse.move(x - box["width"] / 4, y)
        page.mouse.up()
        assert middle(page)[1] == pytest.approx(-5 + 90 / 0.97, abs=2)
        before = pixels(page)
        page.mouse.wheel(0, -100)
        page.wait_for_function("() => view.zoom > 1")
        assert pixels(page) != before

        page.press("#play", "Space")
        page.wait_for_function("() => document.getElementById('realization').value >= 2")
        page.press("#play", "Space")
        assert page.get_attribute("#play", "aria-pressed") == "false"
        assert f"Realization {page.input_value('#realization')}" in figures(page)


def test_a_region_across_the_date_line_is_framed_thinned_and_transformed(
    browser, tmp_path, monkeypatch
):
    monkeypatch.setattr("jsdssim.report.explorer._MOST_VALUES", 5800)
    grid = js.Grid.regular(2.0, bounds=(-50, -20, 166, -170))
    fields = np.random.default_rng(0).normal(size=(200, grid.size))
    view = js.report.explore(js.condition(js.Prior(grid, MODEL)), fields, back_transform=np.exp)
    with opened(browser, view.save(tmp_path / "a.html")) as page:
        assert middle(page) == pytest.approx([-35, 178], abs=0.5)
        assert re.search(r"of the 180 nodes.*all 200 realizations", page.inner_text("#thinning"))
        visit(page, -23, -173)
        node = node_of(page, grid)
        assert abs(grid.lon[node] - 187) <= 2 and abs(grid.lat[node] + 23) <= 2
        assert figures(page)["Mean"] == pytest.approx(np.exp(fields[:, node]).mean(), rel=1e-5)
        (top,) = numbers(page.locator("svg text").all_text_contents()[2:3])
        assert top == pytest.approx(np.exp(stats.norm(0, 2).ppf(0.989)), rel=0.01)
        visit(page, -23, 150)
        assert ready(page).inner_text("#place") == "Outside the grid"
    with pytest.raises(OutputError, match="overwrite"):
        view.save(tmp_path / "a.html")


def test_layers_play_in_a_notebooks_frame(browser, tmp_path):
    first, second = js.Grid.equal_area(60), js.Grid.regular(5.0, bounds=(40, 60, 0, 30))
    prior = js.Prior.stack(core=js.Prior(first, MODEL), **{"<b>": js.Prior(second, MODEL)})
    fields = np.random.default_rng(0).normal(0, 0.01, size=(3, prior.grid.size))
    view = js.report.explore(js.condition(prior), fields, units={"core": "nT"}, title=HOSTILE)
    (tmp_path / "cell.html").write_text(view._repr_html_(), "ascii", "xmlcharrefreplace")
    with opened(browser, tmp_path / "cell.html") as notebook:
        page = notebook.frames[1]
        visit(ready(page), 52, 13)
        assert figures(page)["Mean"] == pytest.approx(
            fields[:, node_of(page, first)].mean(), rel=1e-5
        )
        # Beside a prior this much wider, the histogram keeps its own scale.
        _, low, high, wider = page.locator("#histogram text").all_text_contents()
        own = fields[:, node_of(page, first)]
        assert numbers([low, high]) == pytest.approx([own.min(), own.max()], rel=0.01)
        assert wider == "Prior: −4.58 to 4.58"
        page.select_option("#layer", label="<b>")
        assert middle(page) == pytest.approx([50, 15], abs=1) and "nT" not in page.inner_text(
            "#label"
        )
        assert figures(page)["Realization 0"] == pytest.approx(
            fields[0, 60 + node_of(page, second)], rel=1e-5
        )
        page.click("#play-layers")
        page.wait_for_function("() => document.getElementById('label').textContent.includes('nT')")


def test_a_field_in_time_plays_through_its_epochs_and_a_click_gives_its_curve(browser, tmp_path):
    grid, times = js.Grid.gauss_legendre(4), np.array([-500.0, 0.0, 250.0, 500.0, 1000.0])
    prior = js.Prior(grid, js.covariance.Evolving(MODEL, 900.0), 1.0, times=times)
    data = js.Observations.points(
        [9, 9, -50], [5, 5, 99], [3.0, -2.0, 4.0], 0.5, time=[0, 260, 900]
    )
    posterior = js.condition(prior, data)
    fields = np.asarray(js.simulate(KEY, posterior, 30, 30))
    js.io.write_ensemble(tmp_path, posterior, fields, units="K")
    summary = js.report.write_report(tmp_path, posterior, tmp_path)
    spread = np.sqrt(np.average(fields.var(axis=0, ddof=1), axis=1, weights=grid.weights))
    np.testing.assert_allclose(summary["rms_deviation_by_epoch"], spread)
    assert summary["epoch"] == 250 and summary["mean"] == pytest.approx(
        np.average(fields[:, 2].mean(axis=0), weights=grid.weights)
    )
    with opened(browser, tmp_path / "explore.html", width=360) as page:
        assert ready(page).inner_text("#when") == "250" and page.is_hidden("#curve")
        page.click("#map")
        own, maps = fields[..., node_of(page, grid)], set()
        page.fill("#threshold", "1.5")
        page.click("#next")
        page.press("#epoch", "Home")
        for epoch, time in enumerate(times):
            values = own[:, epoch]
            expected = [values.mean(), values.std(ddof=1), values[1], np.mean(values > 1.5)]
            np.testing.assert_allclose(list(figures(page).values()), expected, rtol=1e-5)
            assert page.inner_text("#label") == f"Realization 1 at {time:g} (K)"
            maps.add(pixels(page))
            page.click("#later")
        assert len(maps) == times.size and ready(page).inner_text("#when") == "-500"

        high, low = numbers(page.text_content(f"#curve .{end}") for end in ("high", "low"))
        for name, expected in ("mean", own.mean(axis=0)), ("one", own[1]):
            points = page.get_attribute(f"#curve .{name}", "points")
            x, y = np.array([point.split(",") for point in points.split()], float).T
            np.testing.assert_allclose(x, 4 + 312 * (times + 500) / 1500)
            np.testing.assert_allclose(low + (high - low) * (150 - y) / 124, expected, atol=0.01)

        page.select_option("#data", "0")
        assert "Nearest datum" not in figures(page)
        page.click("#earlier")
        assert figures(page)["Nearest datum"] == 4
        page.click("#play-epochs")
        page.wait_for_selector("#when:text-is('250')")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_yes_or_no_data_show_as_probabilities(browser, globe, tmp_path):
    grid, yes = globe[1], js.likelihoods.Bernoulli()
    data = js.Observations.points(grid.lat[20::40], grid.lon[20::40], [1, 0], likelihood=yes)
    posterior = js.condition(js.Prior(grid, MODEL, 1.0), data)
    fields = js.simulate(KEY, posterior, 40, 40)
    view = js.report.explore(posterior, fields, back_transform=yes.response, coastlines=False)
    chances = special.expit(np.asarray(fields))[:, 20]
    with opened(browser, view.save(tmp_path / "explore.html")) as page:
        ready(page).fill("#threshold", "0.7")
        visit(page, float(grid.lat[20]), float(grid.lon[20]))
        found = figures(page)
        assert found["Mean"] == pytest.approx(chances.mean(), rel=1e-5)
        assert found["Probability above"] == pytest.approx(np.mean(chances > 0.7))
        low, _, high = numbers(page.locator("#ticks span").all_inner_texts())
        assert 0 <= low < high <= 1
