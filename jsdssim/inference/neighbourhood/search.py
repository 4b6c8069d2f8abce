"""Finding each site's nearest earlier sites. This is the engine's only host work."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from jsdssim._checks import constant, is_concrete

NONE = -1
_GROWTH = 1.3
_QUERY_ENTRIES = 2**22


def earlier_neighbours(
    positions: Float[Array, "entries dims"], n_known: int, orders: Int[Array, "... steps"], k: int
) -> Int[Array, "... steps k"]:
    """For each entry in each order, the `k` nearest that come before it, or -1 where too few do.

    The entries numbered below `n_known` come before all that are in the order.
    """

    def search(positions: np.ndarray, orders: np.ndarray) -> np.ndarray:
        positions, orders = np.asarray(positions), np.asarray(orders)
        found = np.empty((*orders.shape, k), dtype=np.int32)
        for index in np.ndindex(orders.shape[:-1]):
            _search(positions, np.r_[:n_known, orders[index]], n_known, found[index])
        return found

    if is_concrete(positions, orders):
        return constant(search(np.asarray(positions), np.asarray(orders)))
    result = jax.ShapeDtypeStruct((*orders.shape, k), jnp.int32)
    positions = jax.lax.stop_gradient(positions)
    return jax.pure_callback(search, result, positions, orders, vmap_method="sequential")


def _search(positions: np.ndarray, entries: np.ndarray, n_known: int, found: np.ndarray) -> None:
    """Search growing prefixes of the path, in each of which most sites are early enough."""
    k = found.shape[1]
    places, numbers = positions[entries], np.r_[entries, NONE].astype(np.int32)
    start = n_known
    while start < len(entries):
        stop = min(len(entries), max(int(start * _GROWTH), start + k))
        tree = KDTree(places[:stop], leafsize=24, balanced_tree=False, compact_nodes=False)
        # In the tree's own order, consecutive queries touch the same memory.
        steps = tree.indices[tree.indices >= start]
        for part in np.array_split(steps, 1 + steps.size * k // _QUERY_ENTRIES):
            found[part - n_known] = numbers[_nearest_earlier(tree, part, k)]
        start = stop


def _nearest_earlier(tree: KDTree, steps: np.ndarray, k: int) -> np.ndarray:
    found = np.full((steps.size, k), NONE)
    rows, count = np.arange(steps.size), int(k * _GROWTH) + 3
    while rows.size:
        count = min(count, tree.n)
        workers = -1 if rows.size > 500 else 1
        near = tree.query(tree.data[steps[rows]], count, workers=workers)[1].reshape(-1, count)
        earlier = near < steps[rows, None]
        rank = np.cumsum(earlier, axis=1, dtype=np.int32)
        full = rank[:, -1] >= k
        found[rows[full]] = near[earlier & (rank <= k) & full[:, None]].reshape(-1, k)
        rows = rows[~full]
        if count == tree.n:
            row, column = np.nonzero(earlier[~full])
            found[rows[row], rank[~full][row, column] - 1] = near[~full][row, column]
            break
        count *= 2
    return found
