"""A stored field at points that need not be nodes."""

import numpy as np

from jsdssim.diagnostics._subject import Subject
from jsdssim.errors import InputError
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.sites import OFF_NODE, node_at, unit_vectors
from jsdssim.model import LayeredGrid, Points
from jsdssim.workflow.prediction.stored import Stored

_NEIGHBOURS = 24


def at_places(stored: Stored, places: Points, first: int) -> np.ndarray:
    """Each realization's values. `first` is the number of the first point, which seeds the draws.

    Between nodes, a value is drawn given the nearest ones by ordinary kriging, which also follows
    an unknown mean. Cell means have no values between: a point takes that of its cell.
    """
    if places.layer not in stored.grids:
        layers = [name for name in stored.grids if name is not None]
        remedy = f"Set layer= to one of {layers}." if layers else "Leave layer= out."
        raise InputError(f"The ensemble has no layer {places.layer!r}. {remedy}")
    grid, own = stored.grids[places.layer], slice(None)
    if isinstance(stored.grid, LayeredGrid):
        own = stored.grid.slices[places.layer or ""]
    nodes = np.array(node_at(grid.sites.xyz, unit_vectors(*places.positions)))
    if (nodes == OFF_NODE).any() and stored.config.cell_means:
        nodes = _cells(stored, places)
    between = np.flatnonzero(nodes == OFF_NODE)
    if not between.size:
        return np.vstack([block[:, own][:, nodes] for block in stored.blocks()])

    prior, transform = stored.model
    prior.locate(places)
    xyz = host_vectors(*places.positions)[between]
    kriged, variance = Subject.of(prior, places.layer).kriging(xyz, _NEIGHBOURS, ordinary=True)
    forward = np.asarray if transform is None else transform.forward
    values, means = [], []
    for block in stored.blocks():
        values.append(block[:, own][:, nodes])
        means.append(kriged(np.asarray(forward(block[:, own]))))
    result, mean = np.vstack(values), np.vstack(means)
    draws = np.random.default_rng([0, first]).normal(size=mean.shape)
    if len(draws) > 1:  # So that they add their variance, and no sampling error to the mean.
        draws = (draws - draws.mean(axis=0)) / draws.std(axis=0, ddof=1)
    drawn = mean + np.sqrt(variance) * draws
    result[:, between] = drawn if transform is None else transform.back(drawn)
    return result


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
