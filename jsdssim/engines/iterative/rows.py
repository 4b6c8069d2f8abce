"""Integral data as a few orthogonal rows on the nodes, for fields that are not Gaussian.

A kriging update of such a field has a covariance that is rescaled node by node, which no
preconditioner by order can follow in the coefficients. It is solved among these rows instead, where
the rescaling alone sets the number of steps, and where a step does not touch the data.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim.engines.iterative import rings
from jsdssim.engines.iterative.assembly import Assembled
from jsdssim.engines.iterative.preconditioners import Preconditioner, Whole
from jsdssim.engines.iterative.spectrum import colour, with_degree
from jsdssim.engines.iterative.system import System
from jsdssim.engines.solver import conjugate_gradients, dots
from jsdssim.geometry import Grid

# Any weights give a move of the right form, and Gauss-Newton tests where it leads.
_UPDATE_TOLERANCE, _UPDATE_STEPS = 0.02, 300
_LATENT_SCALE = 1e4


class RingTransform(eqx.Module):
    """Harmonic transforms of one layer on a Gauss-Legendre grid, from stored tables."""

    table: Float[Array, "order ring degree"]
    waves: Float[Array, "order 2 meridian"]
    weights: Float[Array, "n 1"]

    @classmethod
    def of(cls, grid: Grid, max_degree: int) -> "RingTransform":
        assert grid.rings is not None
        n_lon = grid.rings[1]
        angles = np.outer(np.arange(max_degree + 1), np.radians(np.asarray(grid.lon)[:n_lon]))
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        table = rings.table_at(grid.lat[::n_lon], max_degree)
        return cls(table, jnp.asarray(waves), grid.weights[:, None])

    def cut(self, max_degree: int) -> "RingTransform":
        kept = slice(max_degree + 1)
        return RingTransform(self.table[kept, :, kept], self.waves[kept], self.weights)

    def __call__(self, coefficients: Array) -> Float[Array, "n k"]:
        fourier = jnp.einsum("mrn,mnsk->mrsk", self.table, coefficients[:, :, :, 0])
        return jnp.einsum("mrsk,msj->rjk", fourier, self.waves).reshape(len(self.weights), -1)

    def adjoint(self, fields: Float[Array, "n k"]) -> Array:
        on_rings = fields.reshape(self.table.shape[1], -1, fields.shape[1])
        fourier = jnp.einsum("rjk,msj->mrsk", on_rings, self.waves)
        return jnp.einsum("mrn,mrsk->mnsk", self.table, fourier)[:, :, :, None]

    @property
    def norms(self) -> np.ndarray:
        """The factors that turn the `adjoint` of fields times `weights` into their coefficients."""
        return ((2 * np.arange(len(self.table)) + 1) / (4 * np.pi))[:, None, None, None]


class HarmonicRows(eqx.Module):
    """Rows F on a field's coefficients z with Fᵀ F near Gᵀ R⁻¹ G, and the latent covariance.

    Attributes
    ----------
    factor
        F. It is exact if the system is preconditioned as a whole.
    signal
        The squared length of each row.
    scale
        The factors from the field's weighted sums to z.
    """

    factor: Preconditioner
    signal: Array
    scale: Array
    seen: RingTransform
    latent: Assembled
    drawn: RingTransform

    @classmethod
    def of(cls, system: System, latent: Assembled, transform: RingTransform) -> "HarmonicRows":
        design = system.design
        build = design.whole if isinstance(system.preconditioner, Whole) else design.by_order
        factor, seen = build(_orthogonal_rows), transform.cut(len(design.root) - 1)
        signal = factor(factor.transposed(jnp.ones((*design.shape, 1))))
        scale = seen.norms / design.root[..., None]
        return cls(factor, signal, scale, seen, latent, transform.cut(len(latent.root) - 1))

    def coefficients(self, field: Float[Array, " n"]) -> Array:
        """The z of a field."""
        return self.scale * self.seen.adjoint(self.seen.weights * field[:, None])

    def __call__(self, field: Float[Array, " n"]) -> Float[Array, " rows"]:
        return self.factor(self.coefficients(field)).ravel()

    def updater(self, slope: Array, tempering: Array) -> Callable[[Array], tuple[Array, Array]]:
        """From residuals to the latent field's move and the rows' weights."""
        spread = jnp.sqrt(self.signal + tempering)

        def move_of(weights: Array) -> Array:
            sums = self.seen(self.scale * self.factor.transposed(weights))
            return self._latent_covariance(slope[:, None] * self.seen.weights * sums)[:, 0]

        def system(scaled: Array) -> Array:
            weights = scaled / spread
            image = self.factor(self.coefficients(slope * move_of(weights))) + tempering * weights
            return image / spread

        def update(residual: Array) -> tuple[Array, Array]:
            right = residual.reshape(spread.shape) / spread
            tolerance = _UPDATE_TOLERANCE * jnp.sqrt(dots(right, right))
            found = conjugate_gradients(system, lambda x: x, right, tolerance, _UPDATE_STEPS)
            return move_of(found.value / spread), (found.value / spread).ravel()

        return update

    def _latent_covariance(self, fields: Array) -> Array:
        root = self.latent.root
        return self.drawn(
            colour(root, given_data(self.latent, colour(root, self.drawn.adjoint(fields))))
        )


def given_data(latent: Assembled, white: Array) -> Array:
    """The posterior covariance of the coefficients of unit prior variance, times `white`."""
    system = latent.system
    if not system.design.syntheses:
        return white
    size = len(system.design.root)
    seen = with_degree(white, size - 1)
    unit = jnp.sqrt(dots(seen, system.approximate_inverse(seen))) / _LATENT_SCALE
    solved = unit * system.solve(seen / jnp.where(unit > 0, unit, 1.0)).value
    return white.at[:size, :size].set(solved)


def _orthogonal_rows(information: Array) -> Array:
    signal, axes = jnp.linalg.eigh(information)
    return jnp.sqrt(jnp.maximum(signal, 1e-6 + 1e-15 * signal[-1]))[:, None] * axes.T
