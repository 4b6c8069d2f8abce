"""One page, with its data inside, on which to look through an ensemble."""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from html import escape
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from scipy import special

from jsdssim.diagnostics._ensemble import spread
from jsdssim.diagnostics._epochs import epoch_labels
from jsdssim.errors import OutputError
from jsdssim.geometry import Grid
from jsdssim.geometry.box import GLOBE, Box
from jsdssim.io.writing import whole_file
from jsdssim.plot import _outlines, _raster, _views
from jsdssim.plot._colours import colour_limits
from jsdssim.plot._projections import PlateCarree
from jsdssim.report._data import Compared
from jsdssim.report._layer import LayerReport
from jsdssim.report.page import rendered
from jsdssim.report.scales import deviation_limits, fenced

FILE_NAME = "explore.html"

_MOST_VALUES = 2_000_000  # As float32 in base 64, they take 10.7 MB.
_MOST_NODES, _MOST_CELLS, _MOST_DOTS = 60_000, 720 * 360, 30_000
_FEWEST_REALIZATIONS, _FEWEST_IN_TIME = 50, 20
_MOST_EPOCHS, _FEWEST_EPOCHS = 200, 12
_OTHER_ROWS = 8  # What a node takes beside its realizations, in values.
_NO_NODE = 2**16 - 1
_LEVELS = (np.arange(500) + 0.5) / 500


@dataclass(frozen=True, repr=False)
class Explorer:
    """The page of `explore`, whose text is `html`. A notebook shows it as a cell's result."""

    html: str

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the page, which opens from disk with no network."""
        path = Path(path).expanduser()
        if path.exists() and not overwrite:
            raise OutputError(f"{path} already exists. Give another path, or overwrite=True.")
        try:
            with whole_file(path, overwrite=True) as partial:
                partial.write_bytes(self.html.encode(errors="replace"))
        except OSError as error:
            raise OutputError(f"{path} cannot be written: {error.strerror}.") from error
        return path

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 46rem; border: 0"
        frame = f'<iframe title="Ensemble" sandbox="allow-scripts" style="{style}"'
        return f'{frame} srcdoc="{escape(self.html)}"></iframe>'


def explorer(title: str, layers: Sequence[LayerReport], data: Sequence[Compared]) -> Explorer:
    arrays = _Arrays()
    placed = [own for own in data if "lat" in own.result.coords]
    epochs, times = _epochs(layers), layers[0].subject.times
    content: dict[str, Any] = {
        "layers": [_layer(layer, len(layers), epochs, arrays) for layer in layers],
        "times": None,
        "coasts": arrays.add(_outlines.coasts()) if layers[0].coastlines else None,
        "colours": {name: _colours(name, arrays) for name in ("magma", "YlOrRd", "RdBu_r")},
    }
    if times is not None:
        labels, times = np.array(epoch_labels(times))[epochs].tolist(), times[epochs]
        first = int(abs(epochs - (layers[0].subject.epoch or 0)).argmin())
        content["times"] = {"values": times.tolist(), "labels": labels, "first": first}
    content["data"] = [_dots(own, _MOST_DOTS // len(placed), times, arrays) for own in placed]
    content["arrays"] = list(arrays.numbers)
    script = resources.files("jsdssim.report").joinpath("explore.js").read_text("utf-8")
    return Explorer(rendered("explore.html.jinja", title=title, content=content, script=script))


class _Arrays:
    """Arrays in base 64. Each is kept once, so layers share those of their grid."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}

    def add(self, values: Any, dtype: str = "<f4") -> int:
        text = base64.b64encode(np.asarray(values, dtype).tobytes()).decode()
        return self.numbers.setdefault(text, len(self.numbers))


