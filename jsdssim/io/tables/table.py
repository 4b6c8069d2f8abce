"""One view of a table in any format: named columns whose cells are loaded on demand."""

import dataclasses
import functools
import numbers as abstract
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np

from jsdssim.errors import FileFormatError, InputError
from jsdssim.io import names, numbers
from jsdssim.io.source import GUESSED_ENCODING, listing, warn


class TableOptions(TypedDict, total=False):
    """Settings for what a file leaves open. `read_table` describes them."""

    encoding: str | None
    separator: str | None
    decimal: str | None
    skip: int | None
    missing: float | Sequence[float] | None
    day_first: bool | None
    date_format: str | None
    first_year: int | None
    sheet: str | int | None
    member: str | None
    quality: Literal["good", "usable", "any"] | None
    crs: Any


class Cells(NamedTuple):
    """Some columns of a table, with the line or record number of each row."""

    columns: dict[int, np.ndarray]
    lines: np.ndarray
    dropped: dict[str, list[int]]


Verdict = Literal["absent", "bad", "doubtful"]


class Scheme(NamedTuple):
    """The codes of a flag that give each verdict, or the masks of its bits and their patterns."""

    codes: Mapping[Verdict, Sequence[str]]
    bits: Mapping[Verdict, Sequence[tuple[int, int]]] = {}


