"""A few covariances of a known model, from one program for arrays of sites of every shape."""

import math
from typing import Any

import jax
import numpy as np

from jsdssim._runtime.parts import in_parts
from jsdssim.covariance.base import Covariance
from jsdssim.geometry import Sites

_CHUNK = 256


def pairs_on_host(model: Covariance, a: Sites, b: Sites) -> np.ndarray:
    """`model.pair(a, b)` for a prepared model."""
    shape = np.broadcast_shapes(a.shape, b.shape)

    def flat(sites: Sites) -> Sites:
        def of(leaf: Any) -> np.ndarray:
            rest = leaf.shape[len(sites.shape) :]
            return np.broadcast_to(leaf, shape + rest).reshape(-1, *rest)

        return jax.tree.map(of, sites)

    if not math.prod(shape):
        return np.zeros(shape)
    a, b = flat(a), flat(b)
    found = in_parts(_pair, model, lambda some: (a[some], b[some]), math.prod(shape), _CHUNK)
    return found.reshape(shape)


def _pair(model: Covariance, sites: tuple[Sites, Sites]) -> jax.Array:
    return jax.numpy.broadcast_to(model.pair(*sites), _CHUNK)
