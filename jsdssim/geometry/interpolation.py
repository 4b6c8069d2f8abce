"""Weights that give a field between the nodes of any grid. This is host code.

Each point is interpolated from a stencil around its nearest node, by Gaussian radial basis
functions and a constant, so that the weights sum to 1.
"""

from typing import Any

import numpy as np

from jsdssim._runtime.compiling import chunks
from jsdssim.geometry import coverage
from jsdssim.geometry.grid import Grid
from jsdssim.geometry.layouts import ragged
from jsdssim.geometry.trees import search_tree

_STENCIL = 48
_PROBE_SPACING = 0.95  # in node spacings; under 1, so that few nodes near the centre are missed
_WIDTH = 2.5  # of the Gaussians, in node spacings
_NUGGET = 1e-7  # keeps the weights modest where nodes crowd, and at the edge of a region
_REACH = 1.5  # how far from its nearest node, in node spacings, a place is still in a region
_GROUP = 16
_GROUPS_AT_ONCE = 256


class Interpolator:
    """Finds, for points given as unit vectors, the nodes and weights that interpolate there."""

    def __init__(self, grid: Grid) -> None:
        self.nodes = coverage.host_vectors(grid.lat, grid.lon)
        self.tree = search_tree(self.nodes)
        self.spacing = np.radians(grid.spacing)
        self.is_global = grid.is_global

    def locate(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest node of each point, and whether the point lies outside the grid's region."""
        distance, nearest = self.tree.query(places)
        outside = (distance > _REACH * self.spacing) & (not self.is_global)
        if outside.any():
            edge, which = np.unique(nearest[outside], return_inverse=True)
            outside[outside] = distance[outside] > _REACH * self._spacing_at(edge)[which]
        return nearest, outside

    def weights(self, places: np.ndarray, nearest: np.ndarray) -> Any:
        """A sparse `(n_places, n_nodes)` matrix that interpolates a field."""
        from scipy.sparse import csr_array

        centres, members, group_centre = _groups(nearest)
        columns = np.empty((len(places), _STENCIL), np.int32)
        values = np.empty((len(places), _STENCIL))
        for part in chunks(len(members), _GROUPS_AT_ONCE):
            group, which = members[part], group_centre[part]
            own = centres[which[0] : which[-1] + 1]
            stencil, values[group] = self._solve(own, which - which[0], places[group])
            columns[group] = stencil[:, None]
        starts = _STENCIL * np.arange(len(places) + 1, dtype=np.int32)
        return csr_array((values.ravel(), columns.ravel(), starts), (len(places), len(self.nodes)))

    def _spacing_at(self, centres: np.ndarray) -> np.ndarray:
        return np.maximum(coverage.local_spacing(self.tree, self.nodes[centres]), self.spacing)

    def _stencils(self, centres: np.ndarray, spacing: np.ndarray) -> np.ndarray:
        """The sorted nodes nearest to an even spiral around each centre, some more than once.

        The nearest nodes themselves would not do: near a pole they can all lie on one ring.
        """
        turn = np.arange(_STENCIL)
        angle = _PROBE_SPACING * spacing[:, None] * np.sqrt((turn + 0.5 * (turn > 0)) / np.pi)
        probes = coverage.around(self.nodes[centres, None], angle, turn * np.pi * (3 - np.sqrt(5)))
        return np.sort(self.tree.query(probes)[1])

    def _solve(
        self, centres: np.ndarray, which: np.ndarray, places: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The stencil of each group of points around `centres[which]`, and each point's weights."""
        spacing = self._spacing_at(centres)
        stencil = self._stencils(centres, spacing)
        used = np.diff(stencil, prepend=-1) > 0
        origin, width = self.nodes[centres, None], _WIDTH * spacing[:, None, None]
        local = (self.nodes[stencil] - origin) / width
        system = np.zeros((len(centres), _STENCIL + 1, _STENCIL + 1))
        system[:, :-1, :-1] = _gaussian(local, local) * used[:, None] * used[..., None]
        system[:, range(_STENCIL), range(_STENCIL)] = 1 + _NUGGET
        system[:, -1, :-1] = system[:, :-1, -1] = used
        inverse = np.linalg.inv(system)[..., :-1] * used[:, None]
        to_nodes = _gaussian((places - origin[which]) / width[which], local[which])
        weights = to_nodes @ inverse[which, :-1] + inverse[which, -1:]
        return stencil[which], weights


def _gaussian(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """exp(-|a - b|² / 2) for all pairs, with the whole exponent from one matrix product."""

    def half_square(x: np.ndarray) -> np.ndarray:
        return np.einsum("...i,...i->...", x, x)[..., None] / 2

    left = np.concatenate([a, -half_square(a), np.ones_like(a[..., :1])], axis=-1)
    right = np.concatenate([b, np.ones_like(b[..., :1]), -half_square(b)], axis=-1)
    return np.exp(left @ right.swapaxes(-1, -2))


def _groups(nearest: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort points into equal groups with one nearest node, filled up by repeating a point.

    Returns the distinct nodes, the points of each group, and which of those nodes is its own.
    """
    order = np.argsort(nearest)
    centres, first, counts = np.unique(nearest[order], return_index=True, return_counts=True)
    which, rank = ragged(-(-counts // _GROUP))
    slots = np.minimum(rank[:, None] * _GROUP + np.arange(_GROUP), counts[which, None] - 1)
    return centres, order[first[which, None] + slots], which
