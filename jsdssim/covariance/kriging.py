"""Kriging one target from a few neighbours, for many targets at once, in NumPy or JAX."""

from typing import Any, TypeVar

import numpy as np
from jax import Array

Matrices = TypeVar("Matrices", np.ndarray, Array)


def local_kriging(
    covariances: Matrices, noise: Any = 0.0, *, ordinary: bool = False
) -> tuple[Matrices, Matrices]:
    """The weights of each target on its neighbours, and its kriging variance.

    Parameters
    ----------
    covariances
        Of shape `(..., k + 1, k + 1)`: among the neighbours and, last, the target.
    noise
        A further variance of each neighbour, which broadcasts to `(..., k)`.
    ordinary
        Whether the mean is unknown, so that the weights sum to 1.
    """
    xp: Any = covariances.__array_namespace__()
    across = covariances[..., :-1, -1]
    among = covariances[..., :-1, :-1]
    if xp.ndim(noise) or noise:
        among = among + xp.asarray(noise)[..., None] * xp.eye(across.shape[-1])
    sides = xp.stack([across, xp.ones_like(across)][: 1 + ordinary], axis=-1)
    solved = xp.linalg.solve(among, sides)
    weights = solved[..., 0]
    variance = covariances[..., -1, -1] - (weights * across).sum(axis=-1)
    if ordinary:
        of_mean, lack = solved[..., 1], 1 - weights.sum(axis=-1)
        multiplier = lack / of_mean.sum(axis=-1)
        weights, variance = weights + multiplier[..., None] * of_mean, variance + multiplier * lack
    return weights, xp.maximum(variance, 0)
