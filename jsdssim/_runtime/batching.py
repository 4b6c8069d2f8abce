"""What `jax.vmap` does to work that is too large or too costly to do for a whole batch."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Key

from jsdssim._runtime.compiling import in_chunks

Result = TypeVar("Result")


@jax.custom_batching.custom_vmap
def any_of_batch(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """One condition for all of a batch, so that `lax.cond` does not take both branches."""
    return condition


any_of_batch.def_vmap(lambda size, is_batched, condition: (any_of_batch(condition.any()), False))


def few_keys_at_once(
    function: Callable[[Key[Array, ""], Any], Result], key: Key[Array, ""], rest: Any, most: int
) -> Result:
    """`function(key, rest)`. Where `vmap` batches the key, it takes `most` at a time, in a loop.

    `jax.custom_batching` would do that too, but has no reverse-mode derivative.
    """
    arrays, static = eqx.partition(rest, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(key: Array, *leaves: Array) -> Result:
        return function(key, eqx.combine(jax.tree.unflatten(structure, leaves), static))

    traced, shapes = jax.make_jaxpr(flat, return_shape=True)(key, *leaves)
    results = _call.bind(key, *leaves, function=traced, most=most)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _evaluate(*arguments: Array, function: ClosedJaxpr, most: int) -> list[Array]:
    return jaxpr_as_fun(function)(*arguments)


def _jvp(primals: Any, tangents: Any, **parameters: Any) -> tuple[Any, Any]:
    moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

    def of_moving(*own: Array) -> list[Array]:
        changed = dict(zip(moving, own, strict=True))
        return _evaluate(*(changed.get(i, x) for i, x in enumerate(primals)), **parameters)

    return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])


def _batch(arguments: Any, axes: Any, function: ClosedJaxpr, most: int) -> tuple[Any, Any]:
    mapped = {
        i: jnp.moveaxis(arguments[i], axis, 0) for i, axis in enumerate(axes) if axis is not None
    }
    size, leading = len(next(iter(mapped.values()))), [0 if a is not None else None for a in axes]

    def together(some: dict[int, Array]) -> list[Array]:
        # Still as one call, so that a `vmap` around this one is held to the limit as well.
        own = [some.get(i, argument) for i, argument in enumerate(arguments)]
        count = len(next(iter(some.values())))
        if count == 1:
            own = [x[0] if i in some else x for i, x in enumerate(own)]
            return [x[None] for x in _call.bind(*own, function=function, most=most)]
        traced = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(function), tuple(leading)))(*own)
        return _call.bind(*own, function=traced, most=max(most // count, 1))

    results = in_chunks(together, mapped, most if 0 in mapped else size)
    return results, [0] * len(results)


_call = Primitive("few_keys_at_once")
_call.multiple_results = True
_call.def_impl(_evaluate)
_call.def_abstract_eval(lambda *_, function, most: function.out_avals)
mlir.register_lowering(_call, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_call] = _jvp
batching.primitive_batchers[_call] = _batch
