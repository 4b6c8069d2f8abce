"""Small kriging systems, all of one size and solved side by side."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jsdssim._checks.arrays import is_concrete
from jsdssim._runtime.compiling import Result, in_chunks
from jsdssim._runtime.parts import can_feed
from jsdssim.covariance import Covariance
from jsdssim.covariance._pairs import pairs_on_host
from jsdssim.engines.linalg import cholesky
from jsdssim.engines.neighbourhood.tree import NONE
from jsdssim.geometry import Sites

_CHUNK_FLOATS = 2**19
_ACCELERATOR_CHUNK_FLOATS = 2**25
_IDENTICAL = 1e-14
VECTOR = 8
BESIDE = 1e-11
"""A shift of a unit vector that only a nugget notices."""


class Members(NamedTuple):
    """The variables of each system. `without` is a part of the field's variance that they lack.

    They are NumPy arrays if their numbers were, and all else was known.
    """

    sites: Sites
    present: Bool[Array, "... m"]
    noise: Float[Array, "... m"]
    without: Float[Array, "... m"]

    @classmethod
    def of(cls, sites: Sites, numbers: Any, noise: Any = 0.0, without: Any = 0.0) -> "Members":
        """The sites with these numbers, of which -1 is absent. The others are one, or one each."""
        xp = module_for(numbers, sites, noise, without)
        safe = xp.maximum(numbers, 0)
        noise, without = (
            picked(xp, x, safe) if np.ndim(x) else xp.full(safe.shape, x) for x in (noise, without)
        )
        return cls(picked(xp, sites, safe), numbers != NONE, noise, without)

    def then(self, *others: "Members") -> "Members":
        xp, axis = module_for(self.noise, others), self.present.ndim - 1
        return jax.tree.map(lambda *parts: xp.concatenate(parts, axis), self, *others)

    def filled(self, count: int) -> "Members":
        """After so many absent members."""
        xp, axis = module_for(self.noise), self.present.ndim - 1
        first = jax.tree.map(lambda x: x.take(np.zeros(count, int), axis, mode="clip"), self)
        absent = first._replace(present=xp.zeros_like(first.present))
        return absent.then(self) if count else self


def is_on_host(numbers: Any) -> bool:
    """Whether these stayed with NumPy outside any trace, so that the host can do the work."""
    return isinstance(numbers, np.ndarray) and can_feed()


def module_for(numbers: Any, *others: Any) -> Any:
    """NumPy for work that the host began, which then compiles nothing; else JAX's."""
    return np if isinstance(numbers, np.ndarray) and is_concrete(others) else jnp


def picked(xp: Any, tree: Any, numbers: Any) -> Any:
    """These rows of each array."""
    if xp is np:
        return jax.tree.map(lambda leaf: np.asarray(leaf).take(numbers, axis=0), tree)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[numbers], tree)


def factor_of(
    prior: Float[Array, "m m"], members: Members, jitter: float, explained: Any = 0.0
) -> tuple[Array, Array, Array]:
    """The Cholesky factor of members with this prior covariance, in which absent ones stand alone.

    Also returns which are present, and which are the same variable as the last. `explained` is a
    covariance that other data have taken away.
    """
    _, present, noise, without = members
    size, signal = jnp.diag(prior), prior - explained
    total = jnp.diag(signal) + noise - without
    present &= ~(abs(total) <= 2 * jitter * size)
    diagonal = jnp.where(present, jnp.maximum(noise, jitter * size) - without, 1.0)
    factor = cholesky(jnp.where(present[:, None] & present, signal, 0) + jnp.diag(diagonal))
    same = present & (total + total[-1] - 2 * signal[-1] <= _IDENTICAL * size[-1])
    return factor, present, same


def solve(
    model: Covariance, members: Members, jitter: float, explained: Any = 0.0
) -> tuple[Float[Array, " k"], Float[Array, ""]]:
    """The kriging weights of the last member on the others, and its kriging deviation."""
    count = members.present.size
    # Covariances come far faster in whole vectors, which is worth a few absent members.
    filling = -count % VECTOR if -count % VECTOR <= count // VECTOR else 0
    members = members.filled(filling)
    if jnp.ndim(explained):
        explained = jnp.pad(explained, (filling, 0))
    prior = model.pair(members.sites[:, None], members.sites[None, :])
    weights, deviation = solve_with(prior, members, jitter, explained)
    return weights[filling:], deviation


def solve_with(prior: Array, members: Members, jitter: float, explained: Any = 0.0) -> tuple:
    """`solve` for a known prior covariance, of which only the lower triangle counts."""
    factor, present, same = factor_of(prior, members, jitter, explained)
    k, deviation = len(factor) - 1, factor[-1, -1]
    # The last row of the inverse factor is (-weights, 1) / deviation.
    last = solve_triangular(factor, np.eye(k + 1)[-1], lower=True, trans="T")
    # A target that repeats an exact datum or another node copies it, and is not drawn.
    copies = same[:-1].any() & (members.noise[-1] == 0)
    weights = jnp.where(copies, jnp.arange(k) == same[:-1].argmax(), -last[:-1] * deviation)
    return weights, jnp.where(copies | ~present[-1], 0.0, deviation)


def side_by_side(function: Callable[..., Result], width: int, *rows: Any) -> Result:
    """`jax.vmap(function)(*rows)` for systems of this width, in chunks that stay in the cache."""
    return in_chunks(lambda some: jax.vmap(function)(*some), rows, chunk_size(width))


def chunk_size(width: int) -> int:
    floats = _CHUNK_FLOATS if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK_FLOATS
    return max(floats // (width + 1) ** 2, 1)


def krige(
    model: Covariance,
    sites: Sites,
    targets: Int[Array, " n"],
    neighbours: Int[Array, "n k"],
    jitter: float,
    noise: Any = 0.0,
    without: Any = 0.0,
) -> tuple[Float[Array, "n k"], Float[Array, " n"]]:
    """`solve` for targets and neighbours that are all among `sites`."""

    def one(target: Array, near: Array) -> tuple[Array, Array]:
        return solve(model, Members.of(sites, jnp.append(near, target), noise, without), jitter)

    return side_by_side(one, neighbours.shape[1], targets, neighbours)


def nugget_at(model: Covariance, sites: Sites) -> Array:
    """The variance that a site shares with no other, however near."""
    return variances_at(model, sites)[1]


def variances_at(model: Covariance, sites: Sites) -> tuple[Array, Array]:
    """The variance at each site, and its nugget."""
    beside = sites.replace(xyz=sites.xyz + BESIDE)
    own, shared = pairs_of(model, (sites, sites), (sites, beside))
    return own, module_for(own).maximum(own - shared, 0)


def pairs_of(model: Covariance, *pairs: tuple[Sites, Sites]) -> Array:
    """`model.pair` of each, in one call: a rich model takes a second to compile for each call."""
    if is_on_host(pairs[0][0].xyz) and is_concrete(model, pairs):
        return pairs_on_host(model, *jax.tree.map(lambda *leaves: np.stack(leaves), *pairs))  # type: ignore[return-value]
    return model.pair(*jax.tree.map(lambda *leaves: jnp.stack(leaves), *pairs))
