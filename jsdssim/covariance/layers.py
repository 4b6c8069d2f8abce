"""Covariances of several fields, the layers, which are simulated together."""

import abc

import jax.numpy as jnp
from jaxtyping import Array

from jsdssim.covariance.base import Covariance
from jsdssim.geometry import Sites


class Layered(Covariance):
    """A covariance whose `pair` reads the `layer` of each site, from 0 to `n_layers - 1`."""

    @property
    @abc.abstractmethod
    def n_layers(self) -> int:
        """The number of layers."""

    @abc.abstractmethod
    def marginal(self, layer: int) -> Covariance:
        """The covariance of one layer by itself."""


def layer_count(model: Covariance) -> int:
    return model.n_layers if isinstance(model, Layered) else 1


class Independent(Layered):
    """Layers with no covariance between them, as `Prior.stack` makes. Parts may have layers."""

    parts: tuple[Covariance, ...]

    @property
    def owners(self) -> list[int]:
        """For each layer, the part that it belongs to."""
        return [i for i, part in enumerate(self.parts) for _ in range(layer_count(part))]

    @property
    def n_layers(self) -> int:
        return len(self.owners)

    def marginal(self, layer: int) -> Covariance:
        owner = self.owners[layer]
        part = self.parts[owner]
        if isinstance(part, Layered):
            return part.marginal(layer - self.owners.index(owner))
        return part

    def pair(self, a: Sites, b: Sites) -> Array:
        total = jnp.zeros(jnp.broadcast_shapes(a.shape, b.shape))
        for i, part in enumerate(self.parts):
            first, count = self.owners.index(i), layer_count(part)
            (own_a, in_a), (own_b, in_b) = (_within(s, first, count) for s in (a, b))
            total += jnp.where(in_a & in_b, part.pair(own_a, own_b), 0.0)
        return total


def _within(sites: Sites, first: int, count: int) -> tuple[Sites, Array]:
    """Renumber sites for one part. Those of other parts get numbers that are safe to look up."""
    layer = sites.layer - first
    inside = (layer >= 0) & (layer < count)
    return Sites(sites.xyz, jnp.where(inside, sites.node, 0), jnp.where(inside, layer, 0)), inside
