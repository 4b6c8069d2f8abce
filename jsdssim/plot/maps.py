"""Equal-area maps of a field on any grid."""

import math
from typing import Any, Literal, TypedDict, TypeGuard, Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.patches import Ellipse, Patch, Rectangle

from jsdssim._checks.arrays import require
from jsdssim.diagnostics._ensemble import Fields
from jsdssim.diagnostics._subject import Model, Subject
from jsdssim.errors import InputError
from jsdssim.geometry.lattice import Lattice
from jsdssim.plot import _colours, _outlines, _raster, _style, _values, _views, overlays
from jsdssim.plot._colours import Levels, add_colorbar
from jsdssim.plot._projections import (
    Azimuthal,
    Mollweide,
    Projection,
    Radians,
)
from jsdssim.plot.dots import Places, some_places

_GEOGRAPHIC_AXES = ("mollweide", "hammer", "aitoff", "lambert")
_FEWEST_PAINTED = 30


class MapOptions(TypedDict, total=False):
    """The options that all maps take. `field_map` describes them."""

    layer: str | None
    time: Any
    title: str
    quantity: str
    units: str
    limits: tuple[float, float] | None
    cmap: str | Colormap | None
    data: Places | None
    coastlines: bool
    colorbar: bool
    smooth: bool
    log: bool
    levels: Levels | None
    contours: Levels | None


def field_map(
    model: Model | Fields,
    values: Fields | None = None,
    *,
    ax: Axes | None = None,
    **options: Unpack[MapOptions],
) -> Axes:
    """Map one field: the whole sphere for a global grid, and a close view for a region.

    Parameters
    ----------
    model
        A grid, a prior or a posterior. It may be left out before a DataArray with `lat` and `lon`.
    values
        One value per node: a field, or a map from `jsdssim.diagnostics`, which brings its labels.
        The map is blank where they are masked or NaN.
    ax
        Ordinary axes, Cartopy's, or for a global map one of matplotlib's geographic ones.
    layer, time
        The layer to show if there are several, and the epoch of a field in time.
    title, quantity, units
        The text above the map and at the colour bar. A formula such as `$B_r$` is set as one.
    limits
        The ends of the colour scale. By default they leave out 0.2 % of the values on each side,
        and are symmetric about zero for a signed field.
    cmap
        By default blue to red for limits that are symmetric about zero, and else viridis.
    data
        Points to mark: `Observations`, a list of them, or `(lat, lon)`. At most 20,000 are drawn.
    coastlines, colorbar
        Whether to draw them. Both are on by default.
    smooth
        Whether to interpolate between the nodes, as by default, or to show each node's own cell.
    log
        Whether the colour scale is logarithmic. Its limits must then be positive.
    levels, contours
        The values at which the colour steps, and those at which lines are drawn; or how many.
    """
    field = _values.resolved(model, values, options.get("layer"), options.get("time"))
    grid = field[0].grid
    if _is_cartopy(ax):
        return _draw(ax, *field, _views.cartopy_view(ax, grid), None, None, **options)
    view = _views.close_view(grid)
    if view is None or getattr(ax, "name", None) in _GEOGRAPHIC_AXES:
        return _global_map(field, 0.0, ax, options)
    ax = _style.flat_axes(ax, (6.4, 5.2))
    left, right, bottom, top = view.extent
    frame = Rectangle((left, bottom), right - left, top - bottom)
    return _draw(ax, *field, view, frame, _views.label_edges(ax, view), **options)


def global_map(
    model: Model | Fields,
    values: Fields | None = None,
    *,
    central_lon: float = 0.0,
    ax: Axes | None = None,
    **options: Unpack[MapOptions],
) -> Axes:
    """Map the whole sphere in Mollweide's projection. The options are those of `field_map`."""
    require("central_lon", central_lon, lambda x: abs(x) <= 360, "between -360 and 360 degrees")
    field = _values.resolved(model, values, options.get("layer"), options.get("time"))
    return _global_map(field, central_lon, ax, options)


