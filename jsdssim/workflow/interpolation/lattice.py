"""Whether dated sites are the cells of a raster, whose gaps are then filled on those cells."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jsdssim.geometry.box import Box
from jsdssim.points import SiteTable

_OFF = 0.02  # of a step, which leaves room for coordinates in float32
_LEAST_FILLED = 0.1


class Cells(NamedTuple):
    """The centres along each axis, and the `sites` moved onto them."""

    lat: np.ndarray
    lon: np.ndarray
    sites: SiteTable

    @property
    def square(self) -> tuple[float, Box] | None:
        """The step and the edges, if a regular grid has these cells."""
        step, across = (np.ptp(axis) / (axis.size - 1) for axis in (self.lat, self.lon))
        edges = np.r_[self.lat[[0, -1]], self.lon[[0, -1]]] + step * np.array([-1, 1, -1, 1]) / 2
        if abs(across / step - 1) > 1e-9 or abs(edges[:2]).max() > 90 + 1e-9:
            return None
        return round(float(step), 12), Box.of(edges.round(12).tolist())


def cells_of(sites: SiteTable) -> Cells | None:
    lon = (sites.lon + 180) % 360 - 180
    lon = min(sites.lon, lon, lon % 360, key=lambda each: round(np.ptp(each), 6))
    fits = [_fitted(axis) for axis in (sites.lat, lon)]
    if fits[0] is None or fits[1] is None:
        return None
    (rows, step), (columns, across) = fits[0], fits[1]
    counts = rows.max() + 1, columns.max() + 1
    if len(sites.places) < _LEAST_FILLED * counts[0] * counts[1] or counts[1] * across > 360.001:
        return None
    if abs(step - across) * counts[0] < _OFF * step:
        step = across
    lat, lon = (
        _shortest(given.min(), _OFF * size / 20) + size * np.arange(count)
        for given, size, count in zip((sites.lat, lon), (step, across), counts, strict=True)
    )
    lat = lat.clip(-90, 90)
    if abs(lat[rows]).max() == 90:  # The cells at a pole are one place, so none may move.
        return Cells(lat, lon, sites)
    return Cells(lat, lon, dataclasses.replace(sites, lat=lat[rows], lon=lon[columns]))


def _fitted(values: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The number of each value among evenly spaced ones, and their step."""
    distinct, which = np.unique(values, return_inverse=True)
    if distinct.size < 3:
        return None
    steps = np.diff(distinct)
    numbers = np.r_[0, np.cumsum(np.rint(steps / np.median(steps)))]
    step = np.ptp(distinct) / numbers[-1]
    is_even = abs(distinct - distinct[0] - step * numbers).max() < _OFF * step
    if not is_even or np.diff(numbers).min() < 1:
        return None
    whole = 360 / max(round(360 / step), 1)
    near = _OFF * step / numbers[-1] / 4
    return numbers.astype(int)[which], whole if abs(whole - step) < near else _shortest(step, near)


def _shortest(number: float, tolerance: float) -> float:
    """With the fewest decimals that keep it within the tolerance."""
    rounded = (round(float(number), decimals) for decimals in range(17))
    return next(own for own in rounded if abs(own - number) <= tolerance)
