"""What a run adds for data with a likelihood: maps without sampling noise, and classes."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from jsdssim.config import Problem
from jsdssim.config.outcomes import Classes
from jsdssim.geometry import Grid
from jsdssim.inference import Posterior
from jsdssim.io import ensemble
from jsdssim.io.ensemble.store import OWN_MAP, exceedance_name
from jsdssim.likelihoods import Binomial
from jsdssim.likelihoods.counts import Counts
from jsdssim.model import Prior

if TYPE_CHECKING:
    from jsdssim.report.page import Section

Maps = dict[str, tuple[str, np.ndarray]]
"""By name: each map's title, and its values."""


def smooth_maps(problem: Problem, posterior: Posterior) -> Maps:
    """Those that a Gaussian latent field gives in closed form."""
    own = [data.likelihood for data in problem.observations.values() if data._is_matched]
    prior, cells = problem.prior, problem.cells
    if not own or (cells is not None and not isinstance(cells, Classes)):
        return {}
    if type(prior) is not Prior or prior.node_table is not None:
        return {}
    mean, deviation = np.asarray(posterior.mean), np.asarray(posterior.deviation)
    if isinstance(cells, Classes):
        chances = np.moveaxis(np.asarray(cells.likelihood.mean_response(mean, deviation)), -2, 0)
        maps = {"most_probable": ("Most probable class", cells.codes[chances.argmax(axis=0)])}
        for label, key, chance in zip(cells.names, _keys(cells), chances, strict=True):
            maps[f"p_{key}"] = f"Probability of {label}", chance
        return maps
    maps, transform = {}, problem.transform
    if isinstance(own[0], Counts) and transform is not None:
        name = "probability" if isinstance(own[0], Binomial) else "rate"
        maps[name] = name.capitalize(), np.asarray(own[0].mean_response(mean, deviation))
    ends = transform.back(np.array([-700.0, 700.0])) if transform else [-np.inf, np.inf]
    for value in problem.config.exceed:
        if ends[0] < value < ends[1]:
            level = transform.forward(value) if transform else value
            chance = special.ndtr((mean - level) / deviation.clip(1e-100))
            maps[exceedance_name(value)] = f"Probability above {value:g}", chance
    return maps


def _keys(classes: Classes) -> list[str]:
    """Names that any format can hold."""
    keys = [re.sub(r"[^\w.-]+", "_", name, flags=re.ASCII)[:60] for name in classes.names]
    return keys if len(set(keys)) == len(keys) else [f"{code:g}" for code in classes.codes]


def add_maps(path: Path, problem: Problem, maps: Maps) -> None:
    """Store them beside the ensemble's mean, and say which code is which class."""
    import netCDF4

    if not maps:
        return
    with netCDF4.Dataset(path, "a") as file:
        like = file["mean"]
        for name, (title, values) in maps.items():
            variable = file.createVariable(name, "f8", like.dimensions)
            units = getattr(like, "units", "") if name == "rate" else "1"
            variable.setncatts({"long_name": title, "coordinates": like.coordinates} | OWN_MAP)
            variable.setncatts({"units": units} if units else {})
            variable[:] = values.reshape(like.shape)
        if isinstance(problem.cells, Classes):
            for name in ("realizations", "most_probable"):
                codes = problem.cells.codes.astype(file[name].dtype)
                meanings = " ".join(_keys(problem.cells))
                file[name].setncatts({"flag_values": codes, "flag_meanings": meanings})


def map_sections(problem: Problem, maps: Maps) -> list["Section"]:
    grid, coasts = problem.prior.grid, problem.config.coastlines
    if not maps or not isinstance(grid, Grid):
        return []
    from jsdssim.report.outcomes import probability_map
    from jsdssim.report.page import Section

    pictures = [
        probability_map(f"smooth_{number}", title, grid, values, coasts, title * (name == "rate"))
        for number, (name, (title, values)) in enumerate(maps.items(), 1)
        if values.ndim == 1
    ]
    return [Section("Smooth maps", "", pictures)] if pictures else []


def write_class_report(
    directory: Path,
    problem: Problem,
    posterior: Posterior,
    maps: Maps,
    notes: list[str],
    extra_sections: Iterable["Section"],
) -> dict[str, Any]:
    from jsdssim.report._time import derived_subject
    from jsdssim.report.outcomes import ClassReport, scored
    from jsdssim.validation import cross_validate

    classes, config, sets = problem.cells, problem.config, list(problem.observations.values())
    assert isinstance(classes, Classes)
    part = scored("Each datum left out in turn", "reliability", {})._replace(sections=[])
    if sum(data.size for data in sets) > 1:
        scores = cross_validate(problem.prior, *sets, engine=problem.engine)
        part = scored("Each datum left out in turn", "reliability", {"classes": scores})
    chances = np.array([values for name, (_, values) in maps.items() if name.startswith("p_")])
    subject = derived_subject(classes.grid, posterior)
    if subject.epoch is not None:
        chances = chances[:, subject.epoch]
    with ensemble.stored_realizations(directory / ensemble.FILE_NAME) as fields:
        report = ClassReport(
            subject, classes.names, classes.codes, chances, fields, config.coastlines
        )
        summary = report.write(
            directory,
            config.title or "Classes",
            sets,
            [*part.sections, *extra_sections],
            verdicts=part.verdicts,
            notes=notes,
            settings=config.to_toml(),
        )
    return summary | {"scores": part.summary}