def _global_map(
    field: tuple[Subject, Any, np.ndarray], central_lon: float, ax: Any, options: Any
) -> Axes:
    if _is_cartopy(ax) or getattr(ax, "name", None) in _GEOGRAPHIC_AXES:
        if central_lon:
            raise InputError("central_lon needs ordinary axes. Make them without a projection.")
        own = _views.cartopy_view(ax, None) if _is_cartopy(ax) else Radians()
        return _draw(ax, *field, own, None, None, **options)
    lines = _outlines.graticule(np.arange(-60, 61, 30), np.arange(-180, 180, 60))
    ax = _style.flat_axes(ax, (7.2, 4.6))
    ax.set_axis_off()
    view = Mollweide(float(central_lon))
    return _draw(ax, *field, view, Ellipse((0, 0), 4, 2), lines, **options)


def polar_map(
    model: Model | Fields,
    values: Fields | None = None,
    hemisphere: Literal["north", "south"] = "north",
    angle: float = 40.0,
    *,
    circle: float | None = None,
    ax: Axes | None = None,
    **options: Unpack[MapOptions],
) -> Axes:
    """Map the `angle` degrees around a pole in Lambert's projection.

    `circle` marks a cap of that many degrees, such as the tangent cylinder's. The options are
    those of `field_map`.
    """
    if hemisphere not in ("north", "south"):
        raise InputError(f"hemisphere must be 'north' or 'south', not {hemisphere!r}.")
    require("angle", angle, lambda a: 0 < a <= 90, "above 0 and at most 90 degrees")
    if circle is not None:
        require("circle", circle, lambda c: 0 < c <= angle, f"above 0 and at most {angle:g}°")
    field = _values.resolved(model, values, options.get("layer"), options.get("time"))
    sign, rim = 1 if hemisphere == "north" else -1, _views.chord(angle)
    view = Azimuthal(90.0 * sign, 0.0, (-rim, rim, -rim, rim))
    ax = _style.flat_axes(ax, (4.8, 5.2))
    ax.set_axis_off()
    parallels = sign * (90 - _views.round_angles(0, angle, 3)[1:])
    lines = _outlines.graticule(parallels, np.arange(0, 360, 45))
    small: dict[str, Any] = {"fontsize": 8, "color": _style.INK, "ha": "center", "va": "center"}
    for lon in (0, 90, 180, 270):
        x, y = view.forward(np.array(sign * (90 - angle)), np.array(lon))
        turn = 90 * (lon % 180 != 0) * -np.sign(x)
        ax.text(1.07 * float(x), 1.07 * float(y), _style.degrees(lon, "EW"), rotation=turn, **small)
    for lat in parallels[abs(parallels) > 90 - 0.95 * angle]:
        x, y = view.forward(lat, np.array(157.5))
        box = {"facecolor": "white", "alpha": 0.7, "edgecolor": "none", "pad": 1}
        ax.text(float(x), float(y), _style.degrees(lat, "NS"), bbox=box, zorder=6, **small)
    if circle is not None:
        width = 2 * _views.chord(circle)
        ax.add_artist(Ellipse((0, 0), width, width, fill=False, ls="--", ec=_style.INK, zorder=5))
    _draw(ax, *field, view, Ellipse((0, 0), 2 * rim, 2 * rim), lines, **options)
    ax.set(xlim=(-1.14 * rim, 1.14 * rim), ylim=(-1.14 * rim, 1.14 * rim))
    return ax


