"""The covariates that `--drift` and `--classes` name: rasters, or columns of both tables."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jsdssim import io
from jsdssim._checks.times import dates_as_years
from jsdssim.errors import InputError
from jsdssim.geometry import Raster
from jsdssim.io import numbers, units
from jsdssim.io.source import Data, is_data, warn
from jsdssim.io.tables.maps import inherited_crs
from jsdssim.model import Tabulated
from jsdssim.model.drift import TabulatedInTime
from jsdssim.points import Classes, set_apart
from jsdssim.workflow.interpolation.rows import Rows


@dataclasses.dataclass(frozen=True)
class Source:
    """A covariate, what each of its amplitudes means, and its table in a config.

    It comes from the `raster`, whose file is `path` if it has one, or from `columns` to be written.
    """

    name: str
    terms: list[str]
    covariate: Callable[..., Any]
    table: dict[str, Any]
    raster: Raster | None = None
    path: Path | None = None
    columns: dict[str, np.ndarray] | None = None

    def covers(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Whether the covariate has a value at each point, if only from the next cell."""
        if isinstance(self.covariate, Raster):
            return np.asarray(self.covariate.covers(lat, lon))
        return np.isfinite(np.atleast_2d(self.covariate(lat, lon))).all(axis=0)


def as_names(drift: Any) -> list[Data]:
    """Names of files and columns as text, and rasters in memory as they are."""
    given = [drift] if is_data(drift) else drift
    return [os.fspath(name) if isinstance(name, os.PathLike) else name for name in given]


def column_names(names: list[Data], at: Data | None) -> list[str]:
    """Those that name no file."""
    columns = [name for name in names if isinstance(name, str) and file_of(name) is None]
    if columns and at is None:
        raise InputError(
            f"drift= names {columns[0]!r}, which is no file. If it is a column, it is also needed "
            "where values are simulated: give a table of points that has it, with at=."
        )
    if twice := [name for name in columns if columns.count(name) > 1]:
        raise InputError(f"The drift names the column {twice[0]!r} twice. Give it once.")
    return columns


def file_of(name: str) -> tuple[Path, str | None] | None:
    """The file and the variable of `FILE` or `FILE:VARIABLE`."""
    file, _, variable = name.rpartition(":")
    for path, part in ((name, None), (file, variable)):
        if os.path.isfile(os.path.expanduser(path)):  # noqa: PTH111, PTH113 (they never raise)
            return Path(path).expanduser(), part
    return None


def read(
    drift: list[Data], classes: list[Data], rows: Rows, targets: Rows | None, crs: Any = None
) -> list[Source]:
    """Rows that share a position but not their covariates are set apart in both tables.

    In time, a column belongs to its place and date instead.
    """
    found: list[Any] = []
    for number, name in enumerate([*drift, *classes]):
        if isinstance(name, str) and name in rows.kept:
            assert targets is not None
            found += _of_column(name, number >= len(drift), rows, targets)
        else:
            found.append(_of_raster(name, number >= len(drift), rows, len(found) + 1, crs))
    columns = {i: own for i, own in enumerate(found) if not isinstance(own, Source)}
    if targets is None or not columns:
        return found
    lon = np.r_[rows.lon, targets.lon]
    lat, when = np.r_[rows.lat, targets.lat], {}
    if rows.time is None or targets.time is None:
        lat = set_apart(lat, lon, *(own[2] for own in columns.values()))
        rows.lat, targets.lat = np.split(lat, [rows.lat.size])
    else:
        when = {"time": np.concatenate([dates_as_years(own) for own in (rows.time, targets.time)])}
    for i, (name, term, values) in columns.items():
        table: dict[str, Any] = {
            "kind": "tabulated",
            "file": f"drift_{i + 1}.csv",
            "variable": "value",
        }
        own = {"lat": lat, "lon": lon, "value": values} | when
        covariate = (TabulatedInTime if when else Tabulated)(lat, lon, values, **when)
        table |= {"in_time": True} if when else {}
        found[i] = Source(name, [term], covariate, table, columns=own)
    return found


