"""How well realizations fit the data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from jsdssim._checks.arrays import constant
from jsdssim.covariance.time import dating_variance
from jsdssim.diagnostics._ensemble import Ensemble, Fields
from jsdssim.diagnostics._outcomes import OutcomeResiduals
from jsdssim.diagnostics._subject import (
    Subject,
    labels,
    place_coordinates,
    require_instants,
    times_of,
)
from jsdssim.diagnostics._timeline import Timeline, within_epochs
from jsdssim.errors import InputError, warn_caller
from jsdssim.inference import Posterior
from jsdssim.inference.approximate.misfits import nuisance_at
from jsdssim.inference.forward import Forward
from jsdssim.model import Observations
from jsdssim.noise import Independent
from jsdssim.operators.elements import ELEMENTS, Elements

EXACT_TOLERANCE = 1e-3
"""An exact datum counts as met within this share of the data's spread."""

_NEIGHBOURS = 12
_REWEIGHTINGS = 20
_MOST_FOR_CHANGE = 50  # realizations


def residuals(
    posterior: Posterior, fields: Fields, data: int | Observations | None = None, *, units: str = ""
) -> xr.Dataset:
    """The data less what each realization predicts.

    A realization has no value between its nodes, so there it is kriged from the 12 nearest, and
    the kriging variance is added to the noise. Nuisance terms are fitted to each realization.
    Counts are compared with their expected number, and a limit with what lies beyond it.
    In time, what it lacks between its epochs is added too, and so is the effect of dating errors.
    An operator's data outside the epochs are left out, with a warning.

    Parameters
    ----------
    posterior
        From `condition`.
    fields
        As from `simulate`, with all layers and epochs; anything that can be sliced.
    data
        The number of one of the posterior's data sets, if it has several, or other observations,
        such as ones that were held out.
    units
        The units of the data, to label the result.

    Returns
    -------
    xarray.Dataset
        `residual` on `(realization, datum)`; for each datum the deviation `expected` of its
        residual, and whether it is `exact`; and for each realization the figures of `misfit`.
    """
    data = _chosen(posterior, data)
    ensemble = Ensemble.of_shape(fields, posterior.shape)
    comparison = _Comparison(posterior, data, ensemble)
    time = comparison.data.time
    left = np.concatenate(list(comparison.residuals(ensemble)))
    positions, freedom = comparison.data.operator.positions, comparison.data.degrees_of_freedom
    return xr.Dataset(
        {
            "residual": (("realization", "datum"), left, labels("Residual", units)),
            "expected": ("datum", comparison.expected, labels("Expected deviation", units)),
            "exact": ("datum", comparison.exact),
        }
        | ({} if freedom is None else {"degrees_of_freedom": float(freedom)})
        | _labelled(("realization",), comparison.scores(left), units),
        {"realization": ensemble.rows}
        | ({} if time is None else {"time": ("datum", np.asarray(time), labels("Time"))})
        | ({} if positions is None else place_coordinates("datum", *positions)),
        {"between_nodes": comparison.forward.between.size},
    )


def misfit(posterior: Posterior, fields: Fields, *, units: str = "") -> xr.Dataset:
    """Three figures on `(data_set, realization)`, in memory that does not grow with both.

    `rms` is the root mean square residual. `misfit` is that of the noisy data in units of their
    noise, per degree of freedom, which is near 1 for a sound model; with heavy tails, each square
    counts by its weight. `missed` is the largest
    residual of an exact datum over the spread of the data. Each is 0 where there are no such data.
    The arguments are as in `residuals`.
    """
    _require_posterior(posterior)
    ensemble = Ensemble.of_shape(fields, posterior.shape)
    scores = np.zeros((3, len(posterior.observations), len(ensemble)))
    for i, data in enumerate(posterior.observations):
        if data.size:
            comparison = _Comparison(posterior, data, ensemble)
            scores[:, i] = np.hstack([comparison.scores(r) for r in comparison.residuals(ensemble)])
    sizes = np.array([data.size for data in posterior.observations], dtype=int)
    return xr.Dataset(
        _labelled(("data_set", "realization"), scores, units),
        {
            "data_set": np.arange(sizes.size),
            "realization": ensemble.rows,
            "n_data": ("data_set", sizes),
        },
    )


