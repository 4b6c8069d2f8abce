"""Harmonic coefficients as values at nodes or at any sites."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import is_concrete
from jsdssim.engines import functionals
from jsdssim.engines.iterative.synthesis import Synthesis
from jsdssim.geometry import Grid, Sites
from jsdssim.geometry.layouts import ring_counts
from jsdssim.harmonics.transforms import at_points, on_grid

# Summing every harmonic at every site is quicker below this many terms.
_MOST_DIRECT_TERMS = 3e7
# Past this degree the tables of a mesh would take gigabytes.
_HIGHEST_MESH_DEGREE = 300


def by_layer(coefficients: Array) -> Float[Array, "layer k 2 degree order"]:
    """The engine's coefficients in the layout of `harmonics`, and back again."""
    return coefficients.transpose(3, 4, 2, 1, 0)


class Places(eqx.Module):
    """Where fields are wanted, with the quickest way to sum their harmonics there."""

    sites: Sites
    grids: tuple[Grid, ...] | None
    synthesis: Synthesis | None

    @classmethod
    def of(
        cls, sites: Sites, max_degree: int, n_layers: int, grids: tuple[Grid, ...] | None = None
    ) -> "Places":
        """1-D sites, which may be the nodes of each layer's grid."""
        if grids and all(g.rings or ring_counts(g.kind, g.size) is not None for g in grids):
            return cls(sites, grids, None)
        few = sites.size * (max_degree + 1) ** 2 <= _MOST_DIRECT_TERMS
        if few or max_degree > _HIGHEST_MESH_DEGREE or not is_concrete(sites):
            return cls(sites, grids, None)
        found = list(functionals.of_sites(sites, max_degree))
        return cls(sites, None, Synthesis.to_rounding(found, sites.size, n_layers))

    def __call__(self, coefficients: Array) -> Float[Array, "sites k"]:
        if self.synthesis is not None:
            return self.synthesis(coefficients)
        layers = by_layer(coefficients)
        if self.grids is not None:
            return jnp.hstack([on_grid(g, layers[i]) for i, g in enumerate(self.grids)]).T
        every = at_points(layers, self.sites.lat, self.sites.lon)
        return every[self.sites.layer, :, np.arange(self.sites.size)]
