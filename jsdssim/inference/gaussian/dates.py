"""What time changes about a problem before an engine sees it."""

from collections.abc import Iterable

from jsdssim._checks.arrays import array_module, on_device
from jsdssim._runtime.compiling import eagerly
from jsdssim.covariance import Covariance
from jsdssim.covariance.time import Dated, dating_variance
from jsdssim.model import Observations, Prior


def dated_covariance(prior: Prior, observations: Iterable[Observations]) -> Covariance:
    if not prior.in_time:
        return prior.covariance
    return Dated.of(prior.covariance, [x.timing for x in observations if x.timing is not None])


def with_dating_noise(prior: Prior, data: Observations) -> Observations:
    """Point data whose dating errors have become noise. An engine sees to an operator's."""
    if data.timing is None or data.timing.error is None or not data.operator.gives_values_of(None):
        return data
    sites = prior._sites_of(data._link)
    added = eagerly(dating_variance, prior.covariance, sites, data.timing.error)
    xp = array_module(added, data.noise)
    noise, added = xp.asarray(data.noise), xp.asarray(added)
    if noise.ndim == 2:
        noise = noise + xp.diag(added)
    else:
        variance = noise**2 + added
        noise = xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1.0)), 0.0)
    return data._with(noise=on_device(noise), timing=data.timing.without_error())
