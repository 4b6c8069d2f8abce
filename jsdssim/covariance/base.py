"""What every covariance model offers, and their sums and products."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_count, as_floats, as_positive, is_concrete, require
from jsdssim._checks.parameters import parameter
from jsdssim._runtime.compiling import in_chunks
from jsdssim.covariance._legendre import legendre_transform
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import Grid, Sites, arc

_PAIRS = 2**18


def as_arc(angle: ArrayLike) -> Array:
    """The great-circle angle, 0 to 180 degrees, between two points `angle` apart on a circle."""
    return _fold(as_floats("angle", angle))


@jax.jit
def _fold(angle: Array) -> Array:
    return jnp.abs(angle - 360 * jnp.round(angle / 360))


class Covariance(eqx.Module):
    """A covariance between sites. A subclass defines `pair`.

    `a + b`, `a * b` and `2.0 * a` are covariances too.
    """

    _layered: ClassVar[bool] = False
    __array_ufunc__ = None  # So that a NumPy number times a model comes to `__rmul__`.

    @abc.abstractmethod
    def pair(self, a: Sites, b: Sites) -> Array:
        """Covariance of each site of `a` with the matching one of `b`; shapes broadcast."""

    def __call__(self, angle: ArrayLike) -> Array:
        """Covariance at a great-circle angle in degrees, for an isotropic model."""
        raise self._not_isotropic()

    def variogram(self, angle: ArrayLike) -> Array:
        """The semivariance C(0) - C(angle) of an isotropic model, at angles in degrees."""
        return self(0.0) - self(angle)

    def spectrum(self, max_degree: int) -> Float[Array, " degrees"]:
        """The variance v_n at degrees 0 to `max_degree` of an isotropic model.

        C(γ) = Σ v_n P_n(cos γ) over all degrees. A nugget adds nothing at any finite degree.
        """
        if not self.isotropic:
            raise self._not_isotropic()
        return _compiled_spectrum(self, as_count("max_degree", max_degree, least=0))

    @property
    def isotropic(self) -> bool:
        """Whether the covariance depends on the angle alone."""
        return False

    @property
    def nodes_only(self) -> bool:
        """Whether the covariance is known only at the nodes of its grid."""
        return any(member.nodes_only for member in self._members())

    @property
    def in_time(self) -> bool:
        """Whether the covariance depends on the sites' times."""
        return any(member.in_time for member in self._members())

    def check_grid(self, grid: Grid) -> None:
        """Raise if the model does not suit this grid."""
        for member in self._members():
            member.check_grid(grid)

    def prepared(self) -> "Covariance":
        """An equal model with all work done that does not depend on the sites."""
        return jax.tree.map(
            lambda leaf: leaf.prepared() if self._is_member(leaf) else leaf,
            self,
            is_leaf=self._is_member,
        )

    def matrix(self, grid: Grid | Sites, other: Grid | Sites | None = None) -> Float[Array, "n m"]:
        """Covariances among the nodes of `grid`, or from them to those of `other`."""
        if isinstance(grid, Grid):
            self.check_grid(grid)
            if isinstance(other, Grid):
                self.check_grid(other)
            if other is None and grid.rings is not None and self.isotropic:
                return _ring_matrix(self, grid.sites, *grid.rings)
        rows, columns = (
            where if isinstance(where, Sites) else where.sites
            for where in (grid, grid if other is None else other)
        )
        if self.nodes_only:
            remedy = "This covariance is known only at the nodes of its grid."
            for sites in (rows, columns):
                require("The node of each site", sites.node, lambda n: n >= 0, "known", remedy)
        return _full_matrix(self, rows, columns)

    def __add__(self, other: "Covariance") -> "Covariance":
        if not isinstance(other, Covariance):
            raise InputError(
                f"Only a covariance model can be added to another, not {other!r}. For noise "
                "at zero lag, add covariance.Nugget(variance)."
            )
        return NotImplemented if other._layered else Sum(self, other)

    def __mul__(self, other: "Covariance | ArrayLike") -> "Covariance":
        if not isinstance(other, Covariance):
            return Scaled(other, self)
        return NotImplemented if other._layered else Product(self, other)

    def __rmul__(self, other: "Covariance | ArrayLike") -> "Covariance":
        return self * other

    def __repr__(self) -> str:
        return eqx.tree_pformat(jax.tree.map(_readable, self))

    def _pair_nearby(self, a: Sites, b: Sites, are_near: Array) -> Array:
        """`pair` with no gradient, which may be faster if all `are_near`: within a short chord."""
        return self.pair(a, b)

    def _spectrum(self, max_degree: int) -> Array:
        return legendre_transform(self, max_degree, self._reach)

    @property
    def _reach(self) -> ArrayLike:
        """The angle past which the model is zero. Quadrature must not cross the kink there."""
        return 180.0

    def _not_isotropic(self) -> UnsupportedError:
        remedy = "Take one layer with .marginal(layer)." if self._layered else "Use .matrix(grid)."
        name = type(self).__name__
        return UnsupportedError(f"{name} is not a function of the angle alone. {remedy}")

    def _is_member(self, leaf: Any) -> bool:
        return leaf is not self and isinstance(leaf, Covariance)

    def _members(self) -> list["Covariance"]:
        return list(filter(self._is_member, jax.tree.leaves(self, is_leaf=self._is_member)))


