"""Cutting integral data down to as few rows as hold their signal."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jsdssim._checks.arrays import is_eager, on_device
from jsdssim._runtime.host import require_host_memory
from jsdssim.engines.compression import compress, is_compressed, row_blocks, whitened_rows
from jsdssim.engines.problem import IntegralData

_KEEP_ALL = 256
_BLOCK_ROWS = 1024
_NEGLIGIBLE = 0.1  # A bound on signal over noise that is reached only by a perfectly aligned field.


class Reduced(NamedTuple):
    """Data with unit noise.

    `unexplained` is the Gram matrix of the columns in the rows that were left out, and `log_noise`
    the log determinant of the noise that was divided out.
    """

    matrix: Float[Array, "r n"]
    columns: Float[Array, "r c"]
    unexplained: Float[Array, "c c"]
    log_noise: Float[Array, ""]


def reduce(sets: tuple[IntegralData, ...], deviation: Array, jitter: float) -> Reduced:
    """Whiten the data, and rotate them so that rows without signal can be left out."""
    if sum(data.size for data in sets) > _KEEP_ALL and is_eager(sets, deviation):
        return Reduced(*on_device(_reduce_on_host(sets, deviation, jitter)))
    # The number of rows cannot depend on traced values, so only lossless steps are taken.
    rows, log_noise = zip(*(_lossless(data, deviation, jitter) for data in sets), strict=True)
    matrix, columns = jnp.split(jnp.vstack(rows), [deviation.size], axis=1)
    return Reduced(matrix, columns, jnp.zeros((columns.shape[1],) * 2), jnp.stack(log_noise).sum())


def _lossless(data: IntegralData, deviation: Array, jitter: float) -> tuple[Array, Array]:
    if is_compressed(data):
        return compress(data, deviation, jitter)
    return whitened_rows(data, jnp.arange(data.size), deviation, jitter)


def _reduce_on_host(sets: tuple[IntegralData, ...], deviation: Array, jitter: float) -> tuple:
    blocks = [(data, index) for data in sets for index in row_blocks(data, _BLOCK_ROWS)]
    n, n_columns = deviation.size, sets[0].columns.shape[1]
    rows, unexplained = np.zeros((0, n + n_columns)), np.zeros((n_columns, n_columns))
    log_noise, size = np.zeros(()), np.asarray(deviation)
    for data, index in blocks:
        count = len(rows) + index.size
        require_host_memory(
            4 * count * n,
            f"Keeping {count:,} independent integral data on {n:,} nodes",
            "Use a coarser grid, or fewer data.",
        )
        fresh, log_fresh = whitened_rows(data, index, deviation, jitter)
        rows, log_noise = np.vstack([rows, fresh]), log_noise + float(log_fresh)
        # The Gram matrix only proposes a rotation. Any rotation is lossless, and the rotated rows
        # themselves decide what is kept, so its poor conditioning costs no accuracy.
        scaled = rows[:, :n] * size
        rows = scipy.linalg.eigh(scaled @ scaled.T, driver="evd")[1].T @ rows
        bound = abs(rows[:, :n]) @ size
        kept = (bound > _NEGLIGIBLE / np.sqrt(len(blocks))) | (bound == bound.max())
        unexplained += rows[~kept, n:].T @ rows[~kept, n:]
        rows = rows[kept]
    return rows[:, :n], rows[:, n:], unexplained, log_noise
