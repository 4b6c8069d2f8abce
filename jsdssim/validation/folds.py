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
    tree, sizes = KDTree(xyz), np.bincount(block)
    near = _nearest(tree, xyz, k + min(k, sizes.max()))
    outside = block[near] != block[:, None]
    first = np.argsort(~outside, axis=1, kind="stable")[:, :k]
    found = np.take_along_axis(np.where(outside, near, NONE), first, 1).astype(np.int32)

    # Places deep inside a large block search among the outsiders that lie around that block.
    members = np.split(np.argsort(block, kind="stable"), np.cumsum(sizes)[:-1])
    for number in np.unique(block[found[:, -1] == NONE]):
        askers = members[number][found[members[number], -1] == NONE]
        centre = xyz[askers].mean(axis=0)
        spread = np.linalg.norm(xyz[askers] - centre, axis=1).max()
        enough = tree.query(centre, [min(sizes[number] + k, tree.n)])[0][0]
        around = np.array(tree.query_ball_point(centre, enough + 2 * spread + 1e-9))
        around = around[block[around] != number]
        chosen = around[_nearest(KDTree(xyz[around]), xyz[askers], k)]
        found[askers, : chosen.shape[1]] = chosen
    return found


def _nearest(tree: KDTree, places: np.ndarray, count: int) -> np.ndarray:
    workers = -1 if len(places) > 2000 else 1
    return tree.query(places, min(count, tree.n), workers=workers)[1].reshape(len(places), -1)
