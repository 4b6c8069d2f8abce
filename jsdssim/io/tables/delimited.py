"""Tables in text: delimited, in columns of white space, or GSLIB."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from jsdssim._checks.limits import LIMITS, check_limit
from jsdssim.errors import FileFormatError, InputError
from jsdssim.io import numbers
from jsdssim.io.source import COMMENT, Source, as_utf8
from jsdssim.io.tables import body, dialects, headers, layout
from jsdssim.io.tables.layout import Layout, Row
from jsdssim.io.tables.table import Cells, Table, TableOptions, choose_sheet

_SEPARATORS = {
    "\t": "tab",
    ";": "semicolon",
    "|": "bar",
    ",": "comma",
    " ": "white space",
    "stamps": "white space",
    "aligned": "two or more spaces",
}
_WORD = r'(?:"[^"]*")+|\{[^{}]*\}|\S+'
_FIELDS = {
    " ": re.compile(_WORD),
    "stamps": re.compile(rf"\d+[-/.]\d+[-/.]\d+ \d+:\S+|{_WORD}"),
    "aligned": re.compile(r"\S+(?: \S+)*"),
}
_RUN_TOGETHER = re.compile(r"[-+\d.,eE]*\d(?:[;|\s]+[-+.]?\d[-+\d.,eE]*)+|[-+\d.,eE]*\d[,;]")
_LONGEST_CELL_LINES = 200
_HEAD = 2**18
_HEAD_LINES = 25_000
_FEWEST_FOR_PANDAS = 500


def open_text(source: Source, options: TableOptions) -> Table:
    content, encoding = as_utf8(source, options.get("encoding"))
    if len(content) > LIMITS["cells"].most:
        check_limit("cells", content.count(b"\n"), source.name)
    dialect, separator = dialects.recognise(content[:_HEAD].decode(errors="replace"))
    is_laid_out = "skip" in options or options.get("separator", separator) != separator
    if dialect and dialect.split and not is_laid_out:
        lines = content.decode().split("\n")
        parts = dialect.split([dialects.with_tabs(line, separator) for line in lines])
        table = _open_part(source, parts, lines, separator, options)
    elif "sheet" in options:
        raise InputError(f"sheet= does not apply to {source.name}, a text file.")
    else:
        table = _open_plain(source, content, options)
    table.notes |= {"encoding": encoding}
    if dialect:
        table.notes["format"] = dialect.name
        dialect.amend(table)
    return table


def _open_part(
    source: Source,
    parts: dict[str, dialects.Part],
    lines: list[str],
    separator: str,
    options: TableOptions,
) -> Table:
    """One of the tables of a file whose format says where they lie."""
    titles = {title: part.header for title, part in parts.items()}
    title = choose_sheet(source.name, titles, options, source.wanted)
    header, rows = parts[title]

    def rows_after(start: int) -> Iterator[Row]:
        for number, line in rows.items():
            if line.strip():
                cells = line.split("\t")
                # These formats part all fields, so only blanks can have been trimmed.
                yield number, cells + [""] * (len(header) - len(cells)) * (separator != " ")

    start = min(rows, default=1) - 1
    first = islice((cells for _, cells in rows_after(start) if not layout.is_comment(cells)), 60)
    above = [(number, [line]) for number, line in enumerate(lines[:start][:500], 1)]
    found = Layout(header, None, start, len(header), list(first), above)
    notes = {"format": "", "encoding": "", "separator": _SEPARATORS[separator]}
    notes |= {"sheet": title} if len(parts) > 1 else {}
    return layout.build_table(
        source.name, found if found.data else None, rows_after, notes, options
    )


def _open_plain(source: Source, content: bytes, options: TableOptions) -> Table:
    skip = options.get("skip") or 0
    lines = content[: _end_of_lines(content, skip + _HEAD_LINES)].decode().split("\n")
    separator = options.get("separator")
    if skip < len(lines) and (hint := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[skip], re.I)):
        separator, skip = separator or hint[1], skip + 1

    found = _gslib(lines, skip, source.name) if separator in (None, " ") else None
    if found:
        notes, separator = {"format": "GSLIB"}, " "
    else:
        separator, found = _choose(lines, skip, separator, source.name)
        notes = {"format": "text table"}
    notes |= {"encoding": "", "separator": _SEPARATORS.get(separator, separator)}

    def rows_after(start: int) -> Iterator[Row]:
        return _rows(content.decode().split("\n"), start, separator, source.name)

    table = layout.build_table(source.name, found, rows_after, notes, options)
    if found and len(lines) > _FEWEST_FOR_PANDAS and separator not in ("stamps", "aligned"):
        start, row_by_row = found.start, table.load
        offset = _end_of_lines(content, start)

        def load(columns: Sequence[int]) -> Cells:
            parted = body.sort_lines(content, offset, separator, table.width)
            if parted is None:
                return row_by_row(columns)
            return _load_body(table, parted, start, separator, columns)

        table.load = load
    return table


def _end_of_lines(content: bytes, count: int) -> int:
    size = 64 * count
    while True:
        ends = np.flatnonzero(np.frombuffer(content[:size], np.uint8) == ord("\n"))
        if ends.size >= count or size >= len(content):
            return int(np.r_[0, ends + 1][count]) if ends.size >= count else len(content)
        size *= 4


def _load_body(
    table: Table, parted: body.Body, start: int, separator: str, columns: Sequence[int]
) -> Cells:
    """What `layout.gather` gives, but with columns of plain numbers as floats."""
    check_limit("cells", parted.lines.size * table.width, table.source)
    rows = (
        (start + index + 1, cells)
        for index, line in parted.others.items()
        for _, cells in _rows([line], 0, separator, table.source)
    )
    others = layout.gather(table, rows, columns)
    mark = table.notes["decimal"]
    plain = {
        column: values
        for column in columns
        if table.is_numeric(column) and not (table.may_group_by_points or mark == separator)
        if (values := numbers.plain_floats(others.columns[column], mark)) is not None
    }
    parsed = body.parse(parted, separator, mark if plain else ".", columns, plain)
    lines = parted.lines + (start + 1)
    is_in_order = not others.lines.size or others.lines[0] > lines[-1]
    order = (
        slice(None) if is_in_order else np.argsort(np.append(lines, others.lines), kind="stable")
    )

    def joined(regular: np.ndarray, irregular: np.ndarray) -> np.ndarray:
        return np.concatenate([regular, irregular])[order]  # NumPy 2.0's `insert` garbles text.

    merged = {
        column: joined(cells, (plain if cells.dtype.kind == "f" else others.columns)[column])
        for column, cells in parsed.items()
    }
    return Cells(merged, joined(lines, others.lines), others.dropped)


def _rows(lines: list[str], start: int, separator: str, source: str) -> Iterator[Row]:
    """The rows after line `start` that are not blank."""
    spaced = separator in _FIELDS
    blank = " \t\xa0" + ("" if spaced else separator + '"')
    most = LIMITS["columns"].most
    number = start
    while number < len(lines):
        line = lines[number]
        first = number = number + 1
        if not line.strip(blank):
            continue
        if len(line) > most:  # Counted first: splitting takes many times the memory.
            count = len(line.split(None, most)) if spaced else line.count(separator) + 1
            check_limit("columns", count, source)
        if spaced:
            cells = _words(line, separator)
        elif '"' not in line or COMMENT.match(line):
            cells = line.split(separator)
        else:
            cells, extra = _quoted(lines, number - 1, separator, source)
            number += extra
        if cells:
            yield first, cells


def _words(line: str, separator: str) -> list[str]:
    if separator == " " and '"' not in line and "#" not in line and "\xa0" not in line:
        return line.split()
    if not COMMENT.match(line):
        line = re.sub(r'\s#(?:\s[^"]*)?$', "", line)
    line = re.sub(r"(?<=\d)\xa0(?=\d{3})", "'", line)
    words = _FIELDS[separator].findall(line)
    return [x[1:-1].replace('""', '"') if x[0] == x[-1] == '"' else x for x in words]


def _quoted(lines: list[str], index: int, separator: str, source: str) -> tuple[list[str], int]:
    """The cells of a row with quotes, and the count of further lines that its text runs over."""
    line = lines[index]
    try:
        if line.count('"') % 2:
            window = (text + "\n" for text in lines[index : index + _LONGEST_CELL_LINES])
            reader = csv.reader(window, delimiter=separator, skipinitialspace=True, strict=True)
            try:
                cells = next(reader)
            except csv.Error:
                cells = []
            # Two stray quotes would swallow the rows between them, each as wide as the whole.
            inside = sum(cell.count(separator) for cell in cells if "\n" in cell)
            if cells and inside < max(len(cells) - 1, 1) * (reader.line_num - 1):
                return cells, reader.line_num - 1
            if reader.line_num > 1:
                return line.split(separator), 0
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True)), 0
    except csv.Error as error:
        raise FileFormatError(f"{source}: line {index + 1} cannot be split ({error}).") from None


def _choose(
    lines: list[str], skip: int, given: str | None, source: str
) -> tuple[str, Layout | None]:
    """The separator under which the first lines look most like a table, and that layout."""
    start = "\n".join(line[:2000] for line in lines[skip : skip + layout.LONGEST_PREAMBLE])
    present = [s for s in _SEPARATORS if s in _FIELDS or s in start]
    trials = {}
    for separator in [given] if given else present:
        rows = layout.head(_rows(lines, skip, separator, source), source)

        def as_header(row: Row, separator: str = separator) -> list[list[str]]:
            return _header_readings(lines[row[0] - 1], row[1], separator)

        found = layout.find_layout(rows, as_header, separator in _FIELDS)
        if found and (given or separator in _FIELDS or len(found.data[0]) > 1):
            trials[separator] = found
            # Tabs may separate cells or only pad them, which takes a comparison to tell.
            if "\t" not in trials and _is_clean(found) and _is_whole(found, rows):
                return separator, found
    if not trials:
        return given or " ", None

    def count(separator: str) -> int:
        data = trials[separator].data
        others = list(_other_cells(trials[separator], len(data)))
        return sum(map(len, data)) - len(others) + sum(map(numbers.is_number, others))

    counts = {separator: count(separator) for separator in trials}

    def merit(separator: str) -> tuple[int, ...]:
        found = trials[separator]
        return (
            2 * counts[separator] >= max(counts.values()),
            _is_clean(found),
            found.width == len(found.data[0]) and all((found.header or ["", ""])[1:]),
            found.header is not None,
            separator not in _FIELDS
            and len(found.data) >= max(len(t.data) for t in trials.values()),
            counts[separator],
        )

    best = max(trials, key=merit)
    return best, trials[best]


def _other_cells(found: Layout, rows: int) -> Iterator[str]:
    """The first cells, but for angles in the columns of latitude and longitude."""
    angles = layout.angle_columns(found.header or [])
    for cells in found.data[:rows]:
        yield from (x for i, x in enumerate(cells) if not (i in angles and numbers.is_angle(x)))


def _is_clean(found: Layout) -> bool:
    """Whether no cell is several numbers with another separator between them."""
    cells = (cell.strip() for cell in _other_cells(found, 10) if len(cell) < 200)
    return not any(_RUN_TOGETHER.fullmatch(x) and not numbers.is_number(x) for x in cells)


def _is_whole(found: Layout, rows: list[Row]) -> bool:
    """Whether a header fits and nearly every row below is data: no other layout need be tried."""
    below = sum(line > found.start and not layout.is_comment(cells) for line, cells in rows)
    fits = found.header is not None and found.width == len(found.data[0]) > 2
    return fits and len(found.data) > 0.9 * below


def _header_readings(line: str, cells: list[str], separator: str) -> list[list[str]]:
    text = line
    if layout.is_comment(cells):
        text = headers.uncommented(line)
        cells = [cell.strip(' "') for cell in text.split(separator[0])]
    if separator not in _FIELDS:
        return [[cell.strip() for cell in cells]]
    patterns = (_FIELDS["aligned"], _FIELDS[" "], headers.NAME_AND_UNIT)
    readings = [[word.strip('"') for word in pattern.findall(text)] for pattern in patterns]
    if text.startswith('"'):  # R gives its column of row names no name.
        readings.insert(0, ["", *readings[-1]])
    return readings


def _gslib(lines: list[str], skip: int, source: str) -> Layout | None:
    """A title, the count of variables, one name a line, and then the rows."""
    second = lines[skip + 1][:200].split() if skip + 1 < len(lines) else []
    if not second or not second[0].isdecimal() or len(second[0]) > 5:
        return None
    width = int(second[0])
    start = skip + 2 + width
    header = [line.strip() for line in lines[skip + 2 : start]]
    if not 0 < width == len(header) or not all(
        name and not numbers.is_number(name.split()[0]) for name in header
    ):
        return None
    rows = layout.head(_rows(lines, start, " ", source), source)
    data = [cells for _, cells in rows if len(cells) == width]
    if not data or not all(map(numbers.is_number, data[0])):
        return None
    return Layout(header, None, start, width, data, [(skip + 1, [lines[skip], ""])])
