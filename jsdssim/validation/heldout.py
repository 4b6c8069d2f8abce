"""The kriging error of each datum when its block is left out, as a JAX function of the prior."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, Float

from jsdssim._checks import as_count, constant, is_concrete
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import Sites
from jsdssim.inference.conditioning import JITTER, tie
from jsdssim.inference.data import Source, data_system, nuisance
from jsdssim.inference.exact import floats_needed
from jsdssim.inference.linalg import cholesky
from jsdssim.inference.memory import require_memory
from jsdssim.inference.neighbourhood.kriging import krige
from jsdssim.inference.neighbourhood.search import earlier_neighbours
from jsdssim.model import Observations, Prior
from jsdssim.validation.folds import outside_neighbours

_LEAST_PRECISION = 1e-9  # the share that unknown amplitudes must leave of a datum's precision


def held_out(
    prior: Prior, observations: tuple[Observations, ...], block: np.ndarray, neighbours: int | None
) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """Each datum less its prediction from the other blocks, and the deviation of that error.

    Both are NaN where the other blocks do not determine the trend and nuisance amplitudes.
    """
    sources = tuple(s for s in tie(prior, observations, compress=False) if s.data.size)
    if neighbours is not None:
        return _locally(prior, sources, block, as_count("neighbours", neighbours))
    require_memory(
        floats_needed(prior, sources, with_nodes=False) + 4 * block.size**2,
        f"Exact cross-validation of {block.size:,} data",
        "For point data, set neighbours=30. Otherwise use fewer data.",
    )
    return _exactly(prior, sources, None if block.max() + 1 == block.size else constant(block))


@eqx.filter_jit
def _exactly(prior: Prior, sources: tuple[Source, ...], block: Array | None) -> tuple[Array, Array]:
    """With Q the data's precision, block B has the errors Q_BB⁻¹ (Q r)_B of covariance Q_BB⁻¹."""
    system = data_system(prior, sources, prior.covariance_matrix(), JITTER)
    root = _inverse_factor(system.covariance)
    least = _LEAST_PRECISION * jnp.sum(root**2, axis=0)
    if system.design.size:
        basis = jnp.linalg.qr(root @ system.design)[0]
        root -= basis @ (basis.T @ root)
    pull = (root @ system.residual) @ root
    if block is None:
        variance = 1 / jnp.sum(root**2, axis=0)
        errors = pull * variance
    else:
        spread = _inverse_factor(jnp.where(block[:, None] == block, root.T @ root, 0))
        variance, errors = jnp.sum(spread**2, axis=0), (spread @ pull) @ spread
    sound = jnp.where(variance * least < 1, 1.0, jnp.nan)
    return sound * errors, sound * jnp.sqrt(variance)


def _inverse_factor(matrix: Array) -> Array:
    return solve_triangular(cholesky(matrix), jnp.eye(len(matrix)), lower=True)


def _locally(
    prior: Prior, sources: tuple[Source, ...], block: np.ndarray, neighbours: int
) -> tuple[Array, Array]:
    links = [s.link for s in sources if isinstance(s.link, Sites) and s.data.noise.ndim < 2]
    if len(links) < len(sources):
        raise UnsupportedError(
            "Cross-validation with neighbours= serves point data with independent noise. Leave "
            "neighbours out for integral data or a noise matrix."
        )
    sites = Sites.join(*links)
    if not is_concrete(sites.xyz):
        raise InputError("Neighbours are found on the host, so the data's places cannot be traced.")
    k = min(neighbours, block.size - 1)
    outside = constant(outside_neighbours(np.asarray(sites.xyz), block, k))
    route = None
    if prior.has_trend or any(nuisance(source.data).size for source in sources):
        order = constant(np.random.default_rng(0).permutation(block.size).astype(np.int32))
        route = order, earlier_neighbours(sites.xyz, 0, order, k)
    return _kriged(prior, [source.data for source in sources], sites, outside, route)


@eqx.filter_jit
def _kriged(
    prior: Prior,
    observations: list[Observations],
    sites: Sites,
    outside: Array,
    route: tuple[Array, Array] | None,
) -> tuple[Array, Array]:
    noise = jnp.concatenate([data.noise_variance for data in observations])
    residual = jnp.concatenate([data.values for data in observations]) - prior.mean_at(sites)
    nuisances = block_diag(*(nuisance(data) for data in observations))
    columns = jnp.column_stack([prior.trend_at(sites), nuisances, residual])

    def misses(targets: Array, near: Array) -> tuple[Array, Array]:
        weights, deviations = krige(prior.covariance, sites, noise, targets, near, JITTER)
        return columns[targets] - jnp.einsum("nk,nkp->np", weights, columns[near]), deviations

    missed, deviations = misses(jnp.arange(sites.size), outside)
    if route is None:
        return missed[:, -1], deviations

    # The amplitudes come from all data, each whitened by its nearest earlier ones.
    rows, scales = misses(*route)
    rows *= jnp.where(scales > 0, 1 / jnp.where(scales > 0, scales, 1), 0)[:, None]
    basis, triangle = jnp.linalg.qr(rows[:, :-1])
    reach = solve_triangular(triangle, missed[:, :-1].T, trans="T").T
    errors = missed[:, -1] - reach @ (rows[:, -1] @ basis)
    # Then each datum's own pull on them is taken back.
    left = 1 - jnp.sum(reach**2, axis=1) / deviations**2
    left = jnp.where(left > _LEAST_PRECISION, left, jnp.nan)
    return errors / left, deviations / jnp.sqrt(left)
