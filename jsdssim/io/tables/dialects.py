"""The field's own text formats: where their tables lie, and what their standards leave unsaid."""

import csv
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jsdssim.io import names, numbers
from jsdssim.io.source import COMMENT
from jsdssim.io.tables.table import Scheme, Table


class Part(NamedTuple):
    """One table of a file: its names, and its rows by the number of their line."""

    header: list[str]
    rows: dict[int, str]


class Dialect(NamedTuple):
    """`mark` finds the format near a file's start. `split` gives its tables by title.

    Its lines have tabs between their fields, whatever the mark's group `by` found in the file.
    """

    name: str
    mark: str
    split: Callable[[list[str]], dict[str, Part]] | None
    amend: Callable[[Table], None]


def recognise(head: str) -> tuple[Dialect | None, str]:
    """The dialect, and what parts its fields."""
    for dialect in _DIALECTS:
        if found := re.search(dialect.mark, head.replace('"', ""), re.I):
            return dialect, found.groupdict().get("by", " ")
    return None, " "


def with_tabs(line: str, separator: str) -> str:
    if separator == " ":
        return "\t".join(line.split())
    if '"' not in line or line.count('"') % 2 or COMMENT.match(line):
        return line.replace(separator, "\t")
    cells = next(csv.reader([line], delimiter=separator))
    return "\t".join(cell.replace("\t", " ") for cell in cells)


def _first(lines: list[str], start: str) -> int:
    return next((i for i, line in enumerate(lines) if re.match(start, line, re.I)), len(lines) - 1)


def _below(lines: list[str], header: int) -> dict[int, str]:
    return dict(enumerate(lines[header + 1 :], header + 2))


def _set_units(table: Table, units: dict[str, str]) -> None:
    for column, stem in enumerate(table.stems):
        usual = (unit for pattern, unit in units.items() if re.fullmatch(pattern, stem))
        table.units[column] = table.units[column] or next(usual, "")


def _split_iaga(lines: list[str]) -> dict[str, Part]:
    """Files of several days may follow each other, each with its header."""
    top = _first(lines, r"\s*DATE\s+TIME")
    rows = _below(lines, top)
    is_header = [line.rstrip().endswith("|") for line in rows.values()]
    said = {"".join(line.split()) for line in lines if re.match(r"(?i)\s*(DATE\s|geodetic)", line)}
    if len(said) <= 3:  # Otherwise they differ in place or columns, and are refused as a table.
        rows = {
            n: line for (n, line), skip in zip(rows.items(), is_header, strict=True) if not skip
        }
    return {"": Part(lines[top].replace("|", " ").split(), rows)}


def _amend_iaga(table: Table) -> None:
    """A column answers to its element's letter, as well as to its name."""
    for column in range(3, len(table.names)):
        table.codes[column] = [88888.0, 99999.0]
        if found := re.fullmatch(r"\w{3}[-_]?([a-z])", table.names[column].lower()):
            table.stems[column] = found[1]
            table.units[column] = "arcmin" if found[1] in "di" else "nT"
    if baseline := re.search(r"DECBAS\s+(\d+)", table.preamble):
        table.notes["declination_baseline"] = f"{int(baseline[1]) / 10:g} arcmin, not added"
    place_from_header(table, "m")


def _split_magic(lines: list[str]) -> dict[str, Part]:
    parts: dict[str, Part] = {}
    part = None
    for number, line in enumerate(lines, 1):
        if found := re.fullmatch(r"tab(?: delimited)? *\t(\w+)\s*", line):
            title = found[1] if found[1] not in parts else f"{found[1]} at line {number}"
            part = parts[title] = Part([], {})
        elif line.startswith(">>>>"):
            part = None
        elif part is not None and not part.header:
            part.header.extend(line.rstrip().split("\t"))
        elif part is not None:
            part.rows[number] = line
    return parts


def _amend_magic(table: Table) -> None:
    _set_units(table, {r"dir_(dec|inc|alpha95)": "deg", r"int_abs(_sigma)?": "T", "elevation": "m"})
    for flag in (table.by_stem[s] for s in ("result_quality", "quality") if s in table.by_stem):
        table.schemes[flag] = Scheme({"bad": "b"})
        table.flags = {column: [flag] for column in range(len(table.names))}


def _split_odv(lines: list[str]) -> dict[str, Part]:
    """Only a station's first row need have its name, time and place."""
    top = _first(lines, " *Cruise")
    header = [
        re.sub(r":(METAVAR|[A-Z_]*TEXT|DOUBLE|FLOAT).*", "", x) for x in lines[top].split("\t")
    ]
    stems = [names.stem(name) for name in header]
    placed = max(names.candidates("lat", stems) + names.candidates("lon", stems), default=1)
    rows = {n: line for n, line in _below(lines, top).items() if line.strip()}
    blank = {n: len(line) - len(line.lstrip("\t")) for n, line in rows.items()}
    width = min((count for count in blank.values() if count > placed), default=0)
    station = ""
    for number, line in rows.items() if width else ():
        if blank[number] >= width:
            rows[number] = station + line[width - 1 :] if station else line
        elif not line.startswith("//"):
            station = "\t".join(line.split("\t", width)[:width])
    return {"": Part(header, rows)}


