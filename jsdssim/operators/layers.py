"""An operator on several layers."""

from collections.abc import Mapping
from typing import Any, TypeVar, overload

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jsdssim.errors import InputError
from jsdssim.operators.base import Indirect, Operator, as_operator

Same = TypeVar("Same", bound=Indirect)


class Stack(Operator):
    """Data that are the sum of one operator's data per layer. See `stack`."""

    names: tuple[str, ...] = eqx.field(static=True)
    parts: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape[0], sum(part.shape[1] for part in self.parts)

    def rows(self, index: Array) -> Array:
        return jnp.concatenate([part.rows(index) for part in self.parts], axis=1)

    @property
    def positions(self) -> tuple[Array, Array] | None:
        return next((p.positions for p in self.parts if p.positions is not None), None)

    def take(self, index: ArrayLike) -> "Stack":
        return Stack(self.names, tuple(part.take(index) for part in self.parts))

    def aligned(self, sizes: Mapping[str, int]) -> "Stack":
        """This operator on layers of these names and sizes, blind to those it does not name."""
        own = dict(zip(self.names, self.parts, strict=True))
        for name, part in own.items():
            if name not in sizes:
                raise InputError(
                    f"The operator names the layer {name!r}, but the prior's layers are "
                    f"{list(sizes)}. Use the same names in Prior.stack and operators.stack."
                )
            if part.shape[1] != sizes[name]:
                raise InputError(
                    f"The operator of layer {name!r} is for {part.shape[1]} nodes, but that "
                    f"layer has {sizes[name]}. Build it on the layer's own grid."
                )
        parts = (own.get(name, Blind(self.shape[0], size)) for name, size in sizes.items())
        return Stack(tuple(sizes), tuple(parts))


class Blind(Operator):
    """The part of a stack for a layer that the data do not see."""

    n_data: int = eqx.field(static=True)
    n_nodes: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_data, self.n_nodes

    def rows(self, index: Array) -> Array:
        return jnp.zeros((index.size, self.n_nodes))

    def harmonic_rows(self, index: Array, max_degree: int) -> Array:
        return jnp.zeros((index.size, (max_degree + 1) ** 2))


def parts_of(operator: Operator) -> tuple[Operator, ...]:
    """A stack's operator for each layer, or else the operator alone."""
    return operator.parts if isinstance(operator, Stack) else (operator,)


@overload
def stack(**layers: Operator | ArrayLike) -> Stack: ...
@overload
def stack(**layers: Same) -> Same: ...
def stack(**layers: Any) -> Any:
    """Join one operator per layer, for data that are the sum of the layers' contributions.

    `condition` matches the names to those of the prior's layers. The data do not see a layer that
    is left out. A stack within a stack has the names `"outer.inner"`, as in `Prior.stack`.
    A stack of `magnetic_elements` gives the elements of the sum of the layers' fields.
    """
    if any(isinstance(layer, Indirect) for layer in layers.values()):
        names = list(layers)
        first, *others = layers.values()
        if not isinstance(first, Indirect):
            raise InputError("The layers of a stack must all be linear, or all magnetic_elements.")
        return first._through(lambda *own: stack(**dict(zip(names, own, strict=True))), *others)
    parts: dict[str, Operator] = {}
    for name, layer in layers.items():
        if isinstance(layer, Stack):
            parts |= {f"{name}.{n}": p for n, p in zip(layer.names, layer.parts, strict=True)}
        else:
            parts[name] = as_operator(layer)
    counts = {name: part.shape[0] for name, part in parts.items()}
    if len(set(counts.values())) != 1:
        raise InputError(
            f"operators.stack needs operators with the same number of data, but got {counts}."
        )
    return Stack(tuple(parts), tuple(parts.values()))