def covered_rows(sources: list[Source], rows: Rows) -> np.ndarray:
    """Whether each row has all its covariates. The others are left out, with a warning."""
    kept = np.ones(rows.line.size, bool)
    for source in (source for source in sources if source.raster is not None):
        covered = source.covers(rows.lat, rows.lon)
        problem = f"The drift {source.name} has no value at {rows.where(~covered)}."
        if covered.mean() < 0.5:
            raise InputError(f"{problem} Is it a raster of this region?")
        if not covered.all():
            warn(f"{problem} They were left out.")
        kept &= covered
    return kept


def _of_raster(name: Any, is_classes: bool, rows: Rows, number: int, crs: Any) -> Source:
    path, variable = file_of(name) or (None, None) if isinstance(name, str) else (None, None)
    table: dict[str, Any] = {"kind": "raster", "file": f"drift_{number}.nc"}
    label = str(getattr(name, "name", None) or f"drift {number}")
    if path is not None:
        table |= {"file": path.absolute().as_posix()} | ({"variable": variable} if variable else {})
        label = f"{variable} of {path.name}" if variable else path.name
    system = inherited_crs(path or name, crs)
    raster = io.read_raster(path or name, variable, **system)
    table |= {"crs": str(crs)} if system and path else {}
    if not is_classes:
        return Source(label, [_per_unit(label, raster.units)], raster, table, raster, path)
    at_rows = np.asarray(raster.in_cell(rows.lat, rows.lon))
    codes = _by_frequency(label, at_rows[np.isfinite(at_rows)], rows)
    terms = [f"where {label} is {code:g} and not {codes[0]:g}" for code in codes[1:]]
    table |= {"kind": "classes", "codes": codes}
    return Source(label, terms, Classes(raster, codes), table, raster, path)


def _of_column(name: str, is_classes: bool, rows: Rows, targets: Rows) -> list[tuple]:
    """For each covariate that a column gives: its name, its term and its values in both tables."""
    own, other = rows.column(name), targets.column(name)
    if is_classes or own.dtype.kind in "OUT":
        own_labels, other_labels = _labels(name, own, rows), _labels(name, other, targets)
        base, *classes = _by_frequency(name, own_labels, rows)
        if (unseen := ~np.isin(other_labels, [base, *classes])).any():
            raise InputError(
                f"In {targets.where(unseen)}, the column {name!r} has a class that no row of "
                f"{rows.name} has, such as {other_labels[unseen][0]!r}. Join it with a class that "
                "was measured, or remove those rows."
            )
        both = np.r_[own_labels, other_labels]
        return [(name, f"where {name} is {x} and not {base}", 1.0 * (both == x)) for x in classes]
    unit, other_unit = (column.attrs.get("units", "") for column in (own, other))
    values, where = _numbers(name, other, targets), f"{targets.name}, column {name!r}"
    values = units.convert_labelled(values, other_unit, unit, where)
    return [(name, _per_unit(name, unit), np.r_[_numbers(name, own, rows), values])]


def _per_unit(name: str, unit: str) -> str:
    return f"for each {unit or 'unit'} of {name}"


def _numbers(name: str, column: xr.DataArray, rows: Rows) -> np.ndarray:
    is_numeric = column.dtype.kind in "fiub" and column.ndim == 1
    values = column.values.astype(float) if is_numeric else np.full(rows.line.size, np.nan)
    _require_all(name, "number", np.isfinite(values), rows)
    return values


def _labels(name: str, column: xr.DataArray, rows: Rows) -> np.ndarray:
    """As text, so that a code is the same in a column of numbers and in one of words."""
    cells = column.values.tolist() if column.ndim == 1 else [""] * rows.line.size
    texts = [f"{x:.15g}" if isinstance(x, float) else str(x).strip() for x in cells]
    _require_all(name, "class", ~np.array(list(map(numbers.is_missing, texts))), rows)
    return np.array(texts, object)


def _require_all(name: str, what: str, present: np.ndarray, rows: Rows) -> None:
    if not present.all():
        raise InputError(
            f"The drift's column {name!r} has no {what} in {rows.where(~present)}. Fill it in, or "
            "remove those rows."
        )


def _by_frequency(name: str, labels: np.ndarray, rows: Rows) -> list[Any]:
    classes = pd.Series(labels).value_counts().index.tolist()
    if not 2 <= len(classes) <= len(labels) / 2:
        raise InputError(
            f"The drift {name} has {len(classes):,} classes in the {len(labels):,} rows of "
            f"{rows.name}. It needs two or more, and on average two rows for each."
        )
    return classes
