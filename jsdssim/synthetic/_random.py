"""The source of a synthetic input's random numbers."""

import numpy as np

from jsdssim._checks.arrays import as_count

Random = np.random.Generator | int


def as_generator(random: Random) -> np.random.Generator:
    if isinstance(random, np.random.Generator):
        return random
    return np.random.default_rng(as_count("random, unless it is a NumPy Generator,", random, 0))
