"""Searching many paths through the same nodes, from each node's list of its nearest sites.

Late on a path, the nearest earlier sites are all on that list. Where they are not, or two are
equally far, the tree decides, so the neighbours are the same with the lists as without.
"""

import threading
from typing import NamedTuple

import numpy as np

from jsdssim._runtime.compiling import chunks
from jsdssim._runtime.host import core_count
from jsdssim.engines.neighbourhood.search import nearest_earlier, renumbered
from jsdssim.geometry.trees import search_tree

_LENGTH = 4  # In neighbourhoods.
_PATHS_THAT_PAY = 5  # The lists cost about as much as they save on so many.
_FEWEST_NODES, _MOST_ENTRIES, _ROWS = 2048, 2**26, 2048
_TIE = 1e-9


class _Lists(NamedTuple):
    """Sites that are equally far from a node share their number in `shells`."""

    sites: np.ndarray
    shells: np.ndarray


class PathSearch:
    """The `k` nearest of the data and the earlier nodes. `places` has the data first."""

    def __init__(self, places: np.ndarray, n_data: int, k: int) -> None:
        self._places, self._n_data, self._k = places, n_data, k
        self._lists: _Lists | None = None
        self._searched, self._lock = 0, threading.Lock()

    def along(self, path: np.ndarray) -> np.ndarray:
        """For each step, their numbers among the places, and then -1."""
        order = np.r_[: self._n_data, self._n_data + path].astype(np.int32)
        steps = np.arange(self._n_data, order.size)
        found, is_open = np.empty((path.size, self._k), np.int32), np.ones(path.size, bool)
        if (lists := self._once_they_pay()) is not None:
            step_of = np.full(len(self._places), order.size, np.int32)
            step_of[order] = np.arange(order.size)
            for rows in chunks(path.size, _ROWS):
                settled, near = self._from_lists(lists, step_of, path[rows], steps[rows])
                found[rows][settled], is_open[rows][settled] = near, False
        searched = nearest_earlier(self._places[order], self._k, steps, is_open)
        found[is_open] = renumbered(searched, order)
        return found

    def _from_lists(
        self, lists: _Lists, step_of: np.ndarray, nodes: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows that the lists settle, and their neighbours."""
        k, share = self._k, (steps[0] + 1) / step_of.size
        width = int((k + 2 + 2.5 * np.sqrt(k * (1 - share))) / share)
        if (k + 1) / share > lists.sites.shape[1]:
            return np.zeros(0, int), np.zeros((0, k), np.int32)
        sites = lists.sites[nodes, :width]
        is_earlier = step_of.take(sites) < steps[:, None].astype(np.int32)
        counts = np.count_nonzero(is_earlier, axis=1)
        rows = np.flatnonzero(counts > k)
        firsts = (np.cumsum(counts) - counts)[rows, None]
        chosen = np.flatnonzero(is_earlier).take(firsts + np.arange(k + 1))
        last, beyond = lists.shells[nodes[rows, None], chosen[:, -2:] % sites.shape[1]].T
        return rows[last < beyond], sites.take(chosen[last < beyond, :-1])

    def _once_they_pay(self) -> _Lists | None:
        n_nodes, length = len(self._places) - self._n_data, _LENGTH * self._k
        suit = self._places.ndim == 2 and max(_FEWEST_NODES, length) < n_nodes
        with self._lock:
            self._searched += 1
            if self._searched == _PATHS_THAT_PAY + 1 and suit and n_nodes * length <= _MOST_ENTRIES:
                self._lists = self._listed(n_nodes, length)
        return self._lists

    def _listed(self, n_nodes: int, length: int) -> _Lists:
        tree, shape = search_tree(self._places), (n_nodes, length)
        lists = _Lists(np.empty(shape, np.int32), np.empty(shape, np.min_scalar_type(length)))
        in_order = tree.indices[tree.indices >= self._n_data]
        for rows in chunks(n_nodes, 4 * _ROWS):
            nodes = in_order[rows] - self._n_data
            distances, sites = tree.query(tree.data[in_order[rows]], length, workers=core_count())
            is_farther = np.diff(distances, axis=1, prepend=0) > _TIE * distances
            lists.sites[nodes], lists.shells[nodes] = sites, is_farther.cumsum(axis=1)
        return lists
