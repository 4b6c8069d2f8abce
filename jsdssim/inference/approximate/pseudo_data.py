"""Any data as linear Gaussian pseudo-data, which give nearly the same posterior.

Non-linear and heavy-tailed data are linearised at the most probable field, which is Laplace's
method. Data with any other likelihood are matched by expectation propagation.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array
from scipy.special import ndtri, stdtrit

from jsdssim._checks.arrays import constant, detached, is_concrete
from jsdssim._runtime import Progress
from jsdssim.engines import Engine
from jsdssim.engines.base import Job
from jsdssim.errors import ConvergenceError, InputError, UnsupportedError, warn_caller
from jsdssim.geometry.sites import safe_sqrt
from jsdssim.inference.approximate.misfits import Misfit
from jsdssim.inference.approximate.optimum import TOLERANCE, Objective, States
from jsdssim.inference.approximate.propagation import (
    Cavity,
    PseudoData,
    Terms,
    for_cavities,
    is_readable,
    kriged_cavity,
    propagate,
)
from jsdssim.model import Observations, Prior

_DAMPING, _MOST_SWEEPS = 0.3, 40
_SETTLED, _UNSETTLED = 5e-3, 0.1  # A sweep's rms move, in posterior standard deviations.
# A fit needs a smooth loss, and Laplace's determinant is not stationary at the optimum.
_FINE_STEP, _FINE_SWEEP = 1e-11, 1e-4


class Approximation(NamedTuple):
    """`sets` are the pseudo-data. `matched` has those that expectation propagation made."""

    objective: Objective
    states: States
    steps: Array
    sets: tuple[Observations, ...]
    matched: "_Matching | None"

    @classmethod
    def of(
        cls,
        prior: Prior,
        observations: tuple[Observations, ...],
        engine: Engine,
        jitter: float,
        job: Job = "condition",
        progress: Progress = None,
    ) -> "Approximation":
        def linearised(sets: tuple[Observations, ...]) -> tuple:
            objective = Objective.of(prior, sets, engine, jitter)
            if not objective.misfits:
                return objective, (), constant(0), objective.linearised(())
            tolerance = TOLERANCE if job == "condition" else _FINE_STEP
            states, steps = objective.optimum(tolerance, progress)
            return objective, states, steps, objective.linearised(states)

        matching = _Matching.of(observations)
        if matching is None:
            return cls(*linearised(observations), None)  # type: ignore[call-arg]
        others = linearised(matching.among(observations))[-1]
        matching = matching.settled(prior, others, engine, jitter, job, progress)
        return cls(*linearised(matching.among(observations)), matching)  # type: ignore[call-arg]

    def log_ratio(self) -> Any:
        """What the evidence of the data has beyond that of `sets`."""
        of_matched = 0.0 if self.matched is None else _log_ratio(self.matched)
        return sum(map(Misfit.log_ratio, self.objective.each, self.states), of_matched)

    def held_out(self, errors: Array, deviations: Array) -> tuple[Array, Array]:
        """The data's own errors and deviations, from those of `sets`."""
        ends = np.cumsum([data.size for data in self.sets])
        errors, deviations = jnp.asarray(errors), jnp.asarray(deviations)
        for (number, misfit), state in zip(
            self.objective.misfits.items(), self.states, strict=True
        ):
            if (tails := misfit.data.heavy_tails) is None:
                continue
            if not is_concrete(tails.degrees_of_freedom):
                raise InputError("Fit degrees_of_freedom by the evidence, not cross-validation.")
            # The Gaussian with the same central 95 %: the variance may be infinite.
            spread = tails.scale * stdtrit(float(tails.degrees_of_freedom), 0.975) / ndtri(0.975)
            own = slice(ends[number] - misfit.data.size, ends[number])
            residual, noise = misfit.quadratic(state)
            of_field = jnp.maximum(deviations[own] ** 2 - noise.variance, 0)
            errors = errors.at[own].add(misfit.residual(state) - residual)
            deviations = deviations.at[own].set(jnp.sqrt(of_field + spread**2))
        if self.matched is not None:
            rows = self.matched.rows(self.sets)
            found = _own_errors(self.matched, errors[rows], deviations[rows])
            errors, deviations = errors.at[rows].set(found[0]), deviations.at[rows].set(found[1])
        return errors, deviations


