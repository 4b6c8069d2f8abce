"""Fitting draws of a `CopulaPrior` to integral data, with dense rows or with harmonics."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key

from jsdssim.covariance import Spectral
from jsdssim.engines import Engine, Exact, Iterative
from jsdssim.engines.iterative.assembly import Assembled, assemble
from jsdssim.engines.iterative.rows import HarmonicRows, RingTransform
from jsdssim.engines.iterative.solution import IterativeSolution
from jsdssim.engines.iterative.spectrum import colour
from jsdssim.engines.iterative.system import System
from jsdssim.engines.problem import KrigingProblem
from jsdssim.engines.reduction import reduce
from jsdssim.errors import UnsupportedError
from jsdssim.inference.approximate.gauss_newton import DenseRows, Solution, first_damping, fit_draw
from jsdssim.inference.approximate.latent_covariance import latent_covariance
from jsdssim.inference.gaussian.kriging import KrigedPosterior
from jsdssim.model import CopulaPrior, Observations
from jsdssim.transforms.anamorphosis import Anamorphosis

MOST_MISFIT = 5.0
_MOST_ROUNDS = 20
_TYPICAL_DRAWS = 16


class Fitted(NamedTuple):
    """A realization, and its rms residual in units of the noise."""

    field: Float[Array, " n"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    misfit: Float[Array, ""]


class Fitter(eqx.Module):
    """Integral data, ready to move draws of the latent field."""

    @abc.abstractmethod
    def noise(self, key: Key[Array, ""]) -> Array:
        """A draw of the data's noise, in the form that `fit` takes."""

    @abc.abstractmethod
    def fit(self, transform: Anamorphosis, scores: Float[Array, " n"], noise: Array) -> Fitted: ...

    @property
    @abc.abstractmethod
    def floats(self) -> int:
        """Roughly how many numbers one fit keeps in memory."""

    @property
    @abc.abstractmethod
    def operations(self) -> float:
        """Roughly how many one fit takes."""


def require_supported(
    prior: CopulaPrior, integral: tuple[Observations, ...], engine: Engine
) -> None:
    if integral and not isinstance(engine, Exact | Iterative):
        raise UnsupportedError(
            "With integral data, a CopulaPrior needs the exact engine or the iterative one, not "
            f"the {engine.name} engine. Use one of those, or Prior with a lookup table."
        )
    if integral and isinstance(engine, Iterative) and prior.grid.kind != "gauss_legendre":
        raise UnsupportedError(
            "On the iterative engine, a CopulaPrior with integral data needs exact harmonic "
            f"transforms, which this {prior.grid.kind} grid lacks. Use Grid.gauss_legendre."
        )
    if any(data.nuisance is not None or data.noise_model.has_exact for data in integral):
        raise UnsupportedError(
            "A CopulaPrior cannot take integral data that are exact or have nuisance terms. Give "
            "them a small noise and subtract the nuisance, or use Prior."
        )


def fitter_of(prior: CopulaPrior, problem: KrigingProblem, latent: KrigedPosterior) -> Fitter:
    """For the integral data of `problem`, given the latent field's posterior."""
    if isinstance(latent.engine, Iterative):
        return HarmonicFitter.of(prior, problem, latent)
    return DenseFitter.of(prior, problem, latent)


class DenseFitter(Fitter):
    """Whitened rows, uncorrelated under the prior and sorted by their signal variance.

    A key's noise is drawn for the rows that the covariance asked for would give, and then turned.
    """

    rows: DenseRows
    values: Float[Array, " r"]
    unexplained: Float[Array, ""]
    damping: Float[Array, ""]
    turn: Float[Array, "r r"]
    count: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, prior: CopulaPrior, problem: KrigingProblem, latent: KrigedPosterior
    ) -> "DenseFitter":
        spread = jnp.full(prior.grid.size, prior.transform.deviation)
        reduced = reduce(problem.integral, spread, problem.jitter)
        matrix, signal, covariance, values, unexplained, damping, turn = _by_signal(
            prior, latent, reduced.matrix, reduced.columns[:, 0]
        )
        rows = DenseRows(matrix, signal, latent_covariance(covariance, prior.grid.lat))
        unexplained += reduced.unexplained[0, 0]
        return cls(rows, values, unexplained, damping, turn, problem.n_data)

    def noise(self, key: Key[Array, ""]) -> Array:
        return self.turn @ jax.random.normal(key, self.values.shape)

    def fit(self, transform: Anamorphosis, scores: Float[Array, " n"], noise: Array) -> Fitted:
        found = fit_draw(transform, self.rows, self.values, scores, noise, self.damping)
        field = transform(found.scores)
        squares = jnp.sum((self.values - self.rows(field)) ** 2)
        converged = found.settled & (squares < MOST_MISFIT**2 * self.values.size)
        misfit = jnp.sqrt((squares + self.unexplained) / self.count)
        return Fitted(field, converged, found.steps, misfit)

    @property
    def floats(self) -> int:
        return 4 * self.rows.matrix.size

    @property
    def operations(self) -> float:
        return 25 * self.rows.matrix.size * self.rows.matrix.shape[1]


