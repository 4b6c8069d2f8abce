"""The part of a report on how a field changes in time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.dates import date2num

from jsdssim import operators, plot
from jsdssim.diagnostics._coefficients import coefficients_of
from jsdssim.diagnostics._ensemble import Ensemble
from jsdssim.diagnostics._epochs import as_dates, epoch_index, epoch_labels
from jsdssim.diagnostics._subject import Subject, labels
from jsdssim.diagnostics.curves import ELEMENT_NAMES
from jsdssim.geometry import EARTH_RADIUS, Grid
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.trees import search_tree
from jsdssim.inference import Posterior
from jsdssim.inference.forward import Forward
from jsdssim.io.ensemble.store import Moments
from jsdssim.model import LayeredGrid, Observations
from jsdssim.operators.elements import ELEMENTS, Elements
from jsdssim.plot import _style
from jsdssim.plot._colours import add_colorbar, colour_limits
from jsdssim.plot.curves import on_calendar, time_axis
from jsdssim.points.directions import nearest_turn
from jsdssim.report.figures import blank_figure, new_figure
from jsdssim.report.page import Picture, Section
from jsdssim.report.scales import deviation_limits, spread_style

_MAPS = 4
_NEAR = 3.0  # degrees, within which the directions of the field differ by less than most errors
_MOST_PLACES = 2000


@dataclass
class History:
    """One layer at all epochs. `fields` and their `sample` hold every layer."""

    subject: Subject
    fields: Ensemble
    sample: Ensemble
    back_transform: Callable[[np.ndarray], Any] | None

    @property
    def times(self) -> np.ndarray:
        return np.asarray(self.subject.times)

    def blocks(self, fields: Ensemble) -> Iterator[np.ndarray]:
        """Some realizations at a time, as `(k, n_times, n_nodes)` in the user's units."""
        for block in fields.by_realization():
            own = block.reshape(len(block) * self.times.size, -1)[:, self.subject.nodes]
            own = own if self.back_transform is None else np.asarray(self.back_transform(own))
            yield own.reshape(len(block), self.times.size, -1)

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        found = Moments((self.times.size, self.subject.grid.size))
        for block in self.blocks(self.fields):
            found.add(block)
        return found.mean, 0 * found.mean if found.deviation is None else found.deviation


def usual_epoch(posterior: Posterior) -> float:
    """The one nearest to the median date of the data."""
    times = np.asarray(posterior.prior.times)
    dates = [np.asarray(data.time) for data in posterior.observations if data.size]
    return times[abs(times - np.median(np.concatenate(dates or [times]))).argmin()]


def derived_subject(grid: Grid, posterior: Posterior, time: Any = None) -> Subject:
    """For values that are made of the posterior's fields: they have its epochs, but no prior."""
    if (times := posterior.prior.times) is None:
        return Subject.of(grid)
    epoch = epoch_index(np.asarray(times), usual_epoch(posterior) if time is None else time)
    return Subject(LayeredGrid({"": grid}, times), grid, None, slice(None), grid.size, epoch)


def time_sections(layer: Any) -> list[Section]:
    """Those of a `LayerReport`, whose summary gets their figures."""
    if (history := layer.history) is None or history.times.size < 2:
        return []
    mean, deviation = history.moments
    areas = abs(np.asarray(layer.subject.grid.weights))
    spread = np.sqrt(np.average(deviation**2, axis=1, weights=areas))
    layer.summary["rms_deviation_by_epoch"] = spread.tolist()
    scale = {"limits": deviation_limits(deviation, len(history.fields))} | spread_style(deviation)
    pictures = [
        _maps(layer, "epochs", "mean", mean, {"limits": colour_limits(mean)}),
        _maps(layer, "epochs_deviation", "standard deviation", deviation, scale),
        _spread(layer, spread),
        *_dipole(layer),
        *(_elements(layer) or [_at_node(layer)]),
    ]
    title = "In time" if layer.subject.layer is None else f"In time: {layer.subject.layer}"
    return [Section(title, "explore.html plays through the epochs.", pictures)]


