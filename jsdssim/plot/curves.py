"""A curve in time, with the band of its uncertainty."""

import re
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from jsdssim._checks.arrays import as_host_floats
from jsdssim._checks.times import dates_as_years
from jsdssim.diagnostics._epochs import as_dates, calendar_dates
from jsdssim.errors import InputError
from jsdssim.model import Observations
from jsdssim.plot import _style
from jsdssim.plot._chart_parts import finish
from jsdssim.plot._style import BLUE, GREY, INK, ORANGE

_NINETY = 1.6449  # standard deviations
_MOST_REALIZATIONS = 5


def curve(
    result: xr.Dataset,
    *,
    data: Observations | tuple[Any, ...] | None = None,
    title: str = "",
    quantity: str = "",
    units: str = "",
    ax: Axes | None = None,
) -> Axes:
    """The mean at one place through time, in a band that holds 90 %.

    Parameters
    ----------
    result
        From `diagnostics.curve`; from `predict` at one place, whose outermost quantiles then make
        the band; or one node of `to_xarray` or `open_ensemble`, with a few of its realizations.
    data
        Values to mark: `Observations`, or `(time, values)` with any errors of the values and then
        of the times.
    title, quantity, units
        The text above the chart and at its axis.
    """
    if not {"mean", "time"} <= set(getattr(result, "variables", ())):
        raise InputError(
            "A curve needs a Dataset with a mean in time, from diagnostics.curve or predict."
        )
    axis = result["time"].dims
    result = result.squeeze(
        [d for d in result["mean"].dims if d not in axis and result.sizes[d] == 1]
    )
    time = result["time"].values
    if result["mean"].dims != axis or not axis or np.unique(time).size < time.size:
        raise InputError(
            "A curve is of one quantity at one place, but this holds several, or only one time. "
            "Pick one, as with .sel(lat=..., lon=..., method='nearest') or .isel(node=0)."
        )
    result, ax = result.isel({axis[0]: np.argsort(time)}), _style.chart_axes(ax)
    time, mean = on_calendar(result["time"].values), result["mean"].values
    low, high, share = _band(result)
    ax.fill_between(time, low, high, color=BLUE, alpha=0.2, lw=0, label=f"{share:g} %")
    if "realizations" in result and result.sizes["realization"]:
        some = result["realizations"].isel(realization=slice(_MOST_REALIZATIONS)).squeeze()
        lines = ax.plot(time, some.transpose(*axis, ...).values, c=ORANGE, lw=0.6, alpha=0.8)
        lines[0].set_label("Realizations")
    ax.plot(time, mean, c=BLUE, lw=1.6, label="Mean")
    if data is not None:
        _mark(ax, data, time, mean if result.attrs.get("element") == "D" else None)
    time_axis(ax, time, result["time"].attrs.get("units", ""))
    attrs = result["mean"].attrs
    size = float(np.nanmax(np.abs([mean, low, high])))
    _style.label_axis(
        ax.yaxis, quantity or attrs.get("long_name", ""), units or attrs.get("units", ""), size
    )
    if not title and "lat" in result.attrs:
        title = f"{_style.degrees(result.lat, 'NS')}, {_style.degrees(result.lon, 'EW')}"
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, top + 0.12 * (top - bottom))
    return finish(ax, title, ncols=4)


def on_calendar(time: np.ndarray) -> np.ndarray:
    """Dates where the times stand for such, and else the numbers."""
    dates = None if time.dtype.kind == "M" else calendar_dates(time)
    return time if dates is None else dates


def time_axis(ax: Axes, time: np.ndarray, units: str = "") -> None:
    if time.size > 1:
        ax.set_xlim(time[0], time[-1])
    if time.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        _style.set_label(ax.xaxis, "Year" if units == "year" else "Time")
        ax.ticklabel_format(axis="x", useOffset=False)


def _band(result: xr.Dataset) -> tuple[np.ndarray, np.ndarray, float]:
    levels = {float(name[1:]): name for name in map(str, result) if re.fullmatch(r"q[\d.]+", name)}
    if len(levels) > 1:
        low, high = min(levels), max(levels)
        return result[levels[low]].values, result[levels[high]].values, high - low
    reach = _NINETY * result["deviation"].values if "deviation" in result else 0.0
    return result["mean"].values - reach, result["mean"].values + reach, 90


def _mark(ax: Axes, data: Any, time: np.ndarray, angle: np.ndarray | None) -> None:
    if isinstance(data, Observations):
        data = data.time, data.values, np.sqrt(data.noise_variance), data.time_error
    if not (isinstance(data, tuple) and 2 <= len(data) <= 4) or data[0] is None:
        raise InputError("data must be Observations with times, or a tuple (time, values).")
    given = (dates_as_years(data[0]), *data[1:], None, None)[:4]
    columns: list[Any] = [x if x is None else as_host_floats("data", x) for x in given]
    when, values, noise, error = columns
    if np.shape(when) != np.shape(values):
        raise InputError(f"data has {np.size(when)} times for {np.size(values)} values.")
    years = dates_as_years(time)
    if angle is not None:  # Each declination is drawn on the curve's own turn.
        values = values - 360 * np.round((values - np.interp(when, years, angle)) / 360)
    if time.dtype.kind == "M":
        when, error = date2num(as_dates(when)), None if error is None else 365.25 * error
    style: dict[str, Any] = {"c": INK, "ms": 2.2, "mew": 0, "ecolor": GREY, "elinewidth": 0.4}
    ax.errorbar(when, values, noise, error, "o", alpha=0.7, label="Data", zorder=0.8, **style)
