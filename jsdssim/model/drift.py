"""Known quantities, such as height, on which the mean of a field may depend."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import (
    array_module,
    as_floats,
    as_one_or_each,
    as_positions,
    constant,
    is_concrete,
    on_device,
)
from jsdssim._checks.parameters import as_pytree
from jsdssim._checks.times import dates_as_years
from jsdssim.errors import InputError, warn_caller
from jsdssim.geometry import Raster, unit_vectors
from jsdssim.geometry.sites import first_at_place
from jsdssim.model.patterns import reads_time

Covariate = Callable[..., Array]

_OBLIQUE = np.sqrt([0.2, 0.3, 0.5, 0.7])  # No ring or meridian of places ties along this axis.
_CANDIDATES = np.arange(-4, 4)
_SAME_PLACE = 1e-9


class Plane(eqx.Module):
    """The covariates of a linear trend.

    They are the degrees east and north in the plane that touches the sphere at `centre`, a point
    `(lat, lon)`. Without one they are the three Cartesian coordinates, which suits the globe.
    """

    axes: Float[Array, "p 3"]

    def __init__(self, centre: ArrayLike | tuple[float, float] | None = None) -> None:
        if centre is None:
            self.axes = constant(np.eye(3))
            return
        place = np.asarray(as_floats("centre", centre, 1))
        if place.size != 2:
            raise InputError(f"centre must be (lat, lon), but has {place.size} entries.")
        (lat,), (lon,) = map(np.asarray, as_positions(*place))
        east_and_north = unit_vectors(np.array([0, lat + 90]), np.array([lon + 90, lon]))
        self.axes = constant(np.degrees(np.asarray(east_and_north)))

    def __call__(self, lat: ArrayLike, lon: ArrayLike) -> Float[Array, "p n"]:
        xp = array_module(self.axes, xyz := unit_vectors(lat, lon))
        return on_device(xp.asarray(self.axes) @ xp.asarray(xyz).T)


class Tabulated(eqx.Module):
    """A covariate that is known only at some points, such as the data and the nodes.

    Values at one point are averaged, with a warning. At any other point it is NaN.
    """

    xyz: Float[Array, "n 3"]
    values: Float[Array, " n"]

    def __init__(self, lat: ArrayLike, lon: ArrayLike, values: ArrayLike) -> None:
        xyz = np.asarray(unit_vectors(*as_positions(lat, lon)))
        self.xyz, self.values = _sorted(xyz, values)

    def __call__(self, lat: ArrayLike, lon: ArrayLike) -> Float[Array, " n"]:
        return _look_up(self, unit_vectors(lat, lon))


class TabulatedInTime(eqx.Module):
    """`Tabulated` for a covariate that changes, and so is known only at some places and times."""

    xyz: Float[Array, "n 4"]
    values: Float[Array, " n"]
    _ends: Float[Array, " 2"]

    def __init__(self, lat: ArrayLike, lon: ArrayLike, values: ArrayLike, time: Any) -> None:
        xyz = np.asarray(unit_vectors(*as_positions(lat, lon)))
        times = np.asarray(as_one_or_each("time", dates_as_years(time), len(xyz), "point"))
        ends = np.array([times.min(), np.ptp(times) or 1.0])
        self.xyz, self.values = _sorted(np.c_[xyz, (times - ends[0]) / ends[1]], values)
        self._ends = constant(ends)

    def __call__(self, lat: ArrayLike, lon: ArrayLike, time: Any) -> Float[Array, " n"]:
        share = (time - self._ends[0]) / self._ends[1]
        return _look_up(self, jnp.column_stack([unit_vectors(lat, lon), share]))


def _sorted(xyz: np.ndarray, values: ArrayLike) -> tuple[Array, Array]:
    given = np.asarray(as_floats("values", values, 1))
    if not 0 < given.size == len(xyz):
        raise InputError(f"There are {given.size} values for {len(xyz)} points. Give one each.")
    first, place = np.unique(first_at_place(xyz), return_inverse=True)
    order = np.argsort(xyz[first] @ _OBLIQUE[: xyz.shape[1]])
    if differ := np.count_nonzero(abs(given - given[first][place]) > 1e-6 * np.ptp(given)):
        warn_caller(
            f"{differ:,} values of a tabulated covariate differ from another at their point, "
            "and were averaged. To keep each, take the latitudes from points.set_apart."
        )
    return constant(xyz[first][order]), constant(
        (np.bincount(place, given) / np.bincount(place))[order]
    )


@eqx.filter_jit
def _look_up(table: Tabulated | TabulatedInTime, xyz: Array) -> Array:
    axis = _OBLIQUE[: xyz.shape[-1]]
    near = jnp.searchsorted(table.xyz @ axis, xyz @ axis)[..., None] + _CANDIDATES
    near = near.clip(0, table.values.size - 1)
    distance = jnp.linalg.norm(table.xyz[near] - xyz[..., None, :], axis=-1)
    nearest = jnp.take_along_axis(near, distance.argmin(axis=-1)[..., None], -1)[..., 0]
    return jnp.where(distance.min(axis=-1) < _SAME_PLACE, table.values[nearest], jnp.nan)


class Drift(eqx.Module):
    """The patterns of `Trend.drift`: a constant, then each covariate's."""

    covariates: tuple[Covariate, ...]

    def __init__(self, *covariates: Covariate) -> None:
        for covariate in covariates:
            if not callable(covariate):
                raise InputError(
                    f"A covariate is a function of lat and lon, not {type(covariate).__name__}. "
                    "Make one with geometry.Raster or model.Tabulated."
                )
        self.covariates = tuple(map(as_pytree, covariates))

    def __call__(self, lat: Array, lon: Array) -> Float[Array, "p n"]:
        return self._patterns(lat, lon, {})

    def _patterns(self, lat: Array, lon: Array, when: dict[str, Array]) -> Float[Array, "p n"]:
        rows = [jnp.ones(lat.shape)]
        for number, covariate in enumerate(self.covariates, 1):
            values = jnp.atleast_2d(covariate(lat, lon, **(when if reads_time(covariate) else {})))
            if isinstance(covariate, Raster):
                values = jnp.where(covariate.covers(lat, lon), values, jnp.nan)
            if is_concrete(values) and (unknown := ~np.isfinite(values).all(axis=0)).any():
                raise InputError(
                    f"Covariate {number} of the drift has no value at {unknown.sum():,} of "
                    f"{unknown.size:,} points, first at ({lat[unknown.argmax()]:g}, "
                    f"{lon[unknown.argmax()]:g}). It must cover the data and all that is to be "
                    "simulated: extend it, fill its gaps, or ask for a smaller region."
                )
            rows.append(values)
        return jnp.vstack(rows)


class DriftInTime(Drift):
    """A drift of which some covariates have a parameter `time`."""

    def __call__(self, lat: Array, lon: Array, time: Array) -> Float[Array, "p n"]:  # type: ignore[override]
        return self._patterns(lat, lon, {"time": time})
