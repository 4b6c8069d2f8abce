"""A table of new points, read as a run read one of its own data sets."""

import dataclasses
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jsdssim import io
from jsdssim.config import observations, records
from jsdssim.config.data_kinds import DATA_KINDS
from jsdssim.config.keys import REQUIRED, suggest
from jsdssim.config.scope import Scope
from jsdssim.config.sections import TIME_ROLES, ObservationSection
from jsdssim.errors import InputError, JsdssimWarning
from jsdssim.io.source import Source
from jsdssim.io.tables.maps import holds_polygons
from jsdssim.workflow.as_typed import columns_as_typed
from jsdssim.workflow.prediction.stored import Stored

# These keys say which data a run used, and how it weighed them.
_OF_THE_FIT = "name", "file", "values", "synthetic", "hold_out", "where", "every", "start"
_OF_THE_NOISE = "noise", "noise_factor", "noise_floor", "noise_over", "degrees_of_freedom"
_ORDER = {name: rank for rank, name in enumerate(("r", "theta", "phi"))}


@dataclasses.dataclass
class Request:
    """The data to predict. `columns` label them, and `remark` says why nothing was observed."""

    link: observations.Link
    units: str = ""
    columns: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    observed: np.ndarray | None = None
    noise: np.ndarray | None = None
    degrees_of_freedom: float | None = None
    remark: str = ""
    source: str = ""
    others: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    when: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The `time`, `derivative` and `interval` that the data bring with them."""

    def take(self, rows: np.ndarray) -> "Request":
        def of_rows(values: Any) -> Any:
            return values if np.ndim(values) == 0 else np.asarray(values)[rows]

        changes: dict[str, Any] = {
            key: {name: of_rows(own) for name, own in getattr(self, key).items()}
            for key in ("columns", "when")
        }
        changes |= {key: of_rows(getattr(self, key)) for key in ("observed", "noise")}
        others = {name: [own[row] for row in rows] for name, own in self.others.items()}
        return dataclasses.replace(self, link=self.link.take(rows), others=others, **changes)

    def where(self, rows: np.ndarray, chosen: np.ndarray) -> str:
        """How many of some data are chosen, and which is the first."""
        first, count = rows[chosen][0], np.count_nonzero(chosen)
        name = f"line {self.columns['line'][first]} of {self.source}" if self.source else None
        return f"{count:,} of the points (first, {name or f'number {first}'})"


def read_request(
    stored: Stored,
    path: Path | Source,
    like: str | None,
    layer: str | None,
    crs: Any = None,
    has_times: bool = True,
) -> Request:
    """With a `layer`, or if the run had no data, the rows are points of the field itself."""
    if isinstance(path, Path) and not path.is_file():
        raise InputError(f"There is no file {path}.")
    config = stored.config
    table: dict[str, Any] = _table_like(stored, path, like, layer) | {"file": path.name}
    table |= {} if crs is None else {"crs": crs}
    # Probabilities and rates are not compared with the cases or counts behind them.
    of_counts = bool({"probability", "rate"} & set(stored.ensemble))
    table["likelihood"] = "gaussian"
    if not has_times:
        table = _without_times(table)
    groups = config.priors if config else {}
    epochs: Any = {name: section.epochs(name) for name, section in groups.items()}
    epochs = {name: group for name, group in epochs.items() if group}
    grid = stored.grids[next(iter(table.get("layers") or stored.grids))]
    scope = Scope(
        config.folder if config else Path.cwd(), grid, times=stored.times if has_times else None
    )
    scope.in_years = stored.time_units == "year"
    units = config.label("units") if config else stored.label("units")
    scope.units.update({None: units} if isinstance(units, str) else units)

    def gather(table: dict, components: Any = None) -> tuple[ObservationSection, records.Records]:
        section, random = ObservationSection.model_validate(table), np.random.default_rng(0)
        return section, records.gather(section, scope, random, bool(epochs), components, path)

    bare = {key: value for key, value in table.items() if key not in _OF_THE_NOISE}
    bare["columns"] = table.get("columns", {}) | {"noise": False}
    # An interpolation's own table calls the values "value", and the user's as its quantity.
    quantity = config.quantity if config else stored.label("quantity").get(layer, "")
    named = [bare | {"value": quantity}] * (bare.get("value") == "value")
    section = ObservationSection.model_validate(bare)
    known, remark, way = _first(gather, bare, *named)
    if of_counts:
        known, remark = None, ""
    components = records.implied_components(section)
    if (
        known is not None
        and not section.is_side_by_side
        and "component" not in section.constants | section.columns
    ):
        components = list(dict.fromkeys(known.arguments.get("component", ())))
    found = gather(bare, components)[1]
    assert found.lines is not None
    with found.naming_lines():
        link = observations.build_operator(section, found, stored.grids, epochs, scope)
    request = Request(
        link,
        section.data_units(units, stored.time_units),
        _labels(found),
        remark=remark,
        source=path.name,
    )
    if stored.times is not None:
        request.when = {"time": found.time if has_times else None, "interval": found.interval}
        request.when["derivative"] = section.derivative
    factor = section.rules.factor(grid, found.arguments)
    factor = np.ones(()) if factor is None else factor
    if known is not None:
        request.observed = factor * _matched(known, known.value, found)
        if config and not config.transform:
            request.noise = _noise(
                table | {"value": way.get("value")}, gather, scope, found, abs(factor)
            )
            request.degrees_of_freedom = table.get("degrees_of_freedom")
    names = request.columns.get("component", np.zeros(found.lines.size))
    ranks = np.array([_ORDER.get(name, 0) for name in names])
    order = np.lexsort((ranks, found.lines))
    request = request if np.array_equal(order, np.arange(order.size)) else request.take(order)
    used = [*section.named_columns.values(), *np.ravel(np.array(way.get("value"), object))]
    request.others = columns_as_typed(path, request.columns["line"], section.options, used)
    return request


def _table_like(
    stored: Stored, path: Path | Source, like: str | None, layer: str | None
) -> dict[str, Any]:
    """The keys of the data set to follow."""
    sets = stored.config.data_sets if stored.config else {}
    if like is not None and layer is not None:
        raise InputError("like= predicts data, and layer= the field itself. Give one of them.")
    kind = "polygon_average" if holds_polygons(path) else "points"
    if kind != "points" and stored.period:
        raise InputError(
            "The values are angles, which have no plain mean over an area. Give points."
        )
    if kind != "points" and like is None and not any(s.kind == kind for s in sets.values()):
        like = "field"
    if stored.config is None and layer is None and like != "field":
        if like is not None:
            return _of_kind(like, path)
        if stored.ensemble.attrs.get("data") != "points" and _has_heights(path):
            raise InputError(
                f"{path.name} has heights, and the ensemble does not say what was measured there. "
                "Name the kind of data with like=, such as 'magnetic', or 'field' for the field."
            )
    if like is not None and like not in sets and like != "field":
        raise InputError(f"The run has no data set {like!r}. {suggest(like, [*sets, 'field'])}")
    if layer is not None or not sets or (like == "field" and like not in sets):
        layers = [name for name in stored.grids if name is not None]
        if layer not in stored.grids:
            remedy = f"Set layer= to one of {layers}." if layers else "Leave layer= out."
            raise InputError(f"The ensemble has no layer {layer!r}. {remedy}")
        own = {"kind": kind, "value": "value"}
        return own if layer is None else own | {"layers": {layer: 1.0}}
    tables = {name: _portable(section) for name, section in sets.items()}
    if like is None:
        ways = [{k: v for k, v in x.items() if k not in _OF_THE_NOISE} for x in tables.values()]
        if any(way != ways[0] for way in ways):
            raise InputError(
                f"The run's data sets differ in kind or layout. Choose one with like=: "
                f"{', '.join(map(repr, sets))}, or 'field' for the field itself."
            )
    name = like or next(iter(sets))
    wanted = sets[name].rules.arguments
    if not any(
        key.endswith("lat") or key in ("south", "polygons")
        for key in wanted
        if wanted[key] is REQUIRED
    ):
        raise InputError(
            f"Data of the kind {sets[name].kind!r} do not come from positions in a table. Use "
            "like='field', or in Python give predict an operator."
        )
    return tables[name]


def _of_kind(kind: str, path: Path | Source) -> dict[str, Any]:
    """The keys of a table whose columns have the names of the operator's arguments."""
    if kind not in DATA_KINDS:
        raise InputError(f"No kind of data is {kind!r}. {suggest(kind, [*DATA_KINDS, 'field'])}")
    own = DATA_KINDS[kind].arguments.keys() - {"lat", "lon", "radius"}
    return {"kind": kind, "columns": {name: name for name in io.read_table(path) if name in own}}


