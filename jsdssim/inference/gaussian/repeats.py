"""Exact data that say the same thing twice, which must count once."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import array_module, is_concrete
from jsdssim.engines.problem import KrigingProblem, PointData
from jsdssim.geometry import Sites
from jsdssim.geometry.sites import OFF_NODE, SAME_PLACE
from jsdssim.noise import Noise

MASKED = 1e100
"""The noise variance that takes a datum out of a problem whose shapes must stay as they are."""

_MOST_CHECKED = 10**8


def first_of_repeats(sites: Sites, noise: Noise, design: Float[Array, "n p"]) -> Any:
    """For each exact datum, the first exact one at its site with the same terms; else itself.

    It is None where it is known that there are no repeats.
    """
    if is_concrete(noise) and not noise.has_exact:
        return None
    own = np.arange(sites.size)
    if is_concrete(sites) and np.array_equal(_first_alike(sites, own < 0), own):
        return None
    xp = array_module(sites, noise, design)
    exact, design = xp.asarray(noise.variance) == 0, xp.asarray(design)
    first = _first_alike(sites, exact)
    alike = abs(design - design[first]) <= 1e-9 * abs(design).max(axis=0)
    first = xp.where(exact & alike.all(axis=1), first, own)
    return None if is_concrete(first) and np.array_equal(first, own) else first


def _first_alike(sites: Sites, preferred: Any) -> Any:
    """For each site the first at its point, among the `preferred` if any is."""
    xp = array_module(sites, preferred)
    places = xp.round(xp.asarray(sites.xyz) / (10 * SAME_PLACE))
    keys = xp.column_stack([places, xp.asarray(sites.layer), *jax.tree.leaves(sites.timing)])
    order = xp.lexsort((~preferred, *keys.T))
    is_new = xp.concatenate([xp.ones(1, bool), (keys[order][1:] != keys[order][:-1]).any(axis=1)])
    head = xp.maximum.accumulate(xp.where(is_new, xp.arange(order.size), 0))
    return order[head][xp.argsort(order)]


def first_dependent(problem: KrigingProblem) -> int | None:
    """The row of the first exact integral datum that other exact data imply, if one is known."""
    if any(data.timing is not None for data in problem.integral):
        return None
    if not any(data.noise.has_exact for data in problem.integral) or not is_concrete(problem):
        return None
    n, parts, numbers, first = problem.nodes.size, [], [], 0
    exact = [np.flatnonzero(np.asarray(data.noise.variance) == 0) for data in problem.sets]
    if sum(map(len, exact)) * n > _MOST_CHECKED:
        return None
    starts = np.array([nodes.start for nodes in problem.grid.slices.values()])
    for data, rows in zip(problem.sets, exact, strict=True):
        if isinstance(data, PointData):
            node, layer = np.asarray(data.sites.node), np.asarray(data.sites.layer)
            rows = rows[node[rows] != OFF_NODE]
            matrix = 1.0 * ((starts[layer] + node)[rows, None] == np.arange(n))
        else:
            with jax.ensure_compile_time_eval():
                matrix = np.asarray(data.operator.rows(jax.numpy.asarray(rows)))
        design = np.asarray(data.columns)[rows, :-1]
        sizes = np.linalg.norm(matrix, axis=1, keepdims=True)
        parts.append(np.hstack([matrix, design]) / np.where(sizes > 0, sizes, 1))
        numbers.append(first + rows)
        first += data.size
    stacked = np.vstack(parts)
    stacked /= np.maximum(
        abs(stacked).max(axis=0), np.r_[np.ones(n), np.full(problem.n_columns - 1, 1e-300)]
    )
    new = np.zeros(len(stacked))
    new[: min(stacked.shape)] = abs(np.diag(np.linalg.qr(stacked.T, mode="r")))
    return int(np.concatenate(numbers)[np.argmax(new < 1e-10)]) if (new < 1e-10).any() else None
