"""Small kriging systems, all of one size and solved side by side."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jsdssim.covariance import Covariance
from jsdssim.geometry import Sites
from jsdssim.inference.linalg import cholesky
from jsdssim.inference.neighbourhood.search import NONE

_CHUNK_FLOATS = 2**18
_IDENTICAL = 1e-14


def krige(
    covariance: Covariance,
    sites: Sites,
    noise_variance: Float[Array, " entries"],
    targets: Int[Array, " n"],
    neighbours: Int[Array, "n k"],
    jitter: float,
) -> tuple[Float[Array, "n k"], Float[Array, " n"]]:
    """Each target's kriging weights on its neighbours, and its kriging deviation."""
    covariance = covariance.prepared()
    n, k = neighbours.shape

    def solve(members: Array) -> tuple[Array, Array]:
        present = members != NONE
        members = jnp.where(present, members, members[-1])
        near = sites[members]
        signal = covariance.pair(near[:, None], near[None, :])
        variance, noise = jnp.diag(signal), noise_variance[members]
        present &= variance + noise > 0
        diagonal = jnp.where(present, jnp.maximum(noise, jitter * variance), 1.0)
        factor = cholesky(jnp.where(present[:, None] & present, signal, 0) + jnp.diag(diagonal))
        # The last row of the inverse factor is (-weights, 1) / deviation.
        last = solve_triangular(factor, np.eye(k + 1)[-1], lower=True, trans="T")
        deviation = factor[-1, -1]

        # A target that repeats an exact datum or another node copies it, and is not drawn.
        total = variance + noise
        same = present[:-1] & (
            total[:-1] + total[-1] - 2 * signal[-1, :-1] <= _IDENTICAL * total[-1]
        )
        copies = same.any() & (noise[-1] == 0)
        weights = jnp.where(copies, jnp.arange(k) == same.argmax(), -last[:-1] * deviation)
        return weights, jnp.where(copies | ~present[-1], 0.0, deviation)

    n_chunks = -(-n * (k + 1) ** 2 // _CHUNK_FLOATS)
    size = -(-n // n_chunks)
    members = jnp.column_stack([neighbours, targets])
    chunks = jnp.pad(members, ((0, -n % size), (0, 0))).reshape(-1, size, k + 1)
    weights, deviations = jax.lax.map(jax.checkpoint(jax.vmap(solve)), chunks)
    return weights.reshape(-1, k)[:n], deviations.ravel()[:n]
