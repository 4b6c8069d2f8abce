"""Whether a covariance is so smooth on a grid that near nodes may not screen far ones."""

import jax
import numpy as np
from jaxtyping import Array

from jsdssim._checks.arrays import constant
from jsdssim._runtime.compiling import quick_jit
from jsdssim.covariance import Covariance
from jsdssim.engines.neighbourhood.search import positions_of
from jsdssim.engines.problem import KrigingProblem
from jsdssim.geometry import Sites

_PATCHES, _NODES = 8, 30
_NEARLY_SINGULAR = 1e-4


def is_smooth(problem: KrigingProblem) -> bool:
    """Whether the covariance matrices of small patches of nodes are often nearly singular."""
    positions = np.asarray(positions_of(problem, problem.nodes))
    size = min(_NODES, len(positions))
    patches = np.array(
        [
            np.argpartition(np.sum((positions - centre) ** 2, axis=1), size - 1)[:size]
            for centre in np.random.default_rng(0).choice(positions, _PATCHES)
        ]
    )
    sites = take_sites(problem.nodes, patches)
    variances = np.linalg.eigvalsh(np.asarray(_matrices(problem.covariance, sites)))
    return bool(np.mean(variances[:, 0] < _NEARLY_SINGULAR * variances.mean(axis=1)) >= 0.25)


def take_sites(sites: Sites, numbers: np.ndarray) -> Sites:
    """`sites[numbers]` on the host, which compiles nothing."""
    return jax.tree.map(lambda leaf: constant(np.asarray(leaf)[numbers]), sites)


@quick_jit
def _matrices(covariance: Covariance, patches: Sites) -> Array:
    return covariance.prepared().pair(patches[:, :, None], patches[:, None, :])
