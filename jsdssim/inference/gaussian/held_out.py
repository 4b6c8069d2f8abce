"""Cross-validation of linear data with Gaussian noise, in closed form."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import array_module, constant
from jsdssim._runtime.compiling import quick_jit
from jsdssim.engines import Engine
from jsdssim.engines.base import HeldOut
from jsdssim.inference.gaussian.problem import Problem
from jsdssim.inference.gaussian.terms import Basis, determined_without, without_block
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
    if not problem.n_terms:
        xp = array_module(found)
        errors, deviations = xp.asarray(found.missed)[:, 0], xp.sqrt(xp.asarray(found.variance))
    else:
        labels = None if n_blocks == block.size else constant(by_row)
        terms = problem.basis, [data.columns for data in problem.gaussian.sets], problem.units
        errors, deviations = _with_terms(found, *terms, labels, n_blocks)
    xp = array_module(errors, problem.first)
    rows = rows if problem.first is None else xp.asarray(problem.first)[rows]
    return xp.asarray(errors)[rows], xp.asarray(deviations)[rows]


@quick_jit
def _with_terms(
    found: HeldOut, basis: Basis, columns: list[Array], units: Array, block: Any, n_blocks: int
) -> tuple[Array, Array]:
    errors, deviations = without_block(found, basis, block, n_blocks)
    if not basis.start.size:
        return errors, deviations
    determined = determined_without(jnp.vstack(columns)[:, :-1] / units[:, None], block, n_blocks)
    return jnp.where(determined, errors, jnp.nan), jnp.where(determined, deviations, jnp.nan)
