"""The tables of a config that describe the grid, the prior and the data."""

import difflib
import re
from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    model_validator,
)

from jsdssim._checks.times import per_time
from jsdssim.config import kinds
from jsdssim.config.data_kinds import DATA_KINDS, DataKind
from jsdssim.config.engines import EngineKeys
from jsdssim.config.keys import OneOrMore, Section, kind_of, located, require_known
from jsdssim.config.outcomes import LikelihoodTable
from jsdssim.config.patterns import PatternOptions, check_keys
from jsdssim.config.sources import Seed, TableFile, Training
from jsdssim.config.times import Moment, Times, TimingKey, is_date
from jsdssim.errors import ConfigError
from jsdssim.inference.sampling.paths import PerPath, as_per_path

Count = Annotated[int, Field(ge=1)]
NonNegative = Annotated[float, Field(ge=0)]


def _check_colour_map(name: str) -> str:
    import matplotlib

    if name not in matplotlib.colormaps:
        close = difflib.get_close_matches(name, matplotlib.colormaps, 1, cutoff=0)[0]
        raise ConfigError(f"matplotlib has no colour map {name!r}. Did you mean {close!r}?")
    return name


ColourMap = Annotated[str, AfterValidator(_check_colour_map)]
Column = str | int


def _check_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise ConfigError(f"the name {name!r} must be a letter, then letters, digits or _.")
    return name


Name = Annotated[str, AfterValidator(_check_name)]


class Area(Section):
    """A box `[south, north, west, east]` or a cap `[lat, lon, angle]`."""

    box: Annotated[list[float], Field(min_length=4, max_length=4)] | None = None
    cap: Annotated[list[float], Field(min_length=3, max_length=3)] | None = None

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if (self.box is None) == (self.cap is None):
            raise ConfigError("give box = [south, north, west, east] or cap = [lat, lon, angle].")
        return self


class Region(Area):
    training: Training | None = None


class Mask(Section):
    """Polygons that hold the nodes, or a raster whose empty and 0 cells hold none."""

    file: str
    variable: str | None = None
    crs: str | int | None = None


class GridSection(Section):
    """Beside these keys stand the arguments of the kind."""

    model_config = ConfigDict(extra="allow")

    kind: str
    region: Area | None = None
    mask: Mask | None = None

    @classmethod
    def known_keys(cls, table: Mapping[str, Any]) -> Collection[str]:
        kinds.check(
            {key: table[key] for key in table if key not in ("region", "mask")}, kinds.GRIDS
        )
        return table


def _check_covariance(table: Any) -> Any:
    table = {"kind": "sum", "parts": table} if isinstance(table, list) else table
    return kinds.check(table, kinds.COVARIANCES)


def _check_array(value: Any) -> Any:
    kinds.check_argument("", value)
    return value


def _check_mean(value: Any) -> Any:
    if value != "ensemble":
        kinds.check_argument("mean", value)
    return value


def _check_start(value: Any) -> Any:
    kinds.check_argument("start", value)
    return value


def _check_link(value: Any) -> Any:
    if not (isinstance(value, Mapping) and "function" in value):
        raise ConfigError(f'must be {{ function = "file.py:name" }}, not {value!r}.')
    return _check_array(value)


def _check_trend(value: Any) -> Any:
    if value == "constant" or (type(value) is int and value >= 0):
        return value
    if not isinstance(value, Mapping):
        raise ConfigError(f'must be "constant", a harmonic degree or a table, not {value!r}.')
    return _check_array(value)


def _check_covariate(table: Any) -> Any:
    table = {"kind": "raster", "file": table} if isinstance(table, str) else table
    return kinds.check(table, kinds.COVARIATES)


Covariates = Annotated[
    list[Annotated[dict[str, Any], BeforeValidator(_check_covariate)]], OneOrMore
]
Array = Annotated[Any, AfterValidator(_check_array)]


