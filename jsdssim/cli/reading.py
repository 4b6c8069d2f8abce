"""The readers' options on the command line, and messages that name them as such."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

from typer import Option

from jsdssim.errors import InputError

Value = Annotated[
    str | None,
    Option(
        metavar="COLUMN",
        help="The column of values: its name, or number from 1. For a vector, three: Bx,By,Bz.",
    ),
]
Column = Annotated[
    list[str] | None,
    Option(
        metavar="ROLE=COLUMN",
        help="The column of lat, colatitude, lon, radius, altitude, x, y, z, noise, time, clock, "
        "year, day_of_year and so on, as in lat=2. With noise=none a role is left out. "
        "May be repeated.",
    ),
]
Unit = Annotated[
    list[str] | None,
    Option(metavar="ROLE=UNIT", help="The unit of a role, as in lon=rad. May be repeated."),
]
Missing = Annotated[
    list[str] | None,
    Option(metavar="CODE", help="A number that marks a gap, or none. May be repeated."),
]
Encoding = Annotated[str | None, Option(metavar="NAME", help="The code page, such as cp1251.")]
Separator = Annotated[
    str | None, Option(metavar="CHAR", help="What parts the fields: a character, tab or space.")
]
Decimal = Annotated[str | None, Option(metavar="CHAR", help="The decimal mark: . or ,")]
Skip = Annotated[int | None, Option(metavar="N", min=0, help="Ignore N lines at the top.")]
Sheet = Annotated[
    str | None, Option(metavar="NAME", help="The sheet, layer or table, if the file has several.")
]
Crs = Annotated[
    str | None,
    Option(metavar="SYSTEM", help="Of projected x and y, or easting and northing: EPSG:32633."),
]
Quality = Annotated[
    str | None,
    Option(metavar="LEVEL", help="Of flagged records, keep good, usable (doubtful too) or any."),
]
Member = Annotated[str | None, Option(metavar="NAME", help="The file in a zip archive.")]
DayFirst = Annotated[
    bool | None, Option("--day-first/--month-first", help="How to read a date such as 01/02/2024.")
]
DateFormat = Annotated[
    str | None, Option(metavar="FORMAT", help="The spelling of dates, such as %y/%m/%d.")
]
FirstYear = Annotated[
    int | None, Option(metavar="YEAR", help="The earliest year that two digits may stand for.")
]
Component = Annotated[
    str | None, Option(metavar="NAME", help="Of vectors: r, theta, phi, north, east or down.")
]
Frame = Annotated[
    str | None,
    Option(metavar="NAME", help="The axes of vectors: ned, enu, spherical or cartesian."),
]
Ellipsoid = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="Of geodetic positions: a name such as WGS84, RADIUS,FLATTENING or none.",
    ),
]
Fill = Annotated[
    list[str] | None,
    Option(metavar="ROLE=NUMBER", help="A number for gaps in altitude, radius or noise."),
]
ConvertTo = Annotated[
    str | None, Option(metavar="UNIT", help="Convert values and noise to this unit, such as nT.")
]

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}
_BY_ROLE = re.compile(r"\b(column|unit|fill)s?=\{([^}]*)\}")
_ENTRY = re.compile(r"""["'](\w+)["']: ("[^"]*"|'[^']*'|[^,]+)""")
_KEYWORD = re.compile(
    r"(?<![\w-])(value|missing|encoding|separator|decimal|skip|sheet|member|component|format|layer"
    r"|date_format|first_year|frame|ellipsoid|convert_to|crs|quality"
    r"|step|bounds|method|max_degree|coefficients|epoch|transform|at|noise|hold_out|region_size"
    r"|drift|exceed|like|inputs|limits|period|times?|derivative|interval)=(?=([^\s.,])?)"
)
_PHRASES = {
    "day_first=True": "--day-first",
    "day_first=False": "--month-first",
    "sparse=True": "--sparse",
    "ellipsoid=False": "--ellipsoid none",
    "missing=[]": "--missing none",
}


def reader_options(
    column: Sequence[str] | None,
    unit: Sequence[str] | None,
    missing: Sequence[str] | None,
    **plain: Any,
) -> dict[str, Any]:
    """The keywords for `io.read_observations` and `io.describe`."""
    columns = {r: c.lower() != "none" and c for r, c in _by_role("--column", column).items()}
    options = {"columns": columns, "units": _by_role("--unit", unit)}
    options |= {key: value for key, value in plain.items() if value is not None}
    if separator := plain.get("separator"):
        options["separator"] = _SEPARATORS.get(separator.lower(), separator)
    try:
        if fill := plain.get("fill"):
            options["fill"] = {role: float(x) for role, x in _by_role("--fill", fill).items()}
        if "," in (ellipsoid := plain.get("ellipsoid") or ""):
            options["ellipsoid"] = tuple(map(float, ellipsoid.split(",")))
        elif ellipsoid.lower() == "none":
            options["ellipsoid"] = False
    except ValueError as error:
        raise InputError(f"--fill and --ellipsoid take numbers here: {error}.") from None
    if missing:
        try:
            options["missing"] = [float(code) for code in missing if code.lower() != "none"]
        except ValueError:
            raise InputError(
                f"--missing takes a number or none, not {' '.join(missing)}."
            ) from None
    return options


def _by_role(option: str, entries: Sequence[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for entry in entries or ():
        role, _, text = (part.strip() for part in entry.partition("="))
        if not text or found.setdefault(role.lower(), text) != text:
            raise InputError(f"{option} takes each role once, as in lat=..., but got {entry!r}.")
    return found


def as_options(message: str) -> str:
    """Respell the Python keywords in a message as options of the command line."""

    def by_role(found: re.Match[str]) -> str:
        entries = ((role, text.replace("False", "none")) for role, text in _ENTRY.findall(found[2]))
        return " ".join(f"--{found[1]} {role}={text}" for role, text in entries)

    for keyword, option in _PHRASES.items():
        message = message.replace(keyword, option)
    message = _KEYWORD.sub(lambda m: f"--{m[1].replace('_', '-')}{' ' * bool(m[2])}", message)
    return _BY_ROLE.sub(by_role, message)


@contextlib.contextmanager
def naming_options() -> Iterator[None]:
    """Errors and warnings inside name options, not keywords."""
    show = warnings.showwarning
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *rest: show(as_options(str(message)), *rest)
        try:
            yield
        except InputError as error:
            raise type(error)(as_options(str(error))) from None
