"""Which data are left out together, and which others lie nearest to them."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jsdssim._checks.arrays import as_positions, as_positive, is_concrete
from jsdssim.errors import InputError
from jsdssim.geometry import Grid, unit_vectors
from jsdssim.geometry.trees import search_tree
from jsdssim.model import Observations

Blocks = float | ArrayLike | None

_SQUARE_DEGREES = 4 * np.pi * np.degrees(1.0) ** 2


def spatial_blocks(lat: ArrayLike, lon: ArrayLike, size: float) -> np.ndarray:
    """A block number for each point. Blocks are compact, and about `size` degrees across."""
    size = float(as_positive("The size of a block", size))
    if not 0.1 <= size <= 140:
        raise InputError(f"A block must be 0.1 to 140 degrees across, but is {size:g}.")
    centres = Grid.equal_area(round(_SQUARE_DEGREES / size**2)).sites.xyz
    return search_tree(centres).query(unit_vectors(*as_positions(lat, lon)))[1]


def positions_of(observations: tuple[Observations, ...]) -> tuple[np.ndarray, np.ndarray] | None:
    """The latitudes and longitudes of all data, if all have positions."""
    places: list[Any] = [data.operator.positions for data in observations]
    if any(place is None for place in places):
        return None
    if not is_concrete(places):
        raise InputError("Blocks are found on the host, so the data's positions cannot be traced.")
    return np.concatenate([p[0] for p in places]), np.concatenate([p[1] for p in places])


def block_numbers(observations: tuple[Observations, ...], blocks: Blocks) -> np.ndarray:
    """Each datum's block, numbered from 0 without gaps."""
    count = sum(data.size for data in observations)
    labels = np.arange(count) if blocks is None else np.asarray(blocks)
    if labels.ndim == 0:
        places = positions_of(observations) if count else (np.zeros(0),) * 2
        if places is None:
            raise InputError(
                "Some of the data have no positions, so they cannot be cut into spatial blocks. "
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
