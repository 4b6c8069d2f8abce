"""Keeping a long session within the number of memory regions that Linux allows a process.

JAX keeps every program that it compiles, and on a CPU each holds many regions. A loop over a few
hundred data sets of different sizes would reach the limit, where XLA ends the process.
"""

import math
import time

import jax

from jsdssim._runtime.host import mapped_regions, most_mapped_regions

_SECONDS_BETWEEN_COUNTS = 1.0  # A count can take longer than a small compiled call.


class _Room:
    def __init__(self) -> None:
        self.counted_at = -math.inf
        self.held_otherwise = 0

    def make(self) -> None:
        """Drop JAX's compiled programs once they fill half of the regions that are left to them."""
        if time.monotonic() - self.counted_at < _SECONDS_BETWEEN_COUNTS:
            return
        if mapped_regions() > (self.held_otherwise + most_mapped_regions()) / 2:
            jax.clear_caches()
            self.held_otherwise = mapped_regions()
        self.counted_at = time.monotonic()


make_room_for_programs = _Room().make
