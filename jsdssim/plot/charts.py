"""A chart for each result of `jsdssim.diagnostics`."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jsdssim.covariance import Covariance
from jsdssim.errors import InputError
from jsdssim.plot import _style
from jsdssim.plot._chart_parts import bell_curve, binned_density, finish, finish_density
from jsdssim.plot._style import BLUE, GREEN, GREY, INK, ORANGE, VERMILION


def residuals(result: xr.Dataset, *, title: str = "", ax: Axes | None = None) -> Axes:
    """The histograms of `diagnostics.residuals`, beside the noise that was assumed.

    If the data differ in their noise, each residual is divided by its own.
    """
    _require(result, "residuals", "residual", "expected", "exact")
    left, expected, exact = (result[name].values for name in ("residual", "expected", "exact"))
    label, units, width = "Residual", _units(result["residual"]), 0.0
    if not exact.all():
        left, expected = left[:, ~exact], expected[~exact]
        width = expected[0]
        if np.ptp(expected) > 1e-6 * width:
            left, label, units, width = left / expected, "Residual over its expected size", "", 1.0
    reach = max(4 * width, 1.3 * np.quantile(abs(left[:20]), 0.99)) or 1.0
    if width and "degrees_of_freedom" in result:  # The outliers would leave few bins for the rest.
        reach = max(6 * width, 1.3 * np.quantile(abs(left[:20]), 0.9))
    edges = np.linspace(-reach, reach, 2 * int(np.clip(np.sqrt(left.shape[1]) / 2, 8, 25)) + 2)
    x = (edges[1:] + edges[:-1]) / 2
    density = np.array([binned_density(row, edges) for row in left])
    ax = _style.chart_axes(ax)
    _band(ax, x, density)
    if len(left) > 1:
        ax.plot(x, binned_density(left.mean(axis=0), edges), c=BLUE, lw=1.4, label="Ensemble mean")
    if width:
        fine = np.linspace(-reach, reach, 200)
        assumed = bell_curve(fine, 0, width)
        if "degrees_of_freedom" in result:
            from scipy import stats  # It takes a third of a second to load.

            assumed = stats.t.pdf(fine, result["degrees_of_freedom"].item(), scale=width)
        ax.plot(fine, assumed, "--", c=INK, lw=1.2, label="Assumed noise")
    ax.set_xlim(-reach, reach)
    _style.label_axis(ax.xaxis, label, units, reach)
    finish_density(ax, title, headroom=1.3)
    # The mean can fit dense point data so closely that its peak would flatten all else.
    ax.set_ylim(top=min(ax.get_ylim()[1], 2 * density.mean(axis=0).max() or np.inf))
    return ax


def misfit(result: xr.Dataset, *, title: str = "", ax: Axes | None = None) -> Axes:
    """Each realization's misfit, from `diagnostics.misfit` or `diagnostics.residuals`."""
    _require(result, "misfit", "misfit")
    ax = _style.chart_axes(ax)
    sets = np.atleast_2d(result["misfit"].values)
    ax.axhline(1, c=INK, ls="--", lw=1.2, label="Assumed noise")
    for i, values in enumerate(sets):
        colour, marker = (ORANGE, BLUE, GREEN, VERMILION)[i % 4], "os^D"[i // 4 % 4]
        label = f"Data set {i}" if len(sets) > 1 else "Realizations"
        ax.plot(result["realization"].values, values, marker, c=colour, ms=3, mew=0, label=label)
    ax.set_ylim(0, 1.35 * sets.max(initial=1))
    _style.label_axis(ax.xaxis, "Realization")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    _style.label_axis(ax.yaxis, "Residual over noise, rms", "", sets.max(initial=1))
    return finish(ax, title, ncols=3)


def histograms(
    result: xr.Dataset, *, quantity: str = "", title: str = "", ax: Axes | None = None
) -> Axes:
    """The histograms of `diagnostics.histogram_reproduction`."""
    _require(result, "histogram_reproduction", "density", "value")
    ax, x = _style.chart_axes(ax), result["value"].values
    if "training" in result:
        trained = result["training"].values
        ax.fill_between(x, trained, step="mid", color=GREY, alpha=0.4, lw=0, label="Training")
    _band(ax, x, result["density"].values)
    _truth(ax, x, result)
    ax.set_xlim(x[0], x[-1])
    _style.label_axis(ax.xaxis, quantity or "Value", _units(result["value"]), abs(x).max())
    left_heavy = result["density"].values.mean(axis=0).argmax() < 0.6 * x.size
    return finish_density(ax, title, "upper right" if left_heavy else "upper left")


def spectra(result: xr.Dataset, *, title: str = "", ax: Axes | None = None) -> Axes:
    """The spectra of `diagnostics.spectra`, from degree 1."""
    _require(result, "spectra", "power", "of_mean")
    if result.sizes["degree"] < 2:
        raise InputError("This spectrum ends at degree 0. Use a finer grid or a higher max_degree.")
    result = result.isel(degree=slice(1, None))
    ax, x, power = _style.chart_axes(ax), result["degree"].values, result["power"].values
    if "training" in result:
        _band(ax, x, result["training"].values, GREY, "Training")
    _band(ax, x, power)
    if len(power) > 1:
        ax.plot(x, result["of_mean"].values, c=BLUE, lw=1.4, label="Ensemble mean")
    _truth(ax, x, result)
    if "prior" in result:
        ax.plot(x, result["prior"].values, "--", c=INK, lw=1.2, label="Prior")
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    if drawn.max() > 0:
        # A degree without power holds only rounding, which must not set the scale.
        low = max(drawn[drawn > 0].min(), 1e-3 * power.mean(axis=0).min(), 1e-14 * drawn.max())
        _style.log_axis(ax, "y")
        ax.set_ylim(low / 2, 3 * drawn.max())
    _style.label_axis(ax.xaxis, "Spherical harmonic degree")
    ax.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
    _style.set_label(ax.yaxis, result["power"].attrs["long_name"], _units(result["power"]))
    return finish(ax, title, "best")


def degree_correlation(result: xr.Dataset, *, title: str = "", ax: Axes | None = None) -> Axes:
    """The correlation of the ensemble's mean with the truth, from `diagnostics.spectra`."""
    _require(result, "spectra(..., truth=...)", "correlation")
    ax, x = _style.chart_axes(ax), result["degree"].values
    ax.plot(x, result["correlation"].values, c=BLUE, lw=1.4, label="Ensemble mean")
    if "expected_correlation" in result:
        expected = result["expected_correlation"].where(result["correlation"].notnull()).values
        ax.plot(x, expected, "--", c=INK, lw=1.2, label="Expected from the spread")
    ax.set_ylim(min(ax.get_ylim()[0], 0), 1.03)
    _style.label_axis(ax.xaxis, "Spherical harmonic degree")
    ax.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
    _style.set_label(ax.yaxis, result["correlation"].attrs["long_name"], "")
    return finish(ax, title, "best")


def variogram(
    result: xr.Dataset, model: Covariance | None = None, *, title: str = "", ax: Axes | None = None
) -> Axes:
    """A variogram from `diagnostics.variogram_reproduction` or `variogram.empirical`.

    `model` is an isotropic covariance, whose curve is added.
    """
    _require(result, "variogram_reproduction", "semivariance", "count", "lag")
    result = result.isel(lag=np.atleast_2d(result["count"].values).any(axis=0))
    if result.sizes["lag"] == 0:
        raise InputError("The variogram holds no pair. Raise its cutoff.")
    ax, x = _style.chart_axes(ax), result["lag"].values
    found = result["semivariance"].transpose(..., "lag").values
    if "azimuth" in result.dims:
        _by_direction(ax, result)
    elif found.ndim == 1:
        sizes = 12 + 40 * np.sqrt(result["count"].values / result["count"].values.max())
        ax.scatter(x, found, sizes, BLUE, linewidths=0, zorder=3, label="Empirical")
    else:
        _band(ax, x, found.reshape(-1, x.size))
    _truth(ax, x, result)
    if "chance" in result:
        low, high = (result["prior"] - result["chance"]).values, result["highest"].values
        ax.fill_between(x, low.clip(0), high, color=GREY, alpha=0.2, lw=0, zorder=0)
    if "prior" in result:
        marker = "o" if x.size == 1 else ""
        ax.plot(x, result["prior"].values, "--", marker=marker, c=INK, lw=1.2, label="Prior")
    if model is not None:
        lags = np.linspace(0, x.max(), 201)[1:]
        ax.plot(lags, np.asarray(model.variogram(lags)), c=INK, lw=1.4, label="Model")
    top = 1.08 * ax.dataLim.y1 or 1.0
    ax.set(xlim=(0, 1.03 * x.max() or 1.0), ylim=(0, top))
    _style.label_axis(ax.xaxis, "Lag", "degrees")
    _style.label_axis(ax.yaxis, "Semivariance", _units(result["semivariance"]), top)
    return finish(ax, title, "lower right")


def _by_direction(ax: Axes, result: xr.Dataset) -> None:
    for i, azimuth in enumerate(result["azimuth"].values):
        own = result.isel(azimuth=i)
        own = own.isel(lag=own["count"].values > 0)
        if own.sizes["lag"]:
            found = own["semivariance"].transpose(..., "lag").values.reshape(-1, own.sizes["lag"])
            colour, marker = (BLUE, ORANGE, GREEN, VERMILION)[i % 4], "os^D"[i // 4 % 4]
            ax.plot(
                own["mean_lag"],
                found.mean(axis=0),
                f"{marker}-",
                c=colour,
                ms=4,
                label=f"{azimuth:g}°",
            )


def marginals(
    result: xr.DataArray, *, quantity: str = "", title: str = "", ax: Axes | None = None
) -> Axes:
    """A histogram for each point of `diagnostics.marginals`, with its Gaussian."""
    _require(result, "marginals", "place", "lat", "lon")
    ax, places = _style.chart_axes(ax), result.transpose("place", ...).values
    for row, values in enumerate(places):
        mean, deviation = values.mean(), values.std()
        if deviation <= 1e-12 * abs(mean):
            ax.plot([mean, mean], [-row, 0.85 - row], c=ORANGE, lw=2)
            continue
        low, high = np.quantile(values, [0.001, 0.999])
        edges = np.linspace(low, high, int(np.clip(np.sqrt(values.size), 5, 40)) + 1)
        fine = mean + deviation * np.linspace(-3.5, 3.5, 101)
        density, bell = binned_density(values, edges), bell_curve(fine, mean, deviation)
        height = 0.85 / max(density.max(), bell.max())
        ax.fill_between(
            np.repeat(edges, 2)[1:-1],
            np.repeat(height * density - row, 2),
            -row,
            color=ORANGE,
            alpha=0.75,
            lw=0.8,
            label="Realizations",
        )
        ax.plot(fine, height * bell - row, "--", c=INK, lw=1, label="Gaussian")
    names = [
        f"{_style.degrees(round(lat, 1), 'NS')}\n{_style.degrees(round(lon, 1), 'EW')}"
        for lat, lon in zip(result["lat"].values, result["lon"].values, strict=True)
    ]
    ax.set_yticks(0.35 - np.arange(len(places)), names)
    ax.set_ylim(0.9 - len(places), 1 + 0.1 * len(places))
    ax.grid(False, axis="y")
    ax.tick_params(axis="y", length=0)
    _style.label_axis(ax.xaxis, quantity or "Value", _units(result), abs(places).max())
    return finish(ax, title, ncols=2, handles=ax.get_legend_handles_labels()[0][:2])


def divergence(result: xr.DataArray, *, title: str = "", ax: Axes | None = None) -> Axes:
    """The nodes' `diagnostics.gaussian_divergence` in rising order."""
    if "significant" not in getattr(result, "attrs", {}):
        raise InputError("This plot takes the result of diagnostics.gaussian_divergence.")
    ax, ordered = _style.chart_axes(ax), np.sort(result.values)
    share = 100 * (np.arange(ordered.size) + 0.5) / ordered.size
    ax.plot(share, ordered, c=ORANGE, lw=2, marker="o" if ordered.size < 30 else "", label="Nodes")
    limit = result.attrs["significant"]
    ax.axhline(limit, c=INK, ls="--", lw=1.2, label="Exceeded by 5 % of Gaussian nodes")
    ax.set_xlim(0, 101)
    _style.label_axis(ax.xaxis, "Nodes in rising order", "%")
    _style.label_axis(ax.yaxis, "Divergence from a Gaussian", "nats")
    return finish(ax, title, "upper left")


def flux(result: xr.DataArray, *, title: str = "", ax: Axes | None = None) -> Axes:
    """Histograms of `diagnostics.polar_flux` or `diagnostics.tangent_cylinder_flux`."""
    _require(result, "polar_flux", "hemisphere", "polarity")
    ax, top = _style.chart_axes(ax), 1.05 * float(result.max()) or 1.0
    edges = np.linspace(0, top, int(np.clip(3 * np.sqrt(result.sizes["realization"]), 30, 90)) + 1)
    for hemisphere, colour in (("north", BLUE), ("south", ORANGE)):
        for polarity in ("normal", "reversed"):
            values = result.sel(hemisphere=hemisphere, polarity=polarity).values
            ax.fill_between(
                np.repeat(edges, 2),
                np.pad(np.repeat(binned_density(values, edges), 2), 1),
                facecolor=(colour, 0.6 if polarity == "normal" else 0.0),
                edgecolor=colour,
                lw=0 if polarity == "normal" else 1.4,
                label=f"{hemisphere.capitalize()}, {polarity}",
            )
    ax.set_xlim(0, top)
    _style.label_axis(ax.xaxis, "Unsigned flux", _units(result), top)
    return finish_density(ax, title, headroom=1.25, ncols=2)


def _require(result: Any, maker: str, *names: str) -> None:
    labelled = isinstance(result, xr.Dataset | xr.DataArray)
    known = {*result.coords, *result.dims, *getattr(result, "data_vars", ())} if labelled else set()
    if not known.issuperset(names):
        raise InputError(f"This plot takes the whole result of diagnostics.{maker}.")


def _units(array: xr.DataArray) -> str:
    return array.attrs.get("units", "")


def _band(
    ax: Axes, x: np.ndarray, curves: np.ndarray, colour: str = ORANGE, label: str = "Realizations"
) -> None:
    """The mean of many curves, in a band that holds 90 % of them at each point."""
    if len(curves) > 1:
        low, high = np.quantile(curves, [0.05, 0.95], axis=0)
        ax.fill_between(x, low, high, color=colour, alpha=0.28, lw=0)
    ax.plot(x, curves.mean(axis=0), c=colour, lw=2, marker="o" if x.size < 4 else "", label=label)


def _truth(ax: Axes, x: np.ndarray, result: xr.Dataset) -> None:
    if "truth" in result:
        ax.plot(x, result["truth"].values, "o-", c=GREEN, lw=0.9, ms=2.6, label="Truth")
