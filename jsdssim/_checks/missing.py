"""Recognise numbers that stand for a missing value, such as -999, though nothing declares them.

Three things betray a code: its digits, its count, and its distance from the other values. The
more its digits say, the less the other two must. Honest data also pile up on one value, at zero or
at an instrument's limit, but then the other values crowd up to the pile.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import numpy as np

from jsdssim.errors import GapCodeWarning

_SCREENED = ContextVar("screened", default=False)
_MOST_AT_AN_END = 4
_NEIGHBOURS = 10
_MOST_PILES = 50
_UNSEEN = -1.6375e30
_HUGE = 1e9
_RUN = re.compile(r"(9{3,})\d?|((\d)\3{2,})")
# The leading digits of the limits of 16-, 32- and 64-bit numbers, and of netCDF's default fill.
_TYPE_LIMITS = re.compile(
    r"3276[78]$|6553[45]$|21474836|42949672|92233720|340282[34]|170141|996921"
)


class Code(NamedTuple):
    """A value that looks like a code. `is_sure` says that no measurement would look so."""

    value: float
    repeats: int
    is_sure: bool

    def __str__(self) -> str:
        return f"{self.value:.7g}" + (f" ({self.repeats:,} times)" if self.repeats > 1 else "")


class _Look(IntEnum):
    """How much the digits alone suggest a code."""

    ORDINARY = 0
    ROUND = 1  # -1, 5000
    SHORT = 2  # 99, -9, 255
    LIKELY = 3  # 999, 7777, 99.9
    TYPE_LIMIT = 4  # -32768, 65535
    TELLING = 5  # -999, 9999, 88888


def find_codes(values: np.ndarray) -> list[Code]:
    """The likely gap codes among the finite `values`, for the cost of one sort."""
    distinct, counts = _tally(values)
    if distinct.size == 0:
        return []
    if distinct.size == 1:
        value, look = float(distinct[0]), _look(distinct[0])
        is_sure = value < 0 or (look == _Look.TELLING and value > 1e4)
        is_code = counts[0] > 1 and look >= _Look.TYPE_LIMIT
        return [Code(value, int(counts[0]), is_sure)] if is_code else []

    # The suspects at both ends are set aside first, so that one code does not hide another.
    low, high, codes = 0, distinct.size, []
    for look in sorted(_Look, reverse=True):
        while low < min(_MOST_AT_AN_END, high - 1) and _is_suspect(distinct, counts, low, 1, look):
            low += 1
        least = max(distinct.size - _MOST_AT_AN_END, low + 1)
        while high > least and _is_suspect(distinct, counts, high - 1, -1, look):
            high -= 1
    middle = distinct[(low + high) // 2]
    with np.errstate(over="ignore", invalid="ignore"):
        suspects = [*range(low), *range(high, distinct.size)]
        for i in sorted(suspects, key=lambda i: abs(distinct[i] - middle)):
            inward = -1 if i >= high else 1
            rest = distinct[low:high][::inward], counts[low:high][::inward]
            if code := _at_an_end(float(distinct[i]), int(counts[i]), *rest):
                codes.append(code)
            else:
                low, high = min(low, i), max(high, i + 1)
    return sorted(codes + _within(distinct[low:high], counts[low:high]))


def warn_of_codes(name: str, values: Any, always: bool = False) -> None:
    """Warn if the unmasked entries of an array that a caller passed hold likely gap codes."""
    if _SCREENED.get() and not always:
        return
    if codes := find_codes(np.ma.compressed(values)):
        warnings.warn(
            f"{name}: {describe(codes)}, and is used as a measurement. If it marks gaps, leave "
            f"them out, or mask them with numpy.ma.masked_values(values, {codes[0].value!r}). If "
            "it does not, filter errors.GapCodeWarning.",
            GapCodeWarning,
            stacklevel=3,
        )


def mask_unseen(name: str, values: Any) -> Any:
    """An array with HEALPix's UNSEEN under a mask, which a warning counts; all else as it is."""
    is_traced = isinstance(values, jax.core.Tracer)
    if is_traced or getattr(getattr(values, "dtype", None), "kind", "") != "f":
        return values
    array = np.asarray(values)
    if array.itemsize < 4 or not np.fmin.reduce(array, None, initial=0) < _UNSEEN / 2:
        return values
    is_unseen = np.isclose(array, _UNSEEN, rtol=1e-5) & ~np.ma.getmaskarray(values)
    if not is_unseen.any():
        return values
    warnings.warn(
        f"{name}: {is_unseen.sum():,} of {array.size:,} entries are HEALPix's UNSEEN, and count as "
        "missing. Mask them, as healpy.ma does, to say so.",
        GapCodeWarning,
        stacklevel=3,
    )
    return np.ma.masked_where(is_unseen, values)


