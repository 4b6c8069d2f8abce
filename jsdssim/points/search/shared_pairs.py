"""The covariances of many neighbourhoods among few sites, of which most pairs recur."""

from collections.abc import Iterator, Sequence

import numpy as np

from jsdssim._runtime.compiling import chunks
from jsdssim._runtime.threads import on_all_cores
from jsdssim.points.search.candidates import Candidate, Pairs, Sample, squared, triangle
from jsdssim.points.search.likelihood import cached_rows

MOST_SITES = 4096
_CHUNK = 2**15


class SharedPairs:
    """For several `groups` of rows of members, among at most `MOST_SITES`."""

    def __init__(self, groups: Sequence[np.ndarray], n_sites: int) -> None:
        def codes(members: np.ndarray) -> np.ndarray:
            a, b = (members.astype(np.int32)[:, own] for own in triangle(members.shape[1])[:2])
            return np.maximum(a, b) * n_sites + np.minimum(a, b)

        each, number = list(map(codes, groups)), np.zeros(n_sites**2, np.int32)
        for own in each:
            number[own] = 1
        distinct = np.flatnonzero(number)
        number[distinct] = np.arange(distinct.size)
        self._groups, self._numbers = groups, [number.take(own) for own in each]
        self._ends = np.divmod(distinct, n_sites)

    def covariances(self, candidate: Candidate, sample: Sample) -> np.ndarray:
        def of_some(some: slice) -> np.ndarray:
            pairs = Pairs.of(sample, *(end[some] for end in self._ends))
            return candidate.between(sample, pairs)[0]

        each = on_all_cores(of_some, list(chunks(len(self._ends[0]), _CHUNK)))
        return np.concatenate([np.zeros(0), *each])

    def matrices(self, covariances: np.ndarray, sample: Sample, group: int) -> Iterator[np.ndarray]:
        """Those of each of a group's `cached_rows`."""
        start = 0
        for members in cached_rows(self._groups[group]):
            numbers = self._numbers[group][start : (start := start + len(members))]
            yield from squared(sample, members, covariances.take(numbers, mode="clip"))
