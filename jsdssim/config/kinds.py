"""From a table with a `kind` to the library's object, whose arguments are the table's keys."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import reduce
from operator import add, mul
from types import UnionType
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike

from jsdssim import covariance, harmonics
from jsdssim._checks.arrays import as_vector
from jsdssim.config import files
from jsdssim.config.keys import REQUIRED, arguments_of, kind_of, located, require_known
from jsdssim.config.scope import Scope
from jsdssim.covariance import Covariance
from jsdssim.errors import ConfigError, InputError, UnsupportedError
from jsdssim.geometry import EARTH_RADIUS, Grid, Raster
from jsdssim.model import Cycle, Elapsed, Plane, Tabulated
from jsdssim.model.drift import TabulatedInTime

Kinds = Mapping[str, Callable[..., Any]]

# Arguments that come from the rest of the config, not from the table.
_SUPPLIED = ("scope", "grid", "training")


def _from_file(
    scope: Scope,
    file: str,
    columns: Mapping[str, str | int] | None = None,
    radius: float = EARTH_RADIUS,
    crs: str | int | None = None,
) -> Grid:
    from jsdssim import io

    require_known(columns or {}, ("lat", "lon", "weights"), "role")
    roles = dict(columns or {})
    keep = [roles.pop("weights")] if "weights" in roles else []
    left_out = dict.fromkeys(("value", "time", "radius"), False)
    nodes = io.read_observations(
        files.find(file, scope.folder), None, roles | left_out, keep=keep, crs=crs
    )
    if nodes.attrs["rows_dropped"]:
        raise ConfigError(f"{file} has rows that give no node: {nodes.attrs['dropped']}.")
    weights = {"weights": nodes[list(nodes)[-1]].values} if keep else {}
    return Grid.from_points(nodes["lat"].values, nodes["lon"].values, **weights, radius=radius)


def _raster(
    scope: Scope, file: str, variable: str | None = None, crs: str | int | None = None
) -> Raster:
    from jsdssim import io

    return io.read_raster(files.find(file, scope.folder), variable, crs=crs)


def _classes(
    scope: "Scope",
    file: str,
    codes: list[float],
    variable: str | None = None,
    crs: str | int | None = None,
) -> Any:
    from jsdssim.points import Classes

    return Classes(_raster(scope, file, variable, crs), codes)


def _tabulated(scope: Scope, file: str, variable: str, in_time: bool = False) -> Callable:
    from jsdssim import io

    columns = {"lat": "lat", "lon": "lon", "values": variable} | (
        {"time": "time"} if in_time else {}
    )
    table = io.read_table(files.find(file, scope.folder), columns)
    kind = TabulatedInTime if in_time else Tabulated
    return kind(**{role: table[role].to_numpy() for role in columns})


def _cycle(
    period: float | str, harmonics: int = 1, plane: bool = False, centre: list[float] | None = None
) -> Cycle:
    if centre is not None and not plane:
        raise ConfigError("centre is that of the cycle's plane. Add plane = true.")
    return Cycle(period, harmonics, Plane(np.array(centre) if centre else None) if plane else None)


def _sum(parts: list[Covariance]) -> Covariance:
    return reduce(add, parts)


def _product(parts: list[Covariance]) -> Covariance:
    return reduce(mul, parts)


def _scaled(factor: float, model: Covariance) -> Covariance:
    return model * factor


def _dense(scope: Scope, file: str, variable: str | None = None) -> Covariance:
    return covariance.Dense(files.load_array(scope.folder, file, variable=variable))


def _training_spectrum(scope: Scope, taper: Callable | str | None = "paper") -> Covariance:
    return scope.training.covariance(
        covariance.ExponentialTaper() if isinstance(taper, str) else taper
    )


def _variogram_fit(
    scope: Scope,
    model: Covariance,
    bins: int | list[float] = 20,
    cutoff: float | None = None,
    spacing: Literal["width", "count"] = "width",
    estimator: Literal["matheron", "cressie"] = "matheron",
    weights: Literal["cressie", "count", "equal"] = "cressie",
) -> Covariance:
    from jsdssim import variogram

    if scope.times is not None:
        raise ConfigError("a variogram would pool all dates. In time, use `jsdssim fit` instead.")
    empirical = variogram.empirical(
        *scope.point_data(), bins, cutoff=cutoff, spacing=spacing, estimator=estimator
    )
    fitted = variogram.fit(model, empirical, weights=weights)
    scope.notes.append(f"The covariance was fitted to the data's variogram: {_in_words(fitted)}.")
    return fitted


def _custom(scope: Scope, function: str, arguments: Mapping[str, Any] | None = None) -> Covariance:
    maker = files.load_function(function, scope.folder)
    model = call_users(function, maker, **(arguments or {}))
    if not isinstance(model, Covariance):
        raise ConfigError(f"{function} must return a Covariance, not {type(model).__name__}.")
    return model


def _gauss(
    grid: Grid, coefficients: ArrayLike, reference_radius: float = EARTH_RADIUS
) -> ArrayLike:
    """The radial field of g₁⁰, g₁¹, h₁¹, g₂⁰ and so on. Those that are left out are 0."""
    given = np.r_[0.0, as_vector("coefficients", coefficients)]
    whole = np.pad(given, (0, math.ceil(given.size**0.5) ** 2 - given.size))
    return harmonics.from_gauss(grid, harmonics.unpack(whole), reference_radius)


GRIDS: Kinds = {
    "gauss_legendre": Grid.gauss_legendre,
    "equal_area": Grid.equal_area,
    "regular": Grid.regular,
    "healpix": Grid.healpix,
    "lebedev": Grid.lebedev,
    "from_points": Grid.from_points,
    "from_file": _from_file,
}
COVARIANCES: Kinds = {
    "exponential": covariance.Exponential,
    "spherical": covariance.Spherical,
    "wendland": covariance.Wendland,
    "matern": covariance.Matern,
    "gaussian": covariance.Gaussian,
    "nugget": covariance.Nugget,
    "power_law": covariance.PowerLaw,
    "spectral": covariance.Spectral,
    "smooth_spectrum": covariance.SmoothSpectrum,
    "non_stationary": covariance.NonStationary,
    "modulated": covariance.Modulated,
    "anisotropic": covariance.Anisotropic,
    "empirical": covariance.Empirical,
    "coregional": covariance.Coregional,
    "stratified": covariance.Stratified,
    "evolving": covariance.Evolving,
    "metric": covariance.Metric,
    "sum": _sum,
    "product": _product,
    "scaled": _scaled,
    "dense": _dense,
    "training_spectrum": _training_spectrum,
    "variogram_fit": _variogram_fit,
    "custom": _custom,
}
TAPERS: Kinds = {
    "exponential": covariance.ExponentialTaper,
    "power_law": covariance.PowerLawTaper,
    "smooth": covariance.SmoothTaper,
    "none": lambda: None,
}
MAPS: Kinds = {
    "harmonic_map": covariance.HarmonicMap,
    "node_map": covariance.NodeMap,
    "raster": _raster,
}
COVARIATES: Kinds = {
    "raster": _raster,
    "tabulated": _tabulated,
    "classes": _classes,
    "plane": Plane,
    "cycle": _cycle,
    "elapsed": Elapsed,
}
FIELDS: Kinds = {"gauss": _gauss}

_MODELS = ("model", "parts", "target")
_NESTED: Mapping[str, Kinds] = {
    **dict.fromkeys((*_MODELS, "localisation"), COVARIANCES),
    **dict.fromkeys(("variance", "scale"), MAPS),
    "taper": TAPERS,
    **dict.fromkeys(("mean", "start"), FIELDS),
}
_PLAIN_TABLES = ("arguments", "columns")


def check(table: Any, kinds: Kinds) -> Any:
    """Check a table's keys against the arguments of its kind, and so on down."""
    if not isinstance(table, Mapping):
        raise ConfigError(f"must be a table with a kind ({', '.join(kinds)}), not {table!r}.")
    arguments = arguments_of(kinds[kind_of(table, kinds)], _SUPPLIED)
    require_known(table, ["kind", *arguments])
    for name, default in arguments.items():
        if name in table:
            with located(name):
                check_argument(name, table[name], default)
        elif default is REQUIRED:
            raise ConfigError(f"the key {name!r} is missing. The kind {table['kind']!r} needs it.")
    return table


