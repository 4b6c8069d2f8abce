"""Empirical variograms of data and of ensembles."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import sparse

from jsdssim._checks.arrays import (
    as_fields,
    as_floats,
    as_host_floats,
    as_positions,
    constant,
    is_concrete,
    require,
)
from jsdssim._checks.missing import mask_unseen, warn_of_codes
from jsdssim._runtime.compiling import chunks
from jsdssim.errors import InputError, TooLargeError
from jsdssim.geometry import unit_vectors
from jsdssim.variogram._pairs import Tile, along, bin_edges, bin_of, tiles

Bins = int | Sequence[float] | ArrayLike
Spacing = Literal["width", "count"]

_TOLERANCE = 22.5
_FIELDS_AT_ONCE = 256
_FIELDS_SEARCHED = 16  # for codes of missing values
_MOST_STORED_PAIRS = 30_000_000


def empirical(
    lat: ArrayLike,
    lon: ArrayLike,
    values: ArrayLike | xr.DataArray,
    bins: Bins = 20,
    *,
    cutoff: float | None = None,
    spacing: Spacing = "width",
    estimator: Literal["matheron", "cressie"] = "matheron",
    azimuth: float | Sequence[float] | None = None,
    tolerance: float | None = None,
) -> xr.Dataset:
    """The semivariance of values in bins of great-circle distance.

    Parameters
    ----------
    lat, lon
        Positions of n points in degrees.
    values
        Shape `(..., n)`: one data set or an ensemble. Points that are masked are left out. A
        DataArray keeps its leading dimensions and their coordinates.
    bins
        The number of bins, or their edges in degrees. A bin includes its lower edge, and the last
        its upper one too.
    cutoff
        The largest lag in degrees; by default that of the two farthest points. The time taken
        grows with the number of pairs within it, and the memory does not.
    spacing
        Bins of equal "width" or of equal pair "count". Pairs at one lag are never split, so on a
        grid the counts can be uneven and the bins fewer than asked.
    estimator
        "matheron" is half the mean squared difference. "cressie" is the estimator of Cressie and
        Hawkins, which outliers disturb less, and which takes differences to be Gaussian.
    azimuth, tolerance
        For a directional variogram: one direction or several, in degrees east of north. A pair
        counts if at its midpoint it runs within `tolerance` of one, by default 22.5°, either way.

    Returns
    -------
    xarray.Dataset
        `semivariance` on `(..., lag)` and the pair `count`. The coordinate `lag` is the mean lag
        of a bin's pairs, between its edges `lower` and `upper`. An empty bin has count 0,
        semivariance NaN and its centre as `lag`. Several directions add the dimension `azimuth`;
        `lag` is then the mean over all of them, and `mean_lag` that of each.
    """
    if estimator not in ("matheron", "cressie"):
        raise InputError(f'estimator must be "matheron" or "cressie", not {estimator!r}.')
    xyz, fields = _usable(_points(lat, lon), values)
    edges = bin_edges(xyz, bins, cutoff, spacing)
    size = edges.size - 1
    flat = fields.reshape(-1, len(xyz))
    groups = [np.ascontiguousarray(flat[part].T) for part in chunks(len(flat), _FIELDS_AT_ONCE)]
    directions, width = _directions(azimuth, tolerance)
    shape = len(directions), size
    count, lags, sums = np.zeros(shape, dtype=int), np.zeros(shape), np.zeros((*shape, len(flat)))
    add_up = _square_sums if estimator == "matheron" and len(flat) > 4 else _direct_sums
    for whole in tiles(xyz, edges[0], edges[-1]):
        for k, direction in enumerate(directions):
            tile = whole if direction is None else along(xyz, whole, direction, width)
            if tile.angle.size:
                which = bin_of(tile.angle, edges)
                count[k] += np.bincount(which, minlength=size)
                lags[k] += np.bincount(which, tile.angle, size)
                sums[k] += add_up(tile, which, size, groups, 2 if estimator == "matheron" else 0.5)
    pairs = np.where(count > 0, count, np.nan)
    mean = np.moveaxis(sums, -1, 0) / pairs
    if estimator == "cressie":
        mean = mean**4 / (0.457 + 0.494 / pairs + 0.045 / pairs**2)
    dims, coords = _leading_axes(values, fields.ndim - 1)
    degrees = {"units": "degree"}
    axes = "azimuth", "lag"
    result = xr.Dataset(
        {
            "semivariance": ((*dims, *axes), mean.reshape(*fields.shape[:-1], *shape) / 2),
            "count": (axes, count, {"long_name": "number of pairs"}),
        },
        {
            **coords,
            "lag": ("lag", _mean_lags(lags.sum(axis=0), count.sum(axis=0), edges), degrees),
            "lower": ("lag", edges[:-1], degrees),
            "upper": ("lag", edges[1:], degrees),
        },
        {"estimator": estimator, "points": len(xyz)},
    )
    if azimuth is None:
        return result.isel(azimuth=0)
    result = result.assign_coords(azimuth=("azimuth", directions, degrees))
    result.attrs["tolerance"] = width
    if np.ndim(azimuth) == 0:
        return result.isel(azimuth=0)
    return result.assign_coords(mean_lag=(axes, _mean_lags(lags, count, edges), degrees))


def _directions(
    azimuth: float | Sequence[float] | None, tolerance: float | None
) -> tuple[list[float | None], float]:
    if azimuth is None:
        if tolerance is not None:
            raise InputError("tolerance is the angle around an azimuth. Give azimuth too.")
        return [None], 90.0
    width = as_floats("tolerance", _TOLERANCE if tolerance is None else tolerance, 0)
    require("tolerance", width, lambda t: (t > 0) & (t <= 90), "above 0 and at most 90 degrees")
    directions = np.atleast_1d(as_floats("azimuth", azimuth, (0, 1))).tolist()
    if not directions:
        raise InputError("azimuth is empty. Give a direction, or leave it out.")
    return directions, float(width)


def _points(lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
    if not is_concrete(lat, lon):
        raise InputError("Pairs are found on the host, so lat and lon cannot be traced.")
    return np.asarray(unit_vectors(*as_positions(lat, lon)))


def _usable(xyz: np.ndarray, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """The points that no field masks, and their values."""
    if not is_concrete(values):
        raise InputError("Under jit, vmap or grad, use variogram.Estimator(lat, lon)(values).")
    values = mask_unseen("values", values)
    fields = as_host_floats("values", values)
    if fields.shape[-1:] != (len(xyz),) or fields.size == 0:
        raise InputError(
            f"values must have one entry per point on the last axis, shape (..., {len(xyz)}), and "
            f"not be empty, but has shape {fields.shape}."
        )
    masked = np.ma.getmaskarray(values) if np.ma.isMaskedArray(values) else np.zeros(len(xyz), bool)
    remedy = "To leave such points out, pass numpy.ma.masked_invalid(values)."
    require("values", fields, lambda v: np.isfinite(v) | masked, "finite", remedy)
    warn_of_codes("values", fields.reshape(-1, len(xyz))[:_FIELDS_SEARCHED])
    kept = ~masked.reshape(-1, len(xyz)).any(axis=0)
    return (xyz, fields) if kept.all() else (xyz[kept], fields[..., kept])


def _leading_axes(values: Any, count: int) -> tuple[tuple[Any, ...], dict[Any, Any]]:
    if isinstance(values, xr.DataArray):
        coords = {name: c for name, c in values.coords.items() if values.dims[-1] not in c.dims}
        return values.dims[:-1], coords
    return (*(f"dim_{i}" for i in range(count - 1)), "realization")[:count], {}


def _mean_lags(total: np.ndarray, count: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.where(count > 0, total / np.maximum(count, 1), (edges[:-1] + edges[1:]) / 2)


def _direct_sums(
    tile: Tile, which: np.ndarray, size: int, groups: list[np.ndarray], power: float
) -> np.ndarray:
    """Σ |difference|^power for each bin and field."""
    i, j = tile.rows[tile.i], tile.columns[tile.j]
    if groups[0].shape[1] <= 4:
        sums = [np.bincount(which, np.abs(z[i] - z[j]) ** power, size) for z in groups[0].T]
        return np.stack(sums, axis=1)
    order = np.argsort(which, kind="stable")
    members = np.split(order, np.searchsorted(which[order], np.arange(1, size)))
    totals = [np.zeros((size, group.shape[1])) for group in groups]
    for group, total in zip(groups, totals, strict=True):
        step = 2**15 // group.shape[1]  # The differences stay in the cache.
        for number, pairs in enumerate(members):
            for part in chunks(pairs.size, step):
                some = pairs[part]
                terms = group[i[some]]
                terms -= group[j[some]]
                np.abs(terms, out=terms)
                terms **= power
                total[number] += terms.sum(axis=0)
    return np.hstack(totals)


def _square_sums(
    tile: Tile, which: np.ndarray, size: int, groups: list[np.ndarray], power: float
) -> np.ndarray:
    """Σ (x - y)² as Σ x² + Σ y² - 2 Σ xy, which for many fields are matrix products."""
    rows, columns = tile.rows.size, tile.columns.size
    used, slot = np.unique(which * rows + tile.i, return_inverse=True)
    links = sparse.csr_array((np.ones(which.size), (slot, tile.j)), (used.size, columns))
    into_bins = sparse.csr_array((np.ones(used.size), (used // rows, np.arange(used.size))))
    into_bins.resize(size, used.size)
    per_row, per_column = links.sum(axis=1)[:, None], into_bins @ links
    totals = []
    for group in groups:
        # Values are taken from one nearby, so that a large mean or trend costs no digits.
        origin = np.median(group[tile.rows[:: max(rows // 5, 1)]], axis=0)
        x, y = group[tile.rows[used % rows]] - origin, group[tile.columns] - origin
        totals.append(into_bins @ (x * (per_row * x - 2 * (links @ y))) + per_column @ (y * y))
    return np.maximum(np.hstack(totals), 0)


class Estimator(eqx.Module):
    """Matheron's variogram at fixed points, as a JAX function of the values.

    It takes the positions and bins of `empirical`, and stores every pair, so for more than a few
    thousand points it needs a cutoff. Empty bins are left out.

    Attributes
    ----------
    lag, count
        The mean lag in degrees and the number of pairs of each bin.
    """

    lag: Float[Array, " bins"]
    count: Int[Array, " bins"]
    _pairs: Int[Array, "3 pairs"]
    _size: int = eqx.field(static=True)

    def __init__(
        self,
        lat: ArrayLike,
        lon: ArrayLike,
        bins: Bins = 20,
        *,
        cutoff: float | None = None,
        spacing: Spacing = "width",
    ) -> None:
        xyz = _points(lat, lon)
        edges = bin_edges(xyz, bins, cutoff, spacing)
        parts, lags, stored = [], np.zeros(edges.size - 1), 0
        for tile in tiles(xyz, edges[0], edges[-1]):
            which = bin_of(tile.angle, edges)
            lags += np.bincount(which, tile.angle, lags.size)
            parts.append(np.array([tile.rows[tile.i], tile.columns[tile.j], which], np.int32))
            stored += which.size
            if stored > _MOST_STORED_PAIRS:
                raise TooLargeError(
                    f"An Estimator stores at most {_MOST_STORED_PAIRS:,} pairs. Give a smaller "
                    "cutoff or fewer points, or use variogram.empirical, which has no limit."
                )
        if not parts:
            raise InputError("No pair of points falls into the bins. Give a larger cutoff.")
        pairs = np.hstack(parts)
        count = np.bincount(pairs[2], minlength=lags.size)
        pairs[2] = (np.cumsum(count > 0) - 1)[pairs[2]]
        self.lag = constant(_mean_lags(lags, count, edges)[count > 0])
        self.count = constant(count[count > 0])
        self._pairs, self._size = constant(pairs), len(xyz)

    def __call__(self, values: ArrayLike) -> Float[Array, "... bins"]:
        """The semivariance in each bin, for values of shape `(..., n)`."""
        return _semivariance(as_fields("values", values, self._size), self._pairs, self.count)


@jax.jit
def _semivariance(fields: Array, pairs: Array, count: Array) -> Array:
    @jax.checkpoint
    def of_one(field: Array) -> Array:
        squares = (field[pairs[0]] - field[pairs[1]]) ** 2
        return jax.ops.segment_sum(squares, pairs[2], count.size) / (2 * count)

    each = jax.lax.map(of_one, jnp.reshape(fields, (-1, fields.shape[-1])))
    return each.reshape(*fields.shape[:-1], count.size)
