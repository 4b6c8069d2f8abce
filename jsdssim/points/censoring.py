"""Censored data among their neighbours, by expectation propagation.

`NormalScores.observe` turns a censored value into a noisy score that would be right for a site
alone. Dry gauges next to each other repeat the same news, and one next to a wet gauge says more.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jsdssim._checks.arrays import constant
from jsdssim._runtime.compiling import chunks
from jsdssim.covariance import Covariance
from jsdssim.covariance.kriging import local_kriging
from jsdssim.engines.neighbourhood.terms import in_metrics
from jsdssim.geometry import Sites
from jsdssim.geometry.sites import OFF_NODE
from jsdssim.geometry.trees import search_tree
from jsdssim.inference.approximate.propagation import Cavity, PseudoData, Terms, propagate
from jsdssim.likelihoods.censored import Within, truncated, truncated_draw
from jsdssim.model import CopulaPrior, Observations, Prior
from jsdssim.points.search.levels import merged
from jsdssim.transforms import NormalScores, Transform

_NEIGHBOURS = 24
_SWEEPS = 8
_DAMPING = 0.4
_AT_ONCE = 1_000


@dataclasses.dataclass(frozen=True)
class Censored:
    """The data numbered `which` are known only to lie between `low` and `high`."""

    which: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def propagate(
        self,
        positions: np.ndarray,
        values: np.ndarray,
        variances: np.ndarray,
        design: np.ndarray,
        matrices: Callable[[np.ndarray], np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Better pseudo-data, their variances, and a draw of each censored value given all data.

        `values` are less their prior mean, and `positions` are in each of some metrics. `matrices`
        gives the covariance of rows of data, with their own noise but without that
        of the pseudo-data.
        """
        own, values, variances = self.which, values.copy(), variances.copy()
        count = min(_NEIGHBOURS + 1, len(positions))
        each = np.moveaxis(positions, 1, 0)
        near = merged([search_tree(x).query(x[own], np.arange(count) + 1)[1] for x in each])
        others = np.take_along_axis(near, np.argsort(near == own[:, None], kind="stable"), 1)
        members = np.column_stack([others[:, :-1], own])
        parts = [members[part] for part in chunks(own.size, _AT_ONCE)]
        kept = [matrices(part) for part in parts] if len(parts) <= 20 else None
        expected = values.copy()
        expected[own] = values[own] / (1 + variances[own])
        limits = Within(self.low, self.high)
        last: list = []

        def cavity_of(now: PseudoData) -> Cavity:
            values[own], variances[own] = now.values, now.variances
            trend = design @ np.linalg.lstsq(design, expected)[0]
            mean, variance = np.hstack(
                [
                    _kriged(kept[i] if kept else matrices(p), (values - trend)[p], variances[p])
                    for i, p in enumerate(parts)
                ]
            )
            last[:] = cavity = Cavity(mean + trend[own], variance)
            expected[own] = truncated(self.low, self.high, *cavity).mean
            return cavity

        start = PseudoData.first(values[own], variances[own])
        terms = Terms((limits,), (start.values,), np.ones(own.size, bool))  # type: ignore[arg-type]
        values[own], variances[own], *_ = propagate(
            terms,
            cavity_of,
            start,
            damping=_DAMPING,
            most_sweeps=_SWEEPS,
            tolerance=0,
            on_host=True,
        )
        mean, deviation = last[0], np.sqrt(last[1])
        low, high = (np.array([self.low, self.high]) - mean) / deviation
        return (
            values,
            variances,
            mean + deviation * truncated_draw(low, high, np.random.default_rng(0)),
        )


def _point_sets(observations: tuple[Observations, ...]) -> dict[int, Observations]:
    return {i: data for i, data in enumerate(observations) if data.operator.gives_values_of(None)}


def censored_nodes(
    prior: Prior, transform: NormalScores, *observations: Observations
) -> dict[int, float]:
    """The value at each node that lies under a censored datum."""
    known: dict[int, float] = {}
    for data in _point_sets(observations).values():
        values = transform.censored_values(data.values, np.sqrt(data.noise_variance))
        if not np.isnan(values).all():
            nodes = np.asarray(prior.locate(data._link).node)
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
        for i, data in _point_sets(observations).items()
        if data.nuisance is None and data.noise.ndim < 2
    ]
    if not (plain and isinstance(transform, NormalScores)) or isinstance(prior, CopulaPrior):
        return observations
    sets = [observations[i] for i in plain]
    values = np.concatenate([data.values for data in sets])
    low, high, spread_alone = transform.censored_intervals(values)
    which = np.flatnonzero(spread_alone)
    if not which.size or values.size < 2:
        return observations
    sites = Sites.join(*(prior.locate(data._link) for data in sets))
    noise = (np.concatenate([data.noise_variance for data in sets]) - spread_alone**2).clip(0)
    mean, design = map(np.asarray, _mean_and_trend(prior, sites))

    def matrices(members: np.ndarray) -> np.ndarray:
        signal = np.asarray(_among(prior.covariance, sites, members))
        return signal + noise[members, None] * np.eye(members.shape[1])

    censored = Censored(which, (low - mean)[which], (high - mean)[which])
    xyz = (
        np.asarray(sites.xyz)[:, None]
        if sites.time is None
        else in_metrics(prior.covariance, sites)
    )
    scores, variances, _ = censored.propagate(xyz, values - mean, spread_alone**2, design, matrices)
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
