"""Maps of the data themselves."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, Normalize
from matplotlib.patches import Ellipse, Patch, Rectangle

from jsdssim._checks.arrays import as_host_floats, as_positions, require
from jsdssim.errors import InputError
from jsdssim.model import Observations
from jsdssim.noise.student import LOW_WEIGHT
from jsdssim.plot import _outlines, _style, _views, overlays
from jsdssim.plot._colours import add_colorbar, colour_scale
from jsdssim.plot._projections import Azimuthal, Mollweide, Projection

MOST_DOTS = 20_000
_BAR: dict[str, Any] = {"pad": 0.09, "shrink": 0.6, "aspect": 28, "fraction": 0.06}

Places = Observations | Sequence[Observations] | tuple[ArrayLike, ArrayLike]


def data_map(
    data: Places,
    values: ArrayLike | None = None,
    *,
    title: str = "",
    quantity: str = "",
    units: str = "",
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
    coastlines: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Map data as dots, coloured by their own values or by others, such as residuals.

    `data` are `Observations`, or `(lat, lon)`. Of more than 20,000, a random choice is drawn.
    The other options are those of `field_map`.
    """
    lat, lon = _all_places(data, None)
    colours = _each("values", getattr(data, "values", None) if values is None else values, lat)
    some = _some(lat.size)
    ax, view = _blank_map(ax, lat[some], lon[some], title, coastlines)
    scale, area = colour_scale(colours, limits, cmap, False, None), _area(some.size, 30_000)
    edges: dict[str, Any] = {"edgecolors": _style.GREY, "linewidths": 0.3 * (area > 6)}
    x, y = view.forward(lat[some], lon[some])
    if area <= 6:  # Edges would hide small dots, and without any the pale ones would vanish.
        ax.plot(x, y, "o", ms=math.sqrt(area) + 0.6, c=_style.GREY, mew=0, zorder=0.9)
    shown = ax.scatter(x, y, area, colours[some], **scale, **edges)
    add_colorbar(shown, colours, quantity, units, ax=ax, **_BAR)
    return ax


def weights_map(
    data: Places,
    weights: ArrayLike,
    *,
    title: str = "",
    coastlines: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Map the data that were weighted down among the others, from one of `posterior.weights`.

    `data` are `Observations`, or `(lat, lon)`. A datum with a weight under 0.25 is coloured.
    """
    lat, lon = _all_places(data, None)
    weights, some = _each("weights", weights, lat), _some(lat.size)
    low = np.argsort(weights)[: min(np.count_nonzero(weights < LOW_WEIGHT), MOST_DOTS)][::-1]
    ax, view = _blank_map(ax, lat[some], lon[some], title, coastlines)
    size = float(np.clip(70 / math.sqrt(some.size), 0.8, 4.0))
    ax.plot(*view.forward(lat[some], lon[some]), "o", ms=size, c="0.7", mew=0)
    area = max(_area(low.size, 2000), 4)
    shown = ax.scatter(
        *view.forward(lat[low], lon[low]),
        area,
        weights[low],
        cmap="YlOrRd_r",
        norm=Normalize(0, LOW_WEIGHT),
        edgecolors=_style.INK,
        linewidths=0.5 * (area > 10),
        zorder=5,
    )
    add_colorbar(shown, np.zeros(1), "Weight", "", ax=ax, **_BAR)
    return ax


def _blank_map(
    ax: Axes | None, lat: np.ndarray, lon: np.ndarray, title: str, coastlines: bool
) -> tuple[Axes, Projection]:
    """Coasts and a graticule around some points."""
    view: Projection = _views.view_around(lat, lon, 0.08) or Mollweide(0.0)
    ax = _style.flat_axes(ax, (7.2, 4.6))
    left, right, bottom, top = view.extent
    frame: Patch = Rectangle((left, bottom), right - left, top - bottom)
    if isinstance(view, Azimuthal):
        lines = _views.label_edges(ax, view)
    else:
        lines = _outlines.graticule(np.arange(-60, 61, 30), np.arange(-180, 180, 60))
        frame = Ellipse((0, 0), 4, 2)
        ax.set_axis_off()
    artists = ax.plot(*_outlines.projected(view, *lines), c=_style.GREY, lw=0.4, alpha=0.5)
    if coastlines:
        artists += ax.plot(*_outlines.projected(view, *_outlines.coasts()), c=_style.INK, lw=0.5)
    _views.put_in_frame(ax, frame, view, artists)
    overlays.remember(ax, view, frame, {})
    _style.title(ax, title)
    return ax, view


def _each(name: str, given: Any, lat: np.ndarray) -> np.ndarray:
    values = as_host_floats(name, given)
    if values.shape != lat.shape or not lat.size:
        raise InputError(f"There are {lat.size} points, but {name} has shape {values.shape}.")
    require(name, values, np.isfinite, "finite")
    return values


def _area(count: int, in_all: float) -> float:
    return float(np.clip(in_all / (count + 1), 2, 40))


def _some(count: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)[:MOST_DOTS]


def some_places(data: Any, layer: str | None) -> tuple[np.ndarray, np.ndarray]:
    lat, lon = _all_places(data, layer)
    chosen = _some(lat.size)
    return lat[chosen], lon[chosen]


def _all_places(data: Any, layer: str | None) -> tuple[np.ndarray, np.ndarray]:
    sets = [data] if isinstance(data, Observations) else data
    if isinstance(sets, list | tuple) and all(isinstance(one, Observations) for one in sets):
        links = [one.operator for one in sets]
        links = [x for x in links if x.gives_values_of(layer) or not x.gives_values_of(None)]
        if any(link.positions is None for link in links):
            raise InputError("These data have no positions to mark. Give data=(lat, lon).")
        lat, lon = np.hstack([np.zeros((2, 0)), *(np.array(link.positions) for link in links)])
    elif hasattr(data, "__len__") and len(data) == 2:
        lat, lon = map(np.asarray, as_positions(*data))
    else:
        raise InputError("data must be Observations, a list of them, or (lat, lon).")
    return lat, lon
