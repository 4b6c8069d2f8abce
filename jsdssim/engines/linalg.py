"""Dense linear algebra that JAX lacks, or does more slowly."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float


def cholesky(matrix: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """The lower factor of a matrix that is already symmetric; NaN if it is not positive."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def inverse_factor(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L⁻¹, where L Lᵀ is the matrix."""
    return solve_triangular(cholesky(matrix), jnp.eye(len(matrix)), lower=True)


def inverse_from_factor(factor: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of `factor @ factor.T`. By halves it takes under a third of the plain work."""
    half = len(factor) // 2
    if half < 200:
        root = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
        return root.T @ root
    first, last = map(inverse_from_factor, (factor[:half, :half], factor[half:, half:]))
    link = solve_triangular(factor[:half, :half], factor[half:, :half].T, lower=True, trans="T")
    corner = -link @ last
    return jnp.block([[first - corner @ link.T, corner], [corner.T, last]])


@jax.custom_jvp
def gram_and_log_determinant(
    matrix: Float[Array, "n n"], columns: Float[Array, "n p"]
) -> tuple[Float[Array, "p p"], Float[Array, ""]]:
    """`columns.T @ inverse(matrix) @ columns` and `log det matrix`, for a positive matrix."""
    factor = cholesky(matrix)
    whitened = solve_triangular(factor, columns, lower=True)
    return whitened.T @ whitened, 2 * jnp.log(jnp.diag(factor)).sum()


@gram_and_log_determinant.defjvp
def _gram_jvp(primals: Any, tangents: Any) -> Any:
    # One inverse serves, where the derivative of the Cholesky factor would cost several.
    (matrix, columns), (d_matrix, d_columns) = primals, tangents
    factor = cholesky(matrix)
    whitened = solve_triangular(factor, columns, lower=True)
    solved = solve_triangular(factor, whitened, lower=True, trans="T")
    mixed = d_columns.T @ solved
    d_gram = mixed + mixed.T - solved.T @ (d_matrix @ solved)
    d_log = jnp.sum(inverse_from_factor(factor) * d_matrix)
    return (whitened.T @ whitened, 2 * jnp.log(jnp.diag(factor)).sum()), (d_gram, d_log)


def hartley(size: int) -> np.ndarray:
    """The orthogonal matrix of waves that diagonalises every symmetric circulant one."""
    phases = 2 * np.pi / size * np.outer(np.arange(size), np.arange(size))
    return (np.cos(phases) + np.sin(phases)) / np.sqrt(size)
