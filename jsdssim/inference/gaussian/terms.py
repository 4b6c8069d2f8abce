"""Trend and nuisance terms, for every engine: generalised least squares.

An engine kriges the design's columns beside the data, and gives their Gram matrix. All else is
here. A Gaussian prior on the amplitudes counts as further rows of data that see no field.
The columns are first made orthonormal on the data, which keeps that matrix well conditioned.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jsdssim._checks.arrays import constant, is_concrete
from jsdssim._runtime.compiling import quick_jit
from jsdssim.engines.base import HeldOut
from jsdssim.engines.linalg import cholesky, inverse_factor
from jsdssim.errors import InputError

_LEAST_SEEN = 1e-9  # of a term's size on the grid, which must reach the data
_LEAST_DISTINCT = 1e-12  # of a term's size, which earlier terms must leave of it
_LEAST_PRECISION = 1e-9  # of a datum's precision, which the amplitudes must leave


class Basis(NamedTuple):
    """The design is `columns[:, :-1] @ triangle`, and `start` of those were taken from the data.

    `prior_rows` continue the columns, with unit noise.
    """

    triangle: Float[Array, "p p"]
    start: Float[Array, " p"]
    prior_rows: Float[Array, "k c"]

    @classmethod
    def of(
        cls, design: Array, residual: Array, units: Array, probes: Array, prior: Array
    ) -> tuple["Basis", Array]:
        """The basis, and the columns that an engine is to krige.

        `units` holds a typical size of each datum. `probes` is what the design would be if nothing
        cancelled on the way from the grid to the data, to tell a small response from rounding.
        `prior` is a square root of the amplitudes' prior precision.
        """
        n_rows, n_terms = design.shape
        if n_rows + len(prior) < n_terms:
            raise InputError(
                f"The data do not determine the trend and nuisance terms: {n_terms} amplitudes "
                f"cannot be had from {n_rows} data. Use fewer terms, or add data."
            )
        basis, columns, determined = _orthonormalise(design, residual, units, probes, prior)
        if is_concrete(determined) and not np.asarray(determined).all():
            raise InputError(
                f"The data do not determine trend or nuisance term {np.argmin(determined)} "
                "(counted from 0): they do not see it, or cannot tell it from earlier terms. "
                "Leave it out, add data, or give a nuisance term a prior (nuisance_deviation=)."
            )
        return basis, columns

    @classmethod
    def empty(cls) -> "Basis":
        return cls(constant(np.zeros((0, 0))), constant(np.zeros(0)), constant(np.zeros((0, 1))))

    def with_prior(self, gram: Float[Array, "c c"]) -> Float[Array, "c c"]:
        return gram + self.prior_rows.T @ self.prior_rows

    def of_design(self, amplitudes: Float[Array, " p"]) -> Float[Array, " p"]:
        """The amplitudes of the design's own columns, from those of ours beyond the start."""
        return solve_triangular(self.triangle, self.start + amplitudes)

    def patterns(self, trend: Float[Array, "n q"]) -> Float[Array, "n p"]:
        """What each column adds to the field, given the trend's patterns. Nuisance adds nothing."""
        design = jnp.pad(trend, ((0, 0), (0, self.start.size - trend.shape[1])))
        return solve_triangular(self.triangle, design.T, trans="T").T


@quick_jit
def _orthonormalise(
    design: Array, residual: Array, units: Array, probes: Array, prior: Array
) -> tuple:
    # Any basis gives the same results, so its choice carries no gradient.
    scaled, values, probes = jax.lax.stop_gradient(
        (jnp.vstack([design / units[:, None], prior]), residual / units, probes / units[:, None])
    )
    orthonormal, triangle = jnp.linalg.qr(scaled)
    own, size = jnp.linalg.norm(scaled, axis=0), jnp.linalg.norm(probes, axis=0)
    distinct = abs(jnp.diag(triangle)) > _LEAST_DISTINCT * jnp.maximum(own, size)
    determined = distinct & (own > _LEAST_SEEN * size)
    start = values @ orthonormal[: values.size]
    basis = Basis(jnp.where(determined.all(), triangle, jnp.nan), start, prior)
    columns = basis.patterns(jnp.vstack([design, prior]))
    rows = jnp.column_stack([columns, jnp.pad(residual, (0, len(prior))) - columns @ start])
    return basis._replace(prior_rows=rows[values.size :]), rows[: values.size], determined


