"""The part of a report on the fit to the data."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jsdssim import diagnostics, plot
from jsdssim.diagnostics._ensemble import Ensemble
from jsdssim.diagnostics.data_fit import by_element, reached
from jsdssim.inference import Posterior
from jsdssim.model import Observations
from jsdssim.noise.student import LOW_WEIGHT
from jsdssim.report import verdicts
from jsdssim.report.figures import blank_figure, new_figure
from jsdssim.report.page import Picture, Section, Table
from jsdssim.report.verdicts import Verdict

_MOST_REALIZATIONS = 200
_MOST_DATA, _FEWEST_DATA = 10_000, 200
_MOST_OPERATOR_ENTRIES = 2**27
_MOST_PICTURES, _MOST_MAPS = 8, 3
_TABLE_ROWS = {
    "n_data": "Number of data",
    "units": "Units",
    "rms": "Residual of realizations, rms",
    "rms_of_mean": "Residual of their mean, rms",
    "expected_rms": "Expected residual, rms",
    "misfit": "Misfit: residual over expected",
    "n_weighted_down": "Data weighted down",
}


class Compared(NamedTuple):
    """A data set, its final weights, the part of it that is `used`, and that part's residuals."""

    name: str
    data: Observations
    weights: Any
    used: Observations
    result: Any


def compared(
    posterior: Posterior,
    sample: Ensemble,
    names: Sequence[str],
    units: Sequence[str],
    field_units: str,
    notes: list[str],
) -> list[Compared]:
    """In time, each magnetic element counts as a set, and `notes` say which data are left out."""
    sample, found = sample.thinned(_MOST_REALIZATIONS), []
    sets = zip(posterior.observations, posterior.weights, names, units, strict=True)
    for data, weights, name, unit in sets:
        if data.size and not (kept := reached(posterior, data)).all():
            notes.append(
                f"{np.count_nonzero(~kept):,} of the {data.size:,} data in {name!r} lie outside "
                "the epochs. They shaped the result, but no realization is checked against them."
            )
            data, weights = data.take(kept), np.asarray(weights)[kept]
        for own, rows, own_unit in by_element(name, data, unit, field_units) if data.size else ():
            part = data if rows.all() else data.take(rows)
            used = _thinned(part)
            result = diagnostics.residuals(posterior, sample, used, units=own_unit)
            found.append(Compared(own, part, np.asarray(weights)[rows], used, result))
    return found


def data_part(
    sets: Sequence[Compared], is_only: bool, coastlines: bool, cmaps: Mapping[str, Any]
) -> tuple[list[Section], list[Verdict], list[dict[str, Any]]]:
    """The section, a verdict for each data set, and their entries in the summary.

    `cmaps` are the layers' colour maps by their units, which data in those units share.
    """
    pictures, answers, entries = list[Picture](), [], []
    maps, places = list[Picture](), list[Picture]()
    for name, data, weights, used_data, result in sets:
        count, unit = result.sizes["realization"], result["residual"].attrs.get("units", "")
        used, n_exact = result.sizes["datum"], int(result["exact"].values.sum())
        misfit, missed = _rms(result["misfit"].values), float(result["missed"].values.max())
        subject = "the data" if is_only else f"the data of {name}"
        answers.append(verdicts.on_data(subject, used - n_exact, n_exact, misfit, missed))
        entries.append(
            {
                "name": name,
                "n_data": data.size,
                "n_data_used": used,
                "n_realizations_used": count,
                "units": unit,
                "rms": _rms(result["rms"].values),
                "rms_of_mean": _rms(result["residual"].values.mean(axis=0)),
                "expected_rms": _rms(result["expected"].values),
                "misfit": misfit if used > n_exact else None,
                "missed": missed if n_exact else None,
            }
        )
        if data.degrees_of_freedom is not None:
            entries[-1]["n_weighted_down"] = int(np.count_nonzero(weights < LOW_WEIGHT))
            if data.operator.positions is not None and len(maps) < _MOST_PICTURES:
                maps.append(_weights(data, np.asarray(weights), name, len(maps), coastlines))
        if len(pictures) < _MOST_PICTURES:
            figure, ax = new_figure()
            plot.residuals(result, title=f"Residuals: {name}", ax=ax)
            file = f"residuals_{len(pictures) + 1}" if pictures else "residuals"
            pictures.append(Picture(file, figure, _caption(data, result)))
        if "lat" in result.coords and len(places) < _MOST_MAPS:
            places.append(_map(used_data, result, name, len(places), coastlines, cmaps.get(unit)))
    if not entries:
        return [], [verdicts.without_data()], []

    table = Table(
        ["", *(str(entry["name"]) for entry in entries)],
        [
            [label, *(None if entry.get(key) == "" else entry.get(key) for entry in entries)]
            for key, label in _TABLE_ROWS.items()
            if any(key in entry for entry in entries)
        ],
    )
    text = f"From {count:,} realization{'s' * (count > 1)}."
    if len(entries) > len(pictures):
        text += f" Only the first {len(pictures)} data sets are drawn."
    if any("n_weighted_down" in entry for entry in entries):
        text += (
            " For noise with heavy tails, the expected residual is its scale, and each residual "
            "counts in the misfit by its weight."
        )
    if any(own.data.time is not None for own in sets):
        text += (
            " The expected residual includes what the realizations lack between their epochs, and "
            "what the field does within a dating error."
        )
    return [Section("Fit to the data", text, places + pictures + maps, [table])], answers, entries


