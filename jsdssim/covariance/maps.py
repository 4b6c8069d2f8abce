"""Positive quantities that vary in space, for the variance and scale of `NonStationary`.

A map is any function, or Equinox module, from latitudes and longitudes in degrees to values.
"""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jsdssim._checks.arrays import (
    as_count,
    as_floats,
    as_one_or_each,
    as_positive,
    constant,
    is_concrete,
    require,
)
from jsdssim._checks.parameters import parameter, setting
from jsdssim.errors import InputError
from jsdssim.geometry import Grid, chord, unit_vectors
from jsdssim.geometry.trees import search_tree

_HIGHEST_DEGREE = 12
_NEIGHBOURS = 9


class CartesianMap(eqx.Module):
    """A map that works on unit vectors, and so is smooth at the poles."""

    @abc.abstractmethod
    def at(self, xyz: Float[Array, "... 3"]) -> Array:
        """Values at unit vectors."""

    def __call__(self, lat: ArrayLike, lon: ArrayLike) -> Array:
        """Values at positions in degrees."""
        return _at(self, unit_vectors(lat, lon))


@eqx.filter_jit
def _at(values: CartesianMap, xyz: Array) -> Array:
    return values.at(xyz)


class HarmonicMap(CartesianMap):
    """level · exp(Σ c Y), with Y the Schmidt semi-normalised harmonics of degrees 1 and up.

    Parameters
    ----------
    level
        The geometric mean over the sphere.
    max_degree
        At most 12.
    coefficients
        In the order g₁⁰, g₁¹, h₁¹, g₂⁰, g₂¹, h₂¹ and so on. By default zero: a start for a fit.
    """

    level: Float[Array, ""] = parameter(0)
    coefficients: Float[Array, " n"] = parameter()
    max_degree: int = setting()

    def __init__(
        self, level: ArrayLike, max_degree: int, coefficients: ArrayLike | None = None
    ) -> None:
        self.level = as_positive("level", level)
        self.max_degree = as_count("max_degree", max_degree)
        remedy = "For finer detail, use a NodeMap."
        require("max_degree", max_degree, lambda n: n <= _HIGHEST_DEGREE, "at most 12", remedy)
        count = max_degree * (max_degree + 2)
        given = np.zeros(count) if coefficients is None else coefficients
        self.coefficients = as_floats("coefficients", given, 1)
        if self.coefficients.size != count:
            raise InputError(
                f"Degrees 1 to {max_degree} have {count} coefficients, but there are "
                f"{self.coefficients.size}."
            )

    def at(self, xyz: Float[Array, "... 3"]) -> Array:
        x, y, z = xyz[..., 0], xyz[..., 1], xyz[..., 2]
        # A harmonic is a polynomial in z times the real or imaginary part of (x + iy)^m.
        polynomials = jnp.tensordot(self.coefficients, _monomials(self.max_degree), 1)
        total = jnp.zeros_like(z) + 0j
        for order in polynomials[::-1]:
            total = total * (x + 1j * y) + jnp.polyval(order[::-1], z)
        return self.level * jnp.exp(total.real)


def _monomials(max_degree: int) -> np.ndarray:
    """For each harmonic, the factors of (x + iy)^m z^k in a polynomial whose real part it is."""
    table = np.zeros((max_degree * (max_degree + 2), max_degree + 1, max_degree + 1), complex)
    for n in range(1, max_degree + 1):
        legendre = np.polynomial.Polynomial(np.polynomial.legendre.leg2poly([0] * n + [1]))
        table[n * n - 1, 0, : n + 1] = legendre.coef
        for m in range(1, n + 1):
            factors = legendre.deriv(m).coef.astype(float) * math.sqrt(2 / math.perm(n + m, 2 * m))
            row = n * n + 2 * m - 2
            table[row : row + 2, m, : n - m + 1] = factors, -1j * factors
    return table


class NodeMap(CartesianMap):
    """Positive values at the nodes of a grid, times a `factor` that a fit may vary.

    Between nodes it is a mean of nearby nodes' values, weighted by inverse distance. The grid need
    not be that of the prior.
    """

    values: Float[Array, " n"]
    _xyz: Float[Array, "n 3"]
    _neighbours: Int[Array, "n k"]
    _planes: Float[Array, "branches 4"]
    _leaves: Int[Array, " leaves"]
    factor: Float[Array, ""] = parameter(0)

    def __init__(self, grid: Grid, values: ArrayLike, factor: ArrayLike = 1.0) -> None:
        if not isinstance(grid, Grid) or not is_concrete(grid.lat, grid.lon):
            raise InputError("A NodeMap needs a Grid, built outside jit, and a value per node.")
        self.values = as_one_or_each("values", values, grid.size, "node")
        require("values", self.values, lambda v: v > 0, "positive")
        self.factor = as_positive("factor", factor)
        self._xyz = grid.sites.xyz
        xyz = np.asarray(self._xyz)
        ranks = list(range(1, min(_NEIGHBOURS, grid.size) + 1))
        self._neighbours = constant(search_tree(xyz).query(xyz, ranks)[1])
        self._planes, self._leaves = map(constant, _bisect(xyz))

    def at(self, xyz: Float[Array, "... 3"]) -> Array:
        branch = jnp.ones(xyz.shape[:-1], int)
        for _ in range(self._leaves.size.bit_length() - 1):
            plane = self._planes[branch]
            branch = 2 * branch + ((xyz * plane[..., :3]).sum(axis=-1) > plane[..., 3])
        node = self._leaves[branch - self._leaves.size]
        # The tree ends on a node close by. Steps to the nearest of its neighbours get closer.
        for _ in range(3):
            near = self._neighbours[node]
            distance = jnp.maximum(chord(self._xyz[near], xyz[..., None, :]), 1e-30)
            node = jnp.take_along_axis(near, distance.argmin(axis=-1)[..., None], -1)[..., 0]
        # Weights fade toward the farthest neighbour, so that changing neighbours shows little.
        weights = (1 / distance - 0.99 / distance.max(axis=-1, keepdims=True)) ** 2
        return self.factor * (weights * self.values[near]).sum(axis=-1) / weights.sum(axis=-1)


def _bisect(xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A complete k-d tree as arrays, which JAX can walk: branch b leads to 2b and 2b + 1."""
    # Oblique axes, since the nodes of a ring would tie along the polar one.
    axes = np.linalg.qr(np.sqrt(np.array([[2, 3, 5], [7, 1, 11], [13, 17, 4]])))[0]
    along = xyz @ axes.T
    size = 1 << (len(xyz) - 1).bit_length()
    nodes: np.ndarray = np.resize(np.arange(len(xyz)), (1, size))
    planes = [np.zeros((1, 4))]
    while nodes.shape[1] > 1:
        axis = np.ptp(along[nodes], axis=1).argmax(axis=1)
        nodes = np.take_along_axis(nodes, along[nodes, axis[:, None]].argsort(axis=1), 1)
        half = nodes.shape[1] // 2
        middle = (along[nodes[:, half - 1], axis] + along[nodes[:, half], axis]) / 2
        planes.append(np.column_stack([axes[axis], middle]))
        nodes = nodes.reshape(-1, half)
    return np.vstack(planes), nodes.ravel()