def _maps(layer: Any, name: str, what: str, values: np.ndarray, options: dict) -> Picture:
    times, figure = layer.history.times, blank_figure(wide=True)
    figure.set_figheight(2.5 if layer._is_global else 3.3)
    chosen = np.unique(np.linspace(0, times.size - 1, _MAPS).round().astype(int))
    for i, epoch in enumerate(chosen):
        ax = figure.add_axes(((i + 0.02) / chosen.size, 0.27, 0.96 / chosen.size, 0.61))
        title = epoch_labels(times)[epoch]
        plot.field_map(
            layer.subject.grid, values[epoch], title=title, ax=ax, **layer._style | options
        )
        ax.set_axis_off()
    painted = [*figure.axes[0].images, *figure.axes[0].collections][0]
    bar = figure.add_axes((0.35, 0.19, 0.3, 0.04))
    add_colorbar(
        painted, values, ", ".join(filter(None, [layer.quantity, what])), layer.units, cax=bar
    )
    caption = f"The ensemble's {what} at {chosen.size} of its {times.size:,} epochs."
    return Picture(name + layer.suffix, figure, caption, wide=True)


def _spread(layer: Any, spread: np.ndarray) -> Picture:
    (figure, ax), times = new_figure(), layer.history.times
    _style.chart_axes(ax).plot(shown := on_calendar(times), spread, c=_style.BLUE, lw=1.6)
    ax.set_ylim(0, 1.1 * spread.max() or 1)
    caption = "The rms over the map of the realizations' standard deviation."
    if dates := [np.asarray(data.time) for data in _sets(layer)]:
        counts, edges = np.histogram(np.concatenate(dates), 60, tuple(times[[0, -1]]))
        heights = counts * 0.4 * ax.get_ylim()[1] / max(counts.max(), 1)
        edges = date2num(as_dates(edges)) if shown.dtype.kind == "M" else edges
        ax.stairs(heights, edges, fill=True, color=_style.GREY, alpha=0.5)
        caption += f" Grey bars count the data; the tallest holds {counts.max():,}."
    time_axis(ax, shown)
    _style.label_axis(ax.yaxis, "Standard deviation", layer.units, spread.max())
    _style.title(ax, "Spread through time")
    return Picture("spread_in_time" + layer.suffix, figure, caption)


def _dipole(layer: Any) -> list[Picture]:
    grid = layer.subject.grid
    if not (layer.magnetic and layer._is_global and grid.max_degree > 1):
        return []
    degree = 1 if grid.kind == "gauss_legendre" else min(grid.max_degree, layer._affordable_degree)
    reference = EARTH_RADIUS if layer.coastlines else float(grid.radius)
    axial = _of_each(layer, lambda fields: coefficients_of(grid, fields, degree)[:, 0, 1, 0])
    axial *= (float(grid.radius) / reference) ** 3 / 2
    caption = f"The Gauss coefficient at a radius of {reference:,g} km."
    return [_curve(layer, "dipole", "Axial dipole", axial, ("g₁⁰", layer.units), caption)]


def _elements(layer: Any) -> list[Picture]:
    """D, I and F where most of them were measured, if this layer is the whole field."""
    sets = [data for data in _sets(layer) if isinstance(data.operator, Elements)]
    if not sets or layer.subject.layer is not None:
        return []
    lat, lon, radius, code, *columns = map(np.concatenate, zip(*map(_records, sets), strict=True))
    centre, near = _busiest(lat, lon, _NEAR)
    grid, place, pictures = layer.subject.grid, (lat[centre], lon[centre], radius[centre]), []
    for name in "DIF":
        operator = operators.magnetic_elements(grid, *place, name)
        forward = Forward(operator, grid, layer.subject.model.engine)
        values = _of_each(layer, forward)
        values = nearest_turn(values, np.median(values), 360.0 * (name == "D"))
        own = near & (code == ELEMENTS.index(name))
        label = ELEMENT_NAMES[name], layer.units if name == "F" else "°"
        title = f"{label[0]} at {_in_words(*place[:2])}"
        caption = f"Dots are the {own.sum():,} data within {_NEAR:g}°, at their stated dates."
        marked = tuple(column[own] for column in columns)
        pictures.append(_curve(layer, f"curve_{name}", title, values, label, caption, marked))
    return pictures


