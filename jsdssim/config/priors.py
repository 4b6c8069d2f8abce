"""From the tables `[grid]`, `[prior]` and `[layers]` to grids and priors."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jsdssim import io
from jsdssim._checks.arrays import constant
from jsdssim.config import files, kinds
from jsdssim.config.keys import located
from jsdssim.config.patterns import build_pattern_prior
from jsdssim.config.scope import Scope
from jsdssim.config.sections import Area, GridSection, Marginal, PriorSection
from jsdssim.covariance import Layered
from jsdssim.errors import ConfigError
from jsdssim.geometry import Grid
from jsdssim.model import CopulaPrior, LookupTable, Prior, RegionalTable, Trend
from jsdssim.model.drift import Drift
from jsdssim.model.patterns import reads_time


def build_grid(section: GridSection, scope: Scope) -> Grid:
    grid = kinds.build({"kind": section.kind, **(section.model_extra or {})}, kinds.GRIDS, scope)
    if section.mask is not None:
        with located("mask"):
            path = files.find(section.mask.file, scope.folder)
            selects = io.read_mask(path, section.mask.variable, crs=section.mask.crs)
            grid = grid.region(selects(grid.lat, grid.lon))
    if section.region is None:
        return grid
    with located("region"):
        return grid.region(_inside(section.region, grid))


def member_grids(section: PriorSection, grid: Grid) -> dict[str, Grid]:
    return {
        name: grid
        if member.radius is None
        else eqx.tree_at(lambda g: g.radius, grid, constant(float(member.radius)))
        for name, member in section.members.items()
    }


def build_prior(section: PriorSection, scope: Scope, member_points: Mapping[str, Any]) -> Prior:
    """The prior of one layer, or of several correlated ones with their point data by name."""
    if section.training is not None:
        _ = scope.training  # Read first, so that its faults are not laid at the covariance's door.
    if section.method == "patterns":
        return build_pattern_prior(section.patterns, scope)
    with located("covariance"):
        table = section.covariance or {"kind": "training_spectrum"}
        covariance = kinds.build(table, kinds.COVARIANCES, scope)
    if covariance.in_time and scope.times is None:
        raise ConfigError("the covariance is in time. Give the epochs to simulate, as times.")
    timed: dict[str, Any] = {}
    if section.node_times is not None:
        timed = {"node_times": scope.times}
    elif covariance.in_time or section.times is not None:  # Any other layer is constant in time.
        timed = {"times": scope.times}
    if section.method == "copula":
        return CopulaPrior(scope.grid, covariance, scope.training.histogram())
    if not section.members:
        if isinstance(covariance, Layered):
            raise ConfigError("this covariance has layers. Name them under the key 'members'.")
        return Prior(scope.grid, covariance, **_marginal(section, section, scope), **timed)

    grids, parts = member_grids(section, scope.grid), {}
    for name, member in section.members.items():
        inherited = {
            key: getattr(section, key)
            for key in Marginal.model_fields
            if key not in member.model_fields_set
        }
        own = member.model_copy(update=inherited)
        changes = {"grid": grids[name], "source": own.training, "points": member_points[name]}
        with located(f"members.{name}"):
            parts[name] = _marginal(own, section, dataclasses.replace(scope, **changes))
    return Prior.correlated(
        scope.grid,
        covariance,
        list(grids),
        radii=np.array([grid.radius for grid in grids.values()]),
        **{key: {name: parts[name][key] for name in parts} for key in ("mean", "table", "trend")},
        **timed,
    )


def _marginal(own: Marginal, common: PriorSection, scope: Scope) -> dict[str, Any]:
    with located("mean"):
        mean = _mean(own, scope)
    with located("trend"):
        trend = _trend(own.trend, scope)
    with located("drift"):
        trend = _drift(own.drift, scope) if own.drift else trend
    return {"mean": mean, "table": _table(own, common, scope), "trend": trend}


def _mean(section: Marginal, scope: Scope) -> ArrayLike | Callable[..., ArrayLike]:
    if section.mean == "ensemble":
        return scope.training.on_nodes().mean(axis=0)
    if section.mean is not None:
        return kinds.build_argument("mean", section.mean, scope)
    # The spectrum of harmonic models is that about zero, their dipole included.
    if section.training is None or scope.training.gauss is not None:
        return 0.0
    histogram = scope.training.histogram()
    return float(np.asarray(histogram.weights) @ np.asarray(histogram.values))


def _trend(trend: str | int | Mapping[str, Any] | None, scope: Scope) -> Trend | None:
    if trend is None:
        return None
    if isinstance(trend, Mapping):
        return Trend(kinds.build_argument("trend", trend, scope))
    return Trend.constant() if isinstance(trend, str) else Trend.harmonics(trend)


def _drift(tables: list[dict[str, Any]], scope: Scope) -> Trend:
    covariates = [kinds.build(table, kinds.COVARIATES, scope) for table in tables]
    steady = Drift(*((lambda lat, lon: lat) if reads_time(own) else own for own in covariates))
    for lat, lon, *_ in [(scope.grid.lat, scope.grid.lon), *scope.points]:
        steady(lat, lon)  # It names the places that a covariate does not cover.
    return Trend.drift(*covariates)


def _table(own: Marginal, common: PriorSection, scope: Scope) -> LookupTable | RegionalTable | None:
    def table_of(scope: Scope) -> LookupTable | None:
        if scope.source is None or common.method == "gaussian":
            return None
        histogram = scope.training.histogram()
        return LookupTable.from_training(histogram, lookup=common.lookup or "smooth")

    if not own.regions:
        return table_of(scope)
    tables, region = [table_of(scope)], np.zeros(scope.grid.size, int)
    for number, area in enumerate(own.regions, 1):
        with located(f"regions[{number}]"):
            inside = _inside(area, scope.grid) & (region == 0)
            if not inside.any():
                raise ConfigError("holds no node that is not in an earlier region.")
            region[inside] = number
            points = [_within(area, *data) for data in scope.points]
            changes: dict[str, Any] = {"source": area.training, "points": points}
            tables.append(table_of(dataclasses.replace(scope, **changes)))
    return RegionalTable(tables, region)


def _inside(area: Area, grid: Grid) -> np.ndarray:
    return grid.in_cap(*area.cap) if area.cap else grid.in_box(*area.box or ())


def _within(area: Area, lat: np.ndarray, lon: np.ndarray, values: np.ndarray) -> tuple:
    inside = _inside(area, Grid.from_points(lat, lon))
    return lat[inside], lon[inside], values[inside]
