"""Tables in Excel workbooks."""

import datetime
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from jsdssim._checks.limits import check_limit
from jsdssim.io.source import Source, reading
from jsdssim.io.tables import layout
from jsdssim.io.tables.layout import Row
from jsdssim.io.tables.table import Table, TableOptions, choose_sheet
from jsdssim.io.workbooks import open_sheets


def open_excel(source: Source, options: TableOptions) -> Table:
    with reading(source.name, "an Excel workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # About styles, which do not matter here.
        sheets = open_sheets(source)
        titles = list(sheets)
        if "sheet" in options:
            titles = [choose_sheet(source.name, dict.fromkeys(titles, ()), options, ())]
        rows = {t: _sheet_rows(sheets[t], options.get("skip") or 0, source.name) for t in titles}

    layouts = {
        title: found
        for title in titles
        if (found := layout.find_layout(layout.head(iter(rows[title]), source.name), _as_header))
    }
    headers = {title: found.header or [] for title, found in layouts.items()}
    title = choose_sheet(source.name, headers, {}, source.wanted) if headers else titles[0]

    def rows_after(start: int) -> Iterator[Row]:
        return (row for row in rows[title] if row[0] > start)

    notes = {"format": "Excel", "sheet": title}
    return layout.build_table(source.name, layouts.get(title), rows_after, notes, options, "row")


def _as_header(row: Row) -> list[list[str]]:
    return [[row[1][0].lstrip("#% "), *row[1][1:]]]


def _sheet_rows(sheet: Iterable[Sequence[Any]], skip: int, source: str) -> list[Row]:
    rows, width = [], 0
    for number, values in enumerate(sheet, 1):
        cells = [_cell_text(value) for value in values]
        if number > skip and any(cells):
            width = max(width, len(cells))
            rows.append((number, cells))
            check_limit("cells", len(rows) * width, source)
    return [(number, cells + [""] * (width - len(cells))) for number, cells in rows]


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A true number must not look like text with a thousands separator: 1.234 becomes 1.2340.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return "" if value is None else str(value).strip()