@contextmanager
def screened() -> Iterator[None]:
    """Within this, arrays are not searched: a reader has done that, or was told not to."""
    token = _SCREENED.set(True)
    try:
        yield
    finally:
        _SCREENED.reset(token)


def describe(codes: list[Code]) -> str:
    return f"{' and '.join(map(str, codes))} looks like a code for a missing value"


def is_code_like(value: float) -> bool:
    """Whether the digits of `value` alone are those of a gap code."""
    return _look(value) >= _Look.SHORT or abs(value) >= _HUGE


def _tally(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct finite values and their counts, with fewer copies than `np.unique` makes."""
    ordered = np.sort(np.asarray(values, np.float64), axis=None)
    ordered = ordered[ordered.searchsorted(-np.inf, "right") : ordered.searchsorted(np.inf)]
    is_new = np.ones(ordered.size + 1, bool)
    np.not_equal(ordered[1:], ordered[:-1], out=is_new[1:-1])
    starts = np.flatnonzero(is_new)
    return ordered[starts[:-1]], np.diff(starts)


def _look(value: float) -> _Look:
    if not 0 < abs(value) < np.inf:
        return _Look.ROUND if value == 0 else _Look.ORDINARY
    single = np.float32(np.clip(value, -3.4e38, 3.4e38))
    # A code such as -999.9 gains digits when it is stored in single precision.
    was_single = float(single) == value and not (value % 1 == 0 and abs(value) < 2**33)
    text = np.format_float_scientific(np.abs(single) if was_single else abs(value), precision=11)
    digits = text.partition("e")[0].replace(".", "").rstrip("0")
    if _TYPE_LIMITS.match(digits) and not -3 <= value <= 3e4:
        return _Look.TYPE_LIMIT
    if value in (-999.25, -12345):  # The defaults of well logs and of seismograms.
        return _Look.TELLING
    if value in (99, -99, -9, -9.9, 255, -127, -128):
        return _Look.SHORT
    # Thirds and ninths repeat their digits too, and so does 10 less a rounding error.
    is_honest_run = value % 1 != 0 and (digits[0] < "7" or (len(digits) > 10 and abs(value) < 99))
    if abs(value) >= 9 and not is_honest_run and (run := _RUN.fullmatch(digits)):
        first, length = digits[0], len(run[1] or run[2])
        points = length + (first == "9") + (first >= "7") + (value < 0) - (length < len(digits))
        if points >= 4:
            return _Look.TELLING if points >= 6 else _Look.LIKELY
    return _Look.ROUND if len(digits) == 1 else _Look.ORDINARY


def _is_suspect(
    distinct: np.ndarray, counts: np.ndarray, i: int, inward: int, least: _Look
) -> bool:
    value, inner = float(distinct[i]), float(distinct[i + inward])
    look = _Look.TELLING if abs(value) >= max(_HUGE, 1e3 * abs(inner)) else _look(value)
    return look >= least and (look >= _Look.LIKELY or counts[i] > 1)


def _at_an_end(value: float, count: int, rest: np.ndarray, counts: np.ndarray) -> Code | None:
    """Judge a value beyond the distinct values `rest`, which start with the nearest."""
    look, gap, span = _look(value), abs(value - rest[0]), abs(rest[0] - rest[-1])
    # Had `count` values been clipped, about as many would lie just inside the limit.
    near = rest[: max(count, _NEIGHBOURS)]
    steps = gap * (near.size - 1) / abs(near[0] - near[-1]) if near.size > 1 else np.inf
    is_pile = count >= 3 * counts[: _NEIGHBOURS if count < _NEIGHBOURS else 3].max()
    is_set_off = is_pile and steps >= 15
    is_far, is_varied = _is_beyond_any_tail(gap, rest), rest.size > _NEIGHBOURS

    largest = max(abs(rest[0]), abs(rest[-1]), 1.0)
    if abs(value) >= max(_HUGE, largest * (1e8 if look == _Look.ORDINARY else 1e4)):
        found, sure = True, abs(value) >= 1e20 or look >= _Look.TYPE_LIMIT
    elif look == _Look.TELLING:
        found = is_set_off or (gap >= abs(value) / 10 and (steps >= 2 or not is_varied))
        sure = is_set_off or gap >= abs(value) * (0.4 if count > 1 else 0.7)
    elif look == _Look.TYPE_LIMIT:
        found = is_set_off or gap >= max(span / 2, abs(value) / 3)
        sure = is_set_off or (is_far and gap >= 0.7 * abs(value))
    elif look == _Look.LIKELY:
        is_apart = gap >= max(span, abs(value) / 3) and rest.size > 1 and (count > 1 or is_far)
        found = is_apart or (is_set_off and gap >= span / 20)
        sure = is_apart and is_varied and count > 1 and steps >= 15
    elif value == 0:
        found, sure = is_far and is_varied and is_pile and count < counts.sum(), False
    elif look == _Look.ORDINARY:
        found, sure = is_far and is_varied and is_pile, False
    else:
        is_lone_negative = value < 0 <= rest[0] and steps >= 8
        is_apart = is_far or is_lone_negative or (is_set_off and gap >= span / 4)
        found, sure = (is_apart if is_varied else look == _Look.SHORT and is_far), False
    return Code(value, count, bool(sure)) if found else None


def _is_beyond_any_tail(gap: float, rest: np.ndarray) -> bool:
    """A heavy tail reaches far beyond the bulk of the values. A code lies as far again beyond."""
    reach = np.abs(np.append(rest[:: 1 + rest.size // 10_000], rest[-1]) - rest[rest.size // 2])
    furthest = reach.max()
    return bool(furthest > 0 and gap >= furthest * max(2, furthest / np.quantile(reach, 0.9)))


def _within(distinct: np.ndarray, counts: np.ndarray) -> list[Code]:
    """Codes amid real values show only as a pile on one telling number."""
    if distinct.size <= _NEIGHBOURS:
        return []
    piles = np.flatnonzero(counts > 1)
    before, after = counts[piles - 1], counts[(piles + 1) % counts.size]
    piles = piles[counts[piles] >= 2 * np.maximum(before, after)]
    is_nearly_continuous = distinct.size >= 0.99 * (counts.sum() - counts[piles].max(initial=0))
    codes = []
    for i in piles[np.argsort(-counts[piles])[:_MOST_PILES]].tolist():
        value, count = float(distinct[i]), int(counts[i])
        look = _look(value)
        may_be_limit = i in (0, distinct.size - 1) and not re.match("-9|-?[78]", f"{value}")
        if look < _Look.LIKELY or may_be_limit:
            continue
        usual = np.r_[counts[:i][-_NEIGHBOURS:], counts[i + 1 :][:_NEIGHBOURS]].max()
        is_telling = look >= _Look.TYPE_LIMIT
        if count >= 5 * usual or (is_telling and usual == 1 and is_nearly_continuous):
            codes.append(Code(value, count, bool(is_telling and count >= 10 * usual)))
    return codes