class _Matching(eqx.Module):
    """The data sets with these `numbers`, their pseudo-data so far, and the cavities of those."""

    numbers: tuple[int, ...] = eqx.field(static=True)
    terms: Terms
    noises: tuple[Array, ...]
    now: PseudoData
    cavity: Cavity | None = None

    @classmethod
    def of(cls, observations: tuple[Observations, ...]) -> "_Matching | None":
        own = {i: data for i, data in enumerate(observations) if data.size and data._is_matched}
        if not own:
            return None
        if not all(data.is_linear for data in own.values()):
            raise UnsupportedError(
                "Non-linear data take only Gaussian or Student's t noise. Put the function into "
                "the log density of a Likelihood of your own, on a linear operator."
            )
        likelihoods: Any = tuple(data.likelihood for data in own.values())
        values = tuple(data.values for data in own.values())
        now = _first_guess(likelihoods, values)
        noises = tuple(data.noise for data in own.values())
        return cls(tuple(own), Terms(likelihoods, values, now.variances > 0), noises, now)

    def among(self, sets: tuple, now: PseudoData | None = None) -> tuple[Observations, ...]:
        """`sets` with the pseudo-data, whose variance adds to the noise, in place of their own."""
        changed = list(sets)
        each = self.terms.each(*(now or self.now)[:2])
        for number, noise, (*_, values, variances) in zip(
            self.numbers, self.noises, each, strict=True
        ):
            noise = _with_variance(noise, variances)
            changed[number] = sets[number]._with(values=values, noise=noise, likelihood=None)
        return tuple(changed)

    def rows(self, sets: tuple[Observations, ...]) -> np.ndarray:
        numbers = np.repeat(np.arange(len(sets)), [data.size for data in sets])
        return np.flatnonzero(np.isin(numbers, self.numbers))

    def settled(
        self,
        prior: Prior,
        sets: tuple[Observations, ...],
        engine: Engine,
        jitter: float,
        job: Job,
        progress: Progress,
    ) -> "_Matching":
        """`sets` are all linear and Gaussian, with this matching's first guess among them."""
        own, rows, sweeps = self, self.rows(sets), iter(range(_MOST_SWEEPS))
        if job == "evidence":  # It is stationary in the pseudo-data.
            own, prior, sets = detached((own, prior, sets))
        if job == "condition":
            engine = for_cavities(engine, rows.size)

        def cavity_of(now: PseudoData) -> Cavity:
            if progress is not None:
                progress(next(sweeps, _MOST_SWEEPS - 1), _MOST_SWEEPS)
            return kriged_cavity(prior, own.among(sets, now), rows, now, engine, jitter)

        now = propagate(
            own.terms,
            cavity_of,
            own.now,
            damping=_DAMPING,
            most_sweeps=_MOST_SWEEPS,
            tolerance=_SETTLED if job == "condition" else _FINE_SWEEP,
            on_host=is_readable(own, prior, sets),
        )
        if is_concrete(now.moved):
            _require_settled(float(now.moved))
        cavity = cavity_of(now) if job == "evidence" else None
        # Data that are not matched are their own pseudo-data, and keep their gradient.
        now = now._replace(values=jnp.where(self.terms.active, now.values, self.now.values))
        return dataclasses.replace(self, now=now, cavity=cavity)


def _require_settled(moved: float) -> None:
    if np.isnan(moved):
        raise ConvergenceError(
            "Expectation propagation met values that are not finite. Check that the likelihood "
            "allows the data, and that the other data determine any trend without each of them."
        )
    if moved > _UNSETTLED:
        warn_caller(
            f"Expectation propagation did not settle in {_MOST_SWEEPS} sweeps: the last moved the "
            f"mean by {moved:.2f} posterior standard deviations (rms). A flat trend that the data "
            "do not bound, as when all answers are yes, can cause this. Give a known mean instead."
        )


@eqx.filter_jit
def _first_guess(likelihoods: tuple, values: tuple) -> PseudoData:
    each = (own._first_guess(x) for own, x in zip(likelihoods, values, strict=True))
    return PseudoData.first(*map(jnp.concatenate, zip(*each, strict=True)))


@jax.jit
def _with_variance(noise: Array, variances: Array) -> Array:
    return noise + jnp.diag(variances) if noise.ndim == 2 else safe_sqrt(noise**2 + variances)


@eqx.filter_jit
def _log_ratio(matching: _Matching) -> Array:
    assert matching.cavity is not None
    (mean, variance), now, terms = matching.cavity, matching.now, matching.terms
    variance = jnp.where(terms.active, variance, 1.0)
    masses = jnp.concatenate([own.tilted(*x).log_mass for own, *x in terms.each(mean, variance)])
    pseudo = norm.logpdf(now.values, mean, jnp.sqrt(variance + now.variances))
    return jnp.sum(jnp.where(terms.active, masses - pseudo, 0.0))


@eqx.filter_jit
def _own_errors(matching: _Matching, errors: Array, deviations: Array) -> Array:
    variance = jnp.maximum(deviations**2 - matching.now.variances, 1e-14 * deviations**2)
    each = matching.terms.each(matching.now.values - errors, variance)
    return jnp.hstack([jnp.stack(own._errors(*parts)) for own, *parts in each])
