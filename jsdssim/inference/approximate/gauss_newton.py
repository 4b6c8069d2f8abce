"""The Gauss-Newton loop: krige the linearised data, shorten that step until it is safe, take it.

It finds the most probable field (`optimum`), and moves single draws (`randomised`,
`copula_integral`). They differ only in their `StepRule`. The loop runs on the host if it can,
where engines check their input, and else inside XLA.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jsdssim._runtime import Progress
from jsdssim._runtime.compiling import quick_jit

MOST_STEPS = 100

State = TypeVar("State", bound=Any)
"""A named tuple with `steps`, `converged` and `mismatch`, which is NaN once the loop has failed."""


class Line(NamedTuple):
    """One step as a function of its length, from 0 to 1: whether it is too long, and its end."""

    too_long: Callable[[Array], Array]
    taken: Callable[[Array], Any]


class StepRule(eqx.Module):
    @abc.abstractmethod
    def line(self, now: Any, kriged: Any) -> Line:
        """The step from `now`, given what was kriged there."""


def gauss_newton(
    krige: Callable[[State], Any],
    rule: StepRule,
    now: State,
    on_host: bool = False,
    progress: Progress = None,
) -> State:
    if not on_host:
        return jax.lax.while_loop(_is_unfinished, lambda x: _step(rule, x, krige(x)), now)
    while _is_unfinished(jax.device_get(now)):
        now = _compiled_step(rule, now, krige(now))
        if progress is not None:
            progress(int(now.steps), MOST_STEPS)
    return now


def _is_unfinished(now: Any) -> Any:
    return ~now.converged & (now.steps < MOST_STEPS) & (now.mismatch == now.mismatch)


def _step(rule: StepRule, now: State, kriged: Any) -> State:
    too_long, taken = rule.line(now, kriged)
    return taken(jax.lax.while_loop(too_long, lambda length: length / 2, jnp.ones(())))


_compiled_step = quick_jit(_step)
