"""The ensemble file: netCDF-4, written batch by batch."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jsdssim._version import __version__
from jsdssim.errors import InputError, OutputError
from jsdssim.geometry import Grid
from jsdssim.inference.sampling.simulation import Batch
from jsdssim.model import LayeredGrid

FORMAT_VERSION = 3
FILE_NAME = "ensemble.nc"
OWN_MAP = {"source": "the posterior itself, without sampling error"}
"""It marks the maps that a run stores beside the moments of its realizations."""

_ON_NODES = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "weight": {"long_name": "solid angle of the node", "units": "sr"},
    "radius": {"long_name": "distance from the centre", "units": "km"},
}
REALIZATION_AXIS = {"standard_name": "realization", "long_name": "realization", "units": "1"}


def exceedance_name(value: float) -> str:
    return f"p_above_{value:.12g}"


def file_in(path: str | PathLike[str]) -> Path:
    """The path itself, or the ensemble's file in it if it is a folder."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"The first argument must be a path, not {type(path).__name__}.")
    path = Path(path).expanduser()
    return path / FILE_NAME if path.is_dir() else path


def write_batches(
    path: Path,
    grid: Grid | LayeredGrid,
    batches: Iterable[Batch],
    count: int | None,
    attributes: Mapping[str, Any],
    *,
    quantity: str | Mapping[str, str] = "",
    units: str | Mapping[str, str] = "",
    truth: np.ndarray | None = None,
    times: np.ndarray | None = None,
    time_units: str = "",
    node_times: Any = None,
) -> np.ndarray:
    """Write `count` realizations, or all, with one batch in memory at a time. Return their mean.

    With `times`, fields have an axis of epochs before that of the nodes. Batches in float32 are
    stored so, but their statistics are in float64.
    A realization that did not converge is stored as missing values. `format_version` is written
    last, so `open_ensemble` refuses a file whose writing was cut short.
    """
    batches = iter(batches)
    first = list(itertools.islice(batches, 1))
    with _create(path) as file:
        file.createDimension("realization", count)
        file.createDimension("node", grid.size)
        file.createVariable("realization", "i4", ("realization",)).setncatts(REALIZATION_AXIS)
        axes: tuple[str, ...] = ("node",)
        if times is not None:
            axes = "time", "node"
            file.createDimension("time", len(times))
            _write(file, "time", np.asarray(times, float), time_axis(time_units), ("time",))
        described = {"coordinates": " ".join(_write_nodes(file, grid))}
        if node_times is not None:
            _write(file, "node_time", np.asarray(node_times), time_axis(time_units))
            described["coordinates"] += " node_time"
        described |= {"units": common(units)} if common(units) else {}
        # With a fill value netCDF writes all of the file twice, so only gaps get one.
        fill = np.nan if any("converged" in batch.status for batch in first) else None
        dtype = "f4" if any(batch.fields.dtype == np.float32 for batch in first) else "f8"
        stored = file.createVariable("realizations", dtype, ("realization", *axes), fill_value=fill)
        stored.setncatts({"long_name": common(quantity) or "realizations", **described})

        moments, written = Moments(stored.shape[1:]), 0
        for _, fields, status in itertools.chain(first, batches):
            rows = slice(written, written + len(fields))
            good = status.get("converged", np.ones(len(fields), bool))
            stored[rows] = fields if good.all() else np.where(good, fields.T, np.nan).T
            moments.add(fields[good].astype(float, copy=False))
            for name, values in status.items():
                _status_variable(file, name, values.dtype)[rows] = values
            written += len(fields)
        if count is not None and written != count:
            raise OutputError(f"Only {written:,} of {count:,} realizations were given to write.")
        file["realization"][:] = np.arange(written)

        for name, long_name, field in (
            ("mean", "ensemble mean", moments.mean),
            ("deviation", "ensemble standard deviation", moments.deviation),
            ("truth", "synthetic truth", truth),
        ):
            if field is not None:
                _write(file, name, field, {"long_name": long_name, **described}, axes)
        layers = json.dumps(describe_layers(grid, quantity, units))
        file.setncatts(global_attributes({"grids": layers, **attributes}))
        file.sync()
        file.format_version = FORMAT_VERSION
    return moments.mean


@contextmanager
def stored_realizations(path: Path) -> Iterator[Any]:
    """The realizations on disk, as an object that gives a NumPy array for each slice."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        yield file["realizations"]


@contextmanager
def _create(path: Path) -> Iterator[Any]:
    import netCDF4

    try:
        with netCDF4.Dataset(path, "w") as file:
            file.set_fill_off()
            yield file
    except RuntimeError as error:  # netCDF's only report of a failed write
        raise OutputError(
            f"{path.name} could not be written ({error}). Is the disk full? Free some space, then "
            "repeat the command."
        ) from error


def engine_attributes(posterior: Any) -> dict[str, str]:
    """The engine's name, and how it applied operators, which `predict` must do likewise."""
    if (engine := getattr(posterior, "engine", None)) is None:
        return {}
    return {"engine": engine.name, "integrals": "sums" if engine.uses_quadrature else "harmonics"}


