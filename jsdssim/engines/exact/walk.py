"""The exact engine's walk along one path.

Let L Lᵀ be the posterior covariance in path order. Row k of L is the solved kriging system of
step k: it has a fixed size and is zero past k. The kriging deviation is L[k, k], and the kriging
mean departs from the posterior mean by the sum of L[k, j] z[j] over the earlier standardised draws.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jsdssim.engines.linalg import cholesky
from jsdssim.transforms.table import Table, draw

_BLOCK = 64
_TILE = 192
# In float32 a GPU would else multiply with 10 bits.
_product = partial(jnp.matmul, precision="highest")


def padded_size(n_nodes: int) -> int:
    """The least size that divides into the walk's blocks."""
    return n_nodes + -n_nodes % -(-n_nodes // _BLOCK)


def factor_path(
    covariance: Float[Array, "n n"],
    padding: Float[Array, " n"],
    drawn: Bool[Array, " n"],
    path: Int[Array, " n"],
) -> Float[Array, "padded padded"]:
    """Lᵀ, filled up to whole blocks. Undrawn nodes and the filling stand alone."""
    filling = padded_size(path.size) - path.size
    nodes, active = jnp.pad(path, (0, filling)), jnp.pad(drawn[path], (0, filling))
    ordered = covariance.at[nodes[:, None], nodes].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )
    masked = jnp.where(active[:, None] & active, ordered, 0.0)
    diagonal = jnp.where(active, padding[nodes], 1.0)
    # LAPACK stores by columns, so that neither transpose copies.
    return cholesky((masked + jnp.eye(nodes.size) * diagonal).T).T


def padded_factor(factor: Float[Array, "n n"]) -> Float[Array, "padded padded"]:
    """Any Lᵀ, filled up as `factor_path` does."""
    return block_diag(factor, jnp.eye(padded_size(len(factor)) - len(factor)))


def walk(
    factor: Float[Array, "padded padded"],
    means: Float[Array, "n #r"],
    path: Int[Array, " n"],
    table: Table | None,
    uniforms: Float[Array, "n r"],
) -> Float[Array, "n r"]:
    """Departures from `means` at each step, for all realizations on the path at once."""
    n, n_blocks = path.size, -(-path.size // _BLOCK)
    block = len(factor) // n_blocks
    if table is None:
        return _product(factor[:n, :n].T, draw(None, means, means, uniforms, path))

    def in_blocks(array: Array, filling: float = 0) -> Array:
        widths = [(0, len(factor) - n)] + [(0, 0)] * (array.ndim - 1)
        padded = jnp.pad(array, widths, constant_values=filling)
        return padded.reshape(n_blocks, block, *array.shape[1:])

    @jax.checkpoint
    def walk_block(draws: Array, inputs: Any) -> tuple[Array, Array]:
        first, means, nodes, uniforms = inputs
        columns = jax.lax.dynamic_slice_in_dim(factor, first, block, axis=1)
        own = jax.lax.dynamic_slice_in_dim(columns, first, block).T
        carried = _carried(columns, draws, first)

        def step(latest: Array, inputs: Any) -> tuple[Array, None]:
            k, weights, expected, node, uniform = inputs
            value = draw(table, expected + _product(weights, latest), weights[k], uniform, node)
            return latest.at[k].set(value), None

        steps = jnp.arange(block), own, means + carried, nodes, uniforms
        latest = jax.lax.scan(step, jnp.zeros_like(carried), steps)[0]
        draws = jax.lax.dynamic_update_slice_in_dim(draws, latest, first, 0)
        return draws, carried + _product(own, latest)

    blocks = block * jnp.arange(n_blocks), *map(in_blocks, (means, path)), in_blocks(uniforms, 0.5)
    draws = jnp.zeros((len(factor), uniforms.shape[1]), factor.dtype)
    return jax.lax.scan(walk_block, draws, blocks)[1].reshape(draws.shape)[:n]


@jax.custom_jvp
def _carried(columns: Float[Array, "n b"], draws: Float[Array, "n r"], count: Array) -> Array:
    """`columns.T @ draws`, where all but the first `count` draws are zero. A CPU skips those."""
    if jax.default_backend() != "cpu" or len(draws) <= _TILE:
        return _product(columns.T, draws)

    def add(tile: Array, total: Array) -> Array:
        start = jnp.minimum(tile * _TILE, len(draws) - _TILE)  # The last tile overlaps, to be full.
        left, right = (jax.lax.dynamic_slice_in_dim(x, start, _TILE) for x in (columns, draws))
        is_new = start + jnp.arange(_TILE) >= tile * _TILE
        return total + _product(jnp.where(is_new, left.T, 0), right)

    zero = jnp.zeros((columns.shape[1], draws.shape[1]), draws.dtype)
    return jax.lax.fori_loop(0, -(-count // _TILE), add, zero)


@_carried.defjvp
def _carried_jvp(primals: Any, tangents: Any) -> Any:
    (columns, draws, _), (d_columns, d_draws, _) = primals, tangents
    return _product(columns.T, draws), _product(d_columns.T, draws) + _product(columns.T, d_draws)


def steps_of(factor: Array, departures: Float[Array, "n k"]) -> tuple[Array, Array]:
    """The kriging mean's departure, and the kriging variance, at each step of known walks."""
    lower = factor[: len(departures), : len(departures)].T
    deviations, draws = jnp.diag(lower), solve_triangular(lower, departures, lower=True)
    return departures - deviations[:, None] * draws, deviations**2
