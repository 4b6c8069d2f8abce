"""Spherical harmonic models as files hold them, and the checks that all their formats share."""

import contextlib
import dataclasses
import re
from collections.abc import Callable
from typing import Literal

import numpy as np

from jsdssim._checks.limits import check_limit
from jsdssim.errors import FileFormatError
from jsdssim.geometry.grid import EARTH_RADIUS
from jsdssim.io import numbers

Line = tuple[int, list[str]]
"""The number of a line, and its words."""

Kind = Literal["magnetic", "gravity", "surface"]
Normalization = Literal["schmidt", "4pi", "ortho", "unnorm"]


@dataclasses.dataclass
class Model:
    """A model that `at` evaluates, at a decimal year or None, to an array (2, degree, order).

    `assumed` says in words what the file left open, by the argument that would settle it.
    `derived` gives a derivative in time, of the order in its second argument, if there is one.
    `has_kind` and `has_radius` say whether the file states these. An ensemble's sets all have one
    `date`, and their `epochs` are then their numbers from 1.
    """

    format: str
    degree: int
    at: Callable[[float | None], np.ndarray]
    epochs: tuple[float, ...] = ()
    span: tuple[float, float] | None = None
    needs_epoch: bool = False
    radius: float = EARTH_RADIUS
    gm: float | None = None
    normalization: str = "schmidt"
    notes: dict[str, str] = dataclasses.field(default_factory=dict)
    kind: Kind = "magnetic"
    assumed: dict[str, str] = dataclasses.field(default_factory=dict)
    has_kind: bool = True
    has_radius: bool = False
    derived: Callable[[float | None, int], np.ndarray] | None = None
    date: float | None = None


@dataclasses.dataclass
class ModelText:
    """The lines of a coefficient file that are not blank, and apart from them its comments."""

    source: str
    lines: list[Line]
    remarks: list[tuple[int, str]]
    ends_with_newline: bool
    sparse: bool

    def error(self, fault: str, line: int | None = None) -> FileFormatError:
        where = f", line {line}" if line else ""
        return FileFormatError(f"{self.source}{where}: {fault}")

    def wrong_width(self, line: int, found: int, count: int) -> FileFormatError:
        is_cut = found < count and line == self.lines[-1][0]
        remedy = "Is the file cut short?" if is_cut else "Mend the line, or start it with #."
        return self.error(f"there are {found} entries where {count} belong. {remedy}", line)

    def floats(self, line: int, words: list[str], count: int | None = None) -> list[float]:
        if count is not None and len(words) != count:
            raise self.wrong_width(line, len(words), count)
        values = [to_float(word) for word in words]
        if not np.isfinite(values).all():
            word = words[int(np.argmin(np.isfinite(values)))]
            fault = f"{word[:40]!r} is not a finite number." if word else "a number is missing."
            raise self.error(fault, line)
        return values

    def matrix(self, rows: list[Line], width: int) -> np.ndarray:
        if not rows:
            raise self.error("it holds no coefficients.")
        with contextlib.suppress(ValueError):
            plain = np.array([words for _, words in rows], dtype=np.float64)
            if plain.shape[1] == width and np.isfinite(plain).all():
                return plain
        return np.array([self.floats(line, words, width) for line, words in rows])

    def check_last_number(self, rows: list[Line]) -> None:
        """Refuse a file that ends inside a number, which its fewer digits give away."""
        if self.ends_with_newline or not rows or rows[-1][0] != self.lines[-1][0]:
            return
        *others, last = (re.sub(r"^[-+]?\d*", "", words[-1]) for _, words in rows[-30:])
        if len(others) > 1 and len({len(x) for x in others}) == 1 and len(last) < len(others[0]):
            raise self.error(
                "the last number has fewer digits than those above it, and no line end. The file "
                "looks cut short; if it is whole, end it with a line break.",
                rows[-1][0],
            )

    def indices(self, n: np.ndarray, m: np.ndarray, lines: list[int]) -> tuple[np.ndarray, ...]:
        wrong = (n % 1 != 0) | (m % 1 != 0) | (m < 0) | (m > n)
        if wrong.any():
            i = int(np.argmax(wrong))
            raise self.error(f"degree {n[i]:g} and order {m[i]:g} name no coefficient.", lines[i])
        check_limit("degree", n.max(), self.source)
        return n.astype(int), m.astype(int)

    def check_complete(
        self,
        part: np.ndarray,
        n: np.ndarray,
        m: np.ndarray,
        low: int,
        high: int,
        max_order: int | None = None,
    ) -> None:
        """Each cosine (`part` 0) and sine (1) term of degrees `low` to `high` must occur once."""
        check_limit("degree", high, self.source)
        if n.max() > high:
            raise self.error(f"it has degree {n.max()}, but declares degrees up to {high}.")
        counts = np.zeros((high + 1, high + 1, 2), np.int32)
        np.add.at(counts, (n, m, part), 1)
        if (counts > 1).any():
            degree, order, _ = np.argwhere(counts > 1)[0]
            raise self.error(f"degree {degree}, order {order} occurs more than once.")
        counts[:, 0, 1] = counts[:low] = 1
        absent = (counts == 0) & np.tri(high + 1, dtype=bool)[..., None]
        if max_order is not None:
            absent[:, max_order + 1 :] = False
        if absent.any() and not self.sparse:
            degree, order, _ = np.unravel_index(np.argmax(absent), absent.shape)
            # A cut loses only what follows the last row, whether degrees or orders run fastest.
            by_order = np.argwhere(absent.transpose(1, 0, 2))[0, :2]
            is_cut = (degree, order) >= (n[-1], m[-1]) or tuple(by_order) >= (m[-1], n[-1])
            raise self.error(
                f"{absent.sum():,} coefficients are absent, the first at degree {degree}, order "
                f"{order}. {'Is the file cut short? ' * bool(is_cut)}If they are meant to be zero, "
                "give sparse=True."
            )


def to_float(word: str) -> float:
    """A number in any spelling, or NaN. A lone comma is a decimal mark."""
    try:
        return float(word)
    except ValueError:
        values = numbers.readings(word)
        return values.get("," if "," in word and "." not in word else ".", values.get(",", np.nan))


def scatter(
    part: np.ndarray, n: np.ndarray, m: np.ndarray, values: np.ndarray, degree: int
) -> np.ndarray:
    array = np.zeros((2, degree + 1, degree + 1))
    array[part, n, m] = values
    array[1, :, 0] = 0
    return array


def both_parts(n: np.ndarray, m: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Indices for rows that each hold a cosine and a sine term, in that order."""
    return np.tile([0, 1], len(n)), np.repeat(n, 2), np.repeat(m, 2)
