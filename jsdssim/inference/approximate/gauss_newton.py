"""Moving a draw from the prior until it fits integral data that depend on it through a map T.

The unknowns are the latent field y and the noise e, and the aim is `rows(T(y)) + e = values`
with both as near to their prior draws as may be: randomised maximum likelihood. Every step is a
kriging update, so for a linear T the result is an exact draw from the posterior.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jsdssim.engines.linalg import cholesky
from jsdssim.inference.approximate.latent_covariance import LatentCovariance
from jsdssim.transforms.anamorphosis import Anamorphosis

MOST_STEPS = 100
_COOLING = 30.0  # The damping falls by this factor after each full step.
_PULL = 0.5  # The share of the way back to the prior draw that each damped step takes.
_MOST_BEND = 0.6  # A step is halved until its second-order correction is under this share of it.
_SHORTEST = 1 / 64
_CORRECTIONS = 4
_PARTS = (1 / 6, 1 / 3, 3 / 5)  # Of the rows, for damped steps. Each is compiled separately.
_TOLERANCE = 1e-3  # On the sum of squared mismatches, in noise variances.


class Solution(NamedTuple):
    scores: Array
    noise: Array
    damping: Array
    steps: Array
    mismatch: Array

    @property
    def settled(self) -> Array:
        return self.mismatch < _TOLERANCE


Update = Callable[[Array], tuple[Array, Array]]


class Rows(Protocol):
    """Whitened data as a linear map of the field, and the latent field's covariance."""

    def __call__(self, field: Float[Array, " n"]) -> Float[Array, " r"]: ...

    def updater(self, slope: Float[Array, " n"], damping: Array) -> Update:
        """Kriging where T has this slope, with this noise variance: the move, and the weights."""


class DenseRows(eqx.Module):
    """Rows that come by falling `signal` variance. Those that the damping drowns move nothing."""

    matrix: Float[Array, "r n"]
    signal: Float[Array, " r"]
    covariance: LatentCovariance

    def __call__(self, field: Float[Array, " n"]) -> Float[Array, " r"]:
        return self.matrix @ field

    def updater(self, slope: Float[Array, " n"], damping: Array) -> Update:
        n_rows = len(self.matrix)
        counts = [int(n_rows * part) for part in _PARTS if n_rows * part >= 64] + [n_rows]
        needed = (self.signal > damping / 100) | (damping <= 1)
        which = jnp.sum(needed[np.array(counts[:-1], dtype=int)])

        def linearise(count: int) -> tuple[Array, Array]:
            gain, system = self.covariance.projected(self.matrix[:count] * slope)
            factor, rest = cholesky(system + damping * jnp.eye(count)), (0, n_rows - count)
            return jnp.pad(gain, (rest, (0, 0))), jnp.pad(factor, rest)

        gain, factor = jax.lax.switch(which, [partial(linearise, count) for count in counts])

        def krige(count: int, residual: Array) -> tuple[Array, Array]:
            weights = cho_solve((factor[:count, :count], True), residual[:count])
            return weights @ gain[:count], jnp.concatenate([weights, residual[count:] / damping])

        def update(residual: Array) -> tuple[Array, Array]:
            move, weights = jax.lax.switch(which, [partial(krige, c) for c in counts], residual)
            return self.covariance.finished(move), weights

        return update


def first_damping(signal: Array) -> Array:
    """The damping to start a draw from the prior with, given the rows' signal variances."""
    return jnp.maximum(signal.max() / _COOLING, 1.0)


def fit_draw(
    transform: Anamorphosis,
    rows: Rows,
    values: Float[Array, " r"],
    scores: Float[Array, " n"],
    noise: Float[Array, " r"],
    damping: Array,
) -> Solution:
    """Damped Gauss-Newton from a draw of y and e."""

    def mismatch(scores: Array, noise: Array) -> Array:
        return values - rows(transform(scores)) - noise

    def step(now: Solution) -> Solution:
        slope = transform.slope(now.scores)
        krige = rows.updater(slope, now.damping)

        def update(residual: Array) -> tuple[Array, Array, Array]:
            move, weights = krige(residual)
            return move, weights, weights @ residual

        pull = jnp.where(now.damping > 1, _PULL, 0.0)
        back, noise_back = pull * (scores - now.scores), pull * (noise - now.noise)
        residual = mismatch(now.scores, now.noise)
        move, weights, _ = update(residual - rows(slope * back) - noise_back)
        move, noise_move = move + back, weights + noise_back

        def expected(length: Array) -> Array:
            return (1 - length) * residual + length * (now.damping - 1) * weights

        # Not from `expected`, or the error of an iterative solve would pass for curvature.
        straight = rows(slope * move) + noise_move

        def too_long(length: Array) -> Array:
            reached = mismatch(now.scores + length * move, now.noise + length * noise_move)
            bend = jnp.linalg.norm(update(reached - residual + length * straight)[0])
            return (bend > _MOST_BEND * length * jnp.linalg.norm(move)) & (length > _SHORTEST)

        length = jax.lax.while_loop(too_long, lambda length: length / 2, jnp.ones(()))

        # Further updates with the same factor cost little, and undo the curvature's error.
        def correct(_: Array, state: tuple) -> tuple:
            y, e, dy, de, merit = state
            tried = y + dy, e + de, *update(mismatch(y + dy, e + de) - expected(length))
            halved = y, e, dy / 2, de / 2, merit
            return jax.tree.map(lambda a, b: jnp.where(tried[-1] < merit, a, b), tried, halved)

        start = now.scores, now.noise, length * move, length * noise_move, jnp.array(jnp.inf)
        y, e, *_ = jax.lax.fori_loop(0, _CORRECTIONS + 1, correct, start)
        damping = jnp.maximum(now.damping / _COOLING**length, 1.0)
        return Solution(y, e, damping, now.steps + 1, jnp.sum(mismatch(y, e) ** 2))

    def unfinished(now: Solution) -> Array:
        return (now.mismatch >= _TOLERANCE) & (now.steps < MOST_STEPS)

    start = Solution(scores, noise, damping, jnp.zeros((), int), jnp.array(jnp.inf))
    return jax.lax.while_loop(unfinished, step, start)
