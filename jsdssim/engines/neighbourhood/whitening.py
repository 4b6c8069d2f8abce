"""A linear map that makes many point data nearly white, and so their solve fast.

Each datum is kriged from a few coarser ones. Single noisy values would predict little, so data
that differ by little more than their noise are first pooled, and only their mean is kriged.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jsdssim.covariance import Covariance
from jsdssim.engines.neighbourhood.cells import LEAST_NOISE, Cells, running_sums
from jsdssim.engines.neighbourhood.kriging import krige, pairs_of
from jsdssim.engines.neighbourhood.tree import MIXED, NONE

# A cell is pooled if the field's variogram across it is under this fraction of its mean's noise.
# From 0.01 to 0.05 is about as good; more costs steps under smooth models.
_POOLED_BELOW = 0.03


class Whitening(NamedTuple):
    """For each datum, its pool's coarsest datum, its own weight in the pool, and its scatter.

    The rest are the kriging systems of the pools, in the rows of their leaders.
    """

    leader: Int[Array, " n"]
    weight: Float[Array, "n 1"]
    scatter: Float[Array, "n 1"]
    earlier: Int[Array, "n k"]
    shares: Float[Array, "n k"]
    deviations: Float[Array, "n 1"]

    @classmethod
    def of(
        cls,
        model: Covariance,
        cells: Cells,
        turn: Int[Array, " n"],
        earlier: Int[Array, "n k"],
        noise: Float[Array, " n"],
        nugget: Float[Array, " n"],
        jitter: float,
    ) -> "Whitening":
        """`turn` is each datum's number from coarse to fine, and `noise` is a positive variance."""
        ranks = jnp.arange(turn.size)
        own_nugget = jnp.where(cells.repeats == 1, nugget, 0.0)
        scatter = noise + own_nugget
        pool = _pools(model, cells, scatter, nugget)
        first = jax.ops.segment_min(turn, pool, turn.size)[pool]
        leader = jnp.zeros_like(turn).at[turn].set(ranks.astype(turn.dtype))[first]
        pooled = 1 / jnp.zeros(turn.size).at[leader].add(1 / scatter)[leader]
        earlier = jnp.where(leader[earlier] == earlier, earlier, NONE)
        shares, deviations = krige(
            model, cells.data.sites, ranks, earlier, jitter, pooled, own_nugget
        )
        deviations = jnp.where(deviations == 0, jnp.sqrt(pooled), deviations)
        weight, scatter = (pooled / scatter)[:, None], jnp.sqrt(scatter)[:, None]
        return cls(leader, weight, scatter, earlier, shares, deviations[:, None])

    def innovations(self, columns: Float[Array, "n c"]) -> tuple[Array, Array]:
        """What each datum has beyond its pool's mean, and what kriging misses of that mean."""
        means = jnp.zeros_like(columns).at[self.leader].add(self.weight * columns)
        missed = means - jnp.sum(self.shares[..., None] * means[self.earlier], axis=1)
        return columns - means[self.leader], missed[self.leader]

    def __call__(self, columns: Float[Array, "n c"]) -> Float[Array, "n c"]:
        within, missed = self.innovations(columns)
        spread = jnp.sqrt(self.weight) / self.deviations[self.leader]
        return within / self.scatter + spread * missed


def _pools(model: Covariance, cells: Cells, scatter: Array, nugget: Array) -> Int[Array, " n"]:
    """The number of each datum's pool, which is a stretch of ranks."""
    tree, sites, n = jax.tree.map(jnp.asarray, cells.tree), cells.data.sites, scatter.size
    a, b = (tree.representative[tree.child + part] for part in (0, 1))
    aa, bb, ab = pairs_of(model, (sites[a], sites[a]), (sites[b], sites[b]), (sites[a], sites[b]))
    variogram = (aa - nugget[a] + bb - nugget[b]) / 2 - ab

    # Nearly exact data, and repeats that share a large nugget, are pooled only with their repeats.
    shared = jnp.where(cells.repeats == 1, 0.0, nugget)
    apart = (scatter < LEAST_NOISE * model.pair(sites, sites)) | (shared > scatter)
    running = running_sums(jnp.column_stack([apart, ~apart / scatter]))
    n_apart, precision = (running[tree.stop] - running[tree.start]).T
    differs = (variogram * precision > _POOLED_BELOW) | (n_apart > 0.5) | (tree.radius >= MIXED)
    starts = jnp.where((tree.child != NONE) & differs, tree.start[tree.child + 1], n)
    return jnp.cumsum(jnp.zeros(n, jnp.int32).at[starts].set(1, mode="drop"))
