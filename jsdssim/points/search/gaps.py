"""A trial that cuts gaps into the sites, like those that are to be filled."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from jsdssim._runtime.threads import on_all_cores
from jsdssim.covariance.kriging import local_kriging
from jsdssim.geometry.sites import SAME_PLACE
from jsdssim.geometry.trees import search_tree
from jsdssim.points.declustering import cells
from jsdssim.points.search.candidates import Candidate, Sample
from jsdssim.points.search.levels import neighbours_of
from jsdssim.points.search.likelihood import cached_rows
from jsdssim.points.search.outcome import Outcome
from jsdssim.points.search.shared_pairs import MOST_SITES, SharedPairs

FOLDS, _SINGLE_FOLDS = 10, 2
_SHARE_LEFT_OUT = 1 / 6
_TESTS_PER_FOLD = 200
NEIGHBOURS = 63
_WIDTH_OVER_RADIUS = 2.2
_WIDEST = 0.25  # of the extent
_MOST_TARGETS = 2_000
_DEPTH_TOLERANCE = 0.3  # in the logarithm
_FEWEST_GROUPS = 6  # along one side; errors in different groups count as independent


class Fold(NamedTuple):
    """Each row of `members` has some of the `kept` sites, and last a site to predict from them."""

    kept: np.ndarray
    members: np.ndarray


class Trial:
    """Folds whose tests lie as far from the remaining sites as the `targets` do from all sites."""

    _shared: SharedPairs | None = None

    def __init__(
        self,
        xyz: np.ndarray,
        weights: np.ndarray,
        level: np.ndarray,
        targets: np.ndarray,
        extent: float,
        random: Generator,
    ) -> None:
        cuts = [(xyz, *gap) for gap in gaps_around(xyz, targets, extent).T]
        self._cut(cuts, xyz, weights, random)
        self._group(xyz, cuts, random, extent)
        for number, (kept, tests) in enumerate(self.folds):
            near = neighbours_of(xyz[tests[:, 0]], xyz, level, kept, min(NEIGHBOURS, kept.sum()))
            self.folds[number] = Fold(kept, np.hstack([near, tests]))
        if len(xyz) <= MOST_SITES:
            self._shared = SharedPairs([fold.members for fold in self.folds], len(xyz))

    def _cut(
        self, cuts: list[tuple], distinct: np.ndarray, weights: np.ndarray, random: Generator
    ) -> None:
        """Folds without neighbours: one for each `(positions, width, depth)`, then single sites."""
        self.folds = []
        for positions, width, depth in (*cuts, *[(distinct, 0.0, 0.0)] * _SINGLE_FOLDS):
            kept, tests = _cut(positions, weights, width, depth, random)
            self.folds.append(Fold(kept, tests[:, None]))
        self.tests = np.concatenate([fold.members[:, -1] for fold in self.folds])

    def _group(
        self, positions: np.ndarray, cuts: list[tuple], random: Generator, extent: float
    ) -> None:
        size = np.clip(max(cut[1] for cut in cuts), extent / 30, extent / _FEWEST_GROUPS)
        self._groups = cells(positions[self.tests], size, random)

    def run(
        self,
        candidate: Candidate,
        sample: Sample,
        amplitudes: np.ndarray,
        factors: list[np.ndarray] | None = None,
    ) -> Outcome:
        """`factors` are the local standard deviations as each fold's own sites suggest them."""
        residuals = sample.values - sample.design @ amplitudes
        shared = None if factors else self._shared
        known = shared.covariances(candidate, sample) if shared else np.zeros(0)

        def in_fold(number: int) -> np.ndarray:
            own, found = sample._replace(factor=factors[number]) if factors else sample, []
            parts = list(cached_rows(self.folds[number].members))
            matrices = (
                shared.matrices(known, own, number)
                if shared
                else (next(candidate.matrices(own, part)) for part in parts)
            )
            for part, matrix in zip(parts, matrices, strict=True):
                weights, variance = local_kriging(matrix)
                kriged = (weights * residuals[part[:, :-1]]).sum(axis=1)
                found.append([residuals[part[:, -1]] - kriged, variance])
            return np.hstack([np.zeros((2, 0)), *found])

        errors, variances = np.hstack(on_all_cores(in_fold, range(len(self.folds))))
        errors += (sample.answers - sample.values)[self.tests]
        variances -= sample.censoring[self.tests]
        predicted = sample.answers[self.tests] - errors
        return Outcome(errors, np.sqrt(variances.clip(1e-12)), sample.ties[..., None] - predicted)

    def error_of_mean(self, values: np.ndarray) -> float:
        """The standard error of a mean over the tests, of which nearby ones are alike."""
        sums = np.bincount(self._groups, values - values.mean())
        return float(np.sqrt(sums @ sums * sums.size / max(sums.size - 1, 1)) / values.size)


def gaps_around(xyz: np.ndarray, targets: np.ndarray, extent: float) -> np.ndarray:
    """For each tenth of the targets: the width of their gaps, and how deep they lie in them.

    A target's gap is the largest empty disc around any target that holds it.
    """
    targets = targets[np.random.default_rng(0).permutation(len(targets))[:_MOST_TARGETS]]
    depths = search_tree(xyz).query(targets)[0]
    if not (apart := depths > SAME_PLACE).any():
        return np.zeros((2, FOLDS))
    targets, depths = targets[apart], depths[apart]
    radii = np.where(cdist(targets, targets) < depths, depths, 0).max(axis=1)
    order = np.repeat(np.argsort(radii * depths), FOLDS).reshape(FOLDS, -1)
    sizes = np.degrees(np.median([_WIDTH_OVER_RADIUS * radii[order], depths[order]], axis=2))
    return np.minimum(sizes, _WIDEST * extent * np.array([[1], [1 / _WIDTH_OVER_RADIUS]]))


def _cut(
    xyz: np.ndarray, weights: np.ndarray, width: float, depth: float, random: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Which sites are kept, and some of the others that lie about `depth` degrees from them."""
    cell = cells(xyz, width, random)
    cell = cell if cell.any() else np.arange(len(xyz))
    count = cell.max() + 1
    kept = random.permutation(count)[cell] >= max(1, round(_SHARE_LEFT_OUT * count))
    out = np.flatnonzero(~kept)
    chance = np.log(weights[out])
    if depth:
        found = np.degrees(search_tree(xyz[kept]).query(xyz[out])[0])
        chance -= (np.log(found / depth) / _DEPTH_TOLERANCE) ** 2 / 2
    return kept, out[np.argsort(-chance - random.gumbel(size=out.size))[:_TESTS_PER_FOLD]]
