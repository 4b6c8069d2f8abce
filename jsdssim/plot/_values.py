"""What a map is given, as one number for each node of a grid, and NaN where there is none."""

from typing import Any

import numpy as np

from jsdssim._checks.arrays import as_host_floats, require
from jsdssim._checks.times import dates_as_years
from jsdssim.diagnostics._epochs import epoch_index
from jsdssim.diagnostics._subject import Subject, times_of
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.trees import search_tree

_SAME_PLACE = 1e-6  # radians; coordinates are often stored in single precision


def resolved(
    model: Any, values: Any, layer: str | None, time: Any = None
) -> tuple[Subject, Any, np.ndarray]:
    """The layer, the values as they were given, and the field. A DataArray needs no model."""
    if values is None:
        model, values = None, model
    if hasattr(values, "data_vars"):
        raise InputError(f"A map shows one variable of a Dataset. Pick from {list(values)}.")
    if layer is not None and "layer" in getattr(values, "dims", ()):
        values, layer = values.sel(layer=layer), None if model is None else layer
    values = _of_epoch(model, values, time)
    places = _places(values)
    if model is None:
        if places is None:
            raise InputError(
                "Give a grid, a prior or a posterior, and then its values; or else a DataArray "
                "with the coordinates lat and lon."
            )
        return Subject.of(Grid.from_points(*places[:2]), layer), values, _checked(places[2])
    subject = Subject.of(model, layer)
    if places is not None and not (
        values.ndim == 1 and values.size == subject.n_all != subject.grid.size
    ):
        return subject, values, _checked(_on_nodes(subject.grid, *places))
    fields = np.atleast_2d(as_host_floats("values", values))
    if fields.ndim != 2 or fields.shape[1] not in (subject.grid.size, subject.n_all):
        raise InputError(
            f"values must have one entry for each of the {subject.grid.size} nodes, but has shape "
            f"{np.shape(values)}."
        )
    if len(fields) != 1:
        raise InputError(f"A map shows one field, but values holds {len(fields)}. Pick one.")
    nodes = subject.nodes if fields.size == subject.n_all else slice(None)
    return subject, values, _checked(fields[0, nodes])


def _of_epoch(model: Any, values: Any, time: Any) -> Any:
    if "time" in getattr(values, "dims", ()):
        if time is None:
            return values
        return values.isel(time=epoch_index(dates_as_years(values["time"].values), time))
    times = times_of(model)
    has_epochs = times is not None and np.ndim(values) > 1 and np.shape(values)[-2] == times.size
    if time is None:
        if has_epochs and np.shape(values)[-2] > 1:
            raise InputError("A map shows one epoch, but values holds all. Choose one with time=.")
        return values
    index = epoch_index(times, time)
    if not has_epochs:
        raise InputError(f"time= picks an epoch, but values has shape {np.shape(values)}.")
    return as_host_floats("values", values)[..., index, :]


def _places(values: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The latitude, longitude and value of each entry of a DataArray that has such coordinates."""
    names = {str(name).lower(): name for name in getattr(values, "coords", ())}
    found = [
        names.get(short, names.get(long))
        for short, long in (("lat", "latitude"), ("lon", "longitude"))
    ]
    if None in found:
        return None
    lat, lon = (values[name].variable for name in found)
    sizes = {**lat.sizes, **lon.sizes}
    if others := [f"{dim}" for dim, size in values.sizes.items() if dim not in sizes and size > 1]:
        raise InputError(
            f"A map shows one field, but values holds several along {others}. Pick one."
        )
    field = values.variable.squeeze([dim for dim in values.dims if dim not in sizes])
    a, b, c = (
        as_host_floats("values", x.set_dims(sizes).values).ravel() for x in (lat, lon, field)
    )
    return a, b, c


def _on_nodes(grid: Grid, lat: np.ndarray, lon: np.ndarray, values: np.ndarray) -> np.ndarray:
    if np.array_equal(lat, grid.lat) and np.array_equal(lon, grid.lon):
        return values
    distance, node = search_tree(host_vectors(grid.lat, grid.lon)).query(host_vectors(lat, lon))
    if distance.max() > _SAME_PLACE:
        raise InputError("The DataArray's places are not the grid's nodes. Give it without a grid.")
    field = np.full(grid.size, np.nan)
    field[node] = values
    return field


def _checked(field: np.ndarray) -> np.ndarray:
    require("values", field, lambda x: ~np.isinf(x), "finite, or NaN where there is none")
    if np.isnan(field).all():
        raise InputError("All values are masked or NaN, so there is nothing to map.")
    return field
