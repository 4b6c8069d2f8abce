"""The elements of a magnetic field: its direction and its intensity."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jsdssim._checks.arrays import array_module, as_rows, constant, is_concrete, on_device
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.geometry.coordinates import Ellipsoid, geocentric_to_geodetic
from jsdssim.operators.base import Operator
from jsdssim.operators.composition import NonLinear
from jsdssim.operators.layers import Blind, Stack
from jsdssim.operators.magnetics import Magnetic
from jsdssim.operators.nuisance import external_field
from jsdssim.operators.potential import places_above
from jsdssim.operators.weighting import Weighted

ELEMENTS = ("D", "I", "F", "H", "X", "Y", "Z")
_D, _I, _F, _H = range(4)
_VERTICAL = 1e-6  # H over F, under which the field has no direction in the horizontal plane.


class Elements(NonLinear):
    """See `magnetic_elements`.

    Attributes
    ----------
    field
        The operator of any one component, with its layers and their weights.
    element
        Each datum's place in `ELEMENTS`.
    axes
        North, east and down of each datum's frame, as directions in (r, theta, phi).
    """

    field: Operator
    element: Int[Array, " n_data"]
    axes: tuple[Float[Array, "n_data 3"], ...]

    @property
    def parts(self) -> tuple[Operator, ...]:
        return self._once("parts", lambda: tuple(map(self.along, self.axes)))

    @property
    def positions(self) -> tuple[Array, Array] | None:
        return self.field.positions

    @property
    def _quantities(self) -> Array:
        return self.element

    def take(self, index: ArrayLike) -> Self:
        rows = as_rows(index, self.element.size)
        inner = (self.element.size * np.arange(3)[:, None] + rows).ravel()
        period, element, axes = _of_rows((self.period, self.element, self.axes), rows)
        field = _taken(self.field, rows)
        return type(self)(period, _of_rows(self.nuisance, inner), field, element, axes)

    def _with_parts(self, change: Callable[[Operator], Operator]) -> Self:
        return eqx.tree_at(lambda own: own.field, self, change(self.field))

    def _through(self, join: Callable[..., Operator], *others: Any) -> Self:
        for other in others:
            if not isinstance(other, Elements) or not _same_data(self, other):
                raise InputError(
                    "The layers of a stack of magnetic elements must all be magnetic_elements, of "
                    "the same elements at the same points in the same frame."
                )
        nuisance = next((x.nuisance for x in (self, *others) if x.nuisance is not None), None)
        field = join(self.field, *(other.field for other in others))
        return type(self)(self.period, nuisance, field, self.element, self.axes)

    def of_inner(self, inner: Array) -> Array:
        north, east, down = inner.reshape(3, -1)

        def only(element: int) -> tuple[Array, ...]:
            # One element's singular slope must not reach the data of another.
            return tuple(jnp.where(self.element == element, x, 1.0) for x in (north, east, down))

        x, y, z = only(_I)
        each = (
            jnp.degrees(jnp.arctan2(only(_D)[1], only(_D)[0])),
            jnp.degrees(jnp.arctan2(z, jnp.sqrt(x**2 + y**2))),
            jnp.sqrt(sum(part**2 for part in only(_F))),
            jnp.sqrt(sum(part**2 for part in only(_H)[:2])),
        )
        return jax.lax.select_n(self.element, *each, north, east, down)

    def _defined(self, inner: Array) -> Array:
        squares = inner.reshape(3, -1) ** 2
        level, whole = squares[:2].sum(axis=0), squares.sum(axis=0)
        has_slope = jnp.where(self.element == _F, whole > 0, level > _VERTICAL**2 * whole)
        return has_slope | (self.element > _H)

    @property
    def _undefined(self) -> str:
        return "D, I and H have none where the field is zero or vertical, nor F where it is zero."

    def slopes(self, inner: Array) -> Array:
        slopes = jax.grad(lambda inner: self.of_inner(inner).sum())(inner).reshape(3, -1)
        slopes = jnp.where(self._defined(inner), slopes, 0.0)
        return jnp.einsum("kd,kdc->dc", slopes, jnp.stack(self.axes))

    def along(self, slopes: Array) -> Operator:
        """A weighted sum of the components is one component, and costs no more."""

        def turned(part: Any) -> Any:
            if not isinstance(part, Magnetic):
                return part
            return Magnetic(part.grid, part.lat, part.lon, part.radius, slopes)

        return jax.tree.map(turned, self.field, is_leaf=lambda part: isinstance(part, Magnetic))


def _of_rows(arrays: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda x: on_device(array_module(x).asarray(x)[rows]), arrays)


def _taken(field: Operator, rows: np.ndarray) -> Operator:
    match field:
        case Stack():
            return Stack(field.names, tuple(_taken(part, rows) for part in field.parts))
        case Weighted():
            return Weighted(_taken(field.operator, rows), _of_rows(field.factor, rows))
        case Magnetic():
            return Magnetic(field.grid, *_of_rows((field.lat, field.lon, field.radius), rows))
    return Blind(rows.size, field.shape[1])


def _same_data(a: Elements, b: Elements) -> bool:
    own, other = (jax.tree.leaves((x.element, x.axes, x.positions)) for x in (a, b))
    if not is_concrete(own, other):
        return a.element.size == b.element.size
    return all(map(np.array_equal, own, other))


def magnetic_elements(
    grid: Grid,
    lat: ArrayLike,
    lon: ArrayLike,
    radius: ArrayLike,
    element: str | Sequence[str],
    *,
    ellipsoid: Ellipsoid | None = None,
    external_degree: int | None = None,
) -> NonLinear:
    """The direction or intensity of the magnetic field, from the radial field on `grid`.

    `stack` and `weighted` act on the field vectors, so that the data are the elements of the sum of
    the layers' fields.

    Parameters
    ----------
    grid, lat, lon, radius
        As for `magnetic`. Positions are geocentric: see `geometry.geodetic_to_geocentric`.
    element
        One name, or one per datum. `"D"` is the declination, east of north, and `"I"` the
        inclination, positive down, both in degrees. `"F"` is the intensity, `"H"` its horizontal
        part, and `"X"`, `"Y"` and `"Z"` are the north, east and down components, in the field's
        units. Residuals of D wrap at 360°.
    ellipsoid
        Such as `"WGS84"`, for elements in the geodetic frame, as observatories and surveys give
        them: down is then the ellipsoid's normal. By default it points to the centre.
    external_degree
        The field also has an unknown external part up to this degree, as in `external_field`.
    """
    lat, lon, radius = places_above(grid, lat, lon, radius)
    codes, tilt = _codes(element, lat.size), np.zeros((lat.size, 1))
    if (ellipsoid is not None or external_degree is not None) and not is_concrete(lat, lon, radius):
        raise InputError(
            "With an ellipsoid or an external field, the positions cannot be traced. Build the "
            "operator outside jit, vmap and grad."
        )
    if ellipsoid is not None:
        geodetic = geocentric_to_geodetic(lat, radius, ellipsoid)[0]
        tilt = np.radians(geodetic - np.asarray(lat))[:, None]
    up, south, east = np.eye(3)
    cos, sin = np.cos(tilt), np.sin(tilt)
    axes = -cos * south - sin * up, east + 0 * tilt, sin * south - cos * up
    nuisance = None
    if external_degree is not None:
        each = [external_field(external_degree, lat, lon, radius, c) for c in ("r", "theta", "phi")]
        nuisance = constant(np.concatenate(np.einsum("kdc,cdp->kdp", axes, each)))
    period, field = constant(360.0 * (codes == _D)), Magnetic(grid, lat, lon, radius)
    return Elements(period, nuisance, field, constant(codes), tuple(map(constant, axes)))


def _codes(element: str | Sequence[str], count: int) -> np.ndarray:
    names = np.asarray(element, dtype=str)
    if names.shape not in ((), (count,)):
        raise InputError(
            f"element must be one name or one per datum ({count}), but has shape {names.shape}. "
            "For several elements, repeat each position once per element."
        )
    distinct, which = np.unique(names, return_inverse=True)
    if unknown := [name for name in distinct.tolist() if name not in ELEMENTS]:
        raise InputError(f"element must be one of {list(ELEMENTS)}, not {unknown[0]!r}.")
    known = np.array([ELEMENTS.index(name) for name in distinct], np.int32)
    return np.broadcast_to(known[which], (count,))
