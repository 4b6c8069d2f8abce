"""A stored field between its nodes."""

import numpy as np

from jsdssim.errors import InputError, warn_caller
from jsdssim.model import Points
from jsdssim.workflow.prediction.stored import Stored

_NEIGHBOURS = 24


def between_nodes(stored: Stored, places: Points, first: int) -> np.ndarray:
    """Each realization's values. `first` is the number of the first point, which seeds the draws.

    A value is drawn given the nearest nodes by ordinary kriging, which also follows an unknown
    mean. Cell means have no values between: a point takes that of its cell.
    """
    if stored.config and stored.config.cell_means:
        cells = _cells(stored, places)
        return np.vstack([block[:, cells] for block in stored.blocks()])
    subject, transform, error = stored.model(places.layer)
    xyz = np.asarray(subject.prior.locate(Points(*places.positions)).xyz)
    kriged, variance = subject.kriging(xyz, _NEIGHBOURS, ordinary=True)
    if error**2 > 0.01 * variance.mean():
        warn_caller(
            f"The prior's mean has finer detail than the file holds, so values between the nodes "
            f"may be off by {error:.2g}. Give predict the pair (posterior, fields)."
        )
    forward = np.asarray if transform is None else transform.forward
    mean = np.vstack([kriged(np.asarray(forward(x[:, subject.nodes]))) for x in stored.blocks()])
    draws = np.random.default_rng([0, first]).normal(size=mean.shape)
    if len(draws) > 1:  # So that they add their variance, and no sampling error to the mean.
        draws = (draws - draws.mean(axis=0)) / draws.std(axis=0, ddof=1)
    drawn = mean + np.sqrt(variance) * draws
    return drawn if transform is None else transform.back(drawn)


def _cells(stored: Stored, places: Points) -> np.ndarray:
    grid = stored.grids[None]
    lat, lon = np.asarray(grid.lat), np.asarray(grid.lon)
    n_columns = np.count_nonzero(lat == lat[0])
    step = (lon[1] - lon[0]) % 360 if n_columns > 1 else lat[0] - lat[1]
    down = (lat[0] - np.asarray(places.lat)) / step + 0.5
    across = (np.asarray(places.lon) - lon[0] + step / 2 + 1e-9) % 360 / step
    n_rows = lat.size // n_columns
    if (outside := (down < -1e-6) | (down > n_rows + 1e-6) | (across > n_columns + 1e-6)).any():
        raise InputError(
            f"The ensemble holds cell means, and {outside.sum():,} points lie in no cell. "
            "Leave them out."
        )
    row, column = down.astype(int).clip(0, n_rows - 1), across.astype(int).clip(0, n_columns - 1)
    return row * n_columns + column
