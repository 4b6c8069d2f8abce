"""Regular latitude-longitude rasters, and carrying fields onto them from any grid."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from jsdssim._checks.arrays import as_positive
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.geometry.box import GLOBE, Box, round_step
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.interpolation import Interpolator
from jsdssim.geometry.lattice import Lattice

Method = Literal["nearest", "smooth"]


class Raster:
    """Cells from south to north and from west to east, with their values' source on a grid.

    Parameters
    ----------
    grid
        Where the fields are known.
    step, bounds
        The cells' size and outer edges. By default a regular grid keeps its own cells, and any
        other gets cells of about half its spacing.
    method
        A cell takes the value of the "nearest" node, or a "smooth" interpolation at its centre.
    """

    def __init__(
        self,
        grid: Grid,
        step: float | None = None,
        bounds: Sequence[float] | None = None,
        method: Method = "nearest",
    ) -> None:
        if method not in ("nearest", "smooth"):
            raise InputError(f'method must be "nearest" or "smooth", not {method!r}.')
        lattice = Lattice.of(grid)
        own_step, covered = _cells_of(grid, lattice)
        self.step = own_step if step is None else float(as_positive("step", step))
        if bounds is not None:
            self.box = Box.of(bounds)
        else:
            self.box = covered if step is None and lattice else self._fit(covered)
        cells = Grid.regular(self.step, bounds=self.box)
        self.shape = round(self.box.height / self.step), round(self.box.width / self.step)
        lat, lon = (np.asarray(a).reshape(self.shape)[::-1] for a in (cells.lat, cells.lon))
        self.lat, self.lon = lat[:, 0].copy(), lon[0].copy()

        places, source = host_vectors(lat.ravel(), lon.ravel()), Interpolator(grid)
        nearest, outside = source.locate(places)
        self._inside = lattice.node_at(lat, lon).ravel() >= 0 if lattice else ~outside
        if not self._inside.any():
            raise InputError("No cell lies within the grid. Change the bounds, or lower the step.")
        places, self._nearest = places[self._inside], nearest[self._inside]
        is_copy = np.abs(source.nodes[self._nearest] - places).max() < 1e-10
        self.method = "copy" if is_copy else method
        self._weights = source.weights(places, self._nearest) if self.method == "smooth" else None

    def _fit(self, covered: Box) -> Box:
        return GLOBE if covered == GLOBE else covered.snapped(self.step)

    @property
    def geotransform(self) -> tuple[float, ...]:
        """Where the cells lie, as GDAL states it: for rows that run from the north."""
        return self.box.west, self.step, 0.0, self.box.north, 0.0, -self.step

    @property
    def in_words(self) -> str:
        how = {
            "copy": "Each cell is centred on a node, and has its value.",
            "nearest": "Each cell has the value of the nearest node.",
            "smooth": "Values are interpolated between the nodes, within each field's range.",
        }
        blank = "" if self._inside.all() else " Cells outside the grid's region are blank."
        cells = f"{self.shape[1]:,} x {self.shape[0]:,} cells of {self.step:.6g}°."
        return f"{cells} {how[self.method]}{blank}"

    def __call__(self, field: np.ndarray) -> np.ndarray:
        """One field in the cells, with NaN outside the grid's region."""
        cells = np.full(self._inside.size, np.nan)
        if self._weights is None:
            cells[self._inside] = field[self._nearest]
        else:
            cells[self._inside] = np.clip(self._weights @ field, field.min(), field.max())
        return cells.reshape(self.shape)


def _cells_of(grid: Grid, lattice: Lattice | None) -> tuple[float, Box]:
    """The step that suits a grid, and the box that the grid covers."""
    lat, lon = np.asarray(grid.lat), np.asarray(grid.lon)
    if lattice is None:
        box = GLOBE if grid.is_global else Box.around(lat, lon).padded(grid.spacing / 2)
        return round_step(grid.spacing / 3), box
    step, box, _ = lattice
    if math.isclose(box.height * box.width, 180 * 360):
        return step, GLOBE
    if lon.min() > 180:  # GIS programs expect longitudes from -180 to 180.
        box = box._replace(west=round(box.west - 360, 12), east=round(box.east - 360, 12))
    if math.isclose(box.width, 360) and abs(math.remainder(box.west + 180, step)) < 1e-9:
        box = box._replace(west=-180.0, east=180.0)
    return step, box