def by_element(
    name: str, data: Observations, units: str, field_units: str
) -> list[tuple[str, np.ndarray, str]]:
    """The name, rows and units of each magnetic element of data in time; else of all the data."""
    link = data.operator
    is_mixed = isinstance(link, Elements) and link.nuisance is None and np.ptp(link.element) > 0
    if not is_mixed or data.time is None or data.nuisance is not None:
        return [(name, np.ones(data.size, bool), units)]
    elements = np.array(ELEMENTS)[np.asarray(link.element)]  # type: ignore[union-attr]
    return [
        (f"{name}, {own}", elements == own, "°" if own in "DI" else field_units)
        for own in ELEMENTS
        if own in elements
    ]


def reached(posterior: Posterior, data: Observations) -> np.ndarray:
    """Whether realizations give each datum. They do not give an operator's outside their epochs."""
    if (times := times_of(posterior)) is None or data.operator.gives_values_of(None):
        return np.ones(data.size, bool)
    posterior.prior._check_timing(data.timing)
    return within_epochs(times, data.timing)  # type: ignore[arg-type]


def _within_reach(posterior: Posterior, data: Observations) -> Observations:
    if (kept := reached(posterior, data)).all():
        return data
    remedy = (
        "Realizations give data at their epochs, and between them if there are four or more. "
        "posterior.fitted(data) takes any date."
    )
    if not kept.any():
        raise InputError(f"All these data lie outside the prior's epochs. {remedy}")
    warn_caller(f"{np.count_nonzero(~kept):,} data outside the epochs are left out. {remedy}")
    return data.take(kept)


