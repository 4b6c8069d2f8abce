"""A preconditioner for terms that never change, such as the offsets of stations.

Only a place's whole series tells them, so no few neighbours whiten them. They have one value at
each place, and Woodbury's identity takes them out of the system that the other terms whiten.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jsdssim._checks.arrays import is_concrete
from jsdssim.covariance import Covariance
from jsdssim.engines.solver import Linear
from jsdssim.geometry import Sites

_MOST_PLACES = 3000
_LEAST_REPEATS = 4
_CHUNK = 256
_RIDGE = 1e-9


class Lasting(NamedTuple):
    """Whether each term is `constant`, the `first` datum at each place, and each datum's place."""

    constant: tuple[bool, ...]
    first: Int[Array, " places"]
    place: Int[Array, " n"]

    @classmethod
    def of(cls, changes: Array, positions: list[Array]) -> "Lasting | None":
        """From each term's positions; None where that would not help, or cannot be known."""
        if not is_concrete((changes, positions)):
            return None
        constant = ~np.asarray(changes)
        if constant.all() or not constant.any():
            return None
        places = np.asarray(positions[constant.argmax()])
        _, first, place = np.unique(places, axis=0, return_index=True, return_inverse=True)
        if first.size > min(_MOST_PLACES, place.size / _LEAST_REPEATS):
            return None
        return cls(tuple(constant.tolist()), jnp.asarray(first), jnp.asarray(place.ravel()))

    def parted(self, terms: list[Covariance]) -> tuple[Covariance, Covariance]:
        """The sums of the terms that change and of those that do not."""
        pairs = list(zip(terms, self.constant, strict=True))
        changing, constant = ([term for term, own in pairs if own == x] for x in (False, True))
        return sum(changing[1:], changing[0]), sum(constant[1:], constant[0])

    def inverse(
        self, model: Covariance, sites: Sites, near: Array, whitening: Float[Array, "n width"]
    ) -> Linear:
        """(I + U K Uᵀ)⁻¹, where K is `model` at the places and U whitens their indicators.

        Each row of `whitening` weighs the data in that row of `near`.
        """
        own, count = sites[self.first], self.first.size
        columns = self.place[jnp.maximum(near, 0)]

        def add(gram: Array, rows: tuple[Array, ...]) -> tuple[Array, None]:
            at, weights = rows
            return gram.at[at[..., None], at[:, None]].add(
                weights[..., None] * weights[:, None]
            ), None

        padding = (0, -len(near) % _CHUNK), (0, 0)
        chunks = [jnp.pad(x, padding).reshape(-1, _CHUNK, x.shape[1]) for x in (columns, whitening)]
        gram = jax.lax.scan(add, jnp.zeros((count, count)), tuple(chunks))[0]
        among = model.prepared().pair(own[:, None], own[None]) + jnp.zeros((count, count))
        root = jnp.linalg.cholesky(among + (_RIDGE * among.max() + 1e-300) * jnp.eye(count))
        inner = jnp.linalg.cholesky(jnp.eye(count) + root.T @ gram @ root)
        half = solve_triangular(inner, root.T, lower=True)

        def times(white: Array) -> Array:
            spread = whitening[..., None] * white[:, None]
            at_places = jnp.zeros((count, white.shape[1])).at[columns].add(spread)
            at_places = half.T @ (half @ at_places)
            return white - jnp.sum(whitening[..., None] * at_places[columns], axis=1)

        return times
