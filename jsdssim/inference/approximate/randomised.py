"""Optimising each realization against non-linear data: randomised maximum likelihood.

A realization is the most probable field once the prior mean is moved by a draw from the prior, and
the data by a draw of their noise. Here the linear data count as a part of the prior, and every
heavy-tailed datum keeps the weight that it has at the posterior's mode.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from jsdssim._checks.arrays import without_gradient
from jsdssim.engines.base import NoCovarianceError
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import Sites
from jsdssim.inference.approximate.linearised import LinearisedPosterior
from jsdssim.inference.approximate.misfits import Misfit
from jsdssim.inference.approximate.optimum import Objective, not_converged
from jsdssim.inference.gaussian.kriging import KrigedPosterior, krige
from jsdssim.inference.posterior import DerivedPosterior, Posterior
from jsdssim.inference.sampling.simulation import simulate
from jsdssim.model import Observations, Prior
from jsdssim.operators.layers import Blind, Stack

_NO_GRADIENT = (
    "With optimise_each, realizations come from an iteration that has no gradient. Leave it out "
    "to differentiate those of the linearised posterior."
)
_MOMENT_DRAWS = 256
_TOLERANCE = 1e-3


class OptimisedPosterior(DerivedPosterior):
    """What `condition` gives with `optimise_each`.

    `mean` and `variance` are estimated on first use, from a fixed ensemble of 256 realizations.

    Attributes
    ----------
    at_optimum
        The posterior that `condition` gives without it. `weights` and `coefficients` are its own.
    """

    at_optimum: LinearisedPosterior
    _unseen: KrigedPosterior  # What is known without the non-linear data.

    @property
    def _source(self) -> Posterior:
        return self._unseen

    @property
    def mean(self) -> Float[Array, " n"]:
        return self._remembered("moments", self._moments)[0]

    @property
    def variance(self) -> Float[Array, " n"]:
        return self._remembered("moments", self._moments)[1]

    @property
    def covariance(self) -> Array:
        raise NoCovarianceError(
            "With optimise_each, the posterior has no covariance matrix in closed form. Estimate "
            "it from an ensemble, or take that of posterior.at_optimum."
        )

    @property
    def coefficients(self) -> Float[Array, " p"]:
        return self.at_optimum.coefficients

    @property
    def coefficient_covariance(self) -> Float[Array, "p p"]:
        return self.at_optimum.coefficient_covariance

    @property
    def weights(self) -> tuple[Float[Array, " _"], ...]:
        return self.at_optimum.weights

    @property
    def _draws_on_host(self) -> bool:
        return not self.engine.is_traceable

    def _in_both_precisions(self, plan: Any, keys: Key[Array, " r"]) -> tuple[Array, Array]:
        source = self.at_optimum if self._draws_on_host else self
        return Posterior._in_both_precisions(source, plan, keys)

    def realize_with_status(self, plan: Any, keys: Key[Array, " r"]) -> tuple[Array, dict]:
        for_field, for_noise = jax.vmap(jax.random.split, out_axes=1)(keys)
        departures = self._unseen.realize(plan, for_field) - self._unseen.mean
        if self._draws_on_host:
            found = [self._optimised(draw) for draw in zip(departures, for_noise, strict=True)]
            return jax.tree.map(lambda *each: jnp.stack(each), *found)
        return jax.lax.map(self._optimised, (without_gradient(departures, _NO_GRADIENT), for_noise))

    def kriging_moments(self, plan: Any, values: Array) -> tuple[Array, Array]:
        raise UnsupportedError(
            "With optimise_each, realizations are not kriged step by step. Replay "
            "posterior.at_optimum."
        )

    @property
    def floats_per_plan(self) -> int:
        return self._unseen.floats_per_plan + self.at_optimum.floats_per_plan

    def failure(self) -> InputError:
        return not_converged()

    def _optimised(self, draw: tuple[Array, Array]) -> tuple[Array, dict]:
        (departure, key), mode = draw, self.at_optimum
        whole, misfits, states = mode._objective, {}, []
        for (number, misfit), state in zip(mode._misfits.items(), mode._states, strict=True):
            if misfit.function is not None:
                own = jax.random.fold_in(key, number)
                offset = misfit.state(whole.seen(misfit, departure), _amplitudes(misfit, own))
                misfits[number] = _perturbed(misfit, state, offset, own)
                states.append(state)
        objective = Objective(self.prior, mode.linearised, misfits, self.engine, self.jitter)
        linear_draw, _ = objective.kriged(objective.linearised(tuple(states)))
        # The function need not be defined as far out as a linearised draw lies.
        defined = jnp.stack(list(map(jnp.all, map(Misfit.defined, objective.each, linear_draw))))
        start = (jnp.where(defined.all(), *pair) for pair in zip(linear_draw, states, strict=True))
        found = objective.descend(tuple(start), _TOLERANCE)
        _, field = objective.kriged(objective.linearised(found.states))
        converged = found.converged & jnp.isfinite(field).all()
        status = {"converged": converged, "steps": found.steps}
        return jnp.where(converged, field + departure, jnp.nan), status

    def _moments(self) -> Array:
        fields = simulate(jax.random.key(0), self, _MOMENT_DRAWS, _MOMENT_DRAWS // 8)
        return jnp.stack([fields.mean(axis=0), fields.var(axis=0, ddof=1)])


def _amplitudes(misfit: Misfit, key: Array) -> Array:
    """A draw from the prior of the nuisance terms. A flat one needs none."""
    if (deviation := misfit.data.nuisance_deviation) is None:
        return jnp.zeros(misfit.n_terms)
    normal = jax.random.normal(jax.random.fold_in(key, 1), (misfit.n_terms,))
    return jnp.where(jnp.isfinite(deviation), deviation, 0.0) * normal


def _perturbed(misfit: Misfit, state: Array, offset: Array, key: Array) -> Misfit:
    residual, noise = misfit.quadratic(state)
    given = jnp.sqrt(noise.variance) if noise.is_independent else noise.matrix()
    data = misfit.data._with(noise=given, likelihood=None)
    shift = residual - misfit.residual(state) + noise.draw(key)
    return Misfit(data, misfit.parts, offset, shift, misfit.number)


def require_optimisable(prior: Prior, observations: tuple[Observations, ...]) -> None:
    if all(data.is_linear or not data.size for data in observations):
        raise InputError("optimise_each is for non-linear data, but there are none. Leave it out.")
    if prior.node_table is not None:
        raise UnsupportedError(
            "An optimised realization is not drawn node by node, so optimise_each cannot honour a "
            'lookup table. Use prior.without_table() (method = "gaussian" in a config).'
        )


def optimise_each_of(mode: LinearisedPosterior) -> OptimisedPosterior:
    if mode.engine.takes_times:
        raise UnsupportedError(
            "optimise_each would run the state-space engine's smoother many times for each "
            "realization. Leave it out, or put the data's dates among the prior's times and use "
            "the exact engine."
        )
    pairs = zip(mode.observations, mode.linearised, strict=True)
    linear = tuple(pseudo for data, pseudo in pairs if data.is_linear and data.size)
    prior = mode.prior
    if prior.has_trend:
        # Draws need no perturbation along a trend that no linear datum sees: its prior is flat.
        prior = _with_trends(prior, {name for data in linear for name in _layers_seen(prior, data)})
    try:
        unseen = krige(prior, linear, mode.engine, mode.jitter)
    except InputError as error:
        raise UnsupportedError(
            "optimise_each draws from the posterior of the linear data alone, so those must "
            f"determine all of a layer's trend if they see that layer. {error}"
        ) from error
    return OptimisedPosterior(mode.prior, mode.observations, mode.jitter, mode, unseen)


def _layers_seen(prior: Prior, data: Observations) -> list[int]:
    link, layout = prior._resolved(data._link, on_nodes=False)[0], prior._layout
    if isinstance(link, Sites):
        return [prior._layer_of(data.operator)]  # type: ignore[arg-type]
    if not isinstance(link, Stack) or len(link.parts) != len(layout.names):
        return list(range(len(layout.names)))
    return [i for i, part in enumerate(link.parts) if not isinstance(part, Blind)]


def _with_trends(prior: Prior, layers: set[int]) -> Prior:
    kept = [own if i in layers else None for i, own in enumerate(prior._each(prior.trend))]
    named = dict(zip(prior._layout.names, kept, strict=True))
    trend = named if isinstance(prior.trend, dict) else kept[0]
    return eqx.tree_at(lambda p: p.trend, prior, trend, is_leaf=lambda leaf: leaf is None)
