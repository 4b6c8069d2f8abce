"""The smoother: one scan back through the data, and scans forward for means and covariances.

A datum is a row on a window z = (x, w₁ ... w_W): the state at a knot, and the noise of the next W
steps. All of those are unit Gaussians beforehand. Going back, the last w of each window is
integrated out, which leaves its distribution given the rest, y = (x, w₁ ... w_{W-1}). Each matrix
that is factored is thus the identity plus information, however short the steps are.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, Int

from jsdssim.engines.linalg import cholesky
from jsdssim.engines.state_space.basis import Basis
from jsdssim.engines.state_space.slots import Slots
from jsdssim.geometry.timing import Timing

_KEPT_FOR_GRADIENT = 2**26


class Seen(NamedTuple):
    """What data make of each function, and when they do."""

    rows: Float[Array, "n r"]
    timing: Timing

    def in_slot(self, basis: Basis, slots: Slots, step: Array, index: Array) -> "InSlot":
        timing = jax.tree.map(lambda leaf: leaf.take(index, mode="clip"), self.timing)
        rows = self.rows.take(index, axis=0, mode="fill", fill_value=0.0)
        each = basis.projection(timing, slots.window(step))
        weights, *variances = (x[..., basis.layout.process_of] for x in each)
        return InSlot(
            rows, jnp.moveaxis(weights, 2, 0).reshape(index.size, -1, rows.shape[1]), *variances
        )


class InSlot(NamedTuple):
    """For each datum and function: its weights on the window, and three variances over time."""

    rows: Float[Array, "c r"]
    weights: Float[Array, "c _ r"]
    left: Float[Array, "c r"]
    whole: Float[Array, "c r"]
    moved: Float[Array, "c r"]

    @property
    def on_window(self) -> Float[Array, "c z"]:
        return (self.weights * self.rows[:, None]).reshape(len(self.rows), -1)


class Data(eqx.Module):
    """All data. Those of one `record` share what the window leaves open of the field."""

    seen: Seen
    noise: Float[Array, " n"]
    columns: Float[Array, "n k"]
    record: Int[Array, " n"]
    slots: Slots
    jitter: float = eqx.field(static=True)

    def in_slot(self, basis: Basis, step: Array, index: Array) -> "Measured":
        own = self.seen.in_slot(basis, self.slots, step, index)
        record = self.record.take(index, mode="fill", fill_value=-1)
        noise = self.noise.take(index, mode="fill", fill_value=1.0)
        floor = self.jitter * jnp.sum(own.rows**2 * own.whole, axis=1) + 1e-300
        unknown = (own.rows * (own.left + own.moved)) @ own.rows.T
        unknown = jnp.where(record[:, None] == record, unknown, 0.0)
        covariance = unknown + jnp.diag(jnp.maximum(noise, floor))
        columns = self.columns.take(index, axis=0, mode="fill", fill_value=0.0)
        return Measured(own, unknown, cholesky(covariance), columns)


class Measured(NamedTuple):
    """One slot's data. Their window leaves `unknown` open, and `root` factors that plus noise."""

    seen: InSlot
    unknown: Float[Array, "c c"]
    root: Float[Array, "c c"]
    columns: Float[Array, "c k"]

    def pull(self, window: Float[Array, "z k"], mix: Array | None = None) -> Float[Array, "c k"]:
        """S⁻¹ B at these data, given the window's posterior mean."""
        columns = self.columns if mix is None else self.columns @ mix
        return cho_solve((self.root, True), columns - self.seen.on_window @ window)


class Given(NamedTuple):
    """Some unknowns are `root`⁻ᵀ (`pull` - `link` y + unit noise), given the earlier ones, y."""

    root: Float[Array, "... m m"]
    link: Float[Array, "... m y"]
    pull: Float[Array, "... m k"]

    def solved(self, right: Array) -> Array:
        return solve_triangular(self.root, right, lower=True, trans="T")


class _Information(NamedTuple):
    matrix: Float[Array, "z z"]
    pull: Float[Array, "z k"]
    gram: Float[Array, "k k"]
    log_determinant: Float[Array, ""]

    def without(self, count: int) -> tuple["_Information", Given]:
        """With the last `count` unknowns integrated out under their unit prior."""
        kept = len(self.matrix) - count
        root = cholesky(self.matrix[kept:, kept:] + jnp.eye(count))
        right = jnp.hstack([self.matrix[kept:, :kept], self.pull[kept:]])
        link, pull = jnp.split(solve_triangular(root, right, lower=True), [kept], axis=1)
        rest = self.matrix[:kept, :kept] - link.T @ link, self.pull[:kept] - link.T @ pull
        log_determinant = self.log_determinant + 2 * jnp.log(jnp.diag(root)).sum()
        return _Information(*rest, self.gram - pull.T @ pull, log_determinant), Given(
            root, link, pull
        )


