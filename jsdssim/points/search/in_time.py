"""The search for sites with dates. Time is a fourth axis, which each structure scales its own way.

Times are in spans of the sites' dates, and so speeds are in degrees per span.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from jsdssim.geometry.sites import SAME_PLACE
from jsdssim.geometry.trees import search_tree
from jsdssim.points.search import likelihood
from jsdssim.points.search.candidates import (
    DURATION,
    FOR_EVER,
    OWN_PLACE,
    SCALE,
    SMOOTHNESS,
    VARIANCE,
    Candidate,
    Sample,
    embedded,
)
from jsdssim.points.search.gaps import FOLDS, NEIGHBOURS, Fold, Trial, gaps_around
from jsdssim.points.search.levels import MOST_BLOCKS, blocks_of, levels_of, merged, neighbours_of
from jsdssim.points.search.outcome import Outcome
from jsdssim.points.search.steps import CONSTANT, SCALES, Search, _spacing

_LADDER = np.array([1 / 20, 1.0, 20.0])  # Speeds around the first, for structures yet to be found.
_APART = np.log(3.0)
_LASTING = np.log(10.0)  # spans
_FIRST_STEPS = 4
_MOST_STRUCTURES = 3
_REPEATED = 1.5  # sites at each place, on average
_THINNED = 1 / 100, 1 / 10


class TrialInTime(Trial):
    """Targets at new places are tried by leaving places out, and the others by gaps in time too."""

    def __init__(
        self,
        sample: Sample,
        weights: np.ndarray,
        targets: np.ndarray,
        speed: float,
        extent: float,
        random: np.random.Generator,
    ) -> None:
        assert sample.time is not None
        xyz, both = sample.xyz, embedded(sample.xyz, sample.time, speed)
        places, wanted = np.unique(xyz, axis=0), embedded(targets[:, :3], targets[:, 3], speed)
        is_new = search_tree(places).query(targets[:, :3])[0] > SAME_PLACE
        is_gap = search_tree(both).query(wanted)[0] > SAME_PLACE
        n_new = round(FOLDS * is_new.sum() / max(is_gap.sum(), 1))
        kinds = [
            (xyz, gaps_around(places, targets[is_new, :3], extent), n_new),
            (both, gaps_around(both, wanted[~is_new], _extent(both)), FOLDS - n_new),
        ]
        cuts = [
            (positions, *gaps[:, int((number + 0.5) * FOLDS / count)])
            for positions, gaps, count in kinds
            for number in range(count)
        ]
        self._cut(cuts, both, weights, random)
        grouped = xyz if 2 * n_new > FOLDS else both
        self._group(grouped, cuts, random, _extent(grouped))
        self._level = np.searchsorted(_THINNED, random.random(len(xyz)))
        self._nearest: dict[float, list[np.ndarray]] = {}

    def run(
        self,
        candidate: Candidate,
        sample: Sample,
        amplitudes: np.ndarray,
        factors: list[np.ndarray] | None = None,
    ) -> Outcome:
        each = zip(*(self._by(speed, sample) for speed in candidate.speeds), strict=True)
        self.folds = [
            Fold(fold.kept, np.column_stack([merged(near), fold.members[:, -1]]))
            for fold, near in zip(self.folds, each, strict=True)
        ]
        return super().run(candidate, sample, amplitudes, factors)

    def _by(self, speed: float, sample: Sample) -> list[np.ndarray]:
        if speed not in self._nearest:
            both = embedded(sample.xyz, sample.time, speed)
            self._nearest[speed] = [
                neighbours_of(
                    both[rows[:, -1]], both, self._level, kept, min(NEIGHBOURS, kept.sum())
                )
                for kept, rows in self.folds
            ]
        return self._nearest[speed]


class SearchInTime(Search):
    """The likelihood is composite: it has blocks of sites that are near by each of some speeds."""

    def add_structures(self) -> None:
        """Separability, each place's own offset, further scales, and then anisotropy."""
        self._judge_best("Separable in space and time", [_toggled(self.best.fitted.candidate)])
        # The first structure may itself have become the offset, so it also starts afresh.
        self._add_offset(self._plain, _toggled(self._plain))
        for number, name in enumerate(SCALES[1:_MOST_STRUCTURES]):
            if not self._judge_best(name, map(self._split, (1, -1))):
                break
            if not number:  # One structure may have been too few for the offset to gain.
                self._add_offset()
        self._choose_terms(self.best.sample, self.best.fitted.candidate.speeds)
        self.best = self._settled(self._try(self.best.fitted.candidate, self.best.sample))
        self._hold_constant()
        self._add_anisotropy()

    def _hold_constant(self) -> None:
        """What far outlasts the record may never change, and is then kriged once for each place."""
        candidate = self.best.fitted.candidate
        numbers, free = candidate.numbers.copy(), candidate.free.copy()
        lasting = numbers[:, DURATION] > _LASTING
        numbers[lasting, DURATION], free[lasting, DURATION] = FOR_EVER, False
        self._simplify(CONSTANT, dataclasses.replace(candidate, numbers=numbers, free=free))

    def _add_offset(self, *others: Candidate) -> None:
        candidate = self.best.fitted.candidate
        if self._is_repeated and candidate.spatial[1:].all():
            starts = map(self._with_offset, (candidate, *others))
            self._judge_best("Each place's own offset", starts)

    def _judge_best(self, name: str, starts: Iterable[Candidate]) -> bool:
        sample, sill = self.best.sample, self._sill(self.best.sample)
        begun = (likelihood.fit(start, sample, self._terms, sill, _FIRST_STEPS) for start in starts)
        best = min(begun, key=lambda fitted: fitted.loss)
        return self._judge(name, self._try(best.candidate, sample))

    def _begin(self, sample: Sample, random: np.random.Generator) -> Candidate:
        assert sample.time is not None
        places, self._random = np.unique(sample.xyz, axis=0), random
        self._is_repeated = len(sample.xyz) >= _REPEATED * len(places)
        self._spacing = _spacing(places, self._extent)
        step = np.median(np.diff(np.unique(sample.time)))
        start = self._start(1, sample)
        numbers = np.column_stack([start.numbers, [0, np.log(step) / 2]])
        free = np.column_stack([start.free, [False, True]])
        start = dataclasses.replace(start, numbers=numbers, free=free, expected=numbers.copy())
        self._choose_terms(sample, np.geomspace(self._spacing, self._extent / step, 7)[1::2])
        self._plain = start
        first = likelihood.fit(start, sample, self._terms, self._sill(sample)).candidate
        (speed,) = first.speeds
        # The slowest blocks hold whole series, which alone tell a place's own offset.
        slowest = min(speed * _LADDER[0], self._spacing if self._is_repeated else np.inf)
        self._choose_terms(sample, np.r_[slowest, speed * _LADDER[1:]])
        self.trial = TrialInTime(sample, self._weights, self._targets, speed, self._extent, random)
        return first

    def _choose_terms(self, sample: Sample, speeds: np.ndarray) -> None:
        self._terms = []
        for speed in speeds:
            both = embedded(sample.xyz, sample.time, speed)
            both /= max(np.radians(_extent(both)) / 2, 1)
            level = levels_of(both, _extent(both), self._random)
            self._terms += blocks_of(both, level, self._random, MOST_BLOCKS // len(speeds))
        scored = sum(len(term.members) * term.scored for term in self._terms)
        # A site that is scored in several blocks tells no more for that.
        self._price = np.log(min(scored, len(both))) / 2 * max(scored / len(both), 1)

    def _with_offset(self, candidate: Candidate) -> Candidate:
        numbers, sill = candidate.numbers.copy(), self._sill(self.best.sample)
        numbers[:, VARIANCE] += np.log(0.7 * sill / np.exp(numbers[:, VARIANCE]).sum())
        row, free = np.zeros(DURATION + 1), np.zeros(DURATION + 1, bool)
        row[VARIANCE] = np.log(0.3 * sill)
        row[SCALE], row[SMOOTHNESS], row[DURATION] = OWN_PLACE, np.log(0.5), 1.0
        free[[VARIANCE, DURATION]] = True
        return _with_row(dataclasses.replace(candidate, numbers=numbers), row, free)

    def _split(self, sign: int) -> Candidate:
        """The greatest structure as a short one and a wide one, which is slower or else faster."""
        candidate = self.best.fitted.candidate
        numbers, step = candidate.numbers.copy(), np.zeros(DURATION + 1)
        row = np.where(candidate.spatial, numbers[:, VARIANCE], -np.inf).argmax()
        step[[SCALE, DURATION]] = _APART, sign * _APART
        numbers[row, VARIANCE] -= np.log(2)
        numbers[row, SMOOTHNESS] = max(numbers[row, SMOOTHNESS], 0)
        wide = (numbers[row] + step).clip(*likelihood.of_free(np.ones((1, step.size)))[1:])
        numbers[row] -= step
        short = dataclasses.replace(candidate, numbers=numbers)
        return _with_row(short, wide, candidate.free[row])


def _toggled(candidate: Candidate) -> Candidate:
    return dataclasses.replace(candidate, separable=not candidate.separable)


def _with_row(candidate: Candidate, row: np.ndarray, free: np.ndarray) -> Candidate:
    return dataclasses.replace(
        candidate,
        numbers=np.vstack([candidate.numbers, row]),
        free=np.vstack([candidate.free, free]),
        expected=np.vstack([candidate.expected, row]),
        modulated=np.r_[candidate.modulated, False],
    )


def _extent(positions: np.ndarray) -> float:
    return float(np.degrees(np.linalg.norm(np.ptp(positions, axis=0))))
