"""From a stored ensemble to the formats of other programs."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jsdssim.diagnostics._epochs import epochs_in_words
from jsdssim.errors import InputError, OutputError
from jsdssim.io.ensemble import export_geotiff, export_netcdf, export_shc, export_tables
from jsdssim.io.ensemble.fields import Fields, layer_names
from jsdssim.io.ensemble.opening import AnyEnsemble, open_ensemble
from jsdssim.io.ensemble.raster import Method, Raster
from jsdssim.io.source import PathLike, warn
from jsdssim.io.writing import whole_file

SUFFIXES = {
    "netcdf": (".nc", ".nc4", ".grd"),
    "geotiff": (".tif", ".tiff"),
    "csv": (".csv",),
    "gslib": (".gslib", ".dat", ".eas"),
    "shc": (".shc",),
}
_RASTER_WRITERS = {"netcdf": export_netcdf.write_netcdf, "geotiff": export_geotiff.write_geotiff}
_OWN_OPTIONS = {
    "netcdf": ("step", "bounds", "method"),
    "geotiff": ("step", "bounds", "method"),
    "shc": ("max_degree", "coefficients", "epoch"),
}


def export_ensemble(
    ensemble: AnyEnsemble,
    path: PathLike,
    fields: str | Sequence[str] | None = None,
    *,
    format: str | None = None,
    layer: str | None = None,
    step: float | None = None,
    bounds: Sequence[float] | None = None,
    method: Method | None = None,
    max_degree: int | None = None,
    coefficients: export_shc.Kind | None = None,
    epoch: float | None = None,
    time: Any = None,
    overwrite: bool = False,
) -> str:
    """Write statistics or realizations of an ensemble, which may be larger than the memory.

    Parameters
    ----------
    ensemble
        Its file or folder, a Dataset from `to_xarray`, or a pair `(posterior, fields)`.
    path
        The file to write. It appears whole or not at all.
    fields
        Any of "mean", "deviation", "median", percentiles such as "q05", probabilities such as
        "p_above_2.5", the maps that a run stored, "truth" and "realizations".
        By default all statistics with q05 and q95; for SHC, the mean.
    format
        "netcdf", "geotiff", "csv", "gslib" or "shc"; by default as the suffix of `path` says.
    layer
        Which layer, if there are several. Only CSV can hold them all.
    step, bounds, method
        For netCDF and GeoTIFF: the size of the cells in degrees, their outer edges `(south, north,
        west, east)`, and whether each takes the value of the "nearest" node (the default) or a
        "smooth" interpolation.
    max_degree, coefficients, epoch
        For SHC: the highest degree; "gauss" for the Gauss coefficients of a radial magnetic field
        or "surface" for the harmonics of the field itself; and the decimal year.
    time
        Of an ensemble in time: the epoch to write, or several. By default all.
    overwrite
        Whether a file at `path` may be replaced.

    Returns
    -------
    str
        What was written, in words.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"path must name the file to write, but is a {type(path).__name__}. Give a posterior "
            "and its fields as one pair: export_ensemble((posterior, fields), path)."
        )
    path = Path(path).expanduser()
    format = _format_of(path, format)
    given = {"step": step, "bounds": bounds, "method": method, "max_degree": max_degree}
    given |= {"coefficients": coefficients, "epoch": epoch}  # type: ignore[dict-item]
    options: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    for key in options:
        if key not in _OWN_OPTIONS.get(format, ()):
            owner = " or ".join(name for name, own in _OWN_OPTIONS.items() if key in own)
            raise InputError(f"{key}= is for the format {owner}, not {format}. Leave it out.")

    with contextlib.ExitStack() as stack:
        whole = stack.enter_context(open_ensemble(ensemble))
        chosen = _chosen_layers(layer_names(whole), layer, format)
        layers = [Fields(open_ensemble(whole, name), name) for name in chosen]
        layers = layers if time is None else [own.at(time) for own in layers]
        _require_place(path, whole.encoding.get("source"))
        first, fields = layers[0], [fields] if isinstance(fields, str) else fields
        if first.has_classes and (method == "smooth" or format == "shc"):
            raise InputError("Classes have no values in between. Export them by the nearest node.")
        names = first.checked(fields or (["mean"] if format == "shc" else None))
        partial = stack.enter_context(whole_file(path, overwrite=overwrite))
        how = f"One row for each of {sum(own.size for own in layers):,} nodes"
        how += "." if first.times is None else " at each epoch."
        if write := _RASTER_WRITERS.get(format):
            raster = Raster(first.grid, **options)
            write(partial, first, names, raster)
            how = raster.in_words
        elif format == "shc":
            how = export_shc.write_coefficients(partial, first, names, **options)
        elif format == "gslib":
            export_tables.write_gslib(partial, first, names)
        else:
            export_tables.write_csv(partial, layers, names)
    if first.failed:
        warn(
            f"{first.failed:,} of {first.failed + first.numbers.size:,} realizations did not "
            "converge, and are left out. The others keep their numbers."
        )
    how += "" if first.times is None else f" Epochs: {epochs_in_words(first.times)}."
    return f"Wrote {', '.join(names)} to {path}. {how}"


def _format_of(path: Path, format: str | None) -> str:
    by_suffix = (name for name, suffixes in SUFFIXES.items() if path.suffix.lower() in suffixes)
    found = next(by_suffix, None) if format is None else format.lower()
    if found not in SUFFIXES:
        problem = (
            f"The name {path.name} shows no format" if found is None else f"No format is {found!r}"
        )
        raise InputError(
            f"{problem}. End the name in .nc, .tif, .csv, .gslib or .shc, or give format= as one "
            f"of {', '.join(SUFFIXES)}."
        )
    return found


def _chosen_layers(names: list[str], layer: str | None, format: str) -> Sequence[str | None]:
    if layer is not None or not names:
        return [layer]
    if len(names) > 1 and format != "csv":
        raise InputError(f"The ensemble has the layers {', '.join(names)}. Choose one with layer=.")
    return names


def _require_place(path: Path, source: str | None) -> None:
    if path.is_dir():
        raise OutputError(f"{path} is a folder. Name the file to write.")
    if source and path.exists() and Path(source).exists() and path.samefile(source):
        raise OutputError(f"{path} is the ensemble itself. Give the export another name.")
    if not path.parent.is_dir():
        raise OutputError(f"There is no folder {path.parent}. Make it first.")
