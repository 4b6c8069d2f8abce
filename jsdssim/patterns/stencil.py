"""What the network sees around a node: rings of points, ever wider, on ever smoother fields."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from jsdssim._checks.arrays import constant
from jsdssim._runtime.compiling import in_chunks
from jsdssim.covariance.kriging import local_kriging
from jsdssim.geometry import layouts
from jsdssim.geometry.coverage import around, host_vectors
from jsdssim.geometry.trees import search_tree

# Rings as (radius, places), in node spacings; at each coarser level the spacing doubles.
_FINE_RINGS = ((0.0, 1), (1.0, 6), (2.0, 12))
_COARSE_RINGS = ((0.0, 1), (1.8, 12))
_SMOOTHING = 0.43
_SMOOTHED_FROM = 16
_READ_FROM = 4
_WIDEST = 1.6  # radians
_NODES_AT_ONCE = 4096


class Weights(NamedTuple):
    """A sparse matrix with equally many entries in each row."""

    columns: Int[Array, "... j"]
    values: Float[Array, "... j"]

    @classmethod
    def of(cls, columns: np.ndarray, values: np.ndarray) -> "Weights":
        return cls(constant(columns.astype(np.int32)), constant(values.astype(np.float32)))

    @classmethod
    def of_matrix(cls, matrix: sparse.csr_array, factors: np.ndarray) -> "Weights":
        """The rows of such a matrix, each times its factor."""
        columns, values = (part.reshape(len(factors), -1) for part in (matrix.indices, matrix.data))
        return cls.of(columns, values * factors[:, None])

    def __call__(self, fields: Float[Array, "n k"]) -> Float[Array, "... k"]:
        picked = fields.at[self.columns].get(mode="promise_in_bounds")
        return (picked * self.values[..., None]).sum(axis=-2)


class Stencil(NamedTuple):
    """Reads fields around each node of an even grid. The first point is the node itself.

    Its reach is a quarter of a great circle or so on any grid, at a size that grows only with the
    logarithm of the nodes. Fields have the nodes on their first axis.
    """

    coarsen: tuple[Weights, ...]
    columns: Int[Array, "terms places n"]
    values: Float[Array, "terms places n"]

    @classmethod
    def on(cls, nodes: Float[np.ndarray, "n 3"]) -> "Stencil":
        spacing = np.sqrt(4 * np.pi / len(nodes))
        parts = [_read(nodes, nodes, spacing, _FINE_RINGS, 0)]
        coarsen, level, first = [], nodes, 0
        while (spacing := 2 * spacing) * _COARSE_RINGS[-1][0] <= _WIDEST:
            layout = layouts.equal_area(round(8 * np.pi / spacing**2))
            coarse = host_vectors(layout.lat, layout.lon)
            distance, nearest = search_tree(level).query(coarse, _SMOOTHED_FROM)
            bell = np.exp(-0.5 * (distance / (_SMOOTHING * spacing)) ** 2)
            coarsen.append(Weights.of(nearest, bell / bell.sum(axis=1, keepdims=True)))
            level, first = coarse, first + len(level)
            columns, values = _read(level, nodes, spacing, _COARSE_RINGS, len(coarsen) / 2)
            parts.append((columns + first, values))
        joined = (np.concatenate(part, axis=1).T for part in zip(*parts, strict=True))
        return cls(tuple(coarsen), *Weights.of(*joined))

    def pyramid(self, fields: Float[Array, "n k"]) -> Float[Array, "all_levels k"]:
        """The fields, followed by their smoothed copies on each coarser level."""
        levels = [fields]
        for coarsen in self.coarsen:
            levels.append(coarsen(levels[-1]))
        return jnp.concatenate(levels)

    def read(
        self, pyramid: Array, nodes: Array | slice = slice(None), offset: Array | int = 0
    ) -> Float[Array, "places nodes k"]:
        """The values around `nodes`, from a pyramid that starts in row `offset`."""
        columns, values = self.columns[..., nodes] + offset, self.values[..., nodes]
        # Term by term, XLA fuses the gathers with the sum.
        terms = [
            pyramid.at[columns[j]].get(mode="promise_in_bounds") * values[j, ..., None]
            for j in range(_READ_FROM)
        ]
        return sum(terms[1:], terms[0])

    def __call__(self, field: Float[Array, " n"]) -> Float[Array, "places n 1"]:
        return self.read(self.pyramid(field[:, None]))

    def first_ring(self, field: Float[np.ndarray, " n"]) -> Float[np.ndarray, "6 n"]:
        """The values one spacing from each node, on the host."""
        ring = slice(1, 1 + _FINE_RINGS[1][1])
        columns, values = (np.asarray(part)[:, ring] for part in (self.columns, self.values))
        return (field[columns] * values).sum(axis=0)


def _read(
    level: np.ndarray, nodes: np.ndarray, spacing: float, rings: tuple, twist: float
) -> tuple[np.ndarray, np.ndarray]:
    """The columns and weights that interpolate from `level` to the rings around `nodes`."""
    angle = np.concatenate([np.full(count, radius * spacing) for radius, count in rings])
    azimuth = np.concatenate([2 * np.pi * (np.arange(count) + twist) / count for _, count in rings])
    tree, width = search_tree(level), 1.5 * np.sqrt(4 * np.pi / len(level))

    def kriged(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Under a Gaussian covariance a little wider than the level's spacing."""
        places = around(block[:, None], angle, azimuth)
        nearest = tree.query(places, _READ_FROM)[1]
        xyz = np.concatenate([level[nearest], places[..., None, :]], axis=-2)
        covariances = np.exp((xyz @ xyz.swapaxes(-1, -2) - 1) / width**2)
        weights, _ = local_kriging(covariances, 1e-4, ordinary=True)
        return nearest.astype(np.int32), weights.astype(np.float32)

    return in_chunks(kriged, nodes, _NODES_AT_ONCE)
