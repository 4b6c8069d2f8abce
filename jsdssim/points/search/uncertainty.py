"""What few sites leave open about their covariance, and one covariance that allows for it."""

import dataclasses
import sys
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from jsdssim._runtime.blas import cores_shared_among
from jsdssim.geometry.trees import search_tree
from jsdssim.points.search.candidates import (
    DURATION,
    SHEAR,
    SMOOTHNESS,
    VARIANCE,
    Candidate,
    Sample,
)
from jsdssim.points.search.likelihood import Fitted, of_free

_ROUNDS, _DRAWS, _KEPT = 3, 96, 32
_TARGETS = 64
_TAILS = 6.0  # the degrees of freedom of the proposals
_SMOOTHNESS_STEP = 0.1  # Draws share the tables of the correlation.
# The variance of a few correlated values says little of the field's, so this prior is wide.
_SILL_SPREAD = 2.0


class _Solved(NamedTuple):
    """The restricted log likelihood, and the kriging means and variances at the targets."""

    log_likelihood: float
    means: np.ndarray
    variances: np.ndarray


@cores_shared_among(sys.maxsize)  # On such small matrices, threads only wait for each other.
def allowing_for_uncertainty(
    fitted: Fitted, sample: Sample, sill: float, targets: np.ndarray
) -> tuple[Candidate, float]:
    """The posterior's typical covariance, and a factor on its standard deviations.

    With the factor, its kriging variances at the `targets` match the squared errors that are to be
    expected over the whole posterior of the covariance.
    """
    random, best = np.random.default_rng(0), fitted.candidate
    numbers, weights = _posterior(fitted, sample, sill, random)
    typical = np.where(best.free, np.tensordot(weights, numbers, 1), best.numbers)
    # A nugget that the data neither show nor rule out sets the error next to a site.
    typical[0, VARIANCE] = np.log(weights @ np.exp(numbers[:, 0, VARIANCE]))
    joined = _with_targets(sample, targets, random)

    def solved(numbers: np.ndarray) -> _Solved:
        return _solve(dataclasses.replace(best, numbers=numbers), joined, len(sample.values))

    own = solved(typical)
    kept, counts = np.unique(
        np.searchsorted(weights.cumsum(), (np.arange(_KEPT) + 0.5) / _KEPT), return_counts=True
    )
    squares = [
        each.variances + (each.means - own.means) ** 2 for each in map(solved, numbers[kept])
    ]
    ratio = np.average(squares, 0, counts) / own.variances
    return dataclasses.replace(best, numbers=typical), float(np.sqrt(ratio.mean()))


def _posterior(
    fitted: Fitted, sample: Sample, sill: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of all the candidate's numbers and their weights, by adaptive importance sampling."""
    best = fitted.candidate
    free = best.free.copy()
    # Also what the search saw no need for.
    free[best.spatial, : DURATION if best.centre else SHEAR] = True
    spread, low, high = of_free(free)
    shape, was_free = np.diag(spread**2 / 4), best.free[free]
    shape[np.ix_(was_free, was_free)] = fitted.covariance
    centre, found, logs = best.numbers[free], [], []

    def log_posterior(numbers: np.ndarray) -> float:
        if ((numbers[free] < low - 1) | (numbers[free] > high + 1)).any():
            return -np.inf
        total = np.log(np.exp(numbers[:, VARIANCE]).sum() / sill) / _SILL_SPREAD
        departures = np.r_[(numbers - best.expected)[free] / spread, total]
        try:
            solved = _solve(dataclasses.replace(best, numbers=numbers), sample, len(sample.values))
        except np.linalg.LinAlgError:
            return -np.inf
        return solved.log_likelihood - departures @ departures / 2

    proposals = []
    for _ in range(_ROUNDS):
        proposals.append((centre, np.linalg.cholesky(shape)))
        steps = random.normal(size=(_DRAWS // 2, centre.size))
        steps /= np.sqrt(random.chisquare(_TAILS, (len(steps), 1)) / _TAILS)
        for step in np.vstack([steps, -steps]):
            numbers = best.numbers.copy()
            numbers[free] = centre + proposals[-1][1] @ step
            numbers[:, SMOOTHNESS] = _SMOOTHNESS_STEP * np.round(
                numbers[:, SMOOTHNESS] / _SMOOTHNESS_STEP
            )
            found.append(numbers)
            logs.append(log_posterior(numbers))
        drawn = np.array(found)[:, free]
        proposed = special.logsumexp([_log_student(drawn, *each) for each in proposals], axis=0)
        weights = special.softmax(logs - proposed)
        # Few effective draws say little of the shape, so the last proposal counts too.
        share = 1 / (1 + 2 * centre.size * weights @ weights)
        centre = weights @ drawn
        shape = share * np.cov(drawn.T, aweights=weights, bias=True) + (1 - share) * shape
    return np.array(found), weights


def _log_student(points: np.ndarray, centre: np.ndarray, root: np.ndarray) -> np.ndarray:
    squares = (linalg.solve_triangular(root, (points - centre).T, lower=True) ** 2).sum(axis=0)
    return -(_TAILS + centre.size) / 2 * np.log1p(squares / _TAILS) - np.log(np.diag(root)).sum()


def _with_targets(sample: Sample, targets: np.ndarray, random: np.random.Generator) -> Sample:
    """Some targets after the sites. Each has the trend and the factor of its nearest site."""
    targets = targets[random.permutation(len(targets))[:_TARGETS]]
    nearest, none = search_tree(sample.xyz).query(targets[:, :3])[1], np.zeros(len(targets))
    return sample._replace(
        xyz=np.vstack([sample.xyz, targets[:, :3]]),
        time=None if sample.time is None else np.r_[sample.time, targets[:, 3]],
        design=np.vstack([sample.design, sample.design[nearest]]),
        factor=np.r_[sample.factor, sample.factor[nearest]],
        noise_variance=np.r_[sample.noise_variance, none],
        censoring=np.r_[sample.censoring, none],
    )


def _solve(candidate: Candidate, sample: Sample, count: int) -> _Solved:
    """Universal kriging of all but the first `count` rows of the sample, from those."""
    ((matrix,),) = candidate.matrices(sample, np.arange(len(sample.xyz))[None])
    design = sample.design if sample.design.size else np.ones((len(matrix), 1))
    factor = np.linalg.cholesky(matrix[:count, :count])
    columns = np.column_stack([sample.values, design[:count], matrix[:count, count:]])
    white = linalg.solve_triangular(factor, columns, lower=True, check_finite=False)
    values, terms, across = np.split(white, [1, 1 + design.shape[1]], axis=1)
    basis, root = np.linalg.qr(terms)
    fitted = basis.T @ values[:, 0]
    left = values[:, 0] - basis @ fitted
    lack = np.linalg.solve(root.T, design[count:].T - terms.T @ across)
    return _Solved(
        -np.log(abs(np.r_[np.diag(factor), np.diag(root)])).sum() - left @ left / 2,
        values[:, 0] @ across + fitted @ lack,
        np.diag(matrix)[count:] - (across**2).sum(axis=0) + (lack**2).sum(axis=0),
    )
