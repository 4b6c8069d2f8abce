"""Small kriging systems that the host hands out, to programs that serve problems of any size."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jsdssim._runtime.parts import CACHED_FLOATS, in_parts
from jsdssim.covariance import Covariance
from jsdssim.engines.neighbourhood.kriging import VECTOR, Members, solve_with
from jsdssim.engines.neighbourhood.tree import NONE
from jsdssim.geometry import Sites, chord
from jsdssim.geometry.sites import SHORT_CHORD

_NARROWEST = 32
_FEWEST_SITES = 2**16

Solved = tuple[np.ndarray, np.ndarray]


def krige_on_host(
    model: Covariance,
    sites: Sites,
    targets: np.ndarray,
    neighbours: np.ndarray,
    jitter: float,
    noise: Any = 0.0,
) -> Solved:
    """As `krige`. The sites are filled up to a power of two, which is all that compiles."""
    k, size = neighbours.shape[1], max(1 << (sites.size - 1).bit_length(), _FEWEST_SITES)

    def filled(leaf: Any) -> Array:
        whole = np.zeros((size, *leaf.shape[1:]), leaf.dtype)
        whole[: sites.size] = leaf
        return jax.device_put(whole)

    def numbers_of(some: slice) -> np.ndarray:
        numbers = np.full((some.stop - some.start, _filling(k) + k + 1), NONE, np.int32)
        numbers[:, _filling(k) : -1], numbers[:, -1] = neighbours[some], targets[some]
        return numbers

    tables = jax.tree.map(filled, (sites, np.broadcast_to(noise, sites.size)))
    return _in_parts(_of_numbers, (model, jitter, *tables), numbers_of, *neighbours.shape)


def solve_on_host(
    model: Covariance, members_of: Callable[[slice], Members], count: int, k: int, jitter: float
) -> Solved:
    """`solve` for `count` targets with `k` others each, whom NumPy gathers."""
    return _in_parts(
        _by_tiles, (model, jitter), lambda some: members_of(some).filled(_filling(k)), count, k
    )


def _filling(k: int) -> int:
    return -(k + 1) % VECTOR


def _in_parts(function: Callable, shared: tuple, rows_of: Callable, count: int, k: int) -> Solved:
    if not count:
        return np.zeros((0, k)), np.zeros(0)
    chunk = max(CACHED_FLOATS // max(_filling(k) + k + 1, _NARROWEST) ** 2, 1)
    weights, deviations = in_parts(function, shared, rows_of, count, chunk)
    return weights[:, _filling(k) :], deviations


def _of_numbers(given: tuple, numbers: Array) -> tuple[Array, Array]:
    model, jitter, sites, noise = given
    return _by_tiles((model, jitter), Members.of(sites, numbers, noise))


def _by_tiles(given: tuple[Covariance, float], members: Members) -> tuple[Array, Array]:
    """Only the tiles of each matrix that are on or below its diagonal are evaluated."""
    (model, jitter), (count, size) = given, members.present.shape
    rows, columns = np.tril_indices(size // VECTOR)
    tile_at = np.empty((size // VECTOR,) * 2, int)
    tile_at[rows, columns] = tile_at[columns, rows] = np.arange(rows.size)

    def side(which: np.ndarray, shape: tuple[int, int]) -> Sites:
        def of(leaf: Array) -> Array:
            tiled = leaf.reshape(count, -1, *shape, *leaf.shape[2:])
            return tiled.take(which, axis=1, mode="clip")

        return jax.tree.map(of, members.sites)

    sides, xyz = (side(rows, (1, VECTOR)), side(columns, (VECTOR, 1))), members.sites.xyz
    are_near = jnp.all(~members.present | (chord(xyz, xyz[:, -1:]) <= SHORT_CHORD / 2))
    zeros = partial(jnp.zeros, (count, rows.size, VECTOR, VECTOR))
    # In a branch, or XLA would evaluate a tile anew for each place that it is copied to.
    tiles = jax.lax.cond(
        members.present.any(),
        lambda: zeros() + model._pair_nearby(*sides, are_near),
        zeros,
    )
    lower = tiles.take(tile_at, axis=1, mode="clip").transpose(0, 1, 4, 2, 3)
    return jax.vmap(partial(solve_with, jitter=jitter))(lower.reshape(count, size, size), members)
