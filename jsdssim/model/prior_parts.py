"""Checking what a user gives for each part of a prior."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array

from jsdssim._checks.arrays import as_fields, as_floats, as_one_or_each, as_vector, require
from jsdssim._checks.parameters import as_pytree
from jsdssim._checks.times import dates_as_years
from jsdssim.covariance import Covariance
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import Grid
from jsdssim.model.layered_grid import LayeredGrid
from jsdssim.model.trend import Trend
from jsdssim.transforms.table import RegionalTable, Table


def as_mean(mean: Any, grid: Grid) -> Any:
    if callable(mean):
        return as_pytree(mean)
    mean = as_floats("mean", mean, (0, 1))
    return as_fields("mean", mean, grid.size) if mean.ndim else mean


def as_table(table: Any, grid: Grid) -> Table | None:
    if table is not None and not isinstance(table, Table):
        raise InputError(
            f"table must be a lookup table, not {type(table).__name__}. Build one with "
            "LookupTable.from_training(values)."
        )
    if isinstance(table, RegionalTable) and table.region.size != grid.size:
        raise InputError(f"The table has regions for {table.region.size} of {grid.size} nodes.")
    return table


def as_trend(trend: Any, grid: Grid) -> Trend | None:
    if trend is not None and not isinstance(trend, Trend):
        raise InputError(f"trend must be a Trend, such as Trend.constant(), not {trend!r}.")
    if trend is not None and not callable(trend.patterns):
        as_fields("The trend's patterns", trend.patterns, grid.size)
    return trend


def by_layer(what: str, given: Any, default: Any, grid: LayeredGrid, check: Callable) -> dict:
    if not isinstance(given, Mapping):
        given = dict.fromkeys(grid.names, given)
    if unknown := [name for name in given if name not in grid.names]:
        raise InputError(f"{what} names {unknown}, but the layers are {list(grid.names)}.")
    return {name: check(given.get(name, default), own) for name, own in grid.layers.items()}


def as_times(times: Any, covariance: Covariance) -> Array | None:
    if covariance.in_time and covariance.nodes_only:
        raise UnsupportedError(
            "A prior in time needs a covariance model, not one that is known only at the nodes. "
            "Give it as a model, or make each epoch a layer with covariance.Stratified."
        )
    if times is None:
        return None
    if not covariance.in_time:
        raise InputError(
            "times= is for a covariance in time, but this one has none. Use "
            "covariance.Evolving(model, length) or covariance.Metric(model, speed)."
        )
    epochs = as_vector("times", dates_as_years(times))
    if not epochs.size:
        raise InputError("times is empty. Give at least one epoch, or leave it out.")
    require("times", epochs, lambda t: np.diff(t, prepend=-np.inf) > 0, "increasing", "Sort them.")
    return epochs


def as_node_times(
    node_times: Any, times: Any, grid: Grid | LayeredGrid, covariance: Covariance
) -> Array | None:
    if node_times is None:
        return None
    if times is not None or not covariance.in_time:
        raise InputError("node_times= needs a covariance in time, and no times=.")
    return as_one_or_each("node_times", dates_as_years(node_times), grid.size, "node")
