"""Point data on T(y) as Gaussian data on y, by expectation propagation.

`CopulaPrior.to_latent` matches each datum against the prior alone. That is right for a datum that
stands alone, but its slight bias adds up where many noisy data overlap. So each is matched again,
against the prediction of y from all the others, until those predictions settle.

Nuisance terms add to T(y). Their estimate is taken from the data, what is left of them is carried
to y by the slope of T, and both are estimated again until they settle too.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import is_concrete
from jsdssim._runtime.compiling import iterate
from jsdssim.engines import Engine
from jsdssim.errors import warn_caller
from jsdssim.geometry.sites import safe_sqrt
from jsdssim.inference.approximate.propagation import (
    LEAST_VARIANCE,
    Cavity,
    PseudoData,
    Terms,
    is_readable,
    kriged_cavity,
    propagate,
)
from jsdssim.inference.gaussian.kriging import kriging_mean
from jsdssim.likelihoods.base import LEAST_GAIN, Likelihood, Matched
from jsdssim.model import CopulaPrior, Observations, Prior
from jsdssim.transforms.anamorphosis import Anamorphosis
from jsdssim.transforms.distribution import midpoints

_MOST_SWEEPS, _DAMPING = 15, 0.2
_SETTLED, _UNSETTLED = 0.02, 0.1  # A sweep's rms move of y, in posterior standard deviations.
_EXACT = 1e-9  # Less noise than this share of the training range is none.
_REACH = 8.0
_UNITS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_DATA_AT_ONCE = 4096
_MOST_ESTIMATES, _SETTLED_NUISANCE = 12, 1e-3  # The second is a change in y.
_HALF_STEP, _LEAST_SLOPE = 0.15, 0.05  # in y, and in training deviations


class LatentPoints(NamedTuple):
    """The data on y. With nuisance terms, also each set's estimate of them and of y."""

    sets: tuple[Observations, ...]
    nuisance: tuple[Array, ...] = ()
    scores: tuple[Array, ...] = ()
    moved: Any = None

    @classmethod
    def of(
        cls,
        prior: CopulaPrior,
        latent: Prior,
        given: tuple[Observations, ...],
        censor: bool,
        engine: Engine,
        jitter: float,
    ) -> "LatentPoints":
        transform = prior.transform
        if all(data.nuisance is None for data in given):
            alone = tuple(prior.to_latent(data, censor=censor) for data in given)
            return cls(matched_jointly(transform, latent, given, alone, engine, jitter))

        def estimated(sets: tuple[Observations, ...], before: tuple | None) -> "LatentPoints":
            _, at_data, amplitudes = kriging_mean(latent, sets, engine, jitter, False, True)
            scores = tuple(at_data[i] for i in range(len(sets)))
            if before is None:
                return cls(sets, tuple(amplitudes), scores, jnp.array(jnp.inf))
            changes = map(_effect, sets, map(jnp.subtract, amplitudes, before))
            moved = jax.lax.stop_gradient(abs(jnp.concatenate(list(changes))).max())
            return cls(sets, tuple(amplitudes), scores, moved)

        def again(now: LatentPoints) -> LatentPoints:
            less = tuple(
                data._with(values=data.values - _effect(data, own))
                for data, own in zip(given, now.nuisance, strict=True)
            )
            slopes = [_slope_near(transform, own) for own in now.scores]
            alone = tuple(
                _on_latent(data, *prior._scores(data, censor), slope, own)
                for data, slope, own in zip(less, slopes, now.nuisance, strict=True)
            )
            sets = matched_jointly(transform, latent, less, alone, engine, jitter, now.nuisance)
            return estimated(sets, now.nuisance)

        unit = transform.deviation
        as_if_linear = tuple(
            _on_latent(data, (data.values - prior.mean) / unit, data.noise / unit, unit, None)
            for data in given
        )
        start = estimated(as_if_linear, None)
        on_host = is_readable(prior, latent, given)
        found = iterate(
            again, start, lambda x: x.moved > _SETTLED_NUISANCE, _MOST_ESTIMATES, on_host
        )
        if on_host and found.moved > 30 * _SETTLED_NUISANCE:
            _warn_unsettled("nuisance terms")
        return found

    def held_out(
        self, transform: Anamorphosis, number: int, data: Observations, errors: Array, spread: Array
    ) -> tuple[Array, Array]:
        """The errors and deviations of the given set `data`, from those of its data on y."""
        own = self.sets[number]
        mean, variance = own.values - errors, jnp.maximum(spread**2 - own.noise_variance, 0)
        if data.nuisance is None:
            mean, variance = transform.moments(mean, safe_sqrt(variance))
        else:  # The error of the amplitudes is no part of y, so T must not bend it.
            score, amplitudes = self.scores[number], self.nuisance[number]
            slope, change = _slope_near(transform, score), mean - _effect(own, amplitudes) - score
            mean = transform(score) + _effect(data, amplitudes) + slope * change
            variance *= slope**2
        return data.values - mean, safe_sqrt(variance + data.noise_variance)


def _effect(data: Observations, amplitudes: Array) -> Array:
    return jnp.zeros(data.size) if data.nuisance is None else data.nuisance @ amplitudes


@eqx.filter_jit
def _slope_near(transform: Anamorphosis, scores: Array) -> Array:
    rise = transform(scores + _HALF_STEP) - transform(scores - _HALF_STEP)
    return jnp.maximum(rise / (2 * _HALF_STEP), _LEAST_SLOPE * transform.deviation)


