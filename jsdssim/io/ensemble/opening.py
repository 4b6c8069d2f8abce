"""One door for ensembles: a file, a Dataset, or a posterior with its realizations."""

import json
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jsdssim._checks.arrays import constant, require_float64
from jsdssim._checks.times import dates_as_years
from jsdssim.diagnostics._ensemble import Fields
from jsdssim.errors import FileFormatError, InputError
from jsdssim.geometry import Grid
from jsdssim.inference import Posterior
from jsdssim.io.ensemble.posterior import to_xarray, write_into
from jsdssim.io.ensemble.store import FILE_NAME, FORMAT_VERSION, file_in, time_axis
from jsdssim.io.source import PathLike
from jsdssim.model import LayeredGrid

AnyEnsemble = PathLike | xr.Dataset | Posterior | tuple[Posterior, Fields]

_FIELDS = "realizations", "mean", "deviation", "truth"


def open_ensemble(path: AnyEnsemble, layer: str | None = None) -> xr.Dataset:
    """Open an ensemble, with its fields on `node`, and any `time`. A file is read only on use.

    Parameters
    ----------
    path
        An ensemble's file, or the folder that holds it as `ensemble.nc`. Or, from memory, a Dataset
        of `to_xarray` or of this function, a pair `(posterior, fields)`, or a posterior alone.
    layer
        Keep only the nodes of this layer.
    """
    ensemble = _opened(path)
    try:
        _require_known_format(ensemble, ensemble.encoding.get("source", "This Dataset"))
        if "node" in ensemble.coords:
            ensemble = _on_nodes(_with_axis_of_time(ensemble))
        ensemble = _with_axis_of_time(ensemble)
        ensemble.attrs.setdefault("comment", "")
        return ensemble if layer is None else _one_layer(ensemble, layer)
    except InputError:
        ensemble.close()
        raise


def ensemble_grid(ensemble: xr.Dataset) -> Grid | LayeredGrid:
    """The grid of an ensemble's Dataset, for plots and harmonic transforms."""
    require_float64()
    ensemble = open_ensemble(ensemble)
    described = json.loads(ensemble.attrs["grids"])
    grids = {}
    for own, nodes in zip(described, _slices(described), strict=True):
        lat, lon, weights = (constant(ensemble[name][nodes]) for name in ("lat", "lon", "weight"))
        radius = constant(ensemble["radius"][nodes.start])
        rings = own["rings"] and tuple(own["rings"])
        grids[own["layer"]] = Grid(lat, lon, weights, radius, own["kind"], rings)
    return grids[None] if None in grids else LayeredGrid(grids)


def _opened(given: Any) -> xr.Dataset:
    if isinstance(given, xr.Dataset):
        own = given.copy()
        own.set_close(None)  # The user's stays open.
        return own
    if isinstance(given, Posterior):
        return to_xarray(given)
    if isinstance(given, tuple) and len(given) == 2:
        with tempfile.TemporaryDirectory() as folder:
            write_into(Path(folder, FILE_NAME), *given)
            with _opened(folder) as written:
                return written.load().drop_encoding()
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            "An ensemble is a path, a Dataset from to_xarray, or a pair (posterior, fields), not "
            f"a {type(given).__name__}."
        )
    if not (path := file_in(given)).exists():
        raise InputError(f"There is no {path}. If its run was interrupted, repeat that command.")
    try:
        return xr.open_dataset(path, engine="netcdf4", decode_timedelta=False)
    except (OSError, RuntimeError, ValueError) as error:
        raise FileFormatError(f"{path} is damaged, or is not a netCDF file ({error}).") from None


def _require_known_format(ensemble: xr.Dataset, name: str) -> None:
    version = ensemble.attrs.get("format_version")
    is_whole = "grids" in ensemble.attrs and set(_FIELDS) & set(ensemble)
    if not isinstance(version, int | np.integer) or not is_whole:
        raise FileFormatError(f"{name} is not a complete ensemble written by jsdssim.")
    if version > FORMAT_VERSION:
        raise FileFormatError(
            f"{name} has format version {version}, but this jsdssim reads up to {FORMAT_VERSION}. "
            "Upgrade jsdssim."
        )
    size = sum(own["size"] for own in json.loads(ensemble.attrs["grids"]))
    if "node" not in ensemble.coords and size != ensemble.sizes.get("node"):
        raise InputError("Some nodes were cut from this ensemble. Use Grid.from_points for it.")


