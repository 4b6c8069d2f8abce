"""Keeping a long session within the number of memory regions that Linux allows a process.

JAX keeps every program that it compiles, and on a CPU each holds many regions. A loop over a few
hundred data sets of different sizes would reach the limit, where XLA ends the process.
"""

import gc
import math
import sys
import time

import jax

from jsdssim._runtime.calls import Program
from jsdssim._runtime.compiling import clear_cache
from jsdssim._runtime.host import mapped_regions, most_mapped_regions

_SECONDS_BETWEEN_COUNTS = 1.0  # A count can take longer than a small compiled call.
_MOST_NEW_REGIONS = 12_000  # Some 400 programs, which hold about 2 GB.


class _RegionBudget:
    def __init__(self) -> None:
        self.counted_at = -math.inf
        self.held_otherwise = self.after_dropping = 0

    def keep(self) -> None:
        """Drop compiled programs once they are many, or fill half of the regions left to them.

        The user's go only in the latter case, if dropping ours frees less than half of that.
        """
        if time.monotonic() - self.counted_at < _SECONDS_BETWEEN_COUNTS:
            return
        left = most_mapped_regions() - self.held_otherwise
        is_full = (regions := mapped_regions()) > self.held_otherwise + left / 2
        if is_full or regions > self.after_dropping + _MOST_NEW_REGIONS:
            _drop_own_programs()
            if is_full and mapped_regions() > self.held_otherwise + left / 4:
                jax.clear_caches()
                self.held_otherwise = mapped_regions()
            self.after_dropping = mapped_regions()
        self.counted_at = time.monotonic()


def _drop_own_programs() -> None:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jsdssim.")]
    for function in (value for module in modules for value in list(vars(module).values())):
        clear_cache(function)
    Program.drop_all()
    gc.collect()


make_room_for_programs = _RegionBudget().keep
