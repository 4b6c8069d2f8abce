"""Data that are a differentiable function of linear ones."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jsdssim._checks.arrays import (
    as_fields,
    as_floats,
    as_non_negative,
    as_one_or_each,
    as_rows,
    constant,
    is_concrete,
    optional_positions,
)
from jsdssim._checks.parameters import as_pytree
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.operators.base import Indirect, Operator, as_operator
from jsdssim.operators.combinations import mixed, scaled_rows, summed
from jsdssim.operators.layers import Stack

_TRIAL_SIZES = (1e-3, 1.0, 1e3, 1e6)


class NonLinear(Indirect):
    """A map from fields to data that is a function of what some linear operators give.

    Make one with `non_linear` or `magnetic_elements`. Below, `inner` holds the results of all
    `parts`, one after another.

    Attributes
    ----------
    period
        For each datum, the period of an angle, or 0.
    nuisance
        A matrix with a row per entry of `inner`, which also holds an unknown multiple of each
        column; or None.
    """

    period: Float[Array, " n_data"]
    nuisance: Float[Array, "inner p"] | None

    @property
    @abc.abstractmethod
    def parts(self) -> tuple[Operator, ...]:
        """The linear operators."""

    @property
    def _linear_parts(self) -> tuple[Operator, ...]:
        return self.parts

    @property
    def shape(self) -> tuple[int, int]:
        """`(n_data, n_nodes)`."""
        return self.period.size, self.parts[0].shape[1]

    @property
    @abc.abstractmethod
    def positions(self) -> tuple[Array, Array] | None:
        """A latitude and a longitude for each datum, if the data have positions."""

    def __call__(self, fields: ArrayLike) -> Float[Array, "... n_data"]:
        """The data that `fields`, of shape `(..., n_nodes)`, predict."""
        fields = as_fields("fields", fields, self.shape[1])
        return self._of_parts([part(fields) for part in self.parts])

    def difference(self, values: ArrayLike, predicted: ArrayLike) -> Float[Array, "... n_data"]:
        """`values` less `predicted`. For an angle, that is the shorter way round."""
        return _difference(self.period, jnp.asarray(values), jnp.asarray(predicted))

    def jacobian(self, field: ArrayLike) -> Operator:
        """The linear operator of small changes to one `field`."""
        field = as_fields("field", field, self.shape[1])
        if field.ndim != 1:
            raise InputError(f"field must be one field, but has shape {field.shape}.")
        inner = jnp.concatenate([part(field) for part in self.parts])
        if is_concrete(inner, self) and not (defined := np.asarray(self._defined(inner))).all():
            raise InputError(
                f"Datum {defined.argmin()} has no derivative at this field. {self._undefined}"
            )
        return self._jacobian(inner)

    @abc.abstractmethod
    def take(self, index: ArrayLike) -> Self:
        """The operator of some of the data, given by their numbers or by a Boolean mask."""

    @abc.abstractmethod
    def of_inner(self, inner: Float[Array, " inner"]) -> Float[Array, " n_data"]:
        """The data, from what the linear `parts` give, end to end."""

    @abc.abstractmethod
    def slopes(self, inner: Float[Array, " inner"]) -> Array:
        """The derivatives in the form that `along` takes; 0 where a datum is not defined."""

    @abc.abstractmethod
    def along(self, slopes: Array) -> Operator:
        """The linear operator that weights the `parts` by these derivatives."""

    def _jacobian(self, inner: Float[Array, " inner"]) -> Operator:
        return self.along(_slopes(self, inner))

    def _of_parts(self, parts: Sequence[Array]) -> Float[Array, "... n_data"]:
        return _of_all(self, list(parts))

    def _defined(self, inner: Float[Array, " inner"]) -> Bool[Array, " n_data"]:
        """Whether each datum has a value and a derivative."""
        return jnp.isfinite(sum(jax.jvp(self.of_inner, (inner,), (jnp.ones_like(inner),))))

    @property
    def _undefined(self) -> str:
        """Where the data have no derivative."""
        return "The function or its slope is not finite there."


@eqx.filter_jit
def _of_all(operator: NonLinear, parts: list[Array]) -> Array:
    return jnp.vectorize(operator.of_inner, signature="(k)->(d)")(jnp.concatenate(parts, axis=-1))


@eqx.filter_jit
def _slopes(operator: NonLinear, inner: Array) -> Array:
    return operator.slopes(inner)


@jax.jit
def _difference(period: Array, values: Array, predicted: Array) -> Array:
    plain = values - predicted
    return plain - period * jnp.round(plain / jnp.where(period > 0, period, 1.0))


class Composed(NonLinear):
    """See `non_linear`. Of all that the function gives, the data are the entries `kept`."""

    function: Callable[..., Array]
    operators: tuple[Operator, ...]
    kept: Int[Array, " n_data"]
    places: tuple[Array, Array] | None
    by_datum: bool = eqx.field(static=True)

    @property
    def parts(self) -> tuple[Operator, ...]:
        return self.operators

    @property
    def positions(self) -> tuple[Array, Array] | None:
        return jax.tree.map(lambda angle: angle[self.kept], self.places)

    def take(self, index: ArrayLike) -> Self:
        rows = as_rows(index, self.period.size)
        with jax.ensure_compile_time_eval():
            taken = self.kept[rows], self.period[rows]
        return eqx.tree_at(lambda own: (own.kept, own.period), self, taken)

    def _with_parts(self, change: Callable[[Operator], Operator]) -> Self:
        return eqx.tree_at(lambda own: own.operators, self, tuple(map(change, self.operators)))

    @property
    def _datum_of_rows(self) -> Any:
        if not self.by_datum:
            raise UnsupportedError(
                "In time, datum i of a non_linear operator must depend on entry i of each linear "
                "operator alone, since each datum has its own date. Rewrite the function that way."
            )
        rows, data = self.parts[0].shape[0], np.arange(self.kept.size)
        if not is_concrete(self.kept):
            return jnp.zeros(rows, int).at[self.kept].set(data)
        found = np.zeros(rows, int)
        found[np.asarray(self.kept)] = data
        return found

    def _repeated(self, copies: int) -> "Composed":
        rows = self._datum_of_rows.size
        parts = tuple(part._repeated(copies) for part in self.parts)
        kept = (rows * np.arange(copies)[:, None] + np.asarray(self.kept)).ravel()
        period, function = jnp.tile(self.period, copies), _EachCopy(self.function, copies)
        return Composed(period, None, function, parts, constant(kept), None, True)

    def _split(self, inner: Array) -> list[Array]:
        return jnp.split(inner, np.cumsum([part.shape[0] for part in self.parts])[:-1], axis=-1)

    def _whole(self, inner: Array) -> Array:
        return jnp.atleast_1d(self.function(*self._split(inner)))

    def of_inner(self, inner: Array) -> Array:
        return self._whole(inner)[self.kept]

    def slopes(self, inner: Array) -> Array:
        if self.by_datum:
            slopes = jax.grad(lambda inner: self._whole(inner).sum())(inner)
            slopes = slopes.reshape(len(self.parts), -1)[:, self.kept].T
        else:
            slopes = jax.jacfwd(self.of_inner)(inner)
        return jnp.where(self._defined(inner)[:, None], slopes, 0.0)

    def along(self, slopes: Array) -> Operator:
        if not self.by_datum:
            return summed(list(map(mixed, self._split(slopes), self.parts)))
        pairs = zip(self.parts, slopes.T, strict=True)
        return summed([scaled_rows(part, self.kept, slope) for part, slope in pairs])


class _EachCopy(eqx.Module):
    function: Callable[..., Array]
    copies: int = eqx.field(static=True)

    def __call__(self, *inner: Array) -> Array:
        each = (part.reshape(self.copies, -1) for part in inner)
        return jax.vmap(lambda *own: self.function(*own))(*each).ravel()


def non_linear(
    function: Callable[..., Array],
    *operators: Operator | ArrayLike,
    period: ArrayLike = 0.0,
    nuisance: Sequence[ArrayLike] | None = None,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
) -> NonLinear:
    """The operator `function(a(field), b(field), ...)` of the linear operators a, b and so on.

    Parameters
    ----------
    function
        A differentiable JAX function that takes one 1-D array per operator, and gives the 1-D
        data. It is quickest if datum i depends on entry i of each array alone, and only then does
        the iterative engine take it. If it is an Equinox module, gradients reach its arrays.
    operators
        Linear operators or matrices, on the same nodes. With layers, each is a `stack`.
    period
        For data that are angles, a full turn, such as 360: one number, or one per datum.
    nuisance
        One matrix per operator, all with p columns. The function's arguments also hold the same
        unknown multiple of each column.
    lat, lon
        A point for each datum; by default the operators' own, if datum i depends on their entry i.
    """
    parts = tuple(map(as_operator, operators))
    if not callable(function) or not parts:
        raise InputError("Give a function, then its linear operators: non_linear(jnp.exp, a).")
    if len(stacks := [part for part in parts if isinstance(part, Stack)]) == len(parts):
        layers = (zip(stack.names, stack.parts, strict=True) for stack in stacks)
        nodes = {name: layer.shape[1] for each in layers for name, layer in each}
        parts = tuple(stack.aligned(nodes) for stack in stacks)
    if len({part.shape[1] for part in parts}) > 1:
        raise InputError(
            f"The operators are for {[part.shape[1] for part in parts]} nodes. Build them on one "
            "grid; with layers, make each of them an operators.stack."
        )
    function, sizes = as_pytree(function), [part.shape[0] for part in parts]
    count = _data_count(function, sizes)
    by_datum = set(sizes) == {count} and _acts_by_datum(function, len(parts), count)
    own = (part.positions for part in parts if by_datum and part.positions is not None)
    places = optional_positions(lat, lon, count) or next(own, None)
    period = as_one_or_each("period", as_non_negative("period", period, (0, 1)), count, "datum")
    columns = None if nuisance is None else _as_nuisance(nuisance, sizes)
    return Composed(period, columns, function, parts, constant(np.arange(count)), places, by_datum)


def _data_count(function: Callable[..., Array], sizes: list[int]) -> int:
    try:
        result = eqx.filter_eval_shape(lambda f, x: f(*x), function, list(map(np.ones, sizes)))
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"function must take {len(sizes)} arrays, of lengths {sizes}, and be written with "
            f"jax.numpy, but it raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error
    if not isinstance(result, jax.ShapeDtypeStruct) or result.ndim > 1 or result.dtype != float:
        raise InputError(f"function must return a 1-D array of float64, but returns {result}.")
    return result.size


def _acts_by_datum(function: Callable[..., Array], n_parts: int, count: int) -> bool:
    """Whether the Jacobian is diagonal at trial points of several sizes, where it is finite."""
    if not is_concrete(function):
        return False
    random = np.random.default_rng(0)
    signed, tangent = random.normal(size=(2, n_parts, count))
    trials = np.array([size * x for size in _TRIAL_SIZES for x in (signed, abs(signed))])
    with jax.ensure_compile_time_eval():
        found = _whole_and_diagonal(function, trials, tangent)
    if not is_concrete(found):
        return False
    whole, terms = map(np.asarray, found)
    finite = np.isfinite(whole) & np.isfinite(terms).all(axis=1)
    with np.errstate(invalid="ignore", over="ignore"):
        differs = abs(whole - terms.sum(axis=1)) > 1e-9 * abs(terms).sum(axis=1)
    return bool(finite.any(axis=0).all() and not (differs & finite).any())


@eqx.filter_jit
def _whole_and_diagonal(function: Callable[..., Array], trials: Any, tangent: Any) -> tuple:
    def data(inner: Array) -> Array:
        return jnp.atleast_1d(function(*inner))

    def at(inner: Array) -> tuple[Array, Array]:
        slopes = jax.grad(lambda inner: data(inner).sum())(inner)
        return jax.jvp(data, (inner,), (tangent,))[1], slopes * tangent

    return jax.vmap(at)(trials)


def _as_nuisance(nuisance: Sequence[ArrayLike], sizes: list[int]) -> Array:
    matrices = [as_floats("nuisance", matrix, 2) for matrix in nuisance]
    shapes = [matrix.shape for matrix in matrices]
    if [rows for rows, _ in shapes] != sizes or len({width for _, width in shapes}) != 1:
        raise InputError(
            f"nuisance must hold one matrix per operator, with {sizes} rows and the same columns, "
            f"but the shapes are {shapes}."
        )
    with jax.ensure_compile_time_eval():
        return jnp.vstack(matrices)
