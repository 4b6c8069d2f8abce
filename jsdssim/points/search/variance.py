"""A map of the standard deviation, from how far kriging misses each site."""

import numpy as np
from scipy import fft

from jsdssim.geometry import Raster
from jsdssim.geometry.trees import search_tree
from jsdssim.points.search.candidates import Candidate, Sample
from jsdssim.points.search.likelihood import cached_rows, inverse_factors
from jsdssim.points.sites import SiteTable

_BLOCK = 32
_UNSEEN = 1e30  # a noise variance that leaves a site out
_FEWEST_NODES, _MOST_NODES = 400, 65_000
_MOST_PER_NODE = 20  # A crowd of sites at one spot says little more about the land around it.
_WILD = 0.999


def misses(
    candidate: Candidate, sample: Sample, amplitudes: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """The size of each site's standardised error, as predicted from the others of a small block.

    Only the sites in a row of `kept` count for that row of the result.
    """
    order = search_tree(candidate.positions(sample)[:, 0]).indices
    size = min(_BLOCK, len(sample.xyz))
    members = np.vstack([order[: order.size // size * size].reshape(-1, size), order[-size:]])
    residuals, found = sample.values - sample.design @ amplitudes, np.empty(kept.shape)
    for part in cached_rows(members):
        (matrix,) = candidate.matrices(sample, part)
        for own, result in zip(kept, found, strict=True):
            inverse = inverse_factors(matrix + _UNSEEN * ~own[part, None] * np.eye(size))
            solved = (inverse * (inverse @ residuals[part][..., None])).sum(axis=1)
            result[part] = abs(solved) / np.linalg.norm(inverse, axis=1)
    return found.clip(max=np.quantile(found[kept], _WILD))


class Smoother:
    """Local means on a raster. From wide windows to narrow ones, each mean is drawn toward that of
    the wider window, so the map is fine where sites crowd and plain where there are none."""

    def __init__(self, sites: SiteTable) -> None:
        box = sites.box
        narrowing = np.cos(np.radians(np.clip(0, box.south, box.north)))
        sides = np.array([box.height, box.width * narrowing])
        self._step = np.sqrt(sides.prod() / np.clip(len(sites), _FEWEST_NODES, _MOST_NODES))
        rows, columns = np.ceil(sides / self._step).astype(int).clip(2) + 1
        self._periodic = box.width >= 360
        self.lat = np.linspace(box.south, box.north, rows)
        self.lon = np.linspace(box.west, box.east, columns, endpoint=not self._periodic)
        self._widths = self._step * 2.0 ** np.arange(np.log2(sides.max() / self._step) - 1)[::-1]
        row = (sites.lat - box.south) / (self.lat[1] - self.lat[0])
        column = (sites.lon - box.west) % 360 / (self.lon[1] - self.lon[0])
        self._corner = np.minimum(row.astype(int), rows - 2), column.astype(int)
        self._along = row - self._corner[0], column - self._corner[1]
        self._node = np.rint(row).astype(int) * columns + np.rint(column).astype(int) % columns
        self._windows = [self._window(width) for width in self._widths]

    def means(self, values: np.ndarray, kept: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the `kept` sites, over the overall mean. There is a map for each of `weights`, the
        number of sites that the wider window's mean counts as."""
        shape = self.lat.size, self.lon.size
        sums, counts = (
            np.bincount(self._node[kept], each, np.prod(shape)).reshape(shape)
            for each in (values[kept] / values[kept].mean(), None)
        )
        both = np.array([sums, counts]) / np.maximum(counts / _MOST_PER_NODE, 1)
        means, prior = np.ones(()), weights[:, None, None]
        for across, along, length in self._windows:
            total, count = fft.irfft(fft.rfft(across @ both, length) * along, length)[
                ..., : shape[1]
            ]
            means = (total.clip(0) + prior * means) / (count.clip(0) + prior)
        return means

    def at_sites(self, values: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """A map's values at the sites, as `Raster` interpolates them."""
        row, column, up, right = (part[chosen] for part in (*self._corner, *self._along))
        west, east = (
            (1 - up) * values[..., row, each] + up * values[..., row + 1, each]
            for each in (column % self.lon.size, (column + 1) % self.lon.size)
        )
        return (1 - right) * west + right * east

    def raster(self, values: np.ndarray) -> Raster:
        return Raster(self.lat, self.lon, values)

    def _window(self, width: float) -> tuple[np.ndarray, np.ndarray, int]:
        """A Gaussian as a matrix across the rows, and as a spectrum along each of them."""
        length = self.lon.size if self._periodic else fft.next_fast_len(2 * self.lon.size, True)
        lag = np.minimum(np.arange(length), length - np.arange(length)) * (
            self.lon[1] - self.lon[0]
        )
        along = np.exp(-((np.outer(np.cos(np.radians(self.lat)), lag) / width) ** 2) / 2)
        across = np.exp(-((np.subtract.outer(self.lat, self.lat) / width) ** 2) / 2)
        return np.where(across > 1e-12, across, 0), fft.rfft(along).real, length
