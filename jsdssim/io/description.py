"""How a file was understood, in words."""

import warnings
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from jsdssim.errors import FileFormatError, InputError, JsdssimWarning
from jsdssim.geometry.coordinates import Ellipsoid
from jsdssim.io.coefficients.formats import find_model
from jsdssim.io.coefficients.models import Model
from jsdssim.io.coefficients.reading import evaluate, open_questions
from jsdssim.io.ensemble.description import describe_ensemble, is_ensemble
from jsdssim.io.source import Data, listing, load, reading
from jsdssim.io.tables import dating, frames, observations, roles, vectors
from jsdssim.io.tables.table import Table, TableOptions, checked


def describe(
    path: Data,
    value: vectors.Value | None = None,
    columns: roles.Columns | None = None,
    *,
    units: Mapping[str, str] | None = None,
    sparse: bool = False,
    component: str | None = None,
    frame: vectors.Frame | None = None,
    ellipsoid: Ellipsoid | bool | None = None,
    fill: Mapping[str, float] | None = None,
    convert_to: str | None = None,
    **options: Unpack[TableOptions],
) -> dict[str, str]:
    """Say how a table or a coefficient file is understood, or what an ensemble holds.

    The arguments are those of `read_observations` and `read_coefficients`.

    Returns
    -------
    dict
        Labels and plain text, in the order in which to show them. ``"kind"`` is ``"table"``,
        ``"coefficients"`` or ``"ensemble"``. If a table needs an option before it can be read as
        observations, ``"observations"`` says which; warnings are listed and not issued.
    """
    given = checked(options)
    meaning = observations.Meaning(component=component, units=units or None, frame=frame)
    meaning |= observations.Meaning(ellipsoid=ellipsoid, fill=fill or None, convert_to=convert_to)
    has_meaning = value is not None or columns or any(x is not None for x in meaning.values())
    if is_ensemble(path):
        if has_meaning or sparse or given:
            raise InputError("An ensemble has no use for the readers' options. Leave them out.")
        return describe_ensemble(path)
    source = load(path, given.get("member"))
    as_table = (
        has_meaning
        or source.kind not in ("text", "xls", "xlsx")
        or set(given) - {"member", "sheet"}
    )
    model = None if as_table else find_model(source, sparse, sheet=given.get("sheet"))
    if model is not None:
        return {"file": source.name, "kind": "coefficients"} | _of_model(model, source.name)
    named = (value,) if isinstance(value, str) else ()
    with warnings.catch_warnings(record=True) as caught, reading(source.name, "a table"):
        warnings.simplefilter("always", JsdssimWarning)
        table = frames.open_table(source._replace(wanted=named), options, as_raster=True)
        with frames.reading_cells(table):
            found = _of_table(table, value, columns, meaning)
    ours = [str(w.message) for w in caught if w.category is JsdssimWarning]
    found |= {f"warning {i}": message for i, message in enumerate(ours, 1)}
    return {"file": source.name, "kind": "table"} | found


def _of_model(model: Model, source: str) -> dict[str, str]:
    found = {"format": model.format, **_spaced(model.notes), "degree": str(model.degree)}
    found["field"] = _field_in_words(model)
    found["normalization"] = model.normalization
    if model.kind != "surface" or model.has_radius:
        found["reference radius"] = f"{model.radius:.10g} km"
    if model.span:
        found["span"] = f"{model.span[0]:.8g} to {model.span[1]:.8g}"
    if len(model.epochs) == 1:
        found["epoch"] = f"{model.epochs[0]:.8g}"
    elif model.epochs:
        found["epochs"] = str(len(model.epochs))
    epoch = model.span[0] if model.span else None
    array = evaluate(model, source, epoch, None)
    name, degree = {"magnetic": ("g", 1), "gravity": ("C", 2), "surface": ("C", 0)}[model.kind]
    if degree <= model.degree:
        when = "" if epoch is None else f" at {epoch:.8g}"
        found[f"{name}({degree}, 0)"] = f"{array[0, degree, 0]:.10g}{when}"
    if questions := open_questions(model):
        found["warning 1"] = f"The file does not say all that is needed, so {questions}"
    return found


def _field_in_words(model: Model) -> str:
    if model.kind == "gravity":
        return f"gravity, GM = {model.gm:.10g} m³/s²"
    if not model.has_kind:
        return "not stated" + "; read as Gauss coefficients" * (model.kind == "magnetic")
    return "magnetic, nT" if model.kind == "magnetic" else "surface harmonics"


def _of_table(
    table: Table,
    value: vectors.Value | None,
    columns: roles.Columns | None,
    meaning: observations.Meaning,
) -> dict[str, str]:
    found = _spaced(table.notes) | {"columns": listing(table.names, most=100)}
    try:
        data = observations.observations(table, value, columns, None, meaning)
    except FileFormatError as error:
        if value is not None or columns:
            raise
        try:
            cells = table.load([0])
        except InputError:
            raise error from None
        if table.dimensions is None:
            found["rows"] = f"{len(cells.lines) + sum(map(len, cells.dropped.values())):,}"
        return found | {"observations": str(error)}
    found["rows"] = f"{data.attrs['rows_read']:,}, of which {data.attrs['rows_dropped']:,} dropped"
    found |= _spaced(table.notes)
    origins = {
        "lat": ("lat", "colatitude", *"xyz"),
        "lon": ("lon", *"xy"),
        "radius": ("radius", "altitude", *"xyz"),
        "time": dating.ROLES,
    }
    for name in ("lat", "lon", "radius", "time", "value", "noise"):
        if name in data:
            used = [r for r in origins.get(name, (name,)) if f"{r}_column" in data.attrs]
            said = (repr(data.attrs[f"{r}_column"]) + f" as {r}" * (r != name) for r in used)
            origin = ", ".join(said) or "fill"
            extent = f"{_extent(data[name].values)} {data[name].attrs.get('units', '')}"
            found[name] = f"from {origin}: {extent}".strip()
    return found


def _spaced(notes: dict[str, str]) -> dict[str, str]:
    return {label.replace("_", " "): text for label, text in notes.items()}


def _extent(values: Any) -> str:
    known = values[~np.isnan(values)]
    if not known.size:
        return "all missing"
    if known.dtype.kind == "M":
        return f"{known.min().astype('M8[s]')} to {known.max().astype('M8[s]')}"
    return f"{known.min():.7g} to {known.max():.7g}"
