"""The columns of one set of observations, from its file, its keys or a synthetic survey."""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jsdssim import io, synthetic
from jsdssim._checks.arrays import as_host_floats
from jsdssim._checks.missing import warn_of_codes
from jsdssim._checks.times import dates_as_years
from jsdssim.config import files, kinds
from jsdssim.config.elements import OWN_ROLES, read_side_by_side
from jsdssim.config.keys import REQUIRED, listed, located, require_known
from jsdssim.config.scope import Scope
from jsdssim.config.sections import (
    MEANING_KEYS,
    TIME_ROLES,
    TIMING_KEYS,
    Column,
    ObservationSection,
    Weight,
)
from jsdssim.config.units import convert_columns
from jsdssim.errors import ConfigError, FileFormatError, InputError
from jsdssim.io.source import Source, warn

if TYPE_CHECKING:
    import xarray as xr

_READERS_ROLES = ("lat", "colatitude", "lon", "radius", "altitude", *"xyz", *TIME_ROLES)
_READERS_ROLES += ("value", "noise")
_NUMBERED = re.compile(r"entry (\d+) is .* of (\d+) fail|^(?:Path|Cap|Cell|Polygon) (\d+) ")
_COMPONENTS = ("r", "theta", "phi")


@dataclasses.dataclass
class Records:
    """`arguments` are the operator's. `others` holds further columns as the config names them."""

    arguments: dict[str, Any]
    value: np.ndarray | None = None
    noise: np.ndarray | None = None
    time: np.ndarray | None = None
    others: dict[Column, np.ndarray] = dataclasses.field(default_factory=dict)
    lines: np.ndarray | None = None
    is_geodetic: bool = False
    source: str = ""
    time_error: Any = None
    interval: Any = None
    outcomes: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @contextlib.contextmanager
    def naming_lines(self) -> Iterator[None]:
        """An error about the datum of some number also gives its line in the file."""
        try:
            yield
        except InputError as error:
            found = _NUMBERED.search(str(error))
            if found and self.lines is not None and found[2] in (None, str(self.lines.size)):
                line = self.lines[int(found[1] or found[3])]
                error.args = (f"{error} That is line {line} of {self.source}.",)
            raise

    def years(self) -> np.ndarray:
        """The times as decimal years."""
        if self.time is None or self.time.dtype.kind != "M" or np.isnat(self.time).any():
            raise ConfigError(
                "every datum needs a date here. Name its column in columns = { time = ... }, and "
                'for plain numbers their unit in units = { time = "year" }.'
            )
        return dates_as_years(self.time)

    def timing(self, derivative: int) -> dict[str, Any]:
        """The arguments of `Observations` for a field in time."""
        if self.time is None:
            raise ConfigError(
                "the field is in time, so every datum needs one. Give the key time: a number, a "
                "date, or the name of a column."
            )
        found = {"time": dates_as_years(self.time), "derivative": derivative}
        return found | {"time_error": self.time_error, "interval": self.interval}


def gather(
    section: ObservationSection,
    scope: Scope,
    random: np.random.Generator,
    in_time: bool,
    components: Sequence[str] | None = None,
    source: Path | Source | None = None,
) -> Records:
    """All that the operator needs, and the values unless they are to be made from the truth.

    `in_time` says that the prior has layers at epochs. With `components`, a file's values are not
    read, and each of its rows stands for those components, or for one datum if there are none.
    A `source` stands in for the section's file.
    """
    wanted = section.rules.arguments
    keys = {k: v for k, v in section.given(*TIMING_KEYS).items() if k not in section.named_columns}
    if section.file is not None:
        weights = (section.layers or {}).values()
        dated = any(isinstance(weight, Weight) and weight.column is None for weight in weights)
        dated |= in_time and section.layers is None
        dated |= scope.times is not None and "time" not in keys
        path = source or files.find(section.file, scope.folder)
        with warnings.catch_warnings():
            if scope.times is not None:  # Plain numbers are then in the covariance's unit.
                warnings.filterwarnings("ignore", ".*which are ambiguous as dates")
            records = _read(section, path, scope, dated, components)
    else:
        places = _survey(section, scope, random) if section.synthetic else {}
        records = Records({name: places[name] for name in places if name in wanted})
        with located("values"):
            records.value = kinds.build_argument("values", section.values, scope)
            if records.value is not None:
                warn_of_codes("values", as_host_floats("values", records.value), always=True)
    for name, value in keys.items():
        with located(name):
            value = np.asarray(kinds.build_argument("", value, scope))
            setattr(records, name, value.astype("M8[us]") if value.dtype.kind == "U" else value)
    for name, value in section.constants.items():
        with located(name):
            given = {name: value} if name == "function" else value
            records.arguments[name] = kinds.build_argument(name, given, scope)
    for name, default in wanted.items():
        if default is REQUIRED and name not in records.arguments:
            raise ConfigError(
                f"the kind {section.kind!r} needs {name}. Give it as a key, or name its column "
                f"in columns = {{ {name} = ... }}."
            )
    return records


