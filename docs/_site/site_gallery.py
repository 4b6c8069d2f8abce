"""Running the notebooks and the tutorial, so that the site shows their figures.

`-D run_notebooks=0` leaves all of them as they are in the repository.
"""

import base64
import os
import posixpath
import tempfile

import nbformat
from docutils import nodes
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from site_contents import hidden_toctree, listed

_SMALL = (
    "This page was run in its small mode, `JSDSSIM_QUICK=1`, with coarser grids and fewer "
    "realizations than the text describes. Run the notebook yourself for the full case."
)
_NO_DATA = "This page shows no output, since its data were not at hand when the site was built."
_TUTORIAL_HEADER = """\
---
file_format: mystnb
kernelspec: {name: python3}
mystnb: {execution_mode: force, execution_in_temp: true, execution_timeout: 600}
---
"""


def prepare(app, name, source):
    if name == "docs/gallery":
        source[0] += hidden_toctree(listed(source[0]))
    elif name == "docs/tutorial" and app.config.run_notebooks:
        source[0] = _TUTORIAL_HEADER + source[0].replace("```python", "```{code-cell}")
    elif name.startswith("notebooks/") and app.config.run_notebooks:
        notebook, note = _run(source[0])
        notebook.cells.insert(1, nbformat.v4.new_markdown_cell(f"```{{note}}\n{note}\n```"))
        _save_last_figure(notebook, _thumbnail(app, name))
        source[0] = nbformat.writes(notebook)


def _run(text):
    notebook = nbformat.reads(text, 4)
    with tempfile.TemporaryDirectory() as folder:
        try:
            client = NotebookClient(notebook, timeout=600)
            return client.execute(cwd=folder, env={**os.environ, "JSDSSIM_QUICK": "1"}), _SMALL
        except CellExecutionError as error:
            if error.ename != "DataUnavailableError":
                raise
            return nbformat.reads(text, 4), _NO_DATA


def _thumbnail(app, name):
    return app.outdir / "_static" / f"{name}.png"


def _save_last_figure(notebook, path):
    outputs = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    if figures := [output["image/png"] for output in outputs if "image/png" in output]:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(base64.b64decode(figures[-1]))


def add_thumbnails(app, tree, name):
    if name != "docs/gallery":
        return
    for item in tree.findall(nodes.list_item):
        item.parent["classes"] = ["gallery"]
        link = item.next_node(nodes.reference)
        notebook = posixpath.normpath(f"docs/{link['refuri']}").removesuffix(".html")
        if _thumbnail(app, notebook).exists():
            image = f'<img src="../_static/{notebook}.png" alt="A figure of the notebook">'
            item.insert(0, nodes.raw("", f'<a href="{link["refuri"]}">{image}</a>', format="html"))


def setup(app):
    app.add_config_value("run_notebooks", True, "env", bool)
    app.connect("source-read", prepare)
    app.connect("doctree-resolved", add_thumbnails)
