"""Framing a region of the sphere, and marking its parallels and meridians."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jsdssim.geometry import Grid
from jsdssim.geometry.coverage import host_vectors
from jsdssim.plot import _outlines, _raster, _style
from jsdssim.plot._projections import (
    Azimuthal,
    Cartographic,
    Projection,
    angles,
    pixel_places,
    wrapped,
)

_WIDEST_REGION = 70.0


def chord(angle: float) -> float:
    return 2 * math.sin(math.radians(angle) / 2)


def round_angles(low: float, high: float, count: int) -> np.ndarray:
    ticks = np.asarray(MaxNLocator(count, steps=[1, 1.5, 2, 3, 5, 10]).tick_values(low, high))
    return ticks[(ticks >= low) & (ticks <= high)]


def close_view(grid: Grid) -> Azimuthal | None:
    """A view that frames a region, or None if the nodes need a global map."""
    if _raster.is_global(grid):
        return None
    return view_around(np.asarray(grid.lat), np.asarray(grid.lon), 0.04 + 0.7 / grid.size**0.5)


def view_around(lats: np.ndarray, lons: np.ndarray, border: float) -> Azimuthal | None:
    xyz = host_vectors(lats, lons)
    lat, lon = map(float, angles(xyz.mean(axis=0)))
    if (xyz @ host_vectors(lat, lon)).min() < math.cos(math.radians(_WIDEST_REGION)):
        return None
    view = Azimuthal(lat, 0.0 if abs(lat) > 89 else lon)
    x, y = view.forward(lats, lons)
    span = max(np.ptp(x), np.ptp(y))
    margin = span * border if span > 1e-9 else 0.3
    height = np.ptp(y) / 2 + margin
    width = max(np.ptp(x) / 2 + margin, height)
    height = max(height, width / 2)
    across, up = (x.min() + x.max()) / 2, (y.min() + y.max()) / 2
    extent = (across - width, across + width, up - height, up + height)
    return replace(view, extent=extent, pixels=(600, round(600 * height / width)))


def cartopy_view(ax: Any, grid: Grid | None) -> Cartographic:
    """The extent that the user set on Cartopy's axes, or else the globe or a region's."""
    if ax.get_autoscale_on():
        ax.set_global()
        if grid is not None and close_view(grid) is not None:
            whole = Cartographic(ax.projection, ax.get_extent(), (1, 1))
            places = whole.forward(np.asarray(grid.lat), np.asarray(grid.lon))
            ends = np.array([[np.nanmin(a), np.nanmax(a)] for a in places])
            margin = np.ptp(ends, axis=1).max() * (0.04 + 0.7 / grid.size**0.5)
            if margin > 0:
                limits = np.reshape(whole.extent, (2, 2))
                x, y = (ends + np.array([-margin, margin])).clip(limits[:, :1], limits[:, 1:])
                ax.set(xlim=x, ylim=y)
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    step = max(right - left, top - bottom) / 720
    pixels = math.ceil((right - left) / step), math.ceil((top - bottom) / step)
    return Cartographic(ax.projection, (left, right, bottom, top), pixels)


def label_edges(ax: Axes, view: Azimuthal) -> tuple[np.ndarray, np.ndarray]:
    """Tick a close view where parallels and meridians meet its edges, and return those lines."""
    lat, lon = pixel_places(replace(view, pixels=(100, 100)))
    lon = view.lon + wrapped(lon - view.lon)
    parallels, meridians = (round_angles(a.min(), a.max(), 6) for a in (lat, lon))
    steps = (np.arange(100) + 0.5) / 100
    for axis, edge, marks, sides, (start, end) in (
        (ax.xaxis, lon[0], meridians, "EW", view.extent[:2]),
        (ax.yaxis, lat[:, 0], parallels, "NS", view.extent[2:]),
    ):
        gaps = edge - marks[:, None]
        mark, i = np.nonzero((gaps[:, :-1] * gaps[:, 1:] < 0) & (abs(np.diff(edge)) < 90))
        at = steps[i] + gaps[mark, i] / (edge[i] - edge[i + 1]) / 100
        axis.set_ticks(start + (end - start) * at, [_style.degrees(m, sides) for m in marks[mark]])
    ax.tick_params(labelsize=8, length=2.5, labelcolor=_style.INK)
    ax.spines[:].set_visible(False)
    ax.grid(False)
    ranges = (max(lat.min() - 1, -90), min(lat.max() + 1, 90)), (lon.min() - 2, lon.max() + 2)
    return _outlines.graticule(parallels, meridians, *ranges)


def put_in_frame(ax: Axes, frame: Patch, view: Projection, artists: Sequence[Any]) -> None:
    frame.set(fill=False, edgecolor=_style.INK, linewidth=0.8, clip_on=False, zorder=3)
    ax.add_artist(frame)
    for artist in artists:
        artist.set_clip_path(frame)
        artist.set_in_layout(False)
    ax.set(xlim=view.extent[:2], ylim=view.extent[2:], aspect="equal")
