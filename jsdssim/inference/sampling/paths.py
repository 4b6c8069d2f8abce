"""The random paths of an ensemble, and how many realizations share each."""

import warnings
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jsdssim._checks.arrays import as_count, is_concrete
from jsdssim._runtime.keys import folded_keys, random_bits
from jsdssim.errors import InputError, SpeedWarning
from jsdssim.inference.posterior import Posterior

PerPath = int | Literal["auto"]

ENOUGH_PER_PATH = 100
"""What "auto" shares where the path matters. `benchmarks/paths.py` measures what that costs."""

_ONE_PATH = 2**31
# About two seconds of a CPU, in draws of one node on a shared path.
_NOTICEABLE = 1e7


def as_per_path(per_path: Any) -> PerPath:
    if not isinstance(per_path, str):
        return as_count("per_path", per_path)
    if per_path != "auto":
        raise InputError(f"per_path must be a whole number or 'auto', not {per_path!r}.")
    return "auto"


def on_each_path(posterior: Posterior, per_path: PerPath) -> int:
    """How many realizations share a path. It does not depend on the size of the ensemble."""
    per_path = as_per_path(per_path)
    if not posterior._has_path:
        return _ONE_PATH
    if per_path == "auto":
        return ENOUGH_PER_PATH if posterior._path_matters else _ONE_PATH
    return per_path


def warn_of_wasted_paths(posterior: Posterior, n: int, per_path: int) -> None:
    def work(per_path: int) -> float:
        return posterior.size * (n + -(-n // per_path) * posterior._path_cost)

    gain = work(per_path) / work(on_each_path(posterior, "auto"))
    if gain >= 10 and work(per_path) > _NOTICEABLE:
        warnings.warn(
            f'With per_path="auto", these {n:,} realizations would take roughly 1/{gain:.0f} of '
            "the time: most of it goes to setting up random paths, which they can share.",
            SpeedWarning,
            stacklevel=4,
        )


def random_routes(key: Array, numbers: np.ndarray, posterior: Posterior) -> Any:
    """The routes of the paths with these numbers."""
    if not posterior._has_path:
        return posterior.route(np.zeros((*numbers.shape, 1), np.int32))  # type: ignore[arg-type]
    ranks = random_bits(folded_keys(key, 2 * numbers.ravel()), posterior.size)
    # The same order either way, but NumPy sorts faster than XLA on a CPU, and compiles nothing.
    order: Any = np.argsort(np.asarray(ranks)) if is_concrete(ranks) else jnp.argsort(ranks)
    return posterior._random_route(order.astype(np.int32).reshape(*numbers.shape, posterior.size))


def value_keys(key: Array, indices: Array | np.ndarray) -> Array:
    """Paths take the even numbers, and values the odd ones."""
    return folded_keys(key, 2 * indices + 1)


def as_path(path: Any, n_nodes: int) -> Array:
    concrete = is_concrete(path)
    path = np.asarray(path) if concrete else path
    if path.shape != (n_nodes,) or (concrete and np.any(np.sort(path) != np.arange(n_nodes))):
        raise InputError(f"path must hold each node number from 0 to {n_nodes - 1} exactly once.")
    return path.astype(np.int32)
