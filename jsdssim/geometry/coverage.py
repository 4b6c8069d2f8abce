"""How closely a set of nodes covers the sphere. This is host code, and angles are in radians."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jsdssim._checks.arrays import as_floats, is_concrete, require
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import layouts

_NEIGHBOURS = 24
_MOST_SAMPLED_NODES = 2_000
_MOST_PROBES = 200_000


def host_vectors(lat: Any, lon: Any) -> np.ndarray:
    """Unit vectors in NumPy, of positions that must be known."""
    if not is_concrete(lat, lon):
        raise UnsupportedError(
            "This step searches among the nodes, so it needs their positions, which jit, vmap or "
            "grad is hiding. Do it beforehand, or close over the grid instead of passing it in."
        )
    phi, lam = np.broadcast_arrays(np.radians(np.asarray(lat)), np.radians(np.asarray(lon)))
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)


def local_spacing(tree: KDTree, places: np.ndarray) -> np.ndarray:
    """The side of a square with the area that each node has to itself near some of the nodes."""
    if tree.n == 1:
        return np.full(len(places), np.sqrt(4 * np.pi))
    count = min(_NEIGHBOURS, tree.n - 1)
    # A cap has the area of a flat disc whose radius is its chord.
    return tree.query(places, [count + 1])[0][:, 0] * np.sqrt(np.pi / (count + 0.5))


def typical_spacing(tree: KDTree) -> float:
    """The median of `local_spacing`."""
    sample = np.random.default_rng(0).permutation(tree.n)[:_MOST_SAMPLED_NODES]
    spacing = local_spacing(tree, tree.data[sample])
    distinct = spacing[spacing > 1e-12]
    return float(np.median(distinct) if distinct.size else np.sqrt(4 * np.pi))


def widest_gap(tree: KDTree) -> float:
    """The radius of the widest cap without a node; infinite if the nodes leave a region bare.

    Random nodes leave gaps of about twice their spacing, so a bare region is one of more than
    three times, and of more than 10°, which leaves room for grids that are refined in places.
    """
    limit = min(max(3 * typical_spacing(tree), np.radians(10)), np.pi / 2)
    probes = layouts.equal_area(min(4 * tree.n + 2_000, _MOST_PROBES))
    places = host_vectors(probes.lat, probes.lon)
    chord = tree.query(places, distance_upper_bound=2 * np.sin(limit / 2))[0].max()
    return float(2 * np.arcsin(chord / 2)) if np.isfinite(chord) else np.inf


def as_boxes(south: Any, north: Any, west: Any, east: Any) -> tuple[np.ndarray, ...]:
    """Return the south, north, west and width in degrees of boxes that run east from `west`."""
    named = {"south": south, "north": north, "west": west, "east": east}
    south, north, west, east = known_together(**named)
    remedy = "The order is south, north, west, east."
    for name, lat in (("south", south), ("north", north)):
        require(name, lat, lambda x: np.abs(x) <= 90, "between -90 and 90 degrees", remedy)
    require("north - south", north - south, lambda x: x > 0, "positive", remedy)
    require("west", west, lambda x: np.abs(x) <= 360, "between -360 and 360 degrees")
    width = np.where(east < west, east - west + 360, east - west)
    require(
        "The width from west to east",
        width,
        lambda x: (x > 0) & (x <= 360 + 1e-9),
        "more than 0 and at most 360 degrees",
        "For all longitudes, give 0 and 360.",
    )
    return south, north, west, width


def known_together(**named: Any) -> tuple[np.ndarray, ...]:
    """Return numbers and 1-D arrays of one length as host arrays of one shape."""
    if not is_concrete(named):
        raise UnsupportedError(
            f"{', '.join(named)} must be known numbers, but jit, vmap or grad is hiding them. "
            "Do this step beforehand, and pass its result in."
        )
    arrays = {name: np.asarray(as_floats(name, value, (0, 1))) for name, value in named.items()}
    lengths = {name: array.size for name, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        raise InputError(f"Give one number or equally many of each, but the lengths are {lengths}.")
    return tuple(np.broadcast_arrays(*arrays.values()))


def around(centres: np.ndarray, angle: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """The unit vectors at `angle` from `centres`, toward `azimuth` east of north."""
    lon = np.arctan2(centres[..., 1], centres[..., 0])
    east = np.stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)], axis=-1)
    level = np.cos(azimuth)[..., None] * np.cross(centres, east) + np.sin(azimuth)[..., None] * east
    return np.cos(angle)[..., None] * centres + np.sin(angle)[..., None] * level
