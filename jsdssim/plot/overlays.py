"""Points, lines and arrows on a map, given in degrees."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.lines import Line2D
from matplotlib.quiver import Quiver
from matplotlib.transforms import Transform

from jsdssim._checks.arrays import as_host_floats, require
from jsdssim.errors import InputError
from jsdssim.geometry.coverage import around, host_vectors
from jsdssim.plot import _outlines, _style
from jsdssim.plot._projections import Projection, angles

_LINE_STEP = np.radians(0.5)
_ARROW_STEP = 1e-5  # radians


def degrees(ax: Axes) -> Transform:
    """The transform from `(lon, lat)` in degrees to a map, for any of matplotlib's functions.

    Pass it as `transform=`, or to `annotate` as `xycoords=`. Like Cartopy's, it has x first.
    """
    return _FromDegrees(_view_of(ax)[0]) + ax.transData


def add_points(
    ax: Axes, lat: ArrayLike, lon: ArrayLike, values: ArrayLike | None = None, **style: Any
) -> PathCollection:
    """Mark points on a map. `values` colour them on the map's own scale, unless `style` has one.

    `style` goes to matplotlib's `scatter`.
    """
    lat, lon = _places(lat, lon)
    usual: dict[str, Any] = {"s": 24, "edgecolors": "white", "linewidths": 0.6, "zorder": 7}
    if values is not None:
        usual |= {"c": _each("values", values, lat), "edgecolors": _style.INK}
        if not style.keys() & {"norm", "vmin", "vmax"}:
            usual |= ax._jsdssim_scale  # type: ignore[attr-defined]
    elif not style.keys() & {"c", "color", "facecolor", "facecolors"}:
        usual["c"] = _style.INK
    return _clipped(ax, ax.scatter(*_view_of(ax)[0].forward(lat, lon), **usual | style))


def add_line(ax: Axes, lat: ArrayLike, lon: ArrayLike, **style: Any) -> Line2D:
    """Join points on a map by great circles. NaN lifts the pen, and `style` goes to `plot`."""
    xyz = host_vectors(*_places(lat, lon))
    pieces = [xyz[:1]]
    for a, b in itertools.pairwise(xyz):
        arc = np.nan_to_num(np.arccos(np.clip(a @ b, -1, 1)))
        if arc > np.pi - 1e-6:
            raise InputError("No one great circle joins antipodes. Give a point between them.")
        shares = np.linspace(0, 1, 2 + int(arc / _LINE_STEP))[1:-1, None]
        pieces += [np.sin((1 - shares) * arc) * a + np.sin(shares * arc) * b, b[None]]
    x, y = _outlines.projected(_view_of(ax)[0], *angles(np.vstack(pieces)))
    usual: dict[str, Any] = {"zorder": 6} | ({} if "c" in style else {"color": _style.INK})
    return _clipped(ax, ax.plot(x, y, **usual | style)[0])


def add_arrows(
    ax: Axes, lat: ArrayLike, lon: ArrayLike, east: ArrayLike, north: ArrayLike, **style: Any
) -> Quiver:
    """Draw vectors on a map, each along its true bearing. `style` goes to matplotlib's `quiver`."""
    view, (lat, lon) = _view_of(ax)[0], _places(lat, lon)
    east, north = _each("east", east, lat), _each("north", north, lat)
    start, xyz = np.array(view.forward(lat, lon)), host_vectors(lat, lon)
    ahead, behind = (
        sign
        * (
            view.forward(
                *angles(around(xyz, np.array(sign * _ARROW_STEP), np.arctan2(east, north)))
            )
            - start
        )
        for sign in (1, -1)
    )
    # At the map's edge, one of the two steps comes back on the far side.
    step = np.where(np.hypot(*ahead) < np.hypot(*behind), ahead, behind)
    along = step / np.hypot(*step) * np.hypot(east, north)
    usual: dict[str, Any] = {"angles": "xy", "color": _style.INK, "zorder": 6, "width": 0.004}
    longest = np.nanmax(np.hypot(east, north))
    if longest > 0 and not style.keys() & {"scale", "scale_units"}:
        usual["scale"] = longest * float(np.clip(np.sqrt(lat.size), 10, 40))
    return _clipped(ax, ax.quiver(*start, *along, **usual | style))


def remember(ax: Axes, view: Projection, frame: Any, scale: dict[str, Any]) -> None:
    """Note on the axes how their map was drawn."""
    ax._jsdssim_view, ax._jsdssim_scale = (view, frame), scale  # type: ignore[attr-defined]


def _view_of(ax: Any) -> tuple[Projection, Any]:
    if not hasattr(ax, "_jsdssim_view"):
        raise InputError("ax must hold a map. Pass what field_map or one of its kin returned.")
    return ax._jsdssim_view


def _clipped(ax: Axes, artist: Any) -> Any:
    if (frame := _view_of(ax)[1]) is not None:
        artist.set_clip_path(frame)
    return artist


def _places(lat: ArrayLike, lon: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    lats, lons = as_host_floats("lat", lat).ravel(), as_host_floats("lon", lon).ravel()
    require("lat", lats, lambda x: ~(abs(x) > 90), "between -90 and 90", "Latitude comes first.")
    if lats.size != lons.size and 1 not in (lats.size, lons.size):
        raise InputError(f"There are {lats.size} latitudes and {lons.size} longitudes.")
    lats, lons = np.broadcast_arrays(lats, lons)
    return lats, lons


def _each(name: str, given: ArrayLike, lat: np.ndarray) -> np.ndarray:
    values = as_host_floats(name, given).ravel()
    if values.size not in (1, lat.size):
        raise InputError(f"{name} has {values.size} entries for {lat.size} points.")
    return np.broadcast_to(values, lat.shape)


class _FromDegrees(Transform):
    input_dims = output_dims = 2

    def __init__(self, view: Projection) -> None:
        super().__init__()
        self._view = view

    def transform_non_affine(self, values: Any) -> np.ndarray:
        lon, lat = np.asarray(values, float).T
        return np.stack(self._view.forward(lat, lon), axis=-1)