def _survey(section: ObservationSection, scope: Scope, random: np.random.Generator) -> dict:
    plan = section.synthetic
    if plan is None or plan.count is None:
        return {}
    if plan.places == "orbit":
        orbit = plan.given("altitude", "inclination", "final_altitude")
        return synthetic.orbit(random, plan.count, **orbit)
    if plan.places == "random":
        return synthetic.scattered(random, plan.count)
    if plan.count > scope.grid.size:
        raise ConfigError(
            f"synthetic.count is {plan.count}, but there are {scope.grid.size} nodes."
        )
    nodes = np.sort(random.choice(scope.grid.size, plan.count, replace=False))
    return {"lat": np.asarray(scope.grid.lat)[nodes], "lon": np.asarray(scope.grid.lon)[nodes]}


def _read(
    section: ObservationSection,
    path: Path | Source,
    scope: Scope,
    dated: bool,
    components: Sequence[str] | None,
) -> Records:
    wanted = section.rules.arguments
    columns: dict[str, Any] = dict(section.named_columns)
    if section.value is not None and columns.setdefault("value", section.value) != section.value:
        raise ConfigError("value and columns.value differ. Give one of them.")
    others = {f"other {i}": column for i, column in enumerate(_other_columns(section))}
    if not dated and not set(TIME_ROLES) & {*columns, *(section.units or {})}:
        columns.setdefault("time", False)  # A column that is not needed should raise no question.
    has_values = components is None and (section.synthetic is None or "value" in columns)
    has_places = wanted.get("lat") is REQUIRED and "lat" not in section.constants
    if components is not None:
        columns |= {"value": False, "noise": False}
    units: dict[str, str] = {}
    if has_places and (has_values or components is not None):
        own = set(_READERS_ROLES) - (set(wanted) - {"lat", "lon", "radius"})
        if is_wide := section.is_side_by_side and components is None:
            own |= set(filter(OWN_ROLES.fullmatch, columns))
            if scope.times is None:
                columns["time_error"] = False
            own.add("time_error")
        elif section.is_side_by_side:
            columns = {k: v for k, v in columns.items() if not OWN_ROLES.fullmatch(k)}
        rest = {role: columns.pop(role) for role in list(columns) if role not in own}
        with warnings.catch_warnings():
            if section.where:  # `_chosen` counts those that matter.
                warnings.filterwarnings("ignore", ".*: dropped ")
            if is_wide:
                table = read_side_by_side(section, path, columns, scope)
            else:
                table, units = _read_places(section, path, columns, components)
        if rest := {role: column for role, column in (rest | others).items() if column}:
            further = io.read_table(path, rest, **section.options)
            table, units = table.join(further), units | further.attrs["units"]
    else:
        unusable = [key for key in MEANING_KEYS if key != "units" and getattr(section, key)]
        unusable += ["crs"] * bool(section.crs and not {"lat", "polygons"} & wanted.keys())
        unusable += [role for role in (*"xyz", *TIME_ROLES[1:]) if role in columns.keys() - wanted]
        if unusable:
            raise ConfigError(f"{unusable[0]} is only for files with a position and a value a row.")
        needed = [name for name, default in wanted.items() if default is REQUIRED]
        needed += ["value"] * has_values + ["time"] * dated
        roles = {name: name for name in needed if name not in section.constants} | columns | others
        table = io.read_table(path, {r: c for r, c in roles.items() if c}, **section.options)
        units = table.attrs["units"] | (section.units or {})
        with located("units"):
            require_known(section.units or {}, set(table) - set(TIME_ROLES), "role")
    if section.where:
        with located("where"):
            table = _chosen(table, section, path)
    if section.every > 1:
        table = table[table.index.isin(table.index.unique()[:: section.every])]
    # A gap in the noise or the time is no reason to lose a value unasked: it is an error later.
    needed_now = table.drop(columns=["noise", *TIMING_KEYS], errors="ignore")
    kept = files.complete_rows(needed_now, path).index
    is_kept = table.index.isin(kept)
    found = {role: table[role].to_numpy()[is_kept] for role in table}
    convert_columns(section, found, units, path.name, scope)
    return Records(
        {name: found[name] for name in wanted if name in found},
        found.get("value"),
        found.get("noise"),
        found.get("time"),
        {column: found[role] for role, column in others.items()},
        table.index.to_numpy()[is_kept],
        "geodetic_lat" in table,
        path.name,
        found.get("time_error"),
        found.get("interval"),
        {name: found[name] for name in ("censored", "label") if name in found},
    )


def _chosen(table: Any, section: ObservationSection, path: Path | Source) -> Any:
    """The rows that have each value, or lie in each range, of the key `where`."""
    named = {key: int(key) if key.isdigit() else key for key in section.where}
    columns = io.read_table(path, named, **section.options)
    for key, wanted in section.where.items():
        columns = columns[_matches(columns[key], wanted)]
    if (table := table[table.index.isin(columns.index)]).empty:
        raise ConfigError(f"no complete row of {path.name} has {section.where}.")
    if (lost := columns.index.difference(table.index)).size:
        warn(
            f"{path.name}: dropped {lost.size:,} of the {len(columns):,} chosen rows, for a gap in "
            f"the position or the value (first, line {lost[0]})."
        )
    return table


