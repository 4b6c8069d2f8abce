"""A covariance given as a matrix."""

from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_symmetric
from jsdssim.covariance.base import Covariance
from jsdssim.errors import InputError
from jsdssim.geometry import Grid, Sites


class Dense(Covariance):
    """Covariances among the nodes of one grid. `Prior` wraps a plain matrix in this."""

    values: Float[Array, "n n"]

    def __init__(self, values: ArrayLike) -> None:
        self.values = as_symmetric("covariance", values)

    def pair(self, a: Sites, b: Sites) -> Array:
        return self.values[a.node, b.node]

    @property
    def nodes_only(self) -> bool:
        return True

    def check_grid(self, grid: Grid) -> None:
        if len(self.values) != grid.size:
            raise InputError(
                f"The covariance matrix has shape {self.values.shape}, but the grid has "
                f"{grid.size} nodes. Give one row and one column per node."
            )
