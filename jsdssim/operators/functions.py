"""Operators that are given by what they do to a field. Their rows are its gradients."""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jsdssim._checks.arrays import as_count, as_fields, as_positive, is_concrete, optional_positions
from jsdssim.errors import InputError
from jsdssim.geometry import EARTH_RADIUS, Grid
from jsdssim.harmonics.coefficients import packed
from jsdssim.harmonics.gauss import radial_gain
from jsdssim.harmonics.legendre import columns
from jsdssim.harmonics.transforms import analysed, resolved_degree
from jsdssim.operators.base import Operator
from jsdssim.operators.potential import as_grid

# A clip or a saturation shows only at some sizes of field.
_TRIAL_SIZES = (1e-9, 1e-3, 1.0, 1e3, 1e9)
_LINEARITY_TOLERANCE = 1e-7


class Function(Operator):
    """See `from_function`."""

    function: Callable[[Array], Array]
    n_data: int = eqx.field(static=True)
    grid: Grid
    uses_radius: bool = eqx.field(static=True)
    places: tuple[Array, Array] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_data, self.n_nodes

    @property
    def n_nodes(self) -> int:
        return self.grid.size

    def _built_on(self) -> Iterator[tuple[Grid, bool]]:
        yield self.grid, self.uses_radius

    @property
    def positions(self) -> tuple[Array, Array] | None:
        return self.places

    def _predict(self, field: Array) -> Array:
        return jnp.atleast_1d(self.function(field))

    def rows(self, index: Array) -> Array:
        transposed = jax.vjp(self._predict, jnp.zeros(self.n_nodes))[1]
        return jax.vmap(transposed)(jax.nn.one_hot(index, self.n_data, dtype=float))[0]

    def __call__(self, fields: ArrayLike) -> Array:
        return _predict_all(self, as_fields("fields", fields, self.n_nodes))


@eqx.filter_jit
def _predict_all(operator: Function, fields: Array) -> Array:
    return jnp.vectorize(operator._predict, signature="(n)->(d)")(fields)


def from_function(
    grid: Grid,
    function: Callable[[Array], Array],
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
) -> Operator:
    """An operator from a linear JAX function of one field.

    Parameters
    ----------
    grid
        The nodes of the field.
    function
        Maps `(n_nodes,)` to `(n_data,)`. It is tried on random fields, and refused unless it is
        linear; under `jit` that cannot be checked. If it is an Equinox module, gradients reach
        its arrays.
    lat, lon
        A point for each datum, for maps and for validation by region.
    """
    n_nodes = as_grid(grid).size
    if not callable(function):
        raise InputError(f"function must be callable, not {type(function).__name__}.")
    if jax.tree_util.all_leaves([function]):
        function = jax.tree_util.Partial(function)
    try:
        result = eqx.filter_eval_shape(lambda f, x: f(x), function, np.zeros(n_nodes))
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"function must take one field of shape ({n_nodes},) and be written with jax.numpy, "
            f"but it raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error
    if not isinstance(result, jax.ShapeDtypeStruct) or result.ndim > 1 or result.dtype != float:
        raise InputError(f"function must return a 1-D array of float64, but returns {result}.")
    places = optional_positions(lat, lon, result.size)
    operator = Function(function, result.size, grid, False, places)
    _require_linear(operator)
    return operator


@eqx.filter_jit
def _direct_and_linearised(operator: Function, fields: Array) -> tuple[Array, Array]:
    tangent = jax.linearize(operator._predict, jnp.zeros(operator.n_nodes))[1]
    return jax.vmap(operator._predict)(fields), jax.vmap(tangent)(fields)


def _require_linear(operator: Function) -> None:
    """A function is linear if it equals its own derivative at zero, which is what `rows` gives."""
    noise = np.random.default_rng(0).normal(size=operator.n_nodes)
    fields = np.outer([sign * size for size in _TRIAL_SIZES for sign in (1, -1)], noise)
    results = _direct_and_linearised(operator, jnp.asarray(fields))
    if not is_concrete(results):
        return
    direct, linearised = map(np.asarray, results)
    scale = np.abs(linearised).max(axis=1, keepdims=True, initial=0)
    with np.errstate(invalid="ignore"):
        agrees = (np.abs(direct - linearised) <= _LINEARITY_TOLERANCE * scale).all(axis=0)
    if not agrees.all():
        raise InputError(
            f"function is not linear in the field, or not finite, at datum {np.argmin(agrees)}. "
            "Subtract any constant term from the data instead, and linearise a non-linear "
            "function about a reference field, as jax.linearize does."
        )


class _Coefficients(eqx.Module):
    grid: Grid
    reference_radius: Array | None
    min_degree: int = eqx.field(static=True)
    max_degree: int = eqx.field(static=True)

    def __call__(self, field: Array) -> Array:
        vector = packed(analysed(self.grid, field, self.max_degree))
        if self.reference_radius is not None:
            ratio = self.reference_radius / self.grid.radius
            vector = vector / radial_gain(columns(self.max_degree)[1], ratio)
        return vector[self.min_degree**2 :]


def _coefficients(grid: Grid, reference: Array | None, low: int, high: int) -> Operator:
    low = as_count("min_degree", low, 0)
    high = resolved_degree(as_grid(grid), as_count("max_degree", high, low))
    count = (high + 1) ** 2 - low**2
    return Function(_Coefficients(grid, reference, low, high), count, grid, reference is not None)


def harmonic_coefficients(grid: Grid, max_degree: int, min_degree: int = 0) -> Operator:
    """The field's Schmidt coefficients as data, in the order of `harmonics.pack`."""
    return _coefficients(grid, None, min_degree, max_degree)


def gauss_coefficients(
    grid: Grid, max_degree: int, min_degree: int = 1, reference_radius: ArrayLike = EARTH_RADIUS
) -> Operator:
    """The Gauss coefficients of a radial magnetic field as data: g₁⁰, g₁¹, h₁¹, g₂⁰ and so on."""
    reference = as_positive("reference_radius", reference_radius)
    return _coefficients(grid, reference, min_degree, max_degree)