@dataclasses.dataclass
class Table:
    """A table whose layout is known. `sample` holds the first cells of each column.

    The other fields are what its format says, by the index of a column: `codes` for gaps beyond
    the whole table's `missing`, `remarks` in words, the `flags` that judge it, and a flag's
    `schemes`. `roles` are the columns that the format fixes, and `linked` those that go with one
    value. `labels`, such as an index, are not guessed to be the value. `preamble` is the text above
    the table, and `crs` its coordinate reference system.
    """

    source: str
    names: list[str]
    units: list[str]
    sample: list[np.ndarray]
    load: Callable[[Sequence[int]], Cells]
    notes: dict[str, str]
    options: TableOptions
    missing: list[float] = dataclasses.field(default_factory=list)
    marks: set[str] = dataclasses.field(default_factory=set)
    dimensions: list[dict[str, int]] | None = None
    row: str = "line"
    preamble: str = ""
    remarks: dict[int, str] = dataclasses.field(default_factory=dict)
    codes: dict[int, list[float]] = dataclasses.field(default_factory=dict)
    flags: dict[int, list[int]] = dataclasses.field(default_factory=dict)
    schemes: dict[int, Scheme] = dataclasses.field(default_factory=dict)
    roles: dict[str, int] = dataclasses.field(default_factory=dict)
    linked: dict[int, dict[str, int]] = dataclasses.field(default_factory=dict)
    crs: Any = None
    warned: set[int] = dataclasses.field(default_factory=set)
    labels: set[int] = dataclasses.field(default_factory=set)

    def __post_init__(self) -> None:
        self.width = len(self.names)  # Without the columns that `add` derives.

    @functools.cached_property
    def stems(self) -> list[str]:
        return [names.stem(name) for name in self.names]

    @functools.cached_property
    def by_stem(self) -> dict[str, int]:
        return {stem: column for column, stem in enumerate(self.stems)}

    def candidates(self, role: str) -> list[int]:
        if role == "colatitude" and "lat" in self.roles:
            return []
        return [self.roles[role]] if role in self.roles else names.candidates(role, self.stems)

    def add(
        self, name: str, unit: str, needs: Sequence[int], make: Callable[..., np.ndarray]
    ) -> int:
        """Append a label that `make` derives from the cells of the columns that it `needs`."""
        new, load = len(self.names), self.load

        def extended(wanted: Sequence[int]) -> Cells:
            if new not in wanted:
                return load(wanted)
            cells = load(list(dict.fromkeys([*(i for i in wanted if i != new), *needs])))
            return cells._replace(columns=cells.columns | {new: make(cells)})

        self.load = extended
        self.stems.append(names.stem(name))
        self.names.append(name)
        self.units.append(unit)
        self.sample.append(np.empty(0))
        self.labels.add(new)
        if self.dimensions is not None:
            self.dimensions.append({k: n for i in needs for k, n in self.dimensions[i].items()})
        return new

    @property
    def is_vires(self) -> bool:
        return {"timestamp", "latitude", "longitude", "radius"} <= self.by_stem.keys()

    def where(self, column: int) -> str:
        return f"{self.source}, column {self.names[column]!r}"

    def said_of(self, column: int) -> str:
        """All that the file says of a column, as a key."""
        words = (self.stems[column], self.names[column], self.units[column])
        return names.key(" ".join((*words, self.remarks.get(column, ""))))

    def matches(self, name: str) -> list[int]:
        """The columns called `name`: exactly, or apart from case, a unit, or a description."""

        def joined(text: str) -> str:
            return names.key(text).replace("_", "")

        for ours, theirs in (
            (str, str),
            (names.key, names.key),
            (names.stem, names.key),
            (lambda known: joined(names.stem(known)), joined),
        ):
            wanted = theirs(name)
            if found := [i for i, known in enumerate(self.names) if ours(known) == wanted]:
                return found
        return [i for i, stem in enumerate(self.stems) if stem and stem == names.key(name)]

    def find(self, column: str | int) -> int:
        """The index of a column given by name or by number from 1."""
        if isinstance(column, str):
            found = [self.roles[column]] if column in self.roles else self.matches(column)
            if not found and column in ("lat", "lon"):
                found = names.candidates(column, self.stems)
            if not found and not column.isdecimal():
                start = [column.casefold()]
                found = [i for i, n in enumerate(self.names) if n.casefold().split()[:1] == start]
            if len(found) == 1:
                return found[0]
            if found:
                raise FileFormatError(
                    f"{self.source} has several columns called {column!r}. Give the number of "
                    f"one: {', '.join(str(i + 1) for i in found)}."
                )
            if not (column.isdecimal() and len(column) < 9):
                guessed = self.notes.get("encoding") == GUESSED_ENCODING
                raise FileFormatError(
                    f"{self.source} has no column {column!r}. It has {listing(self.names)}."
                    + (" It is not UTF-8: if these are garbled, give encoding=." if guessed else "")
                )
            column = int(column)
        if not _is_whole(column) or not 1 <= column <= len(self.names):
            raise FileFormatError(
                f"{self.source} has no column {column!r}. Give a name, or a number from 1 to "
                f"{len(self.names)}."
            )
        return int(column) - 1

    def is_numeric(self, column: int) -> bool:
        cells = self.sample[column]
        if cells.dtype != numbers.TEXT:
            return cells.dtype.kind == "f"
        filled = [cell for cell in cells.tolist() if not numbers.is_missing(cell)]
        return 2 * sum(map(numbers.is_number, filled)) > len(filled)

    def is_vector(self, column: int) -> bool:
        cells = self.sample[column]
        if cells.dtype == numbers.TEXT:
            return numbers.to_vectors(cells) is not None
        return cells.ndim == 2

    def vector_size(self, column: int, cells: np.ndarray) -> int:
        return self.floats(column, cells[:1000])[0].shape[-1]

    def floats(
        self, column: int, cells: np.ndarray, is_angle: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cells as numbers or vectors, NaN where missing, and a mask of other text."""
        unreadable = np.zeros(len(cells), bool)
        if cells.dtype.kind == "M":
            raise FileFormatError(f"{self.where(column)} holds times, not numbers.")
        if cells.dtype == object:
            raise FileFormatError(f"{self.where(column)} holds shapes, not numbers.")
        if cells.dtype != numbers.TEXT:
            values = cells
        elif (vectors := numbers.to_vectors(cells)) is not None:
            values = vectors
        else:
            decimal = self.options.get("decimal")
            if self.may_group_by_points:
                numbers.refuse_grouped_points(cells, self.where(column))
            values, unreadable = numbers.to_floats(
                cells, self.where(column), decimal, self.marks, is_angle
            )
        given: Any = self.options.get("missing", [])
        codes = np.append([*self.missing, *self.codes.get(column, ())], given)
        is_gap = np.isinf(values)
        if codes.size:
            with np.errstate(over="ignore"):
                # A code such as 1e20 changes when it is stored in single precision.
                is_gap |= np.isin(values, [*codes, *codes.astype(np.float32)])
        is_ready = values.flags.writeable and not is_gap.any()
        return values if is_ready else np.where(is_gap, np.nan, values), unreadable

    @property
    def may_group_by_points(self) -> bool:
        """Whether nothing shows yet that 1.234 is not above a thousand."""
        is_settled = self.options.get("decimal") or self.marks
        return not is_settled and self.notes.get("separator") in ("semicolon", "tab")

    def text(self, column: int, cells: np.ndarray) -> np.ndarray:
        texts = cells.tolist()
        if self.notes.get("encoding") == GUESSED_ENCODING and not all(map(str.isascii, texts)):
            warn(f"{self.where(column)} is not UTF-8 and was read as cp1252. Give encoding=.")
        return np.array(texts, dtype=object)

    def summary(self, reasons: dict[str, Any]) -> str:
        """Say, for each reason, how many rows it concerns and where the first few are."""
        return "; ".join(
            f"{len(lines):,} {reason} ({self.row} {', '.join(map(str, lines[:3]))}"
            f"{', ...' if len(lines) > 3 else ''})"
            for reason, lines in reasons.items()
            if len(lines)
        )


def of_arrays(
    source: str,
    header: Sequence[str],
    units: Sequence[str],
    arrays: Sequence[np.ndarray],
    notes: dict[str, str],
    options: TableOptions,
) -> Table:
    """The table of columns that are already in memory."""
    lines = np.arange(1, len(arrays[0]) + 1 if arrays else 1)

    def load(wanted: Sequence[int]) -> Cells:
        return Cells({i: arrays[i] for i in wanted}, lines, {})

    sample = [values[:60] for values in arrays]
    return Table(source, list(header), list(units), sample, load, notes, options, row="record")


def choose_sheet(
    source: str, headers: Mapping[str, Sequence[str]], options: TableOptions, wanted: Sequence[str]
) -> str:
    """Of a file's tables, the one asked for, or the one with the `wanted` columns and positions."""
    titles, chosen = list(headers), options.get("sheet")
    if chosen is not None:
        if picked := [t for i, t in enumerate(titles, 1) if chosen in (t, i, str(i))]:
            return str(chosen) if chosen in picked else picked[0]
        raise FileFormatError(f"{source} has no sheet {chosen!r}. It has {listing(titles)}.")
    asked = {names.stem(name) for name in wanted} - {"lat", "lon"}
    for test in (
        lambda title: asked <= set(map(names.stem, headers[title])),
        lambda title: names.names_a_position(headers[title]),
        lambda title: title in ("sites", "pmag_sites"),  # MagIC has summaries beside them.
    ):
        titles = list(filter(test, titles)) or titles
    if len(titles) != 1:
        raise FileFormatError(
            f"{source} has tables on the sheets {listing(titles)}. Choose one with sheet=."
        )
    return titles[0]


def checked(options: TableOptions) -> TableOptions:
    """The options that are set, after a check of their names and values."""
    wanted: dict[str, tuple[Callable[[Any], bool], str]] = {
        "encoding": (lambda x: isinstance(x, str), "a name such as 'cp1252'"),
        "separator": (
            lambda x: isinstance(x, str) and len(x) == 1 and x not in '"\n\r',
            "one character, or ' ' for any white space",
        ),
        "decimal": (lambda x: x in (".", ","), "'.' or ','"),
        "skip": (lambda x: _is_whole(x) and x >= 0, "a count of lines"),
        "missing": (lambda x: np.asarray(x).dtype.kind in "iuf", "a number or a list of numbers"),
        "day_first": (lambda x: isinstance(x, bool), "True or False"),
        "date_format": (lambda x: isinstance(x, str) and "%" in x, "a format such as '%y/%m/%d'"),
        "first_year": (lambda x: _is_whole(x) and 1000 <= x <= 9000, "a year such as 1930"),
        "sheet": (lambda x: isinstance(x, str) or _is_whole(x), "a name, or a number from 1"),
        "member": (lambda x: isinstance(x, str), "the name of a file in the archive"),
        "quality": (lambda x: x in ("good", "usable", "any"), "'good', 'usable' or 'any'"),
        "crs": (lambda x: not isinstance(x, bool), "a reference system such as 'EPSG:32633'"),
    }
    given: Any = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name not in wanted:
            raise InputError(f"{name}= is not an option. The options are {', '.join(wanted)}.")
        if not wanted[name][0](value):
            raise InputError(f"{name} must be {wanted[name][1]}, but is {value!r}.")
    return given


def _is_whole(value: Any) -> bool:
    return isinstance(value, abstract.Integral) and not isinstance(value, bool)
