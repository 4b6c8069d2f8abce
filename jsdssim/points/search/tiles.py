"""The evidence of data with a likelihood, by exact expectation propagation in tiles of sites.

Tiles of near sites tell of the short scales, and tiles of thinned sites of the long ones. They
count as independent, and their number is capped, so the cost does not grow with the data.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.linalg import lapack

from jsdssim._runtime.blas import cores_shared_among
from jsdssim._runtime.host import core_count
from jsdssim.inference.approximate.propagation import Cavity, PseudoData, Terms, propagate
from jsdssim.likelihoods import Likelihood
from jsdssim.model import Observations
from jsdssim.points.search.candidates import VARIANCE, Candidate, Sample, embedded
from jsdssim.points.search.likelihood import of_free

_MOST_IN_ONE, _TILE = 500, 256
_FINE_TILES, _COARSE_TILES, _THINNING = 12, 3, 5
_DAMPING, _MOST_SWEEPS, _SETTLED = 0.25, 15, 0.02
_MOST_STEPS, _NO_GAIN = 20, 0.05
_VARIANCE_SPREAD, _AMPLITUDE_SPREAD, _MOST_VARIANCE = 1.5, 5.0, 4.5


class Fit(NamedTuple):
    """A candidate and the amplitudes of `design`, with the pseudo-data that suit them.

    `loss` is the negative log evidence. Each row's `cavity` and `log_probability` are given the
    others in its tile.
    """

    candidate: Candidate
    design: np.ndarray
    amplitudes: np.ndarray
    now: PseudoData
    loss: float = np.inf
    cavity: Cavity | None = None
    log_probability: np.ndarray | None = None
    converged: bool = False


class Tiles:
    """Candidates and amplitudes are in the `unit` of a first guess at the latent values."""

    def __init__(self, data: Observations, xyz: np.ndarray, time: np.ndarray | None) -> None:
        extent = float(np.degrees(np.linalg.norm(np.ptp(xyz, axis=0))))
        self.members = _tiled(embedded(xyz, time, extent), np.random.default_rng(0))
        self.data = data.take(self.members.ravel())
        self.start = first_guess(self.data.likelihood, self.data.values)  # type: ignore[arg-type]
        active = self.start.variances > 0
        self._terms = Terms((self.data.likelihood,), (self.data.values,), active)  # type: ignore[arg-type]
        guess = np.asarray(self.start.values)
        self.centre, self.unit = float(guess.mean()), float(guess.std()) or 1.0
        zeros, noise = np.zeros(data.size), np.asarray(data.noise_variance) / self.unit**2
        self._sample = Sample(
            xyz=xyz,
            values=zeros,
            noise_variance=noise,
            design=np.zeros((data.size, 0)),
            factor=zeros + 1,
            censoring=zeros,
            answers=zeros,
            ties=np.zeros((0, 2)),
            time=time,
        )

    @cores_shared_among(core_count())  # On matrices so small, BLAS's threads only wait.
    def fit(self, start: Fit) -> Fit:
        """By BFGS, from the curvature that the pseudo-data would give if they stayed."""
        free = start.candidate.free
        count, (_, low, high) = free.sum(), of_free(free)
        high[np.nonzero(free)[1] == VARIANCE] = _MOST_VARIANCE
        open_ = np.full(start.amplitudes.size, np.inf)
        low, high = np.r_[low, -open_], np.r_[high, open_]
        x = np.r_[start.candidate.numbers[free], start.amplitudes]
        here, penalised, gradient, curvature = self._evaluate(start, with_curvature=True)
        reach = 1.0
        for _ in range(_MOST_STEPS):
            moving = ~((x <= low) & (gradient > 0) | (x >= high) & (gradient < 0))
            step = np.zeros(x.size)
            step[moving] = -np.linalg.solve(curvature[np.ix_(moving, moving)], gradient[moving])
            step *= min(1, reach / max(abs(step).max(), 1e-12))
            if -step @ gradient / 2 < _NO_GAIN:
                return here._replace(converged=True)
            step = (x + step).clip(low, high) - x
            moved = x + step
            tried = here._replace(
                candidate=here.candidate.at(moved[:count]), amplitudes=moved[count:]
            )
            there, value, slope, _ = self._evaluate(tried)
            change, pushed = slope - gradient, curvature @ step
            if change @ step > 0:
                curvature = curvature + np.outer(change, change) / (change @ step)
                curvature -= np.outer(pushed, pushed) / (step @ pushed)
            if value < penalised:
                x, here, penalised, gradient, reach = moved, there, value, slope, min(2 * reach, 1)
            else:
                reach = abs(step).max() / 3
        return here

    def _evaluate(
        self, at: Fit, with_curvature: bool = False
    ) -> tuple[Fit, float, np.ndarray, np.ndarray]:
        """The loss with weak priors, its gradient, and Fisher's information."""
        shape, unit, design = self.members.shape, self.unit, at.design[self.members]
        trend = self.centre + unit * design @ at.amplitudes
        each = [list(at.candidate.matrices(self._sample, x[None], True)) for x in self.members]
        solved: list = []

        def cavity_of(now: PseudoData) -> Cavity:
            values, variances = (np.asarray(part).reshape(shape) for part in now[:2])
            parts = zip(each, (values - trend) / unit, variances / unit**2, strict=True)
            solved[:] = [_solved(own[0][0], *rest) for own, *rest in parts]
            total = unit**2 / np.array([np.diag(inverse) for inverse, *_ in solved])
            errors = total * np.array([pull for _, pull, _ in solved]) / unit
            variance = np.maximum(total - variances, 1e-12 * total)
            return Cavity(jnp.asarray((values - errors).ravel()), jnp.asarray(variance.ravel()))

        now = propagate(
            self._terms,
            cavity_of,
            at.now._replace(moved=np.array(np.inf)),
            damping=_DAMPING,
            most_sweeps=_MOST_SWEEPS,
            tolerance=_SETTLED,
            on_host=True,
        )
        cavity = cavity_of(now)
        logs, ratio = map(np.asarray, _log_masses(self._terms, now, cavity))
        loss = sum(own for *_, own in solved) - float(ratio)
        count, free = at.candidate.free.sum(), at.candidate.free
        spread, (rows, kinds) = of_free(free)[0], np.nonzero(free)
        spread[(rows > 0) & (kinds == VARIANCE)] = _VARIANCE_SPREAD
        spread = np.r_[spread, np.full(at.amplitudes.size, _AMPLITUDE_SPREAD)]
        departures = np.r_[(at.candidate.numbers - at.candidate.expected)[free], at.amplitudes]
        gradient, curvature = departures / spread**2, np.diag(spread**-2)
        for (_, *slopes), (inverse, pull, _), columns in zip(each, solved, design, strict=True):
            weights = (inverse - np.outer(pull, pull)).ravel() / 2
            gradient += np.r_[[slope.ravel() @ weights for slope in slopes], -pull @ columns]
            if with_curvature:
                turned = inverse @ np.concatenate(slopes)
                flat, across = turned.reshape(count, -1), turned.swapaxes(1, 2).reshape(count, -1)
                curvature[:count, :count] += flat @ across.T / 2
                curvature[count:, count:] += columns.T @ inverse @ columns
        found = at._replace(now=now, loss=loss, cavity=cavity, log_probability=logs)
        return found, loss + np.sum((departures / spread) ** 2) / 2, gradient, curvature


