"""The mean and variance that a posterior gives the data of any operator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdssim.engines.linalg import cholesky
from jsdssim.geometry.timing import Timing
from jsdssim.inference.posterior import Posterior
from jsdssim.operators import NonLinear, Operator
from jsdssim.operators.epochs import AtEpochs

DRAWS = 1000
_MOST_FACTORED = 5000

Terms = list[tuple[Operator, Timing]]
"""Data that are the sum of these operators' data, each at its own times."""


def by_draws(posterior: Posterior, operator: Any, timing: Timing | None) -> tuple[Array, Array]:
    operator = _on_nodes(posterior, operator, timing)
    made = posterior._predict(operator, _draws(posterior))
    # An angle is averaged about one of its values.
    apart = getattr(operator, "difference", jnp.subtract)(made, made[0])
    return made[0] + apart.mean(axis=0), apart.var(axis=0, ddof=1)


def by_covariance(
    posterior: Posterior, operator: Any, timing: Timing | None
) -> tuple[Array, Array]:
    """For a Gaussian posterior. Draws stand in for a covariance that is too large to be had."""
    operator, mean = _on_nodes(posterior, operator, timing), posterior.mean
    if posterior.size <= _MOST_FACTORED and hasattr(posterior, "covariance"):
        variance = posterior.variance
        rounding = 1e-10 * jnp.where(variance > 0, variance + variance.max() / 100, 1e-200)
        is_open = variance > 0
        covariance = jnp.where(is_open[:, None] & is_open, posterior.covariance, 0.0)
        departures = cholesky(covariance + jnp.diag(rounding)).T
    else:
        departures = (_draws(posterior) - mean) / DRAWS**0.5
    linear = operator
    if isinstance(operator, NonLinear):
        inner = [posterior._predict(part, mean) for part in operator.parts]
        linear = operator._jacobian(jnp.concatenate(inner))
    spread = posterior._predict(linear, departures)
    return posterior._predict(operator, mean), jnp.sum(spread**2, axis=0)


def by_linearising(
    operator: Any,
    timing: Timing,
    mean_of: Callable[[Operator, Timing], Array],
    variance_of: Callable[[Terms], Array],
) -> tuple[Array, Array]:
    """From what a Gaussian posterior in time makes of linear data."""
    if not isinstance(operator, NonLinear):
        return mean_of(operator, timing), variance_of([(operator, timing)])

    def inner(when: Timing) -> Array:
        return jnp.concatenate([mean_of(x, when[operator._datum_of_rows]) for x in operator.parts])

    of_values = Timing(timing.time, timing.interval)
    values = inner(of_values)
    if timing.derivative is None:
        return operator._of_parts([values]), variance_of([(operator._jacobian(values), timing)])
    rate, slopes, turn = _rates(operator, values, inner(timing))
    terms = [(operator.along(slopes), timing), (operator.along(turn), of_values)]
    return rate, variance_of(terms)


@jax.jit
def _rates(operator: NonLinear, values: Array, rates: Array) -> tuple[Array, Array, Array]:
    """The data's rate, their slopes, and the rate of those."""
    rate = jax.jvp(operator.of_inner, (values,), (rates,))[1]
    return rate, *jax.jvp(operator.slopes, (values,), (rates,))


def _draws(posterior: Posterior) -> Float[Array, "r n"]:
    from jsdssim.inference.sampling.simulation import simulate  # It checks kriged posteriors.

    return simulate(jax.random.key(0), posterior, DRAWS, "auto")


def _on_nodes(posterior: Posterior, operator: Any, timing: Timing | None) -> Any:
    if timing is None:
        return operator
    epochs: Any = posterior.prior._layout.times
    by_row = timing[operator._datum_of_rows]
    return operator._with_parts(lambda part: AtEpochs.of(part, by_row, epochs))
