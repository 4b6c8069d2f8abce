"""From the records of an `[[observations]]` table to `Observations`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jsdssim import operators
from jsdssim._checks.arrays import as_host_floats, require
from jsdssim.config import kinds, outcomes
from jsdssim.config.keys import located
from jsdssim.config.records import Records
from jsdssim.config.scope import Scope
from jsdssim.config.sections import Column, Nuisance, ObservationSection, Weight
from jsdssim.errors import ConfigError, warn_caller
from jsdssim.geometry import Grid
from jsdssim.model import Observations, Points
from jsdssim.noise import StudentT
from jsdssim.operators import NonLinear, Operator

Link = Operator | NonLinear | Points


def layer_of(section: ObservationSection, names: list[str]) -> str | None:
    """The one layer that point data measure."""
    chosen = section.layers or dict.fromkeys(names, 1.0)
    if list(chosen.values()) not in ([], [1.0]):
        raise ConfigError(f'point data measure one layer. Name it, as in layers = "{names[0]}".')
    return next(iter(chosen), None)


def build_operator(
    section: ObservationSection,
    records: Records,
    grids: Mapping[str | None, Grid],
    epochs: Mapping[str, Mapping[str, float]],
    scope: Scope,
) -> Link:
    """The operator on all layers. `epochs` has the epoch of each layer, for each group in time."""
    if section.rules.are_values:
        if outcomes.kind_of(section.likelihood, records) == "categorical" and not section.layers:
            return section.rules.maker(next(iter(grids.values())), **records.arguments)
        layer = layer_of(section, [name for name in grids if name is not None])
        return section.rules.maker(grids[layer], **records.arguments, layer=layer)
    operator = _on_layers(section, records, grids, epochs)
    if section.link is None:
        return operator
    with located("link"):
        return operators.non_linear(kinds.build_argument("link", section.link, scope), operator)


def _on_layers(
    section: ObservationSection,
    records: Records,
    grids: Mapping[str | None, Grid],
    epochs: Mapping[str, Mapping[str, float]],
) -> Operator:
    names = [name for name in grids if name is not None]
    ellipsoid = section.ellipsoid or ("WGS84" if records.is_geodetic else None)
    external_degree = (section.nuisance or Nuisance()).external_degree
    options = records.arguments | section.rules.options(ellipsoid, external_degree)

    def on(grid: Grid) -> Operator:
        return kinds.call_users(f"the kind {section.kind!r}", section.rules.maker, grid, **options)

    if not names:
        return on(grids[None])
    weights: dict[str, Weight | ArrayLike] = dict(section.layers or dict.fromkeys(names, 1.0))
    for group in epochs.values() if section.layers is None else ():
        weights |= operators.epoch_weights(group, records.years())
    parts = {}
    for name, weight in weights.items():
        with located(f"layers.{name}"):
            parts[name] = _weighted(on(grids[name]), weight, records)
    return operators.stack(**parts)


def _weighted(operator: Operator, weight: Weight | ArrayLike, records: Records) -> Operator:
    if isinstance(weight, Weight):
        column = weight.column
        weight = records.years() - weight.since if column is None else _column(records, column)
    if np.ndim(weight) == 0 and weight == 1:
        return operator
    return operators.weighted(operator, weight)


def _column(records: Records, column: Column) -> np.ndarray:
    if column not in records.others:
        raise ConfigError(f"the column {column!r} needs a file to come from.")
    return records.others[column]


def build_noise(section: ObservationSection, records: Records, scope: Scope) -> np.ndarray:
    """Deviations, or a covariance matrix, in the units of the simulation."""
    if section.noise is not None:
        noise = as_host_floats("noise", kinds.build_argument("noise", section.noise, scope))
    elif records.noise is not None:
        noise = as_host_floats("noise", records.noise)
        remedy = "Fill in the gaps, or give the key noise to use one number instead."
        require("The file's noise column", noise, np.isfinite, "complete", remedy)
    elif section.rules.are_values or section.noise_floor or section.likelihood:
        noise = np.zeros(())
    else:
        raise ConfigError(
            "the key 'noise' is missing. Give a standard deviation, or name a column of them in "
            "columns = { noise = ... }."
        )
    if noise.ndim == 2:
        if section.noise_over is not None:
            raise ConfigError("noise_over needs standard deviations, not a covariance matrix.")
        return section.noise_factor**2 * noise + section.noise_floor**2 * np.eye(*noise.shape)
    require("noise", noise, lambda s: s >= 0, "zero or positive", "It is a standard deviation.")
    if section.noise is None and records.noise is not None and scope.transform is not None:
        noise = scope.transform.noise(as_host_floats("values", records.value), noise)
    noise = np.hypot(section.noise_factor * noise, section.noise_floor)
    return noise if section.noise_over is None else _as_angles(noise, section.noise_over, records)


def _as_angles(noise: np.ndarray, column: Column, records: Records) -> np.ndarray:
    """The errors of D and I that are worth `noise` across a field as strong as the column's."""
    size = as_host_floats(f"column {column!r}", _column(records, column))
    require(f"The column {column!r} of noise_over", size, lambda x: x > 0, "positive")
    is_angle = np.isin(records.arguments["element"], ("D", "I"))
    if not is_angle.any():
        raise ConfigError("noise_over is for D and I, but there are none. Leave it out.")
    return np.where(is_angle, np.degrees(noise / size), noise)


