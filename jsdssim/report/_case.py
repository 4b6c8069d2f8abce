"""The part of a report that says what was simulated, and how."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from jsdssim.diagnostics._epochs import epoch_labels, epochs_in_words
from jsdssim.diagnostics._subject import Subject
from jsdssim.inference import Posterior
from jsdssim.inference.gaussian.accuracy import EngineError, engine_error, has_engine
from jsdssim.io.writing import versions
from jsdssim.model import CopulaPrior, Observations
from jsdssim.patterns import PatternPrior
from jsdssim.report.page import Section, Table, shown

_MOST_LISTED = 4
_GRIDS = {"gauss_legendre": "Gauss-Legendre", "healpix": "HEALPix"}


def case_section(
    posterior: Posterior,
    subjects: Sequence[Subject],
    names: Sequence[str],
    seed: int | None,
    error: EngineError | None,
) -> Section:
    rows = []
    for subject in subjects:
        of, grid = f" of {subject.layer}" * bool(subject.layer), subject.grid
        kind = _GRIDS.get(grid.kind) or grid.kind.replace("_", " ").capitalize()
        rows.append([f"Grid{of}", f"{kind}, {grid.size:,} nodes at {float(grid.radius):,g} km"])
        rows.append([f"Prior{of}", _prior(subject.prior)])
    if (times := subjects[0].times) is not None:
        rows.append(["Epochs", epochs_in_words(times)])
    sets = zip(names, posterior.observations, strict=True)
    rows += [["Data" if name == "data" else f"Data: {name}", _data(data)] for name, data in sets]
    software = ", ".join(f"{name} {version}" for name, version in versions().items())
    rows += [["Method", _method(posterior, subjects)], ["Engine", _engine(posterior, error)]]
    rows += [["Seed", "not stated" if seed is None else str(seed)], ["Versions", software]]
    return Section("The case", tables=[Table((), rows)])


def _prior(prior: Any) -> str:
    text = f"Covariance {_model(prior.covariance)}; mean {_model(prior.mean)}"
    if prior.trend is not None:
        text += ", plus a trend that the data set"
    if (histogram := prior.histogram) is not None:
        low, high = np.percentile(np.asarray(histogram.values), [0, 100])
        text += f"; a training histogram from {shown(low)} to {shown(high)}"
    return f"{text}."


def _model(part: Any) -> str:
    """A model as it would be written, with long arrays and functions in words."""
    if isinstance(part, str | bool):
        return str(part)
    if not callable(part):
        array = np.asarray(part)
        if array.size > _MOST_LISTED:
            return f"{array.size:,} values up to {abs(array).max():.4g} in size"
        return ", ".join(f"{value:.4g}" for value in array.ravel())
    name = type(part).__name__.lstrip("_")
    if name in ("Sum", "Product"):
        sides = _model(part.first), _model(part.second)
        return " + ".join(sides) if name == "Sum" else "({}) × ({})".format(*sides)
    if not type(part).__module__.startswith("jsdssim.covariance"):
        return name if hasattr(part, "pair") else "a function"
    keys = list(inspect.signature(type(part).__init__).parameters)[1:]
    given = {key: getattr(part, "power" if key == "degree_variance" else key, None) for key in keys}
    return f"{name}({', '.join(f'{k} {_model(v)}' for k, v in given.items() if v is not None)})"


def _data(data: Observations) -> str:
    text, noise = (
        f"{data.size:,} {data.operator._kind} data",
        np.sqrt(np.asarray(data.noise_variance)),
    )
    if data._is_matched:
        text += f" with the likelihood {type(data.likelihood).__name__}"
    if not noise.any():
        text += ", taken as exact" * (data.size > 0 and not data._is_matched)
    else:
        size = " to ".join(dict.fromkeys(f"{end:.3g}" for end in (noise.min(), noise.max())))
        text += f", with {'correlated ' * (data.noise.ndim == 2)}noise of {size}"
    if data.degrees_of_freedom is not None:
        text += (
            f" (the scale of Student's t, {float(data.degrees_of_freedom):g} degrees of freedom)"
        )
    if data.time is not None and data.size:
        ends = epoch_labels(np.unique([np.min(data.time), np.max(data.time)]))
        text += f", dated {' to '.join(ends)}"
        text += " with errors" * (data.time_error is not None)
        text += ", of the rate" * data.derivative + ", over intervals" * (data.interval is not None)
    if data.nuisance is not None:
        text += f", and {data.nuisance.shape[1]} nuisance terms"
        text += " with a Gaussian prior" * (data.nuisance_deviation is not None)
    return f"{text}."


def _method(posterior: Posterior, subjects: Sequence[Subject]) -> str:
    text = "Gaussian simulation"
    if isinstance(posterior.prior, PatternPrior):
        text = "Kriging, and a network that draws the rest in the shapes of a training image"
    elif isinstance(posterior.prior, CopulaPrior):
        text = "A Gaussian field, transformed to the training histogram (a copula)"
    elif any(subject.prior.table is not None for subject in subjects):
        text = "Direct sequential simulation"
    if hasattr(posterior, "at_optimum"):
        text += ", with each realization fitted to the data by an iteration of its own"
    elif any(data._is_matched for data in posterior.observations):
        text += ", with Gaussian pseudo-data from expectation propagation"
    elif not all(data.is_linear_gaussian for data in posterior.observations):
        text += ", with the data linearised at the most probable field"
    return f"{text}."


def _engine(posterior: Posterior, error: EngineError | None) -> str:
    if not has_engine(posterior):
        return f"That of {type(posterior).__name__}."
    engine, error = posterior.engine, error or engine_error(posterior)
    name = engine.name.replace("_", " ")
    name += f" ({engine.neighbours} neighbours)" if hasattr(engine, "neighbours") else ""
    if not error.n_nodes:
        return f"{name.capitalize()}."
    return (
        f"{name.capitalize()}. Checked at {error.n_nodes:,} nodes, its mean is off by "
        f"{error.mean:.2f} posterior standard deviations (rms), its standard deviation by "
        f"{error.deviation:.1%}, and that of its realizations by {error.realizations:.1%}."
    )
