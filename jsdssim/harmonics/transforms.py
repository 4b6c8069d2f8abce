"""From fields on a grid to coefficients, and back."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks import as_fields, as_positions, is_concrete, require
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.geometry.layouts import ragged, ring_counts
from jsdssim.harmonics.blocks import join_blocks, sum_blocks
from jsdssim.harmonics.coefficients import Coefficients, as_coefficients, packed, unpacked
from jsdssim.harmonics.legendre import as_degree, columns, harmonic_rows, legendre, waves

_MOST_DENSE_DEGREE = 50
_EXACT_QUADRATURES = ("gauss_legendre", "lebedev")


@jax.jit
def at_points(coefficients: Array, lat: Array, lon: Array, *gains: Array) -> Array:
    """Sum the harmonics at places, each times its `gains[place, degree]` if there are any."""
    max_degree = coefficients.shape[-1] - 1
    vectors = packed(coefficients)

    def block(lat: Array, lon: Array, *gains: Array) -> Array:
        rows = harmonic_rows(lat, lon, max_degree)
        for gain in gains:
            rows = rows * gain.T[columns(max_degree)[1]]
        return jnp.einsum("hk,...h->k...", rows, vectors)

    return jnp.moveaxis(join_blocks(block, (max_degree + 1) ** 2, lat, lon, *gains), 0, -1)


class _Rings(NamedTuple):
    """A grid as rings of one latitude, which share their Legendre functions.

    `by_ring` holds the arrays with an entry for each ring: the latitudes, and the longitudes too
    unless all rings have those of `shared_lon`. Short rings are padded to the longest.
    """

    by_ring: tuple[Array, ...]
    shared_lon: tuple[Array, ...]
    counts: np.ndarray

    @classmethod
    def of(cls, grid: Grid) -> "_Rings | None":
        if grid.rings is not None:
            n_lon = grid.rings[1]
            return cls((grid.lat[::n_lon],), (grid.lon[:n_lon],), np.full(*grid.rings))
        counts = ring_counts(grid.kind, grid.size)
        if counts is None:
            return None
        lat, lon = (cls((), (), counts).split(angle) for angle in (grid.lat, grid.lon))
        return cls((lat[:, 0], lon), (), counts)

    def split(self, fields: Array) -> Float[Array, "... ring place"]:
        if self.shared_lon:
            return fields.reshape(*fields.shape[:-1], self.counts.size, self.counts[0])
        place, first = np.arange(self.counts.max()), np.cumsum(self.counts) - self.counts
        node = np.where(place < self.counts[:, None], first[:, None] + place, self.counts.sum())
        return fields.at[..., node].get(mode="fill", fill_value=0)

    def join(self, values: Float[Array, "... ring place"]) -> Array:
        if self.shared_lon:
            return values.reshape(*values.shape[:-2], self.counts.sum())
        return values[(..., *ragged(self.counts))]

    def waves(self, own_lon: tuple[Array, ...], max_degree: int) -> tuple[str, Array]:
        """The waves along some rings, and their axes for `einsum`."""
        return "msrk" if own_lon else "msk", waves((own_lon or self.shared_lon)[0], max_degree)

    def entries(self, max_degree: int) -> int:
        """How many numbers the harmonics of one ring take."""
        return (max_degree + 1) * (
            max_degree + 1 + (0 if self.shared_lon else 2 * self.counts.max())
        )


@jax.jit
def on_grid(grid: Grid, coefficients: Array) -> Array:
    """Sum the harmonics at the nodes."""
    max_degree, rings = coefficients.shape[-1] - 1, _Rings.of(grid)
    if rings is None:
        return at_points(coefficients, grid.lat, grid.lon)

    def block(lat: Array, *lon: Array) -> Array:
        fourier = jnp.einsum("nmr,...snm->r...ms", legendre(lat, max_degree), coefficients)
        axes, along = rings.waves(lon, max_degree)
        return jnp.einsum(f"r...ms,{axes}->r...k", fourier, along)

    values = join_blocks(block, rings.entries(max_degree), *rings.by_ring)
    return rings.join(jnp.moveaxis(values, 0, -2))


def _quadrature(grid: Grid, fields: Array, max_degree: int) -> Array:
    """The weighted sum over the nodes of the fields times each harmonic."""
    weighted, rings = fields * grid.weights, _Rings.of(grid)
    if rings is None:

        def of_nodes(values: Array, lat: Array, lon: Array) -> Array:
            return jnp.einsum("hk,k...->...h", harmonic_rows(lat, lon, max_degree), values)

        values = jnp.moveaxis(weighted, -1, 0)
        return unpacked(sum_blocks(of_nodes, (max_degree + 1) ** 2, values, grid.lat, grid.lon))

    def of_rings(values: Array, lat: Array, *lon: Array) -> Array:
        axes, along = rings.waves(lon, max_degree)
        fourier = jnp.einsum(f"r...k,{axes}->r...ms", values, along)
        return jnp.einsum("nmr,r...ms->...snm", legendre(lat, max_degree), fourier)

    values = jnp.moveaxis(rings.split(weighted), -2, 0)
    return sum_blocks(of_rings, rings.entries(max_degree), values, *rings.by_ring)


@partial(jax.jit, static_argnums=2)
def analysed(grid: Grid, fields: Array, max_degree: int) -> Array:
    """`to_coefficients` without its checks."""
    norm = (2 * jnp.arange(max_degree + 1)[:, None] + 1) / (4 * np.pi)
    if grid.kind in _EXACT_QUADRATURES:
        return norm * _quadrature(grid, fields, max_degree)
    if max_degree <= _MOST_DENSE_DEGREE:
        return _solve_densely(grid, _quadrature(grid, fields, max_degree))
    scale = jnp.sqrt(norm)

    def normal_matrix_times(x: Array) -> Array:
        return scale * _quadrature(grid, on_grid(grid, scale * x), max_degree)

    def solve(field: Array) -> Array:
        sums = scale * _quadrature(grid, field, max_degree)
        return scale * cg(normal_matrix_times, sums, tol=1e-13)[0]

    return jnp.vectorize(solve, signature="(k)->(s,n,m)")(fields)


def _solve_densely(grid: Grid, sums: Array) -> Array:
    max_degree = sums.shape[-1] - 1

    def block(lat: Array, lon: Array, weights: Array) -> Array:
        rows = harmonic_rows(lat, lon, max_degree)
        return (rows * weights) @ rows.T

    normal_matrix = sum_blocks(block, (max_degree + 1) ** 2, grid.lat, grid.lon, grid.weights)
    vectors = packed(sums)
    solved = cho_solve(cho_factor(normal_matrix), vectors.reshape(-1, vectors.shape[-1]).T)
    return unpacked(solved.T.reshape(vectors.shape))


def resolved_degree(grid: Grid, max_degree: int | None) -> int:
    """Return `max_degree`, by default the grid's own, if a field on the grid determines it."""
    if max_degree is not None and grid.kind == "from_points" and not is_concrete(grid):
        return as_degree(max_degree)
    if not grid.is_global:
        raise InputError(
            "Spherical harmonic coefficients need a field on the whole sphere, but this grid "
            "covers only a region. Use a global grid, or a variogram in place of a spectrum."
        )
    limit = grid.max_degree
    degree = as_degree(limit if max_degree is None else max_degree)
    if degree > limit:
        raise InputError(
            f"This grid of {grid.size} nodes resolves degrees up to {limit}, but max_degree is "
            f"{degree}. Lower it, or use a grid such as Grid.gauss_legendre({degree + 1})."
        )
    return degree