def check_argument(name: str, value: Any, default: Any = REQUIRED) -> None:
    if name == "parts":
        if not isinstance(value, list) or not value:
            raise ConfigError("must be a list of covariance tables.")
        for part in value:
            check(part, COVARIANCES)
    elif name in _PLAIN_TABLES:
        _require(isinstance(value, Mapping), "a table", value)
    elif name in ("file", "function", "variable"):
        _require(isinstance(value, str), "text in quotes", value)
    elif name in ("period", "origin") and isinstance(value, str):
        pass  # "day", or a date.
    elif name == "crs":
        _require(isinstance(value, str | int), 'a reference system such as "EPSG:32633"', value)
    elif name in (*_MODELS, "taper") or (name in _NESTED and _has(value, "kind")):
        check(value, _NESTED[name])
    elif isinstance(value, Mapping):
        source = "function" if "function" in value else "file"
        require_known(
            value, ["function"] if "function" in value else ["file", "column", "variable"]
        )
        _require(isinstance(value.get(source), str), '{ file = "..." } or a value', value)
    elif isinstance(default, bool):
        _require(isinstance(value, bool), "true or false", value)
    elif isinstance(default, str) or name == "element":
        _require(np.asarray(value, object).ndim < 2 and _all(value, str), "text in quotes", value)
    else:
        _require(_all(value, int | float), "a number, or a list of numbers", value)


