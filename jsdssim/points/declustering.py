"""How sites crowd: the size of their gaps, weights that undo the crowding, and regions."""

import numpy as np
from scipy.spatial.transform import Rotation

from jsdssim._checks.arrays import as_positive
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.trees import search_tree
from jsdssim.points.sites import SiteTable, as_sites
from jsdssim.validation.folds import spatial_blocks

_PROBES = 4_000
_LATTICES = 32
_LEAST_BLOCK, _MOST_BLOCK = 0.5, 140.0


def gap_size(sites: SiteTable) -> float:
    """Twice the distance in degrees within which three quarters of the sites' box have a site."""
    chords = search_tree(as_sites(sites).xyz).query(probes(sites))[0]
    return float(f"{2 * np.degrees(np.quantile(chords, 0.75)):.2g}")


def probes(sites: SiteTable) -> np.ndarray:
    """Unit vectors spread evenly at random over the sites' box."""
    box, random = sites.box, np.random.default_rng(0)
    low, high = np.sin(np.radians([box.south, box.north]))
    heights = random.uniform(low, high, _PROBES)
    return host_vectors(np.degrees(np.arcsin(heights)), random.uniform(*box[2:], _PROBES))


def declustering_weights(sites: SiteTable, size: float | None = None) -> np.ndarray:
    """Weights with a mean of 1, by which the sites in a cell count as one.

    They are averaged over 32 lattices that are turned at random. The cells are `size` degrees
    across, by default `gap_size(sites)`.
    """
    size = gap_size(sites) if size is None else float(as_positive("size", size))
    random, xyz, weights = np.random.default_rng(0), as_sites(sites).xyz, np.zeros(len(sites))
    for _ in range(_LATTICES):
        cell = cells(xyz, size, random)
        weights += 1 / np.bincount(cell)[cell]
    return weights / weights.mean()


def regions(sites: SiteTable, size: float) -> np.ndarray:
    """A number from 0 for each site, which those in one region of about `size` degrees share."""
    xyz, size = as_sites(sites).xyz, float(as_positive("size", size))
    if size < _LEAST_BLOCK:
        return cells(xyz, size, np.random.default_rng(0))
    blocks = spatial_blocks(sites.lat, sites.lon, min(size, _MOST_BLOCK))
    return np.unique(blocks, return_inverse=True)[1]


def cells(xyz: np.ndarray, size: float, random: np.random.Generator) -> np.ndarray:
    """Each point's cell, numbered from 0, in a lattice of cubes that is turned at random.

    Unlike cells of equal area, these cost nothing however small they are. A fourth axis, for
    time, is not turned.
    """
    turn = Rotation.from_quat(random.normal(size=4)).as_matrix().T
    turned, shift = np.hstack([xyz[:, :3] @ turn, xyz[:, 3:]]), random.uniform(size=xyz.shape[1])
    index = np.floor(turned / np.radians(max(size, 1e-9)) + shift).astype(np.int64)
    number = np.zeros(len(xyz), np.int64)
    for axis in (index - index.min(axis=0)).T:
        if float(number.max()) * float(axis.max()) > 2.0**61:
            number = np.unique(number, return_inverse=True)[1]
        number = number * (axis.max() + 1) + axis
    return np.unique(number, return_inverse=True)[1]
