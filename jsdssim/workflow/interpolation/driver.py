"""One interpolation: read and study the table, write a config for it, and run that."""

import dataclasses
import hashlib
import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jsdssim._checks.arrays import as_floats, as_non_negative, require_float64
from jsdssim._checks.missing import screened
from jsdssim.config import Config, Problem, build, files
from jsdssim.config.outcomes import Classes
from jsdssim.errors import InputError
from jsdssim.inference import Posterior
from jsdssim.io.source import Data, PathLike, accept
from jsdssim.points.marginal import as_transform_name
from jsdssim.points.model import choose_model
from jsdssim.points.sites import merge, require_enough
from jsdssim.points.studies import check_trials, study_with
from jsdssim.transforms.scores import as_limits
from jsdssim.workflow import running
from jsdssim.workflow.interpolation import account, dates, earlier, extent, outcomes, sections
from jsdssim.workflow.interpolation import drift as drifts
from jsdssim.workflow.interpolation import rows as reader
from jsdssim.workflow.interpolation.latent import LatentStudy
from jsdssim.workflow.interpolation.recipe import (
    CONFIG,
    HELD_OUT,
    OUTLIERS,
    SITES,
    SUSPECTS,
    VARIANCE,
    config_of,
    robust_sets,
    write_inputs,
    write_study,
)
from jsdssim.workflow.interpolation.targets import PREDICTIONS, Targets
from jsdssim.workflow.listener import Listener
from jsdssim.workflow.output import OutputFolder
from jsdssim.workflow.weights import WEIGHTS