def global_attributes(own: Mapping[str, Any]) -> dict[str, Any]:
    usual = {"title": "Ensemble of realizations", "history": f"Made by jsdssim {__version__}"}
    # CF allows no empty text.
    given = {key: value for key, value in own.items() if not isinstance(value, str) or value}
    return {"Conventions": "CF-1.10", **usual, **given}


def time_axis(units: str) -> dict[str, str]:
    """The attributes of the epochs, which are plain numbers: CF has no decimal years."""
    return {"long_name": "epoch", "units": units or "1"}


def common(label: str | Mapping[str, str]) -> str:
    """The label that all layers share, if they do."""
    labels = set(label.values()) if isinstance(label, Mapping) else {label}
    return labels.pop() if len(labels) == 1 else ""


def layers_of(grid: Grid | LayeredGrid) -> dict[Any, Grid]:
    """Each layer's grid by name, or the only one under None."""
    return dict(grid.layers) if isinstance(grid, LayeredGrid) else {None: grid}


def describe_layers(grid: Grid | LayeredGrid, quantity: Any, units: Any) -> list[dict[str, Any]]:
    """What the attribute `grids` says of each layer."""
    layers, labels = layers_of(grid), {"quantity": quantity, "units": units}
    for key, text in labels.items():
        each = text if isinstance(text, Mapping) else dict.fromkeys(layers, text)
        if each.keys() - layers.keys() or not all(isinstance(x, str) for x in each.values()):
            by_layer = f", or a dict of it by layer, {list(layers)}" * (None not in layers)
            raise InputError(f"{key} must be text{by_layer}, but is {text!r}.")
        labels[key] = each
    return [
        {"layer": name, "kind": own.kind, "size": own.size, "rings": own.rings}
        | {key: each.get(name, "") for key, each in labels.items()}
        for name, own in layers.items()
    ]


def node_coordinates(grid: Grid | LayeredGrid) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
    """The values at all nodes and the attributes of lat, lon, weight and radius."""
    grids, found = layers_of(grid).values(), {}
    for name, attributes in _ON_NODES.items():
        key = "weights" if name == "weight" else name
        parts = [np.broadcast_to(getattr(own, key), own.size) for own in grids]
        found[name] = np.concatenate(parts), attributes
    return found


def _write_nodes(file: Any, grid: Grid | LayeredGrid) -> list[str]:
    """Write the coordinates of the nodes, and return their names."""
    for name, (values, attributes) in node_coordinates(grid).items():
        _write(file, name, values, attributes)
    if isinstance(grid, Grid):
        return list(_ON_NODES)
    layers = grid.layers
    numbers = np.arange(len(layers), dtype=np.int16)
    meanings = " ".join(re.sub(r"[^-\w.+@]", "_", name, flags=re.ASCII) for name in layers)
    flags = {"long_name": "layer", "flag_values": numbers, "flag_meanings": meanings}
    _write(file, "layer", np.repeat(numbers, [g.size for g in layers.values()]), flags)
    return [*_ON_NODES, "layer"]


def _write(
    file: Any, name: str, values: np.ndarray, attributes: Mapping, axes: tuple = ("node",)
) -> None:
    variable = file.createVariable(name, values.dtype, axes)
    variable.setncatts(attributes)
    variable[:] = values


def _status_variable(file: Any, name: str, dtype: np.dtype) -> Any:
    if name not in file.variables:
        is_flag = dtype.kind == "b"
        variable = file.createVariable(name, "i1" if is_flag else dtype, ("realization",))
        variable.long_name = name.replace("_", " ")
        if is_flag:
            variable.setncattr("dtype", "bool")  # xarray's mark, as netCDF has no Booleans
    return file[name]


class Moments:
    """The running mean and deviation at each node, merged batch by batch without cancellation."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.count, self.mean, self._squares = 0, np.zeros(shape), np.zeros(shape)

    def add(self, fields: np.ndarray) -> None:
        if not len(fields):
            return
        shift, total = fields.mean(axis=0) - self.mean, self.count + len(fields)
        self._squares += len(fields) * (fields.var(axis=0) + shift**2 * self.count / total)
        self.mean += shift * len(fields) / total
        self.count = total

    @property
    def deviation(self) -> np.ndarray | None:
        return np.sqrt(self._squares / (self.count - 1)) if self.count > 1 else None
