"""The posterior at the prior's epochs alone, as a Markov chain from one to the next."""

from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Key

from jsdssim.engines.linalg import cholesky
from jsdssim.engines.low_rank.solution import short_plan, short_walk
from jsdssim.engines.sampler import PathSampler, step_uniforms
from jsdssim.engines.state_space.smoother import Smoothed, Step
from jsdssim.errors import UnsupportedError
from jsdssim.transforms.table import Table

_ROUNDING = 1e-11


class EpochChain(PathSampler):
    """The departure y at each epoch is `kept` times the last one's, plus `root` times unit noise.

    Its first r entries are the coefficients of `functions`. A path orders the nodes within each
    epoch. With a table, they are drawn one by one, given all earlier epochs.
    """

    kept: Float[Array, "epochs y y"]
    root: Float[Array, "epochs y y"]
    functions: Float[Array, "n r"]

    is_exact: ClassVar[bool] = True
    only_for_tables: ClassVar[bool] = True

    @classmethod
    def of(cls, smoothed: Smoothed, knots: Int[Array, " epochs"]) -> "EpochChain":
        count, n_steps, y = knots.size, len(smoothed.chain.root), len(smoothed.start.root)

        def advance(state: tuple, inputs: tuple) -> tuple[tuple, None]:
            (kept, added, found), (step, epoch, given) = state, inputs
            found = [
                x.at[epoch].set(own, mode="drop")
                for x, own in zip(found, (kept, added), strict=True)
            ]
            kept, added = jnp.where(epoch < count, jnp.eye(y), kept), (epoch >= count) * added
            move = Step.of(smoothed.basis, smoothed.knots, step)
            kept = move(jnp.vstack([kept, -given.solved(given.link @ kept)]))
            return (kept, move(move(smoothed.widened(added, step)).T), found), None

        epoch_at = jnp.full(n_steps, count).at[knots].set(jnp.arange(count))
        start = jnp.zeros((y, y)), smoothed.first_covariance, [jnp.zeros((count, y, y))] * 2
        steps = jnp.arange(n_steps), epoch_at, smoothed.chain
        kept, added = jax.lax.scan(jax.checkpoint(advance), start, steps)[0][2]
        basis = smoothed.basis
        return cls(kept, jax.lax.map(_root, added), basis.at(basis.grid.places))

    def variance(self) -> Float[Array, " all"]:
        r = self.functions.shape[1]

        def advance(covariance: Array, epoch: tuple[Array, Array]) -> tuple[Array, Array]:
            kept, root = epoch
            covariance = kept @ covariance @ kept.T + root @ root.T
            at_nodes = jnp.sum(self.functions @ covariance[:r, :r] * self.functions, axis=1)
            return covariance, jnp.maximum(at_nodes, 0)

        return jax.lax.scan(advance, 0 * self.kept[0], (self.kept, self.root))[1].ravel()

    def departures(self, units_of: Any, count: int) -> Float[Array, "all k"]:
        """`units_of(epoch, expected departure at its nodes)` gives each epoch's unit noise."""
        r = self.functions.shape[1]

        def advance(last: Array, inputs: tuple) -> tuple[Array, Array]:
            epoch, kept, root = inputs
            expected = kept @ last
            now = expected + root @ units_of(epoch, expected[:r])
            return now, self.functions @ now[:r]

        start = jnp.zeros((self.kept.shape[1], count))
        epochs = jnp.arange(len(self.kept)), self.kept, self.root
        return jax.lax.scan(advance, start, epochs)[1].reshape(-1, count)

    def plan(self, route: Int[Array, " all"]) -> Array:
        n = len(self.functions)
        if route.size < len(self.kept) * n:
            return route
        return route[jnp.argsort(route // n, stable=True)].reshape(-1, n)

    def walk(self, plan: Any, keys: Key[Array, " k"], centres: Array, table: Table | None) -> Array:
        (n, r), y = self.functions.shape, self.kept.shape[1]
        walked = min(2 * r, n) * (table is not None)

        def units_of(epoch: Array, expected: Array) -> Array:
            own = jax.vmap(lambda key: jax.random.split(jax.random.fold_in(key, epoch)))(keys)
            units = jax.vmap(lambda key: jax.random.normal(key, (y + walked,)), out_axes=1)(
                own[:, 0]
            )
            if table is None:
                return units
            nodes = plan[epoch, :walked]
            functions = self.functions[nodes % n]
            factors = short_plan(functions @ self.root[epoch, :r, :r])
            means, uniforms = (
                centres[nodes] + functions @ expected,
                step_uniforms(own[:, 1], walked),
            )
            first = jnp.vstack([units[:r], units[y:]])
            first = short_walk(*factors, first, means, nodes, table, uniforms)
            return jnp.vstack([first[:r], units[r:y]])

        return self.departures(units_of, keys.size)

    def steps(self, plan: Any, departures: Array) -> NoReturn:
        raise UnsupportedError(
            "On the state-space engine a step also depends on the rates that were drawn, which a "
            "realization does not hold, so it cannot be replayed. Use the exact engine."
        )

    @property
    def floats_per_plan(self) -> int:
        return len(self.kept) * len(self.functions) + 20 * self.functions.shape[1] ** 2

    @property
    def path_cost(self) -> float:
        return 10 + 10 * self.functions.shape[1] ** 2 / len(self.functions)


def _root(covariance: Float[Array, "y y"]) -> Float[Array, "y y"]:
    """A step adds fewer directions than a wide window has, so this may be singular."""
    variance = jnp.diag(covariance)
    least = _ROUNDING * variance + 1e-4 * _ROUNDING * variance.max()
    return cholesky(covariance + jnp.diag(least))
