"""Integral data in the neighbourhood engine, which keeps all that they say.

The small kriging systems write the field as a linear function of independent unit draws z, one
per step. Whitened data then read y = H z + e. Each z is drawn given the data and the earlier z.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jsdssim._checks import constant, is_concrete
from jsdssim.inference.data import (
    Source,
    compress,
    log_noise_determinant,
    row_blocks,
    whitened_rows,
)
from jsdssim.inference.memory import require_memory
from jsdssim.operators import Operator

_KEEP_ALL = 256
_BLOCK_ROWS = 1024
_NEGLIGIBLE = 0.1  # A bound on signal over noise that is reached only by a perfectly aligned field.


class Reduced(NamedTuple):
    """Data with unit noise, less the prior mean's share, in as few rows as hold their signal."""

    matrix: Float[Array, "r n"]
    residual: Float[Array, " r"]
    log_offset: Float[Array, ""]


def reduce(sources: tuple[Source, ...], mean: Array, deviation: Array) -> Reduced:
    """Whiten the data, and rotate them so that rows without signal can be left out."""
    n_data = sum(source.data.size for source in sources)
    if n_data > _KEEP_ALL and is_concrete(sources, mean, deviation, jnp.zeros(())):
        rows, left_out = _reduce_on_host(sources, np.asarray(mean), np.asarray(deviation))
    else:
        # The number of rows cannot depend on traced values, so only lossless steps are taken.
        rows, left_out = jnp.vstack([_all_rows(source) for source in sources]), 0.0
        rows = rows.at[:, -1].add(-rows[:, :-1] @ mean)
    log_noise = sum(log_noise_determinant(source.data) for source in sources)
    log_offset = -(log_noise + left_out + n_data * np.log(2 * np.pi)) / 2
    return Reduced(rows[:, :-1], rows[:, -1], log_offset)


def _all_rows(source: Source) -> Array:
    assert isinstance(source.link, Operator)
    if source.compressed:
        return compress(source.data, source.link)
    return whitened_rows(source.data, source.link, jnp.arange(source.data.size))


def _reduce_on_host(
    sources: tuple[Source, ...], mean: np.ndarray, deviation: np.ndarray
) -> tuple[Array, float]:
    blocks = [(s, index) for s in sources for index in row_blocks(s.data, _BLOCK_ROWS)]
    rows, left_out = np.zeros((0, mean.size + 1)), 0.0
    for source, index in blocks:
        count = len(rows) + index.size
        require_memory(
            4 * count * mean.size,
            f"Keeping {count:,} independent integral data on {mean.size:,} nodes",
            "Use a coarser grid, or fewer data.",
        )
        assert isinstance(source.link, Operator)
        fresh = np.array(whitened_rows(source.data, source.link, index))
        fresh[:, -1] -= fresh[:, :-1] @ mean
        rows = np.vstack([rows, fresh])
        # The Gram matrix only proposes a rotation. Any rotation is lossless, and the rotated rows
        # themselves decide what is kept, so its poor conditioning costs no accuracy.
        scaled = rows[:, :-1] * deviation
        rows = scipy.linalg.eigh(scaled @ scaled.T, driver="evd")[1].T @ rows
        bound = abs(rows[:, :-1]) @ deviation
        kept = (bound > _NEGLIGIBLE / np.sqrt(len(blocks))) | (bound == bound.max())
        left_out += np.sum(rows[~kept, -1] ** 2)
        rows = rows[kept]
    return constant(rows), left_out


class Gains(NamedTuple):
    """Per block of steps, z = gain @ residual + spread @ (independent unit draws)."""

    response: Float[Array, "blocks b r"]
    gain: Float[Array, "blocks b r"]
    spread: Float[Array, "blocks b b"]
    residual: Float[Array, " r"]
    log_density: Float[Array, ""]


def block_size(n_rows: int, n_steps: int) -> int:
    """Blocks of about half the rows make the QR steps cheapest."""
    n_blocks = -(-n_steps // min(max(n_rows // 2, 32), 256))
    return -(-n_steps // n_blocks)


def gains(
    data: Reduced,
    known: Float[Array, " points"],
    targets: Int[Array, " steps"],
    neighbours: Int[Array, "steps k"],
    weights: Float[Array, "steps k"],
    deviations: Float[Array, " steps"],
    block: int,
) -> Gains:
    """Two backward sweeps: one for H, and one for each block's dependence on the data."""
    n_rows = len(data.matrix)

    def pass_back(response: Array, step: Any) -> tuple[Array, None]:
        target, neighbours, weights = step
        return response.at[neighbours].add(weights[:, None] * response[target]), None

    direct = jnp.pad(data.matrix.T, ((known.size, 1), (0, 0)))
    total = jax.lax.scan(pass_back, direct, (targets, neighbours, weights), reverse=True)[0]
    residual = data.residual - known @ total[: known.size]
    response = (deviations[:, None] * total[targets]).reshape(-1, block, n_rows)

    def absorb(root: Array, rows: Array) -> Any:
        # rootᵀ root = I + Σ h hᵀ over the later steps. That sum is too ill-conditioned to form.
        joint = jnp.block([[root, jnp.zeros((n_rows, block))], [rows, jnp.eye(block)]])
        triangle = jnp.linalg.qr(joint, mode="r")
        triangle *= jnp.sign(jnp.diag(triangle))[:, None]
        root = triangle[:n_rows, :n_rows]
        gain = solve_triangular(root, triangle[:n_rows, n_rows:]).T
        return root, (gain, triangle[n_rows:, n_rows:].T)

    root, (gain, spread) = jax.lax.scan(absorb, jnp.eye(n_rows), response, reverse=True)
    misfit = jnp.sum(solve_triangular(root, residual, trans="T") ** 2)
    log_density = data.log_offset - misfit / 2 - jnp.log(jnp.diag(root)).sum()
    return Gains(response, gain, spread, residual, log_density)
