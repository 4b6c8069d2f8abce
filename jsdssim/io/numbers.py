"""Numbers as people and programs write them."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from jsdssim.errors import FileFormatError

TEXT = np.dtypes.StringDType()

_MISSING = re.compile(
    r"|[-?.*_/]+|n/?a|n\.[ad]\.?|nd|null|none|nil|missing|<na>|nat|#[a-z/0]+[!?]?", re.I
)
_SIGNS = str.maketrans({"−": "-", "–": "-", "—": "-", "’": "'", "′": "'", "″": '"', "º": "°"})
_SPELLINGS = {
    mark: re.compile(
        rf"(?P<digits>[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+))(?:[eEdDqQ](?P<power>[-+]?\d+))?"
    )
    for mark, group in (".,", ",.")
}
_ANGLE = re.compile(
    r"(?P<sign>[-+NSEW]?) ?(?P<d>\d+(?:[.,]\d+)?) ?(?:°|deg|[d:]|-(?=\d.*[NSEW]))?"
    r"(?:(?<![\d.,]) ?(?P<m>\d+(?:[.,]\d+)?) ?['m:-]?"
    r"(?:(?<![\d.,]) ?(?P<s>\d+(?:[.,]\d+)?) ?(?:\"|''|s(?= ?[NSEW]))?)?)? ?(?P<side>[NSEW]?)",
    re.I,
)
_VECTOR = re.compile(r"\{(.*;.*)\}|\[(.*\d[ ,].*\d.*)\]")
_NEVER_A_NUMBER = re.compile(r"[^#]*?(?:[bchj-lopruvxz;]|,,)", re.I)
_LONGEST = 400


class CellError(FileFormatError):
    """An error about a column that its text `cell` shows."""

    def __init__(self, message: str, cell: str = "") -> None:
        super().__init__(message)
        self.cell = cell


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell.strip()) is not None


def readings(cell: str) -> dict[str, float]:
    """The value of `cell` under each decimal mark for which it is a number."""
    if len(cell) > _LONGEST:
        return {}
    text = unicodedata.normalize("NFKC", cell.translate(_SIGNS)).partition(" #")[0].strip(" \t'")
    if text.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        return dict.fromkeys(_SPELLINGS, math.nan)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    # Fortran drops the letter from an exponent of three digits.
    text = re.sub(r"^([-+]?\d?\.\d{4,})([-+]\d{3})$", r"\1e\2", text)
    values = {}
    for mark, spelling in _SPELLINGS.items():
        if match := spelling.fullmatch(text):
            digits = re.sub(rf"[^-\d{mark}]", "", match["digits"]).replace(",", ".")
            values[mark] = float(f"{digits}e{match['power'] or 0}")
    return values


def is_number(cell: str) -> bool:
    if not cell or len(cell) > _LONGEST or _NEVER_A_NUMBER.match(cell):
        return False
    try:
        float(cell)
    except ValueError:
        return bool(re.search(r"\d", cell)) and (
            bool(readings(cell)) or (bool(re.search("[°º]|[NSEW]$", cell)) and is_angle(cell))
        )
    return True


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove: 12,5 proves a comma, and 1,250 nothing."""
    found = (readings(cell) for cell in cells if "," in cell or "." in cell)
    return {mark for values in found if len(values) == 1 for mark in values}


def plain_floats(cells: np.ndarray, mark: str) -> np.ndarray | None:
    """The numbers in `cells`, if each is blank or spelled as a program would, with this `mark`."""
    if any((np.strings.find(cells, sign) >= 0).any() for sign in ("_" if mark == "." else "_.")):
        return None
    cells = np.where((cells == "") | (cells == "NA"), "nan", cells)
    try:
        return (cells if mark == "." else np.strings.replace(cells, ",", ".")).astype(np.float64)
    except ValueError:
        return None


