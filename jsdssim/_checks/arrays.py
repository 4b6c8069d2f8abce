"""Checks at the entry points: shapes always, values only when they are not being traced."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsdssim._checks.missing import mask_unseen
from jsdssim.errors import InputError, PrecisionError, UnsupportedError

Tree = TypeVar("Tree")


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise PrecisionError(
            "jsdssim needs float64, but JAX is in float32 mode. Before building anything, run: "
            'jax.config.update("jax_enable_x64", True)'
        )


def is_concrete(*trees: Any) -> bool:
    """Whether values can be read, which they cannot under `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_eager(*trees: Any) -> bool:
    """Whether the values, and also what is computed from them, can be read.

    Under `jit` even work on concrete values is traced, which only a new array shows.
    """
    return is_concrete(trees, jnp.zeros(()))


def detached(tree: Tree) -> Tree:
    """`tree` as a constant for differentiation, with its concrete leaves untouched."""
    return jax.tree.map(lambda x: x if is_concrete(x) else jax.lax.stop_gradient(x), tree)


def readable(tree: Tree) -> Tree | None:
    """`tree` with values that the host can read, as under `grad`; None under `jit` and `vmap`."""
    known = detached(tree)
    return known if is_concrete(known) else None


def constant(value: Any) -> Array:
    """Copy a host array to the device. It stays readable even if a trace is under way."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(value))


def without_gradient(tree: Any, reason: str) -> Any:
    """Return `tree`; differentiating through it raises an error that gives `reason`."""

    def refuse(*_: Any) -> Any:
        raise UnsupportedError(reason)

    identity = jax.custom_jvp(lambda tree: tree)
    identity.defjvp(refuse)
    return identity(tree)


def as_host_floats(name: str, value: Any) -> np.ndarray:
    """Return `value` as float64 on the host, with masked entries and HEALPix's UNSEEN as NaN."""
    try:
        array = np.ma.asarray(value)
        if array.dtype.kind == "c":
            raise TypeError("it is complex")
        if array.dtype.kind in "mM":
            raise TypeError("it holds times: give years, as io.decimal_years does for dates")
        return np.ma.filled(mask_unseen(name, array.astype(np.float64, copy=False)), np.nan)
    except (TypeError, ValueError) as error:
        fault = f"{name} must be real numbers in a regular array ({error})."
        dates = " Write dates as 2016-08-04, or convert them with pandas.to_datetime."
        raise InputError(fault + dates * (name in ("time", "times"))) from None


def as_floats(name: str, value: Any, ndim: int | tuple[int, ...] | None = None) -> Array:
    """Return `value` as a finite float64 array with one of the allowed numbers of axes."""
    require_float64()
    concrete = is_concrete(value)
    array = as_host_floats(name, value) if concrete else jnp.asarray(value, dtype=jnp.float64)
    allowed = (ndim,) if isinstance(ndim, int) else ndim
    if allowed is not None and array.ndim not in allowed:
        kinds = {0: "one number", 1: "a 1-D array", 2: "a 2-D array"}
        wanted = " or ".join(kinds.get(n, f"a {n}-D array") for n in allowed)
        raise InputError(f"{name} must be {wanted}, but has shape {array.shape}.")
    require(name, array, np.isfinite, "finite", "Remove or replace NaN and infinite entries.")
    return constant(array) if concrete else jnp.asarray(array)


def require(
    name: str, value: Any, test: Callable[[np.ndarray], Any], wanted: str, remedy: str = ""
) -> None:
    """Raise unless `test` holds for every entry of `value`, naming the first that fails."""
    if not is_concrete(value):
        return
    array = np.asarray(value)
    failed = ~np.asarray(test(array))
    if not failed.any():
        return
    if array.ndim == 0:
        found = f"is {array:g}"
    else:
        first = np.unravel_index(np.argmax(failed), failed.shape)
        where = ", ".join(str(i) for i in first)
        found = f"entry {where} is {array[first]:g} ({failed.sum()} of {failed.size} fail)"
    raise InputError(f"{name} must be {wanted}, but {found}. {remedy}".strip())


def as_positive(name: str, value: Any, ndim: int | tuple[int, ...] | None = 0) -> Array:
    array = as_floats(name, value, ndim)
    require(name, array, lambda x: x > 0, "positive")
    return array


def as_non_negative(name: str, value: Any, ndim: int | tuple[int, ...] | None = 0) -> Array:
    array = as_floats(name, value, ndim)
    require(name, array, lambda x: x >= 0, "zero or positive")
    return array


def as_count(name: str, value: Any, least: int = 1) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool) or count < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return count


def as_rows(index: Any, count: int) -> np.ndarray:
    """Return the numbers of the rows that numbers, a slice or a Boolean mask choose."""
    try:
        return np.atleast_1d(
            np.arange(count)[index if isinstance(index, slice) else np.asarray(index)]
        )
    except IndexError as error:
        raise InputError(
            f"Choose among the {count} data by their numbers or by a Boolean mask ({error})."
        ) from None


def optional_positions(lat: Any, lon: Any, count: int) -> tuple[Array, Array] | None:
    """The positions of the `count` data that a user's function gives, if any are stated."""
    if (lat is None) != (lon is None):
        raise InputError("Give both lat and lon, or neither.")
    positions = None if lat is None else as_positions(lat, lon)
    if positions is not None and positions[0].size != count:
        raise InputError(f"function gives {count} data, but lat has {positions[0].size}.")
    return positions


def as_positions(lat: Any, lon: Any) -> tuple[Array, Array]:
    """Return latitudes and longitudes in degrees as two 1-D arrays of one length."""
    lat, lon = (as_vector(name, value) for name, value in (("lat", lat), ("lon", lon)))
    if lat.shape != lon.shape:
        raise InputError(f"lat has {lat.size} entries but lon has {lon.size}. Give one of each.")
    require(
        "lat",
        lat,
        lambda x: np.abs(x) <= 90,
        "between -90 and 90 degrees",
        "Are latitude and longitude swapped, or is this colatitude (lat = 90 - colatitude)?",
    )
    require("lon", lon, lambda x: np.abs(x) <= 720, "in degrees, between -720 and 720")
    return lat, lon


def as_vector(name: str, value: Any) -> Array:
    """Return a 1-D array; one number becomes an array of length 1."""
    array = as_floats(name, value, (0, 1))
    return constant(np.atleast_1d(array)) if is_concrete(array) else jnp.atleast_1d(array)


def as_one_or_each(name: str, value: Any, count: int, of: str) -> Array:
    """Return an array of length `count` from one number or from one number for each `of`."""
    array = as_floats(name, value, (0, 1))
    if array.ndim == 1 and array.size != count:
        raise InputError(
            f"{name} must be one number or one per {of} ({count}), but has {array.size} entries."
        )
    if is_concrete(array):
        return constant(np.broadcast_to(array, (count,)))
    return jnp.broadcast_to(array, (count,))


def as_fields(name: str, value: Any, n_nodes: int) -> Array:
    """Return fields of shape `(..., n_nodes)`."""
    array = as_floats(name, value)
    if array.shape[-1:] != (n_nodes,):
        raise InputError(
            f"{name} must have one value per node on the last axis, shape (..., {n_nodes}), "
            f"but has shape {array.shape}."
        )
    return array


def as_symmetric(name: str, value: Any) -> Array:
    """Return a square, symmetric matrix with no negative entry on its diagonal."""
    matrix = as_floats(name, value, 2)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be a square matrix, but has shape {matrix.shape}.")
    if is_concrete(matrix) and matrix.size:
        host = np.asarray(matrix)
        if np.abs(host - host.T).max() > 1e-8 * np.abs(host).max():
            raise InputError(f"{name} must be symmetric, as every covariance matrix is.")
        require(f"The diagonal of {name}", np.diag(host), lambda x: x >= 0, "zero or positive")
    return matrix


def array_module(*trees: Any) -> Any:
    """NumPy if all is known, which compiles nothing and stays readable in a trace; else JAX's."""
    return np if is_concrete(trees) else jnp


def on_device(tree: Tree) -> Tree:
    """`tree` with its NumPy arrays copied to the device, as by `constant`."""
    host = np.ndarray | np.generic
    return jax.tree.map(lambda leaf: constant(leaf) if isinstance(leaf, host) else leaf, tree)
