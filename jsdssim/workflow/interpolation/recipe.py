"""The config of a chosen model, and the files that it reads."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jsdssim.config import Config, as_table
from jsdssim.geometry import Raster
from jsdssim.io.ensemble.export_tables import write_rows
from jsdssim.model import Cycle, Elapsed
from jsdssim.points import Model, SiteTable, Study
from jsdssim.points.model import _centre
from jsdssim.points.predictions import NEIGHBOURS
from jsdssim.points.robust import DEGREES_OF_FREEDOM, within_transform
from jsdssim.workflow.interpolation import dates
from jsdssim.workflow.interpolation.drift import Source
from jsdssim.workflow.interpolation.extent import MASK, TARGETS

CONFIG, SITES, VARIANCE = "config.toml", "sites.csv", "variance.nc"
OUTLIERS, HELD_OUT, SUSPECTS = "outliers.csv", "held_out.csv", "suspects.csv"

MOST_FOR_EXACT_ENGINE = 4_000  # nodes and sites together


def write_study(folder: Path, found: Study) -> None:
    sites = found.model.sites.columns | {"weight": found.model.weights}
    if not sites["noise"].any():
        del sites["noise"]
    held_out = found.trials["held_out"].columns() if "held_out" in found.trials else None
    tables = {SITES: sites, OUTLIERS: found.outliers, HELD_OUT: held_out}
    write_tables(folder, {name: _as_typed(own, found) for name, own in tables.items()})
    if found.model.variance_map is not None:
        labels = {"long_name": "Factor on the variance", "units": "1"}
        _write_raster(folder / VARIANCE, found.model.variance_map, "variance", labels)


def _as_typed(columns: dict[str, np.ndarray] | None, found: Study) -> dict[str, np.ndarray] | None:
    if columns is None or "time" not in columns:
        return columns
    return columns | {"time": dates.as_written(found.model.sites, columns["time"])}


def write_tables(folder: Path, tables: Mapping[str, Mapping[Any, np.ndarray] | None]) -> None:
    for name, columns in tables.items():
        if columns is not None:
            rows = zip(*(column.tolist() for column in columns.values()), strict=True)
            write_rows(folder / name, list(columns), rows)


def write_inputs(
    folder: Path,
    targets: Mapping[str, np.ndarray] | None,
    drift: Sequence[Source],
    mask: Raster | None,
) -> None:
    write_tables(folder, {TARGETS: targets} | {x.table["file"]: x.columns for x in drift})
    for source in drift:
        if source.path is None and source.raster is not None:
            unit = {"units": source.raster.units}
            _write_raster(folder / source.table["file"], source.raster, "value", unit)
    if mask is not None:
        _write_raster(folder / MASK, mask, "mask", {"long_name": "1 in the cells of the map"})


def robust_sets(
    section: Mapping[str, Any], found: Study, sites: SiteTable, folder: Path
) -> list[dict[str, Any]]:
    """The model's sites, and the suspect ones from a file of their own, both with heavy tails."""
    tails = {"noise_floor": found.robust_scale, "degrees_of_freedom": DEGREES_OF_FREEDOM}
    is_suspect = np.isin(sites.line, found.outliers["line"])
    suspects = sites[is_suspect & within_transform(found.model, sites.value)]
    if found.dropped or not len(suspects):
        return [{**section, **tails}]
    columns = {k: c for k, c in suspects.columns.items() if k != "noise" or c.any()}
    write_tables(folder, {SUSPECTS: _as_typed(columns, found)})
    return [{**section, **tails}, {**section, **tails, "name": "suspect sites", "file": SUSPECTS}]


def config_of(
    table: Mapping[str, Any], model: Model, drift: Sequence[Source], n_nodes: int, folder: Path
) -> Config:
    """`table` has all but the model and the engine."""
    per_cell = (table.get("cell_means") or 1) ** 2
    parts = 2 if model.period else 1
    is_small = parts * (n_nodes * per_cell + len(model.sites)) <= MOST_FOR_EXACT_ENGINE
    engine = "exact engine" if is_small else f"neighbourhood engine, with {NEIGHBOURS} neighbours"
    covariates: list[dict[str, Any]] = [source.table for source in drift]
    if model.plane is not None:
        covariates.append({"kind": "plane", "centre": model.plane or None})
    covariates += [table_of(term, model.sites) for term in model.in_time]
    prior = table["prior"] | {
        "covariance": as_table(model.covariance, raster_file=VARIANCE),
        "drift": covariates or None,
        "trend": "constant" if model.has_unknown_mean and not covariates else None,
        "method": "gaussian" if model.is_gaussian or table.get("cell_means") else None,
    }
    changes = {
        "notes": [*table["notes"], f"The simulation used the {engine}."],
        "transform": None if model.transform_name == "none" else model.transform_name,
        "limits": model.limits,
        "period": model.period,
        "prior": prior,
        "simulation": table["simulation"] | {"neighbours": None if is_small else NEIGHBOURS},
    }
    return Config.from_dict({**table, **changes}, folder)


def table_of(term: Cycle | Elapsed, sites: SiteTable) -> dict[str, Any]:
    if isinstance(term, Elapsed):
        return {"kind": "elapsed", "origin": term.origin}
    tilted = {} if term.plane is None else {"plane": True, "centre": _centre(sites)}
    return {"kind": "cycle", "period": term.period, "harmonics": term.harmonics, **tilted}


def _write_raster(path: Path, raster: Raster, name: str, labels: Mapping[str, str]) -> None:
    lat, lon, values = map(np.asarray, (raster.lat, raster.lon, raster.values))
    once = lon < lon[0] + 360 - 1e-9
    xr.Dataset(
        {name: (("lat", "lon"), values[:, once], labels)},
        {
            "lat": ("lat", lat, {"units": "degrees_north"}),
            "lon": ("lon", lon[once], {"units": "degrees_east"}),
        },
    ).to_netcdf(path)
