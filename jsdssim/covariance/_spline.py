"""Natural cubic splines on fixed knots. They are linear in their values, so JAX sees a matrix."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jsdssim._checks.arrays import as_count, as_one_or_each, require
from jsdssim.errors import InputError


def as_knots(knots: Any, first: int, count: int) -> tuple[int, ...]:
    if np.ndim(knots) != 1 or len(knots) < count:
        raise InputError(f"knots must be a list of {count} or more degrees, but is {knots!r}.")
    degrees = tuple(as_count("Each knot", knot, least=first) for knot in knots)
    if np.any(np.diff(degrees) <= 0):
        raise InputError(f"knots must increase, but are {degrees}.")
    return degrees


def as_knot_values(name: str, values: Any, knots: tuple[int, ...]) -> Array:
    array = as_one_or_each(name, values, len(knots), "knot")
    require(name, array, lambda x: x > 0, "positive")
    return array


def interpolate(knots: np.ndarray, values: Array, at: np.ndarray, derivative: int = 0) -> Array:
    from scipy.interpolate import CubicSpline

    basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    return jnp.asarray(basis(at, derivative)) @ values


def roughness(knots: np.ndarray, values: Array) -> Array:
    """The integral of the squared second derivative, which is linear between knots."""
    bend = interpolate(knots, values, knots, derivative=2)
    left, right = bend[:-1], bend[1:]
    return jnp.sum((left**2 + left * right + right**2) * np.diff(knots)) / 3
