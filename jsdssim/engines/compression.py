"""Integral data with unit noise, block by block, and as few rows that say the same."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import is_concrete
from jsdssim._runtime.compiling import eagerly
from jsdssim.engines.problem import IntegralData
from jsdssim.noise.gaussian import Uniform

_BLOCK_FLOATS = 2**24


def is_compressed(data: IntegralData) -> bool:
    """Whether the data so outnumber the nodes that `compress` pays."""
    return data.size > 2 * data.operator.shape[1] and data.noise.is_independent


def row_count(data: IntegralData) -> int:
    """The number of rows that the data keep."""
    return data.operator.shape[1] + data.columns.shape[1] if is_compressed(data) else data.size


def row_blocks(data: IntegralData, most: int) -> np.ndarray:
    """Row numbers in equal blocks of at most `most`, for `whitened_rows`."""
    n_blocks = -(-data.size // most) if data.noise.is_independent else 1
    return np.arange(n_blocks * -(-data.size // n_blocks)).reshape(n_blocks, -1)


@eqx.filter_jit
def whitened_rows(
    data: IntegralData, index: Any, deviation: Float[Array, " n"], jitter: float
) -> tuple[Array, Array]:
    """Rows of `[operator, columns]` with unit noise, and their noise's log determinant.

    Numbers past the end give zeros. Exact data get the share `jitter` of the largest variance that
    a field with this `deviation` can give them.
    """
    inside, real = jnp.minimum(index, data.size - 1), index < data.size
    matrix = data.operator.rows(inside)
    bound = (abs(matrix) @ deviation) ** 2
    noise = data.noise.take(inside).invertible(jnp.where(bound > 0, jitter * bound, 1.0))
    rows = noise.whiten(real[:, None] * jnp.hstack([matrix, data.columns[inside]]))
    return rows, noise.log_determinant() - jnp.sum(jnp.where(real, 0, jnp.log(noise.variance)))


def compress(
    data: IntegralData, deviation: Float[Array, " n"], jitter: float
) -> tuple[Array, Array]:
    """As `whitened_rows` for all rows, but as a triangle with the same Gram matrix.

    It holds all that the data say of the field. Its last rows, one per column, keep the part of
    the columns that no field explains.
    """
    width = data.operator.shape[1] + data.columns.shape[1]

    @jax.checkpoint
    def absorb(triangle: Array, index: Array) -> tuple[Array, Array]:
        rows, log_noise = whitened_rows(data, index, deviation, jitter)
        return _triangle(jnp.vstack([triangle, rows])), log_noise

    blocks = row_blocks(data, max(width, _BLOCK_FLOATS // width))
    triangle, log_noise = jax.lax.scan(absorb, jnp.zeros((width, width)), blocks)
    return triangle, log_noise.sum()


def compressed_once(data: IntegralData) -> tuple[Array, Array] | None:
    """`compress` here and now, under a trace that leaves at most the noise's level open."""
    level = data.noise.level if isinstance(data.noise, Uniform) else None
    noise = data.noise if level is None else Uniform.of(1.0, data.size)
    if not is_concrete(data.operator, data.columns, noise) or noise.has_exact:
        return None
    known = IntegralData(data.operator, noise, data.columns)
    rows, log_noise = eagerly(_compress, known, np.ones(data.operator.shape[1]), 0.0)
    if level is None:
        return rows, log_noise
    return rows * jax.lax.rsqrt(level), data.size * jnp.log(level)


_compress = eqx.filter_jit(compress)


@jax.custom_jvp
def _triangle(rows: Array) -> Array:
    return jnp.linalg.qr(rows, mode="r")


@_triangle.defjvp
def _triangle_jvp(primals: Any, tangents: Any) -> Any:
    # QR's own derivative fails for rows of low rank. Only the Gram matrix is ever used, and
    # holding Q fixed gives its derivative exactly.
    basis = jnp.linalg.qr(jax.lax.stop_gradient(primals[0]))[0]
    return basis.T @ primals[0], basis.T @ tangents[0]
