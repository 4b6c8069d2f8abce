"""One interpolation: read and study the table, write a config for it, and run that."""

import hashlib
import json
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from jsdssim import io
from jsdssim._checks.arrays import as_floats, as_non_negative, require_float64
from jsdssim._checks.missing import screened
from jsdssim.config import Config, build, files
from jsdssim.config.sections import TIME_ROLES
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.io.source import Data, PathLike, accept
from jsdssim.points.model import as_transform_name, choose_model
from jsdssim.points.sites import SiteTable, covering_cells, merge, require_enough
from jsdssim.points.studies import check_trials, study_with
from jsdssim.workflow import running
from jsdssim.workflow.interpolation import account, earlier, sections
from jsdssim.workflow.interpolation import drift as drifts
from jsdssim.workflow.interpolation import targets as target_table
from jsdssim.workflow.interpolation.recipe import (
    CONFIG,
    HELD_OUT,
    OUTLIERS,
    SITES,
    SUSPECTS,
    TARGETS,
    VARIANCE,
    config_of,
    robust_sets,
    write_inputs,
)
from jsdssim.workflow.output import OutputFolder
from jsdssim.workflow.weights import WEIGHTS

_MOST_FINE_CELLS = 16_000  # Up to here, a cell mean takes 16 points, and beyond it 9.
_TARGET_GRID = {"kind": "from_file", "file": TARGETS}


