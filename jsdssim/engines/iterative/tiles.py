"""Interpolation from a latitude-longitude mesh to scattered points, and its adjoint.

XLA gathers and scatters single numbers slowly. So the points are sorted into square tiles of the
mesh and cut into chunks of one size. A chunk reads one patch of the mesh, in a matrix product.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jsdssim._checks.arrays import constant
from jsdssim.engines.iterative.kernel import Kernel

_SIDES = (1, 2, 3, 4, 6, 8, 12, 16, 24)
_CHUNKS = (4, 8, 16, 32, 64, 128, 256)
# What is not a matrix product, as so many multiplications per column: measured on a CPU.
_SLOT_COST, _PATCH_COST, _CHUNK_COST = 40, 12, 300
_READ = lax.GatherDimensionNumbers((0, 1, 2), (), (0, 1))
_ADD = lax.ScatterDimensionNumbers((0, 1, 2), (), (0, 1))


class Tiling(NamedTuple):
    """Tiles of `side` x `side` cells with `chunk` points to a chunk, and the work per column."""

    side: int
    chunk: int
    cost: float

    @classmethod
    def cheapest(cls, cells: Int[np.ndarray, "2 n"], width: int) -> "Tiling":
        """The best for points in these cells, and a kernel of this width."""
        shape = cells.max(axis=1) + 1
        counts = np.bincount(np.ravel_multi_index(tuple(cells), shape), minlength=shape.prod())
        options = []
        for side in _SIDES:
            in_tile = counts.reshape(shape)
            for axis in (0, 1):
                in_tile = np.add.reduceat(in_tile, np.arange(0, shape[axis], side), axis)
            tiles_with, patch = np.bincount(in_tile.ravel()), (side + width - 1) ** 2
            for chunk in _CHUNKS:
                n_chunks = tiles_with @ -(-np.arange(tiles_with.size) // chunk)
                each = chunk * (patch + _SLOT_COST) + _PATCH_COST * patch + _CHUNK_COST
                options.append(cls(side, chunk, float(n_chunks * each)))
        return min(options, key=lambda option: option.cost)


def first_cells(places: Float[np.ndarray, "2 n"], width: int) -> Int[np.ndarray, "2 n"]:
    """The first of the samples that a kernel reaches from each point, along both axes."""
    return np.ceil(places - width / 2).astype(np.int64)


class Tiles(eqx.Module):
    """Points on a mesh with several channels. A datum is a weighted sum of the channels there.

    Attributes
    ----------
    corners
        Where each chunk's patch starts on the mesh.
    along, across
        Each slot's weights on the patch, along its first and second axis.
    factors
        Each slot's weights on the channels; zero in a slot that only fills its chunk.
    rows, slots
        The datum of each slot, and the slot of each datum. One with no slot points past the last.
    """

    corners: Int[Array, "chunks 2"]
    along: Float[Array, "chunks slots patch"]
    across: Float[Array, "chunks slots patch"]
    factors: Float[Array, "chunks slots channels"]
    rows: Int[Array, "chunks slots"]
    slots: Int[Array, " n_data"]
    mesh_shape: tuple[int, int] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        places: Float[np.ndarray, "2 n"],
        factors: Float[np.ndarray, "n channels"],
        rows: Int[np.ndarray, " n"],
        n_data: int,
        kernel: Kernel,
        tiling: Tiling,
    ) -> "Tiles":
        """Sort points, given in cells of the mesh, that stand for some `rows` of the data."""
        side, chunk = tiling.side, tiling.chunk
        tile = first_cells(places, kernel.width) // side
        shape = tile.max(axis=1) + 1
        number = np.ravel_multi_index(tuple(tile), shape)
        order = np.argsort(number, kind="stable")
        counts = np.bincount(number)
        n_chunks = -(-counts // chunk)
        padding = n_chunks * chunk - counts
        slot = np.arange(order.size) + np.repeat(np.cumsum(padding) - padding, counts)
        owners = np.repeat(np.arange(counts.size), n_chunks)
        corners = side * np.stack(np.unravel_index(owners, shape), axis=1)

        def in_slots(values: np.ndarray) -> np.ndarray:
            filled = np.zeros((owners.size * chunk, *values.shape[1:]), values.dtype)
            filled[slot] = values[order]
            return filled.reshape(owners.size, chunk, *values.shape[1:])

        slots = np.full(n_data, owners.size * chunk, np.int32)
        slots[rows[order]] = slot
        patch = side + kernel.width - 1
        along, across = (_weights(in_slots(x), kernel, patch) for x in places - side * tile)
        return cls(
            constant(corners.astype(np.int32)),
            along,
            across,
            constant(in_slots(factors)),
            constant(in_slots(rows.astype(np.int32))),
            constant(slots),
            (int(corners[:, 0].max()) + patch, int(corners[:, 1].max()) + patch),
        )

    def interpolate(self, mesh: Float[Array, "i j channels*k"]) -> Float[Array, "n_data k"]:
        """The data of `k` fields on the mesh."""
        _, size, patch = self.along.shape

        def of_chunk(chunk: tuple[Array, ...]) -> Array:
            corner, along, across, factors = chunk
            values = lax.gather(
                mesh, corner, _READ, (patch, patch, mesh.shape[2]), mode="promise_in_bounds"
            )
            return _contract(_contract(along @ values.reshape(patch, -1), across), factors)

        chunks = self.corners, self.along, self.across, self.factors
        values = lax.map(of_chunk, chunks).reshape(len(self.corners) * size, -1)
        return values.at[self.slots].get(mode="fill", fill_value=0)

    def spread(self, data: Float[Array, "n_data k"]) -> Float[Array, "i j channels*k"]:
        """The adjoint of `interpolate`."""
        _, size, patch = self.along.shape

        def add_chunk(mesh: Array, chunk: tuple[Array, ...]) -> tuple[Array, None]:
            corner, along, across, factors, values = chunk
            weights = (along.T[:, None] * across.T).reshape(-1, size)
            sums = weights @ (factors[:, :, None] * values[:, None]).reshape(size, -1)
            update = sums.reshape(patch, patch, -1)
            return lax.scatter_add(mesh, corner, update, _ADD, mode="promise_in_bounds"), None

        values = data.at[self.rows].get(mode="promise_in_bounds")
        empty = jnp.zeros((*self.mesh_shape, self.factors.shape[2] * data.shape[1]))
        chunks = self.corners, self.along, self.across, self.factors, values
        return lax.scan(add_chunk, empty, chunks)[0]


def _contract(values: Float[Array, "n terms*k"], weights: Float[Array, "n terms"]) -> Array:
    # Written out by term: XLA fuses this, but would store the operand of a sum over an axis.
    values = values.reshape(*weights.shape, -1)
    first, *rest = (values[:, i] * weights[:, i, None] for i in range(weights.shape[1]))
    return sum(rest, first)


@partial(jax.jit, static_argnums=(1, 2))
def _weights(places: Array, kernel: Kernel, patch: int) -> Array:
    return kernel(places[..., None] - np.arange(patch))
