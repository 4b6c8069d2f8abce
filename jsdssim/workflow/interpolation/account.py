"""What an interpolation tells its user in words."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from jsdssim.covariance import (
    Anisotropic,
    Covariance,
    Evolving,
    Exponential,
    Matern,
    Metric,
    Modulated,
    Nugget,
    Scaled,
    Sum,
)
from jsdssim.model import Elapsed
from jsdssim.points import Model, SiteTable, Study
from jsdssim.points.robust import within_transform
from jsdssim.points.search.steps import CONSTANT, ROUNDING, UNCERTAINTY
from jsdssim.report.page import shown

_PER_YEAR = {"years": 1, "days": 365.25, "hours": 8766, "minutes": 525_960, "seconds": 31_557_600}


def notes(study: Study, units: str, asked: str, drift: Sequence[str]) -> list[str]:
    """Sentences on each decision and each trial. `asked` is the transform as the user gave it."""
    model, found = study.model, []
    sites = model.sites
    if repeated := np.count_nonzero(sites.rows > 1):
        how = "weighted mean" if sites.noise.any() else "median"
        rows = sites.rows[sites.rows > 1].sum()
        shared = "a place" if sites.time is None else "a place and a time"
        found.append(
            f"{rows:,} rows that share {shared} became {repeated:,} sites, by their {how}."
        )
    if count := study.outliers["line"].size:
        fate = "dropped" if study.dropped else "kept; --drop-outliers leaves them out"
        if study.robust_scale is not None and not study.dropped:
            fate = "kept out of the model's choice and its trials, but not of the data"
            if lost := np.count_nonzero(~within_transform(model, study.outliers["value"])):
                fate += f", except {lost:,} beyond the range of {model.transform.name}"
        found.append(f"Suspect sites: {count:,}, listed in outliers.csv. They were {fate}.")
    if study.robust_scale is not None:
        found.append(
            f"The sites have Student's t noise, of scale {study.robust_scale:.3g} in "
            f"{model.transform.name} beside their own. weights.csv lists their weights."
        )
    if asked == "auto" and model.transform_name != "none":
        tied = model.transform.observe(sites.value)[1].any()
        cause = "Many values are tied" if tied else "The values are skewed or heavy-tailed"
        cause = "The values crowd near their limits" if model.transform_name == "logit" else cause
        found.append(
            f"{cause}, so the work is done on {model.transform.name}. Results are in your units. "
            "Rare high draws can speckle the mean: see median.png."
        )
    if model.transform_name == "normal_scores" or not model.is_gaussian:
        found.append(f"The histogram is that of the sites, declustered over {model.cell_size:g}°.")
    if _passes_zero(model):
        found.append(
            "No site is below 0, but some realized values will be. If this quantity cannot be "
            "negative, give --limits 0 inf."
        )
    found += _choices(model, drift)
    for name, trial in study.trials.items():
        scores = trial.scores()
        errors = (scores[f"median_absolute_error{end}"] for end in ("", "_of_constant"))
        error, constant = (shown(float(f"{each:.3g}")) for each in errors)
        found.append(
            f"{label(name, study)}: the median error is {f'{error} {units}'.strip()} (one "
            f"constant gives {constant}), and 90 % intervals hold "
            f"{100 * scores['coverage']['90']:.0f} % of {scores['count']:,} predictions."
        )
    return found


def _passes_zero(model: Model) -> bool:
    is_free = model.is_gaussian and model.transform_name == "none" and model.limits is None
    if not is_free or model.in_gaps is None or model.sites.value.min() < 0:
        return False
    _, mean, deviation = model.in_gaps
    return bool(special.ndtr(-mean / deviation).mean() > 0.002)


def label(trial: str, study: Study) -> str:
    return {
        "sites": "Sites left out in turn",
        "regions": f"Regions of {study.region_size:g}° left out in turn",
        "gaps": "Gaps like those to be filled",
        "held_out": "Held out from the start",
    }[trial]


def structures(covariance: Covariance, varies: bool = False) -> Iterator[list[Any]]:
    """For each: kind, variance, scale, smoothness, ratio, direction and whether it is mapped.

    One that changes in time has its time scale last.
    """
    match covariance:
        case Sum():
            yield from structures(covariance.first, varies)
            yield from structures(covariance.second, varies)
        case Scaled():
            for kind, variance, *rest in structures(covariance.model, varies):
                yield [kind, float(covariance.factor * variance), *rest]
        case Modulated():
            yield from structures(covariance.model, True)
        case Anisotropic():
            (row,) = structures(covariance.model, varies)
            azimuth = "zonal" if covariance.azimuth is None else float(covariance.azimuth)
            yield [*row[:4], float(covariance.ratio), azimuth, varies]
        case Metric():
            (row,) = structures(covariance.model, varies)
            yield [*row, row[2] / float(covariance.speed)]
        case Evolving():
            (row,) = structures(covariance.model, varies)
            kind = "Each place's own offset" if row[0] == "Nugget" else f"Separable {row[0]}"
            yield [kind, *row[1:], float(covariance.length)]
        case Matern():
            numbers = covariance.variance, covariance.scale, covariance.smoothness
            yield ["Matérn", *map(float, numbers), None, None, varies]
        case Exponential():
            sill, scale = float(covariance.variance), float(covariance.scale)
            yield ["Exponential", sill, scale, None, None, None, varies]
        case Nugget():
            yield ["Nugget", float(covariance.variance), None, None, None, None, varies]


def duration(length: float, sites: SiteTable) -> str:
    """In the largest unit of which it is at least two, if the times are dates."""
    if length > 1e9 * np.ptp(np.asarray(sites.time)):
        return "all time"
    if not sites.are_dates:
        return f"{length:.3g} units of time"
    unit = next((name for name, count in _PER_YEAR.items() if length * count >= 2), "seconds")
    return f"{length * _PER_YEAR[unit]:.3g} {unit}"


def worked_on(model: Model) -> str:
    return "the cosines and the sines" if model.period else model.transform.name


def in_words(covariance: Covariance, sites: SiteTable) -> str:
    return " + ".join(
        f"{kind} {variance:.3g}"
        + (f" at {scale:.3g}°" if scale else "")
        + "".join(f" over {duration(length, sites)}" for length in rest[4:])
        for kind, variance, scale, *rest in structures(covariance)
    )


def _choices(model: Model, drift: Sequence[str]) -> list[str]:
    found = [f"Fitted covariance of {worked_on(model)}: {in_words(model.covariance, model.sites)}."]
    apart = CONSTANT, ROUNDING, UNCERTAINTY
    if taken := [step for step in model.steps[1:] if step.taken and step.name not in apart]:
        gains = ", ".join(f"{step.name.lower()} ({100 * step.gain:z.1f} %)" for step in taken)
        found.append(f"Gains over the plain model in gaps, by CRPS: {gains}.")
    elif model.steps:
        found.append("The plain model was chosen: no richer one filled gaps better.")
    if model.few_sites:
        found.append(
            "The sites are few, so the intervals allow for the uncertainty of the mean and the "
            "covariance, and realizations may pass the range of the data."
        )
    for term, slope in zip(drift, model.amplitudes[1:], strict=False):
        found.append(f"Drift: {model.transform.name} change by {slope:.3g} {term}.")
    if model.in_time and isinstance(model.in_time[-1], Elapsed):
        slope, unit = model.amplitudes[-1], "year" if model.sites.are_dates else "unit of time"
        found.append(f"Trend: {model.transform.name} change by {slope:.3g} for each {unit}.")
    if not model.converged:
        found.append("The fit stopped short of its optimum. Judge it by the cross-validation.")
    return found