def _amend_odv(table: Table) -> None:
    stated = " ".join(re.findall("<MissingValueIndicators>([^<]*)", table.preamble)).split()
    table.missing += [
        -1e10,
        *(found["."] for found in map(numbers.readings, stated) if "." in found),
    ]
    if "mon_day_yr" in table.by_stem:
        table.options = {"day_first": False, **table.options}
    for column, name in enumerate(table.names):
        if names.key(name) == "standard_dev":
            table.linked[column - 1] = {"noise": column}


def _split_rdb(lines: list[str]) -> dict[str, Part]:
    """A line of widths and types, such as 5s and 16n, follows each header."""
    parts: dict[str, Part] = {}
    rows: dict[int, str] = {}
    for number, line in enumerate(lines, 1):
        if number > 1 and re.fullmatch(r"(\d*[sdn]\t)+\d+[sdn]\s*", line, re.I):
            rows.pop(number - 1, None)
            header = lines[number - 2].split("\t")
            same = (title for title, part in parts.items() if part.header == header)
            rows = parts.setdefault(next(same, f"table {len(parts) + 1}"), Part(header, {})).rows
        else:
            rows[number] = line
    return parts


def _amend_rdb(table: Table) -> None:
    angles = {"lat_va": "ddmmss", "long_va": "ddmmss west"}
    _set_units(table, angles | {r"(alt|alt_acy|lev|sl_lev|\w+_depth)_va": "ft"})
    table.labels |= {i for i, stem in enumerate(table.stems) if stem.endswith(("_no", "_cd"))}
    for lat, lon in (("lat_va", "long_va"), ("dec_lat_va", "dec_long_va")):
        if {lat, lon} <= table.by_stem.keys():
            table.roles |= {"lat": table.by_stem[lat], "lon": table.by_stem[lon]}
            table.labels |= {*table.roles.values()}
    if "tz_cd" in table.by_stem and "datetime" in table.by_stem:
        table.remarks[table.by_stem["datetime"]] = "local"


def _amend_whp(table: Table) -> None:
    table.missing.append(-999.0)
    _set_units(table, {"time": "hhmm"})


def _amend_geomagia(table: Table) -> None:
    table.missing.append(-9999.0)
    for column, stem in enumerate(table.stems):
        if stem == "age":
            table.roles["time"], table.codes[column] = column, []  # 999 is a year.
        elif stem == "sigma_ve":
            table.codes[column] = [-1.0]
        else:
            table.codes[column] = [-999.0, 999.0, 999.9, 9999.0]


def place_from_header(table: Table, height_unit: str = "") -> None:
    """Add the one position that the lines above a table give, as in ``Latitude: 40.1``."""
    said: dict[str, set[tuple[str, str]]] = {}
    for match in filter(None, map(_ENTRY.fullmatch, table.preamble.split("\n"))):
        for role in ("lat", "lon", "altitude"):
            if re.fullmatch(_PLACE_KEYS[role], names.stem(match[1])):
                said.setdefault(role, set()).add((match[1], match[2]))
    if any(len(said.get(role, ())) != 1 for role in ("lat", "lon")):
        return
    for role, (name, text) in ((role, found.pop()) for role, found in said.items()):
        unit = names.split_unit(name)[1] or (height_unit if role == "altitude" else "")
        if role != "altitude" or (unit and numbers.is_number(text)):
            cell = np.array([text], numbers.TEXT)
            column = table.add(name, unit, [], lambda cells, x=cell: x.repeat(len(cells.lines)))
            table.roles |= {role: column} if role != "altitude" else {}
    table.notes["position"] = "from the header"


_ENTRY = re.compile(
    r"[#%!/\s]*([A-Za-z][A-Za-z_ ]{1,30}?(?: ?[(\[][^()\[\]]*[)\]])?)[\s:=,;]+"
    r"([-+]?\d[\d.°'\" ]*?[NSEW]?)[\s|,;]*"
)
_WHOSE = r"((geodetic|geographic|station|site)_)?"
_PLACE_KEYS = {
    "lat": rf"{_WHOSE}lat(itude)?",
    "lon": rf"{_WHOSE}lon(g|gitude)?",
    "altitude": rf"{_WHOSE}(elevation|altitude)",
}
_BY = r"(?P<by>[\t;,])"
_DIALECTS = (
    Dialect("IAGA-2002", r"\A\s*format\s+IAGA-?2002", _split_iaga, _amend_iaga),
    Dialect("MagIC", rf"\A\s*tab( delimited)? *{_BY}\w+[;,\s]*\n", _split_magic, _amend_magic),
    Dialect("ODV spreadsheet", rf"(?m)^ *Cruise *{_BY} *Station *(?P=by)", _split_odv, _amend_odv),
    Dialect("USGS RDB", rf"(?m)^\d+s{_BY}(\d*[sdn](?P=by))*\d+[sdn]\s*$", _split_rdb, _amend_rdb),
    Dialect("WHP exchange", r"\A(BOTTLE|CTD),\d{8}", None, _amend_whp),
    Dialect("GEOMAGIA50", r"Sigma-ve\[yr", None, _amend_geomagia),
)
