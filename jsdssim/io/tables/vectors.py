"""Values that are vectors: their columns, their frame, and one component of them."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jsdssim import geometry
from jsdssim.errors import FileFormatError, InputError
from jsdssim.io import names
from jsdssim.io.tables.table import Table

Frame = Literal["ned", "enu", "spherical", "cartesian"]
Value = str | int | Sequence[str | int]

COMPONENTS = {
    "r": (2, -1),
    "theta": (0, -1),
    "phi": (1, 1),
    "north": (0, 1),
    "east": (1, 1),
    "down": (2, 1),
}
"""The index and sign of each component in a north, east, down vector."""

# Where north, east and down stand in each frame, and with what sign.
_ORDERS = {
    "ned": ([0, 1, 2], [1, 1, 1]),
    "enu": ([1, 0, 2], [1, 1, -1]),
    "spherical": ([1, 2, 0], [-1, 1, -1]),
    "cartesian": ([0, 1, 2], [1, 1, 1]),
}
_ENDINGS = {
    "ned": ("n e c", "n e d", "north east down", "north east centre", "north east center"),
    "enu": ("e n u", "east north up"),
    "spherical": ("r t p", "r theta phi"),
    "cartesian": ("x y z",),
}
_FRAME_WORDS = {
    "ned": r"nec|ned|n_e_[cd]",
    "enu": r"enu|e_n_u",
    "spherical": r"rtp|r_theta_phi",
    "cartesian": r"ecef|itrf",
    "": r"vfm|crf|gse|gsm|sc|rtn|eci|j2000|xyz|x_y_z",
}
_SHORT_NAMES = {c: c for c in COMPONENTS} | {"n": "north", "e": "east", "c": "down"}


class NotVectorsError(InputError):
    """A frame or a component was asked of plain numbers."""


class Choice(NamedTuple):
    """The one or three columns of the values, and the component to take from them."""

    columns: list[int]
    component: str | None


def triples(table: Table, taken: Sequence[int] = ()) -> dict[str, list[int]]:
    """Three columns such as Bx, By and Bz, by the start that their names share."""
    index = {s.replace("_", ""): i for i, s in enumerate(table.stems) if i not in taken}
    found: dict[str, list[int]] = {}
    for endings in (text.split() for texts in _ENDINGS.values() for text in texts):
        for start in (name.removesuffix(endings[0]) for name in index if name.endswith(endings[0])):
            if all(start + ending in index for ending in endings):
                found.setdefault(start, [index[start + ending] for ending in endings])
    return found


def choose(table: Table, value: Value, component: str | None, taken: Sequence[int]) -> Choice:
    """The columns that `value` names: one, three, or those that B or B_r stands for."""
    if component is not None and component not in COMPONENTS:
        raise InputError(f"component must be one of {list(COMPONENTS)}: {component!r}.")
    if isinstance(value, str) and not table.matches(value):
        start, _, end = names.key(value).rpartition("_")
        groups = triples(table, taken)
        if "" in groups and table.stems[groups[""][0]] == "x":
            groups.setdefault("b", groups[""])  # The geomagnetic X, Y and Z.
        groups |= {"b": whole} if (whole := table.matches("B_NEC")[:1]) else {}
        if value.count(",") == 2:
            value = [part.strip() for part in value.split(",")]
        elif (name := start if end == "nec" else start + end) in groups and name:
            return Choice(groups[name], component)
        elif start in groups and end in _SHORT_NAMES and start:
            if component not in (None, _SHORT_NAMES[end]):
                raise InputError(f"value={value!r} and component={component!r} differ.")
            return Choice(groups[start], _SHORT_NAMES[end])
    if not isinstance(value, list | tuple):
        return Choice([table.find(value)], component)  # type: ignore[arg-type]
    columns = [table.find(part) for part in value]
    if len(set(columns)) != 3 or len(columns) != 3 or any(map(table.is_vector, columns)):
        raise InputError(f"value must name one column, or the three of a vector, not {value!r}.")
    return Choice(columns, component)


def frame_of(
    table: Table, choice: Choice, given: str | None, is_cartesian: bool, is_geodetic: bool
) -> str | None:
    """The frame of the values, or None if they stay as they are."""
    columns, where = choice.columns, table.where(choice.columns[0])
    if given is not None and given not in _ORDERS:
        raise InputError(f"frame must be one of {list(_ORDERS)}, but is {given!r}.")
    if len(columns) == 1 and not table.is_vector(columns[0]):
        if given or choice.component:
            option = "frame" if given else "component"
            raise NotVectorsError(f"{option}= needs vectors of three components, unlike {where}.")
        return None
    if given:
        return given
    if len(columns) == 3:
        frame = _by_endings([table.stems[i].replace("_", "") for i in columns])
        if frame == "cartesian" and not is_cartesian:
            # Beside a latitude, a bare X, Y and Z are north, east and down. Bx may be either.
            frame = "ned" if table.stems[columns[0]] == "x" else ""
    elif table.remarks.get(columns[0]) == "rtp":
        frame = "spherical"
    elif choice.component or is_geodetic or is_cartesian:
        said = table.said_of(columns[0])
        known = (f for f, words in _FRAME_WORDS.items() if re.search(rf"(^|_)({words})(_|$)", said))
        frame = next(known, "" if is_cartesian else "ned")
    else:
        return None
    if not frame:
        raise FileFormatError(
            f'{where}: the frame of these vectors is unknown. Give frame="ned" for north, east, '
            'down, "enu", "spherical" for r, theta, phi, or "cartesian" for axes fixed to the body.'
        )
    return frame


def _by_endings(stems: list[str]) -> str:
    for frame, texts in _ENDINGS.items():
        for endings in map(str.split, texts):
            start = stems[0].removesuffix(endings[0])
            if stems == [start + ending for ending in endings]:
                return frame
    return ""


def needed_parts(frame: str, component: str | None, is_geodetic: bool) -> list[int]:
    """The parts of a vector in `frame` without which `component` is unknown."""
    if component is None or frame == "cartesian":
        return [0, 1, 2]
    index = COMPONENTS[component][0]
    return [_ORDERS[frame][0][i] for i in ((0, 2) if is_geodetic and index != 1 else (index,))]


def to_geocentric(
    vectors: np.ndarray, frame: str, component: str | None, places: Mapping[str, np.ndarray]
) -> np.ndarray:
    """North, east and down on the sphere, or one `component` of these."""
    order, signs = _ORDERS[frame]
    vectors = vectors[:, order] * signs
    if frame == "cartesian":
        vectors = geometry.local_vectors(vectors, places["lat"], places["lon"])
    elif "geodetic_lat" in places:
        vectors = geometry.turn_vectors(vectors, places["geodetic_lat"], places["lat"])
    if component is None:
        return vectors
    index, sign = COMPONENTS[component]
    return sign * vectors[:, index]


def noise_in_order(noise: np.ndarray, frame: str, component: str | None, where: str) -> np.ndarray:
    """Standard deviations of the three parts, in the order of `to_geocentric`."""
    if frame == "cartesian" or noise.shape[1] != 3:
        raise FileFormatError(
            f"{where}: noise along these axes cannot be turned. Give one column of noise, or "
            'columns={"noise": False}.'
        )
    noise = noise[:, _ORDERS[frame][0]]
    return noise if component is None else noise[:, COMPONENTS[component][0]]
