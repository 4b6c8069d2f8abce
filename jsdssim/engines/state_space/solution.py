"""What the smoother gives at the nodes, at any sites, and for any operator's data."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from jsdssim._checks.arrays import constant
from jsdssim._runtime.memory import require_memory
from jsdssim.engines.base import Course, HeldOut, Kriged, Solution
from jsdssim.engines.diagnosis import Check, Diagnosis
from jsdssim.engines.problem import KrigingProblem
from jsdssim.engines.sampler import PathSampler
from jsdssim.engines.state_space.basis import Basis
from jsdssim.engines.state_space.compiling import scan_jit
from jsdssim.engines.state_space.epochs import EpochChain
from jsdssim.engines.state_space.slots import Slots, known, steps_of
from jsdssim.engines.state_space.smoother import Data, Seen, Smoothed, smooth
from jsdssim.geometry import Sites
from jsdssim.geometry.timing import Timing
from jsdssim.operators import Operator

if TYPE_CHECKING:
    from jsdssim.engines.state_space.engine import StateSpace

Terms = Sequence[tuple[Sites | Operator, Timing]]

rows_of = scan_jit(Basis.rows)
smoothed_of = scan_jit(smooth)


class Targets(eqx.Module):
    """Sums of one row from each of `terms`. `between` is the variance that no function holds."""

    terms: tuple[Seen, ...]
    between: Float[Array, "n r"] | None
    slots: Slots

    @classmethod
    def of(cls, basis: Basis, knots: np.ndarray, terms: Terms, least_width: int) -> "Targets":
        (link, timing), is_smooth = terms[0], basis.layout.order > 1
        first, count = steps_of(knots, known(timing), is_smooth)
        width = max(least_width, int(count.max()))
        seen = tuple(Seen(rows_of(basis, own), when) for own, when in terms)
        between = None
        if isinstance(link, Sites) and basis.layout.places is not None:
            between = _between_places(basis, link, seen[0].rows)
        return cls(seen, between, Slots.of(knots, first, width, np.arange(first.size)))

    def in_slot(self, basis: Basis, step: Array, index: Array) -> tuple[Array, Array]:
        """The rows on the window, and the variance that it leaves open."""
        each = [term.in_slot(basis, self.slots, step, index) for term in self.terms]
        left = sum(jnp.sum(own.rows**2 * own.left, axis=1) for own in each)
        if self.between is not None:
            left += jnp.sum(self.between.take(index, axis=0, mode="clip") * each[0].whole, axis=1)
        return sum((own.on_window for own in each[1:]), each[0].on_window), left  # type: ignore[return-value]

    @scan_jit
    def values(self, basis: Basis, windows: Float[Array, "steps z k"]) -> Float[Array, "n k"]:
        def of(step: Array, index: Array) -> Array:
            rows, (_, z, k) = self.in_slot(basis, step, index)[0], windows.shape
            m = basis.layout.size * basis.layout.order
            # Each later window adds the noise of one more step.
            later = jax.lax.dynamic_slice(
                windows, (step + 1, z - m, 0), (rows[0, z:].size // m, m, k)
            )
            return rows @ jnp.vstack([windows[step], later.reshape(-1, k)])

        each = jax.lax.map(lambda slot: self._if_any(of, *slot), (self.slots.step, self.slots.rows))
        return self.slots.by_datum(each)

    @scan_jit
    def variance(self, smoothed: Smoothed) -> Float[Array, " n"]:
        def of(step: Array, index: Array, covariance: Array) -> Array:
            rows, left = self.in_slot(smoothed.basis, step, index)
            rows, later = smoothed.folded(rows, step)
            return jnp.maximum(jnp.sum(rows @ covariance * rows, axis=1), 0) + left + later

        return smoothed.with_covariances(self.slots, functools.partial(self._if_any, of))

    def _if_any(self, function: Callable, step: Array, index: Array, *more: Array) -> Array:
        """Most steps hold no target."""
        of, inputs = jax.jit(function), (step, index, *more)
        none = jnp.zeros_like(of.eval_shape(*inputs))
        return jax.lax.cond(index[0] < self.slots.place.size, lambda: of(*inputs), lambda: none)


_between_places = scan_jit(Basis.between_places)
means_of = scan_jit(Smoothed.means)
_draws_of = scan_jit(Smoothed.draws)
_continued = scan_jit(Smoothed.continued)


class StateSpaceSolution(Solution):
    _windows: Float[Array, "steps z c"]
    _chain: EpochChain
    _smoothed: Smoothed
    _problem: KrigingProblem
    _engine: "StateSpace"

    def variance(self) -> Float[Array, " n"]:
        return _variance(self._chain)

    def at(self, sites: Sites) -> Kriged:
        terms: Any = [(sites, sites.timing)]
        targets, smoothed, windows = self._targets(terms)
        return Kriged(targets.values(smoothed.basis, windows), targets.variance(smoothed))

    def _fields_of(self, terms: Terms) -> Float[Array, "n c"]:
        targets, smoothed, windows = self._targets(terms)
        return targets.values(smoothed.basis, windows)

    def _variance_of(self, terms: Terms) -> Float[Array, " n"]:
        targets, smoothed, _ = self._targets(terms)
        return targets.variance(smoothed)

    def _draws_of(self, terms: Terms, key: Array, count: int) -> Float[Array, "n k"]:
        targets, smoothed, _ = self._targets(terms)
        return targets.values(smoothed.basis, _draws_of(smoothed, key, count))

    def _targets(self, terms: Terms) -> tuple[Targets, Smoothed, Array]:
        """A mean over more steps than any datum's may reach past the last window."""
        smoothed, knots = self._smoothed, self._engine.knots
        width = smoothed.knots.size - knots.size
        targets = Targets.of(smoothed.basis, knots, terms, width)
        if targets.slots.width == width:
            return targets, smoothed, self._windows
        smoothed = _continued(smoothed, targets.slots.knots)
        return targets, smoothed, means_of(smoothed)

    def covariance(self) -> Float[Array, "n n"]:
        n, (epochs, y, _) = len(self.fields), self._chain.kept.shape
        require_memory(n * (n + epochs * y), f"The covariance of {n:,} nodes", "Draw an ensemble.")
        root = self._chain.departures(
            lambda epoch, _: 1.0 * (epoch * y + jnp.arange(y)[:, None] == jnp.arange(epochs * y)),
            epochs * y,
        )
        return root @ root.T

    def path_sampler(self) -> PathSampler:
        return self._chain

    def diagnosis(self) -> Diagnosis:
        return _Diagnosis(self)

    @property
    def floats_per_draw(self) -> int:
        return 5 * len(self.fields) + 20 * self._chain.kept.shape[1]


