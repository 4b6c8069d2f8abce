"""Equal-area projections of the unit sphere. Angles are in degrees."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj

Pair = tuple[np.ndarray, np.ndarray]
Extent = tuple[float, float, float, float]

_MOLLWEIDE = f"+proj=moll +R={0.5**0.5}"  # An ellipse of 4 by 2.
_JUST_INSIDE = 1 - 1e-9  # PROJ gives infinity for a point that rounding puts off the map.
_proj = functools.lru_cache(16)(pyproj.Proj)


def _forward(definition: str, lat: np.ndarray, lon: np.ndarray) -> Pair:
    lon, lat = np.broadcast_arrays(lon, np.clip(lat, -90, 90))
    x, y = _proj(definition)(lon, lat)
    return np.asarray(x), np.asarray(y)


def _inverse(definition: str, x: np.ndarray, y: np.ndarray) -> Pair:
    x, y = np.broadcast_arrays(x, y)
    lon, lat = _proj(definition)(x, y, inverse=True)
    return np.asarray(lat), np.asarray(lon)


def wrapped(lon: np.ndarray) -> np.ndarray:
    """Longitudes from -180 to 180. Those that are in that range already stay on their side."""
    return np.where(abs(lon) <= 180 + 1e-6, lon, (lon + 180) % 360 - 180)


@dataclass(frozen=True)
class Mollweide:
    """The whole sphere in an ellipse."""

    lon: float = 0.0
    extent: Extent = (-2.0, 2.0, -1.0, 1.0)
    pixels: tuple[int, int] = (720, 360)

    def forward(self, lat: np.ndarray, lon: np.ndarray) -> Pair:
        return _forward(_MOLLWEIDE, lat, np.clip(wrapped(lon - self.lon), -180, 180))

    def inverse(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """Points beside the ellipse take the place on its edge."""
        edge = 2 * np.sqrt(1 - y**2) * _JUST_INSIDE
        lat, lon = _inverse(_MOLLWEIDE, np.clip(x, -edge, edge), y)
        return lat, lon + self.lon


@dataclass(frozen=True)
class Azimuthal:
    """Lambert's projection about a centre, with north up."""

    lat: float
    lon: float
    extent: Extent = (-2.0, 2.0, -2.0, 2.0)
    pixels: tuple[int, int] = (360, 360)

    def forward(self, lat: np.ndarray, lon: np.ndarray) -> Pair:
        """NaN near the antipode, where short lines would cross the whole map."""
        x, y = _forward(self._definition, lat, lon)
        is_shown = x**2 + y**2 < 3.9
        return np.where(is_shown, x, np.nan), np.where(is_shown, y, np.nan)

    def inverse(self, x: np.ndarray, y: np.ndarray) -> Pair:
        shrink = _JUST_INSIDE / np.maximum(np.hypot(x, y) / 2, _JUST_INSIDE)
        return _inverse(self._definition, shrink * x, shrink * y)

    @property
    def _definition(self) -> str:
        return f"+proj=laea +R=1 +lat_0={self.lat:.12f} +lon_0={self.lon:.12f}"


@dataclass(frozen=True)
class Radians:
    """Longitude and latitude as matplotlib's own geographic axes take them."""

    extent: Extent = (-np.pi, np.pi, -np.pi / 2, np.pi / 2)
    pixels: tuple[int, int] = (360, 180)

    def forward(self, lat: np.ndarray, lon: np.ndarray) -> Pair:
        return np.radians(wrapped(lon)), np.radians(lat)

    def inverse(self, x: np.ndarray, y: np.ndarray) -> Pair:
        return np.degrees(y), np.degrees(x)


@dataclass(frozen=True)
class PlateCarree:
    """Longitude and latitude themselves."""

    extent: Extent
    pixels: tuple[int, int]

    def forward(self, lat: np.ndarray, lon: np.ndarray) -> Pair:
        return lon, lat

    def inverse(self, x: np.ndarray, y: np.ndarray) -> Pair:
        return y, x


@dataclass(frozen=True)
class Cartographic:
    """The projection `crs` of Cartopy's axes. It is NaN off the globe."""

    crs: Any
    extent: Extent
    pixels: tuple[int, int]

    def forward(self, lat: np.ndarray, lon: np.ndarray) -> Pair:
        return self._carried(self.crs.as_geodetic(), self.crs, lon, lat)

    def inverse(self, x: np.ndarray, y: np.ndarray) -> Pair:
        lon, lat = self._carried(self.crs, self.crs.as_geodetic(), x, y)
        return lat, lon

    @staticmethod
    def _carried(source: Any, target: Any, x: np.ndarray, y: np.ndarray) -> Pair:
        x, y = np.broadcast_arrays(x, y)
        found = target.transform_points(source, x.ravel() * 1.0, y.ravel() * 1.0)[:, :2]
        found[~np.isfinite(found).all(axis=1)] = np.nan
        return found[:, 0].reshape(x.shape), found[:, 1].reshape(x.shape)


Projection = Mollweide | Azimuthal | Radians | PlateCarree | Cartographic


def angles(xyz: np.ndarray) -> Pair:
    """Latitudes and longitudes of vectors of any length."""
    x, y, z = np.moveaxis(xyz, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def pixel_places(projection: Projection) -> Pair:
    """The latitude and longitude of each pixel's centre, from the bottom row up."""
    left, right, bottom, top = projection.extent
    across, up = ((np.arange(n) + 0.5) / n for n in projection.pixels)
    x, y = left + (right - left) * across, bottom + (top - bottom) * up[:, None]
    lat, lon = np.broadcast_arrays(*projection.inverse(x, y))
    return lat, lon