def build(table: Mapping[str, Any], kinds: Kinds, scope: Scope) -> Any:
    """The object that a checked table describes."""
    maker = kinds[table["kind"]]
    arguments = {}
    for name, value in table.items():
        if name != "kind":
            with located(name):
                arguments[name] = build_argument(name, value, scope)
    supplied = {
        "scope": lambda: scope,
        "grid": lambda: scope.grid,
        "training": lambda: scope.training.on_nodes(),
    }
    arguments |= {name: get() for name, get in supplied.items() if name in arguments_of(maker)}
    try:
        return maker(**arguments)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise ConfigError(f"the kind {table['kind']!r} cannot use these values: {error}") from error


def build_argument(name: str, value: Any, scope: Scope) -> Any:
    if name == "parts":
        return [build(part, COVARIANCES, scope) for part in value]
    if name in _PLAIN_TABLES or not isinstance(value, Mapping):
        return value
    if "kind" in value:
        return build(value, _NESTED[name], scope)
    if "function" in value:
        return files.load_function(value["function"], scope.folder)
    return files.load_array(scope.folder, **value)


def call_users(reference: str, function: Callable, /, *arguments: Any, **options: Any) -> Any:
    """Call into the user's own code, and name it if it fails."""
    try:
        return function(*arguments, **options)
    except InputError:
        raise
    except Exception as error:
        raise ConfigError(f"{reference} failed: {type(error).__name__}: {error}") from error


def as_table(model: Covariance | Callable, *, raster_file: str | None = None) -> dict[str, Any]:
    """The config table of a covariance or a taper, such as a fitted one.

    If the model holds a `Raster`, `raster_file` names the file that you write it to.
    """
    if isinstance(model, Raster) and raster_file is not None:
        return {"kind": "raster", "file": raster_file}
    if isinstance(model, covariance.Sum | covariance.Product):
        kind = "sum" if isinstance(model, covariance.Sum) else "product"
        sides = [as_table(part, raster_file=raster_file) for part in (model.first, model.second)]
        parts = [part for s in sides for part in (s["parts"] if s["kind"] == kind else [s])]
        return {"kind": kind, "parts": parts}
    known = {maker: kind for kinds in (COVARIANCES, TAPERS, MAPS) for kind, maker in kinds.items()}
    known[covariance.Scaled] = "scaled"
    if type(model) not in known or isinstance(model, covariance.Empirical | covariance.NodeMap):
        raise UnsupportedError(f"{type(model).__name__} cannot be written as a table of numbers.")
    table: dict[str, Any] = {"kind": known[type(model)]}
    for name in arguments_of(type(model)):
        value = getattr(model, "power" if name == "degree_variance" else name)
        if dataclasses.is_dataclass(value) or callable(value):
            table[name] = as_table(value, raster_file=raster_file)
        elif value is not None:
            table[name] = np.asarray(value).tolist()
    return table


def _in_words(model: Covariance) -> str:
    def words(value: Any) -> str:
        if isinstance(value, dict):
            entries = (f"{key} {words(v)}" for key, v in value.items() if key != "kind")
            return f"{value['kind']} ({', '.join(entries)})"
        if isinstance(value, list):
            return ", ".join(map(words, value))
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    try:
        return words(as_table(model))
    except UnsupportedError:
        return type(model).__name__


def _has(value: object, key: str) -> bool:
    return isinstance(value, Mapping) and key in value


def _all(value: object, kind: type | UnionType) -> bool:
    if isinstance(value, list):
        return all(_all(entry, kind) for entry in value)
    return isinstance(value, kind) and not isinstance(value, bool)


def _require(holds: bool, wanted: str, value: object) -> None:
    if not holds:
        raise ConfigError(f"must be {wanted}, but is {value!r:.60}.")
