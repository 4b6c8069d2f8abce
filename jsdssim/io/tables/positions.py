"""Geocentric latitude, longitude and radius from the positions that a table gives."""

import re
from collections.abc import Mapping

import numpy as np

from jsdssim import geometry
from jsdssim.errors import FileFormatError, InputError
from jsdssim.geometry.coordinates import Ellipsoid
from jsdssim.io import names, numbers
from jsdssim.io.source import warn
from jsdssim.io.tables import gaps
from jsdssim.io.tables.table import Table
from jsdssim.io.units import convert

ANGLES = {"lat": (-90, 90), "colatitude": (0, 180), "lon": (-360, 720)}
ROLES = (*ANGLES, "x", "y", "z", "radius", "altitude")

NOT_ANGLES = (
    'For projected coordinates give their reference system, as in crs="EPSG:32633". Give Cartesian '
    'ones, about the body\'s centre, as columns={"x": ..., "y": ..., "z": ...}.'
)

_LENGTH = re.compile(
    r"(?:(\d+\.?\d*) ?)?(?:(km|kilomet(?:er|re)s?)|(m|met(?:er|re)s?)|(ft|feet|foot))"
    r"(?: ?a\.?m?\.?s\.?l\.?| above .*)?",
    re.I,
)
_GEODETIC = re.compile(r"geodetic|(^|_)(gd|geod)(_|lat|colat|$)|wgs_?84|grs_?80")
_GEODETIC_PROSE = re.compile(
    r"geodetic (co-?)?(lat|coord|pos)|(latitudes?|coordinates)\b[^.\n]{0,40}\b(are|is) geodetic",
    re.I,
)
_MOVING_AXES = re.compile(r"\b(GS[EM]|GEI|ECI|[JKMV]SO|J2000|[Ii]nertial)\b")
_HEMISPHERES = {"lat": ("N", "S"), "lon": ("E", "W")}
_PACKED = re.compile(r"d{2,3}mm(ss)?(?:_m+|_s+(?!outh))?_?")
_SMALLEST_PLANET = 1500.0


def ellipsoid_of(table: Table, column: int, given: Ellipsoid | bool | None) -> Ellipsoid | None:
    """The ellipsoid of the latitudes in `column`, if they are geodetic and are to be converted."""
    said, where = table.said_of(column), table.where(column)
    is_geocentric = re.search("centric|(^|_)(gc|geoc)(_|lat|$)", said)
    if given is False:
        if _GEODETIC.search(said) and not is_geocentric:
            table.notes["latitude"] = "geodetic, not converted"
        return None
    if given is not None:
        if is_geocentric or (table.is_vires and not _GEODETIC.search(said)):
            raise InputError(f"ellipsoid= is for geodetic latitudes, but {where} is geocentric.")
        return "WGS84" if given is True else given
    if is_geocentric:
        return None
    if re.search("planetographic|areographic|areodetic", said):
        raise FileFormatError(f"{where} is on an unknown ellipsoid. Give it with ellipsoid=.")
    if _GEODETIC.search(said):
        return "WGS84"
    if _GEODETIC_PROSE.search(table.preamble):
        if "geocentric" not in table.preamble.lower():
            return "WGS84"
        warn(
            f"{where} is ambiguous, as the header speaks of geodetic and of geocentric positions. "
            'It was taken as geocentric. Give ellipsoid="WGS84" or ellipsoid=False.'
        )
    return None


def is_length(unit: str) -> bool:
    return _LENGTH.fullmatch(unit.strip()) is not None


