"""ICGEM gravity field files, with the time terms of format 1.0 and of format 2.0."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from jsdssim.geometry.grid import EARTH_RADIUS
from jsdssim.io.coefficients.models import Line, Model, ModelText, both_parts, to_float

_NORMALIZATIONS = {"fully_normalized": "4pi", "unnormalized": "unnorm"}
_ERROR_COLUMNS = {"no": 0, "formal": 2, "calibrated": 2, "calibrated_and_formal": 4}
_KINDS = ("gfc", "gfct", "trnd", "acos", "asin")


class _Term(NamedTuple):
    kind: int
    n: float
    m: float
    c: float
    s: float
    start: float
    end: float
    period: float


def is_end_of_head(words: list[str]) -> bool:
    return words[0].lower().startswith("end_of_head")


def is_grid(head: list[Line], end_of_head: int) -> bool:
    """Whether this is a .gdf file of values, which has a header like that of a model."""
    return any(words[0].lower() == "grid_format" for _, words in head[:end_of_head])


def read_gfc(text: ModelText, end_of_head: int) -> Model:
    head, rows = text.lines[:end_of_head], list(filter(_is_record, text.lines[end_of_head + 1 :]))
    # Free text may come first, so of lines that start with one word the last counts.
    header = {words[0].lower(): words[1] for _, words in head if len(words) > 1}
    header.setdefault("gravity_constant", header.get("earth_gravity_constant", ""))
    is_gravity = "topo" not in header.get("product_type", "").lower()
    keys = ("gravity_constant", "radius")
    gm, radius = (_positive(text, header, key) for key in keys) if is_gravity else (None, None)
    degree = _positive(text, header, "max_degree")
    norm = header.get("norm", "fully_normalized").lower()
    if norm not in _NORMALIZATIONS:
        raise text.error(f"norm must be one of {list(_NORMALIZATIONS)}, but is {norm!r}.")
    if not rows:
        raise text.error("it holds no coefficients.")
    intervals = header.get("format", "").lower() == "icgem2.0"
    errors = _ERROR_COLUMNS.get(header.get("errors", "").lower())
    terms = np.array([_term(text, row, intervals, errors) for row in rows])
    kind, start, end, period = terms[:, 0].astype(int), *terms[:, 5:].T
    lines = [line for line, _ in rows]
    n, m = text.indices(terms[:, 1], terms[:, 2], lines)
    text.check_last_number([row for row in rows[-200:] if row[1][0] == rows[-1][1][0]])

    code = n * (n.max() + 1) + m
    base = np.flatnonzero(kind <= 1)
    if intervals:
        base = base[np.unique(code[base], return_index=True)[1]]
    if not base.size:
        raise text.error("it has no gfc or gfct rows.")
    size = int(max(degree, n.max())) + 1
    text.check_complete(*both_parts(n[base], m[base]), 2, int(degree))
    if not intervals:
        reference = dict(zip(code[kind == 1], start[kind == 1], strict=True))
        start[kind > 1] = [reference.get(c, np.nan) for c in code[kind > 1]]
    if (orphans := (kind > 1) & np.isnan(start)).any():
        raise text.error("a time term has no gfct row to give its epoch.", lines[orphans.argmax()])
    peers = np.bincount(m[(n == n[-1]) & (kind > 0)], minlength=m[-1] + 1)
    if kind[-1] > 0 and m[-1] > 1 and peers[m[-1]] < peers[: m[-1]].min() and not text.sparse:
        raise text.error(
            "the last coefficient has fewer time terms than the others. Is the file cut short? "
            "If not, give sparse=True."
        )

    notes: dict[str, str] = {
        key: header[key] for key in ("modelname", "tide_system") if key in header
    }
    origin = _phase_origins(terms) if intervals else None
    notes |= {} if origin is None else {"seasons": "counted from 1 January"}
    lead = np.nan_to_num(0 if origin is None else start - origin)

    def at(epoch: float | None, derivative: int = 0) -> np.ndarray:
        years = np.zeros(len(kind)) if epoch is None else epoch - np.nan_to_num(start)
        turning = 2j * np.pi / period
        wave = turning**derivative * np.exp(turning * (years + lead))
        constant, trend = ((1.0, years), (0.0, 1.0), (0.0, 0.0))[min(derivative, 2)]
        weight = np.choose(kind, [constant, constant, trend, wave.real, wave.imag])
        if intervals and epoch is not None:
            active = (kind == 0) | ((start <= epoch) & (epoch < end))
            if np.setdiff1d(code[kind == 1], code[active & (kind == 1)]).size:
                raise text.error(f"the epoch {epoch:g} is outside the model's intervals.")
            weight = weight * active
        array = np.zeros((2, size, size))
        for part in (0, 1):
            np.add.at(array[part], (n, m), weight * terms[:, 3 + part])
        if is_gravity and not derivative and not (code[base] == 0).any():
            array[0, 0, 0] = 1.0
        return array

    timed = intervals and (kind == 1).any()
    starts = np.unique(start[kind == 1])
    return Model(
        "ICGEM",
        size - 1,
        at,
        tuple(starts) if len(starts) == 1 else (),
        (starts[0], end[kind == 1].max()) if timed else None,
        bool(timed),
        radius / 1000 if radius else EARTH_RADIUS,
        gm,
        _NORMALIZATIONS[norm],
        notes,
        "gravity" if is_gravity else "surface",
        has_radius=is_gravity,
        derived=at if (kind > 1).any() else None,
    )


def _is_record(row: Line) -> bool:
    """Any other line is a comment. A misspelt keyword before numbers is a record, and an error."""
    key, *words = row[1]
    return key.lower() in (*_KINDS, "dot") or _count_numbers(row[1]) + _count_numbers(words) >= 4


def _count_numbers(words: list[str]) -> int:
    """How many there are before a remark starts."""
    return next((i for i, word in enumerate(words) if np.isnan(to_float(word))), len(words))


def _phase_origins(terms: np.ndarray) -> np.ndarray | None:
    """Where waves start, if the file shows that it is on 1 January and not with each interval.

    EIGEN-6S4 repeats amplitudes in intervals that start in mid-year. Counted from each start, as
    the format prescribes, its seasons would jump.
    """
    waves = terms[(terms[:, 0] > 2) & terms[:, 3:5].any(axis=1)]
    _, first, wave = np.unique(
        waves[:, [0, 1, 2, 3, 4, 7]], axis=0, return_index=True, return_inverse=True
    )
    cycles = (waves[:, 5] - waves[first[wave.ravel()], 5]) / waves[:, 7]
    if not (abs(cycles - cycles.round()) > 0.01).any():
        return None
    is_seasonal = np.isclose(1 / terms[:, 7], np.round(1 / terms[:, 7]))
    return np.where(is_seasonal, np.floor(terms[:, 5]), terms[:, 5])


def _positive(text: ModelText, header: dict[str, str], key: str) -> float:
    value = to_float(header.get(key, ""))
    if not 0 < value < np.inf:
        raise text.error(f"the header must give {key} as a positive number.")
    return value


def _term(text: ModelText, row: Line, intervals: bool, errors: int | None) -> _Term:
    line, (key, *words) = row
    key = "trnd" if key.lower() == "dot" else key.lower()
    if key not in _KINDS:
        raise text.error(f"a row must start with one of {', '.join(_KINDS)}.", line)
    periodic = key in ("acos", "asin")
    dates = 0 if key == "gfc" else 2 if intervals else int(key == "gfct")
    # A row may end in a remark, which starts neither as a number does nor within the first four.
    ends = (i for i, word in enumerate(words[4:], 4) if not re.match(r"[-+.]*\d", word))
    words = words[: next(ends, None)]
    spare = len(words) - 4 - dates - periodic
    if spare not in (0, 2, 4) or spare < (errors or 0):
        raise text.wrong_width(line, len(words), 4 + dates + periodic + (errors or 0))
    period = text.floats(line, [words.pop()])[0] if periodic else 1.0
    if period <= 0:
        raise text.error("the period must be positive.", line)
    years = [_year(text, line, word) for word in words[len(words) - dates :]]
    start, end = (*years, np.nan, np.nan)[:2]
    n, m, c, s = text.floats(line, words[:4])
    return _Term(_KINDS.index(key), n, m, c, s, start, end, period)


def _year(text: ModelText, line: int, word: str) -> float:
    """The decimal year of ``yyyymmdd`` or ``yyyymmdd.hhmm``."""
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(?:\.(\d*))?", word):
        year, month, day = (int(part) for part in match.groups()[:3])
        clock = (match[4] or "").ljust(4, "0")
        try:
            start = datetime.datetime(year, 1, 1)
            elapsed = datetime.datetime(year, month, day) - start
            elapsed += datetime.timedelta(hours=int(clock[:2]), minutes=int(clock[2:4]))
            return year + elapsed / (start.replace(year + 1) - start)
        except ValueError:
            pass
    raise text.error(f"{word[:20]!r} is not a date of the form yyyymmdd.", line)
