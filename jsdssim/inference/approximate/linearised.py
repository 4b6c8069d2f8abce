"""The Gaussian posterior of pseudo-data, and the check of a linearisation."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jsdssim._checks.arrays import as_count, is_eager
from jsdssim._runtime import Progress
from jsdssim._runtime.compiling import quick_jit
from jsdssim.engines import Engine
from jsdssim.errors import InputError, warn_caller
from jsdssim.inference.approximate.misfits import Misfit, State
from jsdssim.inference.approximate.optimum import Objective, States
from jsdssim.inference.approximate.pseudo_data import Approximation
from jsdssim.inference.gaussian.kriging import KrigedPosterior, krige
from jsdssim.inference.gaussian.outline import warn_of_quadrature
from jsdssim.inference.posterior import Posterior
from jsdssim.inference.sampling.simulation import simulate
from jsdssim.model import Observations, Prior

FAR = 0.3
"""The size of either figure of a `LinearisationError` that is warned of."""

_DRAWS = 32


class LinearisedPosterior(KrigedPosterior):
    """What `condition` gives for non-linear data, heavy tails or a likelihood.

    It is Gaussian, and is simulated like any other posterior. For the first two it is Laplace's
    approximation, whose `mean` is the most probable field.

    Attributes
    ----------
    linearised
        Linear data sets with Gaussian noise that give this same posterior.
    steps
        How many Gauss-Newton steps found the mean.
    """

    linearised: tuple[Observations, ...]
    steps: Int[Array, ""]
    _misfits: dict[int, Misfit]
    _states: States

    @property
    def weights(self) -> tuple[Float[Array, " _"], ...]:
        found = dict(zip(self._misfits, self._states, strict=True))
        return tuple(
            self._misfits[number].weights(found[number]) if number in found else ones
            for number, ones in enumerate(super().weights)
        )

    @property
    def _objective(self) -> Objective:
        return Objective(self.prior, self.linearised, self._misfits, self.engine, self.jitter)


def condition_at_optimum(
    prior: Prior,
    observations: tuple[Observations, ...],
    engine: Engine,
    jitter: float,
    progress: Progress,
) -> LinearisedPosterior:
    found = Approximation.of(prior, observations, engine, jitter, progress=progress)
    warn_of_quadrature(engine, prior, tuple(found.sets[i] for i in found.objective.misfits), jitter)
    kriged = krige(prior, found.sets, engine, jitter)
    parts = {field.name: getattr(kriged, field.name) for field in dataclasses.fields(kriged)}
    parts |= {"observations": observations, "linearised": found.sets, "steps": found.steps}
    return LinearisedPosterior(**parts, _misfits=found.objective.misfits, _states=found.states)


class LinearisationError(NamedTuple):
    """What linearising leaves out of the data that a posterior's realizations predict.

    Each figure is that of the worst non-linear data set.

    Attributes
    ----------
    remainder
        The true data of the realizations less their linearised data, over the noise (rms). It is
        what the realizations misfit the data by, beyond what they should.
    shift
        How far the average remainder would move the predicted data, in their posterior standard
        deviations (rms).
    """

    remainder: float
    shift: float

    @property
    def warning(self) -> str | None:
        """What to tell the user if a figure is past 0.3, and else None."""
        if self.remainder <= FAR and self.shift <= FAR:
            return None
        return (
            "The data are far from linear across the posterior: its realizations miss their "
            f"linearised data by {self.remainder:.2g} times the noise, which would move the "
            f"predictions by {self.shift:.2g} standard deviations. Optimise each realization "
            "(optimise_each=True in condition, or true in a config's [simulation]), or add linear "
            "data."
        )


def linearisation_error(posterior: Posterior, n: int = _DRAWS) -> LinearisationError:
    """Measure on `n` realizations whether a posterior needs `optimise_each`.

    Both figures are 0 if all data are linear. A second mode far from the first, such as the
    reversed field that intensities alone allow, is not seen.
    """
    if not isinstance(posterior, Posterior):
        raise InputError(f"Expected a posterior, but got {type(posterior).__name__}.")
    if not is_eager(posterior):
        raise InputError("linearisation_error cannot be used under jit, vmap or grad.")
    posterior = getattr(posterior, "flat", posterior)
    posterior, n = getattr(posterior, "at_optimum", posterior), as_count("n", n, least=8)
    if not is_linearised(posterior):
        return LinearisationError(0.0, 0.0)
    assert isinstance(posterior, LinearisedPosterior)
    objective, sets = posterior._objective, list(posterior.linearised)
    if not posterior.engine.takes_times:
        departures = simulate(jax.random.key(0), posterior, n, n) - posterior.mean
    figures = {}
    for (number, misfit), state in zip(objective.misfits.items(), posterior._states, strict=True):
        if misfit.function is not None:
            if posterior.engine.takes_times:
                seen = [posterior._departures_of(x, misfit.timing, n) for x in misfit.parts]  # type: ignore[arg-type]
            else:
                seen = [posterior.engine.predict(x, departures) for x in objective.on_nodes(misfit)]
            average, *figures[number] = _remainders(misfit, state, seen)
            sets[number] = sets[number]._with(values=sets[number].values - average)
    remainders, spreads = np.array(list(figures.values())).T
    if not np.isfinite(remainders).all():
        return LinearisationError(np.inf, np.inf)
    before, after = (objective.kriged(tuple(own))[0] for own in (posterior.linearised, sets))
    each = zip(objective.each, posterior._states, before, after, strict=True)
    moves = np.array([_move(*own) for own in each if own[0].function is not None])
    shifts = moves / np.where(spreads > 0, spreads, np.inf)
    return LinearisationError(float(remainders.max()), float(shifts.max()))


def is_linearised(posterior: Posterior) -> bool:
    """Whether the realizations of this posterior rest on a linearised operator."""
    return isinstance(posterior, LinearisedPosterior) and any(
        misfit.function is not None for misfit in posterior._misfits.values()
    )


def warn_if_not_linear(posterior: Posterior) -> None:
    if not (is_linearised(posterior) and is_eager(posterior)):
        return
    if text := remembered_error(posterior).warning:
        is_smoother = posterior.engine.takes_times
        warn_caller(text + " The state-space engine allows only the latter." * is_smoother)


def remembered_error(posterior: Posterior) -> LinearisationError:
    """`linearisation_error`, once for each posterior."""
    return posterior._once("linearisation", lambda: linearisation_error(posterior))


def _whitened_rms(misfit: Misfit, state: State, rows: Array) -> Array:
    return jnp.sqrt(jnp.mean(misfit.quadratic(state).noise.whiten(rows.T) ** 2))


@quick_jit
def _remainders(misfit: Misfit, state: State, seen: list[Array]) -> tuple[Array, Array, Array]:
    """The mean remainder, and the rms of the remainders and of the linearised data's spread."""
    assert misfit.function is not None
    changes = jnp.pad(jnp.hstack(seen), ((0, 0), (0, misfit.data.size)))
    # With their mirror images, so that the odd terms leave no sampling error in the mean.
    changes = jnp.vstack([changes, -changes])
    linear = jax.vmap(misfit.tangent(state))(changes)
    true = jax.vmap(misfit.predicted)(state + changes)
    remainders = misfit.function.difference(true, misfit.predicted(state)) - linear
    sizes = (_whitened_rms(misfit, state, rows) for rows in (remainders, linear))
    noise, timing = jnp.ones(()), misfit.data.timing
    if timing is not None and timing.error is not None and misfit.data.nuisance is None:
        # What wrong dates add to the data is noise too.
        noise = jnp.hypot(1.0, _whitened_rms(misfit, state, state[None, -misfit.data.size :]))
    return remainders.mean(axis=0), next(sizes) / noise, next(sizes)


@quick_jit
def _move(misfit: Misfit, state: State, before: State, after: State) -> Array:
    change = (after - before).at[-misfit.data.size :].set(0.0)
    return _whitened_rms(misfit, state, misfit.tangent(state)(change)[None])
