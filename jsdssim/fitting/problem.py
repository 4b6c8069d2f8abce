"""A loss as one compiled function of an unconstrained vector."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, ArrayLike, PyTree

from jsdssim._checks.parameters import FreeParameters
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.inference.evidence_tally import BLANK_TALLY, is_negative_log_evidence, tallying
from jsdssim.model import Observations, Prior

Loss = Callable[[PyTree], ArrayLike]


class Point(NamedTuple):
    """A vector of parameters, with the loss and its gradient there."""

    x: np.ndarray
    loss: float
    gradient: np.ndarray
    is_evidence: bool = False

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.loss) and np.isfinite(self.gradient).all())


class Problem:
    """The loss, traced once. What it closes over is passed as arguments, not compiled in.

    All that is not free stays concrete during the trace, so input checks and the search for
    neighbours run there and then, on the host.
    """

    def __init__(
        self, loss: Loss, model: PyTree, free: Callable | None, likelihood: bool | None = None
    ) -> None:
        self.parameters = free_parameters(model, free)
        self.start = np.asarray(self.parameters.start)
        self.names, self.held = (
            np.array(list(map(plain_name, paths)), dtype=object)
            for paths in (self.parameters.names, self.parameters.held)
        )

        def tallied(x: Array, tally: Array) -> Array:
            with tallying(tally if likelihood is None else None):
                return _one_number(loss(self.build(x)))

        traced = jax.make_jaxpr(tallied)(self.start, BLANK_TALLY)
        self.constants = jax.device_put(traced.consts)

        def fit_loss(constants: list, x: Array, tally: ArrayLike = BLANK_TALLY) -> Array:
            return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, constants))(x, tally)[0]

        self.function = fit_loss
        self._compiled = jax.jit(jax.value_and_grad(fit_loss, argnums=(1, 2)))
        self.evaluations = self.failures = 0
        self.bounded: Any = np.array(
            [np.isfinite(self.natural(np.full_like(self.start, x))[0]) for x in (-np.inf, np.inf)]
        ).any(axis=0)

    def at(self, x: np.ndarray) -> Point:
        loss, (gradient, tally) = jax.device_get(self._compiled(self.constants, x, BLANK_TALLY))
        point = Point(x, float(loss), gradient, is_negative_log_evidence(tally))
        self.evaluations += 1
        self.failures += not point.is_finite
        return point

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """A large change of each entry: 1 for a logarithm, else what it is or has moved."""
        return np.where(self.bounded, 1.0, np.maximum(abs(x), abs(x - self.start)))

    def build(self, x: Any) -> Any:
        return unshelve(self.parameters.build(x))

    def arrange(self, entries: np.ndarray) -> Any:
        return unshelve(self.parameters.arrange(jnp.asarray(entries)))

    def natural(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters in their own units, and how fast each rises with its entry of `x`."""
        return jax.device_get(_natural(self.parameters, x))


@eqx.filter_jit
def _natural(parameters: FreeParameters, x: Any) -> tuple[Array, Array]:
    return jax.jvp(parameters.natural, (x,), (jnp.ones_like(x),))


def free_parameters(model: PyTree, free: Callable | None) -> FreeParameters:
    return FreeParameters(_shelve(model), free and _picking_shelved(free))


def plain_name(path: str) -> str:
    """A leaf's path with a dict's entries written like attributes, and without the shelves."""
    name = re.sub(r"\['(\w+)'\]", r".\1", path).replace("._entries", "")
    return name.replace(".likelihood.degrees_of_freedom", ".degrees_of_freedom").lstrip(".")


def _one_number(value: Any) -> Array:
    if not (eqx.is_array_like(value) and np.size(value) == 1):
        found = f"shape {value.shape}" if eqx.is_array(value) else f"a {type(value).__name__}"
        raise InputError(f"The loss must return one number, but returned {found}.")
    return jnp.asarray(value, dtype=float).reshape(())


class _Shelved(eqx.Module):
    """A number per datum or per node, which varies only if it is asked for by name."""

    _entries: Any
    is_matrix: bool = eqx.field(static=True)


def _shelve(model: Any) -> Any:
    def shelved(leaf: Any) -> Any:
        return _Shelved(leaf, leaf.ndim == 2) if eqx.is_array(leaf) and leaf.ndim else leaf

    def visit(node: Any) -> Any:
        if isinstance(node, Observations):
            return node._with(
                noise=shelved(node.noise), nuisance_deviation=shelved(node.nuisance_deviation)
            )
        if isinstance(node, Prior) and not callable(node.mean):
            return eqx.tree_at(lambda prior: prior.mean, node, jax.tree.map(shelved, node.mean))
        return node

    return jax.tree.map(visit, model, is_leaf=lambda node: isinstance(node, Observations | Prior))


def unshelve(model: Any) -> Any:
    def is_shelved(node: Any) -> bool:
        return isinstance(node, _Shelved)

    return jax.tree.map(lambda x: x._entries if is_shelved(x) else x, model, is_leaf=is_shelved)


def _picking_shelved(free: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def opened(part: Any) -> Any:
        if isinstance(part, _Shelved) and part.is_matrix:
            raise UnsupportedError(
                "A noise covariance matrix cannot be varied entry by entry. Fit a factor of it, "
                "and build the Observations inside the loss."
            )
        return part._entries if isinstance(part, _Shelved) else part

    def picking(model: Any) -> Any:
        return jax.tree.map(opened, free(model), is_leaf=lambda x: isinstance(x, eqx.Module))

    return picking
