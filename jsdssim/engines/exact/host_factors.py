"""The factors of `walk.factor_path` from NumPy, for known paths on a CPU.

They need no program, so they are made while the draws compile, and in half of XLA's memory.
"""

import ctypes
import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg import cython_lapack

from jsdssim._runtime.compiling import chunks
from jsdssim.engines.exact.walk import padded_size

_ROWS = 32  # So many rows of the covariance stay in a core's cache while they are ordered.
_ALIGNMENT = 64  # JAX copies an array that does not start at a multiple of so many bytes.


def factors_on_host(
    covariance: np.ndarray, padding: np.ndarray, drawn: np.ndarray, paths: np.ndarray
) -> np.ndarray:
    n, size = len(covariance), padded_size(len(covariance))
    factors = _aligned_zeros((len(paths), size, size))
    for factor, path in zip(factors, paths, strict=True):
        for rows in chunks(n, _ROWS):
            factor[rows, rows.start : n] = covariance[path[rows]].take(path[rows.start :], axis=1)
            factor[rows, rows] = np.triu(factor[rows, rows])
        diagonal = factor.reshape(-1)[:: size + 1]
        diagonal[:n] += padding[path]
        alone = np.r_[np.flatnonzero(~drawn[path]), n:size]
        factor[alone] = factor[:, alone] = 0
        diagonal[alone] = 1
        _factor_in_place(factor)
    return factors


def _aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    count = np.prod(shape)
    memory = np.zeros(count + _ALIGNMENT // 8)
    return memory[-memory.ctypes.data % _ALIGNMENT // 8 :][:count].reshape(shape)


def _factor_in_place(matrix: np.ndarray) -> None:
    """Lᵀ in the place of the upper triangle; NaN if the matrix is not positive."""
    size, failure = ctypes.c_int(len(matrix)), ctypes.c_int()
    # LAPACK stores by columns, so its lower triangle is our upper one.
    _potrf()(b"L", size, matrix.ctypes.data, size, failure)
    if failure.value:
        matrix.fill(np.nan)


@functools.cache
def _potrf() -> Callable[..., None]:
    """The routine that JAX calls too. SciPy's own wrappers would stop all threads while it runs."""
    capsule, api = cython_lapack.__pyx_capi__["dpotrf"], ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    number = ctypes.POINTER(ctypes.c_int)
    routine = ctypes.CFUNCTYPE(None, ctypes.c_char_p, number, ctypes.c_void_p, number, number)
    return routine(address_of(capsule, name_of(capsule)))
