"""Tables of coefficients: a row for each degree and order, or for each single coefficient."""

import itertools
import re
import statistics
from typing import NamedTuple

import numpy as np

from jsdssim._checks.limits import LIMITS
from jsdssim.io import names
from jsdssim.io.coefficients.models import Line, ModelText, both_parts, to_float

_NAMES = ("n|l|deg|degree", "m|ord|order", "[gc]_?([nl]_?m)?", "[hs]_?([nl]_?m)?")
_MARKERS = {"g": 0, "c": 0, "cos": 0, "h": 1, "s": 1, "sin": 1}
_SAMPLE = 8


class Layout(NamedTuple):
    """Where the rows start among the lines, and what their columns are.

    `named` has the columns of n, m, g and h if a header names them. `marker` is the column that
    says g or h. `tagged` rows all start with one word, such as GRCOF2.
    """

    start: int
    named: list[int] | None = None
    marker: int | None = None
    tagged: bool = False


class Terms(NamedTuple):
    """Each coefficient's `part` (0 for the cosine, 1 for the sine), degree, order and value."""

    part: np.ndarray
    n: np.ndarray
    m: np.ndarray
    values: np.ndarray
    format: str
    unused_columns: int


def find_layout(lines: list[Line]) -> Layout | None:
    for index, (_, words) in enumerate(lines):
        if index and (named := _named_columns(lines[index - 1][1])):
            has_units = index + 1 < len(lines) and not np.isfinite(_floats(words)).any()
            return Layout(index + has_units, named)
        if (marker := _marker(words)) is not None:
            return Layout(index, marker=marker)
        tagged = _is_tag(words[0], lines[index + 1 : index + 3])
        if _is_row(words[tagged:]) and (tagged or not _is_header(words, lines[index + 1 :])):
            return Layout(index, tagged=tagged)
    return None


def is_convincing(lines: list[Line], layout: Layout) -> bool:
    """Whether the rows start as degrees and orders do, and so are no ordinary table."""
    if layout.named:
        return True
    rows = [words[layout.tagged :] for _, words in lines[layout.start :][:_SAMPLE]]
    if layout.marker is not None:
        if any(_marker(words) != layout.marker or len(words) != len(rows[0]) for words in rows):
            return False
        table = np.array([_floats(_unmarked(words, layout.marker)) for words in rows])
        pairs = table[:, list(_index_columns(np.zeros(len(rows)), table))]
    elif min(map(len, rows)) >= 2:
        pairs = np.array([_floats(words[:2]) for words in rows])
        if max(map(len, rows)) < 4 and not _are_single(pairs, 3):
            return False
    else:
        return False
    distinct = [pair for pair, _ in itertools.groupby(map(tuple, np.abs(pairs).tolist()))]
    return (
        len(distinct) > 1
        and distinct[0][1] == 0
        and all(
            b in ((n, m + 1), (n + 1, 0), (n + 1, m), (m + 1, m + 1)) and b[1] <= b[0]
            for (n, m), b in itertools.pairwise(distinct)
        )
    )


def read_terms(text: ModelText, layout: Layout) -> Terms:
    rows = text.lines[layout.start :]
    if layout.tagged:
        rows = [(line, words[1:]) for line, words in rows]
    if layout.marker is not None:
        terms = _read_marked(text, rows, layout.marker)
    elif layout.named or not _are_single(_leading_pairs(rows), max(len(w) for _, w in rows)):
        terms = _read_pairs(text, rows, layout)
    else:
        terms = _read_single(text, rows)
    text.check_last_number(rows)
    return terms


def _read_pairs(text: ModelText, rows: list[Line], layout: Layout) -> Terms:
    """Rows of n, m, g and h, of which the last is often left blank at order 0."""
    columns = layout.named or [0, 1, 2, 3]
    order, sine = columns[1], columns[3]

    def is_zonal(words: list[str]) -> bool:
        return len(words) > max(columns[:3]) and to_float(words[order]) == 0

    widths = [len(words) for _, words in rows[:100] if not is_zonal(words)] or [len(rows[0][1])]
    width, chosen = max(statistics.mode(widths), max(columns) + 1), []
    for line, words in rows:
        if (len(words) < width or not words[sine]) and is_zonal(words):
            words = words + [""] * (width - len(words))
            words[sine] = "0"
        if len(words) != width:
            raise text.wrong_width(line, len(words), width)
        chosen.append((line, [words[i] for i in columns]))
    table = text.matrix(chosen, 4)
    n, m = text.indices(table[:, 0], table[:, 1], [line for line, _ in rows])
    return Terms(*both_parts(n, m), table[:, 2:].ravel(), "n m g h", width - 4)


def _read_single(text: ModelText, rows: list[Line]) -> Terms:
    table = text.matrix(rows, max(3, len(rows[0][1])))
    n, m = text.indices(table[:, 0], np.abs(table[:, 1]), [line for line, _ in rows])
    return Terms(sine_rows(table), n, m, table[:, 2], "n m value", table.shape[1] - 3)


