"""From fields on a grid to coefficients, and back."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks import as_fields, as_positions, is_concrete, require
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.harmonics.coefficients import Coefficients, as_coefficients, packed, unpacked
from jsdssim.harmonics.legendre import as_degree, columns, harmonic_rows, legendre, waves

_BLOCK_ENTRIES = 2**22
_MOST_DENSE_DEGREE = 50
_EXACT_QUADRATURES = ("gauss_legendre", "lebedev")


def _blocks(max_degree: int, *arrays: Array) -> tuple[Array, ...]:
    """Cut the first axes into equal blocks, padded with zeros, whose harmonics fit in memory."""
    n = arrays[0].shape[0]
    count = max(1, min(n, -(-n * (max_degree + 1) ** 2 // _BLOCK_ENTRIES)))
    size = -(-n // count)
    padded = (jnp.pad(a, [(0, count * size - n)] + [(0, 0)] * (a.ndim - 1)) for a in arrays)
    return tuple(a.reshape(count, size, *a.shape[1:]) for a in padded)


def _join_blocks(function: Callable[..., Array], max_degree: int, *arrays: Array) -> Array:
    blocks = _blocks(max_degree, *arrays)
    if blocks[0].shape[0] == 1:
        return function(*arrays)
    results = jax.lax.map(lambda block: jax.checkpoint(function)(*block), blocks)
    return results.reshape(blocks[0].size, *results.shape[2:])[: arrays[0].shape[0]]


def _sum_blocks(function: Callable[..., Array], max_degree: int, *arrays: Array) -> Array:
    blocks = _blocks(max_degree, *arrays)
    if blocks[0].shape[0] == 1:
        return function(*arrays)
    zero = jnp.zeros(jax.eval_shape(function, *(block[0] for block in blocks)).shape)
    term = jax.checkpoint(function)
    return jax.lax.scan(lambda total, block: (total + term(*block), None), zero, blocks)[0]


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

    return jnp.moveaxis(_join_blocks(block, max_degree, lat, lon, *gains), 0, -1)


@jax.jit
def on_grid(grid: Grid, coefficients: Array) -> Array:
    """Sum the harmonics at the nodes. Rings share their Legendre functions."""
    if grid.rings is None:
        return at_points(coefficients, grid.lat, grid.lon)
    max_degree, n_lon = coefficients.shape[-1] - 1, grid.rings[1]
    fourier = _join_blocks(
        lambda lat: jnp.einsum("nmr,...snm->r...sm", legendre(lat, max_degree), coefficients),
        max_degree,
        grid.lat[::n_lon],
    )
    fields = jnp.einsum("r...sm,smk->...rk", fourier, waves(grid.lon[:n_lon], max_degree))
    return fields.reshape(*coefficients.shape[:-3], grid.size)


def _quadrature(grid: Grid, fields: Array, max_degree: int) -> Array:
    """The weighted sum over the nodes of the fields times each harmonic."""
    weighted = fields * grid.weights
    if grid.rings is None:

        def block(lat: Array, lon: Array, values: Array) -> Array:
            return jnp.einsum("hk,k...->...h", harmonic_rows(lat, lon, max_degree), values)

        values = jnp.moveaxis(weighted, -1, 0)
        return unpacked(_sum_blocks(block, max_degree, grid.lat, grid.lon, values))
    n_lon = grid.rings[1]
    rings = weighted.reshape(*fields.shape[:-1], *grid.rings)
    return _sum_blocks(
        lambda lat, fourier: jnp.einsum("nmr,r...sm->...snm", legendre(lat, max_degree), fourier),
        max_degree,
        grid.lat[::n_lon],
        jnp.einsum("...rk,smk->r...sm", rings, waves(grid.lon[:n_lon], max_degree)),
    )


@partial(jax.jit, static_argnums=2)
def analysed(grid: Grid, fields: Array, max_degree: int) -> Array:
    """`to_coefficients` without its checks."""
    norm = (2 * np.arange(max_degree + 1)[:, None] + 1) / (4 * np.pi)
    if grid.kind in _EXACT_QUADRATURES:
        return norm * _quadrature(grid, fields, max_degree)
    if max_degree <= _MOST_DENSE_DEGREE:
        return _solve_densely(grid, _quadrature(grid, fields, max_degree))
    scale = np.sqrt(norm)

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

    normal_matrix = _sum_blocks(block, max_degree, grid.lat, grid.lon, grid.weights)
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
