"""The covariates that `--drift` names: rasters, or columns of the table and of the targets."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jsdssim import io
from jsdssim.errors import InputError
from jsdssim.geometry import Raster
from jsdssim.io.source import Data, is_data
from jsdssim.model import Tabulated


@dataclasses.dataclass(frozen=True)
class Source:
    """A covariate, its table in a config, and its raster's `path` or the `columns` to write."""

    name: str
    covariate: Raster | Tabulated
    table: dict[str, str]
    path: Path | None = None
    columns: dict[str, np.ndarray] | None = None


def as_names(drift: Any) -> list[Data]:
    """Names of files and columns as text, and rasters in memory as they are."""
    given = [drift] if is_data(drift) else drift
    return [os.fspath(name) if isinstance(name, os.PathLike) else name for name in given]


def column_names(names: list[Data], at: Data | None) -> list[str]:
    """Those that name no file."""
    columns = [name for name in names if isinstance(name, str) and _raster_of(name) is None]
    if columns and at is None:
        raise InputError(
            f"drift= names {columns[0]!r}, which is no file. If it is a column, it is also needed "
            "where values are simulated: give a table of points that has it, with at=."
        )
    return columns


def read(names: list[Data], data: xr.Dataset, at: Data | None) -> list[Source]:
    """The last variables of `data` are the columns among `names`."""
    count = len(column_names(names, at))
    kept, sources = iter(list(data.data_vars.values())[len(data.data_vars) - count :]), []
    for number, name in enumerate(names, 1):
        if not isinstance(name, str):
            label = name.name if isinstance(name, xr.DataArray) else None
            table = {"kind": "raster", "file": f"drift_{number}.nc"}
            sources.append(Source(str(label or f"drift {number}"), io.read_raster(name), table))
            continue
        if found := _raster_of(name):
            path, variable = found
            table = {"kind": "raster", "file": path.absolute().as_posix()}
            table |= {"variable": variable} if variable else {}
            label = f"{variable} of {path.name}" if variable else path.name
            sources.append(Source(label, io.read_raster(path, variable), table, path))
            continue
        assert at is not None
        places = io.read_table(at, {"lat": "lat", "lon": "lon", "value": name})
        own = {"lat": data["lat"], "lon": data["lon"], "value": next(kept)}
        for where, values in (("the table", own["value"].values), ("the points", places["value"])):
            if values.dtype.kind not in "fiub" or values.ndim > 1 or not np.isfinite(values).all():
                raise InputError(
                    f"The drift's column {name!r} needs a number in every row of {where}. Fill in "
                    "its gaps, or remove those rows."
                )
        columns = {key: np.r_[own[key].values, places[key]].astype(float) for key in own}
        table = {"kind": "tabulated", "file": f"drift_{number}.csv", "variable": "value"}
        sources.append(Source(name, Tabulated(*columns.values()), table, columns=columns))
    return sources


def _raster_of(name: str) -> tuple[Path, str | None] | None:
    """The file and the variable of `FILE` or `FILE:VARIABLE`."""
    file, _, variable = name.rpartition(":")
    for path, part in ((name, None), (file, variable)):
        if os.path.isfile(os.path.expanduser(path)):  # noqa: PTH111, PTH113 (they never raise)
            return Path(path).expanduser(), part
    return None
