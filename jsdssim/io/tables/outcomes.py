"""Cells that are outcomes and not plain numbers: limits such as "<0.5", yes or no, and classes."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from jsdssim.errors import FileFormatError
from jsdssim.io import numbers
from jsdssim.io.source import warn
from jsdssim.io.tables.table import Cells, Table

BELOW, ABOVE, TRACE = -1.0, 1.0, -2.0
"""What the variable `censored` holds, beside 0 for a measured value."""

MOST_CLASSES = 20

_LIMIT = re.compile(r"([<>≤≥⩽⩾])\s*=?\s*(.*\d.*)")
_UNSTATED = re.compile(
    r"(?:<\s*|b\.?|below\s+)(?:m?\.?d\.?l|lo[dqr]|[rq]l|detection(?: limit)?)\.?|not detected"
    r"|non-?detect(?:ed)?",
    re.I,
)
_TRACE = re.compile(r"t|tr\.?|traces?", re.I)
_PERHAPS_BELOW = re.compile(r"n\.?d\.?", re.I)
_ANSWERS = {
    1.0: "yes y true t present presence positive pos detected + 1",
    0.0: "no n false f absent absence negative neg undetected 0",
}
_ANSWER = {word: answer for answer, words in _ANSWERS.items() for word in words.split()}
_ANSWER["not detected"] = 0.0


def is_limit(cell: str) -> bool:
    """Whether a cell says that a value lay beyond what could be measured."""
    found = _LIMIT.fullmatch(cell := unicodedata.normalize("NFKC", cell).strip())
    return numbers.is_number(found[2]) if found else _UNSTATED.fullmatch(cell) is not None


def answers(labels: Iterable[str]) -> dict[str, float] | None:
    """1 or 0 for each label, if all of them say yes or no."""
    found = {label: _ANSWER.get(label.casefold()) for label in labels}
    return None if None in found.values() else found  # type: ignore[return-value]


def holds_measurements(table: Table, column: int) -> bool:
    """Whether its first cells are mostly numbers or limits."""
    cells = table.sample[column]
    if cells.dtype != numbers.TEXT:
        return False
    filled = [cell for cell in cells.tolist() if not numbers.is_missing(cell)]
    return 2 * sum(numbers.is_number(x) or is_limit(x) for x in filled) > len(filled)


def decode(table: Table, column: int, cells: Cells) -> tuple[Cells, dict[str, np.ndarray]]:
    """The cells with numbers in this column, and its variable `censored` or `label` if it has one.

    A limit becomes its number. One that states none, and a trace, become the least positive number.
    """
    raw = cells.columns[column]
    if raw.dtype != numbers.TEXT or numbers.plain_floats(raw, ".") is not None:
        return cells, {}
    if numbers.to_vectors(raw) is not None:
        return cells, {}
    distinct, which, counts = np.unique(raw, return_inverse=True, return_counts=True)
    texts = distinct.tolist()
    is_filled = np.array([not numbers.is_missing(text) for text in texts])
    is_amount = np.array([numbers.is_number(text) or is_limit(text) for text in texts])
    is_trace = np.array([_TRACE.fullmatch(text) is not None for text in texts])
    said = answers(distinct[is_filled].tolist())
    if said and not (is_amount | is_trace)[is_filled].all():
        values = np.array([said.get(text, np.nan) for text in texts])[which]
        return _with(cells, column, values), {"label": raw.astype(object)}
    if 2 * counts[is_amount | is_trace].sum() > counts[is_filled].sum():
        values, sides = _limits(table, column, raw, texts, which)
        return (_with(cells, column, values), {"censored": sides}) if sides.any() else (cells, {})
    if is_filled.sum() > MOST_CLASSES:
        raise FileFormatError(
            f"{table.where(column)} holds {is_filled.sum():,} different texts, such as "
            f"{distinct[is_filled][0][:40]!r}. Values are numbers, or at most "
            f"{MOST_CLASSES} classes. Is it the right column? If so, join some classes."
        )
    # "None" is a class among classes, as of damage, though elsewhere it is a gap.
    is_filled |= [text.lower() in ("none", "nil") for text in texts]
    _warn_of_spellings(table, column, distinct[is_filled].tolist())
    codes = np.where(is_filled, np.cumsum(is_filled) - 1.0, np.nan)
    return _with(cells, column, codes[which]), {"label": raw.astype(object)}


def _limits(
    table: Table, column: int, raw: np.ndarray, texts: list[str], which: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells with only the numbers of their limits, and the side of each."""
    bare, sides = list(texts), np.zeros(len(texts))
    for i, text in enumerate(texts):
        if _TRACE.fullmatch(text):
            bare[i], sides[i] = "", TRACE
        elif is_limit(text):
            found = _LIMIT.fullmatch(unicodedata.normalize("NFKC", text).strip())
            bare[i] = found[2] if found else ""
            sides[i] = ABOVE if found and found[1] in ">≥⩾" else BELOW
    if not sides.any():
        return raw, sides
    cells = np.array(bare, numbers.TEXT)
    if (unstated := (sides != 0) & (cells == "")).any():
        values = table.floats(column, cells)[0]
        if not (values > 0).any():
            raise FileFormatError(
                f"{table.where(column)} has {texts[unstated.argmax()]!r}, but no positive number "
                'that could be its limit. Write the limit, as in "<0.5".'
            )
        cells[unstated] = cells[np.where(values > 0, values, np.inf).argmin()]
    if doubtful := [text for text in texts if _PERHAPS_BELOW.fullmatch(text)]:
        warn(
            f"{table.where(column)}: {doubtful[0]!r} was taken for no data. If it means not "
            'detected, write the limit, as in "<0.5", or "<LOD".'
        )
    return cells[which], sides[which]


def _with(cells: Cells, column: int, values: np.ndarray) -> Cells:
    return cells._replace(columns=cells.columns | {column: values})


def _warn_of_spellings(table: Table, column: int, labels: list[str]) -> None:
    first: dict[str, str] = {}
    for label in labels:
        if (other := first.setdefault(" ".join(label.casefold().split()), label)) != label:
            warn(
                f"{table.where(column)}: {other!r} and {label!r} were taken for two classes. If "
                "they are one, spell it one way."
            )
