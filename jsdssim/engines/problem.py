"""The zero-mean Gaussian problem, which is all that an engine sees."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import array_module
from jsdssim._runtime.compiling import quick_jit
from jsdssim._runtime.parts import can_feed
from jsdssim.covariance import Covariance
from jsdssim.covariance._structures import in_standard_form
from jsdssim.geometry import Sites
from jsdssim.geometry.sites import OFF_NODE
from jsdssim.geometry.timing import Timing
from jsdssim.model import LayeredGrid
from jsdssim.noise import Noise
from jsdssim.operators import Operator


class Kriged(NamedTuple):
    """Each column kriged at some sites, and the variance of simple kriging there."""

    fields: Float[Array, "n c"]
    variance: Float[Array, " n"]


class PointData(eqx.Module):
    """Values of the field itself, of all data sets together."""

    sites: Sites
    noise: Noise
    columns: Float[Array, "n c"]

    @property
    def size(self) -> int:
        return len(self.columns)


class IntegralData(eqx.Module):
    """One set of data that an operator makes of all nodes.

    Only an engine that `takes_times` meets a `timing`, with an operator on the nodes of one epoch.
    """

    operator: Operator
    noise: Noise
    columns: Float[Array, "n c"]
    timing: Timing | None = None
    places: tuple[Array, Array] | None = None  # Of data in time, to tell their records.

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
        The data: point data with `sites`, or None, and sets with an `operator`. Each has `noise`
        and `columns`, and none is empty.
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
        """All data sets, in the order of the rows."""
        return self.integral if self.points is None else (self.points, *self.integral)

    @property
    def n_data(self) -> int:
        return sum(data.size for data in self.sets)

    @property
    def n_points(self) -> int:
        return 0 if self.points is None else self.points.size

    @property
    def columns(self) -> Float[Array, "d c"]:
        """Those of all data."""
        return jnp.vstack([jnp.zeros((0, self.n_columns)), *(data.columns for data in self.sets)])

    def _fixed_nodes(self) -> Array:
        """The node under each exact point datum, and for any other a number past the last.

        Such a node takes its datum's value to the last digit, whatever the jitter.
        """
        assert self.points is not None
        sites, starts = self.points.sites, [nodes.start for nodes in self.grid.slices.values()]
        known = self.points.noise.variance, sites.node, sites.layer
        variance, node, layer = map((xp := array_module(known)).asarray, known)
        fixes = (variance == 0) & (node != OFF_NODE)
        return xp.where(fixes, xp.array(starts)[layer] + node, self.nodes.size)

    def _of_data_alone(self) -> "KrigingProblem":
        """Without the nodes unless integral data need them, so that a program serves any grid."""
        if self.integral:
            return self
        none = jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape[1:]), leaf.dtype), self.nodes)
        return dataclasses.replace(self, grid=None, nodes=none)  # type: ignore[arg-type]

    def _in_standard_form(self) -> "KrigingProblem":
        """For point data on a CPU, with a covariance that shares its programs with other models."""
        if (
            self.integral
            or self.covariance.in_time
            or self.nodes.time is not None
            or not can_feed(self)
        ):
            return self
        return dataclasses.replace(self, covariance=in_standard_form(self.covariance))

    def without_integral(self) -> "KrigingProblem":
        """The problem of the point data alone."""
        return dataclasses.replace(self, integral=())


def prior_variance(covariance: Covariance, sites: Sites) -> Array:
    return covariance.prepared().pair(sites, sites)


compiled_variance = quick_jit(prior_variance)
