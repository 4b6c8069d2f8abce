"""Running the notebooks and the tutorial, so that the site shows their figures.

`-D run_notebooks=0` leaves all of them as they are in the repository.
"""

import base64
import os
import posixpath
import re
import tempfile

import nbformat
from docutils import nodes
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat import v4
from site_contents import hidden_toctree, listed

_SMALL = (
    "This page was run in its small mode, `JSDSSIM_QUICK=1`. The text describes the full case, "
    "whose results these coarse figures may not show. Run the notebook to see them."
)
_NO_DATA = "This page shows no output, since its data were not at hand when the site was built."
_PYTHON = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def prepare(app, name, source):
    if name == "docs/gallery":
        source[0] += hidden_toctree(listed(source[0]))
    elif name == "docs/tutorial" and app.config.run_notebooks:
        source[0] = _page_with_outputs(source[0])
    elif name.startswith("notebooks/") and app.config.run_notebooks:
        source[0] = _notebook_with_outputs(source[0], _thumbnail(app, name))


def _page_with_outputs(text):
    notebook = v4.new_notebook(cells=[v4.new_code_cell(code) for code in _PYTHON.findall(text)])
    cells = iter(_run(notebook).cells)

    def with_outputs(block):
        cell = next(cells)
        printed = "".join(output.get("text", "") for output in cell.outputs)
        figures = [f"![The figure drawn above](data:image/png;base64,{f})" for f in _figures(cell)]
        return "\n\n".join([block[0], *([f"```text\n{printed}```"] if printed else []), *figures])

    return _PYTHON.sub(with_outputs, text)


def _notebook_with_outputs(text, thumbnail):
    try:
        notebook = _run(nbformat.reads(text, 4))
        note = _SMALL if os.environ.get("JSDSSIM_QUICK") == "1" else None
    except CellExecutionError as error:
        if error.ename != "DataUnavailableError":
            raise
        notebook, note = nbformat.reads(text, 4), _NO_DATA
    if note:
        notebook.cells.insert(1, v4.new_markdown_cell(f"```{{note}}\n{note}\n```"))
    if figures := [figure for cell in notebook.cells for figure in _figures(cell)]:
        thumbnail.parent.mkdir(parents=True, exist_ok=True)
        thumbnail.write_bytes(base64.b64decode(max(figures, key=len)))  # Usually the maps.
    return nbformat.writes(notebook)


def _run(notebook):
    with tempfile.TemporaryDirectory() as folder:
        # Sockets in the folder, so that the kernel opens no port.
        kernel = AsyncKernelManager(transport="ipc", ip=f"{folder}/kernel")
        client = NotebookClient(notebook, kernel, kernel_name="python3", timeout=600)
        return client.execute(cwd=folder, cleanup_kc=True)


def _figures(cell):
    shown = [output.get("data", {}) for output in cell.get("outputs", [])]
    return [data["image/png"].strip() for data in shown if "image/png" in data]


def _thumbnail(app, name):
    return app.outdir / "_static" / f"{name}.png"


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