def to_coefficients(
    grid: Grid, fields: ArrayLike, max_degree: int | None = None
) -> Float[Array, "... 2 degree order"]:
    """The Schmidt coefficients of scalar fields on a global grid.

    They are the least-squares fit, weighted by area, and so are exact for a field with nothing
    above `max_degree`.

    Parameters
    ----------
    grid
        Any global grid.
    fields
        Of shape `(..., n_nodes)`.
    max_degree
        At most `grid.max_degree`, which is the default.
    """
    fields = as_fields("fields", fields, grid.size)
    coefficients = analysed(grid, fields, resolved_degree(grid, max_degree))
    remedy = "The nodes and weights do not determine them: lower max_degree."
    require("The coefficients", coefficients, np.isfinite, "finite", remedy)
    return coefficients


def from_coefficients(grid: Grid, coefficients: Coefficients) -> Float[Array, "... n_nodes"]:
    """The scalar fields of Schmidt coefficients at the nodes of any grid."""
    return on_grid(grid, as_coefficients(coefficients))


def evaluate(coefficients: Coefficients, lat: ArrayLike, lon: ArrayLike) -> Float[Array, "... n"]:
    """The scalar fields of Schmidt coefficients at n places."""
    return at_points(as_coefficients(coefficients), *as_positions(lat, lon))