_variance = scan_jit(EpochChain.variance)


def solve(engine: "StateSpace", problem: KrigingProblem) -> StateSpaceSolution:
    smoothed = smoothed_of(*engine._parts(problem))
    epochs = known(Timing(problem.grid.times)).time  # type: ignore[arg-type]
    windows = means_of(smoothed)
    fields, chain = _at_epochs(smoothed, windows, constant(np.searchsorted(engine.knots, epochs)))
    return StateSpaceSolution(smoothed.gram, fields, windows, chain, smoothed, problem, engine)


@scan_jit
def _at_epochs(smoothed: Smoothed, windows: Array, knots: Int[Array, " epochs"]) -> tuple:
    chain = EpochChain.of(smoothed, knots)
    coefficients = windows[knots, : chain.functions.shape[1]]
    return (chain.functions @ coefficients).reshape(-1, windows.shape[-1]), chain


class DataCourse(Course):
    smoothed: Smoothed
    data: Data

    def at_data(self, mix: Float[Array, " c"]) -> tuple[Array, Array]:
        return _coefficients(self.smoothed, self.data, mix[:, None])

    def rows(self, operator: Operator) -> Float[Array, "n r"]:
        return rows_of(self.smoothed.basis, operator)


@scan_jit
def _coefficients(smoothed: Smoothed, data: Data, mix: Float[Array, "c 1"]) -> tuple[Array, Array]:
    windows = smoothed.means(mix)

    def of(slot: tuple[Array, Array]) -> tuple[Array, Array]:
        own, window = data.in_slot(smoothed.basis, *slot), windows[slot[0]]
        weights, added = own.seen.weights, own.unknown @ own.pull(window, mix)
        return jnp.sum(weights * window.reshape(weights.shape[1:]), axis=1), added[:, 0]

    return jax.tree.map(data.slots.by_datum, jax.lax.map(of, (data.slots.step, data.slots.rows)))


