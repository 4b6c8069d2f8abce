"""The cells of a regular grid, or of a region that was cut from one."""

from typing import NamedTuple

import numpy as np

from jsdssim.geometry.box import Box
from jsdssim.geometry.grid import Grid

_ROUNDING = 1e-6  # of a cell


class Lattice(NamedTuple):
    """Cells of `step` degrees in `box`. `nodes` has each one's node or -1, from the north."""

    step: float
    box: Box
    nodes: np.ndarray

    @classmethod
    def of(cls, grid: Grid) -> "Lattice | None":
        """None if the grid's nodes are not the centres of such cells."""
        if grid.kind not in ("regular", "region"):
            return None
        lat, lon, areas = map(np.asarray, (grid.lat, grid.lon, grid.weights))
        # The areas tell the step even of one cell: they are 2 s sin(s / 2) cos(lat).
        square = areas.max() / np.cos(np.radians(lat[areas.argmax()]))
        if not 0 < square < 7:  # As at a node on a pole, which no such cell has.
            return None
        side = np.sqrt(square)
        for _ in range(30):
            side = np.sqrt(square / np.sinc(side / 2 / np.pi))
        step = float(f"{np.degrees(side):.13g}")
        place = np.array([lat.max() - lat, lon - lon.min()]) / step
        if not abs(place - place.round()).max() < _ROUNDING:
            return None
        row, column = place.round().astype(int)
        nodes = np.full((row.max() + 1, column.max() + 1), -1)
        nodes[row, column] = np.arange(grid.size)
        edges = np.array([lat.min(), lat.max(), lon.min(), lon.max()])
        edges = np.round(edges + np.array([-1, 1, -1, 1]) * step / 2, 12)
        return cls(step, Box(*edges[:2].clip(-90, 90).tolist(), *edges[2:].tolist()), nodes)

    def node_at(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """The node whose cell holds each point, or -1."""
        down = (self.box.north - np.asarray(lat)) / self.step
        across = (np.asarray(lon) - self.box.west + 1e-9) % 360 / self.step
        rows, columns = self.nodes.shape
        inside = (down >= -_ROUNDING) & (down <= rows + _ROUNDING) & (across <= columns + _ROUNDING)
        row, column = down.astype(int).clip(0, rows - 1), across.astype(int).clip(0, columns - 1)
        return np.where(inside, self.nodes[row, column], -1)
