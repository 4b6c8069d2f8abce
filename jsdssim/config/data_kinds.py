"""The kinds of `[[observations]]`. Each has its operator and its rules."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from jaxtyping import ArrayLike

from jsdssim import operators
from jsdssim._checks.arrays import as_positions, as_positive
from jsdssim.config.keys import arguments_of
from jsdssim.errors import ConfigError
from jsdssim.geometry import Grid
from jsdssim.model import Points

Arguments = Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class DataKind:
    """Linear data. `maker` gives their operator, and its arguments are keys or columns.

    `units` are the data's, or None for those of the field.
    """

    maker: Callable[..., Any]
    units: str | None = None
    is_magnetic: bool = False

    are_values: ClassVar[bool] = False
    """Whether they are values of one layer, which may be exact and may be transformed."""
    is_linear: ClassVar[bool] = True
    refused: ClassVar[Mapping[str, str]] = {
        "noise_over": "noise_over is for the angles of kind = 'magnetic_elements'."
    }
    """Keys of the table that the kind cannot use, each with the reason."""
    keys_without_file: ClassVar[tuple[str, ...]] = ()
    if_vectors: ClassVar[str] = 'Choose one part, as with value = "B_r".'

    @property
    def arguments(self) -> dict[str, Any]:
        return arguments_of(self.maker, ["grid"])

    def options(self, ellipsoid: Any, external_degree: int | None) -> dict[str, Any]:
        """What the maker takes from other keys of the table."""
        return {}

    def units_of(self, field: str, constants: Arguments) -> str:
        return field if self.units is None else self.units

    def file_units(self, arguments: Arguments, count: int) -> np.ndarray:
        """The unit that each of the user's values must have, or "field" for the field's."""
        return np.full(count, "field" if self.units is None else self.units)

    def factor(self, grid: Grid, arguments: Arguments) -> np.ndarray | None:
        """What turns each of the user's values into the operator's, if they differ."""
        return None

    def external_field(self, degree: int, arguments: Arguments) -> list[ArrayLike]:
        """The nuisance columns of an external field."""
        raise ConfigError("external_degree is only for magnetic data.")


class _Values(DataKind):
    are_values = True
    refused: ClassVar[Mapping[str, str]] = {
        **DataKind.refused,
        "link": "the kind 'points' takes no link.",
        "hold_out": "hold_out is for integral data. Cross-validate point data instead.",
    }


class _Magnetic(DataKind):
    def external_field(self, degree: int, arguments: Arguments) -> list[ArrayLike]:
        return [operators.external_field(degree, **arguments)]


class _Elements(DataKind):
    is_linear = False
    refused: ClassVar[Mapping[str, str]] = {"link": "the kind 'magnetic_elements' takes no link."}
    keys_without_file = ("ellipsoid",)
    if_vectors = 'Use kind = "magnetic".'

    def options(self, ellipsoid: Any, external_degree: int | None) -> dict[str, Any]:
        return {"ellipsoid": ellipsoid, "external_degree": external_degree}

    def units_of(self, field: str, constants: Arguments) -> str:
        names = np.ravel(constants.get("element", ["D", "F"]))
        each = {"°" if name in ("D", "I") else field for name in names}
        return each.pop() if len(each) == 1 else ""

    def file_units(self, arguments: Arguments, count: int) -> np.ndarray:
        is_angle = np.isin(arguments.get("element", ""), ("D", "I"))
        return np.resize(np.where(is_angle, "deg", "field"), count)

    def external_field(self, degree: int, arguments: Arguments) -> list[ArrayLike]:
        return []  # It acts before the elements are taken, so the operator has it.


class _Delays(DataKind):
    """They are compared as the path means, in per cent, that they stand for."""

    refused: ClassVar[Mapping[str, str]] = {
        **DataKind.refused,
        "link": "the kind 'travel_time' takes no link.",
    }

    def file_units(self, arguments: Arguments, count: int) -> np.ndarray:
        return np.full(count, "s")

    def factor(self, grid: Grid, arguments: Arguments) -> np.ndarray:
        return -100 / operators.reference_times(grid, **arguments)


def _points(grid: Grid, lat: ArrayLike, lon: ArrayLike, **options: Any) -> Points:
    return Points(*as_positions(lat, lon), **options)


def _magnetic_elements(
    grid: Grid, lat: ArrayLike, lon: ArrayLike, radius: ArrayLike, element: str, **options: Any
) -> operators.NonLinear:
    return operators.magnetic_elements(grid, lat, lon, radius, element, **options)


def _travel_time(
    grid: Grid,
    start_lat: ArrayLike,
    start_lon: ArrayLike,
    end_lat: ArrayLike,
    end_lon: ArrayLike,
    speed: float,
    major_arc: ArrayLike = False,
) -> operators.Operator:
    as_positive("speed", speed, (0, 1))
    return operators.path_average(grid, start_lat, start_lon, end_lat, end_lon, major_arc)


def _matrix(grid: Grid, matrix: ArrayLike) -> operators.Operator:
    return operators.Matrix(matrix)


DATA_KINDS: Mapping[str, DataKind] = {
    "points": _Values(_points),
    "magnetic": _Magnetic(operators.magnetic, is_magnetic=True),
    "magnetic_elements": _Elements(_magnetic_elements, is_magnetic=True),
    "gravity_potential": DataKind(operators.gravity_potential, "m²/s²"),
    "gravity_attraction": DataKind(operators.gravity_attraction, "m/s²"),
    "path_average": DataKind(operators.path_average),
    "travel_time": _Delays(_travel_time, "%"),
    "cap_average": DataKind(operators.cap_average),
    "cell_average": DataKind(operators.cell_average),
    "polygon_average": DataKind(operators.polygon_average),
    "harmonic_coefficients": DataKind(operators.harmonic_coefficients),
    "gauss_coefficients": DataKind(operators.gauss_coefficients, is_magnetic=True),
    "function": DataKind(operators.from_function, ""),
    "matrix": DataKind(_matrix, ""),
}