def _map(
    data: Observations, result: Any, name: str, number: int, coastlines: bool, cmap: Any
) -> Picture:
    figure, units = blank_figure(wide=True), result["residual"].attrs.get("units", "")
    left, right = (figure.add_axes((x, 0.1, 0.43, 0.82)) for x in (0.045, 0.55))
    title = "Data" if name == "data" else f"Data: {name}"
    plot.data_map(data, title=title, units=units, cmap=cmap, coastlines=coastlines, ax=left)
    errors, quantity = result["residual"].values.mean(axis=0), "Residual"
    reach = float(np.quantile(abs(errors), 0.998)) or 1.0
    if not result["exact"].any():
        errors, quantity, units = errors / result["expected"].values, "Residual over expected", ""
        reach = 3.0
    # The largest are drawn last.
    order = np.argsort(abs(errors))
    places = result["lat"].values[order], result["lon"].values[order]
    style: dict[str, Any] = {"quantity": quantity, "units": units, "limits": (-reach, reach)}
    plot.data_map(
        places, errors[order], title="Residuals", coastlines=coastlines, ax=right, **style
    )
    caption = "Each datum, and that less the realizations' mean prediction; the largest lie on top."
    return Picture(f"data_{number + 1}" if number else "data", figure, caption, wide=True)


def _weights(
    data: Observations, weights: np.ndarray, name: str, number: int, coastlines: bool
) -> Picture:
    figure = blank_figure()
    ax = figure.add_axes((0.06, 0.1, 0.9, 0.82))
    plot.weights_map(data, weights, title=f"Weighted down: {name}", coastlines=coastlines, ax=ax)
    caption = (
        f"{np.count_nonzero(weights < LOW_WEIGHT):,} of {data.size:,} data have a weight under "
        f"{LOW_WEIGHT:g}, where an ordinary one has about 1. The others are grey."
    )
    return Picture(f"weights_{number + 1}" if number else "weights", figure, caption)


def _thinned(data: Observations) -> Observations:
    affordable = _MOST_OPERATOR_ENTRIES // max(data.operator.shape[1], 1)
    most = min(_MOST_DATA, max(affordable, _FEWEST_DATA))
    if data.nuisance is not None:
        most = max(most, 10 * data.nuisance.shape[1])
    if data.size <= most:
        return data
    # Not every k-th datum: components and orbits repeat with periods of their own.
    return data.take(np.sort(np.random.default_rng(0).permutation(data.size)[:most]))


def _caption(data: Observations, result: Any) -> str:
    caption = "The data less what the realizations predict. The band holds 90 % of them."
    if result.sizes["datum"] < data.size:
        caption += f" A random {result.sizes['datum']:,} of the {data.size:,} data are used."
    if result.attrs["between_nodes"]:
        caption += (
            f" {result.attrs['between_nodes']:,} data lie between the nodes"
            f"{' or epochs' * (data.time is not None)}; there the fields are kriged, and the "
            "kriging variance counts as noise."
        )
    if data.nuisance is not None:
        caption += " Nuisance terms are fitted to each realization and taken off."
    return caption


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