def sine_rows(table: np.ndarray) -> np.ndarray:
    """1 for a sine term, which has a negative order, or in older files repeats the row above."""
    repeats = np.append(False, (table[1:, :2] == table[:-1, :2]).all(axis=1) & (table[1:, 1] > 0))
    return ((table[:, 1] < 0) | repeats).astype(int)


def _read_marked(text: ModelText, rows: list[Line], marker: int) -> Terms:
    width = len(rows[0][1])
    for line, words in rows:
        if len(words) != width:
            raise text.wrong_width(line, len(words), width)
        if words[marker].lower() not in _MARKERS:
            raise text.error(
                f"column {marker + 1} must be g or h, not {words[marker]!r:.20}.", line
            )
    part = np.array([_MARKERS[words[marker].lower()] for _, words in rows])
    table = text.matrix([(line, _unmarked(words, marker)) for line, words in rows], width - 1)
    indices = _index_columns(part, table)
    n, m = text.indices(table[:, indices[0]], table[:, indices[1]], [line for line, _ in rows])
    others = [i for i in range(width - 1) if i not in indices]
    value = min(others, key=lambda i: _counts_rows(table[:, i]))
    return Terms(part, n, m, table[:, value], "rows marked g or h", len(others) - 1)


def _index_columns(part: np.ndarray, table: np.ndarray) -> tuple[int, int]:
    """The columns that best serve as degree and order. Headers name them too freely to tell."""
    part, table = part[:200], table[:200, :8]

    def faults(columns: tuple[int, int]) -> tuple[int, bool, int, float]:
        n, m = table[:, columns[0]], table[:, columns[1]]
        with np.errstate(invalid="ignore"):
            wrong = ~((n % 1 == 0) & (m % 1 == 0) & (m >= 0) & (m <= n) & (n <= _most_degree()))
        repeats = len(n) - len(set(zip(part, n, m, strict=True)))
        return int(2 * wrong.sum() > len(n)), _counts_rows(n), repeats + wrong.sum(), n.max()

    return min(itertools.permutations(range(table.shape[1]), 2), key=faults)


def _counts_rows(column: np.ndarray) -> bool:
    return len(column) > 1 and bool((np.diff(column) == 1).all())


def _named_columns(header: list[str]) -> list[int] | None:
    """The columns of n, m, g and h, if `header` names them."""
    if not 4 <= len(header) <= 100:
        return None
    keys = [names.stem(word) for word in header if not word.startswith(("(", "["))]
    found = [[i for i, key in enumerate(keys) if re.fullmatch(p, key)] for p in _NAMES]
    is_marker = re.search(r"\b[gc] ?(\||/|or) ?[hs]\b", " ".join(header), re.I)
    return [columns[0] for columns in found] if all(found) and not is_marker else None


def _marker(words: list[str]) -> int | None:
    """The column of a g or an h among numbers."""
    if not 4 <= len(words) <= 100 or not any(word.lower() in _MARKERS for word in words):
        return None
    text = np.flatnonzero(~np.isfinite(_floats(words)))
    return int(text[0]) if len(text) == 1 and words[text[0]].lower() in _MARKERS else None


def _unmarked(words: list[str], marker: int) -> list[str]:
    return words[:marker] + words[marker + 1 :]


def _is_tag(word: str, following: list[Line]) -> bool:
    return word[:1].isalpha() and len(following) == 2 and all(w[0] == word for _, w in following)


def _is_row(words: list[str]) -> bool:
    if len(words) < 3:
        return False
    n, m, first = _floats(words[:3])
    is_index = n % 1 == 0 and m % 1 == 0 and abs(m) <= n
    return is_index and (m == 0 or bool(np.isfinite(first)))


def _is_header(words: list[str], following: list[Line]) -> bool:
    """Whether numbers that could be a degree and an order are unlike the rows below them."""
    n, m = _floats(words[:2])
    below = [row for _, row in following[:_SAMPLE] if _is_row(row)]
    if not below:
        return n > _most_degree()
    widest = max(map(len, below))
    return n > max(to_float(row[0]) for row in below) + 1 or (m != 0 and len(words) != widest)


def _leading_pairs(rows: list[Line]) -> np.ndarray:
    return np.array([_floats([*words, "", ""][:2]) for _, words in rows[:_SAMPLE]])


def _are_single(pairs: np.ndarray, width: int) -> bool:
    """Whether the sine terms have rows of their own."""
    return bool((pairs[:, 1] < 0).any() or (width == 3 and sine_rows(pairs).any()))


def _floats(words: list[str]) -> list[float]:
    return [to_float(word) for word in words]


def _most_degree() -> int:
    return LIMITS["degree"].most