@eqx.filter_jit
def _by_signal(
    prior: CopulaPrior, latent: KrigedPosterior, matrix: Array, residual: Array
) -> tuple[Array, ...]:
    def principal(correlation: Array) -> tuple[Array, Array]:
        scaled = matrix * prior.transform.deviation * jax.lax.rsqrt(jnp.diag(correlation))
        signal, rotation = jnp.linalg.eigh(jax.lax.stop_gradient(scaled @ correlation @ scaled.T))
        return signal[::-1], rotation.T[::-1]

    # The fields have power where the covariance asked for has none, such as in their global mean.
    resulting = jnp.interp(latent.prior.covariance_matrix(), *prior.transform.correlation_curve())
    (signal, rotation), (asked, keyed) = principal(resulting), principal(prior.covariance_matrix())
    sees, drawn = matrix.any(axis=1), latent.variance > 0
    values = sees * residual + prior.mean * matrix.sum(axis=1)
    open_ = jnp.where(drawn[:, None] & drawn, latent.covariance, 0.0)
    rest = jnp.sum(~sees * residual**2), first_damping(asked), rotation @ keyed.T
    return rotation @ matrix, signal, open_, rotation @ values, *rest


class HarmonicFitter(Fitter):
    """Fits a draw to a few rows that stand in for the data, whose values it then corrects.

    `system` is that of a Gaussian field with the spectrum of these fields. Solved for the gradient
    that the rows leave unexplained, it says what their values should have been. If the rows are
    exact, one round is enough.
    """

    system: System
    rows: HarmonicRows
    data: list[Float[Array, "n_data 1"]]
    mean: Float[Array, ""]

    @classmethod
    def of(
        cls, prior: CopulaPrior, problem: KrigingProblem, latent: KrigedPosterior
    ) -> "HarmonicFitter":
        assert isinstance(latent._solution, IterativeSolution)
        equations, resolved = latent._solution.equations, prior.grid.max_degree
        transform = RingTransform.of(prior.grid, max(len(equations.root) - 1, resolved))
        typical = Spectral(_typical_spectrum(prior, equations, transform))
        gaussian = eqx.tree_at(lambda p: p.covariance, problem, typical)
        system = assemble(gaussian, latent._solution.settings).system
        data = system.design.whiten([each.columns for each in problem.integral])
        return cls(system, _harmonic_rows(system, equations, transform), data, prior.mean)

    def noise(self, key: Key[Array, ""]) -> Array:
        keys = jax.random.split(key, len(self.data))
        errors = [jax.random.normal(k, part.shape) for k, part in zip(keys, self.data, strict=True)]
        return self.system.design.adjoint(errors, 1)

    def fit(self, transform: Anamorphosis, scores: Float[Array, " n"], noise: Array) -> Fitted:
        design, rows = self.system.design, self.rows
        shape, determined = rows.signal.shape, jnp.sum(rows.signal / (1 + rows.signal))
        allowed = self.system.tolerance**2 * jnp.maximum(determined, 100)

        def round_(state: tuple[Solution, Array, Array, Array]) -> tuple:
            now, _, _, rounds = state
            field, weights = transform(now.scores), now.noise.reshape(shape)
            left = list(map(jnp.subtract, self.data, design(rows.coefficients(field - self.mean))))
            gradient = design.adjoint(left, 1) - noise - rows.factor.transposed(weights)
            change = self.system.solve(gradient).value
            distance = jnp.vdot(change, gradient)
            shift = weights + rows.factor(change) * (1 + 1 / rows.signal)

            def refit() -> Solution:
                values = rows(field) + shift.ravel()
                found = fit_draw(transform, rows, values, now.scores, now.noise, now.damping)
                return found._replace(steps=now.steps + found.steps)

            squares = sum(jnp.vdot(part, part) for part in left)
            return (
                jax.lax.cond(distance > allowed, refit, lambda: now),
                distance,
                squares,
                rounds + 1,
            )

        def unfinished(state: tuple[Solution, Array, Array, Array]) -> Array:
            now, distance, _, rounds = state
            return now.settled & (distance > allowed) & (rounds < _MOST_ROUNDS)

        zero, none = jnp.zeros(()), jnp.zeros((), int)
        first = Solution(
            scores, jnp.zeros(rows.signal.size), first_damping(rows.signal), none, zero
        )
        start = first, jnp.array(jnp.inf), zero, none
        found, distance, squares, _ = jax.lax.while_loop(unfinished, round_, start)
        misfit = jnp.sqrt(squares / sum(map(len, self.data)))
        converged = (distance <= allowed) & (misfit < MOST_MISFIT)
        return Fitted(transform(found.scores), converged, found.steps, misfit)

    @property
    def floats(self) -> int:
        # One fit takes long, so a batch, after which a run can resume, should hold few.
        return 100 * self.system.design.floats_per_column

    @property
    def operations(self) -> float:
        return 1e5 * self.rows.drawn.table.size


_harmonic_rows = eqx.filter_jit(HarmonicRows.of)


@eqx.filter_jit
def _typical_spectrum(prior: CopulaPrior, latent: Assembled, transform: RingTransform) -> Array:
    """The spectrum of some draws from the prior. They have power where the model has none."""
    size, resolved = len(latent.root), transform.cut(prior.grid.max_degree)
    white = jax.random.normal(jax.random.key(0), (size, size, 2, 1, _TYPICAL_DRAWS))
    fields = prior.transform(transform.cut(size - 1)(colour(latent.root, white))) - prior.mean
    found = resolved.norms * resolved.adjoint(resolved.weights * fields)
    power = jnp.sum(found**2, axis=(0, 2, 3, 4)) / (2 * np.arange(len(found)) + 1) / _TYPICAL_DRAWS
    return power + 1e-12 * power.max()
