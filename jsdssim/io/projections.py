"""Between a coordinate reference system and latitudes and longitudes, by pyproj."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jsdssim.errors import FileFormatError

_NEGLIGIBLE = 1e-4  # degrees, about 10 m


class Projection:
    """To WGS 84, or on another body to its own latitudes. `crs` may be CF attributes."""

    def __init__(self, crs: Any, source: str) -> None:
        import pyproj

        is_cf = isinstance(crs, Mapping) and "type" not in crs and "proj" not in crs
        try:
            self.crs = pyproj.CRS(pyproj.CRS.from_cf(dict(crs)) if is_cf else crs).to_2d()
        except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
            raise FileFormatError(
                f"{source}: the reference system is not known ({str(error)[:150]}). Give one as in "
                'crs="EPSG:32633".'
            ) from None
        if self.crs.is_geocentric or self.crs.geodetic_crs is None:
            raise FileFormatError(
                f"{source}: {self.crs.name!r} is neither a map projection nor geographic. Give one "
                'as in crs="EPSG:32633", or Cartesian positions as the roles x, y and z.'
            )
        try:
            self._there = pyproj.Transformer.from_crs(self.crs, "OGC:CRS84", always_xy=True)
        except pyproj.exceptions.ProjError:
            radii = self.crs.ellipsoid.semi_major_metre, self.crs.ellipsoid.semi_minor_metre  # type: ignore[union-attr]
            own = "+proj=longlat +a={} +b={}".format(*radii)
            self._there = pyproj.Transformer.from_crs(self.crs, own, always_xy=True)

    @property
    def name(self) -> str:
        return str(
            self.crs.name if self.crs.name not in ("unknown", "undefined") else "a projection"
        )

    @property
    def unit(self) -> str:
        """That of x and y, as `units.convert` takes it."""
        size = self.crs.axis_info[0].unit_conversion_factor
        return f"{size!r} {'rad' if self.crs.is_geographic else 'm'}"

    @property
    def is_plain(self) -> bool:
        """Whether x and y are longitude and latitude as they stand."""
        if not self.crs.is_geographic:
            return False
        area = self.crs.area_of_use
        x, y = (area.west + 1, (area.south + area.north) / 2 + 1) if area else (10.0, 20.0)
        lat, lon = self.to_degrees(x, y)
        return bool(abs(lat - y) + abs(lon - x) < _NEGLIGIBLE)

    def to_degrees(self, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """Latitudes and longitudes, which are NaN off the map."""
        lon, lat = np.array(self._there.transform(x, y), float)
        is_on_map = np.isfinite(lon) & (np.abs(lat) <= 90)
        return np.where(is_on_map, lat, np.nan), np.where(is_on_map, lon, np.nan)

    def from_degrees(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._there.transform(lon, lat, direction="INVERSE")
