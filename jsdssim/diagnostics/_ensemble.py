"""Reading an ensemble piece by piece, so that it need not fit in memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol, Union

import numpy as np
from jaxtyping import ArrayLike

from jsdssim._checks.arrays import as_host_floats
from jsdssim._runtime.compiling import chunks
from jsdssim.errors import InputError

BLOCK_FLOATS = 2**23


class Sliceable(Protocol):
    """Realizations that are read when sliced, such as a NetCDF variable or a memory map."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: tuple[slice, slice], /) -> object: ...


Fields = Union[ArrayLike, Sliceable, "Ensemble"]


@dataclass(frozen=True)
class _EpochAfterEpoch:
    """Fields of shape `(n, n_times, n_nodes)` as rows, of which only the epochs in use are read."""

    source: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[0], self.source.shape[1] * self.source.shape[2]

    def __getitem__(self, index: tuple[slice, slice]) -> Any:
        (rows, nodes), size = index, self.source.shape[2]
        first, last = nodes.start // size, (nodes.stop - 1) // size
        start, stop = nodes.start - first * size, nodes.stop - first * size
        if first == last:
            return self.source[rows, first, start:stop]
        block = as_host_floats("fields", self.source[rows, first : last + 1])
        return block.reshape(len(block), -1)[:, start:stop]


@dataclass(frozen=True)
class Ensemble:
    """Some realizations and nodes of anything that can be sliced, read only when asked for."""

    source: Any
    rows: np.ndarray
    nodes: range
    transform: Callable[[np.ndarray], Any] | None = None
    name: str = "fields"

    @classmethod
    def of_shape(cls, fields: Any, each: tuple[int, ...], name: str = "fields") -> "Ensemble":
        """View fields that have this shape each. In time, a row holds one epoch after another."""
        fields = plain_fields(fields, name)
        if len(each) == 1 or isinstance(fields, cls):
            return cls.of(fields, math.prod(each), name)
        if tuple(fields.shape) == each:
            fields = as_host_floats(name, fields[:])[None]
        if tuple(fields.shape[1:]) != each:
            raise InputError(
                f"{name} must have shape (n_realizations, {each[0]}, {each[1]}), with all epochs "
                f"and nodes, but the shape is {tuple(fields.shape)}."
            )
        return cls.of(_EpochAfterEpoch(fields), name=name)

    @classmethod
    def of(cls, fields: Any, n_nodes: int | None = None, name: str = "fields") -> "Ensemble":
        """View `(n_realizations, n_nodes)` fields, one field, or those of `to_xarray`."""
        fields = plain_fields(fields, name)
        shape = tuple(fields.shape)
        if len(shape) != 2 or 0 in shape or n_nodes not in (None, shape[1]):
            raise InputError(
                f"{name} must have shape (n_realizations, {n_nodes or 'n_nodes'}), with at least "
                f"one realization, but the shape is {shape}."
                + " For fields in time, give their posterior and time=."
                * (len(shape) == 3)
            )
        if isinstance(fields, cls):
            return fields
        return cls(fields, np.arange(shape[0]), range(shape[1]), name=name)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.nodes)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: Any = slice(None), nodes: slice = slice(None)) -> "Ensemble":
        return replace(self, rows=self.rows[rows], nodes=self.nodes[nodes])

    def thinned(self, most: int) -> "Ensemble":
        """At most `most` realizations, spread evenly."""
        return self.take(spread(len(self), most))

    def transformed(self, transform: Callable[[np.ndarray], Any] | None) -> "Ensemble":
        return replace(self, transform=transform)

    def read(self) -> np.ndarray:
        """All of this view, as finite float64 numbers."""
        nodes = slice(self.nodes.start, self.nodes.stop)
        runs = np.split(self.rows, np.flatnonzero(np.diff(self.rows) != 1) + 1)
        parts = [self._floats(self.source[int(run[0]) : int(run[-1]) + 1, nodes]) for run in runs]
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        self._require_finite(values, "is missing or not finite. Leave that realization out.")
        if self.transform is None:
            return values
        values = self._floats(self.transform(values))
        self._require_finite(values, "is not finite once transformed. Check the transform.")
        return values

    def by_realization(self, width: int = 0) -> Iterator[np.ndarray]:
        """Blocks of whole fields, small enough for work of `width` numbers per field."""
        most = BLOCK_FLOATS // max(len(self.nodes), width)
        return (self.take(rows).read() for rows in chunks(len(self), most))

    def by_node(self, width: int = 0) -> Iterator[np.ndarray]:
        """Blocks with a row of all realizations for each of some nodes."""
        for nodes in chunks(len(self.nodes), BLOCK_FLOATS // max(len(self), width)):
            yield np.ascontiguousarray(self.take(nodes=nodes).read().T)

    def _floats(self, values: Any) -> np.ndarray:
        plain = type(values) is np.ndarray and values.dtype == np.float64
        return values if plain else as_host_floats(self.name, values)

    def _require_finite(self, values: np.ndarray, problem: str) -> None:
        if not np.isfinite(values).all():
            row, node = np.argwhere(~np.isfinite(values))[0]
            where = f"realization {self.rows[row]} at node {self.nodes[node]}"
            raise InputError(f"In {self.name}, {where} {problem}")


def plain_fields(fields: Any, name: str) -> Any:
    """Something with a shape of two or more axes, whose last is that of the nodes."""
    if "realizations" in getattr(fields, "data_vars", ()):
        fields = fields["realizations"]
    if "node" in getattr(fields, "coords", ()):
        fields = in_node_order(fields)
    if not hasattr(fields, "shape") or len(fields.shape) == 1:
        return np.atleast_2d(as_host_floats(name, fields))
    # Slicing a JAX array would compile for every shape.
    return np.asarray(fields) if hasattr(fields, "devices") else fields


def in_node_order(labelled: Any) -> np.ndarray:
    """The values of a DataArray from `to_xarray`, with the nodes of all layers on the last axis."""
    node = labelled["node"]
    layers = ["layer"] * ("layer" in labelled.dims)
    times = ["time"] * ("time" in labelled.dims)
    labelled = labelled.sortby(times) if times else labelled
    values = labelled.transpose(..., *times, *layers, *node.dims).values
    values = values.reshape(*values.shape[: values.ndim - node.ndim], -1)
    values = values[..., np.argsort(node.values, axis=None)]
    return values.reshape(*values.shape[: values.ndim - 1 - len(layers)], -1)


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` of the numbers below `count`, evenly spaced."""
    return np.arange(count) if count <= most else np.arange(most) * count // most
