"""Whether a covariance is so smooth on a grid that near nodes may not screen far ones."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jsdssim._runtime.compiling import eagerly, quick_jit
from jsdssim._runtime.parts import can_feed
from jsdssim.covariance import Covariance
from jsdssim.covariance._pairs import pairs_on_host
from jsdssim.engines.problem import KrigingProblem
from jsdssim.geometry import Sites
from jsdssim.geometry.sites import take_sites

_PATCHES, _NODES = 8, 30
_NEARLY_SINGULAR = 1e-4


def is_smooth(problem: KrigingProblem) -> bool:
    """Whether the covariance matrices of small patches of nodes are often nearly singular."""
    return least_variance_share(problem) < _NEARLY_SINGULAR


def least_variance_share(problem: KrigingProblem) -> float:
    """Over patches of nodes, the lower quartile of their least eigenvalue over their mean one."""
    positions = np.column_stack([problem.nodes.xyz, 3.0 * np.asarray(problem.nodes.layer)])
    size = min(_NODES, len(positions))
    patches = np.array(
        [
            np.argpartition(np.sum((positions - centre) ** 2, axis=1), size - 1)[:size]
            for centre in np.random.default_rng(0).choice(positions, _PATCHES)
        ]
    )
    model, sites = problem._in_standard_form().covariance, take_sites(problem.nodes, patches)
    if can_feed(model):
        patch = jax.device_get(sites)
        matrices: Any = pairs_on_host(model.prepared(), patch[:, :, None], patch[:, None, :])
    else:
        matrices = eagerly(_matrices, model, sites)
    variances = np.linalg.eigvalsh(np.nan_to_num(matrices))
    return float(np.sort(variances[:, 0] / variances.mean(axis=1).clip(1e-300))[_PATCHES // 4 - 1])


@quick_jit
def _matrices(covariance: Covariance, patches: Sites) -> Array:
    return covariance.prepared().pair(patches[:, :, None], patches[:, None, :])
