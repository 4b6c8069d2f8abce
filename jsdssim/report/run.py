"""The report of a simulation."""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike
from matplotlib.colors import Colormap

from jsdssim._checks.arrays import as_floats
from jsdssim._checks.missing import screened
from jsdssim.diagnostics import EngineError
from jsdssim.diagnostics._ensemble import Ensemble, Fields
from jsdssim.diagnostics._subject import Subject
from jsdssim.diagnostics.flux import TESLA
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.inference import Posterior
from jsdssim.io.ensemble.opening import open_ensemble
from jsdssim.operators import NonLinear
from jsdssim.points.directions import PARTS
from jsdssim.report import verdicts
from jsdssim.report._case import case_section
from jsdssim.report._data import compared, data_part
from jsdssim.report._layer import LayerReport
from jsdssim.report._time import History, derived_subject, usual_epoch
from jsdssim.report.explorer import FILE_NAME, Explorer, explorer
from jsdssim.report.outcomes import left_out_part
from jsdssim.report.page import Section, Table, write_page

_SAMPLE_FLOATS = 2**24
_FEWEST_SAMPLED = 10


BackTransform = Callable[[np.ndarray], ArrayLike]


@screened()
def write_report(
    directory: str | PathLike[str],
    posterior: Posterior,
    fields: Fields | str | PathLike[str],
    *,
    title: str = "",
    settings: str = "",
    notes: Sequence[str] = (),
    quantity: str | Mapping[str, str] = "",
    units: str | Mapping[str, str] = "",
    magnetic: bool | Mapping[str, bool] = False,
    data_names: Sequence[str] | None = None,
    data_units: Sequence[str] | None = None,
    truth: Fields | Mapping[str, Fields] | None = None,
    training: Fields | Mapping[str, Fields] | None = None,
    status: Mapping[str, np.ndarray] | None = None,
    back_transform: BackTransform | Mapping[str, BackTransform] | None = None,
    coastlines: bool = True,
    cmap: str | Colormap | Mapping[str, str | Colormap | None] | None = None,
    exceed: Sequence[float] | Mapping[str, Sequence[float]] = (),
    cell_means: tuple[Grid, Fields] | None = None,
    extra_sections: Iterable[Section] = (),
    seed: int | None = None,
    engine_error: EngineError | None = None,
    time: Any = None,
) -> dict[str, Any]:
    """Write the figures of an ensemble, `report.html` and `explore.html` into `directory`.

    The mean and deviation use every realization. Where the rest uses only some realizations or
    data, the page says so. With layers, `quantity`, `units`, `magnetic`, `truth`, `training`,
    `back_transform`, `cmap` and `exceed` may each be a dict by layer name.

    Parameters
    ----------
    directory
        It is created if need be. Files of the same names in it are replaced.
    posterior
        What was simulated.
    fields
        As from `simulate`: an array, or anything that can be sliced like one. Or an ensemble's file
        or Dataset, whose labels and status are then the defaults.
    title, settings, notes
        The heading, the config's text, and sentences to show, such as credits.
    quantity, units
        What the field is, for the labels.
    magnetic
        Whether it is a radial magnetic field. If so the spectra are Lowes's, and on the Earth's
        core, with units such as nT, the flux in the tangent cylinder is added.
    data_names, data_units
        One for each data set. Point and magnetic data have the field's units by default.
    truth, training
        A known true field, and training fields, in the values that were simulated.
    status
        Arrays with an entry per realization. Those not `"converged"` are left out.
    back_transform
        A monotone function from simulated values to `units`, for maps and histograms.
    coastlines
        Whether maps show the Earth's coasts.
    cmap
        A matplotlib colour map for the field, such as "RdBu" for red where it is negative.
    exceed
        Values in `units`. A map shows the probability of exceeding each.
    cell_means
        A grid, and the means of `fields` over its cells in `units`, which the maps then show.
    extra_sections
        Further sections, which come last.
    seed, engine_error
        For the page to state: that of the random key, and what `diagnostics.engine_error` gave, if
        it need not be measured again.
    time
        In time: the epoch to describe in full; by default the nearest to the data's median date.

    Returns
    -------
    dict
        A summary for JSON: `data` with each set's misfit, `histogram_error`, `variogram_error`,
        `verdicts` and `figures`. With layers, their own entries are under `layers`.
    """
    fields, stored = _opened(posterior, fields)
    title, status = title or stored.get("title", ""), status or stored.get("status")
    quantity, units = quantity or stored.get("quantity", ""), units or stored.get("units", "")
    everything, sets = Ensemble.of_shape(fields, posterior.shape), posterior.observations
    ensemble, answers, last_sections = _converged(everything, status or {})
    names = list(getattr(posterior.prior.grid, "names", [None]))
    notes = [notes] if isinstance(notes, str) else list(notes)
    n_data = sum(data.size for data in sets)
    summary: dict[str, Any] = {
        "n_realizations": len(everything),
        "n_nodes": posterior.prior.grid.size,
        "n_data": n_data,
        "data": [],
    }
    data_names, sections, view = _each("data_names", data_names, _numbered(sets)), [], None
    case = case_section(
        posterior, [Subject.of(posterior, name) for name in names], data_names, seed, engine_error
    )
    if posterior.prior.node_times is not None:
        notes.append("Each node has its own time, so the checks of whole maps are left out.")
    elif len(ensemble):
        sample = _sample(ensemble, notes)
        plain = _layers(
            posterior, ensemble, sample, quantity, units, back_transform, coastlines, cmap, time
        )
        layers = [
            replace(
                layer,
                suffix=suffix,
                magnetic=bool(_own("magnetic", magnetic, name, names)),
                truth=_own_fields("truth", truth, layer.subject, names),
                training=_own_fields("training", training, layer.subject, names),
                exceed=_thresholds(_own("exceed", exceed, name, names)),
            )
            for layer, name, suffix in zip(plain, names, _suffixes(names), strict=True)
        ]
        own_units = [_data_units(data.operator, layers) for data in sets]
        own_units = _each("data_units", data_units, own_units)
        fits = compared(posterior, sample, data_names, own_units, layers[0].units, notes)
        is_only = len(sets) == 1 and len(fits) < 2
        cmaps = {layer.units: layer.cmap for layer in layers}
        on_data, data_answers, summary["data"] = data_part(fits, is_only, coastlines, cmaps)
        if not fits and n_data:
            data_answers = []  # They all lie outside the epochs, as a note says.
        scores = left_out_part(posterior, data_names)
        on_data, data_answers = on_data + scores.sections, data_answers + scores.verdicts
        summary |= {"scores": scores.summary} if scores.summary else {}
        shown = layers
        if cell_means is not None:
            if len(layers) > 1 and names != list(PARTS):
                raise InputError("cell_means needs a prior without layers.")
            layers = layers[:1]  # Of the two parts of an angle, one shows the prior's reproduction.
            cells = derived_subject(cell_means[0], posterior, time)
            shown = [_of_cells(layers[0], cells, cell_means[1], status or {})]
        parts = [layer.sections(own) for layer, own in zip(layers, shown, strict=True)]
        view = explorer(title or "Ensemble", shown, fits)
        sections = [own[0] for own in parts] + on_data + [s for own in parts for s in own[1:]]
        answers += data_answers + [verdict for layer in layers for verdict in layer.verdicts]
        by_layer = {layer.subject.layer: layer.summary for layer in layers}
        is_one = names == [None] or cell_means is not None
        summary |= layers[0].summary if is_one else {"layers": by_layer}

    facts = {"Realizations": len(everything), "Nodes": summary["n_nodes"], "Data": n_data}
    if (times := posterior.prior.times) is not None:
        facts["Epochs"] = times.size
        summary["times"] = np.asarray(times).tolist()
        summary["epoch"] = float(layers[0]._as_simulated["time"]) if len(ensemble) else None
    figures = write_page(
        directory,
        title or "Simulation report",
        [case, *sections, *last_sections, *extra_sections],
        verdicts=answers,
        facts=facts if names == [None] else {**facts, "Layers": ", ".join(names)},
        notes=notes,
        settings=settings,
        coastlines=coastlines,
    )
    if view is not None:
        view.save(Path(directory, FILE_NAME), overwrite=True)
    return summary | {"verdicts": list(map(asdict, answers)), "notes": notes, "figures": figures}


