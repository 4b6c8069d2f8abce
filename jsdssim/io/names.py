"""What the name of a column says: its unit, and the role it usually plays."""

import re
import unicodedata
from collections.abc import Sequence

_UNITS = (
    r"(?:decimal[_ ])?deg(?:s|rees?)?(?:[_ ](?:north|east|south|west|[nesw]))?|dd|rad(?:ians?)?"
    r"|km|m|(?:kilo)?met(?:er|re)s?|ft|feet|nT|utc"
)
_UNIT = re.compile(
    rf"(.+?)\s*(?:[(\[{{](.*)[)\]}}]|\s/\s*(.+)|(°[NSEW]?|%)|(?:[_ /]|, )(?:in[_ ])?({_UNITS}))",
    re.I,
)
_DESCRIPTION = re.compile(r"\t|\s{3,}|\s*: |\s[-=]\s|(?<=[)\]])\s+(?=\w+ \w)")
_LAST_BRACKETS = re.compile(r".*[)\]]\s*[(\[]")
_CAMEL_HUMP = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})")
_WIDE_BRACKETS = str.maketrans("（）［］【】／", "()[][]/")

# Words that make a latitude something other than the geographic position of a datum.
_OTHER = (
    r"(?!(\w+_)?(mag\w*|geomag\w*|qd|apex|cgm|aacgm|dip|gsm|gse|sm|vgp|pole|pal[a]?eo|sun|solar|co"
    r"|delta|err\w*|sigma|unc\w*|std|sd|min|max|bounds|bnds|rotated|[md])(_|$))"
)
_PLACE = r"(geo|g|gc|gd|geoc|geod|geocentric|geodetic|geographic|decimal)?_?"
_SITE = r"(site|station|stn|obs|sample)"
_FIXED = r"(ecef|geo|itrf|iau|pos|position)"
_AXES = {
    "lat": r"y|y_?(coord|coordinate|location)|point_y",
    "lon": r"x|x_?(coord|coordinate|location)|point_x",
}

# For each role: the usual names, then names that count only if no column has a usual one.
_ROLES = {
    "lat": (
        r"(geo|g|gc|geocentric_?|geographic_?|decimal_?)?lat(s|itudes?|itud|itudine)?(_ns|_n)?"
        r"|breite|breitengrad",
        rf"{_OTHER}(\w+_lat(itude)?|lat(itude)?_(wgs_?84|decimal|north|gc|gd|geo\w*)"
        rf"|({_PLACE}|{_SITE})lat(itude)?)",
        rf"{_OTHER}lat(itude)?_\w+",
    ),
    "lon": (
        r"(geo|g|gc|geocentric_?|geographic_?|decimal_?)?(lons?|lng|long(itudes?|itud|itudine)?)"
        r"(_ew|_e)?|länge|laenge|längengrad",
        rf"{_OTHER}(\w+_lon(g|gitude)?|lon(g|gitude)?_(wgs_?84|decimal|east|gc|gd|geo\w*)"
        rf"|({_PLACE}|{_SITE}|e)lon(g|gitude)?)",
        rf"{_OTHER}lon(gitude)?_\w+",
    ),
    "colatitude": (rf"({_PLACE}|{_SITE}_?)co_?lat(itude)?(_gd|_gc|_geo\w+)?", r"theta|θ"),
    **{axis: (rf"{axis}_?{_FIXED}|{_FIXED}_?{axis}", axis) for axis in "xyz"},
    "easting": (r"(\w+_)?(easting|rechtswert)(_\w+)?|utm_?(e|x|east)|[ex]_?utm\w*", _AXES["lon"]),
    "northing": (r"(\w+_)?(northing|hochwert)(_\w+)?|utm_?(n|y|north)|[ny]_?utm\w*", _AXES["lat"]),
    "radius": (r"(geocentric_?)?radius", r"r"),
    "altitude": (
        r"(geodetic|ellipsoid(al)?|gps|gd)_?(height|alt(itude)?)|hae|height_above_ellipsoid",
        r"alt(itude)?|height|elev(ation)?",
    ),
    "time": (
        r"time_iso_?8601|chronological_julian_date",
        r"(utc_|gmt_)?(time_?stamp|date_?time|time)(_?utc|_?gmt|_?ut)?|utc",
        r"(utc_|gmt_)?date(_?utc|_?gmt)?|epoch|mjd|mjd2000|md2000|dec(imal)?_?year",
        r"jd|julian_date|yyyymmdd|yyyy_mm_dd(_t?hh\w*)?|mon_day_yr",
    ),
    "lesser_time": (r"(obs|observation|acq|sample|event|origin)_(date|date_time)", r"origin_time"),
    "seconds_of_day": (r"m?sec|sod|(m?sec|seconds?)_of_day|ut_sec",),
    "clock": (r"ut|gmt|clock|time_of_day|hhmm(ss)?|hh_mm(_ss)?",),
    "year": (r"year|yr|yyyy|yy",),
    "month": (r"month|mon|mo|mm",),
    "day": (r"day(_of_month)?|dd|dy|da",),
    "day_of_year": (
        r"(dec(imal)?_?|d)?(doy|day_?of_?year)|y_?day|j(ulian)?_?day|dec(imal)?_?day|ddd",
    ),
    "hour": (r"hour|hr|hh",),
    "minute": (r"minute|min|mn|mi|mm",),
    "second": (r"second|sec|ss",),
    "value": (r"values?|val",),
    "noise": (r"noise|sigma|σ|errors?|err|std|std_?dev|stdev|sd|unc|uncertainty|std_?err(or)?",),
}
_PROJECTED = re.compile(r"(\w+_)?(easting|northing|rechtswert|hochwert)(_\w+)?|(\w+_)?utm_?\w*")


