"""The body of a long text table, by pandas' parser.

pandas pads short rows, cuts long ones and loses count of lines. So NumPy first finds the lines
that have exactly the table's fields, and only those reach pandas. The caller reads the others.
"""

import csv
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jsdssim._runtime.host import core_count
from jsdssim.io import numbers

_BLOCK = 2**19
_BLOCKS_PER_THREAD, _MOST_THREADS = 4, 8
_NEWLINE, _QUOTE, _SPACE = b'\n" '
_GAPS = ["", "NaN", "nan", "NAN", "NA", "N/A", "n/a", "null", "NULL", "None", "-", "?"]
_MAY_START_A_COMMENT = np.isin(np.arange(256), list(b"#%!/`>"))
_MAY_NOT_BE_A_SPACE = b'#%!`>"{\x0b\x0c\x1c\x1d\x1e\x1f'
_LAST_LINES = 20  # Totals stand there.
# Earlier versions are not exact by default, and later ones deprecate the option.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_PRECISION: dict[str, Any] = {} if _IS_EXACT else {"float_precision": "round_trip"}


class Body(NamedTuple):
    """The regular lines in runs, and the others one by one. Lines count from 0."""

    regular: list[memoryview]
    lines: np.ndarray
    others: dict[int, str]


class _Chain:
    """Pieces of a text as one stream. Joining them would copy the whole file.

    pandas would decode one of `io`'s binary streams, only to encode it again.
    """

    def __init__(self, pieces: list[memoryview]) -> None:
        self._pieces = map(bytes, pieces)

    def __iter__(self) -> Iterator[bytes]:
        return self._pieces

    def read(self, _: int = -1) -> bytes:
        return next(self._pieces, b"")


def sort_lines(content: bytes, offset: int, separator: str, width: int) -> Body | None:
    """Part the regular lines after byte `offset` from the others; None if these are too many."""
    if not separator.isascii() or width < 2 or offset >= len(content):
        return None
    edges = [offset]
    while edges[-1] < len(content):
        # Blocks that fit in the cache take half the time of the whole.
        edges.append(content.find(b"\n", edges[-1] + _BLOCK) + 1 or len(content))
    spans = list(pairwise(edges))

    def classify(spans: list[tuple[int, int]]) -> list:
        blocks = (content[a:b] + b"\n" * (content[b - 1] != _NEWLINE) for a, b in spans)
        return [_classify(block, separator, width) for block in blocks]

    classified = chain.from_iterable(_in_threads(classify, spans, len(content)))
    others: dict[int, str] = {}
    parts, flags, first, view = [], [], 0, memoryview(content)
    for (start, stop), found in zip(spans, classified, strict=True):
        if found is None:
            return None
        ends, is_regular = found
        if stop == len(content):
            is_regular[-_LAST_LINES:] = False
        odd = np.flatnonzero(~is_regular)
        if len(others) + odd.size > 1000 + (first + ends.size) // 2:
            return None
        at = start
        for i in odd.tolist():
            begin, end = start + (int(ends[i - 1]) + 1 if i else 0), start + int(ends[i])
            parts.append(view[at:begin])
            others[first + i], at = content[begin:end].decode(), end + 1
        parts.append(view[at:stop])
        flags.append(is_regular)
        first += ends.size
    lines = np.flatnonzero(np.concatenate(flags))
    return Body([part for part in parts if part], lines, others) if lines.size else None


def _in_threads(work: Callable[[list], Any], pieces: list, size: int) -> list:
    """`work` on consecutive shares of the pieces of a text of `size` bytes."""
    count = min(core_count(), _MOST_THREADS, len(pieces), size // (_BLOCKS_PER_THREAD * _BLOCK))
    if count < 2:
        return [work(pieces)]
    edges = np.linspace(0, len(pieces), count + 1).astype(int)
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, (pieces[a:b] for a, b in pairwise(edges))))


