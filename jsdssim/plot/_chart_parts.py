"""Curves and last touches that several charts share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jsdssim.plot import _style


def binned_density(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    counts = np.diff(np.searchsorted(np.sort(values), edges))
    return counts / (values.size * (edges[1] - edges[0]) or 1.0)


def bell_curve(x: np.ndarray, mean: float, deviation: float) -> np.ndarray:
    return np.exp(-0.5 * ((x - mean) / deviation) ** 2) / (deviation * np.sqrt(2 * np.pi))


def finish_density(
    ax: Axes, title: str, loc: str = "upper right", headroom: float = 1.08, **options: Any
) -> Axes:
    top = headroom * ax.dataLim.y1 or 1.0
    ax.set_ylim(0, top)
    _style.label_axis(ax.yaxis, "Probability density", "", top)
    return finish(ax, title, loc, **options)


def finish(ax: Axes, title: str, loc: str = "upper right", **options: Any) -> Axes:
    if title:
        _style.title(ax, title)
    if ax.get_legend_handles_labels()[0]:
        _style.legend(ax, loc, **options)
    return ax
