"""Find the header and the data among rows of cells, from text or from a spreadsheet."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jsdssim._checks.limits import check_limit
from jsdssim.errors import FileFormatError
from jsdssim.io import names, numbers
from jsdssim.io.source import COMMENT, warn
from jsdssim.io.tables import headers
from jsdssim.io.tables.table import Cells, Table, TableOptions
from jsdssim.io.units import is_unit

Row = tuple[int, list[str]]
"""The number of a line, and its cells."""

_TOTALS = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average):?", re.I)
_SAMPLE_ROWS = 60
_SAMPLE_CELLS = 4_000
LONGEST_PREAMBLE = 10_000
_BLOCK_ROWS = 400  # Holding more rows as lists sets off the garbage collector, at twice the time.


class Layout(NamedTuple):
    """How the first rows read as a table. Data start after line `start`."""

    header: list[str] | None
    units: list[str] | None
    start: int
    width: int
    data: list[list[str]]
    above: list[Row]


def head(rows: Iterator[Row], source: str) -> list[Row]:
    """Enough rows to show the layout: the preamble, and a sample of rows with numbers."""
    taken, run, cells = [], 0, 0
    for row in itertools.islice(rows, LONGEST_PREAMBLE):
        check_limit("columns", len(row[1]), source)
        taken.append(row)
        if not is_comment(row[1]) and any(map(numbers.is_number, row[1])):
            run, cells = run + 1, cells + len(row[1])
        if run >= 4 * _SAMPLE_ROWS or (cells > _SAMPLE_CELLS and run > 5):
            break
    return taken


def is_comment(cells: list[str]) -> bool:
    return COMMENT.match(cells[0]) is not None


def angle_columns(header: list[str]) -> set[int]:
    stems = [names.stem(name) for name in header]
    return {i for role in ("lat", "lon") for i in names.candidates(role, stems, or_axes=False)}


def find_layout(
    rows: list[Row], as_header: Callable[[Row], list[list[str]]], spaced: bool = False
) -> Layout | None:
    """The layout of `rows`, or None if they hold no numbers.

    `as_header` gives the ways in which a row can be read as column names. If white space
    separates them (`spaced`), only the right count of names shows that they line up with the data.
    """
    # Under such a name, "51 30.0" is degrees and minutes, and not two numbers run together.
    named = (cells for _, cells in rows[:200] if not numbers.is_number(cells[-1]))
    angles = angle_columns(next(filter(names.names_a_position, named), []))
    flags = {
        line: [
            numbers.is_number(cell) or (i in angles and numbers.is_angle(cell))
            for i, cell in enumerate(cells)
        ]
        for line, cells in rows
        if not is_comment(cells)
    }
    numeric = [(line, cells) for line, cells in rows if any(flags.get(line, ()))]
    if not numeric:
        return None
    # Weighing by the count of numbers lets a short table outvote the details above it.
    votes: Counter[int] = Counter()
    for line, cells in numeric:
        votes[len(cells)] += sum(flags[line]) ** 2
    width = votes.most_common(1)[0][0]
    full = [(line, cells) for line, cells in numeric if len(cells) == width]
    usual = sorted(sum(flags[line]) for line, _ in full)[len(full) * 3 // 4]
    first = next(
        (
            line
            for line, cells in full
            if 2 * sum(flags[line]) > usual and not names.names_a_position(cells)
        ),
        None,
    )
    if first is None:
        return None
    data = [cells for line, cells in full if line >= first]
    above = [row for row in rows if row[0] < first]
    has_numbers = np.any([flags[line] for line, _ in full if line >= first], axis=0)
    used = max(len(_trimmed(cells)) for cells in data)

    def best_header(readings: Callable[[Row], list[list[str]]]) -> tuple[Row, list[str]] | None:
        best: tuple[tuple[bool, ...], Row, list[str]] | None = None
        for row in above[-200:]:
            for cells in readings(row):
                rank = _rank(cells, is_comment(row[1]), spaced, has_numbers, used)
                if rank and (best is None or rank >= best[0]):
                    best = (rank, row, cells)
        return best and best[1:]

    def as_line(row: Row) -> str:
        return (" " if spaced else "\t").join(_trimmed(row[1]))

    def loosely(row: Row) -> list[list[str]]:
        may_be_names = is_comment(row[1]) or (spaced and "|" in row[1])
        return headers.loose_readings(as_line(row)) if may_be_names else []

    found, loose = best_header(as_header), best_header(loosely)
    if loose and (found is None or (is_comment(found[0][1]) and _is_better(loose, found))):
        found = loose
    if found is None or (is_comment(found[0][1]) and not names.names_a_position(found[1])):
        listed = headers.numbered_names(map(as_line, above), width)
        if listed or found is None:
            start = _start_without_header(above, width, first)
            return Layout(listed, None, start, width, data, above)

    top, header = found
    start, units = top[0], None
    for row in (row for row in above if row[0] > top[0]):
        if is_comment(row[1]):
            is_next = row[0] <= start + 2 and units is None
            if is_next and (said := headers.commented_units(as_line(top), as_line(row), width)):
                units = said
        elif headers.is_ruler(row[1]):
            start = row[0]
        elif not any(flags[row[0]]) and units is None and _is_units(row[1], header):
            start, units = row
        else:
            break
    return Layout(header, units, start, len(header), data, above)


def _rank(
    cells: list[str], commented: bool, spaced: bool, has_numbers: np.ndarray, used: int
) -> tuple[bool, ...] | None:
    """How well `cells` would name the columns, of which the data fill the first `used`."""
    fits = len(cells) == len(has_numbers) or (not (commented or spaced) and used <= len(cells))
    if (commented or spaced) and (not fits or headers.is_prose(cells)):
        return None
    known = names.names_a_position(cells)
    labels = [cell for cell, flag in zip(cells, has_numbers, strict=False) if flag]
    worded = [not (numbers.is_number(x) or numbers.is_missing(x)) for x in labels]
    # A column of row numbers often has no name.
    named = len(labels) == has_numbers.sum() and all(worded[1:]) and any(worded)
    # Beside names, years and depths are names too.
    named |= not commented and all(labels) and sum(worded) > 1
    if not (known or (fits and named)) or headers.is_ruler(cells):
        return None
    is_label = not any(numbers.is_number(x) for x in " ".join(labels).split()[:50])
    return fits and known, known, not commented, not _is_units(cells), is_label


def _is_better(one: tuple[Row, list[str]], other: tuple[Row, list[str]]) -> bool:
    """Of two comments, the one that names a position, or else the later one, is the header."""
    merits = [
        (names.names_a_position(cells), not _is_units(cells), row[0]) for row, cells in (one, other)
    ]
    return merits[0] > merits[1]


def _start_without_header(above: list[Row], width: int, first: int) -> int:
    """Rows just above the first complete one are data too, if they only have gaps."""
    for line, cells in reversed(above):
        is_data = all(numbers.is_number(x) or numbers.is_missing(x) for x in cells[width > 1 :])
        if len(cells) != width or is_comment(cells) or not is_data or not any(cells[1:]):
            break
        first = line
    return first - 1


def _is_units(cells: list[str], header: list[str] | None = None) -> bool:
    if header and names.names_a_position(header):
        stems = [names.stem(name) for name in header]
        below = [cells[i] for i in names.candidates("lon", stems) if i < len(cells)]
        if not all(map(numbers.is_missing, below)):
            return True
    return headers.has_units(cells) or bool(header and any(is_unit(x.strip()) for x in cells[:200]))


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def build_table(
    source: str,
    layout: Layout | None,
    rows_after: Callable[[int], Iterator[Row]],
    notes: dict[str, str],
    options: TableOptions,
    row: str = "line",
) -> Table:
    """The table of `layout`, whose columns are loaded row by row."""
    if layout is None:
        raise FileFormatError(f"{source} holds no data: no row of numbers was found.")
    width = layout.width

    def padded(cells: list[str] | None) -> list[str]:
        return [cell.strip() for cell in (cells or [])[:width]] + [""] * (width - len(cells or []))

    header = [name or f"column {i + 1}" for i, name in enumerate(padded(layout.header))]
    units = [
        names.split_unit(name)[1] or unit.strip("()[] ")
        for name, unit in zip(header, padded(layout.units), strict=True)
    ]
    sample = np.array([padded(cells) for cells in layout.data[:_SAMPLE_ROWS]], dtype=numbers.TEXT)
    preamble = [
        " ".join(cells) for line, cells in layout.above if line <= layout.start or is_comment(cells)
    ]
    missing = headers.declared_codes(preamble)
    for line, cells in layout.above:
        if layout.header is None and line <= layout.start and all(map(numbers.is_number, cells)):
            warn(
                f"{source}: {row} {line} has {len(cells)} numbers where the table has {width}, "
                f"and was left out. Give skip={line} if it is not data."
            )

    def load(columns: Sequence[int]) -> Cells:
        return gather(table, rows_after(layout.start), columns)

    notes = notes | {
        "header": "none" if layout.header is None else "found",
        "data_start": f"{row} {layout.start + 1}",
    }
    table = Table(source, header, units, list(sample.T), load, notes, options, missing, row=row)
    table.preamble = "\n".join(line[:500] for line in preamble)
    table.marks = _decimal_marks(table)
    notes["decimal"] = options.get("decimal") or ("," if table.marks == {","} else ".")
    if missing:
        notes["missing"] = ", ".join(f"{code:g}" for code in missing)
    return table


def _decimal_marks(table: Table) -> set[str]:
    marks: set[str] = set()
    stems = table.stems
    angles = [i for role in ("lat", "lon") for i in names.candidates(role, stems)]
    for column, cells in enumerate(table.sample):
        if table.is_numeric(column):
            proven = numbers.decimal_marks(cells.tolist())
            if column in angles and not proven:  # No angle runs into thousands.
                proven = {mark for mark in ".," if mark in "".join(cells.tolist())}
            marks |= proven
    return marks


def gather(table: Table, rows: Iterator[Row], columns: Sequence[int]) -> Cells:
    """Collect `columns` as text. A row may lack trailing text, but no column of numbers."""
    width = table.width
    needed = next((i + 1 for i in reversed(range(width)) if table.is_numeric(i)), width)
    dropped: dict[str, list[int]] = defaultdict(list)
    blocks: dict[int, list[np.ndarray]] = {column: [] for column in columns}
    lines: list[int] = []
    block: list[list[str]] = []

    def flush() -> None:
        check_limit("cells", len(lines) * width, table.source)
        for column, parts in blocks.items():
            parts.append(np.array([cells[column] for cells in block], numbers.TEXT))
        block.clear()

    for line, cells in rows:
        if COMMENT.match(cells[0]):
            # A name such as #12 cannot be told from a row that was struck out, so say so.
            if len(cells) == width and 2 * sum(map(numbers.is_number, cells[1:])) >= width:
                dropped["commented out"].append(line)
            continue
        if len(cells) != width:
            surplus = _trimmed(cells[width:])
            if surplus and not is_comment(surplus):
                check_limit("columns", len(cells), table.source)
                raise FileFormatError(
                    f"{table.source}: {table.row} {line} has {len(cells)} fields where the table "
                    f"has {width}. Put quotes around text and numbers that contain the separator, "
                    "or give separator= or skip=."
                )
            if len(cells) < needed:
                if not headers.is_ruler(cells):
                    dropped["with too few fields"].append(line)
                continue
            cells = cells + [""] * (width - len(cells))
        if len(block) == _BLOCK_ROWS:
            flush()
        lines.append(line)
        block.append(cells)
    while block and _TOTALS.fullmatch(next((x for x in block[-1] if x.strip()), "").strip()):
        block.pop()
        dropped["of totals"].append(lines.pop())
    flush()
    joined = {column: np.strings.strip(np.concatenate(parts)) for column, parts in blocks.items()}
    return Cells(joined, np.array(lines, dtype=int), dropped)