def _solved(
    matrix: np.ndarray, residuals: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The pseudo-data's precision, that times the residuals, and their loss."""
    root = lapack.dpotrf(matrix + np.diag(variances), lower=True, overwrite_a=True)[0]
    log_root, lower = np.log(np.diag(root)).sum(), lapack.dpotri(root, lower=True)[0]
    inverse = lower + lower.T - np.diag(np.diag(lower))
    pull = inverse @ residuals
    return inverse, pull, log_root + pull @ residuals / 2


@eqx.filter_jit
def first_guess(likelihood: Likelihood, values: Array) -> PseudoData:
    return PseudoData.first(*likelihood._first_guess(values))


@eqx.filter_jit
def _log_masses(terms: Terms, now: PseudoData, cavity: Cavity) -> tuple[Array, Array]:
    """Each datum's log probability, and what their sum has beyond that of the pseudo-data."""
    logs = terms.likelihoods[0].tilted(terms.values[0], *cavity).log_mass
    total = cavity.variance + now.variances
    pseudo = -((now.values - cavity.mean) ** 2 / total + jnp.log(2 * np.pi * total)) / 2
    return logs, jnp.sum(jnp.where(terms.active, logs - pseudo, 0.0))


def _tiled(xyz: np.ndarray, random: np.random.Generator) -> np.ndarray:
    count = len(xyz)
    if count <= _MOST_IN_ONE:
        return np.arange(count)[None]
    size, most, tiles = count // -(-count // _TILE), _FINE_TILES, []
    while True:
        number = max(count // size, 1)
        own = _compact(xyz, random.permutation(len(xyz))[: number * size], size)
        tiles.append(own[random.permutation(number)[:most]])
        if number == 1:
            return np.vstack(tiles)
        count, most = count // _THINNING, _COARSE_TILES


def _compact(xyz: np.ndarray, chosen: np.ndarray, size: int) -> np.ndarray:
    """Rows of `size` sites, by halving along the widest axis."""
    if chosen.size == size:
        return chosen[None]
    places, half = xyz[chosen], chosen.size // (2 * size) * size
    chosen = chosen[np.argpartition(places[:, np.ptp(places, axis=0).argmax()], half)]
    return np.vstack([_compact(xyz, part, size) for part in (chosen[:half], chosen[half:])])