@screened()
def explore(
    posterior: Posterior,
    fields: Fields | str | PathLike[str],
    *,
    title: str = "",
    quantity: str | Mapping[str, str] = "",
    units: str | Mapping[str, str] = "",
    back_transform: BackTransform | Mapping[str, BackTransform] | None = None,
    coastlines: bool = True,
    cmap: str | Colormap | Mapping[str, str | Colormap | None] | None = None,
) -> Explorer:
    """The page `explore.html` of a report, to show in a notebook or to `.save(path)`.

    The arguments are those of `write_report`.
    """
    fields, stored = _opened(posterior, fields)
    ensemble = _converged(Ensemble.of_shape(fields, posterior.shape), stored.get("status", {}))[0]
    if not len(ensemble):
        raise InputError("No realization converged, so there is nothing to explore.")
    sample, sets = _sample(ensemble, []), posterior.observations
    labels = quantity or stored.get("quantity", ""), units or stored.get("units", "")
    layers = _layers(posterior, ensemble, sample, *labels, back_transform, coastlines, cmap)
    own_units = [_data_units(data.operator, layers) for data in sets]
    fits = compared(posterior, sample, _numbered(sets), own_units, layers[0].units, [])
    return explorer(title or stored.get("title", "Ensemble"), layers, fits)


