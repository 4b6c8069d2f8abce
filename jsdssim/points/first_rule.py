"""The fixed model of release 1, by which an interpolation that it began is finished."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsdssim.covariance import Covariance, Exponential, Matern, Nugget
from jsdssim.errors import JsdssimWarning
from jsdssim.fitting import fit
from jsdssim.geometry import Grid
from jsdssim.inference import log_evidence
from jsdssim.model import Observations, Prior
from jsdssim.points.declustering import declustering_weights, gap_size
from jsdssim.points.marginal import transform_for_tails, transform_of
from jsdssim.points.model import Model, moments
from jsdssim.points.sites import SiteTable

_MOST_EXACT_SITES = 500
_MOST_FITTED_SITES = 8_000
_FIT_NEIGHBOURS = 12
_FIT_STEPS = 100
_SMOOTHNESS = 2.5
_LEAST_NUGGET = 1e-8  # of the variance; it keeps crowded exact data solvable
_LOG_SPREAD = 3.0  # how far the logarithm of a sill or a scale is expected from its start


def first_model(sites: SiteTable, transform: str, covariance: Covariance | None = None) -> Model:
    """A nugget and two or three isotropic structures, fitted unless `covariance` is given."""
    size = gap_size(sites)
    weights = declustering_weights(sites, size)
    name = transform_for_tails(sites.value) if transform == "auto" else transform
    mapping = transform_of(name, sites, weights)
    (mean, unit), converged = moments(mapping, sites, weights), True
    if covariance is None:
        values, noise = mapping.observe(sites.value, sites.noise)
        count, chances = min(len(sites), _MOST_FITTED_SITES), weights / weights.sum()
        few = np.sort(np.random.default_rng(0).choice(len(sites), count, replace=False, p=chances))
        scaled = (values[few] - mean) / unit, noise[few] / unit
        data = Observations.points(sites.lat[few], sites.lon[few], *scaled)
        numbers, converged = _fit_correlation(data, size)
        covariance = _covariance(numbers, size, unit**2, lambda x: float(f"{x:.4g}"))
    return Model(sites, size, weights, name, mapping, mean, covariance, converged)


def _fit_correlation(data: Observations, size: float) -> tuple[dict[str, float], bool]:
    is_large = data.size > _MOST_EXACT_SITES
    parts = ["rough", "smooth"] + ["fine"] * is_large
    start = {f"{part} {number}": 0.0 for part in parts for number in ("share", "scale")}
    neighbours = _FIT_NEIGHBOURS if is_large else None

    def loss(numbers: Mapping[str, Any]) -> Any:
        prior = Prior(Grid.from_points(0.0, 0.0), _covariance(numbers, size, 1.0), 0.0)
        penalty = sum((x / _LOG_SPREAD) ** 2 for x in numbers.values()) / 2
        return penalty - log_evidence(prior, data, neighbours=neighbours)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JsdssimWarning)  # The notes tell, in the user's terms.
        result = fit(loss, start, max_steps=_FIT_STEPS, tolerance=0.01)
    return jax.tree.map(float, result.model), result.converged


def _covariance(
    numbers: Mapping[str, Any], size: float, variance: float, tidy: Any = lambda x: x
) -> Covariance:
    """A nugget and up to three structures, which share `variance` among them."""
    xp: Any = np if isinstance(numbers["rough share"], float) else jnp
    starts = {"fine": size / 20, "rough": size, "smooth": 2 * size}
    shares = {p: xp.exp(numbers[f"{p} share"] + 1) for p in starts if f"{p} share" in numbers}
    each = variance / (1 + sum(shares.values()))
    total: Covariance = Nugget(tidy(each + _LEAST_NUGGET * variance))
    for part, share in shares.items():
        own = tidy(each * share), tidy(starts[part] * xp.exp(numbers[f"{part} scale"]))
        total += Matern(*own, _SMOOTHNESS) if part == "smooth" else Exponential(*own)
    return total
