"""From the plain model to the chosen one, a step at a time."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jsdssim.geometry import Raster
from jsdssim.geometry.trees import search_tree
from jsdssim.points.censoring import Censored
from jsdssim.points.declustering import cells
from jsdssim.points.search import likelihood
from jsdssim.points.search.candidates import (
    DURATION,
    SCALE,
    SMOOTHNESS,
    STRETCH,
    VARIANCE,
    Candidate,
    Sample,
)
from jsdssim.points.search.gaps import Trial
from jsdssim.points.search.levels import blocks_of, levels_of
from jsdssim.points.search.likelihood import Fitted
from jsdssim.points.search.outcome import Outcome
from jsdssim.points.search.uncertainty import allowing_for_uncertainty
from jsdssim.points.search.variance import Smoother, misses
from jsdssim.points.sites import SiteTable

ROUNDING = "Smoothness of 1/2, 3/2 or 5/2"
CONSTANT = "Slow structures held constant"
UNCERTAINTY = "Uncertainty of the covariance"

_NEGLIGIBLE = 0.002  # of the CRPS
SCALES = ("One scale", "Two scales", "Three scales", "Four scales")
_CLOSED_FORMS = np.log([0.5, 1.5, 2.5])
_CENSORING_ROUNDS = 3
_NUDGE = 0.01
_ONE_SPOT = 1e-5  # of the extent
_FEWEST_FOR_MAP = 100
_MAP_WEIGHTS = np.array([5.0, 15.0, 45.0, 135.0, 400.0])
_MAP_POWERS = np.array([0.5, 0.75, 1.0, 1.3])


@dataclasses.dataclass(frozen=True)
class Step:
    """One thing that `choose_model` tried, in the transformed values.

    Attributes
    ----------
    crps, rms_error
        Of the predictions in the trial's gaps.
    gain, gain_error
        The share by which the CRPS is lower than that of the best model before, and its standard
        error.
    likelihood_gain
        The rise of the log likelihood; None for a step that it does not judge.
    """

    name: str
    taken: bool
    crps: float
    rms_error: float
    gain: float = 0.0
    gain_error: float = 0.0
    likelihood_gain: float | None = None


class _Tried(NamedTuple):
    fitted: Fitted
    sample: Sample
    outcome: Outcome


class Search:
    """Holds the best model so far. Each method tries one step, and takes it if it is better."""

    def __init__(
        self,
        sites: SiteTable,
        sample: Sample,
        weights: np.ndarray,
        targets: np.ndarray,
        centre: tuple[float, float] | None,
        unit: float,
        censored: Censored,
    ) -> None:
        xyz, random = sample.xyz, np.random.default_rng(0)
        self._sites, self._weights, self._centre, self._unit = sites, weights, centre, unit
        self._extent = float(np.degrees(np.linalg.norm(np.ptp(xyz, axis=0))).clip(max=180))
        self._targets = targets
        self.local: Raster | None = None
        self._fold_factors: list[np.ndarray] | None = None
        self.factor, self._least_factor = 1.0, 0.0
        self._censored = censored
        self.best = self._settled(self._try(self._begin(sample, random), sample))
        self.steps = [self._step(SCALES[0], True, self.best.outcome)]

    def _begin(self, sample: Sample, random: np.random.Generator) -> Candidate:
        """Lay out the likelihood and the trial, and give the start of the plain model."""
        xyz, extent = sample.xyz, self._extent
        self._spacing, level = _spacing(xyz, extent), levels_of(xyz, extent, random)
        self._terms = blocks_of(xyz, level, random)
        # What each further number must add to the log likelihood, by Schwarz's criterion.
        self._price = np.log(sum(len(t.members) * t.scored for t in self._terms)) / 2
        self.trial = Trial(xyz, self._weights, level, self._targets, extent, random)
        return self._start(1, sample)

    @property
    def n_clusters(self) -> float:
        """How many sites there are, if those within a tenth of the whole map count as one."""
        xyz = self.best.sample.xyz
        reach = np.linalg.norm(np.ptp(np.vstack([xyz, self._targets[:, :3]]), axis=0)) / 10
        return float(np.sum(1 / search_tree(xyz).query_ball_point(xyz, reach, return_length=True)))

    def add_structures(self) -> None:
        """Anisotropy, then further scales, each with its own anisotropy if the first has one."""
        is_anisotropic = self._add_anisotropy()
        first = last = self.best
        for count, name in enumerate(SCALES[1:], 2):
            start = self._start(count, first.sample)
            if is_anisotropic:
                start.numbers[1:, STRETCH:] = first.fitted.candidate.numbers[1, STRETCH:]
                start.free[1:] = first.fitted.candidate.free[1]
            tried = self._try(start, first.sample)
            self._judge(name, tried)
            is_level = count > 2 and self.steps[-1].gain < self.steps[-1].gain_error
            rise = last.fitted.loss - tried.fitted.loss
            if is_level or rise < self._price * start.free[1].sum():
                break
            last = tried
        if self.best is not first:
            self.best = self._settled(self.best)
            if not is_anisotropic:
                self._add_anisotropy()

    def residuals(self) -> np.ndarray:
        sample = self.best.sample
        return sample.answers - sample.design @ np.linalg.lstsq(sample.design, sample.answers)[0]

    def add_trend(
        self, name: str, design: np.ndarray, asked: bool = False, least_gain: float = 1.0
    ) -> bool:
        sample = self.best.sample._replace(design=design)
        tried = self._try(self.best.fitted.candidate, sample)
        # Its amplitudes have seen the trial's answers, so it must gain more than chance would.
        return self._judge(name, tried, least_gain=least_gain, asked=asked, settle=True)

    def round_smoothness(self) -> None:
        """Hold a smoothness at a closed form's, which is faster, where the data allow that.

        That of a single structure moves by one standard error at most. Several structures make
        up for each other, so theirs stay free only if Schwarz's criterion says so.
        """
        candidate = self.best.fitted.candidate
        errors = np.zeros(candidate.free.shape)
        errors[candidate.free] = np.sqrt(np.diag(self.best.fitted.covariance))
        numbers, free = candidate.numbers.copy(), candidate.free.copy()
        allowed = errors[:, SMOOTHNESS] * (np.sqrt(2 * self._price) if len(numbers) > 2 else 1)
        for row in range(1, len(numbers)):
            distance = abs(_CLOSED_FORMS - numbers[row, SMOOTHNESS])
            if distance.min() < allowed[row]:
                numbers[row, SMOOTHNESS] = _CLOSED_FORMS[distance.argmin()]
                free[row, SMOOTHNESS] = False
        self._simplify(ROUNDING, dataclasses.replace(candidate, numbers=numbers, free=free))

    def _simplify(self, name: str, simpler: Candidate) -> None:
        """Take a model with some numbers held, unless the likelihood or the trial objects."""
        if held := np.count_nonzero(simpler.free != self.best.fitted.candidate.free):
            tried = self._try(simpler, self.best.sample)
            rise = float(self.best.fitted.loss - tried.fitted.loss)
            gain, error = self._gain(tried.outcome.crps(), self.best.outcome.crps())
            taken = bool(-rise < self._price * held and gain > -max(error, _NEGLIGIBLE))
            self.steps.append(self._step(name, taken, tried.outcome, gain, error, rise))
            self.best = tried if taken else self.best

    def add_variance_map(self) -> None:
        """The trial's maps come from each fold's own sites, or they would know the answers."""
        if (uncensored := self.best.sample.censoring == 0).sum() < _FEWEST_FOR_MAP:
            return
        (candidate, amplitudes, *_), sample, before = self.best
        kept = np.array([np.ones(len(self._sites), bool), *(f.kept for f in self.trial.folds)])
        smoother, missed = Smoother(self._sites), misses(candidate, sample, amplitudes, kept)
        whole, *maps = (
            smoother.means(*own, _MAP_WEIGHTS)
            for own in zip(missed, kept & uncensored, strict=True)
        )
        pairs = zip(maps, self.trial.folds, strict=True)
        at_tests = np.hstack([smoother.at_sites(own, fold.members[:, -1]) for own, fold in pairs])
        scores = [[before.scaled(own**p).crps().mean() for p in _MAP_POWERS] for own in at_tests]
        which, power = np.unravel_index(np.argmin(scores), np.shape(scores))
        rescaled = before.scaled(at_tests[which] ** _MAP_POWERS[power])
        gain, error = self._gain(rescaled.crps(), before.crps())
        if gain < error:  # Fitting with the map would not change that.
            self.steps.append(self._step("Variance map", False, rescaled, gain, error))
            return
        local, *of_folds = (x[which] ** (2 * _MAP_POWERS[power]) for x in (whole, *maps))
        level = np.average(smoother.at_sites(local), weights=self._weights)
        factor, *factors = (np.sqrt(smoother.at_sites(x) / level) for x in (local, *of_folds))

        # The misses tell of the short scales, and perhaps not of the longest ones.
        sample, tries = sample._replace(factor=factor), []
        rank = np.r_[0, np.argsort(np.argsort(candidate.numbers[1:, SCALE])) + 1]
        for last in (rank.max(), rank.max() - 1):
            modulated = dataclasses.replace(candidate, modulated=rank <= last)
            tries.append(self._try(modulated, sample, factors))
        tried = min(tries, key=lambda each: each.outcome.crps().mean())
        gain, error = self._gain(tried.outcome.crps(), before.crps())
        # The likelihood cannot judge a map made from the same sites, and this is the best of many.
        taken = gain > 2 * error
        self.steps.append(self._step("Variance map", taken, tried.outcome, gain, error))
        if taken:
            self.best, self.local = tried, smoother.raster((local / level).astype(np.float32))
            self._fold_factors = factors

    def allow_for_uncertainty(self) -> None:
        """Few sites have shaped the model that the trial tests, so it errs more than that shows."""
        fitted, sample, before = self.best
        candidate, self.factor = allowing_for_uncertainty(
            fitted, sample, self._sill(sample), self._targets
        )
        outcome = self.trial.run(candidate, sample, fitted.amplitudes, self._fold_factors)
        self.best = _Tried(fitted._replace(candidate=candidate), sample, outcome)
        self._least_factor, gain = self.factor, self._gain(outcome.crps(), before.crps())
        self.steps.append(self._step(UNCERTAINTY, True, outcome, *gain))

    def calibrate(self) -> None:
        """Scale the variance to the errors in the gaps, as far as chance does not explain them."""
        outcome = self.best.outcome
        factor = outcome.factor
        squares, wider = (outcome.scaled(factor * np.exp(h / 2)).squares() for h in (0, _NUDGE))
        # 1, but for censored tests: they say less of the variance, or nothing.
        slope = max(np.log(squares.mean() / wider.mean()) / _NUDGE, _NUDGE)
        change, error = 2 * np.log(factor), self.trial.error_of_mean(squares) / slope
        if abs(change) <= error + 0.02:
            return
        if (factor := float(np.exp((change - error**2 / change) / 2))) > self._least_factor:
            gain = self._gain(outcome.crps(factor), outcome.crps(self.factor))
            self.factor = factor
            name = f"Standard deviations times {self.factor:.2f}"
            self.steps.append(self._step(name, True, outcome, *gain))

    def _settled(self, tried: _Tried) -> _Tried:
        """With pseudo-data that suit the model, its likelihood has the slope of the true one."""
        for _ in range(_CENSORING_ROUNDS if self._censored.which.size else 0):
            tried = self._propagated(tried.fitted.candidate, tried.sample)
        return tried

    def _propagated(self, candidate: Candidate, sample: Sample) -> _Tried:
        bare = sample._replace(censoring=np.zeros(len(self._sites)))
        values, censoring, drawn = self._censored.propagate(
            candidate.positions(sample),
            sample.values,
            sample.censoring,
            sample.design,
            lambda members: next(candidate.matrices(bare, members)),
        )
        answers = values.copy()
        answers[self._censored.which] = drawn
        sample = sample._replace(values=values, censoring=censoring, answers=answers)
        return self._try(candidate, sample)

    def _add_anisotropy(self) -> bool:
        candidate = self.best.fitted.candidate
        free = candidate.free.copy()
        free[candidate.spatial, STRETCH : DURATION if self._centre else STRETCH + 1] = True
        tried = self._try(dataclasses.replace(candidate, free=free), self.best.sample)
        return self._judge("Anisotropy" if self._centre else "Zonal anisotropy", tried, settle=True)

    def _start(self, count: int, sample: Sample) -> Candidate:
        """Structures spread evenly between the sites' spacing and their extent."""
        scales = np.geomspace(self._spacing, self._extent, 2 * count + 1)[1::2]
        numbers, free = np.zeros((count + 1, 5)), np.zeros((count + 1, 5), bool)
        shares = np.r_[np.sqrt(self._spacing), np.sqrt(scales)]
        numbers[:, VARIANCE] = np.log(self._sill(sample) * shares / shares.sum())
        numbers[1:, SCALE] = np.log(scales)
        free[0, VARIANCE] = free[1:, :STRETCH] = True
        return Candidate(numbers, free, numbers.copy(), self._centre, np.zeros(count + 1, bool))

    def _sill(self, sample: Sample) -> float:
        """The share of the variance that the trend leaves."""
        root = np.sqrt(self._weights)
        values, design = root * sample.answers, root[:, None] * sample.design
        left = values - design @ np.linalg.lstsq(design, values)[0]
        return max(left @ left / (values @ values), 1e-6)

    def _try(
        self, candidate: Candidate, sample: Sample, factors: list[np.ndarray] | None = None
    ) -> _Tried:
        fitted = likelihood.fit(candidate, sample, self._terms, self._sill(sample))
        outcome = self.trial.run(fitted.candidate, sample, fitted.amplitudes, factors)
        return _Tried(fitted, sample, outcome)

    def _judge(
        self,
        name: str,
        tried: _Tried,
        least_gain: float = 0.0,
        asked: bool = False,
        settle: bool = False,
    ) -> bool:
        """A step must raise the likelihood by more than chance does, and fill the gaps better."""
        added = _count(tried) - _count(self.best)
        rise = self.best.fitted.loss - tried.fitted.loss
        if settle and (asked or rise > self._price * added):
            tried = self._settled(tried)
        gain, error = self._gain(tried.outcome.crps(), self.best.outcome.crps())
        taken = asked or bool(rise > self._price * added and gain > least_gain * error)
        self.steps.append(self._step(name, taken, tried.outcome, gain, error, float(rise)))
        self.best = tried if taken else self.best
        return taken

    def _gain(self, after: np.ndarray, before: np.ndarray) -> tuple[float, float]:
        gains = (before - after) / before.mean()
        return float(gains.mean()), self.trial.error_of_mean(gains)

    def _step(self, name: str, taken: bool, outcome: Outcome, *gains: float) -> Step:
        scores = outcome.crps().mean(), np.sqrt(np.mean(outcome.errors**2))
        crps, rms_error = (float(self._unit * score) for score in scores)
        return Step(name, taken, crps, rms_error, *gains)


def _spacing(xyz: np.ndarray, extent: float) -> float:
    """The lower quartile of the degrees to the nearest site. Sites at one spot count as one."""

    def among(xyz: np.ndarray) -> float:
        nearest = search_tree(xyz).query(xyz[:: -(-len(xyz) // 5000)], [2])[0]
        return float(np.degrees(np.quantile(nearest, 0.25)))

    if (spacing := among(xyz)) > _ONE_SPOT * extent:
        return spacing
    spot = cells(xyz, 10 * _ONE_SPOT * extent, np.random.default_rng(0))
    return among(xyz[np.unique(spot, return_index=True)[1]])


def _count(tried: _Tried) -> int:
    return tried.fitted.candidate.free.sum() + tried.sample.design.shape[1]
