"""The zero-mean Gaussian problem, which is all that an engine sees."""

import equinox as eqx
from jaxtyping import Array, Float

from jsdssim.covariance import Covariance
from jsdssim.geometry import Sites
from jsdssim.model import LayeredGrid
from jsdssim.noise import Noise
from jsdssim.operators import Operator


class PointData(eqx.Module):
    """Values of the field itself, of all data sets together."""

    sites: Sites
    noise: Noise
    columns: Float[Array, "n c"]

    @property
    def size(self) -> int:
        return len(self.columns)


class IntegralData(eqx.Module):
    """One set of data that an operator makes of all nodes."""

    operator: Operator
    noise: Noise
    columns: Float[Array, "n c"]

    @property
    def size(self) -> int:
        return len(self.columns)


class KrigingProblem(eqx.Module):
    """A field of mean zero, and several columns of data on it, which are all kriged alike.

    The last column holds the measurements less their prior mean. The others hold the data's
    response to each trend and nuisance term. Rows count through `points`, then through `integral`.

    Attributes
    ----------
    grid, nodes
        The layers, of which a plain grid has one, and the sites of all their nodes.
    points, integral
        The data. No set is empty.
    jitter
        The share of the prior variance that is added to diagonals to absorb rounding.
    """

    grid: LayeredGrid
    nodes: Sites
    covariance: Covariance
    points: PointData | None
    integral: tuple[IntegralData, ...]
    n_columns: int = eqx.field(static=True)
    jitter: float = eqx.field(static=True)

    @property
    def sets(self) -> tuple[PointData | IntegralData, ...]:
        return self.integral if self.points is None else (self.points, *self.integral)

    @property
    def n_data(self) -> int:
        return sum(data.size for data in self.sets)

    @property
    def n_points(self) -> int:
        return 0 if self.points is None else self.points.size

    def without_integral(self) -> "KrigingProblem":
        """The problem of the point data alone."""
        parts = self.grid, self.nodes, self.covariance, self.points
        return KrigingProblem(*parts, (), self.n_columns, self.jitter)


def prior_variance(covariance: Covariance, sites: Sites) -> Array:
    return covariance.prepared().pair(sites, sites)
