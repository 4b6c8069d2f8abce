"""Fitting draws of a latent field to integral data on a function of it, in harmonics."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jsdssim.covariance import Spectral
from jsdssim.engines.iterative.assembly import Assembled, Settings, assemble
from jsdssim.engines.iterative.fields import by_layer
from jsdssim.engines.iterative.rows import HarmonicRows, RingTransform, given_data
from jsdssim.engines.iterative.spectrum import colour
from jsdssim.engines.iterative.system import System, in_groups
from jsdssim.engines.warped import DenseFitter, Fitter, WarpedData
from jsdssim.engines.warped.base import MOST_MISFIT, Descent, Draw, Fitted, first_tempering
from jsdssim.engines.warped.covariance import LatentCovariance
from jsdssim.geometry import Grid
from jsdssim.harmonics.transforms import on_grid

_MOST_ROUNDS = 20
_TYPICAL_DRAWS = 16


def fitter_of(data: WarpedData, latent: Assembled, settings: Settings) -> Fitter:
    """Rows in harmonics need exact transforms, and have no room for terms."""
    (grid,) = data.problem.grid.grids
    if grid.kind == "gauss_legendre" and data.terms is None and data.problem.n_columns == 1:
        return HarmonicFitter.of(data, latent, settings)
    return DenseFitter.of(data, _SpectralCovariance(latent, grid))


class _SpectralCovariance(LatentCovariance):
    latent: Assembled
    grid: Grid

    def times(self, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
        root = self.latent.root

        def at_nodes(white: Array) -> Array:
            return on_grid(self.grid, by_layer(colour(root, white))[0]).T

        def of_some(some: Array) -> Array:
            zero = jnp.zeros((len(root), len(root), 2, 1, some.shape[1]))
            return at_nodes(given_data(self.latent, *jax.vjp(at_nodes, zero)[1](some)))

        return in_groups(of_some, columns)


class HarmonicFitter(Fitter):
    """Fits a draw to a few rows that approximate the data, whose values it then corrects.

    `system` is that of a Gaussian field with the spectrum of these fields. Solved for the gradient
    that the rows leave unexplained, it says what their values should have been. If the rows are
    exact, one round is enough.
    """

    system: System
    rows: HarmonicRows
    data: list[Float[Array, "n_data 1"]]
    mean: Float[Array, ""]

    @classmethod
    def of(cls, data: WarpedData, latent: Assembled, settings: Settings) -> "HarmonicFitter":
        problem, (grid,) = data.problem, data.problem.grid.grids
        rings = RingTransform.of(grid, max(len(latent.root) - 1, grid.max_degree))
        typical = Spectral(_typical_spectrum(data, latent, rings))
        system = assemble(dataclasses.replace(problem, covariance=typical), settings).system
        values = system.design.whiten([each.columns for each in problem.integral])
        return cls(data.transform, system, _harmonic_rows(system, latent, rings), values, data.mean)

    def noise(self, key: Key[Array, ""]) -> Array:
        keys = jax.random.split(key, len(self.data))
        errors = [jax.random.normal(k, part.shape) for k, part in zip(keys, self.data, strict=True)]
        return self.system.design.adjoint(errors, 1)

    def fit(self, descend: Descent, scores: Float[Array, " n"], noise: Array) -> Fitted:
        design, rows, transform = self.system.design, self.rows, self.transform
        shape, determined = rows.signal.shape, jnp.sum(rows.signal / (1 + rows.signal))
        allowed = self.system.tolerance**2 * jnp.maximum(determined, 100)

        def round_(state: tuple[Draw, Array, Array, Array]) -> tuple:
            now, _, _, rounds = state
            field, weights = transform(now.scores), now.noise.reshape(shape)
            left = list(map(jnp.subtract, self.data, design(rows.coefficients(field - self.mean))))
            gradient = design.adjoint(left, 1) - noise - rows.factor.transposed(weights)
            change = self.system.solve(gradient).value
            distance = jnp.vdot(change, gradient)
            shift = weights + rows.factor(change) * (1 + 1 / rows.signal)

            def refit() -> Draw:
                values = rows(field) + shift.ravel()
                found = descend(rows, values, now.scores, now.noise, now.tempering)
                return found._replace(steps=now.steps + found.steps)

            squares = sum(jnp.vdot(part, part) for part in left)
            return (
                jax.lax.cond(distance > allowed, refit, lambda: now),
                distance,
                squares,
                rounds + 1,
            )

        def unfinished(state: tuple[Draw, Array, Array, Array]) -> Array:
            now, distance, _, rounds = state
            return now.converged & (distance > allowed) & (rounds < _MOST_ROUNDS)

        zero, none = jnp.zeros(()), jnp.zeros((), int)
        first = Draw(
            scores,
            jnp.zeros(rows.signal.size),
            first_tempering(rows.signal),
            none,
            zero,
            jnp.array(True),
        )
        start = first, jnp.array(jnp.inf), zero, none
        found, distance, squares, _ = jax.lax.while_loop(unfinished, round_, start)
        misfit = jnp.sqrt(squares / sum(map(len, self.data)))
        converged = (distance <= allowed) & (misfit < MOST_MISFIT)
        return Fitted(
            found.scores, transform(found.scores), jnp.zeros(0), converged, found.steps, misfit
        )

    @property
    def floats(self) -> int:
        # One fit takes long, so a batch, after which a run can resume, should hold few.
        return 100 * self.system.design.floats_per_column

    @property
    def operations(self) -> float:
        return 1e5 * self.rows.drawn.table.size


_harmonic_rows = eqx.filter_jit(HarmonicRows.of)


@eqx.filter_jit
def _typical_spectrum(data: WarpedData, latent: Assembled, transform: RingTransform) -> Array:
    """The spectrum of some draws from the prior. They have power where the model has none."""
    size, resolved = len(latent.root), transform.cut(data.problem.grid.grids[0].max_degree)
    white = jax.random.normal(jax.random.key(0), (size, size, 2, 1, _TYPICAL_DRAWS))
    fields = data.transform(transform.cut(size - 1)(colour(latent.root, white))) - data.mean
    found = resolved.norms * resolved.adjoint(resolved.weights * fields)
    power = jnp.sum(found**2, axis=(0, 2, 3, 4)) / (2 * np.arange(len(found)) + 1) / _TYPICAL_DRAWS
    return power + 1e-12 * power.max()
