"""Censored data among their neighbours, by expectation propagation.

`NormalScores.observe` turns a censored value into a noisy score that would be right for a site
alone. Dry gauges next to each other repeat the same news, and one next to a wet gauge says more.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array
from scipy import special

from jsdssim._checks.arrays import constant
from jsdssim._runtime.compiling import chunks
from jsdssim.covariance import Covariance
from jsdssim.covariance.kriging import local_kriging
from jsdssim.geometry import Sites
from jsdssim.geometry.sites import OFF_NODE, node_at, unit_vectors
from jsdssim.geometry.trees import search_tree
from jsdssim.model import CopulaPrior, Observations, Prior
from jsdssim.transforms import NormalScores, Transform

_NEIGHBOURS = 24
_SWEEPS = 8
_DAMPING = 0.6
_AT_ONCE = 1_000
_FAR = 1e3  # standard deviations


@dataclasses.dataclass(frozen=True)
class Censored:
    """The data numbered `which` are known only to lie between `low` and `high`."""

    which: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def propagate(
        self,
        xyz: np.ndarray,
        values: np.ndarray,
        variances: np.ndarray,
        design: np.ndarray,
        matrices: Callable[[np.ndarray], np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Better stand-ins, their variances, and a draw of each censored value given all the data.

        `values` are less their prior mean. `matrices` gives the covariance of rows of data, with
        their own noise but without that of the stand-ins.
        """
        own, values, variances = self.which, values.copy(), variances.copy()
        near = search_tree(xyz).query(xyz[own], np.arange(min(_NEIGHBOURS + 1, len(xyz))) + 1)[1]
        others = np.take_along_axis(near, np.argsort(near == own[:, None], kind="stable"), 1)
        members = np.column_stack([others[:, :-1], own])
        parts = [members[part] for part in chunks(own.size, _AT_ONCE)]
        kept = [matrices(part) for part in parts] if len(parts) <= 20 else None
        expected = values.copy()
        expected[own] = values[own] / (1 + variances[own])
        for _ in range(_SWEEPS):
            trend = design @ np.linalg.lstsq(design, expected)[0]
            mean, variance = np.hstack(
                [
                    _kriged(kept[i] if kept else matrices(p), (values - trend)[p], variances[p])
                    for i, p in enumerate(parts)
                ]
            )
            mean, deviation = mean + trend[own], np.sqrt(variance)
            ends = (np.array([self.low, self.high]) - mean) / deviation
            shift, share = truncated_moments(*ends)
            expected[own] = mean + deviation * shift
            precision = _DAMPING * (1 / share - 1) / variance
            information = precision * (mean + deviation * shift / (1 - share))
            before = (1 - _DAMPING) / variances[own]
            variances[own] = 1 / (precision + before)
            values[own] = (information + before * values[own]) * variances[own]
        return values, variances, mean + deviation * _truncated_draw(*ends)


def censored_nodes(
    prior: Prior, transform: NormalScores, *observations: Observations
) -> dict[int, float]:
    """The value at each node that lies under a censored datum."""
    known: dict[int, float] = {}
    for data in observations:
        values = transform.censored_values(data.values, np.sqrt(data.noise_variance))
        if data.operator.gives_values_of(None) and not np.isnan(values).all():
            xyz = unit_vectors(*data.operator.positions)  # type: ignore[misc]
            nodes = np.asarray(node_at(prior.grid.sites.xyz, xyz))
            on_node = ~np.isnan(values) & (nodes != OFF_NODE)
            known.update(zip(nodes[on_node].tolist(), values[on_node].tolist(), strict=True))
    return known


def propagate_censoring(
    prior: Prior, transform: Transform, *observations: Observations
) -> tuple[Observations, ...]:
    """The data, with each censored value's score and noise fitted to its neighbours.

    `observations` hold what `transform.observe` gave. Sets that are not plain point data, with
    independent noise and no nuisance terms, come back as they are.
    """
    plain = [
        i
        for i, data in enumerate(observations)
        if data.operator.gives_values_of(None) and data.nuisance is None and data.noise.ndim < 2
    ]
    if not (plain and isinstance(transform, NormalScores)) or isinstance(prior, CopulaPrior):
        return observations
    sets = [observations[i] for i in plain]
    values = np.concatenate([data.values for data in sets])
    low, high, stand_in = transform.censored_intervals(values)
    which = np.flatnonzero(stand_in)
    if not which.size or values.size < 2:
        return observations
    sites = Sites.join(*(prior.locate(data.operator) for data in sets))  # type: ignore[arg-type]
    noise = (np.concatenate([data.noise_variance for data in sets]) - stand_in**2).clip(0)
    mean, design = map(np.asarray, _mean_and_trend(prior, sites))

    def matrices(members: np.ndarray) -> np.ndarray:
        signal = np.asarray(_among(prior.covariance, sites, members))
        return signal + noise[members, None] * np.eye(members.shape[1])

    censored = Censored(which, (low - mean)[which], (high - mean)[which])
    xyz = np.asarray(sites.xyz)
    scores, variances, _ = censored.propagate(xyz, values - mean, stand_in**2, design, matrices)
    values[which] = (scores + mean)[which]
    result, ends = list(observations), np.cumsum([data.size for data in sets])
    pairs = np.split(np.array([values, np.sqrt(noise + variances)]), ends[:-1], axis=1)
    for i, data, (own, spread) in zip(plain, sets, pairs, strict=True):
        result[i] = data._with(values=constant(own), noise=constant(spread))
    return tuple(result)


@eqx.filter_jit
def _mean_and_trend(prior: Prior, sites: Sites) -> tuple[Array, Array]:
    return prior.mean_at(sites) + 0.0 * sites.node, prior.trend_at(sites)


@eqx.filter_jit
def _among(covariance: Covariance, sites: Sites, members: np.ndarray) -> Array:
    near = sites[members]
    return covariance.prepared().pair(near[:, :, None], near[:, None, :])


def _kriged(matrix: np.ndarray, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The mean and variance of the last of each row, from the others."""
    least = 1e-8 * matrix[:, -1, -1]
    weights, variance = local_kriging(matrix, variances[:, :-1] + least[:, None])
    return np.array([(weights * values[:, :-1]).sum(axis=1), np.maximum(variance, least)])


def _lower_tail(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """An interval mirrored into the lower tail, where probabilities keep their digits."""
    low, high = np.clip([low, high], -_FAR, _FAR)
    sign = np.where(low + high > 0, -1.0, 1.0)
    low, high = np.sort([sign * low, sign * high], axis=0)
    low = np.minimum(low, high - 1e-6)
    top = special.log_ndtr(high)
    return sign, low, high, top, np.exp(special.log_ndtr(low) - top)


def truncated_moments(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a unit Gaussian within an interval."""
    sign, low, high, top, below = _lower_tail(low, high)
    first, last = (np.exp(-x * x / 2 - top) / np.sqrt(2 * np.pi) / (1 - below) for x in (low, high))
    variance = 1 + low * first - high * last - (first - last) ** 2
    return sign * (first - last), variance.clip(1e-4, 0.999)


def _truncated_draw(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    sign, _, _, top, below = _lower_tail(low, high)
    return sign * special.ndtri_exp(top + np.log(np.random.default_rng(0).uniform(below, 1)))
