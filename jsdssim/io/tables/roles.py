"""Which column of a table holds the position, the value, and so on."""

from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple

from jsdssim.errors import FileFormatError, InputError
from jsdssim.geometry.coordinates import Ellipsoid
from jsdssim.io import names, numbers
from jsdssim.io.source import listing, warn
from jsdssim.io.tables import dating, flags, outcomes, positions, times, vectors
from jsdssim.io.tables.table import Table

Columns = Mapping[str, vectors.Value | Literal[False] | None]

ROLES = (*positions.ROLES, *dating.ROLES, "value", "noise")

_RIVALS = (("lat", "colatitude", "x"), ("lon", "y"), ("radius", "altitude", "z"))


class Assignment(NamedTuple):
    """The column of each role. Of a vector in three columns, `found` has the first."""

    found: dict[str, int]
    value: vectors.Choice | None
    ellipsoid: Ellipsoid | None


def assign(
    table: Table,
    given: Columns,
    component: str | None,
    ellipsoid: Ellipsoid | bool | None,
    stated: Mapping[str, str],
    has_outcomes: bool = False,
) -> Assignment:
    """The column of each role: as `given`, or else by its name. None or False leaves a role out."""
    for role in given:
        if role not in ROLES:
            raise InputError(f"columns has no role {role!r}. The roles are {', '.join(ROLES)}.")
    named = {r: c for r, c in given.items() if c is not None and c is not False}
    value = named.pop("value", None)
    found = {role: table.find(column) for role, column in named.items()}  # type: ignore[arg-type]
    for rivals in _RIVALS:
        if len(both := [role for role in rivals if role in found]) > 1:
            raise InputError(f"columns gives both {both[0]} and {both[1]}. Give one of them.")
    stems = table.stems
    # A column that is named as the value has no other role, whatever it is called.
    taken = _plainly_named(table, value)

    def free() -> list[int]:
        columns = [i for i in range(len(stems)) if i not in taken and i not in found.values()]
        if table.dimensions and {"lon", "x"} & set(found) and taken:
            spanned = set().union(*(table.dimensions[i] for i in (*found.values(), *taken)))
            return [i for i in columns if set(table.dimensions[i]) <= spanned]
        return columns

    def look_for(role: str, candidates: list[int] | None = None) -> None:
        if role in given or any(role in r and set(r) & set(found) for r in _RIVALS):
            return
        candidates = table.candidates(role) if candidates is None else candidates
        columns = sorted(set(candidates) & set(free()))
        if len(columns) > 1:
            raise FileFormatError(
                f"{table.source} has several columns that could be {role}: "
                f"{listing([table.names[i] for i in columns])}. "
                f'Choose one by name or number, as in columns={{"{role}": {columns[0] + 1}}}.'
            )
        if columns:
            found[role] = columns[0]

    is_cartesian = bool({*"xyz"} & {*found, *stated}) or (
        not {*positions.ANGLES} & {*found, *stated, *table.roles} and _seems_cartesian(table, taken)
    )
    for role in "xyz" if is_cartesian else ("lat", "colatitude", "lon"):
        look_for(role)
    _require_position(table, found, is_cartesian)
    if is_cartesian and ellipsoid:
        raise InputError("ellipsoid= is for geodetic latitudes, but the positions are Cartesian.")
    latitude = found.get("lat", found.get("colatitude"))
    body = None if latitude is None else positions.ellipsoid_of(table, latitude, ellipsoid)

    choice = None
    if value is None and given.get("value") is not False:
        look_for("value")
        value = 1 + (
            found.pop("value") if "value" in found else _left_over(table, found, body, has_outcomes)
        )
    if value is not None:
        places = [found[role] for role in positions.ROLES if role in found]
        choice = vectors.choose(table, value, component, places)
        taken = choice.columns
        found["value"] = taken[0]
    look_for("radius")
    if body is not None and "radius" not in given:
        look_for("altitude")
        is_guess = "altitude" in found and "altitude" not in (*given, *stated)
        if is_guess and not positions.is_length(table.units[found["altitude"]]):
            warn(
                f"{table.where(found.pop('altitude'))} states no unit of length, and was not used "
                'as the height. Give units={"altitude": "m"} or columns={"altitude": False}.'
            )
    parts = {role: column for role, column in found.items() if role in dating.ROLES}
    linked = table.roles | (table.linked.get(found["value"], {}) if choice else {})
    if "time" in linked and not parts and "time" not in given:
        parts["time"] = linked["time"]
    if parts or "time" not in given:
        left_out = {i for r in given if r in dating.ROLES for i in names.candidates(r, stems)}
        left_out |= set().union(*positions.companions(table, found).values())
        usable = [i for i in free() if i not in left_out or "time" in parts]
        found |= dating.find_columns(table, parts, usable, "time" in stated)
    if choice is not None:
        own = stems[found["value"]] if len(choice.columns) == 1 else ""
        usual = names.noise_candidates(own, stems)
        look_for("noise", [linked["noise"]] if "noise" in linked else usual)
    return Assignment(found, choice, body)