def _on_latent(
    data: Observations, scores: Array, spreads: Array, slope: Array, amplitudes: Array | None
) -> Observations:
    """Data on y whose nuisance amplitudes keep their units. `scores` lack these `amplitudes`."""
    nuisance = None if data.nuisance is None else data.nuisance / jnp.reshape(slope, (-1, 1))
    own = data._with(
        values=scores, noise=jnp.broadcast_to(spreads, (data.size,)), nuisance=nuisance
    )
    return own if amplitudes is None else own._with(values=scores + _effect(own, amplitudes))


def matched_jointly(
    transform: Anamorphosis,
    latent: Prior,
    given: tuple[Observations, ...],
    alone: tuple[Observations, ...],
    engine: Engine,
    jitter: float,
    amplitudes: tuple[Array, ...] = (),
) -> tuple[Observations, ...]:
    """The data on y, from the `given` ones and those that each gives `alone`.

    The first lack the nuisance terms with these `amplitudes`, and the second hold them.
    """
    if all(is_concrete(data.noise) and not np.any(np.asarray(data.noise)) for data in given):
        return alone
    values, noise = _joined(given)
    scores, spreads = _joined(alone)
    added = jnp.concatenate(list(map(_effect, alone, amplitudes))) if amplitudes else 0.0
    noisy = noise > _EXACT * (transform.high - transform.low)
    # A datum's bias is about the square of its spread, and n data resolve a spread over √n.
    matters = jnp.sum(jnp.where(noisy, spreads, 0.0) ** 2) > _SETTLED**2
    if values.size < 2 or (is_concrete(matters) and not matters):
        return alone
    ends, rows = np.cumsum([data.size for data in alone])[:-1], np.arange(values.size)

    def as_sets(now: PseudoData) -> tuple[Observations, ...]:
        parts = (jnp.split(x, ends) for x in (now.values + added, safe_sqrt(now.variances)))
        return tuple(x._with(values=a, noise=b) for x, a, b in zip(alone, *parts, strict=True))

    def cavity_of(now: PseudoData) -> Cavity:
        return kriged_cavity(latent, as_sets(now), rows, now, engine, jitter)

    likelihood = _Warped(transform, jnp.where(noisy, noise, transform.deviation))
    start = PseudoData.first(scores - added, spreads**2)
    now = propagate(
        Terms((likelihood,), (values,), noisy),
        cavity_of,
        start._replace(moved=jnp.where(matters, jnp.inf, 0.0)),
        damping=_DAMPING,
        most_sweeps=_MOST_SWEEPS,
        tolerance=_SETTLED,
        on_host=is_readable(start, latent, alone, values, noise),
    )
    if is_concrete(now.moved) and np.isnan(now.moved):
        return alone  # Kriging them fails too, and says why.
    if is_concrete(now.moved) and now.moved > _UNSETTLED:
        _warn_unsettled("noisy point data")
    return as_sets(now)


def _warn_unsettled(what: str) -> None:
    warn_caller(
        f"The {what} did not settle on the latent field. Check that the noise and the training "
        "values suit the data, or use Prior with a lookup table."
    )


def _joined(sets: tuple[Observations, ...]) -> tuple[Array, Array]:
    noise = [jnp.broadcast_to(data.noise, data.values.shape) for data in sets]
    return jnp.concatenate([data.values for data in sets]), jnp.concatenate(noise)


class _Warped(Likelihood):
    """T(y) with Gaussian noise."""

    transform: Anamorphosis
    noise: Float[Array, " n"]

    def log_density(self, values: Array, latent: Array) -> Array:
        return jax.scipy.stats.norm.logpdf(values, self.transform(latent), self.noise)

    def _matched(self, values: Array, mean: Array, variance: Array) -> Matched:
        # Where T is flat, the density is no peak that a search for the mode could find.
        each = values, self.noise, mean, variance.clip(LEAST_VARIANCE, 1.0)
        found = jax.lax.map(lambda x: _matched(self.transform, *x), each, batch_size=_DATA_AT_ONCE)
        return Matched(*found)


def _matched(
    transform: Anamorphosis, value: Array, noise: Array, centre: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """The Gaussian datum that has the effect of `value` on a y of this centre and variance.

    It is given by its precision, and that times its offset from the centre. None is found for a
    gross outlier.
    """
    deviation = jnp.sqrt(variance)
    ends = transform._score_of(value + _REACH * noise * jnp.array([-1.0, 1.0]))
    ends = jax.lax.stop_gradient((ends - centre) / deviation)
    first, last = jnp.where(ends[1] - ends[0] < 2 * _REACH, ends, jnp.array([-_REACH, _REACH]))
    units = first + (last - first) * midpoints(128)
    misfit = (transform(centre + deviation * units) - value) / noise
    shares = jax.nn.softmax(-(units**2 + misfit**2) / 2)
    shift = shares @ units
    kept = jnp.maximum(shares @ (units - shift) ** 2, 1e-30)

    # In a crowd, the precisions that match the variance scatter about the Fisher information, to
    # both sides of zero. Only their sum matters there, and clipping them would overstate it.
    weights = _WEIGHTS / _WEIGHTS.sum()
    around = transform(centre + deviation * _UNITS) / noise
    around -= weights @ around
    slope = (weights * _UNITS) @ around
    expected = slope**2 / (1 + weights @ (around - slope * _UNITS) ** 2)
    alone = jnp.maximum(variance, 1 - kept)
    gain = alone * jnp.maximum(1 / kept - 1, 0) + (1 - alone) * expected
    gain = jnp.maximum(gain, LEAST_GAIN * variance)
    return gain / variance, shift * (1 + gain) / deviation, shares[0] + shares[-1] < 1e-3
