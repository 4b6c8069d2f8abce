"""From the records of an `[[observations]]` table to `Observations`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jsdssim import harmonics, operators
from jsdssim._checks import as_host_floats, as_one_or_each, as_positions, require
from jsdssim.config import kinds
from jsdssim.config.keys import located
from jsdssim.config.records import Records
from jsdssim.config.scope import Scope
from jsdssim.config.sections import Column, Nuisance, ObservationSection, Weight
from jsdssim.errors import ConfigError
from jsdssim.geometry import EARTH_RADIUS, Grid, arc, unit_vectors
from jsdssim.model import Observations, Points
from jsdssim.operators import Operator
from jsdssim.operators.magnetics import COMPONENTS


class _Weighted(Operator):
    """An operator with a factor on each datum."""

    operator: Operator
    factor: Float[Array, " n_data"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def positions(self) -> tuple[Array, Array] | None:
        return self.operator.positions

    def rows(self, index: Array) -> Array:
        return self.factor[index, None] * self.operator.rows(index)


def layer_of(section: ObservationSection, names: list[str]) -> str | None:
    """The one layer that point data measure."""
    chosen = section.layers or dict.fromkeys(names, 1.0)
    if list(chosen.values()) not in ([], [1.0]):
        raise ConfigError(f'point data measure one layer. Name it, as in layers = "{names[0]}".')
    return next(iter(chosen), None)


def build_operator(
    section: ObservationSection,
    records: Records,
    grids: Mapping[Any, Grid],
    epochs: Mapping[str, Mapping[str, float]],
) -> Operator | Points:
    """The operator on all layers. `epochs` has the epoch of each layer, for each group in time."""
    names = [name for name in grids if name is not None]
    if section.kind == "points":
        return Points(*as_positions(**records.arguments), layer_of(section, names))
    maker = kinds.OPERATORS[section.kind]

    def on(grid: Grid) -> Operator:
        arguments = () if section.kind == "matrix" else (grid,)
        return kinds.call_users(
            f"the kind {section.kind!r}", maker, *arguments, **records.arguments
        )

    if not names:
        return on(grids[None])
    weights: dict[str, Any] = dict(section.layers or dict.fromkeys(names, 1.0))
    for group in epochs.values() if section.layers is None else ():
        weights |= _between_epochs(group, records.years())
    parts = {}
    for name, weight in weights.items():
        with located(f"layers.{name}"):
            parts[name] = _weighted(on(grids[name]), weight, records)
    return operators.stack(**parts)


def _between_epochs(epochs: Mapping[str, float], years: np.ndarray) -> dict[str, np.ndarray]:
    knots = np.array(sorted(epochs.values()))
    span = f"within the layers' epochs, {knots[0]:g} to {knots[-1]:g}"
    require("The time of each datum", years, lambda t: (t >= knots[0]) & (t <= knots[-1]), span)
    return {name: np.interp(years, knots, knots == epoch) for name, epoch in epochs.items()}


def _weighted(operator: Operator, weight: Any, records: Records) -> Operator:
    if isinstance(weight, Weight):
        if weight.column is not None:
            weight = _column(records, weight.column)
        else:
            weight = records.years() - weight.since
    if np.ndim(weight) == 0 and weight == 1:
        return operator
    return _Weighted(operator, as_one_or_each("The weight", weight, operator.shape[0], "datum"))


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
    elif section.kind == "points" or section.noise_floor:
        noise = np.zeros(())
    else:
        raise ConfigError(
            "the key 'noise' is missing. Give a standard deviation, or name a column of them in "
            "columns = { noise = ... }."
        )
    if noise.ndim == 2:
        return section.noise_factor**2 * noise + section.noise_floor**2 * np.eye(*noise.shape)
    require("noise", noise, lambda s: s >= 0, "zero or positive", "It is a standard deviation.")
    if section.noise is None and records.noise is not None and scope.transform is not None:
        noise = scope.transform.noise(records.value, noise)
    return np.hypot(section.noise_factor * noise, section.noise_floor)


def build_observations(
    section: ObservationSection,
    records: Records,
    operator: Operator | Points,
    scope: Scope,
) -> Observations:
    values, noise = records.value, build_noise(section, records, scope)
    if scope.transform is not None:
        values = scope.transform.forward(as_host_floats("values", values))
    count = operator.lat.size if isinstance(operator, Points) else operator.shape[0]
    with located("nuisance"):
        nuisance = _nuisance(section.nuisance or Nuisance(), section.kind, records, count)
    if section.kind == "travel_time":
        factor = percent_per_second(records.arguments, scope.grid)
        Observations(operator, values, noise)  # Checks the shapes before they are multiplied.
        values = factor * values
        noise = noise * (np.outer(factor, factor) if noise.ndim == 2 else -factor)
        nuisance = None if nuisance is None else factor[:, None] * nuisance
    return Observations(operator, values, noise, nuisance=nuisance)


def percent_per_second(paths: Mapping[str, Any], grid: Grid) -> np.ndarray:
    """The path mean of the speed anomaly, in per cent, that a delay of one second stands for."""
    start, end = (
        unit_vectors(np.asarray(paths[f"{e}_lat"]), np.asarray(paths[f"{e}_lon"]))
        for e in ("start", "end")
    )
    angle = np.atleast_1d(jax.jit(arc)(start, end))
    angle = np.where(paths.get("major_arc", False), 360 - angle, angle)
    require("The length of each path", angle, lambda a: a > 0, "positive")
    return -100 * np.asarray(paths["speed"]) / (np.radians(angle) * np.asarray(grid.radius))


def _nuisance(terms: Nuisance, kind: str, records: Records, count: int) -> np.ndarray | None:
    columns = [as_host_floats(f"column {c!r}", _column(records, c)) for c in terms.columns]
    if terms.offset:
        columns.append(np.ones(count))
    if terms.offset_by is not None:
        labels, group = np.unique(_column(records, terms.offset_by), return_inverse=True)
        columns.append(group[:, None] == np.arange(labels.size))
    if terms.external_degree is not None:
        if kind != "magnetic":
            raise ConfigError("external_degree serves only magnetic data.")
        columns.append(external_field(terms.external_degree, **records.arguments))
    return np.column_stack(columns).astype(float) if columns else None


def external_field(
    max_degree: int, lat: Any, lon: Any, radius: Any, component: Any = "r"
) -> np.ndarray:
    """Each datum's response to the external Gauss coefficients q₁⁰, q₁¹, s₁¹, q₂⁰ and so on."""
    lat, lon = (np.atleast_1d(np.asarray(angle, float)) for angle in (lat, lon))
    harmonic, along_lat, along_lon = map(np.asarray, _harmonics_and_slopes(lat, lon, max_degree))
    degree = np.sqrt(np.arange(harmonic.shape[1])).astype(int)
    names = np.broadcast_to(np.asarray(component, str), lat.shape)
    up, south, east = np.array([COMPONENTS[name] for name in names]).T[..., None]
    cos_lat = np.cos(np.radians(lat))[:, None]
    gradient = up * degree * harmonic + np.degrees(east * along_lon / cos_lat - south * along_lat)
    growth = (np.reshape(radius, (-1, 1)) / EARTH_RADIUS) ** (degree - 1.0)
    return -(growth * gradient)[:, 1:]


@jax.jit(static_argnums=2)
def _harmonics_and_slopes(lat: Array, lon: Array, max_degree: int) -> tuple[Array, Array, Array]:
    values, slope = jax.linearize(lambda a, b: harmonics.basis(a, b, max_degree), lat, lon)
    one, zero = np.ones(lat.shape), np.zeros(lat.shape)
    return values, slope(one, zero), slope(zero, one)
