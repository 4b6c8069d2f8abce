"""The latent field's covariance P, in the form in which J P Jᵀ is quickest to build."""

from itertools import pairwise

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import is_concrete
from jsdssim.engines.linalg import hartley

_ROUNDING = 1e-11  # In prior variances.
_STRIP_ROWS, _MOST_STRIPS = 200, 4


class LatentCovariance(eqx.Module):
    """P. A subclass defines `times`, or the two other methods if it has a quicker way."""

    def times(self, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
        raise NotImplementedError

    def projected(self, rows: Float[Array, "r n"]) -> tuple[Float[Array, "r n"], Array]:
        """For J, a matrix G such that `finished(w G)` is w J P, and the lower half of J P Jᵀ."""
        gain = self.times(rows.T).T
        return gain, _lower_product(gain, rows)

    def finished(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        return vector


class WholeCovariance(LatentCovariance):
    """Any covariance, as a matrix."""

    matrix: Float[Array, "n n"]

    def times(self, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return (columns.T @ self.matrix).T


class WithTerms(LatentCovariance):
    """That of the field and of its terms' amplitudes, which follow the nodes."""

    simple: LatentCovariance
    terms: Float[Array, "n+p p"]

    def projected(self, rows: Float[Array, "r n"]) -> tuple[Float[Array, "r n+p"], Array]:
        (gain, system), seen = self.simple.projected(rows), rows @ self.terms[: rows.shape[1]]
        return jnp.hstack([gain, seen]), system + seen @ seen.T

    def finished(self, vector: Float[Array, " n+p"]) -> Float[Array, " n+p"]:
        p = self.terms.shape[1]
        return jnp.pad(self.simple.finished(vector[:-p]), (0, p)) + self.terms @ vector[-p:]


class RingCovariance(LatentCovariance):
    """One that a turn about the polar axis leaves unchanged: it couples no two waves in longitude.

    P is F Fᵀ, where F applies one of `roots` to each wave and then sums the `waves`.
    """

    waves: Float[Array, "lon wave"]
    roots: Float[Array, "wave ring ring"]

    def projected(self, rows: Float[Array, "r n"]) -> tuple[Float[Array, "r n"], Array]:
        n_waves, n_rings, _ = self.roots.shape
        by_wave = (self.waves.T @ rows.reshape(-1, n_waves).T).reshape(n_waves, -1, n_rings)
        half = (by_wave @ self.roots).swapaxes(0, 1).reshape(rows.shape)
        return half, _lower_product(half, half)

    def finished(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        by_wave = jnp.einsum("wik,wk->iw", self.roots, vector.reshape(len(self.roots), -1))
        return (by_wave @ self.waves.T).ravel()


def latent_covariance(matrix: Float[Array, "n n"], lat: Float[Array, " n"]) -> LatentCovariance:
    """By waves if the nodes lie on full rings and the matrix allows it, as without point data."""
    if is_concrete(matrix, lat):
        n_lon = int(np.argmax(np.asarray(lat) != np.asarray(lat)[0])) or lat.size
        if n_lon > 1 and lat.size % n_lon == 0:
            blocks = np.asarray(matrix).reshape(-1, n_lon, lat.size // n_lon, n_lon)
            if _is_circulant(blocks):
                return _by_waves(blocks[:, 0])
    return WholeCovariance(matrix)


def _lower_product(left: Float[Array, "r n"], right: Float[Array, "r n"]) -> Float[Array, "r r"]:
    """`left @ right.T`, without most of what lies above the diagonal."""
    size = len(left)
    edges = np.linspace(0, size, min(size // _STRIP_ROWS + 1, _MOST_STRIPS) + 1).astype(int)
    strips = (left[start:end] @ right[:end].T for start, end in pairwise(edges))
    return jnp.vstack([jnp.pad(strip, ((0, 0), (0, size - strip.shape[1]))) for strip in strips])


def _is_circulant(blocks: Float[np.ndarray, "ring lon ring lon"]) -> bool:
    """Whether it depends on two longitudes only by their distance round a full circle."""
    first, steps = blocks[:, 0], np.arange(blocks.shape[1])
    lags = abs(steps[:, None] - steps)
    lags = np.minimum(lags, steps.size - lags)
    return all(abs(blocks[:, step] - first[..., lags[step]]).max() <= _ROUNDING for step in steps)


def _by_waves(first: Float[np.ndarray, "ring ring lon"]) -> RingCovariance:
    steps = np.arange(first.shape[2])
    phases = 2 * np.pi / steps.size * np.outer(steps, steps)
    variances, modes = np.linalg.eigh(np.moveaxis(first @ np.cos(phases), 2, 0))
    return RingCovariance(
        *jax.device_put((hartley(steps.size), modes * np.sqrt(variances.clip(0))[:, None]))
    )