def _epochs(layers: Sequence[LayerReport]) -> np.ndarray:
    """The numbers of those that the page holds, the first and the last among them."""
    if (times := layers[0].subject.times) is None:
        return np.zeros(1, int)
    each = sum(layer.subject.grid.size for layer in layers) * (_FEWEST_IN_TIME + _OTHER_ROWS)
    count = min(times.size, int(np.clip(_MOST_VALUES // each, _FEWEST_EPOCHS, _MOST_EPOCHS)))
    return np.linspace(0, times.size - 1, count).round().astype(int)


def _layer(
    layer: LayerReport, n_layers: int, epochs: np.ndarray, arrays: _Arrays
) -> dict[str, Any]:
    grid, count, history = layer.subject.grid, len(layer.fields), layer.history
    room = _MOST_VALUES // n_layers // epochs.size
    fewest = _FEWEST_REALIZATIONS if epochs.size == 1 else _FEWEST_IN_TIME
    most = min(room // (min(count, fewest) + _OTHER_ROWS), _MOST_NODES)
    box, cells, nodes = _cells(grid, max(most, 1), _MOST_CELLS // math.ceil(n_layers / 2))
    rows, thinning = spread(count, max(room // nodes.size - _OTHER_ROWS, 1)), []
    if history is None:
        sample = layer.shown(layer.fields).take(rows)
        fields = np.vstack([block[:, nodes] for block in sample.by_realization()])
        (mean, deviation), (low, high), of_mean = layer.moments, layer.limits, layer.mean_limits
    else:
        sample = history.fields.take(rows)
        fields = np.vstack([block[:, epochs][..., nodes] for block in history.blocks(sample)])
        mean, deviation = (moment[epochs] for moment in history.moments)
        low, high = colour_limits(fenced(fields[:20].reshape(-1, nodes.size)))
        of_mean = colour_limits(mean)
        if epochs.size < history.times.size:
            thinning.append(f"The page holds {epochs.size} of the {history.times.size:,} epochs.")
    if nodes.size < grid.size:
        thinning.append(f"The map shows {nodes.size:,} of the {grid.size:,} nodes, spread evenly.")
    if len(sample) < count:
        thinning.append(
            f"The mean and deviation use all {count:,} realizations; probabilities and histograms "
            f"use the {len(sample):,} that the page holds."
        )
    may_smooth = layer.smooth and nodes.size == grid.size
    return {
        "name": layer.subject.layer,
        "quantity": layer.quantity,
        "units": layer.units,
        "thinning": " ".join(thinning),
        "box": box,
        "cap": _cap(grid),
        "shape": cells.shape,
        "spacing": _coarse_spacing(grid, box.height / len(cells)) if may_smooth else 0,
        "cells": arrays.add(cells, "<u2"),
        "lat": arrays.add(np.asarray(grid.lat)[nodes]),
        "lon": arrays.add(np.asarray(grid.lon)[nodes]),
        "mean": arrays.add(mean[..., nodes]),
        "deviation": arrays.add(deviation[..., nodes]),
        "numbers": sample.rows.tolist(),
        "fields": arrays.add(fields),
        "limits": [float(low), float(high)],
        "meanLimits": list(map(float, of_mean)),
        "deviationLimits": list(map(float, deviation_limits(deviation, count))),
        "threshold": layer.exceed[0] if layer.exceed else float(f"{(low + high) / 2:.3g}"),
        "colours": _colours(layer.cmap or ("RdBu_r" if low == -high else "viridis"), arrays),
        "prior": _prior(layer, nodes, epochs, arrays) if layer.subject.has_prior else None,
    }


def _cap(grid: Grid) -> list[float] | None:
    """The centre of a region and its half height as a chord, or None if it needs a global map."""
    if (view := _views.close_view(grid)) is None:
        return None
    return [
        view.lat,
        view.lon,
        max(abs(view.extent[2]), abs(view.extent[3]), view.extent[1] / 1.25),
    ]


def _coarse_spacing(grid: Grid, cell: float) -> float:
    """The degrees between nodes that are evenly spread and show as blocks, and else 0."""
    spacing = grid.spacing if grid.rings is None else 180 / grid.rings[0]
    is_even = grid.kind not in ("from_points", "region")
    return float(spacing) if is_even and spacing > 4 * cell else 0.0


def _cells(grid: Grid, most_nodes: int, most_cells: int) -> tuple[Box, np.ndarray, np.ndarray]:
    """A raster of places in the list of kept nodes, its box, and those nodes."""
    around = Box.around(np.asarray(grid.lat), np.asarray(grid.lon))
    box = GLOBE if _raster.is_global(grid) else around.padded(min(grid.spacing, 30.0))
    narrowing = max(math.cos(math.radians((box.south + box.north) / 2)), 0.2)
    count = most_cells if grid.size <= most_nodes else min(most_cells, most_nodes)
    rows = int(np.clip(math.sqrt(count * box.height / (box.width * narrowing)), 1, count))
    view = PlateCarree((box.west, box.east, box.south, box.north), (count // rows, rows))
    found = _raster.image(grid, np.arange(grid.size, dtype=float), view, smooth=False)
    inside = ~np.isnan(found)
    nodes = (
        np.arange(grid.size) if grid.size <= most_nodes else np.unique(found[inside]).astype(int)
    )
    return (
        box,
        np.where(inside, np.searchsorted(nodes, found), _NO_NODE),
        nodes if nodes.size else np.zeros(1, int),
    )


def _prior(
    layer: LayerReport, nodes: np.ndarray, epochs: np.ndarray, arrays: _Arrays
) -> dict[str, Any]:
    """At a node, its quantiles are `centre + spread * standard`, then mapped `from` `to`."""
    subject, histogram = layer.subject, layer.subject.prior.histogram
    if histogram is None:
        sites = subject.sites(nodes)
        centre, width = subject.expected(sites), np.sqrt(subject.covariance(sites, sites))
        if subject.mean_changes:
            centre = np.array([replace(subject, epoch=i).expected(sites) for i in epochs])
        standard = special.ndtri(_LEVELS)
    else:
        centre, width = np.zeros(nodes.size), np.ones(nodes.size)
        values, weights = np.asarray(histogram.values), np.asarray(histogram.weights)
        order = np.argsort(values)
        shares = np.cumsum(weights[order]) / weights.sum()
        standard = values[order][np.searchsorted(shares, _LEVELS)]
    parts = {"centre": centre, "spread": np.broadcast_to(width, nodes.shape), "standard": standard}
    if layer.back_transform is not None:
        ends = centre[..., None, :] + np.outer(standard[[0, -1]], parts["spread"])
        parts["from"] = np.linspace(ends.min(), ends.max(), 1000)
        parts["to"] = layer.back_transform(parts["from"])
    return {name: arrays.add(part) for name, part in parts.items()}


def _dots(data: Compared, most: int, times: np.ndarray | None, arrays: _Arrays) -> dict[str, Any]:
    result = data.result
    errors = result["residual"].values.mean(axis=0)
    scaled = np.where(result["exact"], 0.0, errors / np.maximum(result["expected"].values, 1e-300))
    some = np.random.default_rng(0).permutation(errors.size)[:most]
    order = some[np.argsort(abs(scaled[some]))]  # The largest are drawn last.
    columns = {"lat": result["lat"], "lon": result["lon"], "value": data.used.values}
    columns |= {"residual": errors, "scaled": scaled}
    if times is not None:
        columns["epoch"] = np.searchsorted((times[1:] + times[:-1]) / 2, result["time"].values)
    return {"name": data.name, "units": result["residual"].attrs.get("units", "")} | {
        key: arrays.add(np.asarray(column)[order]) for key, column in columns.items()
    }


def _colours(cmap: Any, arrays: _Arrays) -> int:
    return arrays.add(colormaps.get_cmap(cmap)(np.linspace(0, 1, 256), bytes=True), "u1")