def split_unit(name: str) -> tuple[str, str]:
    """``"Radius [km]"`` as ``("Radius", "km")``. A description after them is left out."""
    name = name.strip().translate(_WIDE_BRACKETS)
    if len(name) >= 200:
        return name, ""
    if match := _UNIT.fullmatch(re.sub(r"\s{3,}(?=\S+$)", " ", name)):
        match = None if _DESCRIPTION.search(match[1]) else match
    name = _DESCRIPTION.split(name, maxsplit=1)[0] or name
    if not (match := match or _UNIT.fullmatch(name)):
        return name, ""
    unit = next(unit for unit in match.groups()[1:] if unit is not None)
    return match[1], _LAST_BRACKETS.sub("", unit).strip()


def key(name: str) -> str:
    """A name without the letter case, spacing and punctuation in which spellings differ."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def stem(name: str) -> str:
    """The key of a name without its unit, and with the words of camel case apart."""
    return key(_CAMEL_HUMP.sub("_", split_unit(name)[0]))


def candidates(role: str, stems: Sequence[str], or_axes: bool = True) -> list[int]:
    """The columns that have the best of the usual names of `role`.

    Unless `or_axes` is false, x and y are the last resort for longitude and latitude.
    """
    patterns = _ROLES[role]
    if role in _AXES and candidates("colatitude", stems):
        # Beside a colatitude, phi is the longitude, and x and y are more likely components.
        patterns += ("phi|φ",) if role == "lon" else ()
    elif role in _AXES and or_axes:
        patterns += (_AXES[role],)
    for pattern in patterns:
        matches = re.compile(pattern).fullmatch
        if found := [i for i, name in enumerate(stems) if len(name) < 200 and matches(name)]:
            return found
    return []


def noise_candidates(value: str, stems: Sequence[str]) -> list[int]:
    """The columns named as the error of the column `value`, or else as an error."""
    word, name = f"(?:{_ROLES['noise'][0]})", re.escape(value)
    own = [i for i, s in enumerate(stems) if re.fullmatch(f"{name}_{word}|{word}_{name}", s)]
    return own or candidates("noise", stems)


def is_projected(stem: str) -> bool:
    return len(stem) < 200 and _PROJECTED.fullmatch(stem) is not None


def names_a_position(cells: Sequence[str]) -> bool:
    stems = [stem(cell) for cell in cells]
    return bool(candidates("lon", stems)) and any(
        candidates(role, stems) for role in ("lat", "colatitude")
    )
