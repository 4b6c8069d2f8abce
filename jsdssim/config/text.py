"""TOML as people write it: in a code fence, with odd spaces, capitals or quoted numbers."""

import re
import tomllib
import unicodedata
from typing import Any

from jsdssim.errors import ConfigError

_FENCED = re.compile(r"(\s*)```[ \t]*\w*[ \t]*(\n.*\n)[ \t]*```\s*", re.S)
_TEXT_OR_ODD_SPACE = re.compile(r"""("(?:\\.|[^"\\\n])*"|'[^'\n]*')|[^\S \t\n]|[\u200b\ufeff]""")
_NUMBER = re.compile(r"[+-]?(?:0|[1-9][0-9]{0,18})(\.[0-9]+)?([eE][+-]?[0-9]+)?")

# Under these keys "12" may be a name, so it stays text.
_LABELS = {"title", "notes", "quantity", "units", "name", "arguments", "encoding"}
_LABELS |= {"value", "weights", "column", "columns", "offset_by", "variable", "sheet", "member"}
_FILES = {"file", "training", "truth"}
_KEYWORDS = {"kind", "method", "lookup", "transform", "distance", "component", "places"}
_KEYWORDS |= {"objective", "score", "estimator", "spacing", "trend", "mean"}


def parse(text: str) -> dict[str, Any]:
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError):
        table = _parse_pasted(text)
    return _tidied(table)


def _parse_pasted(text: str) -> dict[str, Any]:
    if fenced := _FENCED.fullmatch(text):
        text = fenced[1] + fenced[2]
    text = _TEXT_OR_ODD_SPACE.sub(lambda found: found[1] or " ", text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = ""
        if number := re.search(r"line (\d+)", str(error)):
            line = text.split("\n")[int(number[1]) - 1]
            hint = " Write / for each backslash in a path." if "\\" in line else ""
            hint += f"\n  {line.strip():.200}"
        raise ConfigError(f"not valid TOML: {error}.{hint}") from None


def _tidied(value: Any, key: str = "") -> Any:
    if key in _LABELS:
        return value
    if isinstance(value, dict):
        return {name: _tidied(entry, name) for name, entry in value.items()}
    if isinstance(value, list):
        return [_tidied(entry, key) for entry in value]
    if isinstance(value, str) and key not in _FILES and (found := _NUMBER.fullmatch(value.strip())):
        return float(value) if found[1] or found[2] else int(value)
    if isinstance(value, str) and key in _KEYWORDS:
        return unicodedata.normalize("NFKC", value).strip().removesuffix(".").lower()
    return value