def _mixed(matrix: Float[Array, "p p r"], vectors: Float[Array, "m k"]) -> Float[Array, "m k"]:
    blocks = vectors.reshape(*matrix.shape[1:], -1)
    first, *rest = (matrix[:, j, :, None] * block for j, block in enumerate(blocks))
    return sum(rest, first).reshape(vectors.shape)


class Step(NamedTuple):
    """The map T from a window to the next one's y."""

    kept: Float[Array, "p p r"]
    gain: Float[Array, "p p r"]

    @classmethod
    def of(cls, basis: Basis, knots: Array, step: Array) -> "Step":
        return cls(*basis.transition(knots[step + 1] - knots[step]))

    def __call__(self, window: Float[Array, "z k"]) -> Float[Array, "y k"]:
        m = self.kept[0].size
        state = _mixed(self.kept, window[:m]) + _mixed(self.gain, window[m : 2 * m])
        return jnp.vstack([state, window[2 * m :]])

    def transposed(self, later: Float[Array, "y k"]) -> Float[Array, "z k"]:
        m = self.kept[0].size
        return jnp.vstack([*(_mixed(x.swapaxes(0, 1), later[:m]) for x in self), later[m:]])


class Smoothed(eqx.Module):
    """The posterior as a chain: the first y, then for each step its last w given its y."""

    gram: Float[Array, "k k"]
    log_determinant: Float[Array, ""]
    start: Given
    chain: Given
    basis: Basis
    knots: Float[Array, " knots"]

    def windows(self, pulls: Callable[[Given, Array], Array]) -> Float[Array, "steps z k"]:
        """Every window, where `pulls` stands for each step's pull and noise. The start is -1."""

        def advance(earlier: Array, inputs: tuple[Given, Array]) -> tuple[Array, Array]:
            given, step = inputs
            window = jnp.vstack([earlier, given.solved(pulls(given, step) - given.link @ earlier)])
            return Step.of(self.basis, self.knots, step)(window), window

        first = self.start.solved(pulls(self.start, jnp.array(-1)))
        return jax.lax.scan(advance, first, (self.chain, jnp.arange(len(self.chain.root))))[1]

    def means(self, mix: Array | None = None) -> Float[Array, "steps z k"]:
        return self.windows(lambda given, _: given.pull if mix is None else given.pull @ mix)

    def draws(self, key: Array, count: int) -> Float[Array, "steps z k"]:
        """Departures from the mean."""

        def noise(given: Given, step: Array) -> Array:
            return jax.random.normal(jax.random.fold_in(key, step + 1), (len(given.root), count))

        return self.windows(noise)

    @property
    def first_covariance(self) -> Float[Array, "y y"]:
        return cho_solve((self.start.root, True), jnp.eye(len(self.start.root)))

    def widened(self, covariance: Float[Array, "y y"], step: Array) -> Float[Array, "z z"]:
        """A window's covariance from that of its y."""
        given = jax.tree.map(lambda leaf: leaf[step], self.chain)
        gain = given.solved(jnp.hstack([-given.link, jnp.eye(len(given.root))]))
        gain, own = jnp.split(gain, [len(covariance)], axis=1)
        covariance = (covariance + covariance.T) / 2  # What is not symmetric would grow.
        cross = gain @ covariance
        return jnp.block([[covariance, cross.T], [cross, cross @ gain.T + own @ own.T]])

    def continued(self, knots: Float[Array, " more"]) -> "Smoothed":
        """With further steps at the end, of which the data tell nothing."""
        (_, m, y), k = self.chain.link.shape, self.chain.pull.shape[-1]
        free = _no_given((knots.size - self.knots.size,), m, y, k)
        free = free._replace(root=free.root + jnp.eye(m))
        chain = jax.tree.map(lambda *parts: jnp.concatenate(parts), self.chain, free)
        return dataclasses.replace(self, chain=chain, knots=knots)

    def folded(self, rows: Float[Array, "c wide"], step: Array) -> tuple[Array, Array]:
        """Rows that reach past a window, as rows on it and the variance that it leaves open."""
        _, m, y = self.chain.link.shape
        near, far = jnp.split(rows, [y + m], axis=1)

        def back(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            own, step = inputs
            given = jax.tree.map(lambda leaf: leaf[step], self.chain)
            earlier, last = jnp.split(Step.of(self.basis, self.knots, step).transposed(later), [y])
            free = solve_triangular(given.root, last + own, lower=True)
            return earlier - given.link.T @ free, jnp.sum(free**2, axis=0)

        if not far.size:
            return near, jnp.zeros(len(rows))
        far = far.T.reshape(-1, m, len(rows))
        inputs = far, step + 1 + jnp.arange(len(far))
        later, left = jax.lax.scan(back, jnp.zeros((y, len(rows))), inputs, reverse=True)
        return near + Step.of(self.basis, self.knots, step).transposed(later).T, left.sum(axis=0)

    def with_covariances(self, slots: Slots, function: Callable[[Array, Array, Array], Any]) -> Any:
        """`function(step, rows, covariance of the window)` of each slot, by datum."""

        def visit(covariance: Array, slot: tuple) -> tuple[Array, Any]:
            step, is_first, index = slot

            def advanced() -> Array:
                move = Step.of(self.basis, self.knots, step - 1)
                return self.widened(move(move(covariance).T), step)

            covariance = jax.lax.cond(is_first & (step > 0), advanced, lambda: covariance)
            return covariance, function(step, index, covariance)

        first = self.widened(self.first_covariance, jnp.array(0))
        found = _scan(visit, first, (slots.step, slots.is_first, slots.rows))[1]
        return jax.tree.map(slots.by_datum, found)


def smooth(basis: Basis, data: Data, keep: bool = True) -> Smoothed:
    """Without `keep`, only what the evidence needs is stored."""
    slots, k = data.slots, data.columns.shape[1]
    m = basis.layout.size * basis.layout.order
    y, n_kept = slots.width * m, slots.n_steps * keep

    def visit(state: tuple[_Information, Given], slot: tuple) -> tuple[tuple, None]:
        (now, chain), (step, is_first, index) = state, slot
        if data.noise.size:
            own = data.in_slot(basis, step, index)
            both = jnp.hstack([own.seen.on_window, own.columns])
            rows, columns = jnp.split(solve_triangular(own.root, both, lower=True), [y + m], axis=1)
            log_noise = 2 * jnp.log(jnp.diag(own.root)).sum()
            added = rows.T @ rows, rows.T @ columns, columns.T @ columns, log_noise
            now = _Information(*map(jnp.add, now, added))

        def step_back() -> tuple[_Information, Given]:
            rest, given = now.without(m)
            move = Step.of(basis, slots.knots, jnp.maximum(step - 1, 0))
            # Before the first knot, a step that changes nothing.
            same = Step(jnp.eye(len(move.kept))[..., None] + 0 * move.kept, 0 * move.gain)
            back = jax.tree.map(lambda a, b: jnp.where(step > 0, a, b), move, same).transposed
            return rest._replace(matrix=back(back(rest.matrix).T), pull=back(rest.pull)), given

        now, given = jax.lax.cond(is_first, step_back, lambda: (now, _no_given((), m, y, k)))
        if keep:
            chain = jax.tree.map(lambda all_, own: all_.at[step].set(own), chain, given)
        return (now, chain), None

    empty = _Information(*map(jnp.zeros, ((y + m, y + m), (y + m, k), (k, k), ())))
    backward = slots.step[::-1], slots.is_first[::-1], slots.rows[::-1]
    (now, chain), _ = _scan(visit, (empty, _no_given((n_kept,), m, y, k)), backward)
    first = jnp.r_[:m, 2 * m : y + m]
    now = now._replace(matrix=now.matrix[first][:, first], pull=now.pull[first])
    rest, start = now.without(y)
    return Smoothed(rest.gram, rest.log_determinant, start, chain, basis, slots.knots)


def _no_given(count: tuple[int, ...], m: int, y: int, k: int) -> Given:
    return Given(*(jnp.zeros((*count, m, width)) for width in (m, y, k)))


def _scan(visit: Callable, state: Any, inputs: Any) -> tuple[Any, Any]:
    """`lax.scan`, whose gradient keeps only about twice the root of the number of states."""
    count, visit = len(inputs[0]), jax.checkpoint(visit)
    if count * jax.tree.leaves(state)[0].size <= _KEPT_FOR_GRADIENT:
        return jax.lax.scan(visit, state, inputs)
    group = math.isqrt(count)
    whole = count // group * group
    grouped = jax.tree.map(lambda x: x[:whole].reshape(-1, group, *x.shape[1:]), inputs)
    state, most = jax.lax.scan(jax.checkpoint(lambda *x: jax.lax.scan(visit, *x)), state, grouped)
    state, rest = jax.lax.scan(visit, state, jax.tree.map(lambda x: x[whole:], inputs))
    return state, jax.tree.map(
        lambda a, b: jnp.concatenate([a.reshape(whole, *b.shape[1:]), b]), most, rest
    )