def companions(table: Table, found: Mapping[str, int]) -> dict[str, list[int]]:
    """For lat and lon, the columns of minutes, seconds and hemisphere that follow the degrees."""
    parts: dict[str, list[int]] = {}
    roles, stems = sorted(_HEMISPHERES.keys() & found.keys()), [*table.stems, "", ""]

    def is_part(role: str, at: int, word: str) -> bool:
        return re.fullmatch(rf"({role}\w*_)?{word}(s|utes?|onds?)?", stems[at]) is not None

    # Beside a maximum, or after only one of the two angles, "min" is a minimum.
    has_minutes = all(is_part(role, found[role] + 1, "min") for role in roles)
    has_minutes &= not table.dimensions and not any(stem.endswith("max") for stem in stems)
    for role in roles:
        first = found[role]
        is_whole = not re.search("[.,]", "".join(map(str, table.sample[first].tolist())))
        at = first + 1
        if has_minutes and is_whole:
            at += 1 + is_part(role, at + 1, "sec")
        if at < len(table.names) and table.sample[at].dtype == numbers.TEXT:
            sides = {cell.strip().upper() for cell in table.sample[at].tolist()} - {""}
            at += bool(sides) and sides <= set(_HEMISPHERES[role])
        if at > first + 1:
            parts[role] = list(range(first + 1, at))
    return parts


def with_companions(
    sieve: gaps.Sieve, role: str, degrees: np.ndarray, columns: list[int]
) -> np.ndarray:
    """The whole angle, from its degrees and the `companions`."""
    size, sign = np.abs(degrees), np.copysign(1, degrees)
    for place, column in enumerate(columns, 1):
        name = sieve.table.names[column]
        if sieve.table.is_numeric(column):
            part = sieve.read(column)
            sieve.drop(np.abs(part) > 60, f"where {name!r} is above 60")
            size, sign = size + np.abs(part) / 60**place, np.where(part < 0, -1, sign)
        else:
            side = np.strings.upper(sieve.cells.columns[column])
            sieve.drop(~np.isin(side, _HEMISPHERES[role]), f"where {name!r} is no hemisphere")
            sign = np.where(side == _HEMISPHERES[role][1], -1, sign)
    return sign * size


def locate(
    table: Table,
    found: Mapping[str, int],
    data: Mapping[str, np.ndarray],
    stated: Mapping[str, str],
    lines: np.ndarray,
    ellipsoid: Ellipsoid | None,
) -> dict[str, np.ndarray]:
    """`lat`, `lon` and any `radius`; with an `ellipsoid` also `geodetic_lat` and `height`."""
    units = {role: str(stated.get(role, table.units[column])) for role, column in found.items()}
    if "x" in found:
        return _from_cartesian(table, found, data, units, stated)
    places = _angles(table, found, data, units, stated, lines)
    role = next((role for role in ("radius", "altitude") if role in data), None)
    length = None if role is None else data[role]
    is_unknown = np.zeros(len(lines), bool)
    if role is not None and role in found:
        where, is_unknown = table.where(found[role]), np.isnan(data[role])
        if is_unknown.any():
            rows = table.summary({"rows with no height": lines[is_unknown]})
            warn(f'{where}: {rows} were kept, with NaN. Give one with fill={{"altitude": 0}}.')
        length = np.where(is_unknown, 0, data[role])
        length = _kilometres(length, role, units[role], where, ellipsoid is not None)
    if length is not None:
        places["radius"] = length + (geometry.EARTH_RADIUS if role == "altitude" else 0)
        least = places["radius"].min()
        is_trusted = role in stated or role not in found or (ellipsoid and role == "altitude")
        if least <= 0 or (least < _SMALLEST_PLANET and not is_trusted):
            raise FileFormatError(
                f"{table.source}, {table.row} {lines[places['radius'].argmin()]} gives a radius of "
                f"{least:g} km. Is it an altitude? Then give "
                f'columns={{"altitude": {found.get(str(role), 0) + 1}}}. For a small body confirm '
                'it with units={"radius": "km"}; to ignore it give columns={"radius": False}.'
            )
    if ellipsoid is None:
        return places

    geodetic = places["lat"]
    height = length if length is not None and role == "altitude" else np.zeros(len(lines))
    lat, radius = geometry.geodetic_to_geocentric(geodetic, height, ellipsoid)
    for _ in range(4 * (role == "radius")):  # Each step gains five digits on the Earth.
        height = height + places["radius"] - radius
        lat, radius = geometry.geodetic_to_geocentric(geodetic, height, ellipsoid)
    table.notes["latitude"] = f"geodetic on {ellipsoid}, converted to geocentric"
    places |= {"lat": lat, "geodetic_lat": geodetic}
    if role is None:
        return places
    radius, height = np.where(is_unknown, np.nan, [radius, height])
    return places | {"radius": radius, "height": height}


