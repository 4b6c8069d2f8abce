"""The evidence and the cross-validation of many point data: each datum kriged from its cells."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jsdssim._checks.arrays import array_module, constant, on_device
from jsdssim._runtime.compiling import quick_jit
from jsdssim.covariance import Covariance
from jsdssim.engines.base import Evidence, HeldOut
from jsdssim.engines.neighbourhood.cells import Cells, Sums, View
from jsdssim.engines.neighbourhood.kriging import Members, side_by_side, solve
from jsdssim.engines.neighbourhood.point_kriging import solved
from jsdssim.engines.problem import KrigingProblem


def evidence(problem: KrigingProblem, k: int, cells: Cells | None = None) -> Evidence:
    """Each datum given those of lower rank, which is Vecchia's approximation with cell means."""
    cells = Cells.of(problem) if cells is None else cells
    rows, log_determinant = _whitened(problem.covariance, cells, cells.earlier(k), problem.jitter)
    return Evidence(rows.T @ rows, log_determinant)


def held_out(problem: KrigingProblem, block: np.ndarray, k: int) -> HeldOut:
    cells, model, jitter = Cells.of(problem), problem.covariance, problem.jitter
    xp = array_module(cells.tree.order)
    order = xp.asarray(cells.tree.order)
    ranked, rank = on_device((xp.asarray(block)[order], xp.argsort(order)))
    missed, deviation = _missed(model, cells, cells.outside(ranked, k), jitter, ranked)
    gram, weights = constant(np.zeros((1, 1))), missed
    if problem.n_columns > 1 and block.max() + 1 < block.size:
        gram, weights = solved(problem, cells, k)
    elif problem.n_columns > 1:
        gram, weights = evidence(problem, k, cells).gram, missed / deviation[:, None] ** 2
    return _in_order(rank, missed, deviation, gram, weights)


@jax.jit
def _in_order(rank: Array, missed: Array, deviation: Array, gram: Array, weights: Array) -> HeldOut:
    return HeldOut(missed[rank], deviation[rank] ** 2, gram, weights[rank], missed[rank])


@quick_jit
def _whitened(model: Covariance, cells: Cells, view: View, jitter: float) -> tuple[Array, Array]:
    missed, deviation = _missed(model, cells, view, jitter, None)
    # An exact datum on top of another says nothing new of the field, only of nuisance terms.
    sites = cells.data.sites
    least = jnp.sqrt(jitter * model.prepared().pair(sites, sites))
    deviation = jnp.where(deviation == 0, least, deviation)
    return missed / deviation[:, None], 2 * jnp.log(deviation).sum()


@quick_jit
def _missed(
    model: Covariance, cells: Cells, view: View, jitter: float, block: Array | None
) -> tuple[Array, Array]:
    model, data = model.prepared(), cells.data
    sums = Sums(cells, model, values=True, block=block)

    def one(rank: Array, view: View) -> tuple[Array, Array]:
        members, values = sums.members(view, rank)
        own = Members.of(data.sites, rank[None], data.noise.variance)
        weights, deviation = solve(model, members.then(own), jitter)
        return data.columns[rank] - weights @ values, deviation

    width = view.near.shape[1] + view.cells.shape[1]
    return side_by_side(one, width, jnp.arange(data.size), view)