def _has_heights(path: Path | Source) -> bool:
    names = (str(name).lower() for name in io.read_table(path))
    return any(re.match(r"r\b|r_|rad|alt|height", name) for name in names)


def _portable(section: ObservationSection) -> dict[str, Any]:
    """Its keys without those that hold for the run's own rows alone."""
    table = section.model_dump(exclude_unset=True, serialize_as_any=True)
    own_rows = [key for key, value in section.constants.items() if isinstance(value, list | dict)]
    own_rows += ["noise"] * isinstance(section.noise, list | dict)
    own_rows += ["interval"] * isinstance(section.interval, list | dict)
    own_rows += ["time_error"] + ["time"] * ("time" not in section.named_columns)
    if "time_error" in section.named_columns:
        table["columns"] = {k: v for k, v in section.columns.items() if k != "time_error"}
    for key in (
        *_OF_THE_FIT,
        *own_rows,
        "likelihood",
        "nuisance",
        "nuisance_deviation",
        "lat",
        "lon",
    ):
        table.pop(key, None)
    if section.file is None and "radius" in table:  # The table's own radii come first.
        table["fill"] = {"radius": table.pop("radius")}
    return table


def _without_times(table: dict[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in table.items() if key != "time"}
    for key in table.keys() & {"columns", "units"}:
        kept[key] = {role: own for role, own in table[key].items() if role not in TIME_ROLES}
    return kept


def _first(gather: Any, *tables: dict) -> tuple[records.Records | None, str, dict]:
    """The rows that have values, or else why there are none, and the first way that works."""
    reasons = []
    for table in tables:
        try:
            with warnings.catch_warnings():
                # Rows without a value are still predicted, and the other reading warns of the rest.
                warnings.filterwarnings("ignore", ".*: dropped ", JsdssimWarning)
                return gather(table)[1], "", table
        except InputError as error:
            reasons.append(str(error))
    return None, reasons[0], {}


def _noise(table: dict, gather: Any, scope: Scope, found: records.Records, factor: Any) -> Any:
    """The noise that the run would have given these rows, if the table has what that takes."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JsdssimWarning)
            section, known = gather(table)
        noise = observations.build_noise(section, known, scope)
    except InputError:
        return None
    return factor * _matched(known, noise, found) if noise.any() else None


def _keys(found: records.Records) -> list[tuple]:
    assert found.lines is not None
    names = found.arguments.get("component", found.arguments.get("element", ""))
    names = np.broadcast_to(names, found.lines.shape)
    return list(zip(found.lines.tolist(), names.tolist(), strict=True))


def _matched(known: records.Records, values: Any, wanted: records.Records) -> np.ndarray:
    keys = _keys(known)
    by_key = dict(zip(keys, np.broadcast_to(values, len(keys)).tolist(), strict=True))
    return np.array([by_key.get(key, np.nan) for key in _keys(wanted)], float)


def _labels(found: records.Records) -> dict[str, np.ndarray]:
    assert found.lines is not None
    columns = {"line": found.lines, **found.arguments}
    columns.pop("polygons", None)
    columns |= {} if found.time is None else {"time": found.time}
    return {name: np.broadcast_to(value, found.lines.shape) for name, value in columns.items()}