class _Comparison:
    """One set of data, ready to be compared with blocks of fields."""

    def __init__(self, posterior: Posterior, data: Observations, ensemble: Ensemble) -> None:
        prior, times, self.shape = posterior.prior, times_of(posterior), posterior.shape
        require_instants(posterior)
        prior._check_timing(data.timing)
        data = _within_reach(posterior, data)
        self.data, self.values = data, np.asarray(data.values)
        engine, variance = getattr(posterior, "engine", None), np.zeros(data.size)
        self.forward: Forward | Timeline
        if times is None or data.timing is None:
            self.forward = Forward(data.operator, prior.grid, engine)
        else:
            self.forward = Timeline(data.operator, data.timing, prior.grid, times, engine)
            some = next(ensemble.thinned(_MOST_FOR_CHANGE).by_realization())
            variance += self.forward.variance(some.reshape(-1, *self.shape))
            if data.time_error is not None and data.operator.gives_values_of(None):
                sites = prior.locate(data._link)
                variance += np.asarray(dating_variance(prior.covariance, sites, data.time_error))
        if (between := self.forward.between).size:
            points: Any = data._link.take(between)
            subject, sites = Subject.of(posterior, points.layer), prior.locate(points)
            when = None if times is None else (times, points.timing)
            self.kriged, lack = subject.kriging(np.asarray(sites.xyz), _NEIGHBOURS, when=when)
            variance[between] += lack

        noise_variance = np.asarray(data.noise_variance)
        self.spread = self.values.std() or abs(self.values[0]) or 1.0
        self.expected = np.sqrt(noise_variance + variance)
        tolerance = EXACT_TOLERANCE * self.spread
        self.exact = (noise_variance == 0) & (self.expected < tolerance / 10)
        floor = np.where(self.exact, (tolerance / 1000) ** 2, 1e-10 * self.expected**2)
        self.noise, self.outcomes = data.noise_model.plus(variance + floor), None
        if data._is_matched:
            some = next(ensemble.thinned(_MOST_FOR_CHANGE).by_realization())
            latent = self._predicted(some.reshape(-1, *self.shape))
            self.outcomes = OutcomeResiduals(data, latent, self.expected**2)
            is_measured = self.outcomes.is_measured
            self.exact &= is_measured
            self.expected = np.where(is_measured, self.expected, self.outcomes.expected)
            self.noise = Independent(constant(self.expected**2 + floor * is_measured))

        self.freedom, self.posterior = int((~self.exact).sum()), posterior

    def residuals(self, ensemble: Ensemble) -> Iterator[np.ndarray]:
        difference = getattr(self.data.operator, "difference", np.subtract)
        for i, block in enumerate(ensemble.by_realization(self.data.size)):
            predicted = self._predicted(block.reshape(-1, *self.shape))
            if self.outcomes is not None:
                yield self.outcomes(predicted)
                continue
            left = np.array(difference(self.values, predicted))
            if i == 0:
                field = block.reshape(-1, self.shape[-1]).mean(axis=0)
                nuisance, estimator = self._nuisance_fit(field, left.mean(axis=0))
            if nuisance.size:
                left -= self._whitened(left) @ estimator @ nuisance.T
            yield left

    def _predicted(self, fields: np.ndarray) -> np.ndarray:
        values, forward = self.forward(fields), self.forward
        if forward.between.size:
            values[:, forward.between] = self.kriged(fields[..., forward.nodes])
        return values

    def _nuisance_fit(self, field: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns near a field with these residuals, and the map to their amplitudes."""
        columns = nuisance_at(self.posterior.prior, self.data, field)
        if not columns.size:
            return columns, columns
        lengths = np.linalg.norm(self._whitened(columns.T), axis=1)
        columns, root = columns / np.where(lengths > 0, lengths, 1), np.ones(left.size)
        design, white = self._whitened(columns.T), self._whitened(left[None])[0]
        prior = np.zeros((lengths.size, 0))  # As further data, which say that each term is 0.
        if (deviation := self.data.nuisance_deviation) is not None:
            prior = np.diag(1 / (np.asarray(deviation) * np.where(lengths > 0, lengths, 1)))
        for _ in range(1 if self.data.degrees_of_freedom is None else _REWEIGHTINGS):
            inverse = np.linalg.pinv(np.hstack([design * root, prior]), rtol=1e-12)
            estimator = root[:, None] * inverse[: left.size]
            root = np.sqrt(self._weights(white - white @ estimator @ design))
        used = np.einsum("pd,dp->d", design, estimator)[~self.exact].sum()
        self.freedom -= round(used) if deviation is None else used
        return columns, estimator

    def _weights(self, white: np.ndarray) -> Any:
        """With these, the squares of Student's t have a mean of 1."""
        if self.data.degrees_of_freedom is None:
            return np.ones(white.shape[-1])
        freedom = float(self.data.degrees_of_freedom)
        return (freedom + 1) / (freedom + white**2)

    def scores(self, left: np.ndarray) -> np.ndarray:
        white = self._whitened(left)
        squares = (self._weights(white) * white**2) @ ~self.exact
        missed = abs(left[:, self.exact]).max(axis=1, initial=0) / self.spread
        return np.stack(
            [np.sqrt((left**2).mean(axis=1)), np.sqrt(squares / max(self.freedom, 1)), missed]
        )

    def _whitened(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self.noise.whiten(constant(rows.T))).T


def _labelled(dimensions: tuple[str, ...], scores: np.ndarray, units: str) -> dict[str, Any]:
    return {
        "rms": (dimensions, scores[0], labels("Root mean square residual", units)),
        "misfit": (dimensions, scores[1], labels("Residual over noise, rms", "1")),
        "missed": (dimensions, scores[2], labels("Largest miss of exact data over spread", "1")),
    }


def _require_posterior(posterior: object) -> None:
    if not isinstance(posterior, Posterior):
        raise InputError(
            f"Residuals need a posterior, not {type(posterior).__name__}. Make one with "
            "condition(prior, data)."
        )


def _chosen(posterior: Posterior, data: int | Observations | None) -> Observations:
    _require_posterior(posterior)
    if not isinstance(data, Observations):
        count = len(posterior.observations)
        number = 0 if data is None and count == 1 else data
        if not isinstance(number, int | np.integer) or not 0 <= number < count:
            raise InputError(
                f"The posterior has {count} data sets, and data is {data!r}. Give the number of "
                "one, counted from 0, or an Observations."
            )
        data = posterior.observations[number]
    if data.size == 0:
        raise InputError("This data set is empty, so it has no residuals. Choose another.")
    return data