def _plainly_named(table: Table, value: vectors.Value | None) -> list[int]:
    if isinstance(value, str):
        return table.matches(value)[:1] if len(table.matches(value)) == 1 else []
    return [value - 1] if isinstance(value, int) and 0 < value <= len(table.names) else []


def _seems_cartesian(table: Table, taken: list[int]) -> bool:
    """Whether x, y and z are positions in space. A raster's x, y and z are not."""
    stems = table.stems
    axes = [names.candidates(axis, stems) for axis in "xyz"]
    has_angles = all(names.candidates(role, stems, or_axes=False) for role in ("lat", "lon"))
    if has_angles or names.candidates("colatitude", stems) or not all(len(a) == 1 for a in axes):
        return False
    columns = [axis[0] for axis in axes]
    if set(columns) & set(taken):
        return False
    if stems[columns[0]] != "x":
        table.notes["position"] = "Cartesian"
        return True
    is_long = positions.is_length(table.units[columns[0]]) or any(
        (abs(table.floats(i, table.sample[i])[0]) > 720).any()
        for i in columns[:2]
        if table.is_numeric(i)
    )
    others = vectors.triples(table, columns).values()
    if is_long and any(stems[triple[0]].endswith("x") for triple in others):
        table.notes["position"] = "Cartesian (assumed)"
    return "position" in table.notes


def _require_position(table: Table, found: dict[str, int], is_cartesian: bool) -> None:
    if is_cartesian and not {*"xyz"} <= set(found):
        raise FileFormatError(
            f"{table.source} does not say which columns are x, y and z: it has "
            f'{listing(table.names)}. Give all three, as in columns={{"x": 1, "y": 2, "z": 3}}.'
        )
    if is_cartesian or ("lon" in found and {"lat", "colatitude"} & set(found)):
        return
    if projected := [n for i, n in enumerate(table.names) if positions.is_projected(table, i)]:
        raise FileFormatError(
            f"{table.source} has the projected coordinates {listing(projected)}, and no latitude "
            'and longitude. Give their reference system, as in crs="EPSG:32633".'
        )
    named = table.notes.get("header") != "none"
    raise FileFormatError(
        f"{table.source} does not say which columns are latitude and longitude: "
        + (f"it has {listing(table.names)}" if named else "it has no header that fits")
        + '. Give them by name or number, as in columns={"lat": 1, "lon": 2, "value": 3}.'
    )


def _left_over(
    table: Table, found: dict[str, int], ellipsoid: Ellipsoid | None, has_outcomes: bool
) -> int:
    """The column of values, where the user names none."""
    stems = table.stems
    used = set(found.values()).union(*positions.companions(table, found).values())
    taken = used | {i for r in ("time", "radius", "noise") for i in names.candidates(r, stems)}
    taken |= {i for links in table.linked.values() for i in links.values()} | {
        *table.roles.values()
    }
    taken |= {i for i, s in enumerate(stems) if s == "t" and times.is_unit(table.units[i])}
    lesser = (
        *dating.ROLES,
        "lesser_time",
        "seconds_of_day",
        *["altitude"] * (ellipsoid is not None),
    )
    spare = {i for role in lesser for i in names.candidates(role, stems)}
    spare |= {
        i for i, stem in enumerate(stems) if flags.is_flag(table, i) or stem.endswith("_time")
    }
    others = [i for i in range(len(stems)) if i not in taken | spare]
    limited = {i for i in others if has_outcomes and outcomes.holds_measurements(table, i)}
    has_others = bool(limited) or any(map(table.is_numeric, others))
    words = [i for i in others if i not in table.labels and table.sample[i].dtype == numbers.TEXT]
    if has_outcomes and not has_others and len(words) == 1 and not table.is_vector(words[0]):
        cells = table.sample[words[0]].tolist()
        if 2 * len(set(cells)) <= len(cells):  # Not the names of the sites.
            return words[0]
    return only_value(table, taken | spare if has_others else taken, limited)


def only_value(table: Table, taken: set[int], limited: Collection[int] = ()) -> int:
    """The one column of numbers that has no other role."""
    own = [i for i in range(len(table.names)) if i not in table.labels]
    if table.labels and len(own) == 1 and table.dimensions:
        return own[0]  # A DataArray's values, whatever they are called.
    free = [
        i
        for i in own
        if i not in taken and (i in limited or table.is_numeric(i) or table.is_vector(i))
    ]
    if table.dimensions and free:
        most = max(len(table.dimensions[i]) for i in free)
        free = [i for i in free if len(table.dimensions[i]) == most]
    if table.notes.get("header") == "found" and table.names[0] == "column 1":
        free = [i for i in free if i > 0] or free  # The row numbers that pandas and R write.
    stems = table.stems
    errors = {j for i in free[:50] for j in names.noise_candidates(stems[i], stems)}
    free = [i for i in free if i not in errors] or free
    if len(free) == 1:
        return free[0]
    if not free:
        raise FileFormatError(f"{table.source} has no column of numbers to serve as the value.")
    choices = [table.names[i] for i in free]
    if table.matches("B_NEC") or "b" in vectors.triples(table):
        choices += ["B_r", "B_theta", "B_phi"]
    raise FileFormatError(
        f"{table.source} has several columns that could be the value: {listing(choices)}. "
        "Choose one by name or number with value=."
    )