@screened()
def interpolate(
    path: Data,
    out: PathLike,
    value: str | int | None = None,
    *,
    step: float | None = None,
    bounds: Sequence[float] | None = None,
    at: Data | None = None,
    noise: float | None = None,
    transform: str = "auto",
    drift: Data | Sequence[Data] = (),
    cell_means: bool = False,
    exceed: float | Sequence[float] = (),
    drop_outliers: bool = False,
    robust: bool = False,
    hold_out: float = 0.0,
    region_size: float | None = None,
    realizations: int = 100,
    seed: int = 0,
    coastlines: bool = True,
    overwrite: bool = False,
    listener: running.Listener | None = None,
    **reading: Any,
) -> dict[str, Any]:
    """Write an ensemble, a report and the config for them, from a table of points alone.

    Parameters
    ----------
    path, value, **reading
        As for `io.read_observations`: a file, a DataFrame, a Dataset or a DataArray.
    out, overwrite, listener
        As for `workflow.run`.
    step, bounds
        The grid's cells, and its edges `(south, north, west, east)`. Defaults suit the sites.
    at
        A table of positions to simulate in place of a grid. `predictions.csv` repeats its
        columns, with the statistics of the realizations.
    noise
        The standard deviation of each row's error, in place of a column of them.
    transform
        "auto", "none", "log" or "normal_scores".
    drift
        What the mean depends on, such as height: a raster's file, `"file:variable"`, a DataArray,
        or a column of both `path` and `at`. Several may be listed.
    cell_means
        Whether the values are means over the grid's cells, and not those at their centres.
    exceed
        Values for which the report maps the probability of exceeding them.
    drop_outliers
        Whether suspect sites are left out, and not only listed.
    robust
        Whether the model is chosen without wild values, and the sites get Student's t noise, so
        that each counts by how well it agrees with the others.
    hold_out
        The share of the sites that takes no part but to test the result.
    region_size
        The size in degrees of the regions that cross-validation leaves out. If it is given,
        `hold_out` is a share of these regions.
    realizations, seed, coastlines
        As in a config. The seed also picks what is held out.

    Returns
    -------
    dict
        The content of `summary.json`.
    """
    require_float64()
    _check(transform, hold_out, region_size, at, (step, bounds) != (None, None), cell_means)
    listener, out = listener or running.Listener(), Path(out).expanduser()
    path, named = accept(path), drifts.as_names(drift)
    with running.noting_warnings() as warned:
        kept = drifts.column_names(named, at)
        data, sites, notes = _read(path, value, noise, reading, kept)
        targets, own_columns = (None, {}) if at is None else target_table.read(at)
        sources = drifts.read(named, data, at)
    labels: dict[str, Any] = _labels(data) | {"coastlines": coastlines}
    table: dict[str, Any] = {
        "title": f"{labels['quantity']} from {path.name}",
        **labels,
        "grid": _regular_grid(sites, step, bounds) if at is None else _TARGET_GRID,
        "prior": {"training": {"file": SITES, "value": "value", "weights": "weight"}},
        "observations": [{"kind": "points", "name": "sites", "file": SITES, "value": "value"}],
        "simulation": {"realizations": realizations, "per_path": earlier.PER_PATH, "seed": seed},
    }
    if targets is None:
        cells = Grid.regular(table["grid"]["step"], bounds=table["grid"]["bounds"])
        places = np.asarray(cells.lat), np.asarray(cells.lon)
    else:
        places = targets["lat"], targets["lon"]
    n_nodes = places[0].size
    if cell_means:
        table["cell_means"] = 4 if n_nodes <= _MOST_FINE_CELLS else 3
    table["exceed"] = np.atleast_1d(as_floats("exceed=", exceed, (0, 1))).tolist() or None
    nugget = {"covariance": {"kind": "nugget", "variance": 1.0}}
    draft = Config.from_dict(table | {"prior": table["prior"] | nugget})

    choices = transform, drop_outliers, hold_out, region_size, seed
    arrays = [*vars(sites).values(), *(targets or {}).values()]
    arrays += jax.tree.leaves([source.covariate for source in sources])
    fingerprint = _fingerprint([draft.to_dict(), choices + ("robust",) * robust, notes], arrays)
    names = [CONFIG, SITES, OUTLIERS, VARIANCE, *running.RESULT_NAMES]
    names += [TARGETS, target_table.PREDICTIONS] * (at is not None) + [HELD_OUT] * (hold_out > 0)
    names += [source.table["file"] for source in sources if source.path is None]
    names += [SUSPECTS, WEIGHTS] * robust
    given = (accept(table) for table in (path, at) if table is not None)
    inputs = [file for file in given if isinstance(file, Path)]
    inputs += [source.path for source in sources if source.path]
    folder = OutputFolder(out, fingerprint, overwrite=overwrite, names=names, inputs=inputs)
    folder.check()
    if folder.is_complete:
        listener.say(f"{out} already holds this result. Use --overwrite to make it again.")
        return folder.summary

    if not overwrite:
        earlier.keep_model(folder)
    with folder:
        listener.say(f"Fitting and cross-validating on {len(sites):,} sites.")
        if earlier.is_begun(folder):
            found = study_with(earlier.chooser(folder, transform), sites, *choices[1:])
            notes.append(earlier.NOTE)
        else:
            covariates = [source.covariate for source in sources]
            choose = partial(choose_model, transform=transform, targets=places, drift=covariates)
            found = study_with(choose, sites, *choices[1:], robust)
            table["simulation"]["per_path"] = "auto"
        write_inputs(folder.staging, found, targets, sources)
        earlier.restore_sites(folder)
        told = account.notes(found, labels["units"], transform, [s.name for s in sources])
        table["notes"] = [*notes, *told, *warned]
        if robust:
            table["observations"] = robust_sets(
                table["observations"][0], found, sites, folder.staging
            )
        config = config_of(table, found.model, sources, n_nodes, folder.staging)
        (folder.staging / CONFIG).write_text(config.to_toml(), encoding="utf-8")
        listener.say(f"Conditioning {n_nodes:,} nodes on {len(found.model.sites):,} sites.")
        with running.noting_warnings() as warned:
            problem = build(config)
            posterior = problem.condition()
        problem.notes.extend(warned)
        extra = sections.sections(found, posterior, sections.Labels(**labels), cell_means)
        summary = running.write_result(
            folder, problem, posterior, listener=listener, extra_sections=extra
        )
        if at is not None:
            target_table.write_predictions(folder.staging, own_columns, config.exceed)
        table_read: dict[str, Any] = {"name": path.name}
        table_read |= {"sha256": files.digest(path)} if isinstance(path, Path) else {}
        table_read |= {"n_rows": data.sizes["observation"], "n_sites": len(sites)}
        return folder.publish(summary | {"table": table_read} | found.summary())