def build_observations(
    section: ObservationSection,
    records: Records,
    operator: Link,
    scope: Scope,
    start: ArrayLike | None = None,
) -> Observations:
    assert records.value is not None
    with located("likelihood"):
        values, likelihood = outcomes.build(section.likelihood, records, scope.transform)
    if outcomes.is_latent(outcomes.kind_of(section.likelihood, records)):
        scope = dataclasses.replace(scope, transform=None)
        if not section.columns.get("noise"):  # One that the reader found is not the latent value's.
            records = dataclasses.replace(records, noise=None)
    noise = build_noise(section, records, scope)
    if scope.transform is not None:
        values, censoring = scope.transform.observe(as_host_floats("values", values))
        if censoring.any():
            noise = noise + np.diag(censoring**2) if noise.ndim == 2 else np.hypot(noise, censoring)
    with located("nuisance"):
        if section.link is not None and section.nuisance and section.nuisance.external_degree:
            raise ConfigError("external_degree cannot pass through a link.")
        nuisance = _nuisance(section, records, operator.shape[0])
    timing = {} if scope.times is None else records.timing(section.derivative)
    if (factor := section.rules.factor(scope.grid, records.arguments)) is not None:
        if likelihood is not None:
            raise ConfigError(f"the kind {section.kind!r} takes no likelihood.")
        Observations(operator, values, noise)  # Checks the shapes before they are multiplied.
        values = factor * values
        noise = noise * (np.outer(factor, factor) if noise.ndim == 2 else abs(factor))
        nuisance = None if nuisance is None else factor[:, None] * nuisance
    with located("nuisance_deviation"):
        deviation = kinds.build_argument("", section.nuisance_deviation, scope)
    with located("noise"):
        freedom = section.degrees_of_freedom
        errors = noise if freedom is None else StudentT(noise, freedom)
    options: dict[str, Any] = {
        "nuisance": nuisance,
        "nuisance_deviation": deviation,
        "start": start,
        "likelihood": likelihood,
    }
    data = Observations(operator, values, errors, **options, **timing)
    if scope.times is not None and data.size:
        _warn_if_far(np.asarray(data.time), np.sort(scope.times))
    return data


def _warn_if_far(times: np.ndarray, epochs: np.ndarray) -> None:
    gap = max(times.min() - epochs[-1], epochs[0] - times.max())
    if np.ptp(epochs) and np.ptp(times) and gap > 10 * max(np.ptp(epochs), np.ptp(times)):
        warn_caller(
            f"The data's times, {times.min():.7g} to {times.max():.7g}, lie far from the prior's, "
            f"{epochs[0]:.7g} to {epochs[-1]:.7g}. Dates count as decimal years. Are both in one "
            'unit? For numbers that count from a date, give units = { time = "days since ..." }.'
        )


def _nuisance(section: ObservationSection, records: Records, count: int) -> np.ndarray | None:
    terms = section.nuisance or Nuisance()
    columns: list[Any] = [
        as_host_floats(f"column {c!r}", _column(records, c)) for c in terms.columns
    ]
    if terms.offset:
        columns.append(np.ones(count))
    if terms.offset_by is not None:
        columns.append(operators.offsets(_column(records, terms.offset_by)))
    if terms.external_degree is not None:
        columns += section.rules.external_field(terms.external_degree, records.arguments)
    return np.column_stack(columns).astype(float) if columns else None