def _angles(
    table: Table,
    found: Mapping[str, int],
    data: Mapping[str, np.ndarray],
    units: Mapping[str, str],
    stated: Mapping[str, str],
    lines: np.ndarray,
) -> dict[str, np.ndarray]:
    angles = {}
    for role in (role for role in ANGLES if role in found):
        unit, where = names.key(units[role]), table.where(found[role])
        packed = _PACKED.match(unit)
        is_angle = unit.startswith(("deg", "rad")) or packed or re.search("arc_?(min|sec)", unit)
        if is_length(units[role]) or (role in stated and not is_angle):
            raise FileFormatError(
                f'{where} is in {units[role]!r}, but {role} must be in degrees ("deg") or radians '
                f'("rad"). {NOT_ANGLES}'
            )
        if role not in stated and is_projected(table, found[role]):
            raise FileFormatError(f"{where} is a projected coordinate. {NOT_ANGLES}")
        angles[role] = np.degrees(data[role]) if unit.startswith("rad") else data[role]
        if packed:
            angles[role] = _unpacked(data[role], 2 if packed[1] else 1, where, table.row, lines)
            unit = unit[packed.end() :]
        elif "arc" in unit and is_angle:
            angles[role] = convert(data[role], units[role], "deg", where)
        if re.fullmatch(r"(deg(rees?)?_?)?(w|west|s|south)", unit):
            angles[role] = -angles[role]
            if role not in stated and data[role].max() < 0:
                warn(
                    f"{where} is ambiguous: it is in {units[role]!r} and negative too, so its sign "
                    f'was turned. Give units={{"{role}": "deg"}} to keep the sign, or '
                    f'"{units[role]}" to confirm this.'
                )
        elif role not in stated and data[role].min() >= 0 and (side := _side(table, role, found)):
            warn(
                f"{where} is ambiguous: its name says {side}, but its sign does not, and was "
                f'kept. Give units={{"{role}": "deg {side}"}} to turn it, or "deg" to keep it.'
            )

    is_bare = "colatitude" in found and not units["colatitude"] and len(lines) > 2
    if is_bare and data["colatitude"].max() <= 3.1416 and np.abs(data["lon"]).max() <= 6.2832:
        raise FileFormatError(
            f"{table.where(found['colatitude'])} is ambiguous: all its angles are small enough "
            'to be radians. Give units={"colatitude": "rad", "lon": "rad"}, or "deg".'
        )
    for role, values in angles.items():
        low, high = ANGLES[role]
        if values.min() < low or values.max() > high:
            wrong = (values < low) | (values > high)
            raise FileFormatError(
                f"{table.where(found[role])}, {table.row} {lines[wrong][0]}: a {role} of "
                f"{values[wrong][0]:g} is outside {low} to {high} degrees. {_remedy(role, angles)}"
            )
    lat = angles["lat"] if "lat" in angles else 90 - angles["colatitude"]
    gaps.warn_of_zero_positions(table, lat, angles["lon"], lines)
    return {"lat": lat, "lon": angles["lon"]}


def _unpacked(
    packed: np.ndarray, places: int, where: str, row: str, lines: np.ndarray
) -> np.ndarray:
    """Degrees from 5130.5, with one place of minutes, or from 513030, with seconds too."""
    rest, fraction = np.abs(packed), np.zeros(len(packed))
    for _ in range(places):
        rest, part = np.divmod(rest, 100)
        if (wrong := part > 60).any():
            raise FileFormatError(
                f"{where}, {row} {lines[wrong][0]}: {packed[wrong][0]:.10g} has more than 60 "
                "minutes or seconds. Correct it, or its unit."
            )
        fraction = (part + fraction) / 60
    return np.copysign(rest + fraction, packed)


def _side(table: Table, role: str, found: Mapping[str, int]) -> str | None:
    """South or west, if an angle's name says so. A word that both angles have does not."""
    side = {"lat": "south", "lon": "west"}.get(role)
    words = [set(table.stems[found[other]].split("_")) for other in ANGLES if other in found]
    own = set(table.stems[found[role]].split("_")) - set.intersection(*words)
    return side if side and own & {side, side[0]} else None