class Marginal(Section):
    """What one layer has of its own."""

    training: Training | None = None
    mean: Annotated[Any, AfterValidator(_check_mean)] = None
    trend: Annotated[Any, AfterValidator(_check_trend)] = None
    drift: Covariates = Field(default_factory=list)
    regions: list[Region] = Field(default_factory=list)

    @model_validator(mode="after")
    def _check_drift(self) -> Self:
        if self.drift and self.trend is not None:
            raise ConfigError(
                'drift stands in place of trend. It has a constant, and takes { kind = "plane" }.'
            )
        return self


class Member(Marginal):
    """One of several correlated layers. What it leaves out, it takes from their common table."""

    radius: Annotated[float, Field(gt=0)] | None = None
    epoch: float | None = None
    quantity: str = ""
    units: str = ""
    cmap: ColourMap | None = None


class PriorSection(Marginal):
    max_degree: Count | None = None
    covariance: Annotated[dict[str, Any], BeforeValidator(_check_covariance)] | None = None
    method: Literal["direct", "gaussian", "copula", "patterns"] | None = None
    patterns: PatternOptions | None = None
    lookup: Literal["smooth", "nearest"] | None = None
    members: dict[Name, Member] = Field(default_factory=dict)
    times: Times = None
    node_times: Array = None

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        parts: list[Marginal] = [self, *self.members.values()]
        trained = [part.training for part in parts if part.training]
        regional = any(part.regions for part in parts)
        harmonic = [source for source in trained if source.is_harmonic]
        if self.method == "patterns":
            check_keys(self.given(*PriorSection.model_fields))
        elif self.patterns is not None:
            raise ConfigError("the key 'patterns' belongs to method = 'patterns'.")
        elif self.covariance is None and not (self.training and self.training.is_harmonic):
            raise ConfigError(
                "the key 'covariance' is missing. Only training models given by their "
                "coefficients imply one."
            )
        if self.max_degree is not None and not harmonic:
            raise ConfigError("max_degree cuts training models, but no coefficients are given.")
        if self.method in ("direct", "copula") and not (trained or regional):
            raise ConfigError(f"method = {self.method!r} needs the key 'training'.")
        if self.lookup and (self.method in ("gaussian", "copula") or not (trained or regional)):
            raise ConfigError("lookup belongs to direct simulation, with the key 'training'.")
        if self.method == "gaussian" and regional:
            raise ConfigError("regions have histograms, which method = 'gaussian' does not use.")
        if self.method == "copula":
            for key in ("mean", "trend", "drift", "regions", "members"):
                if key in self.model_fields_set:
                    raise ConfigError(f"method = 'copula' cannot take the key {key!r}.")
        return self

    def member_names(self, name: str | None) -> dict[str, str]:
        """The name of each member among all layers, if this table is the layer `name`."""
        return {member: member if name is None else f"{name}.{member}" for member in self.members}

    def epochs(self, name: str | None) -> dict[str, float]:
        """The epoch of each member, by its name among all layers."""
        named = zip(self.member_names(name).values(), self.members.values(), strict=True)
        epochs = {full: member.epoch for full, member in named if member.epoch is not None}
        if epochs and len(set(epochs.values())) != len(self.members):
            raise ConfigError("give every member an epoch of its own, or none of them.")
        return epochs


class LayerSection(PriorSection):
    grid: GridSection | None = None
    quantity: str = ""
    units: str = ""
    cmap: ColourMap | None = None

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        if self.method in ("copula", "patterns"):
            raise ConfigError(f"method = {self.method!r} cannot take layers.")
        return self


class Synthetic(Section):
    """Data made from the truth, with Gaussian noise."""

    places: Literal["orbit", "random", "nodes", "given"]
    count: Annotated[int, Field(ge=1, le=10**7)] | None = None
    altitude: NonNegative | None = None
    final_altitude: NonNegative | None = None
    inclination: Annotated[float, Field(ge=0, le=180)] | None = None
    seed: Seed = 0

    @model_validator(mode="after")
    def _check_places(self) -> Self:
        if (self.count is None) != (self.places == "given"):
            raise ConfigError("count is needed, unless places = 'given'; then it has no use.")
        if self.places != "orbit" and self.given("altitude", "final_altitude", "inclination"):
            raise ConfigError("the altitudes and the inclination belong to places = 'orbit'.")
        return self