def _matches(column: Any, wanted: Any) -> np.ndarray:
    """A column of dates is matched by dates or by decimal years."""
    ends, values = listed(wanted), column.to_numpy()
    holds = {"M": "dates"} | dict.fromkeys("iuf", "numbers")
    if (kind := holds.get(values.dtype.kind, "text")) == "dates":
        ends, values = list(map(dates_as_years, ends)), dates_as_years(values)
    elif kind == "text" and isinstance(wanted, str):
        return (column == wanted).to_numpy()
    if kind == "text" or any(isinstance(end, str) for end in ends):
        raise ConfigError(
            f"the column {column.name!r} holds {kind}, which {wanted!r} cannot match."
        )
    return (ends[0] <= values) & (values <= ends[-1])


def _read_places(
    section: ObservationSection,
    path: Path | Source,
    columns: dict[str, Any],
    components: Sequence[str] | None,
) -> tuple[Any, dict[str, str]]:
    """A DataFrame of the columns that `io.read_observations` knows by name, and their units."""
    import pandas as pd

    from jsdssim.io.tables.vectors import COMPONENTS, NotVectorsError

    wanted = section.rules.arguments
    if section.noise is not None:
        columns["noise"] = False
    if "radius" not in wanted or "radius" in section.constants:
        columns["radius"] = False

    if components is not None:
        options = section.options | section.given("ellipsoid")
        for key, given in section.given("units", "fill").items():
            roles = given.keys() - {"value", "noise"}
            options[key] = {role: given[role] for role in roles if not OWN_ROLES.fullmatch(role)}
        table = io.read_observations(path, None, columns, keep=[], **options).to_dataframe()
        table = table.set_index("line")
        role = "element" if section.is_side_by_side else "component"
        return pd.concat([table.assign(**{role: name}) for name in components] or [table]), {}

    keys = section.likelihood
    kept = [] if keys is None else keys.columns

    def read(component: str | None) -> "xr.Dataset":
        options = section.options | section.given(*MEANING_KEYS)
        options["outcomes"] = section.rules.are_values if keys is None else keys.kind != "gaussian"
        return io.read_observations(path, None, columns, keep=kept, component=component, **options)

    asked = section.constants.get("component")
    try:
        data = read(asked if isinstance(asked, str) and asked in COMPONENTS else None)
    except NotVectorsError:
        data = read(None)
    units = {role: data[role].attrs.get("units", "") for role in ("value", "noise") if role in data}
    if data["value"].ndim > 1:
        if asked is not None or "component" not in wanted or "component" in section.columns:
            raise FileFormatError(
                f"The values in {path.name} are vectors. {section.rules.if_vectors}"
            )
        if "frame" not in data.attrs and "nec" not in data.attrs["value_column"].lower():
            raise FileFormatError(f'Give the frame of the vectors in {path.name}: frame = "ned".')
        parts = []
        for name in _COMPONENTS:
            part = data.isel(component=COMPONENTS[name][0]).to_dataframe().set_index("line")
            parts.append(part.assign(value=COMPONENTS[name][1] * part["value"], component=name))
        return pd.concat(parts), units

    table = data.to_dataframe().set_index("line")
    if (found := data.attrs.get("component")) is not None:
        table["component"] = found
    elif "geodetic_lat" in data and "component" in wanted and asked not in ("phi", "east"):
        raise FileFormatError(
            f"{path.name} is geodetic, and one column cannot be turned to the geocentric frame. "
            'Give the whole vector, as in value = ["X", "Y", "Z"], or ellipsoid = false.'
        )
    return table, units


def _other_columns(section: ObservationSection) -> list[Column]:
    weights = [w.column for w in (section.layers or {}).values() if isinstance(w, Weight)]
    nuisance = [section.nuisance.offset_by, *section.nuisance.columns] if section.nuisance else []
    named = *weights, *nuisance, section.noise_over, *getattr(section.likelihood, "columns", ())
    return [column for column in named if column is not None]


def implied_components(section: ObservationSection) -> Sequence[str]:
    """The components that a row of the section's file stands for, by the name of its values."""
    from jsdssim.io.tables.vectors import _SHORT_NAMES

    if section.is_side_by_side:
        return section.elements or ("D", "I", "F")
    own = section.constants.keys() | section.columns.keys()
    if "component" not in section.rules.arguments or "component" in own:
        return ()
    value = section.value or section.columns.get("value")
    start, _, end = str(value).lower().rpartition("_")
    if isinstance(value, str) and start and end in _SHORT_NAMES and "," not in value:
        return [_SHORT_NAMES[end]]
    is_vector = isinstance(value, list) or re.search(r",|^b$|nec", str(value).lower())
    return _COMPONENTS if is_vector or section.frame else ()
