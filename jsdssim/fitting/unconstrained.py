"""A model's parameters without their bounds, for an optimisation loop of the user's own."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jsdssim._checks.arrays import constant
from jsdssim._checks.parameters import FreeParameters
from jsdssim.errors import InputError
from jsdssim.fitting.problem import free_parameters, plain_name, unshelve
from jsdssim.fitting.result import Model


def unconstrain(
    model: Model, free: Callable[[Model], PyTree] | None = None
) -> tuple[dict[str, Array], Callable[[dict[str, Array]], Model]]:
    """The parameters that `fit` would vary, as values without bounds, and the way back.

    Parameters
    ----------
    model, free
        As in `fit`.

    Returns
    -------
    values
        By the parameters' names: the log of the distance to a single bound, the logit between two,
        and else the value over its size at the start. Entries that start on a bound are left out.
    rebuild
        A pure function from such values to a model, which is valid whatever they are.
    """
    parameters = free_parameters(model, free)
    start, values = np.asarray(parameters.start), {}
    for path, shape, count in parameters.by_leaf:
        own, start = np.split(start, [count])
        if count:
            values[plain_name(path)] = constant(
                own.reshape(shape) if np.prod(shape) == count else own
            )
    return values, functools.partial(_rebuild, parameters, tuple(values))


def _rebuild(parameters: FreeParameters, names: tuple[str, ...], values: dict[str, Any]) -> Any:
    if not isinstance(values, dict) or set(values) != set(names):
        raise InputError(f"Give the values as unconstrain did: a dict of {list(names)}.")
    vector = jnp.concatenate([jnp.ravel(values[name]) for name in names])
    if vector.shape != parameters.start.shape:
        raise InputError(
            f"The values hold {vector.size} numbers, but the model has "
            f"{parameters.start.size}. For many models at once, use jax.vmap."
        )
    return unshelve(parameters.build(vector))
