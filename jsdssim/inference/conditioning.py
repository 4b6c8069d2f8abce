"""The three questions that a prior and its data answer: posterior, evidence, held-out errors."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import is_concrete
from jsdssim._checks.parameters import in_range
from jsdssim._runtime import Progress
from jsdssim._runtime.compiling import quick_jit
from jsdssim.engines import Auto, Engine, Exact, Iterative, LowRank, Neighbourhood, StateSpace
from jsdssim.engines.base import Evidence, Task
from jsdssim.errors import InputError, NotPositiveDefiniteError, UnsupportedError
from jsdssim.inference.approximate.classes import by_field
from jsdssim.inference.approximate.copula import condition_copula, held_out_copula
from jsdssim.inference.approximate.linearised import condition_at_optimum, warn_if_not_linear
from jsdssim.inference.approximate.optimum import roughly_linearised
from jsdssim.inference.approximate.pseudo_data import Approximation
from jsdssim.inference.approximate.randomised import optimise_each_of, require_optimisable
from jsdssim.inference.dating import warn_if_dates_blur
from jsdssim.inference.evidence_tally import as_log_evidence
from jsdssim.inference.gaussian.accuracy import is_near, warn_if_far
from jsdssim.inference.gaussian.flat_terms import warn_of_flat_terms
from jsdssim.inference.gaussian.held_out import left_out
from jsdssim.inference.gaussian.kriging import KrigedPosterior, krige
from jsdssim.inference.gaussian.outline import chosen_for
from jsdssim.inference.gaussian.problem import Problem, as_data_sets
from jsdssim.inference.gaussian.repeats import MASKED, first_dependent
from jsdssim.inference.gaussian.terms import Basis, restricted
from jsdssim.inference.in_time import PosteriorInTime
from jsdssim.inference.posterior import Posterior
from jsdssim.model import CopulaPrior, Observations, Prior

JITTER = 1e-12

EngineChoice = Engine | str | None
_BY_NAME: dict[str, type[Engine]] = {
    kind.name: kind for kind in (Auto, Exact, LowRank, Neighbourhood, Iterative, StateSpace)
}


def condition(
    prior: Prior,
    *observations: Observations,
    neighbours: int | None = None,
    jitter: float = JITTER,
    engine: EngineChoice = "auto",
    optimise_each: bool = False,
    progress: Progress = None,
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
        How to do the linear algebra: an engine, or the name of one. `"auto"` is `engines.Auto()`,
        and `posterior.engine` the one that it took.
    optimise_each
        For strongly non-linear data: fit each realization to them by an iteration of its own.
    progress
        Called with the steps done and their limit, such as `jsdssim.ProgressBar("Conditioning")`.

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
    engine, jitter = chosen_engine(engine, neighbours), _as_jitter(jitter)
    prior, observations = by_field(prior, observations)
    if optimise_each and _is_gaussian(prior):
        require_optimisable(prior, as_data_sets(observations))
    elif optimise_each:
        raise InputError("optimise_each is for a Prior with non-linear data. Leave it out.")

    def so_far(done: int, most: int) -> None:
        if progress is not None and done < most:
            progress(done, most)

    so_far(0, 1)
    is_valid = in_range(prior=prior, observations=as_data_sets(observations))
    posterior, is_promised = _refined(prior, observations, engine, jitter, so_far)
    posterior = _or_nan(posterior, is_valid)
    if optimise_each:
        posterior = optimise_each_of(posterior)
    warn_if_far(posterior, is_promised)
    warn_of_flat_terms(posterior)
    warn_if_not_linear(posterior)
    warn_if_dates_blur(posterior)
    if progress is not None:
        progress(1, 1)
    return PosteriorInTime.of(posterior) if prior.in_time else posterior


def _refined(
    prior: Prior, sets: tuple[Observations, ...], engine: Engine, jitter: float, progress: Progress
) -> tuple[Posterior, bool]:
    """The posterior, and whether its engine is one that was to be measured and bettered."""
    posterior, is_measured = posterior_of(prior, sets, engine, jitter, progress), False
    while (better := engine.after(posterior.engine)) is not None:
        is_measured = True
        if is_near(posterior):
            break
        engine, posterior = better, posterior_of(prior, sets, better, jitter, progress)
    return posterior, is_measured


def _engine_for(
    engine: Engine, prior: Prior, sets: tuple[Observations, ...], jitter: float, task: Task
) -> Engine:
    """In time, the choice of knots needs to know how much the data will tell."""
    if prior.in_time and not _is_linear_gaussian(sets):
        sets = roughly_linearised(prior, sets, jitter)
    return chosen_for(engine, prior, sets, jitter, task)


def _is_linear_gaussian(observations: tuple[Observations, ...]) -> bool:
    return all(data.is_linear_gaussian for data in as_data_sets(observations))


@functools.singledispatch
def posterior_of(
    prior: object, sets: tuple[Observations, ...], engine: Engine, jitter: float, progress: Progress
) -> Posterior:
    """Each kind of prior registers here how it is conditioned. All but `Prior` wrap an engine."""
    raise _no_prior(prior)


@posterior_of.register
def _of_gaussian(
    prior: Prior, sets: tuple[Observations, ...], engine: Engine, jitter: float, progress: Progress
) -> Posterior:
    engine = _engine_for(
        engine, prior, sets, jitter, Task("condition", prior.node_table is not None)
    )
    if _is_linear_gaussian(sets):
        return krige(prior, sets, engine, jitter)
    return condition_at_optimum(prior, sets, engine, jitter, progress)


posterior_of.register(CopulaPrior, condition_copula)


def _is_gaussian(prior: object) -> bool:
    if not isinstance(prior, Prior):
        raise _no_prior(prior)
    return posterior_of.dispatch(type(prior)) is _of_gaussian


def _no_prior(given: object) -> InputError:
    return InputError(f"The first argument must be a Prior, not {type(given).__name__}.")


def log_evidence(
    prior: Prior,
    *observations: Observations,
    neighbours: int | None = None,
    jitter: float = JITTER,
    engine: EngineChoice = "auto",
) -> Float[Array, ""]:
    """The Gaussian log marginal likelihood of the data, with its constant.

    The lookup table plays no part. Unknown trend and nuisance amplitudes are integrated out
    under their prior. A flat one has density 1, which gives the restricted likelihood. An exact
    datum that is given twice counts once.
    `neighbours`, `jitter` and `engine` are as in `condition`.
    For data that are non-linear or heavy-tailed, it is Laplace's approximation, and for data with
    a likelihood that of expectation propagation.
    """
    if not _is_gaussian(prior):
        raise _not_gaussian(prior, "evidence")
    engine, jitter = chosen_engine(engine, neighbours), _as_jitter(jitter)
    if not any(data.size for data in as_data_sets(observations)):
        return jnp.zeros(())
    prior, observations = by_field(prior, observations)
    is_valid = in_range(prior=prior, observations=observations)
    engine, approximation = _engine_for(engine, prior, observations, jitter, Task("evidence")), None
    if not _is_linear_gaussian(observations):
        approximation = Approximation.of(prior, observations, engine, jitter, "evidence")
        observations = approximation.sets
    problem = Problem.of(prior, observations, engine, jitter, "evidence")
    if (row := first_dependent(problem.gaussian)) is not None:
        raise InputError(
            f"The exact datum in {problem.name([row])} repeats or follows from other exact data, "
            "so they have no finite evidence. Leave it out, or give the data noise."
        )
    found, n_data = engine.evidence(problem.gaussian), problem.gaussian.n_data
    value = _log_density(found, problem.basis, problem.first, problem.log_given, n_data)
    if is_concrete(value) and not np.isfinite(value):
        raise NotPositiveDefiniteError(
            "The data's covariance is not positive definite, or the engine's solve did not "
            "converge. Check the covariance model, add a nugget, or give the data noise."
        )
    value = value if approximation is None else value + approximation.log_ratio()
    return as_log_evidence(_or_nan(value, is_valid))


@quick_jit
def _log_density(
    found: Evidence, basis: Basis, first: Array | None, log_given: Array, n_data: int
) -> Array:
    n_masked = 0 if first is None else jnp.sum(first != jnp.arange(n_data))
    log_determinant = found.log_determinant - n_masked * np.log(MASKED) - 2 * log_given
    freedom = n_data - n_masked - basis.start.size
    return -(restricted(basis, found.gram) + log_determinant + freedom * np.log(2 * np.pi)) / 2


def held_out(
    prior: Prior, observations: tuple[Observations, ...], block: np.ndarray, engine: Engine
) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """Each datum less its prediction from the other blocks, and the deviation of that error.

    Both are NaN where the other blocks do not determine the trend and nuisance amplitudes. An exact
    datum that is given twice is left out, and predicted, as one. Data that are non-linear or
    heavy-tailed keep the linearisation that all data give.
    """
    is_valid = in_range(prior=prior, observations=observations)
    return _or_nan(_held_out(prior, observations, block, engine), is_valid)


def _held_out(
    prior: Prior, observations: tuple[Observations, ...], block: np.ndarray, engine: Engine
) -> tuple[Array, Array]:
    if isinstance(prior, CopulaPrior):
        return held_out_copula(prior, observations, block, engine, JITTER)
    if not _is_gaussian(prior):
        raise _not_gaussian(prior, "cross-validation")
    engine = _engine_for(engine, prior, as_data_sets(observations), JITTER, Task("held_out"))
    if _is_linear_gaussian(observations):
        return left_out(prior, observations, block, engine, JITTER)
    found = Approximation.of(prior, observations, engine, JITTER, "held_out")
    return found.held_out(*left_out(prior, found.sets, block, engine, JITTER))


def chosen_engine(engine: EngineChoice, neighbours: int | None) -> Engine:
    """The engine that these two arguments name between them."""
    if engine is None or (isinstance(engine, str) and engine == Auto.name):
        return Auto() if neighbours is None else Neighbourhood(neighbours)
    if isinstance(engine, str) and engine in _BY_NAME:
        engine = _BY_NAME[engine]()
    if not isinstance(engine, Engine):
        raise InputError(
            f"engine must be an engine, such as engines.Neighbourhood(30), or one of "
            f"{list(_BY_NAME)}, not {engine!r}."
        )
    if neighbours is not None:
        raise InputError(
            "Give engine= or neighbours=, not both: neighbours=K is short for "
            "engine=engines.Neighbourhood(K)."
        )
    return engine


def _or_nan(result: Any, is_valid: Any) -> Any:
    """Under `jit` and `vmap`, a parameter out of its range spoils the means of what follows."""
    if is_concrete(is_valid):
        return result
    factor = jnp.where(is_valid, 1.0, np.nan)

    def spoiled(part: Any) -> Any:
        is_kriged = isinstance(part, KrigedPosterior)
        return eqx.tree_at(lambda x: x.mean, part, factor * part.mean) if is_kriged else part

    if isinstance(result, Posterior):
        return jax.tree.map(spoiled, result, is_leaf=lambda x: isinstance(x, KrigedPosterior))
    return jax.tree.map(lambda x: factor * x, result)


def _not_gaussian(prior: Prior, what: str) -> InputError:
    return UnsupportedError(
        f"The data of a {type(prior).__name__} are not Gaussian, so they have no closed-form "
        f"{what}. Use Prior(grid, covariance, mean); for point data under a CopulaPrior, also "
        "prior.latent().prior with prior.to_latent(data)."
    )


def _as_jitter(jitter: float) -> float:
    if not 0 < jitter < 1e-2:
        raise InputError(f"jitter must lie between 0 and 0.01, but is {jitter}.")
    return float(jitter)