def _readable(leaf: Any) -> Any:
    """Short arrays as numbers, so that a fitted model shows its values."""
    if not (eqx.is_inexact_array(leaf) and is_concrete(leaf) and leaf.size <= 8):
        return leaf
    return jax.tree.map(lambda number: float(f"{number:.6g}"), leaf.tolist())


@eqx.filter_jit
def _compiled_spectrum(model: Covariance, max_degree: int) -> Array:
    return model._spectrum(max_degree)


@eqx.filter_jit
def _full_matrix(model: Covariance, rows: Sites, columns: Sites) -> Array:
    """A few rows at a time, since XLA keeps up to ten numbers for each pair on the way."""
    model, pairs = model.prepared(), _PAIRS if jax.default_backend() == "cpu" else 64 * _PAIRS
    return in_chunks(
        lambda some: model.pair(some[:, None], columns[None, :]),
        rows,
        max(pairs // max(columns.size, 1), 16),
    )


@eqx.filter_jit
def _ring_matrix(model: Covariance, sites: Sites, n_lat: int, n_lon: int) -> Array:
    """Evaluate each distinct angle once: between two rings only the longitude step matters."""
    rings = sites[jnp.arange(n_lat * n_lon).reshape(n_lat, n_lon)]
    distinct = model.prepared().pair(rings[:, None, :1], rings[None, :, : n_lon // 2 + 1])
    distinct = jax.lax.optimization_barrier((distinct + distinct.swapaxes(0, 1)) / 2)
    steps = abs(jnp.arange(n_lon)[:, None] - jnp.arange(n_lon))
    blocks = distinct[:, :, jnp.minimum(steps, n_lon - steps)]
    return blocks.swapaxes(1, 2).reshape(sites.size, sites.size)


class Isotropic(Covariance):
    """A covariance that depends on the angle alone. A subclass defines `__call__`."""

    @abc.abstractmethod
    def __call__(self, angle: ArrayLike) -> Array:
        """Covariance at a great-circle angle in degrees."""

    def pair(self, a: Sites, b: Sites) -> Array:
        return self(arc(a.xyz, b.xyz))

    @property
    def isotropic(self) -> bool:
        return True


class _Combination(Covariance):
    def __check_init__(self) -> None:
        if not self._layered and any(member._layered for member in self._members()):
            raise UnsupportedError(
                f"{type(self).__name__}(...) would lose the layers. Combine layered models with "
                "the operators + and *."
            )

    @abc.abstractmethod
    def combine(self, evaluate: Callable[[Covariance], Array]) -> Array:
        """The result for the whole, given the function that evaluates a member."""

    def pair(self, a: Sites, b: Sites) -> Array:
        return self.combine(lambda member: member.pair(a, b))

    def _pair_nearby(self, a: Sites, b: Sites, are_near: Array) -> Array:
        if type(self).pair is not _Combination.pair:
            return self.pair(a, b)
        return self.combine(lambda member: member._pair_nearby(a, b, are_near))

    def __call__(self, angle: ArrayLike) -> Array:
        return self.combine(lambda member: member(angle))

    @property
    def isotropic(self) -> bool:
        return all(member.isotropic for member in self._members())


class Sum(_Combination):
    """`first + second`: the covariance of the sum of two independent fields."""

    first: Covariance
    second: Covariance

    def combine(self, evaluate: Callable[[Covariance], Array]) -> Array:
        return evaluate(self.first) + evaluate(self.second)

    def _spectrum(self, max_degree: int) -> Array:
        return self.combine(lambda member: member._spectrum(max_degree))


class Product(_Combination):
    """`first * second`, which is valid wherever both are."""

    first: Covariance
    second: Covariance

    def combine(self, evaluate: Callable[[Covariance], Array]) -> Array:
        return evaluate(self.first) * evaluate(self.second)

    @property
    def _reach(self) -> ArrayLike:
        return jnp.minimum(self.first._reach, self.second._reach)


class Scaled(_Combination):
    """`factor * model`, for a positive number."""

    model: Covariance
    factor: Array = parameter(0)

    def __init__(self, factor: ArrayLike, model: Covariance) -> None:
        self.factor = as_positive("The factor of a covariance", factor)
        self.model = model

    def combine(self, evaluate: Callable[[Covariance], Array]) -> Array:
        return self.factor * evaluate(self.model)

    def _spectrum(self, max_degree: int) -> Array:
        return self.combine(lambda member: member._spectrum(max_degree))