@scan_jit
def left_out_alone(smoothed: Smoothed, data: Data) -> HeldOut:
    windows = smoothed.means()

    def of(step: Array, index: Array, covariance: Array) -> tuple[Array, Array]:
        own = data.in_slot(smoothed.basis, step, index)
        precision = cho_solve((own.root, True), jnp.eye(index.size))
        reach = precision @ own.seen.on_window
        left = jnp.diag(precision) - jnp.sum(reach @ covariance * reach, axis=1)
        return own.pull(windows[step]), 1 / left

    pull, variance = smoothed.with_covariances(data.slots, of)
    missed = pull * variance[:, None]
    return HeldOut(missed, variance, smoothed.gram, missed, pull)


@scan_jit
def left_out_in_blocks(basis: Basis, data: Data, masks: Array, start: HeldOut) -> tuple[Array, ...]:
    """What is missed and its variance: those of `start`, renewed where a mask holds."""

    def renew(found: tuple[Array, Array], is_out: Array) -> tuple[tuple[Array, Array], None]:
        missed, variance = _without(basis, data, is_out)
        missed = jnp.where(is_out[:, None], missed, found[0])
        return (missed, jnp.where(is_out, variance, found[1])), None

    return jax.lax.scan(jax.checkpoint(renew), (start.missed, start.variance), masks)[0]


def _without(basis: Basis, data: Data, is_out: Array) -> tuple[Array, Array]:
    """What the other data miss of those that are left out, and its variance."""
    rest = data.seen._replace(rows=jnp.where(is_out[:, None], 0.0, data.seen.rows))
    smoothed = smooth(basis, dataclasses.replace(data, seen=rest))
    windows = smoothed.means()

    def of(step: Array, index: Array, covariance: Array) -> tuple[Array, Array]:
        own = data.in_slot(basis, step, index)
        rows, out = own.seen.on_window, is_out.take(index, mode="fill", fill_value=False)
        # The rest of its record still tells of a datum's date.
        noise = own.root @ own.root.T
        among = jnp.where(out[:, None] | out, jnp.eye(index.size), noise)
        share = jnp.eye(index.size) - jnp.linalg.solve(among, ~out[:, None] * noise).T
        rows, own_variance = share @ rows, jnp.sum(share * noise, axis=1)
        variance = jnp.sum(rows @ covariance * rows, axis=1) + own_variance
        return share @ own.columns - rows @ windows[step], variance

    return smoothed.with_covariances(data.slots, of)


class _Diagnosis(Diagnosis):
    solution: StateSpaceSolution

    def check(self, count: int, draws: bool) -> Check | None:
        """Against the same engine with the steps that are in doubt quartered."""
        solution, problem = self.solution, self.solution._problem
        if (finer := solution._engine._finer(problem)) is None:
            return None
        nodes = np.sort(np.random.default_rng(0).permutation(problem.nodes.size)[:count])
        each = solve(finer, problem), solution
        reference, own = (Kriged(x.fields[nodes], x.variance()[nodes]) for x in each)
        return Check(nodes, reference, own, None)

    @property
    def remedy(self) -> str:
        return "Give engines.StateSpace a shorter step, or none."
