"""Holding a remainder to the data while it is drawn.

The network sees the data only through the kriging mean nearby, so it fits them loosely. A full
Gaussian update after each step would count them twice. These updates remove only the share of the
misfit that exceeds the noise, and never go further than the Gaussian one would.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float
from scipy import sparse

from jsdssim._checks.arrays import constant
from jsdssim.patterns.stencil import Weights

_BAND = 40
_WEAKEST_GAIN = 0.05
_ERROR_VARIANCE = 16.0  # of the denoised field in the data's directions, over that of the noise
_ITERATIONS = 4


class Modes(NamedTuple):
    """Integral data as `values = gains * (modes @ remainder) + noise`, with unit noise.

    The modes are orthonormal. They are sorted by gain into bands, each judged by its own misfit.
    """

    modes: Float[Array, "bands*band n"]
    gains: Float[Array, "bands band"]
    values: Float[Array, "bands band"]

    @classmethod
    def of(cls, matrix: Float[np.ndarray, "r n"], values: Float[np.ndarray, " r"]) -> "Modes":
        rotation, gains, modes = scipy.linalg.svd(matrix, full_matrices=False)
        count = max(1, int(np.sum(gains > _WEAKEST_GAIN)))
        bands = -(-count // _BAND)
        width = -(-count // bands)

        def padded(rows: np.ndarray) -> np.ndarray:
            zeros = np.zeros((bands * width - count, *rows.shape[1:]))
            return np.concatenate([rows[:count], zeros], dtype=np.float32)

        by_band = (padded(part).reshape(bands, width) for part in (gains, values @ rotation))
        return cls(constant(padded(modes)), *map(constant, by_band))

    def pulled(self, remainder: Float[Array, " n"], level: Array) -> Float[Array, " n"]:
        residual = self.values - self.gains * (self.modes @ remainder).reshape(self.gains.shape)
        real, error = self.gains > 0, _error_variance(level)
        gain = jnp.minimum(
            _excess(residual, self.values, real.sum(axis=1)) / jnp.where(real, self.gains, 1),
            error * self.gains / (error * self.gains**2 + 1),
        )
        return remainder + (gain * residual).ravel() @ self.modes


class Places(NamedTuple):
    """Point data as `values = rows(remainder) + noise`, with unit noise."""

    rows: Weights
    values: Float[Array, " m"]

    @classmethod
    def of(cls, matrix: sparse.csr_array, values: np.ndarray, deviation: np.ndarray) -> "Places":
        whitened = constant(np.float32(values / deviation))
        return cls(Weights.of_matrix(matrix, 1 / deviation), whitened)

    def pulled(self, remainder: Float[Array, " n"], level: Array) -> Float[Array, " n"]:
        predicted, transpose = jax.vjp(lambda field: self.rows(field[:, None])[:, 0], remainder)
        residual, error = self.values - predicted, _error_variance(level)
        diagonal = 1 + error * jnp.sum(self.rows.values**2, axis=1)
        weights, _ = cg(
            lambda w: w + error * self.rows(transpose(w)[0][:, None])[:, 0],
            residual,
            maxiter=_ITERATIONS,
            M=lambda w: w / diagonal,
        )
        share = _excess(residual, self.values, residual.size)
        return remainder + share * error * transpose(weights)[0]


Constraint = Modes | Places


def _error_variance(level: Array) -> Array:
    return _ERROR_VARIANCE * level**2 / (1 + level**2)


def _excess(residual: Array, of_kriging: Array, count: Array | int) -> Array:
    """The share of a residual that is more than the noise, and than what kriging leaves."""
    allowed = jnp.maximum(jnp.sum(of_kriging**2, axis=-1), count)[..., None]
    squares = jnp.sum(residual**2, axis=-1, keepdims=True)
    return 1 - jnp.sqrt(allowed / jnp.maximum(squares, allowed))
