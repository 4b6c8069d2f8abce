"""What the lines above a table say: names and units in comments, and codes for gaps."""

import re
from collections.abc import Iterable, Sequence

from jsdssim._checks.missing import is_code_like
from jsdssim.io import numbers

NAME_AND_UNIT = re.compile(r'"[^"]*"|\S+(?: ?(?:\[[^\[\]]*\]|\([^()]*\))(?!\S))?')

_COMMENT_MARK = re.compile(r"^\s*[#%!/>]+ ?\s*(?:(?:columns?|fields?)\s*[:=])?", re.I)
_DIVIDER = re.compile(r"[|,;\t](?![^\[(]*[\])])")
_NUMBERED = re.compile(
    r"\s*(?:[#%!/]+\s*|(?=col))(?:col(?:umn)?\.?\s*)?\(?(\d{1,4})\s*[:.)=\s-]\s*([^\W\d].*)", re.I
)
_RULER = re.compile(
    r"[-=_*~+|:\s]*(?:---|===)[-=_*~+|:\s]*"
    r"|\W*(?:end[_ ](?:of[_ ])?head(?:er)?|eoh|end_data)[\W_]*",
    re.I,
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|°.?|deg\w*|rad(ians?)?|units?:?|k?m|nT|[^\W\d]+/[^\W\d]+\^?\d?", re.I
)
_PROSE = re.compile(
    r"the|and|are|is|was|were|has|have|of|for|in|with|by|this|these|that|-[a-zA-Z]{2,}|\w+:"
    r"|[a-z]{6,}\."
)
_NUMBER = r"[-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?"
_GAP = (
    r"missing|no[-_ ]?data|(?:fill|gap|nan|bad|blank)[-_ ]?(?:val(?:ue)?s?|data|flag)"
    r"|\bnull\b|\bundef(?:ined)?\b|\bdummy\b"
)
_DECLARATION = re.compile(
    rf"(?:{_GAP})(?:[_ ](?:data|values?|code|flag))*(?:\s+(?:is|are))?"
    rf"[\s:=,;]+({_NUMBER})[\s,;.]*$",
    re.I,
)
_SPEAKS_OF_GAPS = re.compile(
    rf"{_GAP}|\bgaps?\b|absent|unknown|unavailable|not (?:recorded|observed|available|measured)",
    re.I,
)
_COUNTS_GAPS = re.compile(r"number of|no\. of|count|percent|fraction|\bn(?:um)?_", re.I)


def uncommented(line: str) -> str:
    return _COMMENT_MARK.sub("", line)


def loose_readings(line: str) -> list[list[str]]:
    """Ways to read a comment as names, whatever parts the data: ``% t | r | Br  Bt |``."""
    groups = _groups(line)
    return [groups, [word.strip('"') for g in groups for word in NAME_AND_UNIT.findall(g)]]


def _groups(line: str) -> list[str]:
    return [group.strip(' "') for group in _DIVIDER.split(uncommented(line[:5000]).rstrip("| \t"))]


def numbered_names(lines: Iterable[str], width: int) -> list[str] | None:
    """Names from one line a column, as in ``# Column 2: latitude (deg)``."""
    found = {int(m[1]): m[2].strip() for line in lines if (m := _NUMBERED.fullmatch(line[:300]))}
    wanted = range(1, width + 1)
    return [found[i] for i in wanted] if width > 1 and set(found) == set(wanted) else None


def commented_units(header: str, line: str, width: int) -> list[str] | None:
    """The units in a comment below the header. Between bars, one may serve several names."""
    readings = loose_readings(line)
    over, under = _groups(header), readings[0]
    if len(over) == len(under) > 1:
        spans = (len(NAME_AND_UNIT.findall(group)) for group in over)
        units = (re.sub(r".*(?=[\[(])", "", group) for group in under)
        readings.append([unit for unit, n in zip(units, spans, strict=True) for _ in range(n)])
    readings.append(uncommented(line).split())
    fitting = (cells for cells in readings if len(cells) == width and not is_prose(cells))
    return next((cells for cells in fitting if has_units(cells)), None)


def has_units(cells: Sequence[str]) -> bool:
    return any(_UNIT.fullmatch(cell) and not numbers.is_missing(cell) for cell in cells)


def is_prose(words: Sequence[str]) -> bool:
    return any(map(_PROSE.fullmatch, words))


def is_ruler(cells: Sequence[str]) -> bool:
    """Whether a row only draws a line, or marks the end of the header."""
    text = " ".join(cells)
    return len(text) < 2000 and not re.search(r"\d", text) and bool(_RULER.fullmatch(text))


def declared_codes(lines: Iterable[str]) -> list[float]:
    """Codes from ``NODATA_value -9999``, or from a sentence such as ``-999 marks a gap``."""
    codes: list[float] = []
    for line in (line[-300:] for line in lines if _SPEAKS_OF_GAPS.search(line[-300:])):
        if not _COUNTS_GAPS.search(line):
            codes += map(float, _DECLARATION.findall(line))
            named = map(float, re.findall(rf"(?<![\w.]){_NUMBER}(?!\w)", line, re.I))
            codes += [code for code in named if is_code_like(code) and not 0 < code < 256]
    return list(dict.fromkeys(codes))
