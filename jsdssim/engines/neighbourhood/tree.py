"""A binary tree of ever smaller cells over the data, and the cells that each target sees.

A target sees near data one by one, and far data as a few large cells. All of it runs on the host.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jsdssim.geometry.sites import SAME_PLACE

NONE = -1
MIXED = 1e3
"""The least radius of a cell that holds several layers."""

_TARGETS_AT_ONCE = 2048
# A cell is split by its radius over this power of its distance, which favours the near ones.
_NEARNESS = 1.25

Visible = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the numbers of targets and of cells to whether the target sees any member of the cell."""


class Tree(NamedTuple):
    """Points are numbered by rank: `order` lists them so that each cell is one stretch of it.

    Cell c holds the ranks from `start[c]` to before `stop[c]`, and cell 0 holds all. Its two parts
    are the cells `child[c]` and `child[c] + 1`; a cell at one point has none. Its representative is
    a point near its centre, which also represents one of the parts.
    """

    order: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    child: np.ndarray
    representative: np.ndarray
    centre: np.ndarray
    radius: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray, in_layers: bool = True) -> "Tree":
        """Halve each cell across its longest side, after parting the layers on the fourth axis."""
        order = np.arange(len(positions), dtype=np.int32)
        start, stop, generations, n_cells = np.array([0]), np.array([len(order)]), [], 1
        while start.size:
            counts, each = stop - start, np.arange(start.size)
            firsts, owner = np.cumsum(counts) - counts, np.repeat(each, counts)
            ranks = np.arange(owner.size) + (start - firsts)[owner]
            points = positions[order[ranks]]
            low, high = np.minimum.reduceat(points, firsts), np.maximum.reduceat(points, firsts)
            sides = high - low
            if in_layers:
                sides[:, 3:] = 2 * MIXED * (sides[:, 3:] > 0)
            splits, axis = sides.max(axis=1) > SAME_PLACE, sides.argmax(axis=1)
            middle = (low[each, axis] + high[each, axis]) / 2
            upper = (points[np.arange(owner.size), axis[owner]] > middle[owner]) & splits[owner]
            order[ranks] = order[ranks[np.argsort(2 * owner + upper, kind="stable")]]
            child = np.where(splits, n_cells + 2 * (np.cumsum(splits) - 1), NONE)
            centre = np.add.reduceat(points, firsts) / counts[:, None]
            radius = splits * np.linalg.norm(sides, axis=1) / 2
            generations.append((start, stop, child, centre, radius))
            cut = stop - np.add.reduceat(upper, firsts, dtype=int)
            start, stop = (np.c_[a, b][splits].ravel() for a, b in ((start, cut), (cut, stop)))
            n_cells += start.size

        start, stop, child, centre, radius = map(np.concatenate, zip(*generations, strict=True))
        chosen, ends = start.copy(), np.cumsum([len(part[0]) for part in generations])
        for cells in reversed(np.split(np.arange(n_cells), ends[:-1])):
            cells = cells[child[cells] != NONE]
            pair = chosen[child[cells, None] + np.arange(2)]
            apart = np.linalg.norm(positions[order[pair]] - centre[cells, None], axis=-1)
            chosen[cells] = pair[np.arange(cells.size), apart.argmin(axis=1)]
        start, stop, child, chosen = (a.astype(np.int32) for a in (start, stop, child, chosen))
        return cls(order, start, stop, child, chosen, centre, radius)

    def scales(self) -> np.ndarray:
        """For each rank, the radius of the cell whose split brings it in; 0 for a repeat.

        By falling scale, the points come nearly in farthest-point order.
        """
        chosen, scales = self.representative, np.zeros(len(self.order))
        cells = np.flatnonzero(self.child != NONE)
        first, second = chosen[self.child[cells]], chosen[self.child[cells] + 1]
        scales[np.where(first == chosen[cells], second, first)] = self.radius[cells]
        scales[chosen[0]] = 2 * MIXED
        return scales

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The first rank at each distinct point, and the number of each rank's point."""
        firsts = np.sort(self.start[(self.child == NONE) & (self.start != NONE)])
        return firsts, np.searchsorted(firsts, np.arange(len(self.order)), side="right") - 1

    def cut(
        self, targets: np.ndarray, reach: np.ndarray, width: int, visible: Visible | None = None
    ) -> np.ndarray:
        """For each target, at most `width` cells that share out all it sees, then `NONE`.

        Within `reach` of a target the points count one by one, so finer cells are of no use there.
        """
        table = np.column_stack([self.centre, self.radius])
        parts = np.array_split(np.arange(len(targets)), 1 + len(targets) // _TARGETS_AT_ONCE)
        return np.concatenate(
            [self._refine(table, targets[p].T.copy(), reach[p], p, width, visible) for p in parts]
        )

    def _refine(
        self,
        table: np.ndarray,
        targets: np.ndarray,
        reach: np.ndarray,
        numbers: np.ndarray,
        width: int,
        visible: Visible | None,
    ) -> np.ndarray:
        """Split each target's most urgent cell, again and again, until it has `width`."""
        count = numbers.size
        cells, urgency = np.full((count, width), NONE, np.int32), np.zeros((count, width))
        rows, used = np.arange(count), np.ones(count, int)

        def put(rows: np.ndarray, slots: np.ndarray, new: np.ndarray) -> None:
            *centre, radius = table[new].T
            apart = np.sqrt(sum((c - t[rows]) ** 2 for c, t in zip(centre, targets, strict=True)))
            least, at = reach[rows] + SAME_PLACE, rows * width + slots
            gap = np.maximum(apart - radius / 2, np.maximum(least, radius / 4))
            cells.ravel()[at] = new
            useful = (apart + radius > least) * radius / gap**_NEARNESS
            urgency.ravel()[at] = np.where(radius >= MIXED, np.inf, useful)

        if visible is not None:
            rows = rows[visible(numbers, np.zeros(count, int))]
        put(rows, 0 * rows, 0 * rows)
        while rows.size:
            slots = urgency.argmax(axis=1)[rows]
            growing = (urgency[rows, slots] > 0) & (used[rows] < width)
            rows, slots = rows[growing], slots[growing]
            first, both = self.child[cells[rows, slots]], np.ones(rows.size, bool)
            if visible is not None:
                lower, upper = visible(numbers[rows], first), visible(numbers[rows], first + 1)
                first, both = first + ~lower, lower & upper
            put(rows, slots, first)
            grown = rows[both]
            put(grown, used[grown], first[both] + 1)
            used[grown] += 1
        return cells