class Weight(Section):
    """A factor per datum: the years `since` an epoch, or the numbers in a `column`."""

    since: float | None = None
    column: Column | None = None

    @model_validator(mode="after")
    def _check_one(self) -> Self:
        if (self.since is None) == (self.column is None):
            raise ConfigError("give since (a decimal year) or column.")
        return self


class Nuisance(Section):
    """Terms of unknown size that the data hold beside the field."""

    offset: bool = False
    offset_by: Column | None = None
    external_degree: Annotated[int, Field(ge=1, le=30)] | None = None
    columns: list[Column] = Field(default_factory=list)


def _as_weights(layers: Any) -> Any:
    names = [layers] if isinstance(layers, str) else layers
    if isinstance(names, list) and all(isinstance(name, str) for name in names):
        return dict.fromkeys(names, 1.0)
    return layers


def _as_weight(weight: Any) -> Any:
    if isinstance(weight, Mapping):
        return Weight.model_validate(weight)
    kinds.check_argument("", weight)
    return weight


Range = Annotated[list[float] | list[Moment], Field(min_length=2, max_length=2)]
TIME_ROLES = ("time", "clock", "year", "month", "day", "day_of_year", "hour", "minute", "second")
MEANING_KEYS = ("units", "frame", "ellipsoid", "fill", "convert_to")
TIMING_KEYS = ("time", "time_error", "interval")
_ROLES = ("value", "noise", *TIME_ROLES, *TIMING_KEYS[1:])
_ELEMENT_ROLES = (*"DIFHXYZ", *(f"d{name}" for name in "DIFHXYZ"), "alpha95")
_OTHER_SPELLINGS = {"lat": ("colatitude", "x", "y", "z"), "radius": ("altitude",)}


