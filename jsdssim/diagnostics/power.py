"""The spectra of an ensemble."""

from typing import Any

import numpy as np
import xarray as xr

from jsdssim.diagnostics._coefficients import coefficients_of
from jsdssim.diagnostics._ensemble import Ensemble, Fields
from jsdssim.diagnostics._subject import Model, Subject, labels, squared
from jsdssim.harmonics.transforms import resolved_degree

_ROUNDING = 1e-22  # As a share of the strongest degree's power.


def spectra(
    model: Model,
    fields: Fields,
    max_degree: int | None = None,
    *,
    lowes: bool = False,
    truth: Fields | None = None,
    training: Fields | None = None,
    layer: str | None = None,
    time: Any = None,
    units: str = "",
) -> xr.Dataset:
    """The power of each realization by harmonic degree, beside the prior's.

    Parameters
    ----------
    model, fields, layer, time, units
        As in `moments`. The grid must be global.
    max_degree
        By default, the highest that the grid resolves.
    lowes
        For radial magnetic fields: give the Lowes spectrum at the grid's radius, and not the
        degree variance.
    truth, training
        A known true field, and training fields, whose spectra are added.

    Returns
    -------
    xarray.Dataset
        `power` on `(realization, degree)`, and `of_mean`, the power of the ensemble's mean field.
        For an isotropic prior, `prior` is the power that it expects, that of its mean included.
        `truth` is on `degree`, and `training` on `(training_field, degree)`. With a truth,
        `correlation` is that of the ensemble's mean with it, and `expected_correlation` what the
        spread of two or more realizations implies. Both are NaN at degrees without power.
    """
    subject = Subject.of(model, layer, time)
    grid, ensemble = subject.grid, subject.view(fields)
    top = resolved_degree(grid, max_degree)
    degree = np.arange(top + 1)
    gain = (2 * degree + 1) / (degree + 1) if lowes else np.ones(top + 1)
    attrs = labels("Lowes power" if lowes else "Degree variance", squared(units))

    def power(coefficients: np.ndarray, other: np.ndarray | None = None) -> np.ndarray:
        products = coefficients * (coefficients if other is None else other)
        return products.sum(axis=(-3, -1)) * gain / (2 * degree + 1)

    def analyse(part: Ensemble) -> tuple[np.ndarray, np.ndarray]:
        each, total = [], np.zeros((2, top + 1, top + 1))
        for block in part.by_realization():
            coefficients = coefficients_of(grid, block, top)
            each.append(power(coefficients))
            total += coefficients.sum(axis=0)
        return np.concatenate(each), total / len(part)

    each, mean_field = analyse(ensemble)
    of_mean = power(mean_field)
    variables: dict[str, Any] = {
        "power": (("realization", "degree"), each, attrs),
        "of_mean": ("degree", of_mean, attrs),
    }
    if subject.has_prior and subject.in_space.isotropic:
        expected = gain * subject.spectrum(top)
        mean = subject.expected(subject.sites())
        if np.ptp(mean):
            expected += power(analyse(Ensemble.of(mean))[1])
        else:
            expected[0] += mean[0] ** 2
        variables["prior"] = ("degree", expected, attrs)
    if truth is not None:
        true = analyse(subject.view(truth, "truth"))[1]
        variables["truth"] = ("degree", power(true), attrs)
        shared = power(mean_field, true)
        variables["correlation"] = _correlation(shared, of_mean, power(true))
        if (n := len(each)) > 1:
            # What two different realizations share is what their mean shares with a third.
            shared = (n * of_mean - each.mean(axis=0)) / (n - 1)
            variables["expected_correlation"] = _correlation(shared, of_mean, each.mean(axis=0))
    if training is not None:
        trained = analyse(subject.view(Ensemble.of(training, name="training"), "training"))[0]
        variables["training"] = (("training_field", "degree"), trained, attrs)
    coordinates = {"realization": ensemble.rows, "degree": ("degree", degree, labels("Degree"))}
    return xr.Dataset(variables, coordinates, {"radius": float(grid.radius)})


def _correlation(shared: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple:
    present = (first > _ROUNDING * first.max()) & (second > _ROUNDING * second.max())
    scale = np.sqrt(np.where(present, first * second, np.nan))
    return "degree", shared / scale, labels("Correlation with the truth", "1")
