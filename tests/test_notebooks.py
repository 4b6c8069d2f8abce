"""The notebooks: what is stored in them, and a run of each at its small size."""

import json
import re

import pytest
from examples import ROOT, run_script

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)

MACHINE_PATH = re.compile(r"(?<![\w/.)²³])(/[\w.-]+){2,}|\b[A-Za-z]:\\\w|~/")
PRIVATE = re.compile(r"\._[a-z]|from jsdssim\.\w+\.\w+ import|import jsdssim\.\w+\.\w+")


def cells(path, kind):
    found = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in found if kind in (None, cell["cell_type"])]


def code(path):
    return "\n".join("".join(cell["source"]) for cell in cells(path, "code"))


@each_notebook
def test_a_notebook_has_one_title_and_uses_public_names(path):
    titles = [cell for cell in cells(path, "markdown") if "".join(cell["source"]).startswith("# ")]
    assert titles == cells(path, None)[:1]
    assert not PRIVATE.search(code(path))


@each_notebook
def test_a_notebook_is_stored_as_run_with_its_figures(path):
    ran = cells(path, "code")
    assert [cell["execution_count"] for cell in ran] == list(range(1, len(ran) + 1))
    outputs = [output for cell in ran for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        assert output["output_type"] != "error"
        assert output.get("name") != "stderr"
        text = output.get("text") or output["data"].get("text/plain", "")
        assert not MACHINE_PATH.search("".join(text))
    assert path.stat().st_size < 1.5e6


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("/home/me/run.py:3: a warning", True),
        ("saved in C:\\Users\\me", True),
        ("65 mW/m², 3 km/s/yr, on 1/2/2024", False),
    ],
)
def test_paths_are_told_from_units_and_dates(text, found):
    assert bool(MACHINE_PATH.search(text)) == found


@pytest.mark.slow
@each_notebook
def test_a_notebook_runs_and_draws(path, tmp_path):
    drew = "\nimport matplotlib.pyplot\nassert matplotlib.pyplot.get_fignums()\n"
    tiny_grids = "ignore:The grid is too coarse for data this precise"
    printed = run_script(code(path) + drew, tmp_path, JSDSSIM_QUICK="1", PYTHONWARNINGS=tiny_grids)
    assert not re.search(r"\bnan\b", printed)
