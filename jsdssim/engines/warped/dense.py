"""Fitting draws to a matrix of rows, which serves every engine."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, Key

from jsdssim.engines.linalg import cholesky
from jsdssim.engines.reduction import Reduced, reduce
from jsdssim.engines.warped.base import (
    MOST_MISFIT,
    Descent,
    Fitted,
    Fitter,
    Update,
    WarpedData,
    first_tempering,
)
from jsdssim.engines.warped.covariance import LatentCovariance, WithTerms, latent_covariance

_PARTS = (1 / 6, 1 / 3, 3 / 5)  # Of the rows, for tempered steps. Each is compiled separately.


class DenseRows(eqx.Module):
    """Rows that come by falling `signal` variance. Those that the tempering drowns move nothing."""

    matrix: Float[Array, "r n"]
    signal: Float[Array, " r"]
    covariance: LatentCovariance

    def __call__(self, field: Float[Array, " n"]) -> Float[Array, " r"]:
        return self.matrix @ field

    def updater(self, slope: Float[Array, " n"], tempering: Array) -> Update:
        n_rows = len(self.matrix)
        counts = [int(n_rows * part) for part in _PARTS if n_rows * part >= 64] + [n_rows]
        needed = (self.signal > tempering / 100) | (tempering <= 1)
        which = jnp.sum(needed[np.array(counts[:-1], dtype=int)])

        def linearise(count: int) -> tuple[Array, Array]:
            gain, system = self.covariance.projected(self.matrix[:count] * slope)
            factor, rest = cholesky(system + tempering * jnp.eye(count)), (0, n_rows - count)
            return jnp.pad(gain, (rest, (0, 0))), jnp.pad(factor, rest)

        gain, factor = jax.lax.switch(which, [partial(linearise, count) for count in counts])

        def krige(count: int, residual: Array) -> tuple[Array, Array]:
            weights = cho_solve((factor[:count, :count], True), residual[:count])
            return weights @ gain[:count], jnp.concatenate([weights, residual[count:] / tempering])

        def update(residual: Array) -> tuple[Array, Array]:
            move, weights = jax.lax.switch(which, [partial(krige, c) for c in counts], residual)
            return self.covariance.finished(move), weights

        return update


class DenseFitter(Fitter):
    """Whitened rows, uncorrelated under the prior and sorted by their signal variance.

    A key's noise is drawn for the rows that the covariance asked for would give, and then turned.
    `nuisance` maps noise, the field and a 1 to the amplitudes that the rows are blind to.
    """

    rows: DenseRows
    values: Float[Array, " r"]
    unexplained: Float[Array, ""]
    tempering: Float[Array, ""]
    turn: Float[Array, "r r"]
    nuisance: Float[Array, "p p+n+1"]
    count: int = eqx.field(static=True)

    @classmethod
    def of_matrix(cls, data: WarpedData, covariance: Array, variance: Array) -> "DenseFitter":
        """For the posterior covariance of y as a matrix."""
        matrix = _without_fixed(covariance, variance)
        return cls.of(data, latent_covariance(matrix, data.problem.grid.grids[0].lat), dense=True)

    @classmethod
    def of(
        cls, data: WarpedData, covariance: LatentCovariance, dense: bool = False
    ) -> "DenseFitter":
        """With `dense`, the rows are sorted by matrices of the prior, and not by `covariance`."""
        problem = data.problem
        spread = jnp.full(problem.nodes.size, data.transform.deviation)
        reduced = reduce(problem.integral, spread, problem.jitter)
        matrix, signal, *rest = _by_signal(data, reduced, None if dense else covariance)
        if data.terms is not None:
            covariance = WithTerms(covariance, data.terms)
        return cls(data.transform, DenseRows(matrix, signal, covariance), *rest, problem.n_data)  # type: ignore[call-arg]

    def noise(self, key: Key[Array, ""]) -> Array:
        errors = jax.random.normal(key, (self.values.size + len(self.nuisance),))
        return errors.at[: self.values.size].set(self.turn @ errors[: self.values.size])

    def fit(self, descend: Descent, scores: Float[Array, " n+p"], noise: Array) -> Fitted:
        noise, of_nuisance = jnp.split(noise, [self.values.size])
        found = descend(self.rows, self.values, scores, noise, self.tempering)
        scores, amplitudes = jnp.split(found.scores, [self.rows.matrix.shape[1]])
        field = self.transform(scores)
        squares = jnp.sum((self.values - self.rows(field)) ** 2)
        converged = found.converged & (squares < MOST_MISFIT**2 * self.values.size)
        misfit = jnp.sqrt((squares + self.unexplained) / self.count)
        nuisance = self.nuisance @ jnp.concatenate([of_nuisance, field, jnp.ones(1)])
        return Fitted(
            scores, field, jnp.append(amplitudes, nuisance), converged, found.steps, misfit
        )

    @property
    def floats(self) -> int:
        return 4 * self.rows.matrix.size

    @property
    def operations(self) -> float:
        return 25 * self.rows.matrix.size * self.rows.matrix.shape[1]


@jax.jit
def _without_fixed(covariance: Array, variance: Array) -> Array:
    return jnp.where((variance > 0)[:, None] & (variance > 0), covariance, 0.0)


@eqx.filter_jit
def _by_signal(data: WarpedData, reduced: Reduced, covariance: LatentCovariance | None) -> tuple:
    matrix, residual, unexplained, nuisance = _without_nuisance(data, reduced)
    scaled, grid = matrix * data.transform.deviation, data.problem.grid

    def principal(among: Array) -> tuple[Array, Array]:
        signal, rotation = jnp.linalg.eigh(jax.lax.stop_gradient(among), symmetrize_input=False)
        return signal[::-1], rotation.T[::-1]

    def under(prior: Array) -> Array:
        rows = scaled * jax.lax.rsqrt(jnp.diag(prior))
        among = rows @ prior @ rows.T
        return (among + among.T) / 2

    if covariance is not None:
        signal, rotation = asked, keyed = principal(covariance.projected(scaled)[1])
    else:
        # The fields have power where the covariance asked for has none, as in their global mean.
        curve = data.transform.correlation_curve()
        signal, rotation = principal(under(jnp.interp(grid.covariance_matrix(data.latent), *curve)))
        asked, keyed = principal(under(grid.covariance_matrix(data.problem.covariance)))
    sees = matrix.any(axis=1)
    values = sees * residual + data.mean * matrix.sum(axis=1)
    unexplained += jnp.sum(~sees * residual**2)
    rest = unexplained, first_tempering(asked), rotation @ keyed.T, nuisance
    return rotation @ matrix, signal, rotation @ values, *rest


def _without_nuisance(data: WarpedData, reduced: Reduced) -> tuple[Array, Array, Array, Array]:
    """The rows that no nuisance term reaches, their data, what no row explains, and `nuisance`."""
    (_, n), p = reduced.matrix.shape, reduced.columns.shape[1] - 1
    if not p:
        parts = reduced.matrix, reduced.columns[:, 0], reduced.unexplained[0, 0]
        return *parts, jnp.zeros((0, n + 1))
    # Rows that see no field still bear on the amplitudes.
    gram = reduced.unexplained + data.prior_rows.T @ data.prior_rows
    sizes = jnp.diag(gram)[:p] + jnp.sum(reduced.columns[:, :p] ** 2, axis=0)
    blind = solve_triangular(cholesky(gram[:p, :p] + 1e-14 * jnp.diag(sizes)), gram[:p], lower=True)
    rows = jnp.block([[jnp.zeros((p, n)), blind], [reduced.matrix, reduced.columns]])
    rotation, triangle = jnp.linalg.qr(rows[:, n:-1], mode="complete")
    matrix, residual = rotation.T @ rows[:, :n], rotation.T @ rows[:, -1]
    level = residual[:p] + data.mean * matrix[:p].sum(axis=1)
    nuisance = solve_triangular(triangle[:p], jnp.column_stack([jnp.eye(p), -matrix[:p], level]))
    return matrix[p:], residual[p:], gram[p, p] - blind[:, p] @ blind[:, p], nuisance
