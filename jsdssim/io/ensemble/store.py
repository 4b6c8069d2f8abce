"""The ensemble file: netCDF-4, written batch by batch and opened as an xarray Dataset."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jsdssim._checks.arrays import constant, require_float64
from jsdssim._version import __version__
from jsdssim.errors import FileFormatError, InputError, OutputError
from jsdssim.geometry import Grid
from jsdssim.inference.sampling.simulation import Batch
from jsdssim.model import LayeredGrid

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
FILE_NAME = "ensemble.nc"

_ON_NODES = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "weight": {"long_name": "solid angle of the node", "units": "sr"},
    "radius": {"long_name": "distance from the centre", "units": "km"},
}
REALIZATION_AXIS = {"standard_name": "realization", "long_name": "realization", "units": "1"}


def write_ensemble(
    path: Path,
    grid: Grid | LayeredGrid,
    batches: Iterable[Batch],
    count: int,
    attributes: Mapping[str, Any],
    *,
    quantity: str | Mapping[str, str] = "",
    units: str | Mapping[str, str] = "",
    truth: np.ndarray | None = None,
) -> np.ndarray:
    """Write `count` realizations with one batch in memory at a time, and return their mean.

    Batches in float32 are stored so, but their statistics are in float64.
    A realization that did not converge is stored as missing values. `format_version` is written
    last, so `open_ensemble` refuses a file whose writing was cut short.
    """
    batches = iter(batches)
    first = list(itertools.islice(batches, 1))
    with _create(path) as file:
        file.createDimension("realization", count)
        file.createDimension("node", grid.size)
        file.createVariable("realization", "i4", ("realization",))[:] = np.arange(count)
        file["realization"].setncatts(REALIZATION_AXIS)
        described = {"coordinates": " ".join(_write_nodes(file, grid, quantity, units))}
        described |= {"units": _common(units)} if _common(units) else {}
        # With a fill value netCDF writes all of the file twice, so only gaps get one.
        fill = np.nan if any("converged" in batch.status for batch in first) else None
        dtype = "f4" if any(batch.fields.dtype == np.float32 for batch in first) else "f8"
        stored = file.createVariable(
            "realizations", dtype, ("realization", "node"), fill_value=fill
        )
        stored.setncatts({"long_name": _common(quantity) or "realizations", **described})

        moments, written = _Moments(grid.size), 0
        for start, fields, status in itertools.chain(first, batches):
            rows = slice(start, start + len(fields))
            good = status.get("converged", np.ones(len(fields), bool))
            stored[rows] = fields if good.all() else np.where(good[:, None], fields, np.nan)
            moments.add(fields[good].astype(float, copy=False))
            for name, values in status.items():
                _status_variable(file, name, values.dtype)[rows] = values
            written += len(fields)
        if written != count:
            raise OutputError(f"Only {written:,} of {count:,} realizations were given to write.")

        for name, long_name, field in (
            ("mean", "ensemble mean", moments.mean),
            ("deviation", "ensemble standard deviation", moments.deviation),
            ("truth", "synthetic truth", truth),
        ):
            if field is not None:
                _write_on_nodes(file, name, field, {"long_name": long_name, **described})
        usual = {"title": "Ensemble of realizations", "history": f"Made by jsdssim {__version__}"}
        given = {key: value for key, value in attributes.items() if not _is_empty(value)}
        file.setncatts({"Conventions": "CF-1.10", **usual, **given})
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


def open_ensemble(path: str | PathLike[str], layer: str | None = None) -> "xr.Dataset":
    """Open the ensemble of a run. Realizations are read only when they are used.

    Parameters
    ----------
    path
        An `ensemble.nc`, or the folder that holds it.
    layer
        Keep only the nodes of this layer.
    """
    import xarray as xr

    path = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    if not path.exists():
        raise InputError(f"There is no {path}. If its run was interrupted, repeat that command.")
    try:
        ensemble = xr.open_dataset(path, engine="netcdf4", decode_timedelta=False)
    except (OSError, RuntimeError, ValueError) as error:
        raise FileFormatError(f"{path} is damaged, or is not a netCDF file ({error}).") from None
    try:
        _require_known_format(ensemble, path)
        ensemble.attrs.setdefault("comment", "")
        return ensemble if layer is None else _one_layer(ensemble, layer)
    except InputError:
        ensemble.close()
        raise


def ensemble_grid(ensemble: "xr.Dataset") -> Grid | LayeredGrid:
    """The grid of an ensemble from `open_ensemble`, for plots and harmonic transforms."""
    require_float64()
    described = json.loads(ensemble.attrs["grids"])
    if sum(own["size"] for own in described) != ensemble.sizes["node"]:
        raise InputError("Some nodes were cut from this ensemble. Use Grid.from_points for it.")
    grids = {}
    for own, nodes in zip(described, _slices(described), strict=True):
        lat, lon, weights = (constant(ensemble[name][nodes]) for name in ("lat", "lon", "weight"))
        radius = constant(ensemble["radius"][nodes.start])
        rings = own["rings"] and tuple(own["rings"])
        grids[own["layer"]] = Grid(lat, lon, weights, radius, own["kind"], rings)
    return grids[None] if None in grids else LayeredGrid(grids)


def _require_known_format(ensemble: "xr.Dataset", path: Path) -> None:
    version = ensemble.attrs.get("format_version")
    if not isinstance(version, int | np.integer) or "realizations" not in ensemble:
        raise FileFormatError(f"{path} is not a complete ensemble written by jsdssim.")
    if version > FORMAT_VERSION:
        raise FileFormatError(
            f"{path} has format version {version}, but this jsdssim reads up to {FORMAT_VERSION}. "
            "Upgrade jsdssim."
        )


def _one_layer(ensemble: "xr.Dataset", layer: str) -> "xr.Dataset":
    described = json.loads(ensemble.attrs["grids"])
    for own, nodes in zip(described, _slices(described), strict=True):
        if own["layer"] == layer:
            part = ensemble.isel(node=nodes).drop_vars("layer")
            part.attrs = {**ensemble.attrs, "grids": json.dumps([{**own, "layer": None}])}
            for name in {"realizations", "mean", "deviation", "truth"} & set(part):
                part[name].attrs = {**part[name].attrs, "units": own["units"]}
            part["realizations"].attrs["long_name"] = own["quantity"] or "realizations"
            part.set_close(ensemble.close)
            return part
    names = [own["layer"] for own in described if own["layer"]]
    has = f"Choose from: {', '.join(names)}" if names else "It has no layers"
    raise InputError(f"The ensemble has no layer {layer!r}. {has}.")


def _slices(described: list[dict]) -> list[slice]:
    ends = np.cumsum([own["size"] for own in described]).tolist()
    return list(map(slice, [0, *ends], ends))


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


def _is_empty(attribute: object) -> bool:
    """CF allows no empty text."""
    return isinstance(attribute, str) and not attribute


def _common(label: str | Mapping[str, str]) -> str:
    """The label that all layers share, if they do."""
    labels = {label} if isinstance(label, str) else set(label.values())
    return labels.pop() if len(labels) == 1 else ""


def _write_nodes(file: Any, grid: Grid | LayeredGrid, quantity: Any, units: Any) -> list[str]:
    """Describe the nodes, and return the names of their coordinates."""
    layers: Mapping[Any, Grid] = grid.layers if isinstance(grid, LayeredGrid) else {None: grid}
    for name, attributes in _ON_NODES.items():
        parts = (getattr(own, "weights" if name == "weight" else name) for own in layers.values())
        sized = zip(parts, layers.values(), strict=True)
        values = np.concatenate([np.broadcast_to(part, own.size) for part, own in sized])
        _write_on_nodes(file, name, values, attributes)
    labels = {"quantity": quantity, "units": units}
    file.grids = json.dumps(
        [
            {"layer": name, "kind": own.kind, "size": own.size, "rings": own.rings}
            | {key: text if isinstance(text, str) else text[name] for key, text in labels.items()}
            for name, own in layers.items()
        ]
    )
    if isinstance(grid, Grid):
        return list(_ON_NODES)
    numbers = np.arange(len(layers), dtype=np.int16)
    meanings = " ".join(re.sub(r"[^-\w.+@]", "_", name, flags=re.ASCII) for name in layers)
    flags = {"long_name": "layer", "flag_values": numbers, "flag_meanings": meanings}
    _write_on_nodes(file, "layer", np.repeat(numbers, [g.size for g in layers.values()]), flags)
    return [*_ON_NODES, "layer"]


def _write_on_nodes(file: Any, name: str, values: np.ndarray, attributes: Mapping) -> None:
    variable = file.createVariable(name, values.dtype, ("node",))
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


class _Moments:
    """The running mean and deviation at each node, merged batch by batch without cancellation."""

    def __init__(self, n_nodes: int) -> None:
        self.count, self.mean, self._squares = 0, np.zeros(n_nodes), np.zeros(n_nodes)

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