def _check(
    transform: str,
    hold_out: float,
    region_size: float | None,
    at: Data | None,
    has_grid: bool,
    cell_means: bool,
) -> None:
    as_transform_name(transform)
    check_trials(hold_out, region_size)
    if at is not None and has_grid:
        raise InputError("at= names the points to simulate, so leave out step= and bounds=.")
    if at is not None and cell_means:
        raise InputError("Cell means need a grid, so leave out at= and choose its step=.")


def _read(
    path: Data,
    value: str | int | None,
    noise: float | None,
    reading: dict[str, Any],
    kept: list[str],
) -> tuple[xr.Dataset, SiteTable, list[str]]:
    """The table, its distinct sites, and notes on what was made of its noise."""
    columns = dict(reading.pop("columns", None) or {})
    if unused := [role for role in (*TIME_ROLES, "radius", "altitude") if columns.get(role)]:
        raise InputError(f"An interpolation has no use for the {unused[0]}. Leave that role out.")
    if noise is not None and columns.get("noise"):
        raise InputError("The noise is given both as a number and as a column. Give one of them.")
    columns |= {"time": False, "radius": False} | ({} if noise is None else {"noise": False})
    # Maps and targets are then in the same latitudes as the table.
    reading.setdefault("ellipsoid", False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*with a missing or negative noise")  # A note tells.
        data = io.read_observations(path, value, columns, keep=kept, **reading)
    lat, lon, values, line = (data[name].values for name in ("lat", "lon", "value", "line"))
    if values.ndim > 1:
        raise InputError(
            f"The column {data.attrs['value_column']!r} holds vectors. Choose one part, as with "
            "value=B_r or component=r."
        )
    roles = (
        role
        for role in ("lat", "colatitude", "lon", *"xyz", "value")
        if f"{role}_column" in data.attrs
    )
    used = ", ".join(f"{data.attrs[f'{role}_column']!r} as {role}" for role in roles)
    notes = [f"Read {values.size:,} rows of {data.attrs['source']}, with {used}."]
    if "not converted" in data.attrs.get("latitude", ""):
        notes.append("Its latitudes are geodetic, and so are those of the results.")
    errors = np.full(values.size, float(as_non_negative("noise=", noise or 0.0)))
    if "noise" in data:
        name, gaps = data.attrs["noise_column"], np.count_nonzero(np.isnan(data["noise"].values))
        if gaps and columns.get("noise"):
            raise InputError(f"The noise column {name!r} has {gaps:,} gaps. Fill them in.")
        errors = errors if gaps else data["noise"].values
        notes.append(
            f"The noise column {name!r} has {gaps:,} gaps, and so was not used."
            if gaps
            else f"The column {name!r} gave each row's noise, as a standard deviation."
        )
    sites = merge(lat, lon, values, errors, line)
    require_enough(sites, f"in {accept(path).name}")
    return data, sites, notes


def _regular_grid(
    sites: SiteTable, step: float | None, bounds: Sequence[float] | None
) -> dict[str, Any]:
    step, box = covering_cells(sites, step, bounds)
    return {"kind": "regular", "step": step, "bounds": list(box)}


def _labels(data: xr.Dataset) -> dict[str, Any]:
    quantity, units = data.attrs["value_column"], data["value"].attrs.get("units", "")
    for brackets in ("()", "[]"):
        quantity = quantity.removesuffix(units.join(brackets)).strip() or quantity
    if component := data.attrs.get("component"):
        quantity += f", {component}"
    return {"quantity": quantity, "units": units}


def _fingerprint(settings: object, arrays: Sequence[np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=float).encode())
    for array in arrays:
        digest.update(np.asarray(array, float).tobytes())
    return digest.hexdigest()
