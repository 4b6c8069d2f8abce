"""A whole config: reading it, changing it and writing it back."""

import datetime
import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, overload

import numpy as np
from pydantic import Field, PrivateAttr, ValidationError, model_validator

from jsdssim._checks.limits import check_limit
from jsdssim.config import files
from jsdssim.config.fit import FitSection
from jsdssim.config.keys import OneOrMore, Section, explain, located, require_known
from jsdssim.config.sections import (
    TIMING_KEYS,
    ColourMap,
    GridSection,
    LayerSection,
    Name,
    ObservationSection,
    ObservationSets,
    PriorSection,
    Simulation,
)
from jsdssim.config.sources import Truth
from jsdssim.config.text import parse
from jsdssim.config.times import epochs_of
from jsdssim.errors import ConfigError
from jsdssim.io.source import read_text

FORMAT_VERSION = 1

End = Annotated[float, Field(allow_inf_nan=True)]


class Config(Section):
    """The checked content of a config. Make one with `read` or `from_dict`."""

    format_version: Literal[1] = 1
    title: str = ""
    notes: list[str] = Field(default_factory=list)
    quantity: str = ""
    units: str = ""
    cmap: ColourMap | None = None
    coastlines: bool = True
    exceed: Annotated[list[float], OneOrMore, Field(max_length=12)] = Field(default_factory=list)
    cell_means: Annotated[int, Field(ge=1, le=16)] | None = None
    export: list[str] = Field(default_factory=list)
    transform: Literal["log", "logit", "normal_scores"] | None = None
    limits: Annotated[list[End], Field(min_length=2, max_length=2)] | None = None
    period: Annotated[float, Field(gt=0)] | None = None
    grid: GridSection | None = None
    prior: PriorSection | None = None
    layers: dict[Name, LayerSection] = Field(default_factory=dict)
    truth: Truth | None = None
    observations: ObservationSets = Field(default_factory=list)
    simulation: Simulation = Field(default_factory=Simulation)
    fit: FitSection | None = None

    _folder: Path = PrivateAttr(default_factory=Path.cwd)
    _source: Path | None = PrivateAttr(default=None)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Config":
        """Read a TOML file, whose paths are relative to its own folder."""
        path = Path(path)
        content = read_text(path)
        try:
            config = cls.from_dict(parse(content), path.parent)
        except ConfigError as error:
            raise ConfigError(f"{path}: {error}") from None
        config._source = path.absolute()
        return config

    @classmethod
    def from_dict(cls, table: Mapping[str, Any], folder: str | os.PathLike[str] = ".") -> "Config":
        """A config from nested dicts, with paths relative to `folder`. None leaves a key out."""
        version = table.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise ConfigError(
                f"format_version is {version}, but this jsdssim reads up to {FORMAT_VERSION}. "
                "Upgrade jsdssim."
            )
        try:
            config = cls.model_validate(_plain(table))
        except ValidationError as error:
            raise ConfigError(explain(error)) from None
        check_limit("realizations", config.simulation.realizations, "simulation.realizations")
        config._folder = Path(folder).absolute()
        return config

    @property
    def folder(self) -> Path:
        """The folder that the config's paths are relative to."""
        return self._folder

    @property
    def layer_names(self) -> list[str]:
        """The names of all layers, in the order of their nodes; empty without layers."""
        own = (s.member_names(name).values() or [name or ""] for name, s in self.priors.items())
        return [name for names in own for name in names if name]

    @property
    def priors(self) -> dict[str | None, PriorSection]:
        """The table `[prior]` under the name None, or each of `[layers]` under its own."""
        return dict(self.layers.items()) if self.prior is None else {None: self.prior}

    @property
    def times(self) -> np.ndarray | None:
        """The epochs of a field in time, which all layers share. Dates are decimal years."""
        each = [epochs_of(s.times) for s in self.priors.values() if s.times is not None]
        if not all(np.array_equal(own, each[0]) for own in each):
            raise ConfigError("the layers share their times. Give them in one layer, or alike.")
        return each[0] if each else None

    @property
    def data_sets(self) -> dict[str, ObservationSection]:
        """The tables `[[observations]]` by name. One that has none is called by its kind."""
        found: dict[str, ObservationSection] = {}
        for number, section in enumerate(self.observations, 1):
            name = section.name or section.kind.replace("_", " ")
            while name in found:
                name = f"{name} ({number})"
            found[name] = section
        return found

    @overload
    def label(self, key: Literal["quantity", "units"]) -> str | dict[str, str]: ...

    @overload
    def label(self, key: Literal["cmap"]) -> str | dict[str, str | None] | None: ...

    def label(self, key: str) -> str | Mapping[str, str | None] | None:
        """The field's quantity, units or colour map, or a dict of each layer's by name."""
        common = getattr(self, key)
        own = [getattr(member, key) for member in self.prior.members.values()] if self.prior else []
        for layer in self.layers.values():
            members = [getattr(member, key) for member in layer.members.values()] or [""]
            own += [text or getattr(layer, key) for text in members]
        return {n: text or common for n, text in zip(self.layer_names, own, strict=True)} or common

    def to_dict(self, folder: str | os.PathLike[str] | None = None) -> dict[str, Any]:
        """The keys that were given, with paths rebased to `folder` if one is named."""
        table = self.model_dump(exclude_unset=True, serialize_as_any=True)
        if folder is None:
            return table
        return files.with_files(table, lambda name: files.rebased(name, self.folder, Path(folder)))

    def to_toml(self, folder: str | os.PathLike[str] | None = None) -> str:
        """The text of a config file that is to lie in `folder`."""
        import tomli_w

        return tomli_w.dumps({"format_version": FORMAT_VERSION, **self.to_dict(folder)})

    def updated(self, changes: Mapping[str, Any]) -> "Config":
        """A copy with new values, as in `{"simulation.seed": 3, "observations.0.noise": 5.0}`."""
        table = self.to_dict()
        for key, value in changes.items():
            *parents, last = key.split(".")
            inner: Any = table
            for name in parents:
                inner = inner[int(name)] if isinstance(inner, list) else inner.setdefault(name, {})
            inner[int(last) if isinstance(inner, list) else last] = value
        config = self.from_dict(table, self.folder)
        config._source = self._source
        return config

    def file_names(self) -> list[str]:
        """The files that the config names, as it spells them."""
        names: dict[str, str] = {}
        files.with_files(self.to_dict(), lambda name: names.setdefault(name, name))
        return list(names)

    def inputs(self) -> dict[str, str]:
        """The SHA-256 of each of those files."""
        return {name: files.digest(files.find(name, self.folder)) for name in self.file_names()}

    def paths(self) -> list[Path]:
        """Where those files lie, and the config's own file if it was read from one."""
        found = [files.find(name, self.folder) for name in self.file_names()]
        return [*found, self._source] if self._source else found

    def fingerprint(self) -> str:
        """A digest of the settings and the files' content, which is the same in every release."""
        # Without defaults, so that a key which a later release adds changes nothing.
        table = self.model_dump(exclude_defaults=True, serialize_as_any=True)
        table.setdefault("simulation", {}).pop("batch_size", None)
        content = files.with_files(table, self.inputs().__getitem__)
        text = json.dumps([content, files.module_digests(table), self.layer_names], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.prior is not None and self.layers:
            raise ConfigError("give [prior] or [layers.NAME] tables, not both.")
        if self.prior is None and not self.layers:
            raise ConfigError("the table [prior] is missing.")
        if self.grid is None and not (self.layers and all(x.grid for x in self.layers.values())):
            raise ConfigError("the table [grid] is missing.")
        if self.period and (self.transform or self.limits or self.cell_means or self.exceed):
            raise ConfigError("period excludes transform, limits, cell_means and exceed.")
        if self.period and self.truth is not None:
            raise ConfigError("period is for measured angles, so it excludes a truth.")
        if self.transform == "logit" and self.limits is None:
            raise ConfigError("transform = 'logit' needs the key 'limits', such as [0, 100].")
        if (keys := [key for key in ("transform", "limits", "period") if getattr(self, key)]) and (
            self.layer_names or not all(data.rules.are_values for data in self.observations)
        ):
            raise ConfigError(
                f"{keys[0]} is for point data without layers, since it would make other data "
                "non-linear. For those, use method = 'copula' in [prior]."
            )
        for number, data in enumerate(self.observations, 1):
            with located(f"observations[{number}]"):
                if data.synthetic and self.truth is None:
                    raise ConfigError("synthetic data need a [truth] table.")
                if data.layers and not self.layer_names:
                    raise ConfigError("layers are named, but the prior has none.")
                require_known(data.layers or {}, self.layer_names, "layer")
        if self.cell_means and self.truth is not None:
            raise ConfigError("a truth holds point values, so it excludes cell_means.")
        if self.exceed and self.layer_names:
            raise ConfigError("exceed needs one field. For layers, use diagnostics.exceedance.")
        for name in self.export:
            with located("export"):
                _check_export(name, bool(self.layer_names))
        return self

    @model_validator(mode="after")
    def _check_time(self) -> Self:
        own = [section for section in self.priors.values() if section.node_times is not None]
        if own and (self.times is not None or any(section.members for section in own)):
            raise ConfigError("node_times takes no times and no members. Leave one of them out.")
        if own and any(section.node_times != own[0].node_times for section in self.priors.values()):
            raise ConfigError("all layers need the same node_times.")
        if self.times is None and not own:
            for number, data in enumerate(self.observations, 1):
                keys = [*data.given(*TIMING_KEYS), *["derivative"] * data.derivative]
                if keys := keys + [key for key in TIMING_KEYS[1:] if data.columns.get(key)]:
                    raise ConfigError(
                        f"observations[{number}]: {keys[0]} is for a field in time. Give the prior "
                        "its times, and a covariance of the kind evolving or metric."
                    )
            return self
        keys = [key for key in ("cell_means", "truth") if getattr(self, key) is not None]
        for name, section in self.priors.items():
            keys += [f"method = {section.method!r}"] * (section.method in ("copula", "patterns"))
            keys += ["members with an epoch"] * bool(section.epochs(name))
        for data in self.observations if self.transform or self.limits else ():
            if data.derivative or data.interval is not None or data.columns.get("interval"):
                keys.append("rates or means over an interval with a transform or limits")
        if keys:
            raise ConfigError(f"a field with times cannot take {keys[0]}. Leave one of them out.")
        return self


def _check_export(name: str, layered: bool) -> None:
    from jsdssim.io.ensemble.export import SUFFIXES
    from jsdssim.io.ensemble.store import FILE_NAME

    known = SUFFIXES["csv"] if layered else sum(SUFFIXES.values(), ())
    if not re.fullmatch(r"\w[\w.-]*", name) or name.lower() == FILE_NAME:
        raise ConfigError(f"{name!r} must be a file's name without a folder, and not {FILE_NAME}.")
    if Path(name).suffix.lower() not in known:
        remedy = " For one layer in another format, use `jsdssim export --layer`." * layered
        raise ConfigError(f"{name!r} must end in {' or '.join(known)}.{remedy}")


def _plain(value: Any) -> Any:
    """What TOML would hold, from the arrays, tuples and paths that code may give."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "M":
        value = np.asarray(value, "M8[us]")
    if isinstance(value, datetime.datetime) and value.tzinfo:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, datetime.date):
        return value.isoformat()
    return Path(value).as_posix() if isinstance(value, os.PathLike) else value
