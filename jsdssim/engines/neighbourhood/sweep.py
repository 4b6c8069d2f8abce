"""The neighbourhood engine's walk along one path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jsdssim.engines.neighbourhood.integral import Gains

Choice = Callable[[Array, Array, Array, Array], Array]
"""From a step's kriging mean (as a departure), deviation, node and input to a unit draw."""


class Plan(NamedTuple):
    """A path's solved kriging systems. Steps past its end write to a spare node after the last.

    The steps in one of `blocks` are taken at once, and -1 fills a block. With `gains`, every step
    depends on all earlier ones through the integral data, so there are no such blocks.
    """

    targets: Int[Array, " steps"]
    neighbours: Int[Array, "steps k"]
    weights: Float[Array, "steps k"]
    deviations: Float[Array, " steps"]
    gains: Gains | None
    blocks: Int[Array, "blocks width"] | None = None


class Swept(NamedTuple):
    """Each node's departure, and each step's kriging moments."""

    departures: Float[Array, "n r"]
    means: Float[Array, "n r"]
    deviations: Float[Array, " n"]


def as_given(mean: Array, deviation: Array, node: Array, unit: Array) -> Array:
    return unit


def sweep(
    plan: Plan, inputs: Float[Array, "n r"], choose: Choice, residual: Array | None = None
) -> Swept:
    """Walk the path for `r` fields at once, with one row of `inputs` per step.

    `residual` holds the integral data that each field is to fit, which are zero by default.
    """
    if plan.gains is None:
        return _by_blocks(plan, inputs, choose)
    return _step_by_step(plan, plan.gains, inputs, choose, residual)


def _take(array: Array, rows: Array) -> Array:
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _by_blocks(plan: Plan, inputs: Array, choose: Choice) -> Swept:
    n = len(inputs)
    assert plan.blocks is not None

    def visit(entries: Array, block: Array) -> tuple[Array, Array]:
        steps = jnp.maximum(block, 0)
        target, neighbours, weights, deviation = (_take(part, steps) for part in plan[:4])
        mean = jnp.einsum("bk,bkr->br", weights, _take(entries, neighbours), precision="highest")
        deviation = deviation[:, None]
        drawn = mean + deviation * choose(mean, deviation, target, _take(inputs, steps))
        return entries.at[jnp.where(block < 0, n, target)].set(drawn, mode="drop"), mean

    entries, means = jax.lax.scan(visit, jnp.zeros_like(inputs), plan.blocks)
    steps = jnp.where(plan.blocks < 0, n, plan.blocks)
    return Swept(entries, jnp.zeros_like(inputs).at[steps].set(means, mode="drop"), plan.deviations)


def _step_by_step(
    plan: Plan, gains: Gains, inputs: Array, choose: Choice, residual: Array | None
) -> Swept:
    n, width = inputs.shape
    inputs = jnp.pad(inputs, ((0, plan.targets.size - n), (0, 0)), constant_values=0.5)
    steps = plan.targets, plan.neighbours, plan.weights, plan.deviations, inputs

    def visit(entries: Array, step: Any, shift: Array, scale: Array) -> Any:
        target, neighbours, weights, deviation, given = step
        mean = weights @ _take(entries, neighbours) + deviation * shift
        deviation *= scale
        unit = choose(mean, deviation, target, given)
        return entries.at[target].set(mean + deviation * unit), (mean, deviation, unit)

    def visit_block(carry: tuple[Array, Array], block: Any) -> Any:
        entries, residual = carry
        steps, response, gain, spread = block
        pull = gain @ residual

        def visit_with_data(carry: tuple[Array, Array], inputs: Any) -> Any:
            (entries, units), (k, step, pull, row) = carry, inputs
            entries, (mean, deviation, unit) = visit(entries, step, pull + row @ units, row[k])
            return (entries, units.at[k].set(unit)), (mean, deviation)

        inputs = jnp.arange(len(spread)), steps, pull, spread
        start = entries, jnp.zeros_like(pull)
        (entries, units), moments = jax.lax.scan(visit_with_data, start, inputs)
        return (entries, residual - response.T @ (pull + spread @ units)), moments

    response, gain, spread, root = gains
    blocks = jax.tree.map(lambda a: a.reshape(*spread.shape[:2], *a.shape[1:]), steps)
    unfitted = jnp.zeros((len(root), width)) if residual is None else residual
    (entries, _), (means, deviations) = jax.lax.scan(
        visit_block, (jnp.zeros((n + 1, width)), unfitted), (blocks, response, gain, spread)
    )
    return Swept(entries[:-1], means.reshape(-1, width)[:n], deviations.ravel()[:n])
