"""The data that given fields make, for any observation operator."""

from typing import Any

import numpy as np

from jsdssim.engines import Engine, Exact
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.geometry.sites import OFF_NODE, node_at, unit_vectors
from jsdssim.model import LayeredGrid
from jsdssim.operators import NonLinear, Operator, Stack
from jsdssim.operators.base import fits_grid


class Forward:
    """The map from fields on `grid`, of shape `(k, n_nodes)`, to their `(k, n_data)` data.

    Attributes
    ----------
    between
        The numbers of the point data that lie between the nodes. A field has no value there, so
        their data are NaN, for the caller to fill in by its own model of the field.
    nodes
        The nodes of the layer that point data measure.
    """

    def __init__(
        self, operator: Any, grid: Grid | LayeredGrid, engine: Engine | None = None
    ) -> None:
        self._engine, self._node = engine or Exact(), None
        self.between, self.nodes = np.zeros(0, int), slice(None)
        if operator.gives_values_of(None):
            self.nodes, own = _layer(grid, operator.layer)
            self._node = np.asarray(node_at(own.sites.xyz, unit_vectors(*operator.positions)))
            self.between = np.flatnonzero(self._node == OFF_NODE)
        elif isinstance(operator, NonLinear):
            self._operator = operator._with_parts(lambda part: _aligned(part, grid))
        else:
            self._operator = _aligned(operator, grid)

    def __call__(self, fields: Any) -> np.ndarray:
        if self._node is None:
            return np.array(self._engine._data_of(self._operator, fields))
        values = np.asarray(fields)[:, self.nodes][:, self._node]
        values[:, self.between] = np.nan
        return values


def _layer(grid: Grid | LayeredGrid, name: str | None) -> tuple[slice, Grid]:
    names = grid.names if isinstance(grid, LayeredGrid) else (None,)
    name = names[0] if name is None and len(names) == 1 else name
    if name not in names:
        remedy = f"Set layer= to one of {list(names)}." if names[0] else "Leave layer= out."
        raise InputError(f"The field has no layer {name!r}. {remedy}")
    if isinstance(grid, Grid):
        return slice(None), grid
    return grid.slices[name or ""], grid.layers[name or ""]


def _aligned(operator: Operator, grid: Grid | LayeredGrid) -> Any:
    grids = (grid,) if isinstance(grid, Grid) else grid.grids
    pairs = [(operator, grids[0])] if len(grids) == 1 else []
    if isinstance(operator, Stack) and isinstance(grid, LayeredGrid):
        operator = operator.aligned({name: own.size for name, own in grid.layers.items()})
        pairs = list(zip(operator.parts, grids, strict=True))
    if operator.shape[1] != grid.size:
        raise InputError(
            f"The operator is for {operator.shape[1]} nodes, but the field has {grid.size}. Build "
            "it on the field's grid; with layers, use operators.stack."
        )
    for part, own in pairs:
        fits_grid(part, own)
    return operator
