"""The sidebar, made from the lists of docs/index.md. A page that they lack fails the build."""

import posixpath
import re


def listed(text):
    """The targets of the links that start the items of a list."""
    return re.findall(r"^- \[[^]]+\]\(([^)#]+)\)", text, re.MULTILINE)


def hidden_toctree(pages, caption=None):
    """Pages are named by their paths from docs/."""
    entries = ["/" + posixpath.normpath(f"docs/{page}") for page in pages]
    options = [":hidden:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["", "```{toctree}", *options, "", *entries, "```", ""])


def add_sidebar(app, name, source):
    if name == app.config.root_doc:
        contents = (app.confdir / "index.md").read_text(encoding="utf-8")
        source[0] += hidden_toctree(["index.md"])
        for section in contents.split("\n## ")[1:]:
            pages = [page for page in listed(section) if page != "../README.md"]
            source[0] += hidden_toctree(pages, caption=section.splitlines()[0])


def setup(app):
    app.connect("source-read", add_sidebar)
