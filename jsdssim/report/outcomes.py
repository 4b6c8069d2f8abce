"""The parts of a report on data with a likelihood, and the whole report of classes."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import ListedColormap

from jsdssim import plot
from jsdssim.diagnostics._ensemble import Ensemble, Fields
from jsdssim.diagnostics._epochs import epoch_labels
from jsdssim.diagnostics._subject import Subject
from jsdssim.engines import Auto
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.inference import Posterior
from jsdssim.inference.approximate.propagation import for_cavities
from jsdssim.model import Observations
from jsdssim.report._layer import LayerReport
from jsdssim.report._time import History
from jsdssim.report.explorer import FILE_NAME, explorer
from jsdssim.report.figures import colorbar_below, map_figure, new_figure
from jsdssim.report.page import Picture, Section, Table, write_page
from jsdssim.report.verdicts import Answer, Verdict
from jsdssim.validation.outcomes import latent_left_out, score_outcomes

RELIABILITY_LIMITS = (0.05, 0.1)

_COLUMNS = {
    "count": "Count",
    "log_score": "Log score",
    "brier_score": "Brier score",
    "brier_score_of_constant": "That of a constant",
}
_MOST_SAMPLED, _MOST_LEFT_OUT = 20, 4_000


class Scored(NamedTuple):
    """What some scores add to a report."""

    sections: list[Section]
    verdicts: list[Verdict]
    summary: dict[str, dict[str, Any]]


def left_out_part(posterior: Posterior, names: Sequence[str]) -> Scored:
    """The scores of each data set that has a likelihood, with each datum left out in turn."""
    sets, pseudo_data = posterior.observations, getattr(posterior, "linearised", None)
    if pseudo_data is None or not any(data._is_matched for data in sets):
        return Scored([], [], {})
    block = np.arange(sum(data.size for data in sets))
    for engine in [for_cavities(posterior.engine, block.size)] + [Auto()] * (
        block.size <= _MOST_LEFT_OUT
    ):
        try:
            latent = latent_left_out(posterior.prior, sets, pseudo_data, block, engine)
        except InputError:
            continue
        each = zip(names, sets, latent, strict=True)
        found = {name: score_outcomes([x], [own]) for name, x, own in each if x._is_matched}
        return scored("Each datum left out in turn", "reliability", found)
    text = "These data have no scores, since the engine cannot leave each of them out."
    return Scored([Section("Scores", text)], [], {})


def scored(title: str, file: str, scores: dict[str, xr.Dataset]) -> Scored:
    """A table, reliability diagrams and verdicts, from results of `score_outcomes` by name."""
    pictures, answers, summary = list[Picture](), [], dict[str, dict[str, Any]]()
    for name, own in scores.items():
        entry = {key: float(own[key]) for key in list(_COLUMNS)[1:] if key in own}
        summary[name] = {"count": own.sizes["datum"]}
        summary[name] |= {key: x if np.isfinite(x) else None for key, x in entry.items()}
        if "stated" in own:
            figure, ax = new_figure()
            plot.reliability(own, title=f"Reliability: {name}", ax=ax)
            caption = "Points on the line mean that the probabilities can be taken as they stand."
            number = f"_{len(pictures) + 1}" * bool(pictures)
            pictures.append(Picture(file + number, figure, caption))
            answers.append(_verdict(name if len(scores) > 1 else "", own))
    keys = [key for key in _COLUMNS if any(key in entry for entry in summary.values())]
    rows = [[name, *(entry.get(key) for key in keys)] for name, entry in summary.items()]
    text = "The log score is the mean log probability of what was found; higher is better."
    if pictures:
        text += " The Brier score is the mean squared error of a probability; lower is better."
    table = Table(["", *map(_COLUMNS.get, keys)], rows)  # type: ignore[list-item]
    return Scored([Section(title, text, pictures, [table])], answers, summary)


def _verdict(name: str, scores: xr.Dataset) -> Verdict:
    stated, found, count = (scores[key].values for key in ("stated", "frequency", "count"))
    miss = np.average(abs(found - stated), weights=count)
    # Trials at one site share its luck, so chance is that of the sites.
    sites = count / count.sum() * scores["probability"].size
    chance = np.average(np.sqrt(stated * (1 - stated) / sites), weights=count)
    yes, roughly = (limit + chance for limit in RELIABILITY_LIMITS)
    answer: Answer = "yes" if miss <= yes else "roughly" if miss <= roughly else "no"
    sentence = (
        f"For data that are left out, they miss the observed frequencies by {miss:.3f} on average "
        f"(yes up to {yes:.2f}, no above {roughly:.2f})."
    )
    return Verdict(f"Are the probabilities{f' of {name}' * bool(name)} reliable?", answer, sentence)


def probability_map(
    name: str, title: str, grid: Grid, values: np.ndarray, coastlines: bool, label: str = ""
) -> Picture:
    """Of a probability, or with a `label` of another amount."""
    figure, ax = map_figure(grid.is_global)
    style: dict[str, Any] = {"cmap": "viridis"} | ({} if label else {"limits": (0, 1)})
    plot.field_map(grid, values, title=title, colorbar=False, coastlines=coastlines, ax=ax, **style)
    colorbar_below(figure, values, label or "Probability", "")
    return Picture(
        name, figure, "From the posterior itself, free of the ensemble's sampling noise."
    )


@dataclasses.dataclass(frozen=True)
class ClassReport:
    """Classes with these `names`, which `fields` hold as their `codes`.

    In time, `probability` is that of the subject's epoch.
    """

    subject: Subject
    names: Sequence[str]
    codes: np.ndarray
    probability: np.ndarray
    fields: Fields
    coastlines: bool

    @property
    def grid(self) -> Grid:
        return self.subject.grid

    def write(
        self,
        directory: Path,
        title: str,
        data: Sequence[Observations],
        sections: Sequence[Section],
        **page: Any,
    ) -> dict[str, Any]:
        ensemble = Ensemble.of_shape(self.fields, self.subject.shape)
        areas, when = abs(np.asarray(self.grid.weights)), ""
        if (times := self.subject.times) is not None:
            when = f" at {epoch_labels(times)[self.subject.epoch or 0]}"
        likeliest = self.probability.argmax(axis=0)
        pictures = [self._map("most_probable", "Most probable class", likeliest, data)]
        for number, field in enumerate(self.subject.view(ensemble).take(slice(3)).read()):
            which = (field == self.codes[:, None]).argmax(axis=0)
            pictures.append(self._map(f"realization_{number}", f"Realization {number}", which))
        each = [
            probability_map(f"probability_{i}", name, self.grid, chance, self.coastlines)
            for i, (name, chance) in enumerate(zip(self.names, self.probability, strict=True), 1)
        ]
        shares = np.average(self.probability, axis=1, weights=areas).tolist()
        rows = list(zip(self.names, self.codes.tolist(), shares, strict=True))
        table = Table(("Class", "Stored as", "Expected share of the area"), rows)
        own = [
            Section(f"Classes{when}", "", pictures, [table]),
            Section(f"Probabilities{when}", "", each),
        ]
        counts = {"n_realizations": len(ensemble), "n_nodes": self.grid.size}
        counts["n_data"] = sum(x.size for x in data)
        facts = dict(zip(("Realizations", "Nodes", "Data"), counts.values(), strict=True))
        figures = write_page(
            directory, title, [*own, *sections], facts=facts, coastlines=self.coastlines, **page
        )
        layers = [self._layer(ensemble, *x) for x in zip(self.names, self.codes, strict=True)]
        explorer(title, layers, []).save(directory / FILE_NAME, overwrite=True)
        return counts | {
            "classes": [dict(zip(("name", "code", "share"), row, strict=True)) for row in rows],
            "verdicts": list(map(dataclasses.asdict, page["verdicts"])),
            "notes": page["notes"],
            "figures": figures,
        }

    def _layer(self, ensemble: Ensemble, name: str, code: float) -> LayerReport:
        """1 where a realization has the class, and 0 elsewhere."""
        subject = dataclasses.replace(self.subject, layer=name)
        own = ensemble.transformed(lambda fields: 1.0 * (fields == code))
        sample = Ensemble.of(own.thinned(_MOST_SAMPLED).read())
        history = None if subject.times is None else History(subject, own, sample, None)
        shown = subject.view(own), subject.view(sample)
        return LayerReport(subject, *shown, name, "", None, self.coastlines, "viridis", history)

    def _map(
        self, name: str, title: str, which: np.ndarray, data: Sequence[Observations] = ()
    ) -> Picture:
        figure, ax = map_figure(self.grid.is_global)
        count = len(self.names)
        cmap = ListedColormap(colormaps["tab10" if count <= 10 else "tab20"](np.arange(count) % 20))
        dots = [x for x in data if x.operator.gives_values_of(None) and x.size <= 2_000]
        plot.field_map(
            self.grid,
            1.0 * which,
            title=title,
            limits=(-0.5, count - 0.5),
            cmap=cmap,
            smooth=False,
            colorbar=False,
            data=dots or None,
            coastlines=self.coastlines,
            ax=ax,
        )
        colorbar_below(figure, 1.0 * which, "", "")
        bar = figure.axes[-1]
        bar.set_xticks(range(count), [x[:14] for x in self.names], parse_math=False)
        bar.tick_params(labelrotation=30 * (count > 4))
        return Picture(name, figure, "Dots mark the data." * bool(dots))