def is_projected(table: Table, column: int) -> bool:
    said = names.key(table.remarks.get(column, ""))
    is_marked = re.search(r"projection_[xy]|grid_l(at|ong)itude|rotated", said)
    return bool(is_marked) or names.is_projected(table.stems[column])


def _remedy(role: str, angles: Mapping[str, np.ndarray]) -> str:
    if any(np.unique(values[np.abs(values) > 720]).size > 1 for values in angles.values()):
        return (
            f"These are no angles in degrees. {NOT_ANGLES} If 5130 is 51°30', give "
            'units={"lat": "ddmm", "lon": "ddmm"}, or "ddmmss".'
        )
    code = "If this is a code for a missing value, give it as missing=."
    if np.abs(angles[role]).max() > 360:
        return f"{code} {NOT_ANGLES}"
    if role == "colatitude":
        return 'If this is latitude, give it as columns={"lat": ...}.'
    return (
        "Are latitude and longitude swapped, or is this colatitude? Say which column is which "
        f'with columns={{"lat": ..., "lon": ...}} or columns={{"colatitude": ...}}. {code}'
    )


def _kilometres(
    values: np.ndarray, role: str, unit: str, where: str, is_geodetic: bool = False
) -> np.ndarray:
    if not unit:
        unit = "m" if role != "altitude" and values.min() > 1e6 else "km"
        # Heights above an ellipsoid come in metres as often as in km.
        most = 0 if is_geodetic and role == "altitude" else 1e5
        if np.abs(values).max() > most and unit == "km":
            raise FileFormatError(
                f"{where} runs from {values.min():g} to {values.max():g}, which is ambiguous. Give "
                f'units={{"{role}": "m"}} or "km"'
                + (', and an altitude as columns={"altitude": ...}.' if role == "radius" else ".")
            )
    if not (match := _LENGTH.fullmatch(unit.strip())):
        raise FileFormatError(
            f'{where} is in {unit!r}. Give units={{"{role}": "km"}}, "m", or a length such as '
            '"71492 km".'
        )
    return values * float(match[1] or 1) / (1 if match[2] else 1000 if match[3] else 1000 / 0.3048)


def _from_cartesian(
    table: Table,
    found: Mapping[str, int],
    data: Mapping[str, np.ndarray],
    units: Mapping[str, str],
    stated: Mapping[str, str],
) -> dict[str, np.ndarray]:
    common = next((stated[axis] for axis in "xyz" if axis in stated), None)
    unit = {axis: stated.get(axis, common or units[axis]) for axis in "xyz"}
    fallback = next(filter(None, unit.values()), None)
    if fallback is None:
        size = np.sqrt(sum(data[axis] ** 2 for axis in "xyz"))
        fallback = "m" if size.min() > 1e6 else "km"
        table.notes["position_unit"] = f"{fallback} (assumed)"
    parts = [_kilometres(data[a], a, unit[a] or fallback, table.where(found[a])) for a in "xyz"]
    lat, lon, radius = geometry.cartesian_to_geocentric(np.column_stack(parts))
    # Easting, northing and elevation would all lie close to the equator.
    is_assumed = table.notes.get("position") == "Cartesian (assumed)" and common is None
    if is_assumed and (axes := _MOVING_AXES.search(table.preamble)):
        raise FileFormatError(
            f"{table.source} speaks of {axes[0]} coordinates, which do not turn with the body. If "
            'x, y and z are fixed to it, confirm their unit with units={"x": "km"} or "m".'
        )
    is_flat = is_assumed and np.abs(lat).max() < 5
    if radius.min() <= 0 or (common is None and (radius.min() < _SMALLEST_PLANET or is_flat)):
        raise FileFormatError(
            f"{table.source}: x, y and z give radii of {radius.min():g} to {radius.max():g} km at "
            f"latitudes of {lat.min():.3g} to {lat.max():.3g}, and may be local or projected "
            "coordinates. If they are Cartesian, about the body's centre, confirm their unit with "
            'units={"x": "km"}, "m", or a length such as "71492 km".'
        )
    return {"lat": lat, "lon": lon, "radius": radius}
