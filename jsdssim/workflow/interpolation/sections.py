"""What an interpolation adds to the report."""

import dataclasses
from functools import partial
from typing import Unpack

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy import special

from jsdssim import plot
from jsdssim._runtime.blas import cores_shared_among
from jsdssim.geometry import Grid
from jsdssim.geometry.trees import search_tree
from jsdssim.inference import Posterior
from jsdssim.plot.maps import MapOptions
from jsdssim.points import Predictions, Study
from jsdssim.report._time import usual_epoch
from jsdssim.report.figures import colorbar_below, map_figure, new_figure
from jsdssim.report.page import Picture, Section, Table
from jsdssim.report.scales import spread_style
from jsdssim.validation.scores import LEVELS
from jsdssim.workflow.interpolation import dates
from jsdssim.workflow.interpolation.account import duration, label, structures, worked_on
from jsdssim.workflow.running import LateSection

_MOST_OUTLIERS_SHOWN = 20
_COLOURED = (0.02, 0.98)
_MOST_POOLED, _MOST_MAPPED = 100, 10_000


@dataclasses.dataclass(frozen=True)
class Labels:
    quantity: str
    units: str
    coastlines: bool


def sections(
    study: Study, posterior: Posterior, labels: Labels, of_cells: bool
) -> list[Section | LateSection]:
    grid = posterior.prior.grid
    grid = grid if isinstance(grid, Grid) else grid.grids[0]
    late = LateSection(
        partial(_variance, posterior), partial(_ranges, study, posterior, grid, labels)
    )
    ranges = [] if of_cells or study.model.period else [late]
    chosen = [_model(study, grid, labels)] if study.model.steps else []
    return [*ranges, *chosen, _trials(study, labels), *_outliers(study)]


@cores_shared_among(2)
def _variance(posterior: Posterior) -> np.ndarray:
    return np.asarray(posterior.variance)


def _ranges(
    study: Study, posterior: Posterior, grid: Grid, labels: Labels, variance: np.ndarray
) -> Section:
    back, mean = study.model.transform.back, np.asarray(posterior.mean)
    half, when = special.ndtri(0.95) * np.sqrt(variance), ""
    if (times := posterior.prior.times) is not None:
        epoch = np.searchsorted(times, usual_epoch(posterior))
        mean, half = mean[epoch], half[epoch]
        when = f" They are for {dates.as_written(study.model.sites, np.asarray(times))[epoch]}."
    elif posterior.prior.in_time:
        when = " Each target is shown at its own time."
    width = back(mean + half) - back(mean - half)
    pictures = [
        Picture(
            "median",
            _map(grid, back(mean), labels, title="Median"),
            "The true value is as likely to lie above as below.",
        ),
        Picture(
            "interval",
            _map(grid, width, labels, title="Width of the 90 % interval", **spread_style(width)),
            "From the 5 % to the 95 % quantile.",
        ),
    ]
    text = "These come from kriging, and so are free of the ensemble's sampling noise."
    return Section("Median and interval", text + when, pictures)


def _model(study: Study, grid: Grid, labels: Labels) -> Section:
    model, pictures = study.model, []
    rows = [
        [
            step.name,
            step.taken,
            step.crps,
            step.rms_error,
            f"{100 * step.gain:z.1f} ± {100 * step.gain_error:.1f}" if number else None,
            None if step.likelihood_gain is None else round(step.likelihood_gain, 1),
        ]
        for number, step in enumerate(model.steps)
    ]
    header = "Tried", "Taken", "CRPS", "Error, rms", "Gain in CRPS, %", "Gain in log likelihood"
    parts = "Structure", "Variance", "Scale, °", "Smoothness", "Ratio", "Azimuth, °", "Mapped"
    found = list(structures(model.covariance))
    tables = [Table(header, rows), Table(parts, found)]
    if model.sites.time is not None:
        found = [[*row[:7], duration(row[7], model.sites) if row[7:] else None] for row in found]
        tables[1] = Table((*parts, "Time scale"), found)
    if model.variance_map is not None:
        factor = np.sqrt(np.asarray(model.variance_map(grid.lat, grid.lon)))
        named = dataclasses.replace(labels, quantity="Factor on the standard deviation", units="")
        figure = _map(grid, factor, named, title="Local variability", cmap="cividis")
        caption = "It multiplies the mapped structures. The file variance.nc holds its square."
        pictures.append(Picture("variability", figure, caption))
    count = f"{len(study.trials['gaps'].sites):,} " if "gaps" in study.trials else ""
    text = (
        f"Each candidate made {count}predictions in gaps like those to be filled. Scores are of "
        f"{worked_on(model)}, and gains are over the best model before."
    )
    return Section("The chosen model", text, pictures, tables)


