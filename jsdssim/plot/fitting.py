"""Charts of fits, cross-validation and calibration."""

from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jsdssim._checks.arrays import as_count, as_non_negative
from jsdssim.covariance import Covariance
from jsdssim.errors import InputError
from jsdssim.fitting import Fit
from jsdssim.model import Prior
from jsdssim.plot import _style
from jsdssim.plot._chart_parts import bell_curve, binned_density, finish, finish_density
from jsdssim.plot._style import BLUE, GREEN, GREY, INK


def losses(result: Fit, *, title: str = "", ax: Axes | None = None) -> Axes:
    """How far each step of a fit lies above the lowest loss, which is marked on the axis."""
    if not isinstance(result, Fit):
        raise InputError(f"This plot takes the result of fit, not a {type(result).__name__}.")
    ax, excess = _style.chart_axes(ax), result.losses - result.loss
    steps = np.flatnonzero(excess > 0)
    ax.plot(steps, excess[steps], c=BLUE, lw=1.6, marker="o" if excess.size < 60 else "", ms=3.5)
    if steps.size:
        _style.log_axis(ax, "y")
    ax.plot(excess.argmin(), 0, "v", c=BLUE, clip_on=False, transform=ax.get_xaxis_transform())
    ax.set_xlim(-0.02 * excess.size, excess.size - 0.5)
    _whole_numbers(ax, "Step")
    _style.set_label(ax.yaxis, f"Loss above its lowest, {result.loss:.6g}".replace("-", "−"))
    return finish(ax, title)


def fitted_spectrum(
    before: Prior | Covariance,
    after: Prior | Covariance,
    max_degree: int = 100,
    *,
    target: ArrayLike | None = None,
    lowes: bool = False,
    units: str = "",
    title: str = "",
    ax: Axes | None = None,
) -> Axes:
    """The spectra of two isotropic priors or covariances, from degree 1, and any `target`.

    With `lowes`, they are shown as Lowes spectra, and the target is taken to be one.
    """
    degree = np.arange(as_count("max_degree", max_degree) + 1)
    curves = []
    for model in (before, after):
        model = model.covariance if isinstance(model, Prior) else model
        if not isinstance(model, Covariance):
            raise InputError(f"This plot takes priors or covariances, not {type(model).__name__}.")
        factor = (2 * degree + 1) / (degree + 1) if lowes else 1
        curves.append(factor * np.asarray(model.spectrum(max_degree)))
    styles: list[dict] = [
        {"label": "Before", "c": GREY, "ls": "--", "lw": 1.6, "zorder": 3},
        {"label": "Fitted", "c": BLUE, "lw": 2},
        {"label": "Target", "c": GREEN, "ls": "", "marker": "o", "ms": 3, "zorder": 4},
    ]
    if target is not None:
        curves.append(np.asarray(as_non_negative("target", target, 1))[: degree.size])
    ax, top = _style.chart_axes(ax), max(curve[1:].max(initial=0) for curve in curves)
    for curve, style in zip(curves, styles, strict=False):
        # Far below the peak there is only rounding, which must not set the scale.
        shown = np.where(curve > 1e-10 * top, curve, np.nan)
        ax.plot(degree[1 : curve.size], shown[1:], **style)
    if top > 0:
        _style.log_axis(ax, "y")
    ax.set_xlim(0, max_degree)
    _whole_numbers(ax, "Spherical harmonic degree")
    _style.set_label(ax.yaxis, "Lowes spectrum" if lowes else "Degree variance", units)
    return finish(ax, title, "lower left")


