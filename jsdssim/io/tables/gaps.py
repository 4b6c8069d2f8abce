"""Gaps in a column: blanks, undeclared codes, and records that a flag marks as absent or bad."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jsdssim._checks.missing import Code, describe, find_codes, is_code_like
from jsdssim.io.source import warn
from jsdssim.io.tables import flags
from jsdssim.io.tables.table import Cells, Table

_REFUSED = {"good": ("bad", "doubtful"), "usable": ("bad",), "any": ()}
_FEWEST_POSITIONS = 20
_LABELS = re.compile(r"(^|_)(flags?|id|code|qc|status|number|wmo|wban)(_|$)")


class Sieve:
    """Reads columns as numbers, and keeps account of the rows that a gap in any of them costs."""

    def __init__(self, table: Table, cells: Cells) -> None:
        self.table, self.cells = table, cells
        self.valid = np.ones(len(cells.lines), bool)
        self.dropped: dict[str, Any] = dict(cells.dropped)

    def drop(self, rows: np.ndarray, reason: str) -> None:
        rows = self.valid & (rows.any(axis=1) if rows.ndim > 1 else rows)
        if rows.any():
            lines = self.cells.lines[rows]
            self.dropped[reason] = np.r_[self.dropped.get(reason, lines[:0]), lines]
            self.valid = self.valid & ~rows

    def read(
        self,
        column: int,
        *,
        bounds: tuple[float, float] | None = None,
        fill: float | None = None,
        parts: slice | list[int] = slice(None),
    ) -> np.ndarray:
        """A column's numbers. Rows with a gap are dropped, unless `fill` stands in for it.

        An angle has `bounds`, outside which any number that looks like a code is one. Of a column
        of vectors, only gaps in these `parts` count.
        """
        table, raw, name = self.table, self.cells.columns[column], self.table.names[column]
        values, unreadable = table.floats(column, raw, is_angle=bounds is not None)
        if bounds is None:
            codes = _sure_codes(table, column, values, self.valid)
        else:
            codes = _codes_outside(table, values, *bounds)
        is_gap = np.isnan(values)
        is_code = np.isin(values, [code.value for code in codes]) if codes else is_gap & False
        if fill is not None:
            count = np.count_nonzero(is_gap | is_code)
            table.notes["filled"] = f"{count:,} gaps in {name!r} with {fill:g}"
            return np.where(is_gap | is_code, fill, values)
        if unreadable.any() and (is_new := unreadable & self.valid).any():
            self.drop(is_new, f"where {name!r} is not a number, such as {raw[is_new][0][:40]!r}")
        chosen = (slice(None), parts)[: values.ndim]
        self.drop(is_gap[chosen], f"where {name!r} is missing")
        if not codes:
            return values
        listed = " or ".join(f"{code.value:.7g}" for code in codes)
        reason = "which looks like a code for a missing value, and which missing=[] would keep"
        self.drop(is_code[chosen], f"where {name!r} is {listed}, {reason}")
        return np.where(is_code, np.nan, values)

    def drop_flagged(self, column: int) -> None:
        for rows, reason in absent_rows(self.table, column, self.cells):
            self.drop(rows, reason)


def absent_rows(table: Table, column: int, cells: Cells) -> Iterator[tuple[np.ndarray, str]]:
    """Masks of the rows in which `column` has a number but no datum to use, and the reasons."""
    quality = table.options.get("quality")
    for flag, scheme in flags.of(table, column).items():
        for verdict, marked in flags.verdicts(table, scheme, cells.columns[flag]):
            reason = f"that {table.names[flag]!r} marks as {verdict}"
            if verdict == "absent" or verdict in _REFUSED[quality or "usable"]:
                yield marked, reason + ', which quality="any" would keep' * (verdict == "bad")
            elif quality is None and marked.any() and flag not in table.warned:
                table.warned.add(flag)
                found = table.summary({f"rows {reason}": cells.lines[marked]})
                warn(
                    f'{table.source}: {found} were kept. Give quality="good" to drop them, or '
                    'quality="usable" to keep them.'
                )
    if (
        table.is_vires
        and table.stems[column] in ("f", "b_nec", "b_vfm")
        and _asks_for_search(table)
    ):
        # The flags may not have been downloaded. The records then show only by their zeros.
        values = table.floats(column, cells.columns[column])[0]
        is_zero = (values == 0).all(axis=tuple(range(1, values.ndim)))
        yield is_zero, f"where {table.names[column]!r} is zero, as in absent records"


def unflagged(table: Table, column: int, values: np.ndarray, cells: Cells) -> np.ndarray:
    """The values with NaN in absent records, which a warning counts."""
    for rows, reason in absent_rows(table, column, cells):
        rows = rows & ~np.isnan(values).all(axis=tuple(range(1, values.ndim)))
        if rows.any():
            found = table.summary({f"rows {reason}": cells.lines[rows]})
            warn(f"{table.where(column)}: {found} became NaN.")
            values = values.copy()
            values[rows] = np.nan
    return values


def screened(table: Table, column: int, values: np.ndarray) -> np.ndarray:
    """The values with NaN for undeclared codes, which a warning names."""
    if _LABELS.search(table.stems[column]):
        return values
    if codes := _sure_codes(table, column, values):
        warn(f"{table.where(column)}: {describe(codes)}, and became NaN. missing=[] would keep it.")
        return np.where(np.isin(values, [code.value for code in codes]), np.nan, values)
    return values


def warn_of_zero_positions(
    table: Table, lat: np.ndarray, lon: np.ndarray, lines: np.ndarray
) -> None:
    """0°, 0° stands for an unknown position if it is a pile, or lies far from all the others."""
    is_zero = (lat == 0) & (lon == 0)
    if not (is_zero.any() and _asks_for_search(table)):
        return
    others, counts = np.unique((lat + 1j * ((lon + 180) % 360 - 180))[~is_zero], return_counts=True)
    if others.size < _FEWEST_POSITIONS or (others.real == 0).any() or (others.imag == 0).any():
        return
    is_far = abs(others).min() > abs(others - others.mean()).max() / 2
    if is_far or is_zero.sum() >= 3 * counts.max():
        rows = table.summary({"rows at latitude 0, longitude 0": lines[is_zero]})
        warn(
            f"{table.source}: {rows} were kept, but that looks like a code for a missing position. "
            "Remove those rows, or give missing=[] if it is their position."
        )


def _asks_for_search(table: Table) -> bool:
    given: Any = table.options.get("missing", 0)
    return np.size(given) > 0


def _sure_codes(
    table: Table, column: int, values: np.ndarray, valid: np.ndarray | slice = slice(None)
) -> list[Code]:
    """The codes to take as gaps. A warning names the others that the `valid` rows have."""
    codes = find_codes(values) if _asks_for_search(table) and table.codes.get(column) != [] else []
    # Whoever lists the codes decides what is dropped.
    sure = [] if "missing" in table.options else [code for code in codes if code.is_sure]
    if kept := [c for c in codes if c not in sure and (values[valid] == c.value).any()]:
        warn(
            f"{table.where(column)}: {describe(kept)}, but was kept. Give "
            f"missing={kept[0].value!r} to drop it, or missing=[] if it is a measurement."
        )
    return sure


def _codes_outside(table: Table, values: np.ndarray, low: float, high: float) -> list[Code]:
    distinct, counts = np.unique(values[(values < low) | (values > high)], return_counts=True)
    pairs = zip(distinct[:5].tolist(), counts.tolist(), strict=False)
    # 99 and 255 may be longitudes in the place of latitudes.
    codes = [Code(v, n, True) for v, n in pairs if is_code_like(v) and v not in (99, -99, 255)]
    return codes if len(codes) == distinct.size and _asks_for_search(table) else []