def _records(data: Observations) -> tuple[np.ndarray, ...]:
    link: Any = data.operator
    radius = np.broadcast_to(getattr(link.field, "radius", EARTH_RADIUS), data.size)
    return tuple(map(np.asarray, (*link.positions, radius, link.element, data.time, data.values)))


def _at_node(layer: Any) -> Picture:
    """The field at the node that has most point data around it."""
    grid, marked, caption = layer.subject.grid, None, "At one of the nodes."
    lat, lon, node = np.asarray(grid.lat), np.asarray(grid.lon), grid.size // 2
    sets = [x for x in _sets(layer) if x.operator.gives_values_of(layer.subject.layer)]
    if sets := [x for x in sets if not x.derivative and x.likelihood is None]:
        parts = ((*data.operator.positions, data.time, data.values) for data in sets)  # type: ignore[misc]
        *places, time, values = map(np.concatenate, zip(*parts, strict=True))
        nearest = search_tree(host_vectors(lat, lon)).query(host_vectors(*places))[1]
        node = int(np.bincount(nearest).argmax())
        own = values[nearest == node]
        own = own if layer.back_transform is None else np.asarray(layer.back_transform(own))
        marked = time[nearest == node], own
        caption = f"Dots are the {own.size:,} data that lie nearest to this node, not on it."
    values, label = _of_each(layer, lambda fields: fields[:, node]), (layer.quantity, layer.units)
    title = f"At {_in_words(lat[node], lon[node])}"
    return _curve(layer, "curve", title, values, label, caption, marked)


def _curve(
    layer: Any, name: str, title: str, values: Any, label: tuple, caption: str, data: Any = None
) -> Picture:
    low, high = np.quantile(values, [0.05, 0.95], axis=0)
    mean = "time", values.mean(axis=0), labels(*label)
    parts = {"mean": mean, "q05": ("time", low), "q95": ("time", high)}
    result = xr.Dataset(
        parts | {"realizations": (("realization", "time"), values[:3])},
        {"time": layer.history.times},
        {"element": name.removeprefix("curve_")},
    )
    figure, ax = new_figure()
    plot.curve(result, data=data if data and data[0].size else None, title=title, ax=ax)
    return Picture(name + layer.suffix, figure, caption)


def _of_each(layer: Any, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """One number for each realization of the sample and each epoch."""
    history = layer.history
    blocks = history.blocks(history.sample)
    found = [function(block.reshape(-1, block.shape[-1])) for block in blocks]
    return np.concatenate(found).reshape(-1, history.times.size)


def _busiest(lat: np.ndarray, lon: np.ndarray, angle: float) -> tuple[int, np.ndarray]:
    """The place with most others within `angle` degrees, and which those are."""
    xyz, chord = host_vectors(lat, lon), 2 * np.sin(np.radians(angle) / 2)
    step = -(-len(xyz) // _MOST_PLACES)
    centre = (
        step * search_tree(xyz).query_ball_point(xyz[::step], chord, return_length=True).argmax()
    )
    return int(centre), np.linalg.norm(xyz - xyz[centre], axis=1) <= chord


def _sets(layer: Any) -> list[Observations]:
    return [data for data in getattr(layer.subject.model, "observations", ()) if data.size]


def _in_words(lat: float, lon: float) -> str:
    return f"{_style.degrees(round(lat, 1), 'NS')}, {_style.degrees(round(lon, 1), 'EW')}"
