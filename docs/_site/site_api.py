"""The API reference: a page for each module in the table of docs/api.md, written to docs/api/."""

import importlib
import inspect
import re
import shutil

from site_contents import hidden_toctree

_ROW = re.compile(r"^\| `(jsdssim[.\w]*)` \|", re.MULTILINE)


def write_pages(app):
    folder = app.confdir / "api"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    homes = {}
    for name in _ROW.findall((app.confdir / "api.md").read_text(encoding="utf-8")):
        (folder / f"{name}.rst").write_text(_page(name, homes), encoding="utf-8")


def _page(name, homes):
    """`homes` holds where each object is described. Where it is exported again, a link serves."""
    module = importlib.import_module(name)
    names = getattr(module, "__all__", None) or [n for n in vars(module) if n[0] != "_"]
    values = {n: getattr(module, n) for n in names if not inspect.ismodule(getattr(module, n))}
    own = [n for n, value in values.items() if homes.setdefault(id(value), name) == name]
    links = [f":py:obj:`{homes[id(values[n])]}.{n}`" for n in values if n not in own]
    parts = [f"{name}\n{'=' * len(name)}", f".. automodule:: {name}"]
    if links:
        parts.append(f"It also holds {', '.join(links)}.")
    if summarised := [n for n in own if callable(values[n])]:
        parts += [".. autosummary::\n   :nosignatures:", "\n".join(f"   {n}" for n in summarised)]
    parts += [_entry(n, values[n]) for n in own]
    return "\n\n".join(parts) + "\n"


def _entry(name, value):
    if not callable(value):
        return f".. py:data:: {name}\n   :value: {value!r}"
    if not inspect.isclass(value):
        return f".. autofunction:: {name}"
    ours = [base for base in value.__mro__ if base.__module__.startswith("jsdssim")]
    members = {
        member
        for base in ours
        if base is value or base.__name__.startswith("_")
        for member, found in vars(base).items()
        if (member == "__call__" or not member.startswith(("_", "model_")))
        and (inspect.isroutine(found) or isinstance(found, property))
        and inspect.getdoc(getattr(value, member))
        and not (len(ours) > 1 and base is value and _only_overrides(found, member, ours[1:]))
    }
    options = ["   :show-inheritance:"] if len(ours) > 1 or issubclass(value, Exception) else []
    if members:
        options.append(f"   :members: {', '.join(sorted(members))}")
    return "\n".join([f".. autoclass:: {name}", *options])


def _only_overrides(found, member, bases):
    return not found.__doc__ and any(hasattr(base, member) for base in bases)


def show_public_bases(app, name, value, options, bases):
    bases[:] = [next(base for base in value.__mro__[1:] if not base.__name__.startswith("_"))]


def link_modules(app, name, source):
    if name == "docs/api":
        pages = [f"api/{module}" for module in _ROW.findall(source[0])]
        source[0] = _ROW.sub(r"| [`\1`](api/\1.rst) |", source[0]) + hidden_toctree(pages)


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", link_modules)
    app.connect("autodoc-process-bases", show_public_bases)
