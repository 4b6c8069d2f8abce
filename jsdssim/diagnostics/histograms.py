"""How well realizations reproduce the training histogram."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from jsdssim._checks.arrays import as_count
from jsdssim.diagnostics._ensemble import Ensemble, Fields
from jsdssim.diagnostics._subject import Model, Subject, labels
from jsdssim.transforms import Histogram
from jsdssim.transforms.distribution import Distribution
from jsdssim.transforms.histogram import Training

_KNOTS = 256
_TAIL = 1e-3


def histogram_reproduction(
    model: Model,
    fields: Fields,
    training: Training | None = None,
    *,
    truth: Fields | None = None,
    bins: int = 60,
    area_weighted: bool | None = None,
    layer: str | None = None,
    time: Any = None,
    units: str = "",
) -> xr.Dataset:
    """The histogram of each realization, and its distance from the training histogram.

    Parameters
    ----------
    model, fields, layer, time, units
        As in `moments`.
    training
        A `Histogram`, samples or a SciPy distribution; by default, the prior's histogram.
    truth
        A known true field, whose histogram is added.
    bins
        The number of bins. They leave out the farthest tails, which the errors do not.
    area_weighted
        Whether nodes count by their area; by default, they do if the training values have weights.

    Returns
    -------
    xarray.Dataset
        `density` on `(realization, value)`, and `training` and `truth` on `value`. With a training
        histogram, also `error`, the Wasserstein-1 distance of all realizations together over the
        training deviation, and `realization_error`, that of each one.
    """
    subject = Subject.of(model, layer, time)
    ensemble = subject.view(fields)
    if training is None and subject.has_prior:
        training = subject.prior.histogram
    target = None if training is None else Histogram.of(training).distribution()
    if area_weighted is None:
        area_weighted = target is not None and np.ptp(target.shares) > 1e-9 * target.shares[0]
    weights = np.maximum(np.asarray(subject.grid.weights), 0) if area_weighted else None

    ranges = [d.quantile([_TAIL, 1 - _TAIL]) for d in _distributions(ensemble.thinned(20), weights)]
    low, high = np.quantile(ranges, 0.1, axis=0)[0], np.quantile(ranges, 0.9, axis=0)[1]
    if target is not None:
        low, high = min(low, target.quantile(_TAIL)), max(high, target.quantile(1 - _TAIL))
    margin = 0.03 * (high - low or abs(high) or 1.0)
    edges = np.linspace(low - margin, high + margin, as_count("bins", bins, least=2) + 1)

    distance = None if target is None else _Distance(target)
    densities, errors, pooled = [], [], np.zeros(())
    for own in _distributions(ensemble, weights):
        densities.append(own.density(edges))
        if distance is not None:
            gaps = distance.gaps(own)
            errors.append(abs(gaps).sum())
            pooled = pooled + gaps / len(ensemble)

    per_unit = labels("Probability density", units and f"1/({units})")
    variables: dict[str, Any] = {"density": (("realization", "value"), densities, per_unit)}
    if target is not None:
        error = labels("Wasserstein-1 distance over the training deviation", "1")
        variables["training"] = ("value", target.density(edges), per_unit)
        variables["error"] = ((), abs(pooled).sum(), error)
        variables["realization_error"] = ("realization", errors, error)
    if truth is not None:
        known = next(_distributions(subject.view(truth, "truth"), weights))
        variables["truth"] = ("value", known.density(edges), per_unit)
    centres = ("value", (edges[1:] + edges[:-1]) / 2, labels("Value", units))
    coordinates = {"realization": ensemble.rows, "value": centres}
    return xr.Dataset(variables, coordinates, {"area_weighted": int(area_weighted)})


class _Distance:
    """Wasserstein-1 as ∫|F - G|, summed over short intervals so that fields can be pooled.

    It is exact but for the intervals within which F and G cross.
    """

    def __init__(self, target: Distribution) -> None:
        even = np.linspace(target.values[0], target.values[-1], _KNOTS)
        self.knots = np.union1d(even, target.quantile(np.linspace(0, 1, _KNOTS)))
        self.areas = target.areas(self.knots)
        self.deviation = np.sqrt(target.variance)

    def gaps(self, other: Distribution) -> np.ndarray:
        return (other.areas(self.knots) - self.areas) / self.deviation


def _distributions(ensemble: Ensemble, weights: np.ndarray | None) -> Iterator[Distribution]:
    for block in ensemble.by_realization():
        yield from (Distribution.of(field, weights) for field in block)
