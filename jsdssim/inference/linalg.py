"""Dense linear algebra that JAX lacks, or does more slowly."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float


def cholesky(matrix: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """The lower factor of a matrix that is already symmetric; NaN if it is not positive."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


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
    inverse_factor = solve_triangular(factor, jnp.eye(len(matrix)), lower=True)
    whitened = solve_triangular(factor, columns, lower=True)
    solved = solve_triangular(factor, whitened, lower=True, trans="T")
    mixed = d_columns.T @ solved
    d_gram = mixed + mixed.T - solved.T @ (d_matrix @ solved)
    d_log = jnp.vdot(inverse_factor.T @ inverse_factor, d_matrix)
    return (whitened.T @ whitened, 2 * jnp.log(jnp.diag(factor)).sum()), (d_gram, d_log)