def _opened(posterior: Posterior, fields: Any) -> tuple[Fields, dict[str, Any]]:
    """The realizations, and the labels and status that a stored ensemble has beside them."""
    if not isinstance(posterior, Posterior):
        raise InputError(f"A report needs a posterior, not {type(posterior).__name__}.")
    if not isinstance(fields, str | PathLike | xr.Dataset):
        return fields, {}
    with open_ensemble(fields) as stored:
        layers = json.loads(stored.attrs["grids"])
        found = {key: {x["layer"]: x[key] for x in layers} for key in ("quantity", "units")}
        found["status"] = {k: x.values for k, x in stored.items() if x.dims == ("realization",)}
        return stored["realizations"], found | {"title": stored.attrs["title"]}


def _layers(
    posterior: Posterior,
    ensemble: Ensemble,
    sample: Ensemble,
    quantity: Any,
    units: Any,
    back_transform: Any,
    coastlines: bool,
    cmap: Any,
    time: Any = None,
) -> list[LayerReport]:
    if (in_time := posterior.prior.times is not None) and time is None:
        time = usual_epoch(posterior)
    names = list(getattr(posterior.prior.grid, "names", [None]))
    return [
        LayerReport(
            subject := Subject.of(posterior, name, time),
            subject.view(ensemble),
            subject.view(sample),
            _own("quantity", quantity, name, names) or "",
            _own("units", units, name, names) or "",
            back := _own("back_transform", back_transform, name, names),
            coastlines,
            _own("cmap", cmap, name, names),
            History(subject, ensemble, sample, back) if in_time else None,
        )
        for name in names
    ]


def _numbered(sets: Sequence[Any]) -> list[str]:
    return ["data"] if len(sets) == 1 else [f"set {i + 1}" for i in range(len(sets))]


def _thresholds(given: Sequence[float] | None) -> list[float]:
    return np.atleast_1d(as_floats("exceed", () if given is None else given, (0, 1))).tolist()