def _classify(block: bytes, separator: str, width: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The end of each line, and whether it is regular. None if a quoted text runs over lines."""
    codes = np.frombuffer(block, np.uint8)
    ends = np.flatnonzero(codes == _NEWLINE)
    starts = np.append(0, ends[:-1] + 1)

    def per_line(places: np.ndarray) -> np.ndarray:
        usual, rest = divmod(places.size, ends.size)
        is_even = usual and not rest and (places[usual - 1 :: usual] < ends).all()
        if is_even and (places[::usual] >= starts).all():  # Much faster than the search.
            return np.full(ends.size, usual)
        return np.diff(places.searchsorted(ends), prepend=0)

    if separator == " ":
        is_word = (codes != _SPACE) & (codes != 9) & (codes != _NEWLINE)
        is_word[1:] &= ~is_word[:-1]
        words = np.flatnonzero(is_word)
        is_regular = per_line(words) == width
        if not block.isascii() or b"/" in block or any(x in block for x in _MAY_NOT_BE_A_SPACE):
            is_odd = np.isin(codes, list(_MAY_NOT_BE_A_SPACE)) | (codes > 127)
            is_odd[:-1] |= (codes[:-1] == ord("/")) & (codes[1:] == ord("/"))
            is_regular &= per_line(np.flatnonzero(is_odd)) == 0
        return ends, is_regular

    mark = ord(separator)
    marks = np.flatnonzero(codes == mark)
    first = codes[starts]
    # A row that starts with padding may be a comment, or wholly blank.
    is_unclear = (first <= _SPACE) | (first == mark) | (first == 0xC2)
    is_regular = ~_MAY_START_A_COMMENT[first]
    if _QUOTE in block:
        quotes = np.flatnonzero(codes == _QUOTE)
        if (per_line(quotes) % 2).any():
            return None
        marks = marks[quotes.searchsorted(marks) % 2 == 0]
        beside = np.column_stack([codes[quotes[::2] - 1], codes[quotes[1::2] + 1]]).ravel()
        is_regular &= per_line(quotes[~np.isin(beside, [mark, _NEWLINE, _QUOTE])]) == 0
        is_unclear |= first == _QUOTE
    if is_unclear.any():
        filled = np.flatnonzero((codes > _SPACE) & (codes != mark) & (codes != _QUOTE))
        at = np.append(filled, codes.size - 1)[filled.searchsorted(starts)]
        is_regular &= (at < ends) & ~_MAY_START_A_COMMENT[codes[at]] & (codes[at] != 0xC2)
    return ends, is_regular & (per_line(marks) == width - 1)


def parse(
    body: Body, separator: str, decimal: str, columns: Sequence[int], numeric: Collection[int]
) -> dict[int, np.ndarray]:
    """The `numeric` columns as floats if all their cells are plain numbers, and others as text."""

    def read(columns: Sequence[int], **options: Any) -> pd.DataFrame:
        def of_share(pieces: list[memoryview]) -> pd.DataFrame:
            return pd.read_csv(
                _Chain(pieces),
                sep=r"\s+" if separator == " " else separator,
                header=None,
                usecols=list(columns),
                keep_default_na=False,
                quoting=csv.QUOTE_NONE if separator == " " else csv.QUOTE_MINIMAL,
                **options,
            )

        size = sum(map(len, body.regular))
        return pd.concat(_in_threads(of_share, body.regular, size), ignore_index=True)

    def as_text(cells: pd.Series) -> np.ndarray:
        return np.array(list(map(str.strip, cells.tolist())), numbers.TEXT)

    if not columns:
        return {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        # Told that a column is text, pandas takes much longer than if it finds out.
        gaps = dict.fromkeys(numeric, _GAPS)
        frame = read(columns, decimal=decimal, na_values=gaps, **_PRECISION)
    found = {}
    for column, cells in frame.items():
        if column in numeric and cells.dtype.kind in "iuf":
            found[column] = cells.to_numpy(np.float64)
        elif pd.api.types.infer_dtype(cells) == "string" and not cells.hasnans:
            found[column] = as_text(cells)
    if mixed := [column for column in columns if column not in found]:
        found |= {column: as_text(cells) for column, cells in read(mixed, dtype=object).items()}
    return found