@screened()
def interpolate(
    path: Data,
    out: PathLike,
    value: str | int | None = None,
    *,
    step: float | None = None,
    bounds: Sequence[float] | None = None,
    at: Data | None = None,
    time: str | int | bool | None = None,
    times: Any = None,
    noise: float | None = None,
    transform: str = "auto",
    drift: Data | Sequence[Data] = (),
    classes: Data | Sequence[Data] = (),
    mask: Data | None = None,
    limits: Sequence[float] | None = None,
    period: float | None = None,
    likelihood: str = "auto",
    trials: str | int | None = None,
    exposure: str | int | None = None,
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
    listener: Listener | None = None,
    **reading: Any,
) -> dict[str, Any]:
    """Write an ensemble, a report and the config for them, from a table of points alone.

    Parameters
    ----------
    path, value, **reading
        As for `io.read_observations`: a file, a DataFrame, a Dataset or a DataArray. A `crs` also
        holds for `at` and for rasters, if they are projected and state none.
    out, overwrite, listener
        As for `workflow.run`.
    step, bounds
        The grid's cells, and its edges `(south, north, west, east)`. Defaults suit the sites.
    at
        A table of positions to simulate in place of a grid. `predictions.csv` repeats its
        columns, with the statistics of the realizations.
    time
        The column or coordinate of dates, or of numbers in any unit, for a field that changes;
        True finds it by its name. `at` then needs that column too.
    times
        Without `at`, the epochs of the maps: dates or numbers, "all" of the table's, or a span such
        as "2020-01-01/2020-12-01/1 month". By default up to 24 of the table's, or all of a raster.
    noise
        The standard deviation of each row's error, in place of a column of them.
    transform
        "auto", "none", "log", "logit" or "normal_scores".
    drift
        What the mean depends on, such as height: a raster's file, `"file:variable"`, a DataArray,
        or a column of both `path` and `at`. Several may be listed. A column of text holds classes.
    classes
        As `drift`, for rasters and columns whose numbers are the codes of classes.
    mask
        Polygons, or a raster. Nothing is simulated outside the polygons, where the raster is empty
        or 0, or where a drift's is empty.
    limits
        The lowest and the highest possible value. By default those that the values' name or unit
        implies, such as 0 and 100 for a per cent.
    period
        For angles, a whole turn; 0 for plain numbers. By default the name and the values tell.
    likelihood
        What the values are: "gaussian" measurements, "censored" ones, "bernoulli" (yes or no),
        "binomial", "poisson" (counts) or "categorical". By default 0 and 1, words, and limits such
        as "<0.5" are recognised. The results are then probabilities, rates or classes.
    trials, exposure
        The column of the trials that the values are cases among, or of what they are counted in.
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
    time = None if time is False else time
    dates.check(time, times, at, cell_means)
    listener, out = listener or Listener(), Path(out).expanduser()
    path, drift, classes = accept(path), drifts.as_names(drift), drifts.as_names(classes)
    with running.noting_warnings() as warned:
        kept, crs = drifts.column_names([*drift, *classes], at), reading.get("crs")
        asked = outcomes.asked_kind(likelihood, trials, exposure)
        amount: Any = exposure if trials is None else trials
        reading["outcomes"] = asked != "gaussian"
        wanted = list(dict.fromkeys(kept + [amount] * (amount is not None)))
        rows, errors, notes = reader.read(path, value, noise, reading, wanted, time)
        in_use: dict[str, Any] = {
            "robust=": robust,
            "drop_outliers=": drop_outliers,
            "period=": period,
        }
        in_use |= {f"transform={transform}": transform != "auto", "limits=": limits is not None}
        in_use["noise="] = noise or (asked == "auto" and "label" not in rows.data and errors.any())
        kind, hints = outcomes.kind_of(rows, asked, [name for name, x in in_use.items() if x])
        meaning: dict[str, Any] = {}
        said: list[str] = []
        if kind in ("gaussian", "censored"):
            meaning, said = _meaning(rows, transform, limits, period if kind == "gaussian" else 0)
        said += hints
        targets = None if at is None else Targets.read(at, kept, rows, reading)
        sources = drifts.read(drift, classes, rows, None if targets is None else targets.rows, crs)
        used = drifts.covered_rows(sources, rows)
        columns = rows.lat, rows.lon, rows.data["value"].values, errors, rows.line
        if kind == "gaussian":
            when = None if rows.time is None else rows.time[used]
            sites = merge(*(x[used] for x in columns), period=meaning.get("period"), time=when)
            require_enough(sites, f"in {path.name}")
        else:
            taken = outcomes.read(
                kind, rows, amount, errors, used, transform, meaning.get("limits")
            )
            sites = taken.sites
        inside, mask_file = extent.read_mask(mask, crs)
        if targets is not None:
            where = extent.of_targets(targets, sources, inside)
        elif time is None:
            where = extent.of_cells(sites, step, bounds, cell_means, sources, inside)
        else:
            where, sites = extent.of_epochs(sites, step, bounds, times, sources, inside)
        if time is not None:
            dates.warn_if_far(sites, where.targets[2])
    labels: dict[str, Any] = reader.labels_of(rows) | {"coastlines": coastlines}
    if kind not in ("gaussian", "censored"):
        labels |= {"quantity": outcomes.quantity(kind, labels["quantity"]), "units": ""}
    training = {"file": SITES, "value": "value", "weights": "weight"}
    table: dict[str, Any] = {
        "title": f"{labels['quantity']} from {path.name}",
        **labels,
        **where.keys,
        "prior": {"training": training, **where.prior_keys(sites)},
        "observations": [{"kind": "points", "name": "sites", "file": SITES, "value": "value"}],
        "simulation": {"realizations": realizations, "per_path": earlier.PER_PATH, "seed": seed},
        "exceed": np.atleast_1d(as_floats("exceed=", exceed, (0, 1))).tolist() or None,
    }
    if "period" in meaning and (cell_means or table["exceed"]):
        raise InputError(
            "The values are angles, which have no order and no plain mean over a cell. Leave out "
            "exceed= and the cell means, or take them as plain numbers with period=0."
        )
    if kind == "categorical" and (cell_means or table["exceed"]):
        raise InputError("Classes have no order and no mean. Leave out exceed= and the cell means.")
    nugget = {"covariance": {"kind": "nugget", "variance": 1.0}}
    draft = Config.from_dict(table | {"prior": table["prior"] | nugget})

    choices = transform, drop_outliers, hold_out, region_size, seed
    covariates: list[Any] = [source.covariate for source in sources]
    points = where.points
    arrays = [*sites.columns.values(), *(points or {}).values()]
    arrays += jax.tree.leaves([covariates, where.mask])
    # What is at its default stays out, so that the results of earlier releases are recognised.
    stated = [meaning] * (limits is not None or period is not None) + ["classes"] * bool(classes)
    settings = [draft.to_dict(), choices + ("robust",) * robust, notes, *stated]
    if kind != "gaussian":
        settings, arrays = [*settings, kind, taken.classes], [*arrays, taken.amount]
    fingerprint = _fingerprint(settings, arrays)
    names = [CONFIG, SITES, OUTLIERS, VARIANCE, *running.RESULT_NAMES]
    names += [extent.TARGETS] * (points is not None) + [PREDICTIONS] * (at is not None)
    names += [HELD_OUT] * (hold_out > 0)
    names += [source.table["file"] for source in sources if source.path is None]
    names += [SUSPECTS, WEIGHTS] * robust + [extent.MASK] * (where.mask is not None)
    given = [accept(table) for table in (path, at, mask_file) if table is not None]
    inputs = [file for file in given if isinstance(file, Path)]
    inputs += [source.path for source in sources if source.path]
    folder = OutputFolder(out, fingerprint, overwrite=overwrite, names=names, inputs=inputs)
    folder.check()
    if folder.is_complete:
        listener.say(f"{out} already holds this result. Use --overwrite to make it again.")
        return folder.summary

    table_read: dict[str, Any] = {"name": path.name}
    table_read |= {"sha256": files.digest(path)} if isinstance(path, Path) else {}
    table_read |= {"n_rows": rows.line.size, "n_sites": len(sites)}
    if not overwrite:
        earlier.keep_model(folder)
    with folder:
        listener.say(f"Fitting and cross-validating on {len(sites):,} sites.")
        write_inputs(folder.staging, points, sources, where.mask)
        if kind != "gaussian":
            taken = dataclasses.replace(taken, sites=sites)  # A raster's are moved to its cells.
            study = LatentStudy.of(taken, sources, hold_out, region_size, seed)
            table["notes"] = [*notes, *said, *where.notes, *study.notes(), *warned]
            config = study.config(table, where.size, folder.staging)
            problem, posterior = _conditioned(config, folder, where.size, listener)
            extra, own = study.sections(study.trials(problem, posterior, folder.staging))
            earlier.mark(folder)
            summary = running.write_result(
                folder, problem, posterior, listener=listener, extra_sections=lambda: extra
            )
            if targets is not None:
                cells = problem.cells
                targets.write(folder.staging, classes=cells if isinstance(cells, Classes) else None)
            return folder.publish(summary | {"table": table_read} | own)
        if earlier.is_begun(folder):
            choose, said = earlier.chooser(folder, transform, where.places, covariates), []
            notes.append(earlier.NOTE)
        else:
            choose = partial(
                choose_model,
                transform=transform,
                targets=where.targets,
                drift=covariates,
                **meaning,
            )
        found = study_with(choose, sites, *choices[1:], robust)
        if not earlier.is_first(folder):
            table["simulation"]["per_path"] = "auto"
        write_study(folder.staging, found)
        earlier.restore_sites(folder)
        terms = [term for source in sources for term in source.terms]
        told = account.notes(found, labels["units"], transform, terms)
        table["notes"] = [*notes, *said, *where.notes, *told, *warned]
        if robust:
            table["observations"] = robust_sets(
                table["observations"][0], found, sites, folder.staging
            )
        n_nodes = where.size
        config = config_of(table, found.model, sources, n_nodes, folder.staging)
        problem, posterior = _conditioned(config, folder, n_nodes, listener)
        added = partial(sections.sections, found, posterior, sections.Labels(**labels), cell_means)
        if earlier.NOTE not in notes:
            earlier.mark(folder)
        summary = running.write_result(
            folder, problem, posterior, listener=listener, extra_sections=added
        )
        if targets is not None:
            targets.write(folder.staging, found.model)
        return folder.publish(summary | {"table": table_read} | found.summary())


def _conditioned(
    config: Config, folder: OutputFolder, n_nodes: int, listener: Listener
) -> tuple[Problem, Posterior]:
    (folder.staging / CONFIG).write_text(config.to_toml(), encoding="utf-8")
    with running.noting_warnings() as warned:
        problem = build(config)
        count = sum(data.size for data in problem.observations.values()) // (
            1 + bool(config.period)
        )
        listener.say(f"Conditioning {n_nodes:,} nodes on {count:,} sites.")
        posterior = problem.condition()
    problem.notes.extend(warned)
    return problem, posterior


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


def _meaning(
    rows: reader.Rows, transform: str, limits: Sequence[float] | None, period: float | None
) -> tuple[dict[str, Any], list[str]]:
    """The period or the limits of the values, and a note on what was not given but implied."""
    if period is not None:
        period = float(as_non_negative("period=", period))
    elif limits is None and transform in ("auto", "none") and (turn := reader.implied_period(rows)):
        note = f"The values were taken as angles that wrap at {turn:g}. If not, give --period 0."
        return {"period": turn}, [note]
    found: dict[str, Any] = {"period": period} if period else {}
    if limits is not None:
        return found | {"limits": as_limits(limits)}, []
    if found or (ends := reader.implied_limits(rows)) is None:
        return found, []
    note = (
        f"By its name or unit, the quantity lies from {ends[0]:g} to {ends[1]:g}, and so do the "
        "results. For other limits, give --limits."
    )
    return {"limits": ends}, [note]


def _fingerprint(settings: object, arrays: Sequence[np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=float).encode())
    for array in arrays:
        digest.update(np.asarray(array, float).tobytes())
    return digest.hexdigest()
