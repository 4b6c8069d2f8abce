"""The colour scale of a map, and its bar."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, Colormap, LogNorm, Normalize
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator

from jsdssim._checks.arrays import as_count, as_host_floats
from jsdssim.errors import InputError
from jsdssim.plot import _style

Levels = int | Sequence[float]


def colour_limits(values: np.ndarray) -> tuple[float, float]:
    """Limits that outliers do not set, symmetric about zero if both signs matter."""
    low, high = np.quantile(values, [0.002, 0.998])
    if low == high:
        low, high = values.min(), values.max()
    reach = max(-low, high)
    if min(-low, high) > 0.1 * reach:
        return -reach, reach
    margin = 0.0 if high - low > 1e-9 * reach else 0.05 * reach or 1.0
    return low - margin, high + margin


def colour_scale(
    values: np.ndarray, limits: Any, cmap: str | Colormap | None, log: bool, levels: Levels | None
) -> dict[str, Any]:
    """The `cmap` and the `norm` that the options of `field_map` ask for."""
    if limits is not None and np.ndim(levels):  # type: ignore[arg-type]
        raise InputError("The levels set the ends of the scale. Leave limits= out.")
    if limits is None:
        limits = colour_limits(values[values > 0] if log and values.max() > 0 else values)
    ends = as_host_floats("limits", limits)
    if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
        raise InputError(f"limits must be a lower and a higher number, but are {limits}.")
    low, high = ends
    if log and low <= 0:
        raise InputError("log=True needs positive limits or values. Give such, or leave it out.")
    if isinstance(cmap, str) and cmap not in colormaps:
        raise InputError(f"cmap must name one of matplotlib's colour maps, but is {cmap!r}.")
    steps = ends if levels is None else as_levels("levels", levels, low, high, log)
    if steps.size < 2:
        raise InputError("levels must be two values or more. For one line, give contours=.")
    colours = colormaps.get_cmap(cmap or ("RdBu_r" if steps[0] == -steps[-1] else "viridis"))
    if levels is None:
        return {"cmap": colours, "norm": LogNorm(low, high) if log else Normalize(low, high)}
    colours = colours if steps.size <= colours.N else colours.resampled(steps.size)
    return {"cmap": colours, "norm": BoundaryNorm(steps, colours.N)}


def as_levels(name: str, given: Levels, low: float, high: float, log: bool) -> np.ndarray:
    """Rising values as they are, or about as many round ones as a whole number asks for."""
    if isinstance(given, int | np.integer):
        count = as_count(name, given)
        rounded = MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
        return np.geomspace(low, high, count + 1) if log else np.asarray(rounded)
    levels = np.atleast_1d(as_host_floats(name, given))
    if levels.ndim > 1 or not np.isfinite(levels).all() or (np.diff(levels) <= 0).any():
        raise InputError(f"{name} must be a count, or rising values, but is {given}.")
    return levels


def add_colorbar(shown: Any, values: np.ndarray, quantity: str, units: str, **place: Any) -> None:
    """Add a colour bar that is pointed where values lie beyond it. `place` goes to matplotlib."""
    low, high = shown.get_clim()
    beyond = int(values.min() < low) + 2 * int(values.max() > high)
    extend = ("neither", "min", "max", "both")[beyond]
    bar = shown.axes.figure.colorbar(shown, orientation="horizontal", extend=extend, **place)
    bar.outline.set_linewidth(0.5)
    bar.ax.tick_params(labelsize=9, length=2.5, width=0.5, labelcolor=_style.INK)
    log = isinstance(shown.norm, LogNorm)
    _style.label_axis(bar.ax.xaxis, quantity, units, 1.0 if log else max(abs(low), abs(high)))
    ticks: Any = MaxNLocator(5, steps=[1, 2, 5, 10])
    if log:
        ticks = LogLocator(subs=(1, 3) if high < 1000 * low else (1,)) if high > 10 * low else ticks
        bar.ax.xaxis.set_major_formatter("{x:g}")
        bar.ax.xaxis.set_minor_locator(NullLocator())
    if isinstance(shown.norm, BoundaryNorm):
        ticks = FixedLocator(list(shown.norm.boundaries), nbins=7)
        bar.ax.xaxis.set_minor_locator(NullLocator())
    bar.ax.xaxis.set_major_locator(ticks)
