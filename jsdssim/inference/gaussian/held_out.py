"""Cross-validation of linear data with Gaussian noise, in closed form."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import array_module, constant
from jsdssim.engines import Engine
from jsdssim.inference.gaussian.problem import Problem
from jsdssim.inference.gaussian.terms import determined_without, without_block
from jsdssim.model import Observations, Prior


def left_out(
    prior: Prior,
    observations: tuple[Observations, ...],
    block: np.ndarray,
    engine: Engine,
    jitter: float,
) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """Each datum less its prediction from the other blocks, and the deviation of that error."""
    problem = Problem.of(prior, observations, engine, jitter, "held_out")
    rows, n_blocks = problem.rows_as_given(), int(block.max()) + 1
    by_row = block[np.argsort(rows)]
    found = engine.held_out(problem.gaussian, by_row)
    labels = None if n_blocks == block.size else constant(by_row)
    errors, deviations = without_block(found, problem.basis, labels, n_blocks)
    if problem.n_terms:
        columns = problem.gaussian.columns[:, :-1] / problem.units[:, None]
        determined = determined_without(columns, labels, n_blocks)
        errors, deviations = jnp.where(determined, jnp.stack([errors, deviations]), jnp.nan)
    xp = array_module(errors, problem.first)
    rows = rows if problem.first is None else xp.asarray(problem.first)[rows]
    return xp.asarray(errors)[rows], xp.asarray(deviations)[rows]
