"""Equal-area projections of the unit sphere. Angles are in degrees."""

from dataclasses import dataclass

import numpy as np

from jsdssim.geometry.coverage import host_vectors

Pair = tuple[np.ndarray, np.ndarray]
Extent = tuple[float, float, float, float]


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
        table = np.linspace(-np.pi / 2, np.pi / 2, 721)
        theta = np.interp(lat, self._latitude(table), table)
        return wrapped(lon - self.lon) / 90 * np.cos(theta), np.sin(theta)

    def inverse(self, x: np.ndarray, y: np.ndarray) -> Pair:
        theta = np.arcsin(y)
        return self._latitude(theta), self.lon + np.clip(90 * x / np.cos(theta), -180, 180)

    @staticmethod
    def _latitude(theta: np.ndarray) -> np.ndarray:
        return np.degrees(np.arcsin(np.clip((2 * theta + np.sin(2 * theta)) / np.pi, -1, 1)))


@dataclass(frozen=True)
class Azimuthal:
    """Lambert's projection about a centre, with north up."""

    lat: float
    lon: float
    extent: Extent = (-2.0, 2.0, -2.0, 2.0)
    pixels: tuple[int, int] = (360, 360)

    def forward(self, lat: np.ndarray, lon: np.ndarray) -> Pair:
        east, north, up = np.moveaxis(host_vectors(lat, lon) @ self._frame().T, -1, 0)
        stretch = np.sqrt(2 / np.where(up > -0.95, 1 + up, np.nan))
        return stretch * east, stretch * north

    def inverse(self, x: np.ndarray, y: np.ndarray) -> Pair:
        square = np.minimum(x**2 + y**2, 4)
        shrink = np.sqrt(1 - square / 4)
        xyz = np.stack([shrink * x, shrink * y, 1 - square / 2], axis=-1) @ self._frame()
        return angles(xyz)

    def _frame(self) -> np.ndarray:
        up, east = host_vectors(self.lat, self.lon), host_vectors(0.0, self.lon + 90)
        return np.stack([east, np.cross(up, east), up])


@dataclass(frozen=True)
class Radians:
    """Longitude and latitude as matplotlib's own geographic axes take them."""

    extent: Extent = (-np.pi, np.pi, -np.pi / 2, np.pi / 2)
    pixels: tuple[int, int] = (360, 180)

    def forward(self, lat: np.ndarray, lon: np.ndarray) -> Pair:
        return np.radians(wrapped(lon)), np.radians(lat)

    def inverse(self, x: np.ndarray, y: np.ndarray) -> Pair:
        return np.degrees(y), np.degrees(x)


Projection = Mollweide | Azimuthal | Radians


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
