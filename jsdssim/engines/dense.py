"""The data's covariance as one matrix: what the exact engine does, and any engine for few data."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, Float

from jsdssim._checks.arrays import constant
from jsdssim._runtime.compiling import in_chunks, quick_jit
from jsdssim._runtime.parts import can_feed, in_parts
from jsdssim.engines.base import Evidence, HeldOut, Job, Kriged, Means
from jsdssim.engines.compression import compress, is_compressed, row_count
from jsdssim.engines.linalg import cholesky, gram_and_log_determinant, inverse_factor
from jsdssim.engines.problem import KrigingProblem, prior_variance
from jsdssim.geometry import Sites

_CHUNK_FLOATS = 2**21
_FED_SITES = 256
_MOST_FILLED = 3  # Blocks may grow so much in all, to be solved side by side.


class System(NamedTuple):
    """The Gaussian model of all data.

    Attributes
    ----------
    covariance
        S, the data's covariance under the prior, noise included.
    cross
        The covariance of each datum with each node.
    matrices
        The rows of each set of integral data.
    floor
        The variance that was added to each datum because it had next to no noise.
    log_noise
        What compression took out of log det S.
    """

    covariance: Float[Array, "d d"]
    cross: Float[Array, "d n"]
    columns: Float[Array, "d c"]
    matrices: tuple[Float[Array, "_ n"], ...]
    floor: Float[Array, " d"]
    log_noise: Float[Array, ""]


def assemble(
    problem: KrigingProblem,
    node_covariance: Array | None,
    may_compress: bool = True,
    of_points: Array | None = None,
) -> System:
    """Build the system. Under `jit`, what a caller leaves unused is never computed.

    `of_points` may hold the covariance of the point data with the nodes and then with themselves.
    """
    points, n = problem.points, problem.nodes.size
    crosses, columns, noises, matrices, log_noise = [], [], [], [], jnp.zeros(())
    if points is not None:
        if of_points is None and not n:
            of_points = problem.covariance.matrix(points.sites)
        crosses.append(
            problem.covariance.matrix(points.sites, problem.nodes)
            if of_points is None
            else of_points[:, :n]
        )
        columns.append(points.columns)
        noises.append(points.noise.matrix())
    for data in problem.integral:
        assert node_covariance is not None
        if may_compress and is_compressed(data):
            rows, log_own = compress(data, jnp.sqrt(jnp.diag(node_covariance)), problem.jitter)
            matrix, own, noise = rows[:, :n], rows[:, n:], jnp.eye(len(rows))
            log_noise += log_own
        else:
            matrix, own, noise = data.operator.matrix(), data.columns, data.noise.matrix()
        matrices.append(matrix)
        crosses.append(matrix @ node_covariance)
        columns.append(own)
        noises.append(noise)

    def between(i: int, j: int) -> Array:
        if points is not None and i == 0:
            return (
                problem.covariance.matrix(points.sites) if of_points is None else of_points[:, n:]
            )
        return matrices[i - (points is not None)] @ crosses[j].T

    sets = range(len(crosses))
    lower = {(i, j): between(i, j) for i in sets for j in range(i + 1)}
    signal = jnp.block([[lower[i, j] if j <= i else lower[j, i].T for j in sets] for i in sets])
    noise = block_diag(*noises)
    floor = jnp.maximum(problem.jitter * jnp.diag(signal) - jnp.diag(noise), 0)
    covariance = signal + noise + jnp.diag(floor)
    stacked = jnp.vstack(crosses), jnp.vstack(columns)
    return System(covariance, *stacked, tuple(matrices), floor, log_noise)


class Factored(eqx.Module):
    """S = L Lᵀ, with the columns as L⁻¹ B and as S⁻¹ B."""

    factor: Float[Array, "d d"]
    whitened: Float[Array, "d c"]
    weights: Float[Array, "d c"]
    _columns: Float[Array, "d c"]
    _matrices: tuple[Float[Array, "_ n"], ...]
    _floor: Float[Array, " d"]
    _diagonals: Float[Array, "2 d"]

    def __init__(self, system: System) -> None:
        self.factor = cholesky(system.covariance)
        self.whitened = self.whiten(system.columns)
        self.weights = solve_triangular(self.factor, self.whitened, lower=True, trans="T")
        self._columns, self._matrices, self._floor = system.columns, system.matrices, system.floor
        self._diagonals = jnp.stack([jnp.diag(self.factor) ** 2, jnp.diag(system.covariance)])

    def whiten(self, columns: Float[Array, "d k"]) -> Float[Array, "d k"]:
        return solve_triangular(self.factor, columns, lower=True)

    def gain(self, problem: KrigingProblem, sites: Sites) -> Float[Array, "d n"]:
        """W at `sites`, such that the data take Wᵀ W from their covariance."""
        return self.whiten(self._cross(problem)(sites))

    def fields(self, problem: KrigingProblem, sites: Sites) -> Float[Array, "n c"]:
        """Each column kriged at `sites`."""
        cross = self._cross(problem)
        return in_chunks(
            lambda some: cross(some).T @ self.weights, sites, self._chunk(problem) // 8
        )

    def kriged(self, problem: KrigingProblem, sites: Sites) -> Kriged:
        cross = self._cross(problem)

        def solve(some: Sites) -> Kriged:
            gain, prior = self.whiten(cross(some)), prior_variance(problem.covariance, some)
            variance = prior - jnp.sum(gain**2, axis=0)
            fixed = abs(variance) <= 2 * problem.jitter * prior
            return Kriged(gain.T @ self.whitened, jnp.where(fixed, 0.0, jnp.maximum(variance, 0)))

        return in_chunks(solve, sites, max(self._chunk(problem), 256))

    def contradiction(self, mix: np.ndarray, thrown: float, jitter: float) -> tuple[int, ...]:
        """The worst rows, if exact data are missed or a nearly singular system throws the mean far.

        `thrown` is the largest change that the data make to the mean, in prior deviations.
        """
        (pivots, variance), floor = np.asarray(self._diagonals), np.asarray(self._floor)
        size = max(np.max(abs(np.asarray(self._columns) @ mix) / np.sqrt(variance)), 1)
        missed = abs(floor * (np.asarray(self.weights) @ mix)) / np.sqrt(jitter * variance)
        if missed.max() > 10 * size or (np.any(pivots < 10 * floor) and thrown > 10 * size):
            return tuple(np.argsort(-missed)[:2])
        return ()

    def _cross(self, problem: KrigingProblem) -> Callable[[Sites], Array]:
        model = problem.covariance.prepared()

        def cross(sites: Sites) -> Array:
            parts = []
            if problem.points is not None:
                parts.append(model.pair(problem.points.sites[:, None], sites[None, :]))
            if self._matrices:
                with_nodes = model.pair(problem.nodes[:, None], sites[None, :])
                parts += [matrix @ with_nodes for matrix in self._matrices]
            return jnp.vstack(parts)

        return cross

    def _chunk(self, problem: KrigingProblem) -> int:
        return _CHUNK_FLOATS // (len(self.factor) + problem.nodes.size * bool(self._matrices))


def kriged(problem: KrigingProblem, factored: Factored | None, sites: Sites) -> Kriged:
    """Simple kriging at `sites`, also without any data."""
    is_large = problem.n_points > _FED_SITES and sites.size > _FED_SITES // 8
    if problem.integral or not (is_large and can_feed(problem, sites, factored)):
        return _kriged((problem, factored), sites)
    # One program for any number of sites, and one thread, since BLAS has its own.
    shared, targets = (problem._of_data_alone(), factored), jax.device_get(sites)
    return jax.device_put(in_parts(_kriged, shared, targets.__getitem__, sites.size, _FED_SITES, 1))


@quick_jit
def _kriged(solved: tuple[KrigingProblem, Factored | None], sites: Sites) -> Kriged:
    problem, factored = solved
    if factored is None:
        variance = prior_variance(problem.covariance, sites)
        return Kriged(jnp.zeros((sites.size, problem.n_columns)), variance)
    return factored.kriged(problem, sites)


@quick_jit
def kriged_afresh(problem: KrigingProblem, sites: Sites) -> Kriged:
    """The same for data that have not been factored."""
    return Factored(assemble(problem, _node_covariance(problem))).kriged(problem, sites)


def _node_covariance(problem: KrigingProblem) -> Array | None:
    return problem.grid.covariance_matrix(problem.covariance) if problem.integral else None


@quick_jit
def means(problem: KrigingProblem, at_nodes: bool, at_points: bool) -> Means:
    system = assemble(problem, _node_covariance(problem))
    factored, points = Factored(system), problem.points
    fields = there = None
    if at_nodes:
        fields = system.cross.T @ factored.weights
    if at_points and points is not None:
        own = factored.weights[: points.size]
        noise = points.noise.plus(system.floor[: points.size])
        left = noise.variance[:, None] * own if noise.is_independent else noise.matrix() @ own
        there = points.columns - left
    return Means(factored.whitened.T @ factored.whitened, fields, there)


@eqx.filter_jit
def evidence(problem: KrigingProblem) -> Evidence:
    system = assemble(problem, _node_covariance(problem))
    gram, log_determinant = gram_and_log_determinant(system.covariance, system.columns)
    return Evidence(gram, log_determinant + system.log_noise)


def held_out(problem: KrigingProblem, block: np.ndarray) -> HeldOut:
    problem, sizes = problem._of_data_alone(), np.bincount(block)
    if sizes.size == block.size:
        return _held_out(problem, None, None)
    if sizes.size * sizes.max() > _MOST_FILLED * block.size:
        return _held_out(problem, constant(block), None)
    order, members = (
        np.argsort(block, kind="stable"),
        np.full((sizes.size, sizes.max()), block.size),
    )
    members[np.arange(sizes.max()) < sizes[:, None]] = order
    return _held_out(problem, None, constant(members))


@quick_jit
def _held_out(problem: KrigingProblem, block: Array | None, members: Array | None) -> HeldOut:
    """Blocks of similar size come as rows of `members`, filled up with a number past the last."""
    system = assemble(problem, _node_covariance(problem), may_compress=False)
    root = inverse_factor(system.covariance)
    whitened = root @ system.columns
    gram = whitened.T @ whitened
    if block is not None:
        return HeldOut.from_precision(root.T @ root, system.columns, block)._replace(gram=gram)
    pull = root.T @ whitened
    if members is None:
        variance = 1 / jnp.sum(root**2, axis=0)
        missed = pull * variance[:, None]
        return HeldOut(missed, variance, gram, missed, pull)
    rows, own_pull = (x.at[members].get(mode="fill", fill_value=0) for x in (root.T, pull))
    alone = jnp.eye(members.shape[1]) * (members == len(root))[:, None]
    spread = jax.vmap(inverse_factor)(rows @ rows.mT + alone)
    slot = jnp.argsort(members.ravel())[: len(root)]
    missed = (spread.mT @ (spread @ own_pull)).reshape(members.size, -1)[slot]
    return HeldOut(missed, jnp.sum(spread**2, axis=1).ravel()[slot], gram, missed, pull)


def floats_needed(problem: KrigingProblem, job: Job, with_nodes: bool) -> int:
    """Roughly the peak memory of a job."""
    nodes = problem.nodes.size * with_nodes
    if job == "held_out":
        return 4 * nodes**2 + 3 * nodes * problem.n_data + 7 * problem.n_data**2
    rows = problem.n_points + sum(map(row_count, problem.integral))
    return 4 * nodes**2 + 3 * nodes * rows + 3 * rows**2
