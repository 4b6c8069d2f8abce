"""Fitting a candidate to blocks of sites by Fisher scoring."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from jsdssim._runtime.compiling import chunks
from jsdssim._runtime.threads import on_all_cores
from jsdssim.points.search.candidates import VARIANCE, Candidate, Pairs, Sample
from jsdssim.points.search.levels import Blocks

# For each of a structure's numbers: the width of its weak prior, and its bounds.
SPREAD = np.array([3.0, 2.0, 0.7, 0.7, 0.7])
LOWEST = np.array([-18.0, -18.0, np.log(0.25), -2.5, -2.5])
HIGHEST = np.array([3.0, np.log(360), np.log(4.0), 2.5, 2.5])
_OF_DURATION = 3.0, -18.0, 7.0
_SILL_SPREAD = 0.25  # how far the log of the whole variance is expected from that of the values

_CHUNK, _BAND = 2**16, 48
_MOST_STEPS = 30
_NO_GAIN, _NO_GAIN_PER_TERM = 0.05, 1e-4


class Fitted(NamedTuple):
    """`loss` is the negative log likelihood, and `covariance` that of the free numbers."""

    candidate: Candidate
    amplitudes: np.ndarray
    loss: float
    covariance: np.ndarray
    converged: bool


class _Part(NamedTuple):
    members: np.ndarray
    scored: int
    pairs: Pairs


class _Point(NamedTuple):
    loss: float
    penalised: float
    gradient: np.ndarray
    information: np.ndarray
    amplitudes: np.ndarray


def fit(
    candidate: Candidate, sample: Sample, terms: list[Blocks], sill: float, most: int = _MOST_STEPS
) -> Fitted:
    """The numbers of greatest likelihood, with the trend's amplitudes at their best for each."""
    free, count = candidate.free, sum(len(t.members) * t.scored for t in terms)
    _, low, high = of_free(free)
    parts = _parts(sample, terms)
    here, damping, converged = _evaluate(candidate, sample, parts, sill), 0.0, False
    for _ in range(most):
        x = candidate.numbers[free]
        moving = ~((x <= low) & (here.gradient > 0) | (x >= high) & (here.gradient < 0))
        information, gradient = here.information[np.ix_(moving, moving)], here.gradient[moving]
        step = np.zeros(x.size)
        while True:  # Damped until no number moves by more than a factor of e.
            step[moving] = -np.linalg.solve(information + damping * np.eye(moving.sum()), gradient)
            if abs(step).max() <= 1:
                break
            damping = 2 * damping + 0.1
        if converged := -step @ here.gradient / 2 < max(_NO_GAIN, _NO_GAIN_PER_TERM * count):
            break
        moved = candidate.at((x + step).clip(low, high))
        try:
            there = _evaluate(moved, sample, parts, sill)
        except np.linalg.LinAlgError:
            there = here
        if there.penalised < here.penalised:
            candidate, here, damping = moved, there, damping / 8
        else:
            damping = 4 * damping + step @ here.information @ step / (step @ step)
    covariance = np.linalg.inv(here.information)
    return Fitted(candidate, here.amplitudes, here.loss, covariance, bool(converged))


def of_free(free: np.ndarray) -> np.ndarray:
    """The spreads, the lower bounds and the upper bounds of the free numbers."""
    return np.column_stack([[SPREAD, LOWEST, HIGHEST], _OF_DURATION])[:, np.nonzero(free)[1]]


def cached_rows(members: np.ndarray) -> Iterator[np.ndarray]:
    """Few enough rows at a time for their matrices to stay in the cache."""
    return (members[part] for part in chunks(len(members), _CHUNK // members.shape[1] ** 2))


def inverse_factors(matrices: np.ndarray) -> np.ndarray:
    """The inverses of the lower Cholesky factors."""
    return np.array([lapack.dtrtri(f.T)[0].T for f in np.linalg.cholesky(matrices)])


def _parts(sample: Sample, terms: list[Blocks]) -> list[_Part]:
    each = ((rows, scored) for members, scored in terms for rows in cached_rows(members))
    return [_Part(rows, scored, Pairs.within(sample, rows)) for rows, scored in each]


def _evaluate(candidate: Candidate, sample: Sample, parts: list[_Part], sill: float) -> _Point:
    columns = np.column_stack([sample.values, sample.design])
    each = on_all_cores(lambda part: _sums(candidate, sample, columns, part), parts)
    gram, forms, log_root, traces, information = (np.sum(x, 0) for x in zip(*each, strict=True))
    amplitudes = np.linalg.lstsq(gram[1:, 1:], gram[1:, 0])[0]
    mix = np.r_[1, -amplitudes]
    loss = log_root + mix @ gram @ mix / 2
    penalty, pull, stiffness = _prior(candidate, sill)
    gradient = traces - forms @ mix @ mix + pull
    return _Point(loss, loss + penalty, gradient, information + stiffness, amplitudes)


def _sums(
    candidate: Candidate, sample: Sample, columns: np.ndarray, part: _Part
) -> tuple[Any, ...]:
    """The gradient is a quadratic form in the residuals, so all columns are summed at once."""
    members, scored, pairs = part
    size = members.shape[1]
    own = np.arange(scored), np.arange(size - scored, size)
    matrix, *slopes = candidate.matrices(sample, members, True, pairs)
    inverse, count = inverse_factors(matrix), len(slopes)
    last, white = inverse[:, -scored:], inverse @ columns[members]
    errors = white[:, -scored:].reshape(-1, columns.shape[1])
    change, given = np.zeros((count, *last.shape)), size - scored
    # The inverse factors are triangles, and only a triangle of the product is wanted.
    for band in chunks(scored, _BAND):
        stop = given + band.stop
        rows, turned = last[:, band, :stop], inverse[:, :stop, :stop].swapaxes(1, 2)
        for own_change, slope in zip(change, slopes, strict=True):
            own_change[:, band, :stop] = rows @ slope[:, :stop, :stop] @ turned
    change *= np.tri(scored, size, size - scored)
    diagonal = change[..., *own].reshape(count, -1)
    change[..., *own] /= 2
    flat = change.reshape(count, -1)
    return (
        errors.T @ errors,
        errors.T @ (change @ white).reshape(count, *errors.shape),
        -np.log(last[:, *own]).sum(),
        diagonal.sum(axis=1) / 2,
        flat @ flat.T + diagonal @ diagonal.T / 4,
    )


def _prior(candidate: Candidate, sill: float) -> tuple[float, np.ndarray, np.ndarray]:
    """Weak priors settle what the data leave open, such as the variance at the longest scale."""
    free, variances = candidate.free, np.exp(candidate.numbers[:, VARIANCE])
    spread, shares = of_free(free)[0], np.zeros(free.shape)
    shares[:, VARIANCE] = variances / variances.sum()
    departures = (candidate.numbers - candidate.expected)[free] / spread
    departures = np.r_[departures, np.log(variances.sum() / sill) / _SILL_SPREAD]
    slopes = np.vstack([np.diag(1 / spread), shares[free] / _SILL_SPREAD])
    return departures @ departures / 2, departures @ slopes, slopes.T @ slopes