def standardised_errors(scores: xr.Dataset, *, title: str = "", ax: Axes | None = None) -> Axes:
    """The histogram of errors over their stated deviations, from `validation.cross_validate`."""
    _require(scores, "cross_validate", "standardised")
    values = scores["standardised"].values
    reach = np.clip(1.1 * np.quantile(np.minimum(abs(values), 1e6), 0.99), 4, None)
    edges = np.linspace(-reach, reach, 2 * int(np.clip(np.sqrt(values.size) / 1.5, 6, 30)) + 2)
    ax, fine = _style.chart_axes(ax), np.linspace(-reach, reach, 400)
    label = f"Errors, rms {float(scores['rms_standardised']):.2f}"
    ax.stairs(binned_density(values, edges), edges, fill=True, color=BLUE, alpha=0.55, label=label)
    ax.plot(fine, bell_curve(fine, 0, 1), "--", c=INK, lw=1.2, label="As stated")
    ax.set_xlim(-reach, reach)
    _style.label_axis(ax.xaxis, "Standardised error", "", reach)
    return finish_density(ax, title)


def predictions(
    scores: xr.Dataset, *, units: str = "", title: str = "", ax: Axes | None = None
) -> Axes:
    """Each value against its prediction, from `validation.cross_validate`."""
    _require(scores, "cross_validate", "value", "prediction")
    ax, x, y = _style.chart_axes(ax), scores["prediction"].values, scores["value"].values
    crowding = np.clip(np.sqrt(x.size / 300), 1, 6)
    ax.plot(x, y, "o", c=BLUE, ms=4 / crowding**0.5, mew=0, alpha=0.7 / crowding, rasterized=True)
    ax.axline((y.mean(), y.mean()), slope=1, c=INK, ls="--", lw=1.2)
    _style.label_axis(ax.xaxis, "Prediction", units, abs(y).max())
    _style.label_axis(ax.yaxis, "Value", units, abs(y).max())
    return finish(ax, title)


def coverage(scores: xr.Dataset, *, title: str = "", ax: Axes | None = None) -> Axes:
    """How often intervals hold the truth, from any result of `validation`.

    Points below the line mean too much confidence. Bars are two standard errors each way.
    """
    _require(scores, "cross_validate or calibrate", "coverage")
    ax = _style.chart_axes(ax)
    bars = 200 * scores["coverage_error"].values if "coverage_error" in scores else None
    stated, found = 100 * scores["level"].values, 100 * scores["coverage"].values
    ax.plot([0, 100], [0, 100], "--", c=INK, lw=1.2, label="As stated")
    ax.errorbar(stated, found, bars, fmt="o", c=BLUE, ms=4.5, lw=1.2, label="Found", clip_on=False)
    ax.set(xlim=(0, 100), ylim=(0, 100))
    _style.label_axis(ax.xaxis, "Probability of the interval", "%")
    _style.label_axis(ax.yaxis, "Coverage", "%")
    return finish(ax, title, "upper left" if found.mean() <= stated.mean() else "lower right")


def rank_histogram(calibration: xr.Dataset, *, title: str = "", ax: Axes | None = None) -> Axes:
    """The truth's rank within its ensemble, from `validation.calibrate`.

    A U means too little spread, a hump too much, and a slope a bias. Bars are two standard errors
    each way.
    """
    _require(calibration, "calibrate", "frequency", "frequency_error")
    ax, rank = _style.chart_axes(ax), calibration["rank"].values
    found, error = (100 * calibration[name].values for name in ("frequency", "frequency_error"))
    ax.bar(rank, found, 0.9, color=BLUE, alpha=0.55, label="Found")
    ax.errorbar(rank, found, 2 * error, fmt="none", c=INK, lw=0.9)
    ax.axhline(100 / rank.size, c=INK, ls="--", lw=1.2, label="Calibrated")
    ax.set(xlim=(-0.6, rank.size - 0.4), ylim=(0, 1.2 * (found + 2 * error).max()))
    _whole_numbers(ax, "Realizations below the truth")
    _style.label_axis(ax.yaxis, "Fraction of nodes", "%")
    return finish(ax, title, "upper center", ncols=2)


def _whole_numbers(ax: Axes, label: str) -> None:
    _style.label_axis(ax.xaxis, label)
    ax.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))


def _require(result: Any, maker: str, *names: str) -> None:
    if not (isinstance(result, xr.Dataset) and all(name in result for name in names)):
        raise InputError(f"This plot takes the whole result of validation.{maker}.")
