"""Areas with edges that are straight in latitude and longitude, as in GeoJSON."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jsdssim._checks.arrays import as_host_floats, require
from jsdssim.errors import InputError
from jsdssim.geometry.layouts import ragged


class Polygon:
    """An area within the corners at `lat` and `lon`, in degrees and in either sense.

    Each edge goes the short way round, so it may cross any meridian; only one that spans a whole
    turn, as from -180 to 180, is taken as written. A ring round the globe holds the nearer pole.
    """

    def __init__(self, lat: ArrayLike, lon: ArrayLike) -> None:
        self._rings = [_closed(lat, lon)]

    @classmethod
    def of_rings(cls, rings: Iterable[Any]) -> "Polygon":
        """An area of several parts, from each ring's `(lat, lon)`. A ring in another is a hole."""
        polygon = cls.__new__(cls)
        polygon._rings = [_closed(*ring) for ring in rings]
        if not polygon._rings:
            raise InputError("A polygon needs at least one ring.")
        return polygon

    @classmethod
    def of_shape(cls, shape: Any) -> "Polygon":
        """From a polygon or multipolygon in degrees: Shapely's, or a GeoJSON geometry as a dict."""
        if isinstance(shape, Polygon):
            return shape
        said = getattr(shape, "__geo_interface__", shape)
        kind = said.get("type") if isinstance(said, Mapping) else type(shape).__name__
        if kind not in ("Polygon", "MultiPolygon"):
            raise InputError(
                f"An area must be a polygon, not a {kind}. io.read_polygons reads them from a file."
            )
        parts = [said["coordinates"]] if kind == "Polygon" else said["coordinates"]
        return cls.of_rings(np.transpose(ring)[1::-1] for part in parts for ring in part)

    def __repr__(self) -> str:
        corners = sum(ring.shape[1] - 1 for ring in self._rings)
        return f"Polygon({corners} corners in {len(self._rings)} rings)"

    def contains(self, lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
        """Whether each point lies inside. `grid.region(polygon.contains(grid.lat, grid.lon))`."""
        lat, lon = np.broadcast_arrays(as_host_floats("lat", lat), as_host_floats("lon", lon))
        parallels, row = np.unique(np.clip(lat.ravel(), -90, 90 - 1e-9), return_inverse=True)
        crossed, west, east = self.spans(parallels)
        # Each parallel gets a stretch of one line, on which one search serves all.
        edges = (np.column_stack([west, east]) + 1000 * crossed[:, None]).ravel()
        found = np.searchsorted(edges, lon.ravel() % 360 + 1000 * row, "right") % 2 == 1
        return found.reshape(lat.shape)

    def spans(self, parallels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pieces of rising `parallels` that lie inside: each one's index, west and east end.

        They are in order, and between 0 and 360 degrees.
        """
        rows, ends = [], []
        for lat, lon in self._rings:
            first, last = np.sort(np.searchsorted(parallels, [lat[:-1], lat[1:]]), axis=0)
            edge, step = ragged(last - first)
            row = first[edge] + step
            along = (parallels[row] - lat[edge]) / (lat[edge + 1] - lat[edge])
            crossing = lon[edge] + along * (lon[edge + 1] - lon[edge])
            # A ring that passes 0° enters the parallel at its start, and leaves at its end.
            turns, crossing = np.divmod(crossing, 360)
            passing = np.flatnonzero(np.bincount(row, turns, parallels.size) % 2)
            rows += [row, passing, passing]
            ends += [crossing, np.zeros(passing.size), np.full(passing.size, 360.0)]
        row, end = np.concatenate(rows), np.concatenate(ends)
        order = np.lexsort((end, row))
        return row[order][::2], end[order][::2], end[order][1::2]

    def corner_latitudes(self, most: int) -> np.ndarray:
        """Between these, each span's ends move evenly. Beyond `most`, only a choice of them."""
        every = np.unique(np.concatenate([lat for lat, _ in self._rings]))
        extremes = [(lat.min(), lat.max()) for lat, _ in self._rings]
        return np.union1d(every[:: 1 + every.size // most], extremes)


def in_polygons(polygons: Iterable[Any], lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
    """Whether each point lies in any of the polygons."""
    lat, lon = np.broadcast_arrays(as_host_floats("lat", lat), as_host_floats("lon", lon))
    inside = np.zeros(lat.shape, bool)
    for polygon in map(Polygon.of_shape, polygons):
        south, north = polygon.corner_latitudes(1)[[0, -1]]
        is_near = ~inside & (lat >= south) & (lat <= north)
        inside[is_near] = polygon.contains(lat[is_near], lon[is_near])
    return inside


def _closed(lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
    """Latitudes and unbroken longitudes that end where they start."""
    lat, lon = as_host_floats("lat", lat), as_host_floats("lon", lon)
    if lat.ndim != 1 or lat.shape != lon.shape or lat.size < 3:
        raise InputError("A polygon needs a latitude and a longitude for three or more corners.")
    require("A corner's lat", lat, lambda x: abs(x) <= 90 + 1e-6, "between -90 and 90 degrees")
    require("A corner's lon", lon, lambda x: abs(x) <= 720, "between -720 and 720 degrees")
    lat, lon = np.append(lat, lat[0]).clip(-90, 90), np.append(lon, lon[0])
    step = np.diff(lon)
    turns = np.where(abs(step) > 180, np.round(step / 360), 0)
    is_whole = np.isclose(abs(step), 360)
    if np.count_nonzero(is_whole) > 1 or (abs(lat[1:][is_whole]) > 90 - 1e-6).all():
        turns[is_whole] = 0
    lon = lon - 360 * np.append(0, np.cumsum(turns))
    if turns.sum():
        pole = np.copysign(90, np.sum((lat[1:] + lat[:-1]) * abs(np.diff(lon))))
        lat, lon = np.r_[lat, pole, pole, lat[0]], np.r_[lon, lon[-1], lon[0], lon[0]]
    return np.array([lat, lon])
