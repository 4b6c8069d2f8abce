"""The three questions that a prior and its data answer: posterior, evidence, held-out errors."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import array_module, constant, is_concrete
from jsdssim._evidence import as_log_evidence
from jsdssim._runtime.compiling import quick_jit
from jsdssim.engines import Engine, Exact, Neighbourhood
from jsdssim.engines.base import Evidence
from jsdssim.errors import InputError, NotPositiveDefiniteError, UnsupportedError
from jsdssim.inference.approximate.copula import condition_copula
from jsdssim.inference.approximate.linearised import (
    Laplace,
    condition_at_optimum,
    warn_if_not_linear,
)
from jsdssim.inference.approximate.randomised import optimise_each_of, require_optimisable
from jsdssim.inference.gaussian.accuracy import warn_if_far
from jsdssim.inference.gaussian.kriging import krige
from jsdssim.inference.gaussian.problem import Problem, as_data_sets
from jsdssim.inference.gaussian.repeats import SILENCE, first_dependent
from jsdssim.inference.gaussian.terms import Basis, determined_without, restricted, without_block
from jsdssim.inference.posterior import Posterior
from jsdssim.model import CopulaPrior, Observations, Prior
from jsdssim.model.observations import require_linear_gaussian

JITTER = 1e-12


def condition(
    prior: Prior,
    *observations: Observations,
    neighbours: int | None = None,
    jitter: float = JITTER,
    engine: Engine | None = None,
    optimise_each: bool = False,
) -> Posterior:
    """Join a prior with any number of data sets.

    Parameters
    ----------
    prior
        What is known before the data.
    observations
        Point data and integral data, in any mix. With none, the posterior is the prior. Data that
        are non-linear or heavy-tailed are linearised at the most probable field.
    neighbours
        Short for `engine=engines.Neighbourhood(neighbours)`, which takes grids and point data of
        any size. 30 is a good start.
    jitter
        The share of the prior variance that is added to diagonals to absorb rounding.
    engine
        How to do the linear algebra; by default `engines.Exact()`.
    optimise_each
        For strongly non-linear data: fit each realization to them by an iteration of its own.

    Returns
    -------
    Posterior
        With `.mean`, the kriging mean, `.variance` and `.at(lat, lon)`; on the exact engine also
        `.covariance`. Pass it to `simulate`.

    Warns
    -----
    JsdssimWarning
        If the neighbourhood engine finds its mean far from exact kriging, or the data are far
        from linear across the posterior.
    """
    engine = chosen_engine(engine, neighbours)
    jitter, wrapper = _as_jitter(jitter), posterior_of.dispatch(type(prior))
    posterior: Posterior
    if wrapper is krige and (optimise_each or not _is_linear_gaussian(observations)):
        if optimise_each:
            require_optimisable(prior, as_data_sets(observations))
        mode = condition_at_optimum(prior, observations, engine, jitter)
        posterior = optimise_each_of(mode) if optimise_each else mode
    else:
        if wrapper is not posterior_of.dispatch(object):
            require_linear_gaussian(as_data_sets(observations), f"A {type(prior).__name__}")
            if optimise_each:
                raise InputError("optimise_each is for a Prior with non-linear data. Leave it out.")
        posterior = wrapper(prior, observations, engine, jitter)
    warn_if_far(posterior)
    warn_if_not_linear(posterior)
    return posterior


def _is_linear_gaussian(observations: tuple[Observations, ...]) -> bool:
    return all(data.is_linear_gaussian for data in as_data_sets(observations))


@functools.singledispatch
def posterior_of(
    prior: object, observations: tuple[Observations, ...], engine: Engine, jitter: float
) -> Posterior:
    """Each kind of prior registers here how it is conditioned. All but `Prior` wrap an engine."""
    raise InputError(f"The first argument must be a Prior, not {type(prior).__name__}.")


posterior_of.register(Prior, krige)
posterior_of.register(CopulaPrior, condition_copula)


def log_evidence(
    prior: Prior,
    *observations: Observations,
    neighbours: int | None = None,
    jitter: float = JITTER,
    engine: Engine | None = None,
) -> Float[Array, ""]:
    """The Gaussian log marginal likelihood of the data, with its constant.

    The lookup table plays no part. Unknown trend and nuisance amplitudes are integrated out
    under a flat prior of density 1, which gives the restricted likelihood. An exact datum that is
    given twice counts once. `neighbours`, `jitter` and `engine` are as in `condition`.
    For data that are non-linear or heavy-tailed, it is Laplace's approximation.
    """
    require_gaussian(prior)
    engine, jitter = chosen_engine(engine, neighbours), _as_jitter(jitter)
    if not any(data.size for data in as_data_sets(observations)):
        return jnp.zeros(())
    laplace = None
    if not _is_linear_gaussian(observations):
        laplace = Laplace.of(prior, observations, engine, jitter)
        observations = laplace.sets
    problem = Problem.of(prior, observations, engine, jitter, "evidence")
    if (row := first_dependent(problem.gaussian)) is not None:
        raise InputError(
            f"The exact datum in {problem.name([row])} repeats or follows from other exact data, "
            "so they have no finite evidence. Leave it out, or give the data noise."
        )
    found, n_data = engine._evidence(problem.gaussian), problem.gaussian.n_data
    value = _log_density(found, problem.basis, problem.first, problem.log_given, n_data)
    if is_concrete(value) and not np.isfinite(value):
        raise NotPositiveDefiniteError(
            "The data's covariance is not positive definite, or the engine's solve did not "
            "converge. Check the covariance model, add a nugget, or give the data noise."
        )
    return as_log_evidence(value if laplace is None else value + laplace.log_ratio())


@quick_jit
def _log_density(
    found: Evidence, basis: Basis, first: Array | None, log_given: Array, n_data: int
) -> Array:
    n_silent = 0 if first is None else jnp.sum(first != jnp.arange(n_data))
    log_determinant = found.log_determinant - n_silent * np.log(SILENCE) - 2 * log_given
    freedom = n_data - n_silent - basis.start.size
    return -(restricted(basis, found.gram) + log_determinant + freedom * np.log(2 * np.pi)) / 2


def held_out(
    prior: Prior, observations: tuple[Observations, ...], block: np.ndarray, engine: Engine
) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """Each datum less its prediction from the other blocks, and the deviation of that error.

    Both are NaN where the other blocks do not determine the trend and nuisance amplitudes. An exact
    datum that is given twice is left out, and predicted, as one. Data that are non-linear or
    heavy-tailed keep the linearisation that all data give.
    """
    require_gaussian(prior)
    if not _is_linear_gaussian(observations):
        laplace = Laplace.of(prior, observations, engine, JITTER)
        return laplace.held_out(*held_out(prior, laplace.sets, block, engine))
    problem = Problem.of(prior, observations, engine, JITTER, "held_out")
    rows, n_blocks = problem.rows_as_given(), int(block.max()) + 1
    by_row = block[np.argsort(rows)]
    found = engine._held_out(problem.gaussian, by_row)
    labels = None if n_blocks == block.size else constant(by_row)
    errors, deviations = without_block(found, labels, n_blocks)
    if problem.n_terms:
        columns = jnp.vstack([data.columns[:, :-1] for data in problem.gaussian.sets])
        determined = determined_without(columns / problem.units[:, None], labels, n_blocks)
        errors, deviations = jnp.where(determined, jnp.stack([errors, deviations]), jnp.nan)
    xp = array_module(errors, problem.first)
    rows = rows if problem.first is None else xp.asarray(problem.first)[rows]
    return xp.asarray(errors)[rows], xp.asarray(deviations)[rows]


def chosen_engine(engine: Engine | None, neighbours: int | None) -> Engine:
    """The engine that these two arguments name between them."""
    if engine is None:
        return Exact() if neighbours is None else Neighbourhood(neighbours)
    if not isinstance(engine, Engine):
        raise InputError(
            f"engine must be an engine, such as engines.Neighbourhood(30), not {engine!r}."
        )
    if neighbours is not None:
        raise InputError(
            "Give engine= or neighbours=, not both: neighbours=K is short for "
            "engine=engines.Neighbourhood(K)."
        )
    return engine


def require_gaussian(prior: object) -> None:
    """Raise unless the prior's data are Gaussian."""
    wrapper = posterior_of.dispatch(type(prior))
    if wrapper is posterior_of.dispatch(object):
        wrapper(prior, (), Exact(), JITTER)
    if wrapper is not krige:
        raise UnsupportedError(
            f"The data of a {type(prior).__name__} are not Gaussian, so they have no closed-form "
            "evidence or cross-validation. Use Prior(grid, covariance, mean); for point data under "
            "a CopulaPrior, also prior.latent().prior with prior.to_latent(data)."
        )


def _as_jitter(jitter: float) -> float:
    if not 0 < jitter < 1e-2:
        raise InputError(f"jitter must lie between 0 and 0.01, but is {jitter}.")
    return float(jitter)