def to_floats(
    cells: np.ndarray, where: str, decimal: str | None, marks: set[str], is_angle: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers in `cells`, NaN elsewhere, and a mask of cells that are other text.

    `decimal` is the mark that the user gave, and `marks` are those that the table proves.
    """
    plain = plain_floats(cells, decimal or ("," if marks == {","} else "."))
    if plain is not None:
        return plain, np.zeros(cells.shape, bool)

    texts = cells.tolist()
    distinct = dict.fromkeys(texts, math.nan)
    marks = {decimal} if decimal else decimal_marks(distinct) or marks
    unreadable = set()
    for cell in distinct:
        values = {m: v for m, v in readings(cell).items() if decimal in (None, m)}
        if is_angle and (degrees := _angle(cell)) is not None:
            distinct[cell] = degrees
        elif not values:
            unreadable.update([] if is_missing(cell) else [cell])
        elif len(values) == 1 or not abs(values["."] - values[","]) > 0:
            distinct[cell] = next(iter(values.values()))
        elif len(marks) == 1 or "," not in cell:
            distinct[cell] = values["," if marks == {","} else "."]
        else:
            raise CellError(
                f"{where}: {cell!r} is ambiguous, {values[',']:g} with a decimal comma or "
                f'{values["."]:g} with a thousands separator. Give decimal="," or decimal=".".',
                cell,
            )
    floats = np.array([distinct[cell] for cell in texts], dtype=np.float64)
    return floats, np.array([cell in unreadable for cell in texts], dtype=bool)


def refuse_grouped_points(cells: np.ndarray, where: str) -> None:
    """Raise for whole numbers below 1000 mixed only with such as 1.234: are these thousands?"""
    pointed = np.strings.find(cells, ".") >= 0
    plain = set(cells[~pointed].tolist()) - {""}
    if not pointed.any() or not plain or any(len(cell.lstrip("-")) > 3 for cell in plain):
        return
    if all(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell) for cell in cells[pointed]):
        raise CellError(
            f"{where}: {cells[pointed][0]!r} is ambiguous, as its point may separate thousands. "
            'Give decimal="." or decimal=",".',
            cells[pointed][0],
        )


def to_vectors(cells: np.ndarray) -> np.ndarray | None:
    """Rows written as ``{1;2;3}`` or ``[1 2 3]`` as a 2-D array; None for any other column."""
    first = next((cell for cell in cells[:1000] if not is_missing(cell)), "")
    if len(first) > _LONGEST or not _VECTOR.fullmatch(first):
        return None
    size = len(_components(first))
    if first[0] == "{" and np.strings.endswith(cells, "}").all():
        with contextlib.suppress(ValueError):
            rows = [cell[1:-1] or "?" for cell in cells.tolist()]
            return np.loadtxt(rows, delimiter=";", comments=None, ndmin=2).reshape(len(rows), size)
    vectors = np.full((len(cells), size), np.nan)
    for row, cell in enumerate(cells.tolist()):
        if len(parts := _components(cell)) == size and cell.endswith(("}", "]")):
            try:
                vectors[row] = [float(part) for part in parts]
            except ValueError:
                continue
    return vectors if np.isfinite(vectors).any() or "nan" in first.lower() else None


def _components(cell: str) -> list[str]:
    inner = cell[1:-1]
    if ";" in inner:
        return inner.replace(",", ".").split(";")
    return inner.replace(",", " ").split()


def is_angle(cell: str) -> bool:
    return _angle(cell) is not None


def _angle(cell: str) -> float | None:
    """Degrees from ``12.5``, ``12.5°S`` or ``12°30'00"S``."""
    match = len(cell) < 40 and _ANGLE.fullmatch(cell.translate(_SIGNS).strip())
    if not match or (match["sign"] and match["side"]) or re.fullmatch(r"[\d.,]+[dD]\d+", cell):
        return None
    d, m, s = (float((match[part] or "0").replace(",", ".")) for part in "dms")
    if m >= 60 or s >= 60:
        return None
    sign = -1 if (match["sign"] or match["side"]).upper() in ("-", "S", "W") else 1
    return sign * (d + m / 60 + s / 3600)
