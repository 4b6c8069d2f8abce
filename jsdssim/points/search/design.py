"""The columns of a trend, of which the first is constant."""

import numpy as np


def is_determined(design: np.ndarray) -> bool:
    varying = design[:, 1:] - design[:, 1:].mean(axis=0)
    sizes = np.linalg.norm(varying, axis=0)
    if (
        len(design) < 2 * design.shape[1]
        or (sizes <= 1e-9 * np.linalg.norm(design[:, 1:], axis=0)).any()
    ):
        return False
    return bool(np.linalg.svd(varying / sizes, compute_uv=False).min() > 1e-4)


def orthonormal(design: np.ndarray) -> np.ndarray:
    return np.linalg.qr(design)[0] * np.sqrt(len(design))
