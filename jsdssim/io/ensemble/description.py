"""What a stored ensemble holds, in words."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jsdssim.diagnostics._epochs import epochs_in_words
from jsdssim.geometry.box import Box
from jsdssim.inference import Posterior
from jsdssim.io.ensemble.fields import Fields, layer_names
from jsdssim.io.ensemble.opening import open_ensemble
from jsdssim.io.ensemble.store import FILE_NAME, file_in

_HDF5 = b"\x89HDF"


def is_ensemble(given: Any) -> bool:
    """Whether this is for `open_ensemble`. A file need only have been begun as an ensemble."""
    import netCDF4

    if isinstance(given, xr.Dataset):
        return {"grids", "format_version"} <= given.attrs.keys()
    if not isinstance(given, str | os.PathLike):
        return isinstance(given[0] if isinstance(given, tuple) and given else given, Posterior)
    path = Path(given).expanduser()
    try:
        if path.is_dir() or path.name == FILE_NAME:
            return (path / FILE_NAME).exists() or path.is_file()
        with path.open("rb") as file:
            if file.read(len(_HDF5)) != _HDF5:
                return False
        with netCDF4.Dataset(path) as dataset:
            return (
                "node" in {*dataset.dimensions, *dataset.variables} and "grids" in dataset.ncattrs()
            )
    except (OSError, RuntimeError, ValueError):  # The readers of tables say what is wrong.
        return False


def describe_ensemble(given: Any) -> dict[str, str]:
    with open_ensemble(given) as ensemble:
        attrs, count = ensemble.attrs, ensemble.sizes["realization"]
        failed = count - int(ensemble["converged"].sum()) if "converged" in ensemble else 0
        names: Any = layer_names(ensemble) or [None]
        layers = {name or "": _of_layer(Fields(open_ensemble(ensemble, name))) for name in names}
    versions = json.loads(attrs.get("versions", "{}"))
    found = {
        "file": file_in(given) if isinstance(given, str | os.PathLike) else "",
        "kind": "ensemble",
        "title": attrs.get("title", ""),
        "realizations": f"{count:,}" + f", of which {failed:,} did not converge" * bool(failed),
        "epochs": epochs_in_words(ensemble["time"].values) if "time" in ensemble else "",
        "engine": attrs.get("engine", ""),
        "seed": attrs.get("seed", ""),
        "per path": attrs.get("per_path", ""),
    }
    for name, own in layers.items():
        found |= {f"{name} {label}".strip(): text for label, text in own.items()}
    found["inputs"] = ", ".join(json.loads(attrs.get("inputs", "{}")))
    found["made with"] = ", ".join(f"{name} {version}" for name, version in versions.items())
    notes = attrs.get("comment", "").splitlines()
    found |= {f"note {number}": note for number, note in enumerate(notes, 1)}
    return {label: str(text) for label, text in found.items() if str(text)}


def _of_layer(fields: Fields) -> dict[str, str]:
    ensemble = fields.ensemble
    box, kind = Box.around(ensemble["lat"].values, ensemble["lon"].values), fields.kind
    found = {
        "quantity": fields.quantity,
        "grid": f"{kind}, {fields.size:,} nodes at a radius of {float(ensemble['radius'][0]):g} km",
        "nodes": f"latitudes {box.south:.6g} to {box.north:.6g}, "
        + ("all longitudes" if box.width > 300 else f"longitudes {box.west:.6g} to {box.east:.6g}"),
    }
    stored = [name for name in ("mean", "deviation", "truth") if name in ensemble]
    for name, values in fields.statistics(stored).items():
        low, middle, high = np.quantile(values, [0, 0.5, 1])
        found[name] = f"{low:.6g} to {high:.6g}, median {middle:.6g} {fields.units}".strip()
    return found
