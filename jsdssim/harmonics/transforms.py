"""From fields on a grid to coefficients, and back."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_fields, as_positions, is_concrete, require
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.harmonics.blocks import join_blocks, sum_blocks
from jsdssim.harmonics.coefficients import Coefficients, as_coefficients, packed, unpacked
from jsdssim.harmonics.legendre import as_degree, columns, harmonic_rows
from jsdssim.harmonics.rings import Rings

_MOST_DENSE_DEGREE = 50
_EXACT_QUADRATURES = ("gauss_legendre", "lebedev")


@jax.jit
def at_points(coefficients: Array, lat: Array, lon: Array, *gains: Array) -> Array:
    """Sum the harmonics at points, each times its `gains[place, degree]` if there are any."""
    max_degree = coefficients.shape[-1] - 1
    vectors = packed(coefficients)

    def block(lat: Array, lon: Array, *gains: Array) -> Array:
        rows = harmonic_rows(lat, lon, max_degree)
        for gain in gains:
            rows = rows * gain.T[columns(max_degree)[1]]
        return jnp.einsum("hk,...h->k...", rows, vectors)

    return jnp.moveaxis(join_blocks(block, (max_degree + 1) ** 2, lat, lon, *gains), 0, -1)


@jax.jit
def on_grid(grid: Grid, coefficients: Array) -> Array:
    """Sum the harmonics at the nodes."""
    rings = Rings.of(grid)
    if rings is None:
        return at_points(coefficients, grid.lat, grid.lon)
    return jnp.asarray(rings.synthesis(coefficients))


def _quadrature(grid: Grid, fields: Array, max_degree: int) -> Array:
    """The weighted sum over the nodes of the fields times each harmonic."""
    weighted, rings = fields * grid.weights, Rings.of(grid)
    if rings is not None:
        return jnp.asarray(rings.sums(weighted, max_degree))

    def block(values: Array, lat: Array, lon: Array) -> Array:
        return jnp.einsum("hk,k...->...h", harmonic_rows(lat, lon, max_degree), values)

    values = jnp.moveaxis(weighted, -1, 0)
    sums = sum_blocks(block, (max_degree + 1) ** 2, values, grid.lat, grid.lon)
    return unpacked(jnp.asarray(sums))


def inverse_norms(max_degree: int) -> np.ndarray:
    """One over the integral of each harmonic's square, as a column by degree."""
    return (2 * np.arange(max_degree + 1)[:, None] + 1) / (4 * np.pi)


@partial(jax.jit, static_argnums=2)
def analysed(grid: Grid, fields: Array, max_degree: int) -> Array:
    """`to_coefficients` without its checks."""
    norm = jnp.asarray(inverse_norms(max_degree))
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
    """The scalar fields of Schmidt coefficients at n points."""
    return at_points(as_coefficients(coefficients), *as_positions(lat, lon))