def _trials(study: Study, labels: Labels) -> Section:
    rows, pictures = [], []
    for name, trial in study.trials.items():
        scores, title = trial.scores(), label(name, study)
        shares = scores.pop("coverage")
        rows.append([title, *scores.values(), 100 * shares["90"]])
        figure, ax = new_figure()
        found = xr.Dataset({"coverage": ("level", list(shares.values()))}, {"level": list(LEVELS)})
        plot.coverage(found, title=title, ax=ax)
        pictures.append(Picture(f"coverage_{name}", figure))
    mapped = "regions" if "regions" in study.trials else "sites"
    maps = _where_it_errs(study.trials[mapped], label(mapped, study), labels)
    header = ("", "Count", "Median error", "That of a constant", "Width, 90 %", "Inside it, %")
    text = (
        "Sites are predicted by kriging from other sites. Errors and widths are medians"
        f"{f', in {labels.units}' if labels.units else ''}. Where sites crowd, leaving out one is "
        "an easy test; regions and gaps tell more. Points below the line mean too much confidence."
    )
    return Section("Cross-validation", text, [*maps, *pictures], [Table(header, rows)])


def _where_it_errs(trial: Predictions, title: str, labels: Labels) -> list[Picture]:
    sites = trial.sites
    count = int(np.clip(len(sites) // 5, 3, _MOST_POOLED))
    shown = sites[np.random.default_rng(0).permutation(len(sites))[:_MOST_MAPPED]]
    near = search_tree(sites.xyz).query(shown.xyz, count)[1]
    error = np.median(abs(sites.value - trial.quantile(0.5))[near], axis=1)
    inside, grid = (
        100 * trial.inside(0.9)[near].mean(axis=1),
        Grid.from_points(shown.lat, shown.lon),
    )
    of_error = dataclasses.replace(labels, quantity="Median error")
    of_share = dataclasses.replace(labels, quantity="Inside the 90 % interval", units="%")
    pooled = f"{title}. Each site shows the {count} nearest."
    return [
        Picture(
            "error_map",
            _map(
                grid,
                error,
                of_error,
                title="Cross-validation error",
                smooth=False,
                **spread_style(error),
            ),
            pooled,
        ),
        Picture(
            "coverage_map",
            _map(
                grid,
                inside,
                of_share,
                title="Coverage",
                cmap="RdBu",
                limits=(80, 100),
                smooth=False,
            ),
            f"{pooled} Red means too much confidence. Chance alone moves the share by "
            f"{30 / np.sqrt(count):.0f} points, and more where neighbours err alike.",
        ),
    ]


def _outliers(study: Study) -> list[Section]:
    columns = study.outliers
    if not columns["line"].size:
        return []
    worst = np.argsort(-abs(columns["value"] - columns["median"]))[:_MOST_OUTLIERS_SHOWN]
    parts = (columns[key][worst].tolist() for key in ("line", "lat", "lon", "value", "median"))
    rows = list(zip(*parts, columns["reason"][worst].tolist(), strict=True))
    table = Table(("Line", "Latitude", "Longitude", "Value", "Expected", "Reason"), rows)
    text = "Those furthest from what the other sites suggest. The file outliers.csv has them all."
    return [Section("Suspect sites", text, tables=[table])]


def _map(grid: Grid, values: np.ndarray, labels: Labels, **options: Unpack[MapOptions]) -> Figure:
    figure, ax = map_figure(grid.is_global)
    low, high = np.quantile(values, _COLOURED)
    if 0 <= low < high:
        options.setdefault("limits", (low, high))
    options.update({"colorbar": False, "coastlines": labels.coastlines})
    plot.field_map(grid, values, ax=ax, **options)
    colorbar_below(figure, values, labels.quantity, labels.units)
    return figure
