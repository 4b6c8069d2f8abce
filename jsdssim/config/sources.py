"""Where training values and synthetic truths come from."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from jsdssim import io, synthetic
from jsdssim._checks.arrays import as_host_floats
from jsdssim._checks.missing import warn_of_codes
from jsdssim.config import files
from jsdssim.config.keys import OneOrMore, Section, kind_of, suggest
from jsdssim.config.scope import Samples, Scope, Source
from jsdssim.errors import ConfigError
from jsdssim.geometry import Grid
from jsdssim.io.source import warn
from jsdssim.io.units import conversion, convert_labelled
from jsdssim.model import Histogram

Seed = Annotated[int, Field(ge=0, lt=2**63)]


class TableFile(Section):
    """The options of the readers."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    skip: int | None = None
    missing: Annotated[list[float], OneOrMore] | None = None
    day_first: bool | None = None
    date_format: str | None = None
    first_year: int | None = None
    sheet: str | int | None = None
    member: str | None = None
    quality: Literal["good", "usable", "any"] | None = None
    crs: str | int | None = None

    @property
    def options(self) -> dict[str, Any]:
        return self.given(*TableFile.model_fields)


class FromFiles(Source, TableFile):
    """Coefficient files, gridded netCDF, a column of a table or a `.npy` array."""

    kind: Literal["file"] = "file"
    file: Annotated[list[str], OneOrMore, Field(min_length=1)]
    value: str | int | None = None
    weights: str | int | None = None
    area_weighted: bool | None = None
    epoch: float | None = None
    max_degree: Annotated[int, Field(ge=1)] | None = None
    sparse: bool | None = None

    @property
    def is_harmonic(self) -> bool:
        return not (self.given("value", "weights") or self.options)

    def load(self, scope: Scope, stream: int = Source.TRAINING) -> Samples:
        from jsdssim.io.coefficients.formats import find_model
        from jsdssim.io.source import load

        paths = [files.find(name, scope.folder) for name in self.file]
        options = self.given("epoch", "max_degree", "sparse")
        possible = self.is_harmonic and not _is_array(paths[0])
        if possible and (options or find_model(load(paths[0])) is not None):
            options.setdefault("max_degree", scope.max_degree)
            if conversion("nT", unit := scope.unit_of(scope.layer, "")) not in (None, (1, 0)):
                warn(
                    f"Gauss coefficients are in nT by convention, but those of {paths[0].name} "
                    f'were taken to be in {unit}, as the field is. If not, set units = "nT".'
                )
            weights = scope.grid.weights if self.area_weighted else None
            return Samples(scope.grid, io.read_coefficient_sets(paths, **options), None, weights)
        if options or scope.max_degree:
            key = next(iter(options), "max_degree")
            raise ConfigError(f"{key} is for coefficient files, but {paths[0].name} holds values.")
        parts = [self._values(path, scope) for path in paths]
        if all(_alike(part, parts[0]) for part in parts):
            fields = np.ma.concatenate([np.ma.atleast_2d(part.given) for part in parts])
            return dataclasses.replace(parts[0], given=fields)
        weights = [np.broadcast_to(part.weights, part.given.shape).ravel() for part in parts]
        values = np.ma.concatenate([part.given.ravel() for part in parts])
        return Samples(scope.grid, None, values, np.concatenate(weights))

    def _values(self, path: Path, scope: Scope) -> Samples:
        def converted(values: np.ndarray, unit: str) -> np.ndarray:
            return convert_labelled(values, unit, scope.unit_of(scope.layer, unit), path.name)

        grid = scope.grid
        if _is_array(path):
            if not self.is_harmonic:
                raise ConfigError(f"{path.name} is an array, and has no columns or text options.")
            values = files.load_array(path.parent, path.name)
            warn_of_codes(path.name, as_host_floats(path.name, values), always=True)
            return Samples(
                grid, None, values, np.asarray(grid.weights if self.area_weighted else 1)
            )
        if self.weights is not None:
            if self.value is None or self.area_weighted:
                raise ConfigError("weights needs the key 'value', and excludes area_weighted.")
            columns = {"value": self.value, "weights": self.weights}
            table = io.read_table(path, columns, **self.options)
            table = files.complete_rows(table, path)
            values = converted(table["value"].to_numpy(), table.attrs["units"].get("value", ""))
            return Samples(grid, None, values, table["weights"].to_numpy())
        read = io.read_training(path, self.value, **self.options)
        places = (read["lat"].values, read["lon"].values) if "lat" in read else None
        if self.area_weighted and places is None:
            raise ConfigError(f"area_weighted needs gridded fields, unlike those of {path.name}.")
        weights = np.ones(()) if self.area_weighted is False else read["weight"].values
        values = converted(read["value"].values, read["value"].attrs.get("units", ""))
        return Samples(grid, None, values, weights, places)


