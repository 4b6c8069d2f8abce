"""Moving a draw of a copula's latent field until it fits integral data.

The unknowns are the latent field y and the noise e, and the aim is `rows(T(y)) + e = values`
with both as near to their prior draws as may be: randomised maximum likelihood. Every step is a
kriging update, so for a linear T the result is an exact draw from the posterior.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jsdssim.engines.warped import Fitter, WarpedData
from jsdssim.engines.warped.base import COOLING, Draw, Fitted, Rows, Update
from jsdssim.inference.approximate.gauss_newton import Line, StepRule, gauss_newton
from jsdssim.inference.gaussian.kriging import KrigedPosterior
from jsdssim.inference.gaussian.problem import Problem
from jsdssim.inference.gaussian.terms import Basis
from jsdssim.model import CopulaPrior, Observations
from jsdssim.operators import Operator
from jsdssim.transforms.anamorphosis import Anamorphosis

_PULL = 0.5  # The share of the way back to the prior draw that each tempered step takes.
_MOST_CURVATURE = 0.6  # A step is halved until its second-order part is under this share of it.
_SHORTEST = 1 / 64
_CORRECTIONS = 4
_TOLERANCE = 1e-3  # On the sum of squared mismatches, in noise variances.
_FLAT = 3.0  # A term that varies y by more than this (rms) is left to the integral data.


class IntegralFit(eqx.Module):
    """The integral data of a copula, and the latent posterior that their draws start from.

    Attributes
    ----------
    simple, centre, terms
        That posterior with known amplitudes; its mean, then theirs; what unit draws add to both.
    basis
        That of the integral data's nuisance terms.
    """

    fitter: Fitter
    simple: KrigedPosterior
    centre: Float[Array, " n+p"]
    terms: Float[Array, "n+p p"] | None
    basis: Basis

    @classmethod
    def of(cls, prior: CopulaPrior, problem: Problem, latent: KrigedPosterior) -> "IntegralFit":
        simple, centre, terms, drawn = latent, latent.mean, None, None
        if latent._spread is not None:
            simple = eqx.tree_at(lambda own: own._spread, latent, None)
            centre = jnp.append(centre, latent.coefficients)
            terms = jnp.vstack([latent._spread, latent._coefficient_root])
            # A draw along a flat prior changes no result, and would start where T is flat.
            sizes, axes = jnp.linalg.eigh(jax.lax.stop_gradient(latent._spread.T @ latent._spread))
            drawn = terms @ axes * (sizes < _FLAT**2 * latent.size)
        known = prior.mean, prior.transform, latent.prior.covariance, terms
        data = WarpedData(problem.gaussian, problem.basis.prior_rows, *known)
        return cls(latent._solution.fitter(data), simple, centre, drawn, problem.basis)

    def prior_draws(self, plan: object, keys: Key[Array, " r"]) -> tuple[Array, Array]:
        """Scores with their amplitudes, and noise."""
        for_field, for_noise = jax.vmap(jax.random.split, out_axes=1)(keys)
        scores = self.simple.realize(plan, for_field)
        if self.terms is not None:
            p = self.terms.shape[1]
            units = jax.vmap(lambda k: jax.random.normal(jax.random.fold_in(k, 2), (p,)))(keys)
            scores = jnp.hstack([scores, jnp.tile(self.centre[-p:], (len(keys), 1))])
            scores += units @ self.terms.T
        return scores, jax.vmap(self.fitter.noise)(for_noise)

    def fit(self, scores: Array, noise: Array) -> Fitted:
        """The amplitudes are those of the latent field, then those of the integral data."""
        transform, n = self.fitter.transform, self.simple.size

        def descend(rows: Rows, values: Array, scores: Array, noise: Array, hot: Array) -> Draw:
            rule = _Geodesic(transform, rows, values, scores, noise, n)
            start = Draw(
                scores, noise, hot, jnp.zeros((), int), jnp.array(np.inf), jnp.array(False)
            )
            return gauss_newton(rule.krige, rule, start)

        found = self.fitter.fit(descend, scores, noise)
        own, nuisance = jnp.split(found.amplitudes, [self.centre.size - n])
        return found._replace(amplitudes=jnp.append(own, self.basis.of_design(nuisance)))

    def linearised(self, sets: tuple[Observations, ...]) -> tuple[Observations, ...]:
        """The integral data as linear data on y, about the fit of the latent mean."""
        scores, slope, field = _at_centre(self)

        def linear(data: Observations) -> Observations:
            assert isinstance(data.operator, Operator)
            values = data.values - self.simple.engine.predict(data.operator, field - slope * scores)
            return data._with(operator=_Rescaled(data.operator, slope), values=values)

        return tuple(map(linear, sets))


@eqx.filter_jit
def _at_centre(own: IntegralFit) -> tuple[Array, Array, Array]:
    found = own.fit(own.centre, 0 * own.fitter.noise(jax.random.key(0)))
    scores = jnp.where(found.converged, found.scores, jnp.nan)
    return scores, own.fitter.transform.slope(scores), found.field


class _Rescaled(Operator):
    """An operator of the field times a factor at each node."""

    operator: Operator
    factor: Float[Array, " n_nodes"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    def rows(self, index: Array) -> Array:
        return self.operator.rows(index) * self.factor


class _Geodesic(StepRule):
    """Steps that follow the curvature of T, from a prior draw of `scores` and `noise`."""

    transform: Anamorphosis
    rows: Rows
    values: Float[Array, " r"]
    scores: Float[Array, " n+p"]
    noise: Float[Array, " r"]
    n: int

    def krige(self, now: Draw) -> tuple[Array, Update]:
        slope = self.transform.slope(now.scores[: self.n])
        return slope, self.rows.updater(slope, now.tempering)

    def line(self, now: Draw, kriged: tuple[Array, Update]) -> Line:
        (slope, krige), n = kriged, self.n

        def mismatch(scores: Array, noise: Array) -> Array:
            return self.values - self.rows(self.transform(scores[:n])) - noise

        def update(residual: Array) -> tuple[Array, Array, Array]:
            move, weights = krige(residual)
            return move, weights, weights @ residual

        pull = jnp.where(now.tempering > 1, _PULL, 0.0)
        back, noise_back = pull * (self.scores - now.scores), pull * (self.noise - now.noise)
        residual = mismatch(now.scores, now.noise)
        move, weights, _ = update(residual - self.rows(slope * back[:n]) - noise_back)
        move, noise_move = move + back, weights + noise_back
        # Not from `expected`, or the error of an iterative solve would pass for curvature.
        straight = self.rows(slope * move[:n]) + noise_move

        def too_long(length: Array) -> Array:
            reached = mismatch(now.scores + length * move, now.noise + length * noise_move)
            second = jnp.linalg.norm(update(reached - residual + length * straight)[0][:n])
            first = length * jnp.linalg.norm(move[:n])
            return (second > _MOST_CURVATURE * first) & (length > _SHORTEST)

        def taken(length: Array) -> Draw:
            expected = (1 - length) * residual + length * (now.tempering - 1) * weights

            # Further updates with the same factor cost little, and undo the curvature's error.
            def correct(_: Array, state: tuple) -> tuple:
                y, e, dy, de, merit = state
                tried = y + dy, e + de, *update(mismatch(y + dy, e + de) - expected)
                halved = y, e, dy / 2, de / 2, merit
                return jax.tree.map(lambda a, b: jnp.where(tried[-1] < merit, a, b), tried, halved)

            start = now.scores, now.noise, length * move, length * noise_move, jnp.array(jnp.inf)
            y, e, *_ = jax.lax.fori_loop(0, _CORRECTIONS + 1, correct, start)
            tempering = jnp.maximum(now.tempering / COOLING**length, 1.0)
            squares = jnp.sum(mismatch(y, e) ** 2)
            return Draw(y, e, tempering, now.steps + 1, squares, squares < _TOLERANCE)

        return Line(too_long, taken)