def _of_cells(
    layer: LayerReport, subject: Subject, fields: Fields, status: Mapping[str, np.ndarray]
) -> LayerReport:
    means = _converged(Ensemble.of_shape(fields, subject.shape, "cell_means"), status)[0]
    sample = _sample(means, [])
    return replace(
        layer,
        subject=subject,
        fields=subject.view(means),
        sample=subject.view(sample),
        history=layer.history and History(subject, means, sample, None),
        back_transform=None,
        truth=None,
        suffix="",
        smooth=False,  # A blend of 359° and 1° would show as 180°.
    )


def _sample(ensemble: Ensemble, notes: list[str]) -> Ensemble:
    """As many realizations as may stay in memory, with a note if they are not all."""
    sample = ensemble.thinned(max(_SAMPLE_FLOATS // ensemble.shape[1], _FEWEST_SAMPLED))
    if len(sample) < len(ensemble):
        notes.append(
            f"The mean and deviation use all {len(ensemble):,} realizations, and the other "
            f"statistics at most {len(sample):,}."
        )
    return Ensemble.of(sample.read())


def _converged(
    ensemble: Ensemble, status: Mapping[str, np.ndarray]
) -> tuple[Ensemble, list[verdicts.Verdict], list[Section]]:
    """The realizations to describe, the verdict on convergence, and a table of the status."""
    arrays = {name: np.asarray(values[:]) for name, values in status.items()}
    rows = []
    for name, values in arrays.items():
        if values.shape != (len(ensemble),):
            raise InputError(
                f"status[{name!r}] must have one entry per realization ({len(ensemble)}), but has "
                f"shape {values.shape}."
            )
        finite = values[np.isfinite(values)].astype(float)
        if name != "converged" and finite.size:
            rows.append([name, *np.quantile(finite, [0, 0.5, 1])])
    table = Table(("", "Least", "Median", "Most"), rows)
    sections = [Section("Status of the realizations", tables=[table])] if rows else []
    if "converged" not in arrays:
        return ensemble, [], sections
    good = arrays["converged"].astype(bool)
    verdict = verdicts.on_convergence(int(good.sum()), good.size)
    return ensemble.take(good), [verdict], sections


def _own(what: str, given: Any, name: str | None, names: list) -> Any:
    """One layer's share of an argument that is for all layers, or a dict by name."""
    if not isinstance(given, Mapping):
        return given
    if unknown := [key for key in given if key not in names]:
        known = "there are no layers" if names == [None] else f"the layers are {names}"
        raise InputError(f"{what} names the layer {unknown[0]!r}, but {known}.")
    return given.get(name)


def _own_fields(what: str, given: Any, subject: Subject, names: list) -> Ensemble | None:
    own = _own(what, given, subject.layer, names)
    if own is None:
        return None
    fields = subject.view(Ensemble.of(own, name=what) if what == "training" else own, what)
    if what == "truth" and len(fields) != 1:
        raise InputError(f"truth must be one field, but holds {len(fields)}.")
    return fields


def _each(what: str, given: Sequence[str] | None, defaults: list[str]) -> list[str]:
    if given is None:
        return defaults
    if isinstance(given, str) or len(given) != len(defaults):
        raise InputError(f"{what} must list one entry per data set ({len(defaults)}): {given!r}.")
    return [own or default for own, default in zip(given, defaults, strict=True)]


def _suffixes(names: list) -> list[str]:
    """What each layer adds to its file names: its name if that is safe, or else its number."""
    if names == [None]:
        return [""]
    plain = all(re.fullmatch(r"[\w.-]{1,60}", name, re.ASCII) for name in names)
    distinct = len({name.lower() for name in names}) == len(names)
    return [f"_{name if plain and distinct else i + 1}" for i, name in enumerate(names)]


def _data_units(operator: Any, layers: list[LayerReport]) -> str:
    """The field's units, where the data are sure to share them."""
    if seen := [layer for layer in layers if operator.gives_values_of(layer.subject.layer)]:
        return "" if seen[0].back_transform else seen[0].units
    if isinstance(operator, NonLinear):
        return ""
    shared = {layer.units for layer in layers if layer.magnetic and layer.units in TESLA}
    return shared.pop() if len(shared) == 1 else ""
