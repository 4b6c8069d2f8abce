"""Compiling scans that factor one small matrix after another."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from jsdssim._checks.arrays import is_eager
from jsdssim._runtime.blas import cores_shared_among
from jsdssim._runtime.compiling import quick_jit
from jsdssim._runtime.host import core_count

Result = TypeVar("Result")


def scan_jit(function: Callable[..., Result]) -> Callable[..., Result]:
    """`quick_jit` with BLAS on one thread: on a busy machine, more would wait at each step."""
    compiled = quick_jit(function)

    @functools.wraps(compiled)
    def call(*arguments: Any) -> Any:
        if not is_eager(arguments):
            return compiled(*arguments)
        with cores_shared_among(core_count()):
            return compiled(*arguments)

    return call
