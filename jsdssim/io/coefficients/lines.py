"""From the text or the sheets of a coefficient file to lines of words."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

from jsdssim._checks.limits import check_limit
from jsdssim.io.coefficients.models import Line, ModelText
from jsdssim.io.source import COMMENT

HEAD_LINES = 1000

_HEAD = 200_000
# Fortran leaves no space before a number that fills its field.
_RUN_TOGETHER = re.compile(r"(?<=\d)(?=-\d*\.\d)")
# A term that is named g(1,0) or g_1_0, and the separator that follows.
_LABEL = re.compile(r'^ *"?([ghGH])[_(\[] ?(\d+)[,_^] ?(\d+)[)\]]?"? *(?:=|([,;|\t]))?', re.M)


def from_text(content: str, source: str, sparse: bool, *, head: bool = False) -> ModelText:
    """The lines of `content`; with `head`, only enough to tell the format."""
    if head and len(content) > _HEAD:
        content = content[:_HEAD].rpartition("\n")[0] + "\n"
    check_limit("cells", content.count("\n"), source)
    if _LABEL.search(content, 0, _HEAD):
        content = _LABEL.sub(lambda term: (term[4] or " ").join([*term.groups()[:3], ""]), content)
    separator, ended = _separator(content[:_HEAD]), content[-1:].isspace()
    run_together = _RUN_TOGETHER.search(content) is not None
    lines, remarks = [], []
    for number, line in enumerate(content.split("\n"), 1):
        if COMMENT.match(line):
            remarks.append((number, line))
        elif separator and separator in line:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            lines.append((number, [cell.strip() for cell in cells]))
        else:
            if run_together and line.lstrip()[:1].isdigit():
                line = _RUN_TOGETHER.sub(" ", line)
            lines.append((number, line.partition(" #")[0].replace('"', "").split()))
    lines = _without_blanks(lines) if separator else [line for line in lines if line[1]]
    return ModelText(source, lines[:HEAD_LINES] if head else lines, remarks, ended, sparse)


def from_sheet(rows: Iterable[Sequence[object]], source: str, sparse: bool) -> ModelText:
    lines, remarks, cells = [], [], 0
    for number, row in enumerate(rows, 1):
        words = ["" if cell is None else str(cell).strip().removesuffix(".0") for cell in row]
        check_limit("cells", cells := cells + len(words), source)
        if COMMENT.match(line := " ".join(words)):
            remarks.append((number, line))
        else:
            # Text that was pasted into a sheet fills one cell a row.
            lines.append((number, words if sum(map(bool, words)) > 1 else line.split()))
    return ModelText(source, _without_blanks(lines), remarks, True, sparse)


def peek(rows: Iterable[Sequence[object]]) -> tuple[list[Sequence[object]], Iterator]:
    """The head of a sheet, and all of its rows."""
    remaining = iter(rows)
    head = list(itertools.islice(remaining, HEAD_LINES))
    return head, itertools.chain(head, remaining)


def _separator(head: str) -> str | None:
    """The character between numbers, unless it is white space. A comma may be a decimal mark."""
    for separator in "\t;|,":
        comma = "" if separator == "," else ","
        cell = rf' *(?:"[^"\n]{{1,40}}"|[-+.\deEdDghGHcsCS{comma}]{{1,40}}) *'
        between = f"[{separator}]{{1,4}}"
        if re.search(f"^[{separator}]{{0,4}}{cell}{between}{cell}{between}", head, re.M):
            return separator
    return None


def _without_blanks(lines: list[Line]) -> list[Line]:
    """Drop blank lines, blank cells at a line's end, and columns that the last lines leave blank.

    The last lines are rows of coefficients, in which a blank column is only a margin or a spacer.
    """
    lines = [line for line in lines if any(line[1])]
    last = (words for _, words in lines[-3:])
    spacers = {
        i for i, cells in enumerate(itertools.zip_longest(*last, fillvalue="")) if not any(cells)
    }
    kept = []
    for number, words in lines:
        if spacers:
            words = [word for i, word in enumerate(words) if word or i not in spacers]
        while not words[-1]:
            words.pop()
        kept.append((number, words))
    return kept
