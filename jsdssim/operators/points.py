"""The operator of point data: the field itself, on or off the nodes."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import array_module, on_device
from jsdssim.geometry.timing import Timing
from jsdssim.operators.base import ObservationOperator


class Points(ObservationOperator):
    """Where point data lie, and the layer that they measure. It stands in for an operator."""

    lat: Float[Array, " n"]
    lon: Float[Array, " n"]
    layer: str | None = eqx.field(static=True, default=None)
    timing: Timing | None = None

    _kind: ClassVar[str] = "point"

    @property
    def shape(self) -> tuple[int, int]:
        return self.lat.size, 0

    @property
    def positions(self) -> tuple[Array, Array]:
        return self.lat, self.lon

    def take(self, index: ArrayLike) -> "Points":
        """The points with these numbers."""
        xp = array_module(self, index)
        lat, lon = on_device([xp.asarray(angle)[index] for angle in self.positions])
        return Points(lat, lon, self.layer, self.timing and self.timing[index])

    def gives_values_of(self, layer: str | None) -> bool:
        return layer is None or self.layer in (None, layer)
