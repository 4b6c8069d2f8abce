"""Compiling the programs that run once per problem or per path, where compiling is the cost."""

import functools
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jsdssim._checks import is_concrete

# These halve the time to compile for a CPU, and slow only long element-wise loops, such as the
# draws. XLA's options come and go, so they serve only the series on which that was measured.
_OPTIONS = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
_MEASURED_SERIES = (0, 9)


def quick_jit(function: Callable) -> Callable:
    """`equinox.filter_jit` for a function whose work is mostly linear algebra."""
    plain = eqx.filter_jit(function)
    quick = eqx.filter_jit(function, compiler_options=_OPTIONS)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # JAX takes compiler options only from the outermost jit.
        outermost = is_concrete(arguments, jnp.zeros(()))
        return (quick if outermost and _options_apply() else plain)(*arguments)

    return call


def _options_apply() -> bool:
    chosen_by_user = any(name in os.environ.get("XLA_FLAGS", "") for name in _OPTIONS)
    measured = jax.__version_info__[:2] == _MEASURED_SERIES and jax.default_backend() == "cpu"
    return measured and not chosen_by_user