class ObservationSection(TableFile):
    """Beside these keys stand those arguments of the operator that do not come from the file."""

    model_config = ConfigDict(extra="allow")

    kind: str
    name: str | None = None
    file: str | None = None
    value: Column | list[Column] | None = None
    columns: dict[str, Column | Literal[False]] = Field(default_factory=dict)
    units: dict[str, str] | None = None
    frame: Literal["ned", "enu", "spherical", "cartesian"] | None = None
    ellipsoid: str | Literal[False] | list[float] | None = None
    fill: dict[str, float] | None = None
    convert_to: str | None = None
    values: Array = None
    synthetic: Synthetic | None = None
    likelihood: LikelihoodTable | None = None
    noise: Array = None
    noise_factor: Annotated[float, Field(gt=0)] = 1.0
    noise_floor: NonNegative = 0.0
    noise_over: Column | None = None
    degrees_of_freedom: Annotated[float, Field(gt=0)] | None = None
    where: dict[str, float | str | Range] = Field(default_factory=dict)
    every: Count = 1
    link: Annotated[Any, AfterValidator(_check_link)] = None
    start: Annotated[Any, AfterValidator(_check_start)] = None
    layers: (
        Annotated[
            dict[str, Annotated[Any, AfterValidator(_as_weight)]],
            BeforeValidator(_as_weights),
            Field(min_length=1),
        ]
        | None
    ) = None
    nuisance: Nuisance | None = None
    nuisance_deviation: Array = None
    hold_out: Annotated[float, Field(ge=0, le=1)] = 0.0
    time: TimingKey = None
    time_error: TimingKey = None
    interval: TimingKey = None
    derivative: Literal[0, 1] = 0
    elements: Annotated[list[str], OneOrMore, Field(min_length=1)] | None = None

    @classmethod
    def known_keys(cls, table: Mapping[str, Any]) -> Collection[str]:
        return [*cls.model_fields, *DATA_KINDS[kind_of(table, DATA_KINDS)].arguments]

    @property
    def rules(self) -> DataKind:
        return DATA_KINDS[self.kind]

    def data_units(self, field: str | Mapping[str, str], time_units: str) -> str:
        """Those before any transform, given the field's or each layer's; empty if not known."""
        own = field if isinstance(field, str) else field[next(iter(self.layers or field))]
        given = self.constants | ({"element": self.elements} if self.elements else {})
        units = "" if self.link else self.rules.units_of(own, given)
        return units and units + per_time(time_units) if self.derivative else units

    @property
    def is_side_by_side(self) -> bool:
        """Whether the file has a column for each magnetic element."""
        is_named = "element" in self.constants or "element" in self.columns
        return "element" in self.rules.arguments and self.file is not None and not is_named

    @property
    def named_columns(self) -> dict[str, Any]:
        """`columns`, with those that the keys of the timing name."""
        keys = self.given(*TIMING_KEYS).items()
        return self.columns | {k: v for k, v in keys if isinstance(v, str) and not is_date(v)}

    @property
    def constants(self) -> dict[str, Any]:
        return self.model_extra or {}

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        arguments = self.rules.arguments
        for name, value in self.constants.items():
            with located(name):
                kinds.check_argument(name, value, arguments[name])
            if self.columns.get(name):
                raise ConfigError(f"{name} is given both as a key and in columns. Drop one.")
        spellings = [other for name in arguments for other in _OTHER_SPELLINGS.get(name, ())]
        unused = ["radius"] if self.columns.get("radius") is False else []
        with located("columns"):
            unused += _ELEMENT_ROLES * self.is_side_by_side
            require_known(self.columns, [*arguments, *spellings, *_ROLES, *unused], "role")
        for key in self.given(*TIMING_KEYS):
            if key in self.columns:
                raise ConfigError(f"{key} is given both as a key and in columns. Drop one.")
            if self.file is None and key in self.named_columns:
                raise ConfigError(f"the key 'file' is missing, though {key} names a column.")
        if self.elements and not self.is_side_by_side:
            raise ConfigError("elements is for a file with D, I and F side by side. Use element.")
        if self.is_side_by_side and (self.value is not None or "value" in self.columns):
            raise ConfigError("value names one column, so say which element it holds.")
        if self.file is None:
            of_files = "value", "columns", "where", "every", "noise_over", *MEANING_KEYS
            for key in (*of_files, *TableFile.model_fields):
                if key in self.model_fields_set and key not in self.rules.keys_without_file:
                    raise ConfigError(f"the key 'file' is missing, though {key} describes one.")
        if self.values is not None and (self.file or self.synthetic):
            raise ConfigError("values stands in place of file or synthetic. Give one of them.")
        if self.values is None and not (self.file or self.synthetic):
            raise ConfigError("the key 'file' is missing. Give it, or values, or synthetic.")
        if self.synthetic and self.synthetic.places != "given":
            if self.file or {"lat", "lon"} & set(self.constants):
                raise ConfigError("synthetic data at your own points need places = 'given'.")
            if "lat" not in arguments:
                raise ConfigError(f"the kind {self.kind!r} needs synthetic.places = 'given'.")
        if self.synthetic and self.likelihood:
            raise ConfigError("synthetic data take no likelihood. Draw them in Python, as values.")
        if self.noise is not None and self.columns.get("noise"):
            raise ConfigError("noise is given twice. To add to the column, use noise_floor.")
        for key, reason in self.rules.refused.items():
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ConfigError(reason)
        if self.nuisance_deviation is not None and self.nuisance is None:
            raise ConfigError("nuisance_deviation is a prior for the terms of the key 'nuisance'.")
        if self.start is not None and self.link is None and self.rules.is_linear:
            raise ConfigError("start is for non-linear data, but these are linear.")
        return self


ObservationSets = Annotated[list[ObservationSection], OneOrMore]


class Simulation(EngineKeys):
    realizations: Count = 100
    per_path: Annotated[PerPath, PlainValidator(as_per_path)] = 1
    seed: Seed = 0
    jitter: Annotated[float, Field(gt=0, lt=0.01)] | None = None
    batch_size: Count | None = None
    dtype: Literal["float64", "float32"] = "float64"
    optimise_each: bool = False

    def conditioning(self) -> dict[str, Any]:
        """The keyword arguments of `condition`."""
        return {"engine": self.chosen_engine(), **self.given("jitter")}
