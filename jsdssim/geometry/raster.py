"""A quantity that is tabulated by latitude and longitude, as a function of position."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_floats, as_host_floats, constant, require
from jsdssim.errors import InputError

_ROUNDING = 1e-3  # of a cell; coordinates are often stored in single precision


class Raster(eqx.Module):
    """Values at the crossings of parallels and meridians, interpolated bilinearly.

    Call it with latitudes and longitudes in degrees, in any convention. A raster that goes all the
    way round is periodic. Beyond its edges it keeps the edge's value; `covers` tells where that is.

    Parameters
    ----------
    lat, lon
        The rows and columns, in any order and at any spacing.
    values
        Of shape `(lat.size, lon.size)`, with NaN where there is none.
    units
        Those of the values, if they are known.
    """

    lat: Float[Array, " rows"]
    lon: Float[Array, " columns"]
    values: Float[Array, "rows columns"]
    units: str = eqx.field(static=True)
    _even: tuple[bool, bool] = eqx.field(static=True)

    def __init__(self, lat: ArrayLike, lon: ArrayLike, values: ArrayLike, units: str = "") -> None:
        self.units = units
        rows, columns = np.asarray(as_floats("lat", lat, 1)), np.asarray(as_floats("lon", lon, 1))
        require("lat", rows, lambda x: abs(x) <= 90 + 1e-6, "between -90 and 90 degrees")
        table = as_host_floats("values", values)
        if table.shape != (rows.size, columns.size):
            raise InputError(
                f"values must have a row for each latitude and a column for each longitude, shape "
                f"{rows.size, columns.size}, but has shape {table.shape}."
            )
        require("values", table, lambda v: ~np.isinf(v), "finite, or NaN where there is none")
        rows, down = np.unique(rows, return_index=True)
        columns, across = _eastward(columns)
        if min(rows.size, columns.size) < 2 or rows.size < len(table):
            raise InputError("A raster needs two or more distinct latitudes and longitudes.")
        self.lat, self.lon = constant(rows), constant(columns)
        self.values = constant(table[np.ix_(down, across)])
        self._even = _is_even(rows), _is_even(columns)

    @classmethod
    def from_points(
        cls, lat: ArrayLike, lon: ArrayLike, values: ArrayLike, units: str = ""
    ) -> "Raster":
        """From a latitude, a longitude and a value for each cell. Cells may be missing."""
        rows, down = np.unique(as_floats("lat", lat, 1), return_inverse=True)
        columns, across = np.unique(as_floats("lon", lon, 1), return_inverse=True)
        given = as_host_floats("values", values)
        if not down.shape == across.shape == given.shape:
            raise InputError("lat, lon and values must have one entry for each cell.")
        if rows.size * columns.size > 20 * given.size:
            raise InputError("These points are scattered: they do not lie in rows and columns.")
        if np.unique(down * columns.size + across).size < given.size:
            raise InputError("Some cells have several values. Choose one time or level.")
        table = np.full((rows.size, columns.size), np.nan)
        table[down, across] = given
        return cls(rows, columns, table, units)

    def __call__(self, lat: ArrayLike, lon: ArrayLike) -> Array:
        """Values at points. Missing corners are left out; where all are missing, it is NaN."""
        return _at(self, jnp.asarray(lat, float), jnp.asarray(lon, float))

    def _interpolated(self, lat: Array, lon: Array) -> Array:
        row, up = _locate(self.lat, lat, self._even[0])
        column, right = _locate(self.lon, self._turned(lon), self._even[1])
        total = weight = jnp.zeros(())
        for i, along in enumerate((1 - up, up)):
            for j, across in enumerate((1 - right, right)):
                corner = self.values[row + i, column + j]
                share = jnp.where(jnp.isnan(corner), 0.0, along * across + 1e-300)
                total, weight = total + share * jnp.nan_to_num(corner), weight + share
        return total / weight

    def covers(self, lat: ArrayLike, lon: ArrayLike) -> Array:
        """Whether each point lies in the raster's cells, and near enough to one with a value."""
        return _covers(self, jnp.asarray(lat, float), jnp.asarray(lon, float))

    def in_cell(self, lat: ArrayLike, lon: ArrayLike) -> Array:
        """The value of the cell that holds each point, with no interpolation; NaN outside."""
        return _in_cell(self, jnp.asarray(lat, float), jnp.asarray(lon, float))

    def selects(self, lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
        """As a mask: whether each point lies in a cell that is neither empty nor 0."""
        return np.nan_to_num(self.in_cell(lat, lon)) != 0

    def _turned(self, lon: ArrayLike) -> Array:
        """Longitudes within half a turn of the raster's middle."""
        middle = (self.lon[0] + self.lon[-1]) / 2
        return middle + (jnp.asarray(lon, float) - middle + 180) % 360 - 180


_at = eqx.filter_jit(Raster._interpolated)


@eqx.filter_jit
def _covers(raster: Raster, lat: Array, lon: Array) -> Array:
    outward, ends = np.array([-1, 1]), np.array([0, -1])
    tall, wide = ((0.5 + _ROUNDING) * jnp.diff(knots)[ends] for knots in (raster.lat, raster.lon))
    edges = raster.lat[ends] + outward * tall
    # The rows of a Gaussian grid stop three quarters of a step short of the poles.
    south, north = jnp.where(outward * edges + tall >= 90, 90 * outward, edges)
    (west, east), x = raster.lon[ends] + outward * wide, raster._turned(lon)
    inside = (lat >= south) & (lat <= north) & (x >= west) & (x <= east)
    return inside & jnp.isfinite(raster._interpolated(lat, lon))


@eqx.filter_jit
def _in_cell(raster: Raster, lat: Array, lon: Array) -> Array:
    row, up = _locate(raster.lat, lat, raster._even[0])
    column, right = _locate(raster.lon, raster._turned(lon), raster._even[1])
    value = raster.values[row + (up > 0.5), column + (right > 0.5)]
    return jnp.where(_covers(raster, lat, lon), value, jnp.nan)


def _eastward(lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising longitudes from the raster's western edge, and the column that each one is."""
    turned, column = np.unique(np.round(lon % 360, 10) % 360, return_index=True)
    if turned.size < 2:
        return turned, column
    gaps = np.diff(turned, prepend=turned[-1] - 360)
    if turned.size > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2]:
        return np.r_[turned, turned[0] + 360], np.r_[column, column[0]]
    first = gaps.argmax()
    return np.r_[turned[first:] - 360 * (first > 0), turned[:first]], np.roll(column, -first)


def _is_even(knots: np.ndarray) -> bool:
    even = np.linspace(knots[0], knots[-1], knots.size)
    return bool(abs(knots - even).max() < 1e-9 * (even[1] - even[0]))


def _locate(knots: Array, x: Array, is_even: bool) -> tuple[Array, Array]:
    """The interval that holds each x, and how far along it x lies."""
    if is_even:
        position = (x - knots[0]) * ((knots.size - 1) / (knots[-1] - knots[0]))
    else:
        position = jnp.interp(x, knots, np.arange(knots.size, dtype=float))
    first = jnp.clip(jnp.floor(position).astype(int), 0, knots.size - 2)
    return first, jnp.clip(position - first, 0, 1)
