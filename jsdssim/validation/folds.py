"""Which data are left out together, and which others lie nearest to them."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from scipy.spatial import KDTree

from jsdssim._checks import as_positions, as_positive, is_concrete
from jsdssim.errors import InputError
from jsdssim.geometry import Grid, unit_vectors
from jsdssim.inference.neighbourhood.search import NONE
from jsdssim.model import Observations

Blocks = float | ArrayLike | None

_SQUARE_DEGREES = 4 * np.pi * np.degrees(1.0) ** 2


def spatial_blocks(lat: ArrayLike, lon: ArrayLike, size: float) -> np.ndarray:
    """A block number for each place. Blocks are compact, and about `size` degrees across."""
    size = float(as_positive("The size of a block", size))
    if not 0.1 <= size <= 140:
        raise InputError(f"A block must be 0.1 to 140 degrees across, but is {size:g}.")
    centres = Grid.equal_area(round(_SQUARE_DEGREES / size**2)).sites.xyz
    return KDTree(centres).query(unit_vectors(*as_positions(lat, lon)))[1]


def positions_of(observations: tuple[Observations, ...]) -> tuple[np.ndarray, np.ndarray] | None:
    """The latitudes and longitudes of all data, if all have places."""
    places: list[Any] = [data.operator.positions for data in observations]
    if any(place is None for place in places):
        return None
    if not is_concrete(places):
        raise InputError("Blocks are found on the host, so the data's places cannot be traced.")
    return np.concatenate([p[0] for p in places]), np.concatenate([p[1] for p in places])


def block_numbers(observations: tuple[Observations, ...], blocks: Blocks) -> np.ndarray:
    """Each datum's block, numbered from 0 without gaps."""
    count = sum(data.size for data in observations)
    labels = np.arange(count) if blocks is None else np.asarray(blocks)
    if labels.ndim == 0:
        places = positions_of(observations) if count else (np.zeros(0),) * 2
        if places is None:
            raise InputError(
                "Some of the data have no places, so they cannot be cut into spatial blocks. "
                "Give blocks as one label per datum."
            )
        labels = spatial_blocks(places[0], places[1], labels.item())
    if labels.shape != (count,):
        raise InputError(
            f"blocks must be a size in degrees or one label per datum ({count}), but has shape "
            f"{labels.shape}."
        )
    distinct, numbers = np.unique(labels, return_inverse=True)
    if distinct.size < 2:
        raise InputError(
            f"Cross-validation needs at least two data in different blocks, but the {count} data "
            f"are in {distinct.size}. Give more data or smaller blocks."
        )
    return numbers


def outside_neighbours(xyz: np.ndarray, block: np.ndarray, k: int) -> np.ndarray:
    """For each place, the `k` nearest in other blocks, or -1 where there are too few."""
    distance, found = np.full((len(xyz), k), np.inf), np.full((len(xyz), k), NONE)

    def offer(askers: np.ndarray, members: np.ndarray, count: int) -> None:
        if askers.size:
            count = min(count, members.size)
            gaps, near = KDTree(xyz[members]).query(xyz[askers], range(1, count + 1), workers=-1)
            gaps[block[members[near]] == block[askers, None]] = np.inf
            gaps = np.hstack([distance[askers], gaps])
            near = np.hstack([found[askers], members[near]])
            best = np.argsort(gaps, axis=1, kind="stable")[:, :k]
            distance[askers] = np.take_along_axis(gaps, best, 1)
            found[askers] = np.take_along_axis(near, best, 1)

    everyone = np.argsort(block, kind="stable")
    offer(everyone, everyone, k + min(k, np.bincount(block).max()))
    # Places deep inside large blocks start afresh. Halving the blocks again and again brings each
    # of them before every other block exactly once.
    pending = np.isinf(distance[:, -1])
    distance[pending], found[pending] = np.inf, NONE
    groups = [everyone]
    while groups:
        group = groups.pop()
        first, last = block[group[[0, -1]]]
        if first < last and pending[group].any():
            halves = np.split(group, [np.searchsorted(block[group], (first + last) // 2, "right")])
            for own, other in (halves, halves[::-1]):
                offer(own[pending[own]], other, k)
            groups += halves
    return found.astype(np.int32)