def _with_axis_of_time(ensemble: xr.Dataset) -> xr.Dataset:
    """One epoch that was picked keeps its axis, and epochs that were shuffled are sorted."""
    if "time" not in ensemble.coords:
        return ensemble
    if (time := ensemble["time"]).dtype.kind == "M":
        ensemble.coords["time"] = time.dims, dates_as_years(time.values), time_axis("year")
    if ensemble["time"].ndim and ensemble.indexes["time"].is_monotonic_increasing:
        return ensemble
    if ensemble["time"].ndim:
        changed = ensemble.sortby("time")
    else:
        fields = {name: ensemble[name].expand_dims("time") for name in _FIELDS if name in ensemble}
        changed = ensemble.drop_vars([*fields, "time"]).assign(fields)
    changed = changed.transpose("realization", "time", ..., missing_dims="ignore")
    changed.set_close(ensemble.close)
    return changed


def _on_nodes(labelled: xr.Dataset) -> xr.Dataset:
    """What `to_xarray` made, in the file's layout. A layer that was cut becomes a region."""
    described = json.loads(labelled.attrs["grids"])
    names = [own["layer"] for own in described]
    places = [labelled[name].variable for name in ("layer", "node") if name in labelled.coords]
    sizes = {dim: size for place in places for dim, size in place.sizes.items()}

    def flat(variable: xr.Variable) -> np.ndarray:
        others = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
        others |= {"time": others.pop("time")} if "time" in others else {}
        return variable.set_dims(others | sizes).values.reshape(*others.values(), -1)

    numbers = flat(places[-1])
    owners = np.zeros(numbers.size, int)
    for index, name in enumerate(names if len(places) > 1 else ()):
        owners[flat(places[0]) == name] = index
    order, kept = np.lexsort((numbers, owners)), []
    for own, count in zip(described, np.bincount(owners, None, len(names)).tolist(), strict=True):
        cut = {"kind": "region", "size": count, "rings": None, "prior": None}
        kept += [own if count == own["size"] else own | cut] * (count > 0)

    each = {dim: labelled.sizes[dim] for dim in ("time",) if dim in labelled.dims}
    each["node"] = order.size

    def on_nodes(name: str) -> tuple:
        variable = labelled[name].variable
        values = flat(variable)[..., order]
        if name == "realizations":
            return ("realization", *each), values.reshape(-1, *each.values()), variable.attrs
        if values.ndim > (len(each) if name in _FIELDS else 1):
            raise InputError(f"{name} must be one field, but has the dimensions {variable.dims}.")
        return tuple(each)[-values.ndim :], values, variable.attrs

    coordinates = {name: on_nodes(name) for name in ("lat", "lon", "weight", "radius")}
    if names != [None]:
        coordinates["layer"] = "node", np.unique(owners, return_inverse=True)[1][order]
    if "time" in each:
        coordinates["time"] = "time", labelled["time"].values, labelled["time"].attrs
    none = {"realizations": (("realization", *each), np.zeros((0, *each.values())))}
    variables = none | {name: on_nodes(name) for name in _FIELDS if name in labelled}
    ensemble = xr.Dataset(variables, coordinates, labelled.attrs | {"grids": json.dumps(kept)})
    ensemble.set_close(labelled.close)
    return ensemble


def _one_layer(ensemble: xr.Dataset, layer: str) -> xr.Dataset:
    described = json.loads(ensemble.attrs["grids"])
    for own, nodes in zip(described, _slices(described), strict=True):
        if own["layer"] == layer:
            part = ensemble.isel(node=nodes).drop_vars("layer")
            part.attrs = {**ensemble.attrs, "grids": json.dumps([{**own, "layer": None}])}
            for name in set(_FIELDS) & set(part):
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
