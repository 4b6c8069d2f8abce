"""What the name of a column says: its unit, and the role it usually plays."""

import re
import unicodedata
from collections.abc import Sequence

_UNIT = re.compile(
    r"(.+?)\s*(?:[(\[{](.*)[)\]}]|\s/\s*(.+)|(°[NSEW]?)"
    r"|[_ /](?:in[_ ])?(deg|degs|degrees?|dd|rad|radians?|km|m|nT|utc))",
    re.I,
)

_WIDE_BRACKETS = str.maketrans("（）［］【】／", "()[][]/")

# For each role: the usual names, then names that count only if no column has a usual one.
_ROLES = {
    "lat": (
        r"(geo|g|gc|geocentric_?|geographic_?|decimal_?)?lat(s|itudes?|itud|itudine)?(_ns|_n)?"
        r"|breite|breitengrad",
        r"(?!mag|geomag|qd|d_|delta|err|sigma)\w+_lat(itude)?|lat(itude)?_(wgs_?84|decimal|north)",
        r"y|y_?(coord|coordinate|location)|point_y",
    ),
    "lon": (
        r"(geo|g|gc|geocentric_?|geographic_?|decimal_?)?(lons?|lng|long(itudes?|itud|itudine)?)"
        r"(_ew|_e)?|länge|laenge|längengrad",
        r"(?!mag|geomag|qd|d_|delta|err|sigma)\w+_lon(g|gitude)?"
        r"|lon(g|gitude)?_(wgs_?84|decimal|east)",
        r"x|x_?(coord|coordinate|location)|point_x",
    ),
    "colatitude": (r"co_?lat(itude)?", r"theta|θ"),
    "radius": (r"(geocentric_?)?radius", r"r"),
    "time": (
        r"time_?stamp|date_?time|time|utc|time_utc",
        r"date|epoch|mjd|mjd2000|md2000|dec(imal)?_?year",
    ),
    "value": (r"values?|val",),
    "noise": (r"noise|sigma|σ|errors?|err|std|std_?dev|stdev|sd|unc|uncertainty|std_?err(or)?",),
}


def split_unit(name: str) -> tuple[str, str]:
    """``"Radius [km]"`` as ``("Radius", "km")``."""
    name = name.strip().translate(_WIDE_BRACKETS)
    match = _UNIT.fullmatch(name) if len(name) < 200 else None
    if not match:
        return name, ""
    return match[1], next(unit for unit in match.groups()[1:] if unit is not None).strip()


def key(name: str) -> str:
    """A name without the letter case, spacing and punctuation in which spellings differ."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def stem(name: str) -> str:
    return key(split_unit(name)[0])


def candidates(role: str, stems: Sequence[str]) -> list[int]:
    """The columns that have the best of the usual names of `role`."""
    patterns = _ROLES[role]
    if role in ("lat", "lon") and candidates("colatitude", stems):
        # Beside a colatitude, phi is the longitude, and x and y are more likely components.
        patterns = patterns[:2] + (("phi|φ",) if role == "lon" else ())
    for pattern in patterns:
        if found := [i for i, name in enumerate(stems) if re.fullmatch(pattern, name)]:
            return found
    return []


def noise_candidates(value: str, stems: Sequence[str]) -> list[int]:
    """The columns named as the error of the column `value`, or else as an error."""
    word, name = f"(?:{_ROLES['noise'][0]})", re.escape(value)
    own = [i for i, s in enumerate(stems) if re.fullmatch(f"{name}_{word}|{word}_{name}", s)]
    return own or candidates("noise", stems)


def names_a_position(cells: Sequence[str]) -> bool:
    stems = [stem(cell) for cell in cells]
    return bool(candidates("lon", stems)) and any(
        candidates(role, stems) for role in ("lat", "colatitude")
    )
