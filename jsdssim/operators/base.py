"""What every operator offers."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jsdssim._checks.arrays import (
    array_module,
    as_fields,
    as_floats,
    as_rows,
    constant,
    is_concrete,
)
from jsdssim._runtime.compiling import in_chunks
from jsdssim._runtime.memo import Memoised
from jsdssim.errors import InputError, warn_caller
from jsdssim.geometry import Grid, unit_vectors

_BLOCK_ENTRIES = 2**23


class ObservationOperator(eqx.Module, Memoised):
    """What ties data to the field: `Points`, an `Operator` or a `NonLinear` one."""

    _kind: ClassVar[str] = "linear"  # What a summary calls the data.

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """`(n_data, n_nodes)`. Points are tied to no grid, so they have 0 nodes."""

    @property
    def positions(self) -> tuple[Array, Array] | None:
        """A latitude and a longitude for each datum, if the data have positions."""
        return None

    @abc.abstractmethod
    def take(self, index: ArrayLike) -> "ObservationOperator":
        """The operator of some of the data."""

    def gives_values_of(self, layer: str | None) -> bool:
        """Whether the data are values of this layer itself. None stands for any layer."""
        return False

    @property
    def _linear_parts(self) -> tuple["Operator", ...]:
        """The operators on the nodes that the data come from."""
        return ()

    def _with_parts(self, change: Callable[["Operator"], "Operator"]) -> Any:
        """The same data from changed linear operators, which give as many data as before."""
        return self

    @property
    def _quantities(self) -> Any:
        """A row for each datum, which is the same for data that are known to be one quantity."""
        return np.arange(self.shape[0])

    @property
    def _datum_of_rows(self) -> Any:
        """For each row of a linear part, the datum whose time it is taken at."""
        return np.arange(self.shape[0])

    def _repeated(self, copies: int) -> Any:
        """All the data, so many times over."""
        return self.take(np.tile(np.arange(self.shape[0]), copies))


class Operator(ObservationOperator):
    """A linear map from fields to data. A subclass defines `shape` and `rows`.

    Rows are computed when they are needed, so that the whole matrix never has to fit in memory.
    """

    @abc.abstractmethod
    def rows(self, index: Int[Array, " k"]) -> Float[Array, "k n_nodes"]:
        """The given rows of the matrix. `index` may be traced."""

    def harmonic_rows(self, index: Int[Array, " k"], max_degree: int) -> Float[Array, "k h"] | None:
        """The given data of each harmonic of the field, in the order of `harmonics.basis`.

        An operator that knows them defines this, and spectral priors then need no quadrature.
        """
        return None

    @property
    def has_harmonic_form(self) -> bool:
        """Whether `harmonic_rows` gives rows."""
        return type(self).harmonic_rows is not Operator.harmonic_rows

    def matrix(self) -> Float[Array, "n_data n_nodes"]:
        """The whole matrix."""
        warn_if_aliased(self)
        return _matrix(self)

    def __call__(self, fields: ArrayLike) -> Float[Array, "... n_data"]:
        """The data that `fields`, of shape `(..., n_nodes)`, predict."""
        warn_if_aliased(self)
        return _apply(self, as_fields("fields", fields, self.shape[1]))

    def take(self, index: ArrayLike) -> "Operator":
        """The operator of some of the data, given by their numbers or by a Boolean mask."""
        return Subset(self, constant(as_rows(index, self.shape[0])))

    @property
    def _linear_parts(self) -> tuple["Operator", ...]:
        return (self,)

    def _with_parts(self, change: Callable[["Operator"], "Operator"]) -> "Operator":
        return change(self)

    def _built_on(self) -> Iterator[tuple[Grid, bool]]:
        """The grids that the rows were worked out for, and whether their radius played a part."""
        if type(self).__module__.startswith("jsdssim."):
            for part in vars(self).values():
                if isinstance(part, Operator):
                    yield from part._built_on()

    def _aliasing(self) -> str | None:
        """What to tell the user if the grid is too coarse for the rows."""
        return None


def warn_if_aliased(operator: Operator) -> None:
    """Warn, once for each part of an operator, if the grid is too coarse for its rows."""

    def warn() -> None:
        if message := operator._aliasing():
            warn_caller(message)

    if is_concrete(operator):
        operator._once("aliasing", warn)
    for part in jax.tree.leaves(vars(operator), is_leaf=lambda x: isinstance(x, Operator)):
        if isinstance(part, Operator):
            warn_if_aliased(part)


def fits_grid(operator: Operator, grid: Grid) -> Any:
    """Whether `operator` was built on `grid`. If that is known to be false, it is an error."""
    fits = np.True_
    for own, uses_radius in operator._built_on():
        if own.lat is not grid.lat or own.lon is not grid.lon:
            a, b = unit_vectors(own.lat, own.lon), unit_vectors(grid.lat, grid.lon)
            xp = array_module(a, b)
            same = xp.abs(xp.subtract(a, b)).max() < 1e-6
            if is_concrete(same) and not same:
                raise InputError(
                    f"The operator was built on another grid ({own.kind}) than the prior's "
                    f"({grid.kind}), or on its nodes in another order. Build it on the prior's."
                )
            fits = fits & same
        if uses_radius:
            xp = array_module(own.radius, grid.radius)
            same = xp.abs(xp.divide(own.radius, grid.radius) - 1) < 1e-9
            if is_concrete(same) and not same:
                raise InputError(
                    f"The operator was built on a grid of radius {float(own.radius):g} km, but the "
                    f"prior's has {float(grid.radius):g} km. Build it on the prior's grid."
                )
            fits = fits & same
    return fits


@eqx.filter_jit
def _matrix(operator: Operator) -> Array:
    return operator.rows(jnp.arange(operator.shape[0]))


@eqx.filter_jit
def _apply(operator: Operator, fields: Array) -> Array:
    n_data, n_nodes = operator.shape
    if n_data * n_nodes <= _BLOCK_ENTRIES:
        return fields @ operator.matrix().T

    def of_rows(index: Array) -> Array:
        return jnp.einsum("kn,...n->k...", operator.rows(index), fields)

    return jnp.moveaxis(in_chunks(of_rows, jnp.arange(n_data), _BLOCK_ENTRIES // n_nodes), 0, -1)


class Matrix(Operator):
    """An operator given as an `(n_data, n_nodes)` array."""

    values: Float[Array, "n_data n_nodes"]

    def __init__(self, values: ArrayLike) -> None:
        self.values = as_floats("operator", values, 2)

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    def rows(self, index: Array) -> Array:
        return self.values[index]

    def matrix(self) -> Array:
        return self.values


class Subset(Operator):
    """See `Operator.take`."""

    whole: Operator
    kept: Int[Array, " n_data"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.kept.size, self.whole.shape[1]

    def rows(self, index: Array) -> Array:
        return self.whole.rows(self.kept[index])

    def harmonic_rows(self, index: Array, max_degree: int) -> Array | None:
        return self.whole.harmonic_rows(self.kept[index], max_degree)

    @property
    def has_harmonic_form(self) -> bool:
        return self.whole.has_harmonic_form

    @property
    def positions(self) -> tuple[Array, Array] | None:
        return jax.tree.map(lambda angle: angle[self.kept], self.whole.positions)


class Indirect(ObservationOperator):
    """What linear code needs to know of a `NonLinear` operator."""

    _kind: ClassVar[str] = "non-linear"

    def _through(self, join: Callable[..., Operator], *others: Any) -> Self:
        """The same function of the fields that this and `others` see, joined."""
        raise InputError(
            "stack and weighted do not take the result of non_linear. Apply them to the linear "
            "operators within it, or put the factor into its function."
        )


def as_operator(operator: Operator | ArrayLike) -> Operator:
    """Return an operator as it is, and a plain array as a `Matrix`."""
    if isinstance(operator, Indirect):
        raise InputError("This needs a linear operator. To linearise one, use its jacobian method.")
    return operator if isinstance(operator, Operator) else Matrix(operator)