class Amplitudes(eqx.Module):
    """The columns' amplitudes beyond the basis's start, and a square root of their covariance."""

    basis: Basis
    values: Float[Array, " p"]
    root: Float[Array, "p p"]

    def __init__(self, basis: Basis, gram: Float[Array, "c c"]) -> None:
        gram = basis.with_prior(gram)
        inverse = inverse_factor(gram[:-1, :-1])
        self.basis, self.root = basis, inverse.T
        self.values = inverse.T @ (inverse @ gram[:-1, -1])

    def effect(self, trend: Array, kriged: Float[Array, "n c"]) -> tuple[Array, Array]:
        """The field less its prior mean, and U: the amplitudes add U Uᵀ to its covariance."""
        patterns = self.basis.patterns(trend)
        left = patterns - kriged[:, :-1]
        return kriged[:, -1] + patterns @ self.basis.start + left @ self.values, left @ self.root

    def of_design(self) -> tuple[Array, Array]:
        """The amplitudes of the design's own columns, and a square root of their covariance."""
        return self.basis.of_design(self.values), solve_triangular(self.basis.triangle, self.root)


def restricted(basis: Basis, gram: Float[Array, "c c"]) -> Array:
    """The misfit that the terms leave, plus the log determinant of their precision."""
    if len(gram) == 1:
        return gram[0, 0]
    gram = basis.with_prior(gram)
    factor = cholesky(gram[:-1, :-1])
    explained = jnp.sum(solve_triangular(factor, gram[:-1, -1], lower=True) ** 2)
    pivots = jnp.diag(factor) * abs(jnp.diag(basis.triangle))
    return gram[-1, -1] - explained + 2 * jnp.log(pivots).sum()


@quick_jit
def determined_without(columns: Float[Array, "d p"], block: Array | None, n_blocks: int) -> Array:
    """For each datum, whether the other blocks tell these orthonormal columns apart.

    That is a matter of the design alone, which an approximate engine would blur.
    """
    columns = jax.lax.stop_gradient(columns)
    if block is None:
        return 1 - jnp.sum(columns**2, axis=1) > _LEAST_DISTINCT
    own = jax.ops.segment_sum(columns[:, :, None] * columns[:, None], block, n_blocks)
    return (1 - jnp.linalg.eigvalsh(own)[:, -1] > _LEAST_DISTINCT)[block]


@quick_jit
def without_block(
    found: HeldOut, basis: Basis, block: Array | None, n_blocks: int
) -> tuple[Array, Array]:
    """Each datum's error and its deviation, with the amplitudes estimated from the other blocks.

    Both are NaN where those do not determine them. Without `block`, each datum is its own.
    """
    missed, variance, gram = found.missed, found.variance, basis.with_prior(found.gram)
    if len(gram) == 1:
        return missed[:, 0], jnp.sqrt(variance)
    factor = cholesky(gram[:-1, :-1])

    def whitened(columns: Array) -> Array:
        return solve_triangular(factor, columns[..., :-1].T, lower=True).T

    reach, pull = whitened(missed), whitened(gram[-1])
    if block is None:
        left = 1 - jnp.sum(reach**2, axis=1) / variance
        left = jnp.where(left > _LEAST_PRECISION, left, jnp.nan)
        return (missed[:, -1] - reach @ pull) / left, jnp.sqrt(variance / left)

    right = jnp.column_stack([whitened(found.right), found.right[:, -1]])
    own = jax.ops.segment_sum(whitened(found.left)[:, :, None] * right[:, None], block, n_blocks)
    rest = jnp.linalg.cholesky(jnp.eye(pull.size) - own[..., :-1])
    determined = jnp.diagonal(rest, axis1=1, axis2=2).min(axis=1) ** 2 > _LEAST_PRECISION
    unit = jnp.broadcast_to(jnp.eye(pull.size), rest.shape)
    inverse = (
        solve_triangular(rest, unit, lower=True) * jnp.where(determined, 1, jnp.nan)[:, None, None]
    )
    spread = jnp.einsum("dpq,dq->dp", inverse[block], reach)
    amplitudes = jnp.einsum("bpq,bq->bp", inverse, pull - own[..., -1])
    errors = missed[:, -1] - jnp.sum(spread * amplitudes[block], axis=1)
    return errors, jnp.sqrt(variance + jnp.sum(spread**2, axis=1))
