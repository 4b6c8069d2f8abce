"""The evidence of integral data that a compiled loss closes over, from a reduction made once.

While the loss is traced, the known rows G are factored as Q M, with as few orthonormal columns in Q
as hold signal. Each evaluation then factors a matrix of that rank. On a grid of rings, an isotropic
covariance couples no two waves in longitude, so its matrix is never formed.

The prior is not known then, so the rank comes from the data. Each evaluation checks it against the
prior, and uses all rows if it does not do.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jsdssim._checks.arrays import constant, is_concrete, is_eager, on_device
from jsdssim._runtime.batching import any_of_batch
from jsdssim._runtime.compiling import eagerly
from jsdssim.engines import dense
from jsdssim.engines.base import Evidence
from jsdssim.engines.compression import compressed_once, is_compressed
from jsdssim.engines.linalg import cholesky, gram_and_log_determinant, hartley
from jsdssim.engines.problem import IntegralData, KrigingProblem, prior_variance
from jsdssim.noise.gaussian import Correlated, Independent, Noise, Uniform
from jsdssim.operators.base import Matrix

_FEW_DATA, _MOST_ENTRIES, _BLOCK = 256, 2**26, 128
# The variance that the rows left out give to the data, in noise variances, summed over them.
# The evidence is off by about a fifth of its root.
_AIM, _MOST_LEFT = 1e-4, 2e-3
_CLEAR = 100.0  # Rows hold signal if their squares are so many times the noise's.
_WITHOUT_VALUES, _ROUNDING = 1e-18, 1e-27  # Shares of the rows' own sum of squares.


class _Reduction(eqx.Module):
    """The rows of all sets, each times its `scale`, are `basis @ rows`, but for `left` squares.

    `overlaps` is the share of `basis.T @ basis` of each set that has one noise level.
    """

    basis: Float[Array, "d r"]
    rows: Float[Array, "r n"]
    scale: Float[Array, " d"]
    overlaps: tuple[Float[Array, "r r"] | None, ...]
    left: Float[Array, ""]
    is_alike: bool = eqx.field(static=True)  # Whether the scaled rows have one noise variance.


def evidence(problem: KrigingProblem) -> Evidence:
    sets, n = problem.integral, problem.nodes.size
    if (
        is_eager()
        or not is_concrete([data.operator for data in sets])
        or any(data.noise.has_exact or not data.noise.is_independent for data in sets)
        or problem.n_data - problem.n_points <= _FEW_DATA
    ):
        return dense.evidence(problem)
    sets, log_noises = zip(*map(_compressed, sets), strict=True)
    problem = dataclasses.replace(problem, integral=sets)
    count = problem.n_data - problem.n_points
    reduction = _reduce(sets, _has_waves(problem)) if count * n <= _MOST_ENTRIES else None
    found = dense.evidence(problem) if reduction is None else _checked(problem, reduction)
    return found._replace(log_determinant=found.log_determinant + sum(log_noises))


def _compressed(data: IntegralData) -> tuple[IntegralData, Array | float]:
    """Data that far outnumber the nodes as a triangle, and the log determinant that that takes."""
    if not is_compressed(data) or not is_concrete(data.columns):
        return data, 0.0
    level = data.noise.level if isinstance(data.noise, Uniform) else 1.0
    noise = Uniform.of(1.0, data.size) if isinstance(data.noise, Uniform) else data.noise
    if (found := compressed_once(dataclasses.replace(data, noise=noise))) is None:
        return data, 0.0
    matrix, columns = np.split(np.asarray(found[0]), [data.operator.shape[1]], axis=1)
    own = Uniform.of(level, len(matrix)), constant(columns)
    return IntegralData(Matrix(matrix), *own), found[1] + (data.size - len(matrix)) * jnp.log(level)


def _has_waves(problem: KrigingProblem) -> tuple[int, int] | None:
    rings = problem.grid.grids[0].rings
    return rings if problem.points is None and problem.covariance.isotropic else None


def _reduce(sets: tuple[IntegralData, ...], rings: tuple[int, int] | None) -> _Reduction | None:
    matrices = [np.asarray(eagerly(data.operator.matrix)) for data in sets]
    is_whitened = is_concrete([data.noise for data in sets])
    scales = [
        np.asarray(data.noise.variance) ** -0.5
        if is_whitened
        else np.full(data.size, 1 / max(abs(matrix).max(), 1e-300))
        for data, matrix in zip(sets, matrices, strict=True)
    ]
    scale, columns = np.concatenate(scales), [data.columns for data in sets]
    values = scale * np.vstack(columns)[:, -1] if is_concrete(columns) else None
    basis, rows, left = _factor(scale[:, None] * np.vstack(matrices), values, is_whitened)
    if len(rows) > 0.8 * scale.size:
        return None
    if rings is not None:
        rows = (rows.reshape(-1, *rings) @ hartley(rings[1])).swapaxes(1, 2).reshape(rows.shape)
    parts = np.split(basis, np.cumsum([data.size for data in sets])[:-1])
    is_uniform = [isinstance(data.noise, Uniform) for data in sets]
    is_alike = is_whitened or is_uniform == [True]
    each = zip(parts, is_uniform, strict=True)
    overlaps = tuple(own.T @ own if uniform and not is_alike else None for own, uniform in each)
    return on_device(_Reduction(basis, rows, scale, overlaps, left, is_alike))  # type: ignore[arg-type]


def _factor(matrix: np.ndarray, values: np.ndarray | None, is_whitened: bool) -> tuple:
    """Q, M and the squares that they leave, a block at a time (Martinsson and Voronin 2016)."""
    random, rest = np.random.default_rng(0), np.asfortranarray(matrix)
    blocks: list[np.ndarray] = []
    whole = left = float(np.sum(matrix**2))
    basis, variance, allowed = matrix[:, :0], 0.0, _WITHOUT_VALUES * whole
    while basis.shape[1] < min(matrix.shape) and (not blocks or left > allowed):
        width = min(_BLOCK, min(matrix.shape) - basis.shape[1])
        fresh = rest @ random.normal(size=(rest.shape[1], width))
        for _ in range(2):
            fresh = np.linalg.qr(fresh - basis @ (basis.T @ fresh))[0]
        rows = fresh.T @ rest
        rest = scipy.linalg.blas.dgemm(-1.0, fresh, rows, 1.0, rest, overwrite_c=True)
        basis, left = np.hstack([basis, fresh]), float(np.einsum("ij,ij->", rest, rest))
        blocks.append(rows)
        if values is not None:
            # The field's variance, from what the latest rows that hold signal see of it.
            seen, unseen = fresh.T @ values, values - basis @ (basis.T @ values)
            noise = 1.0 if is_whitened else unseen @ unseen / max(values.size - basis.shape[1], 1)
            if not variance or seen @ seen > _CLEAR * width * noise:
                variance = seen @ seen / max(np.sum(rows**2), 1e-300)
            allowed = max(_AIM * noise / max(variance, 1e-300), _ROUNDING * whole)
    # Random blocks overshoot, which the singular vectors of the last ones undo.
    last = np.vstack(blocks[-2:])
    first, (turn, sizes, axes) = basis.shape[1] - len(last), np.linalg.svd(last, False)
    beyond = left + np.r_[np.cumsum(sizes[::-1] ** 2)[::-1], 0]
    count = int(np.clip(np.sum(beyond > allowed), 1, sizes.size))
    basis = np.hstack([basis[:, :first], basis[:, first:] @ turn[:, :count]])
    return basis, np.vstack([*blocks[:-2], sizes[:count, None] * axes[:count]]), beyond[count]


@eqx.filter_jit
def _checked(problem: KrigingProblem, reduction: _Reduction) -> Evidence:
    # Or XLA would fold the large constants into each product that it can, while it compiles.
    reduction = jax.lax.optimization_barrier(reduction)
    variances = jnp.concatenate([data.noise.variance for data in problem.integral])
    weights = 1 / (variances * reduction.scale**2)
    sites = problem.nodes[:1] if problem.covariance.isotropic else problem.nodes
    left = reduction.left * weights.max() * prior_variance(problem.covariance, sites).max()
    return jax.lax.cond(
        any_of_batch(jax.lax.stop_gradient(left) > _MOST_LEFT),
        lambda: eqx.filter_checkpoint(dense.evidence)(problem),
        lambda: _of_reduced(problem, reduction, weights, jnp.log(variances).sum()),
    )


def _of_reduced(
    problem: KrigingProblem, reduction: _Reduction, weights: Array, log_noise: Array
) -> Evidence:
    """The reduced data are the least-squares amplitudes of the basis, whose errors are known."""
    basis, rows, scale = reduction.basis, reduction.rows, reduction.scale
    given = scale[:, None] * jnp.vstack([data.columns for data in problem.integral])
    columns, noise, log_information = _amplitudes(problem.integral, reduction, weights, given)
    unexplained = given - basis @ columns
    if (rings := _has_waves(problem)) is None:
        data = IntegralData(Matrix(rows), noise, columns)
        gram, log_determinant = dense.evidence(dataclasses.replace(problem, integral=(data,)))
    else:
        signal = _by_waves(problem, rows, *rings)
        gram, log_determinant = gram_and_log_determinant(signal + noise.matrix(), columns)
    gram += unexplained.T @ (weights[:, None] * unexplained)
    return Evidence(gram, log_determinant + log_information + log_noise)


def _amplitudes(
    sets: tuple[IntegralData, ...], reduction: _Reduction, weights: Array, given: Array
) -> tuple[Array, Noise, Array]:
    """Also their noise, and the log determinant of its inverse."""
    basis, rank = reduction.basis, reduction.basis.shape[1]
    if reduction.is_alike:
        noise = Independent(jnp.full(rank, 1 / weights[0]))
        return basis.T @ given, noise, rank * jnp.log(weights[0])
    ends = np.cumsum([0, *(data.size for data in sets)])
    information = jnp.zeros((rank, rank))
    for overlap, own in zip(reduction.overlaps, map(slice, ends[:-1], ends[1:]), strict=True):
        if overlap is None:
            information += basis[own].T @ (weights[own, None] * basis[own])
        else:
            information += weights[own.start] * overlap
    factor = cholesky(information)
    covariance = cho_solve((factor, True), jnp.eye(rank))
    columns = covariance @ (basis.T @ (weights[:, None] * given))
    return columns, Correlated(covariance), 2 * jnp.log(jnp.diag(factor)).sum()


def _by_waves(problem: KrigingProblem, rows: Array, n_lat: int, n_lon: int) -> Array:
    """M C Mᵀ, for rows by wave and then by ring."""
    rings = problem.nodes[jnp.arange(n_lat * n_lon).reshape(n_lat, n_lon)]
    steps = np.arange(n_lon)
    lags = problem.covariance.prepared().pair(rings[:, None, :1], rings[None, :, : n_lon // 2 + 1])
    folded = np.minimum(steps, n_lon - steps) == np.arange(n_lon // 2 + 1)[:, None]
    blocks = lags @ (folded @ np.cos(2 * np.pi / n_lon * np.outer(steps, steps)))
    gain = jnp.einsum("rwi,ijw->rwj", rows.reshape(-1, n_lon, n_lat), blocks)
    return gain.reshape(rows.shape) @ rows.T
