"""Marks on the fields of a module that tell `fit` what may vary, and within which range."""

import math
from typing import Any

import equinox as eqx

BOUNDS = "jsdssim_bounds"


def parameter(low: float = -math.inf, high: float = math.inf, **options: Any) -> Any:
    """Declare a field of an Equinox module as a parameter that stays between `low` and `high`."""
    return eqx.field(metadata={BOUNDS: (low, high)}, **options)
