"""Covariances of several fields, the layers, which are simulated together."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jsdssim._checks.arrays import as_count
from jsdssim.covariance.base import Covariance, Product, Scaled, Sum
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import Grid, Sites


class Layered(Covariance):
    """A covariance whose `pair` reads the `layer` of each site, from 0 to `n_layers - 1`.

    Models with the same layers add and multiply. So do a layered model and a number, and a model
    without layers multiplies every pair of layers alike.
    """

    _layered: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def n_layers(self) -> int:
        """The number of layers."""

    @abc.abstractmethod
    def marginal(self, layer: int) -> Covariance:
        """The covariance of one layer by itself."""

    def matrix(self, grid: Grid | Sites, other: Grid | Sites | None = None) -> Array:
        """As for any model, but a grid stands for its nodes in every layer, layer after layer."""
        return super().matrix(self._sites(grid), None if other is None else self._sites(other))

    def __add__(self, other: Covariance) -> Covariance:
        if not isinstance(other, Layered):
            raise UnsupportedError(
                "Only a layered model can be added to one, since it must say what the layers "
                "share. Use Coregional(numpy.eye(n), model) for a field of each layer's own, or "
                "Coregional(numpy.ones((n, n)), model) for one that is common to all."
            )
        return _LayeredSum(self, self._matching(other))

    def __radd__(self, other: Covariance) -> Covariance:
        return self + other

    def __mul__(self, other: Covariance | ArrayLike) -> Covariance:
        if isinstance(other, Covariance):
            return _LayeredProduct(self, self._matching(other))
        return _LayeredScaled(other, self)

    def _matching(self, other: Covariance) -> Covariance:
        if isinstance(other, Layered) and other.n_layers != self.n_layers:
            raise InputError(
                f"Models with {self.n_layers} and {other.n_layers} layers cannot be combined. "
                "Give both the same layers."
            )
        return other

    def _checked(self, layer: int) -> int:
        if as_count("layer", layer, least=0) >= self.n_layers:
            raise InputError(f"layer must be 0 to {self.n_layers - 1}, but is {layer}.")
        return layer

    def _sites(self, where: Grid | Sites) -> Sites:
        if isinstance(where, Sites):
            return where
        self.check_grid(where)
        sites = where.sites
        layers = (sites.replace(layer=sites.layer + i) for i in range(self.n_layers))
        return Sites.join(*layers)


def layer_count(model: Covariance) -> int:
    return model.n_layers if isinstance(model, Layered) else 1


def _marginal(model: Covariance, layer: int) -> Covariance:
    return model.marginal(layer) if isinstance(model, Layered) else model


class _LayeredSum(Layered, Sum):
    @property
    def n_layers(self) -> int:
        return layer_count(self.first)

    def marginal(self, layer: int) -> Covariance:
        return _marginal(self.first, layer) + _marginal(self.second, layer)


class _LayeredProduct(Layered, Product):
    @property
    def n_layers(self) -> int:
        return layer_count(self.first)

    def marginal(self, layer: int) -> Covariance:
        return _marginal(self.first, layer) * _marginal(self.second, layer)


class _LayeredScaled(Layered, Scaled):
    def __init__(self, factor: Any, model: Covariance) -> None:
        Scaled.__init__(self, factor, model)

    @property
    def n_layers(self) -> int:
        return layer_count(self.model)

    def marginal(self, layer: int) -> Covariance:
        return Scaled(self.factor, _marginal(self.model, layer))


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
        owner = self.owners[self._checked(layer)]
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
    node, layer = jnp.where(inside, sites.node, 0), jnp.where(inside, layer, 0)
    return sites.replace(node=node, layer=layer), inside
