"""The nodes of several layers, one layer after another."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jsdssim._checks.arrays import array_module, constant, on_device
from jsdssim.covariance import Covariance, Independent, Layered
from jsdssim.geometry import Grid, Sites


class LayeredGrid(eqx.Module):
    """The grid of a layered prior.

    Attributes
    ----------
    names, grids
        One entry per layer.
    size
        The number of nodes of all layers.
    lat, lon, weights, radius
        One entry per node.
    times
        The epochs, where this is what an engine sees of a prior in time; else None.
    node_times
        In place of epochs, the one time of each node; else None.
    sites
        The nodes, and in time those of one epoch after another.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    grids: tuple[Grid, ...]
    times: Float[Array, " times"] | None = None
    node_times: Float[Array, " n"] | None = None

    def __init__(
        self,
        layers: Mapping[str, Grid],
        times: Array | None = None,
        node_times: Array | None = None,
    ) -> None:
        self.times, self.node_times = times, node_times
        self.names = tuple(layers)
        self.grids = tuple(layers.values())

    @property
    def layers(self) -> dict[str, Grid]:
        """Each layer's own grid."""
        return dict(zip(self.names, self.grids, strict=True))

    @property
    def slices(self) -> dict[str, slice]:
        """Where each layer's nodes lie among all nodes."""
        ends = np.cumsum([grid.size for grid in self.grids]).tolist()
        return dict(zip(self.names, map(slice, [0, *ends], ends), strict=True))

    @property
    def size(self) -> int:
        return sum(grid.size for grid in self.grids)

    @property
    def lat(self) -> Array:
        return jnp.concatenate([grid.lat for grid in self.grids])

    @property
    def lon(self) -> Array:
        return jnp.concatenate([grid.lon for grid in self.grids])

    @property
    def weights(self) -> Array:
        return jnp.concatenate([grid.weights for grid in self.grids])

    @property
    def radius(self) -> Array:
        return jnp.concatenate([jnp.full(grid.size, grid.radius) for grid in self.grids])

    @property
    def n_epochs(self) -> int:
        return 1 if self.times is None else self.times.size

    @property
    def sites(self) -> Sites:
        if self.times is None:
            return self.places.replace(time=self.node_times)
        places, xp = self.places, array_module(self)
        epoch, place = np.divmod(np.arange(self.n_epochs * self.size), self.size)
        sites = jax.tree.map(lambda leaf: xp.asarray(leaf)[place], places)
        time = xp.asarray(self.times)[epoch]
        return on_device(sites.replace(node=sites.node + epoch * self.size, time=time))

    @property
    def places(self) -> Sites:
        """The nodes without their times."""
        own = (grid.sites for grid in self.grids)
        return Sites.join(
            *(s.replace(layer=constant(np.full(s.size, i))) for i, s in enumerate(own))
        )

    def covariance_matrix(self, model: Covariance) -> Float[Array, "n n"]:
        """The covariance among all nodes, using the symmetry of each layer's grid if it can."""
        if self.times is not None or self.node_times is not None:
            return model.matrix(self.sites)
        if not isinstance(model, Layered):
            return model.matrix(self.grids[0])
        if isinstance(model, Independent) and len(model.parts) == len(self.grids):
            return block_diag(*(model.marginal(i).matrix(g) for i, g in enumerate(self.grids)))
        return model.matrix(self.sites)
