"""Noisy point data on T(y) as Gaussian data on y, by expectation propagation (Minka 2001).

`CopulaPrior.to_latent` matches each datum against the prior alone. That is right for a datum that
stands alone, but its slight bias adds up where many noisy data overlap. So each is matched again,
against the prediction of y from all the others, until those predictions settle.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import is_concrete
from jsdssim.engines import Engine, Exact, Iterative, Neighbourhood
from jsdssim.errors import warn_caller
from jsdssim.inference.gaussian.problem import Problem
from jsdssim.model import Observations, Prior
from jsdssim.transforms.anamorphosis import Anamorphosis
from jsdssim.transforms.distribution import midpoints

_MOST_ROUNDS = 15
_SETTLED, _UNSETTLED = 0.02, 0.1  # A round's rms move of y, in posterior standard deviations.
_STEP = 0.8  # All data are matched at once, so full steps can overshoot.
_EXACT = 1e-9  # Less noise than this share of the training range is none.
_LEAST_PRECISION, _LEAST_VARIANCE = 1e-5, 1e-12
_REACH = 8.0
_UNITS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_DATA_AT_ONCE = 4096
_FEW_DATA = 500  # So few are left out exactly in less time than another engine takes to compile.


class _Round(NamedTuple):
    """The data on y, the posterior mean of y at each, and how far that moved in the round."""

    scores: Float[Array, " d"]
    spreads: Float[Array, " d"]
    mean: Float[Array, " d"]
    moved: Float[Array, ""]


def matched_jointly(
    transform: Anamorphosis,
    latent: Prior,
    given: list[Observations],
    alone: tuple[Observations, ...],
    engine: Engine,
    jitter: float,
) -> tuple[Observations, ...]:
    """The data on y, from the `given` ones and those that each gives `alone`."""
    if all(is_concrete(data.noise) and not np.any(np.asarray(data.noise)) for data in given):
        return alone
    values, noise = _joined(given)
    scores, spreads = _joined(list(alone))
    noisy = noise > _EXACT * (transform.high - transform.low)
    # A datum's bias is about the square of its spread, and n data resolve a spread over √n.
    matters = jnp.sum(jnp.where(noisy, spreads, 0.0) ** 2) > _SETTLED**2
    if values.size < 2 or (is_concrete(matters) and not matters):
        return alone
    if values.size <= _FEW_DATA:
        engine = Exact()
    elif isinstance(engine, Iterative):
        engine = Neighbourhood(30)
    ends = np.cumsum([data.size for data in alone])[:-1]

    def as_sets(now: _Round) -> tuple[Observations, ...]:
        parts = zip(alone, jnp.split(now.scores, ends), jnp.split(now.spreads, ends), strict=True)
        return tuple(Observations(data.operator, *part) for data, *part in parts)

    def advance(now: _Round) -> _Round:
        problem = Problem.of(latent, as_sets(now), engine, jitter, "held_out").gaussian
        left_out = engine._held_out(problem, np.arange(values.size))
        return _rematched(transform, values, noise, noisy, now, left_out.missed, left_out.variance)

    def unless_settled(now: _Round, _: None) -> tuple[_Round, None]:
        return jax.lax.cond(matters & (now.moved > _SETTLED), advance, lambda x: x, now), None

    now = _Round(scores, spreads, jnp.full(values.size, 1e3), jnp.array(jnp.inf))
    if not is_concrete(jax.lax.stop_gradient((now, latent, values, noise, jnp.zeros(())))):
        return as_sets(jax.lax.scan(jax.checkpoint(unless_settled), now, length=_MOST_ROUNDS)[0])
    for _ in range(_MOST_ROUNDS):
        now = advance(now)
        moved = float(jax.lax.stop_gradient(now.moved))
        if np.isnan(moved):
            return alone  # Kriging them fails too, and says why.
        if moved <= _SETTLED:
            break
    if moved > _UNSETTLED:
        warn_caller(
            f"The noisy point data did not settle on the latent field in {_MOST_ROUNDS} rounds: "
            f"the last moved it by {moved:.2f} posterior standard deviations (rms). "
            "Check that the noise and the training values suit the data, or use Prior with a "
            "lookup table."
        )
    return as_sets(now)


def _joined(sets: list[Observations]) -> tuple[Array, Array]:
    noise = [jnp.broadcast_to(data.noise, data.values.shape) for data in sets]
    return jnp.concatenate([data.values for data in sets]), jnp.concatenate(noise)


@eqx.filter_jit
def _rematched(
    transform: Anamorphosis,
    values: Array,
    noise: Array,
    noisy: Array,
    now: _Round,
    missed: Float[Array, "d 1"],
    error_variance: Array,
) -> _Round:
    old = jnp.where(noisy, now.spreads, 1.0) ** -2
    centre = jnp.where(noisy, now.scores - missed[:, 0], 0.0)
    variance = jnp.clip(jnp.where(noisy, error_variance - 1 / old, 1.0), _LEAST_VARIANCE, 1.0)
    each = values, jnp.where(noisy, noise, transform.deviation), centre, variance
    precision, pull, found = jax.lax.map(
        lambda datum: _matched(transform, *datum), each, batch_size=_DATA_AT_ONCE
    )
    step, old_pull = jnp.where(found, _STEP, 0.0), old * (now.scores - centre)
    precision, pull = old + step * (precision - old), old_pull + step * (pull - old_pull)
    mean = centre + pull / (precision + 1 / variance)
    open_ = noisy & (variance > _LEAST_VARIANCE)
    squares = jnp.where(open_, (mean - now.mean) ** 2 * (precision + 1 / variance), 0.0)
    return _Round(
        jnp.where(noisy, centre + pull / precision, now.scores),
        jnp.where(noisy, precision**-0.5, now.spreads),
        *jax.lax.stop_gradient((mean, jnp.sqrt(squares.sum() / jnp.maximum(open_.sum(), 1)))),
    )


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
    gain = jnp.maximum(gain, _LEAST_PRECISION * variance)
    return gain / variance, shift * (1 + gain) / deviation, shares[0] + shares[-1] < 1e-3