def _is_array(path: Path) -> bool:
    return path.suffix.lower() == ".npy"


def _alike(a: Samples, b: Samples) -> bool:
    """Whether two files hold fields on the same nodes."""
    same_nodes = np.array_equal(a.places or (), b.places or ())
    return (
        a.given.shape[-1:] == b.given.shape[-1:]
        and same_nodes
        and np.array_equal(a.weights, b.weights)
    )


class FromDistribution(Source):
    """A distribution of `scipy.stats`."""

    kind: Literal["distribution"]
    name: str
    parameters: dict[str, float] = Field(default_factory=dict)

    def load(self, scope: Scope, stream: int = Source.TRAINING) -> Samples:
        from scipy import stats

        families = stats.rv_continuous, stats.rv_discrete
        known = {name: d for name, d in vars(stats).items() if isinstance(d, families)}
        if self.name not in known:
            raise ConfigError(
                f"SciPy has no distribution {self.name!r}. {suggest(self.name, known)}"
            )
        family = known[self.name]
        try:
            distribution = family(**self.parameters)
        except TypeError:
            distribution = None
        if distribution is None or np.isnan(distribution.median()):
            needed = f"{family.shapes}, and optionally " if family.shapes else ""
            raise ConfigError(
                f"{self.name} takes the parameters {needed}loc and scale, each within its range, "
                f"but got {self.parameters}."
            )
        return Samples(scope.grid, None, np.asarray(Histogram.of(distribution).values))


class FromData(Source):
    """The values of the point data."""

    kind: Literal["data"]

    def load(self, scope: Scope, stream: int = Source.TRAINING) -> Samples:
        return Samples(scope.grid, None, scope.point_data(transformed=False)[2])


class SyntheticCore(Source):
    """Random fields like that of the Earth's core."""

    kind: Literal["synthetic_core"]
    count: Annotated[int, Field(ge=1, le=10_000)] = 1
    max_degree: Annotated[int, Field(ge=2, le=120)] | None = None
    area_weighted: bool = False
    seed: Seed = 0

    @property
    def is_harmonic(self) -> bool:
        return True

    def load(self, scope: Scope, stream: int = Source.TRAINING) -> Samples:
        random = np.random.default_rng([self.seed, stream])
        degree = self.max_degree or scope.max_degree or 30
        weights = scope.grid.weights if self.area_weighted else None
        return Samples(scope.grid, synthetic.core_fields(random, self.count, degree), None, weights)


class SyntheticPattern(Source):
    """A random net of channels, or random round patches."""

    kind: Literal["channels", "patches"]
    seed: Seed = 0

    def load(self, scope: Scope, stream: int = Source.TRAINING) -> Samples:
        make, random = getattr(synthetic, self.kind), np.random.default_rng([self.seed, stream])
        if stream == Source.TRUTH:
            return Samples(scope.grid, None, make(random, scope.grid))
        fine = Grid.gauss_legendre(max(90, scope.grid.max_degree + 1))
        return Samples(scope.grid, None, make(random, fine), fine.weights, own_grid=fine)


class FromPrior(Section):
    """A realization of the prior."""

    kind: Literal["prior"]
    seed: Seed = 0


def _one_of(kinds: Mapping[str, type[Section]]) -> BeforeValidator:
    def pick(table: Any) -> Section:
        table = table if isinstance(table, Mapping) else {"file": table}
        return kinds[kind_of(table, kinds, "file")].model_validate(table)

    return BeforeValidator(pick)


_FIELDS: dict[str, type[Section]] = {"file": FromFiles, "synthetic_core": SyntheticCore}
_FIELDS |= dict.fromkeys(("channels", "patches"), SyntheticPattern)
Training = Annotated[
    Source, _one_of(_FIELDS | {"distribution": FromDistribution, "data": FromData})
]
Truth = Annotated[Section, _one_of(_FIELDS | {"prior": FromPrior})]