def _draw(
    ax: Axes,
    subject: Subject,
    values: Any,
    field: np.ndarray,
    view: Projection,
    frame: Patch | None,
    lines: tuple[np.ndarray, np.ndarray] | None,
    *,
    layer: str | None = None,
    time: Any = None,
    title: str = "",
    quantity: str = "",
    units: str = "",
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
    data: Places | None = None,
    coastlines: bool = True,
    colorbar: bool = True,
    smooth: bool = True,
    log: bool = False,
    levels: Levels | None = None,
    contours: Levels | None = None,
) -> Axes:
    grid, attrs, known = subject.grid, getattr(values, "attrs", {}), field[~np.isnan(field)]
    if limits is None and not log and (levels is None or isinstance(levels, int)):
        limits = attrs.get("valid_range")
    scale = _colours.colour_scale(known, limits, cmap, log, levels)
    low, high = scale["norm"].vmin, scale["norm"].vmax
    values_shown = field.clip(low / 2) if log else field

    shown: Any
    dotted = grid.size < _FEWEST_PAINTED and grid.kind in ("from_points", "region")
    dotted = dotted and Lattice.of(grid) is None
    if dotted:
        x, y = view.forward(np.asarray(grid.lat), np.asarray(grid.lon))
        shown = ax.scatter(
            x, y, 70, values_shown, edgecolors=_style.INK, linewidths=0.6, zorder=4, **scale
        )
    elif isinstance(view, Radians):
        x = np.linspace(view.extent[0], view.extent[1], view.pixels[0] + 1)
        y = np.linspace(view.extent[2], view.extent[3], view.pixels[1] + 1)
        shown = ax.pcolormesh(x, y, _raster.image(grid, values_shown, view, smooth), **scale)
        shown.set_rasterized(True)
    else:
        pixels = _raster.image(grid, values_shown, view, smooth)
        shown = ax.imshow(
            pixels, extent=view.extent, origin="lower", interpolation="nearest", **scale
        )

    artists = [] if dotted else [shown]
    if contours is not None:
        if dotted:
            raise InputError(f"Contours need {_FEWEST_PAINTED} nodes or more. Leave contours= out.")
        at = _colours.as_levels("contours", contours, low, high, log)
        pixels = _raster.image(grid, field, view, True)
        style: dict[str, Any] = {"colors": _style.INK, "linewidths": 0.6, "zorder": 2.5}
        artists.append(ax.contour(pixels, at, extent=view.extent, origin="lower", **style))
    if lines is not None:
        artists += ax.plot(*_outlines.projected(view, *lines), c=_style.GREY, lw=0.4, alpha=0.5)
    if coastlines:
        coast = _outlines.projected(view, *_outlines.coasts())
        if low != -high:  # A pale edge keeps the line visible on the dark end of the scale.
            artists += ax.plot(*coast, c="white", lw=1.5, alpha=0.45)
        artists += ax.plot(*coast, c=_style.INK, lw=0.55, alpha=0.85)
    if data is not None:
        x, y = view.forward(*some_places(data, subject.layer or layer))
        size = float(np.clip(70 / math.sqrt(x.size + 1), 0.8, 4.5))
        edge = 0.35 * (size > 2)
        artists += ax.plot(x, y, "o", ms=size, mfc="black", mec="white", mew=edge, zorder=5)
    if frame is not None:
        _views.put_in_frame(ax, frame, view, artists)
    overlays.remember(ax, view, frame, scale)
    if title:
        _style.title(ax, title)
    if colorbar:
        label = quantity or _described(values), units or attrs.get("units", "")
        pad = 0.08 if ax.axison else 0.04
        add_colorbar(shown, known, *label, ax=ax, pad=pad, shrink=0.6, aspect=28, fraction=0.06)
    return ax


def _described(values: Any) -> str:
    """The name of a diagnostic map, with the probability or threshold that it is for."""
    coordinates = getattr(values, "coords", {})
    if "probability" in coordinates:
        return f"{100 * coordinates['probability'].item():g} % quantile"
    if "threshold" in coordinates:
        threshold = coordinates["threshold"]
        return f"Probability above {threshold.item():g} {threshold.attrs.get('units', '')}".strip()
    return getattr(values, "attrs", {}).get("long_name") or str(getattr(values, "name", "") or "")


def _is_cartopy(ax: Any) -> TypeGuard[Axes]:
    return str(getattr(ax, "name", "")).startswith("cartopy")
