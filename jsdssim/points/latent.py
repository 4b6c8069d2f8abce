"""The model of a latent field that some yes-or-no values, counts or censored values suggest."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jsdssim.covariance import Covariance, Nugget, Sum
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import Grid
from jsdssim.likelihoods import Binomial, Categorical
from jsdssim.model import Cycle, Elapsed, Observations, Plane, Points, Prior, Trend
from jsdssim.model.drift import Covariate
from jsdssim.points.declustering import cells
from jsdssim.points.model import _centre, _design
from jsdssim.points.search.candidates import (
    DURATION,
    OWN_PLACE,
    SCALE,
    SMOOTHNESS,
    STRETCH,
    VARIANCE,
    Candidate,
)
from jsdssim.points.search.design import is_determined, orthonormal
from jsdssim.points.search.in_time import _with_row
from jsdssim.points.search.likelihood import LOWEST
from jsdssim.points.search.steps import _spacing
from jsdssim.points.search.tiles import Fit, Tiles, first_guess
from jsdssim.points.seasons import TermsInTime
from jsdssim.points.sites import SiteTable, merge, require_enough
from jsdssim.validation.outcomes import score_probabilities

_FEWEST_FOR_PLANE = 30
_REPEATED = 1.5  # times at each place, on average
_GROUPS_ACROSS = 8  # Scores in different groups count as independent.


@dataclasses.dataclass(frozen=True)
class LatentStep:
    """One thing that `choose_latent_model` tried. Each datum was predicted from those around it.

    Attributes
    ----------
    log_score, brier_score
        The mean log probability of a datum, and for yes-or-no and binomial data the Brier score.
    gain, gain_error, likelihood_gain
        The rise of the log score over the best model before, its standard error, and the rise of
        the log likelihood.
    """

    name: str
    taken: bool
    log_score: float
    brier_score: float | None
    gain: float = 0.0
    gain_error: float = 0.0
    likelihood_gain: float | None = None


@dataclasses.dataclass(frozen=True)
class LatentModel:
    """What `choose_latent_model` learnt. The attributes are those of a `Model`."""

    covariance: Covariance
    trend: Trend
    plane: tuple[float, ...] | None
    amplitudes: tuple[float, ...]
    steps: tuple[LatentStep, ...]
    converged: bool
    in_time: tuple[Cycle | Elapsed, ...] = ()

    def prior(self, grid: Grid, times: Any = None) -> Prior:
        """The prior of the latent field, whose mean the data determine."""
        return Prior(grid, self.covariance, trend=self.trend, times=times)


def choose_latent_model(
    data: Observations, *, drift: Covariate | Sequence[Covariate] = (), are_dates: bool = False
) -> LatentModel:
    """Choose scales, smoothness, anisotropy and a trend for point data with a likelihood.

    Each candidate is fitted by its evidence. It is taken if that rises by more than chance would
    explain, and the log score of sites that are left out rises too.

    Parameters
    ----------
    data
        From `Observations.points`, with `likelihood=`. With times, each scale gets a duration.
    drift
        Covariates as for `Trend.drift`. They are always used.
    are_dates
        Whether the times are dates or decimal years, so that yearly and daily cycles are tried.
    """
    sites = dataclasses.replace(_sites(data), are_dates=are_dates)
    covariates = [drift] if callable(drift) else list(drift)
    design, centre = _design(sites, covariates), _centre(sites)
    span = 1.0 if sites.time is None else float(np.ptp(sites.time))
    time = None if sites.time is None else (sites.time - sites.time.min()) / span
    search = _Search(data, sites.xyz, time, centre, orthonormal(design))
    terms = TermsInTime(search, sites, design, Plane(centre))
    if time is not None:
        terms.add_cycles()
    if len(sites) >= _REPEATED * len(sites.places):
        search.add_offsets()
    search.add_smoothness()
    search.add_anisotropy()
    search.add_scale()
    if time is not None:
        terms.refine()
    tilted = np.column_stack([design, np.asarray(Plane(centre)(sites.lat, sites.lon)).T])
    may_tilt = len(sites) >= _FEWEST_FOR_PLANE and is_determined(tilted)
    # Its amplitudes have seen the sites that are left out, so it must gain more than chance.
    if has_plane := may_tilt and search.add_trend(
        "Plane", orthonormal(np.c_[tilted, terms.columns]), least_gain=1.0
    ):
        covariates, design = [*covariates, Plane(centre)], tilted
    covariates, design = [*covariates, *terms.taken], np.c_[design, terms.columns]
    best, tiles = search.best, search.tiles
    covariance = best.candidate.covariance(tiles.unit**2, None, span)
    trend = tiles.centre + tiles.unit * best.design @ best.amplitudes
    return LatentModel(
        covariance if best.candidate.free[0, VARIANCE] else _without_nugget(covariance),
        Trend.drift(*covariates) if covariates else Trend.constant(),
        (centre or ()) if has_plane else None,
        tuple(np.linalg.lstsq(design, trend)[0].tolist()),
        tuple(search.steps),
        best.converged,
        tuple(terms.taken),
    )


def _sites(data: Observations) -> SiteTable:
    """Every row, whether or not it shares its place."""
    if not (
        isinstance(data, Observations) and isinstance(data.operator, Points) and data._is_matched
    ):
        raise InputError(
            "Give point data with a likelihood, as from Observations.points(..., likelihood=). "
            "For measured values, use choose_model."
        )
    if isinstance(data.likelihood, Categorical) or data.nuisance is not None or data.noise.ndim > 1:
        raise UnsupportedError(
            "choose_latent_model takes no nuisance terms, noise matrix or classes. Use fit, or for "
            "classes choose each field's model from the yes or no that it decides."
        )
    if data.derivative or data.interval is not None:
        raise UnsupportedError("choose_latent_model takes values at instants. For others, use fit.")
    lat, lon, values = map(np.asarray, (*data.operator.positions, data.values))
    rows, time = np.arange(data.size), None if data.time is None else np.asarray(data.time)
    places = merge(lat, lon, 1.0 * rows, time=time)
    require_enough(places, "in the data")
    sites = SiteTable(lat, lon, values, 0.0 * rows, 0 * rows + 1, rows, time)
    require_enough(sites, "in the data")
    if isinstance(data.likelihood, Binomial) and np.all(values == data.likelihood.trials):
        raise InputError("Every trial is a case, so there is nothing to interpolate.")
    return sites


class _Search:
    """Holds the best fit so far. Each method tries one step, and takes it if it is better."""

    def __init__(
        self,
        data: Observations,
        xyz: np.ndarray,
        time: np.ndarray | None,
        centre: tuple[float, float] | None,
        design: np.ndarray,
    ) -> None:
        self.tiles, self._centre, self._data = Tiles(data, xyz, time), centre, data
        self._extent = float(np.degrees(np.linalg.norm(np.ptp(xyz, axis=0))).clip(max=180))
        self._spacing, rows = (
            _spacing(np.unique(xyz, axis=0), self._extent),
            self.tiles.members.ravel(),
        )
        self._groups = cells(xyz[rows], self._extent / _GROUPS_ACROSS, np.random.default_rng(0))
        self._price = np.log(min(rows.size, data.size)) / 2  # for each number, by Schwarz
        # Single trials cannot tell a nugget from the chance in each of them.
        own = data.likelihood
        has_nugget = not (isinstance(own, Binomial) and np.max(own.trials) <= 1)
        numbers, free = np.zeros((2, 5)), np.zeros((2, 5), bool)
        numbers[0, VARIANCE] = np.log(0.1) if has_nugget else LOWEST[VARIANCE]
        numbers[1, SCALE] = np.log(self._spacing * self._extent) / 2
        numbers[1, SMOOTHNESS] = np.log(0.5)
        free[0, VARIANCE], free[1, :SMOOTHNESS] = has_nugget, True
        if time is not None:
            step = np.median(np.diff(np.unique(time)))
            numbers, free = np.c_[numbers, [0, np.log(step) / 2]], np.c_[free, [False, True]]
        plain = Candidate(numbers, free, numbers.copy(), centre, np.zeros(2, bool))
        self.best = self.tiles.fit(Fit(plain, design, np.zeros(design.shape[1]), self.tiles.start))
        self.steps = [self._step("One scale", True, self.best)]

    def add_offsets(self) -> None:
        old = self.best.candidate
        row, free = np.zeros(DURATION + 1), np.zeros(DURATION + 1, bool)
        row[[VARIANCE, SCALE, SMOOTHNESS, DURATION]] = np.log(0.1), OWN_PLACE, np.log(0.5), 1.0
        free[[VARIANCE, DURATION]] = True
        self._judge("Each place's own offset", _with_row(old, row, free))

    def add_smoothness(self) -> None:
        candidate = self.best.candidate
        numbers = candidate.numbers.copy()
        numbers[1, SMOOTHNESS] = np.log(1.5)
        numbers[1, SCALE] -= np.log(2.5)
        self._judge("Smoothness of 3/2", dataclasses.replace(candidate, numbers=numbers))

    def add_anisotropy(self) -> None:
        free = self.best.candidate.free.copy()
        free[1, STRETCH : DURATION if self._centre else STRETCH + 1] = True
        name = "Anisotropy" if self._centre else "Zonal anisotropy"
        self._judge(name, dataclasses.replace(self.best.candidate, free=free))

    def add_scale(self) -> None:
        """A shorter and a longer structure, each like the one so far."""
        old = self.best.candidate
        new = _with_row(old, old.numbers[1], old.free[1])
        pair = [1, -1]
        new.numbers[pair, VARIANCE] -= np.log(2)
        new.numbers[pair, SCALE] += [-1, 1]
        new.expected[-1] = old.expected[1]
        new.expected[pair, SCALE] = np.log(np.geomspace(self._spacing, self._extent, 5)[1::2])
        new.free[-1, STRETCH:DURATION] = False
        self._judge("Two scales", new)

    def add_trend(self, name: str, design: np.ndarray, *, least_gain: float) -> bool:
        trend = self.best.design @ self.best.amplitudes
        start = self.best._replace(design=design, amplitudes=design.T @ trend / len(design))
        return self._judge(name, start, least_gain)

    def residuals(self) -> np.ndarray:
        """What the trend leaves of a first guess at each latent value."""
        guess = np.asarray(first_guess(self._data.likelihood, self._data.values).values)  # type: ignore[arg-type]
        return guess - self.best.design @ np.linalg.lstsq(self.best.design, guess)[0]

    def _judge(self, name: str, start: Candidate | Fit, least_gain: float = 0.0) -> bool:
        start = start if isinstance(start, Fit) else self.best._replace(candidate=start)
        tried, best = self.tiles.fit(start), self.best
        assert tried.log_probability is not None
        gains, rise = tried.log_probability - best.log_probability, best.loss - tried.loss
        sums = np.bincount(self._groups, gains - gains.mean())
        error = float(np.sqrt(sums @ sums) / gains.size)
        added = _count(tried) - _count(best)
        taken = bool(rise > self._price * added and gains.mean() > least_gain * error)
        self.steps.append(self._step(name, taken, tried, float(gains.mean()), error, float(rise)))
        self.best = tried if taken else best
        return taken

    def _step(self, name: str, taken: bool, fit: Fit, *gains: float) -> LatentStep:
        data, brier = self.tiles.data, None
        assert fit.cavity is not None and fit.log_probability is not None
        if isinstance(own := data.likelihood, Binomial):
            chance = own.mean_response(fit.cavity.mean, np.sqrt(fit.cavity.variance))
            brier = float(score_probabilities(data.values, chance, own.trials)["brier_score"])
        return LatentStep(name, taken, float(fit.log_probability.mean()), brier, *gains)


def _count(fit: Fit) -> int:
    return fit.candidate.free.sum() + fit.amplitudes.size


def _without_nugget(model: Covariance) -> Covariance:
    if not isinstance(model, Sum):
        return model
    return (
        model.second
        if isinstance(model.first, Nugget)
        else _without_nugget(model.first) + model.second
    )
