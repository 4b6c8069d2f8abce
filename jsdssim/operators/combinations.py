"""Linear combinations of operators and of their data. Layers stay outermost in each."""

from collections.abc import Callable, Iterator, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jsdssim.geometry import Grid
from jsdssim.operators.base import Operator, Subset
from jsdssim.operators.layers import Blind, Stack
from jsdssim.operators.weighting import Weighted


class Sum(Operator):
    """The sum of the data of several operators on the same nodes."""

    parts: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape

    @property
    def positions(self) -> tuple[Array, Array] | None:
        return self.parts[0].positions

    def rows(self, index: Array) -> Array:
        return sum((part.rows(index) for part in self.parts), jnp.zeros(()))

    def harmonic_rows(self, index: Array, max_degree: int) -> Array | None:
        each: list = [part.harmonic_rows(index, max_degree) for part in self.parts]
        return sum(each[1:], each[0]) if self.has_harmonic_form else None

    @property
    def has_harmonic_form(self) -> bool:
        return all(part.has_harmonic_form for part in self.parts)

    def _built_on(self) -> Iterator[tuple[Grid, bool]]:
        for part in self.parts:
            yield from part._built_on()


class Mixed(Operator):
    """Data that are `shares` of another operator's."""

    shares: Float[Array, "n_data inner"]
    operator: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.shares), self.operator.shape[1]

    def rows(self, index: Array) -> Array:
        return self.shares[index] @ self.operator.matrix()

    def harmonic_rows(self, index: Array, max_degree: int) -> Array | None:
        rows = self.operator.harmonic_rows(jnp.arange(self.operator.shape[0]), max_degree)
        return None if rows is None else self.shares[index] @ rows

    @property
    def has_harmonic_form(self) -> bool:
        return self.operator.has_harmonic_form


def summed(operators: Sequence[Operator]) -> Operator:
    """Their sum."""
    first = operators[0]
    stacks = [x for x in operators if isinstance(x, Stack)]
    if len(stacks) == len(operators) and all(x.names == stacks[0].names for x in stacks):
        layers = zip(*(stack.parts for stack in stacks), strict=True)
        return Stack(stacks[0].names, tuple(map(summed, layers)))
    seeing = tuple(x for x in operators if not isinstance(x, Blind)) or (first,)
    return seeing[0] if len(seeing) == 1 else Sum(seeing)


def mixed(shares: Float[Array, "n_data inner"], operator: Operator) -> Operator:
    """The operator `shares @ operator`."""
    return _by_layer(operator, len(shares), lambda part: Mixed(shares, part))


def scaled_rows(operator: Operator, kept: Int[Array, " k"], factor: Float[Array, " k"]) -> Operator:
    """Some of an operator's rows, each times a factor. Both may be traced."""
    return _by_layer(operator, kept.size, lambda part: Weighted(Subset(part, kept), factor))


def _by_layer(operator: Operator, count: int, change: Callable[[Operator], Operator]) -> Operator:
    if isinstance(operator, Stack):
        return Stack(operator.names, tuple(_by_layer(x, count, change) for x in operator.parts))
    return Blind(count, operator.n_nodes) if isinstance(operator, Blind) else change(operator)
