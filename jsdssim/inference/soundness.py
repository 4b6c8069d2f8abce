"""Telling a sound solution of the exact engine from a failed one. This runs on the host."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jsdssim.errors import InputError, NotPositiveDefiniteError
from jsdssim.inference.data import Source, contradiction


class DataFit(NamedTuple):
    """The solved data system. `weights` is S⁻¹ times the residual."""

    pivots: Float[Array, " d"]
    variance: Float[Array, " d"]
    floor: Float[Array, " d"]
    residual: Float[Array, " d"]
    weights: Float[Array, " d"]
    update: Float[Array, " n"]


class Findings(NamedTuple):
    """What a solution is judged by."""

    prior_variance: Float[Array, " n"]
    variance: Float[Array, " n"]
    mean: Float[Array, " n"]
    trial_pivots: Float[Array, " n"] | None
    independence: Float[Array, " p"] | None
    fit: DataFit | None


def raise_if_unsound(found: Findings, sources: tuple[Source, ...], jitter: float) -> None:
    found = jax.device_get(found)
    solved = found.fit is None or np.isfinite(found.fit.pivots).all()
    if solved and found.independence is not None and not np.all(found.independence > 1e-9):
        raise InputError(
            "The data do not determine trend or nuisance term "
            f"{np.argmin(found.independence > 1e-9)} (counted from 0): they do not see it, or "
            "cannot tell it from earlier terms. Leave it out, or add data."
        )
    positive = np.all(found.variance >= -100 * jitter * found.prior_variance) and (
        found.trial_pivots is None or np.isfinite(found.trial_pivots).all()
    )
    if not (solved and positive and np.isfinite(found.mean).all()):
        raise NotPositiveDefiniteError(
            "The covariance is not positive definite, or the prior is not finite. Use a model that "
            "is valid on the sphere; if it is, and only very smooth, add a nugget or raise jitter= "
            f"(now {jitter:g})."
        )
    if found.fit is not None:
        _raise_if_strained(found.fit, np.asarray(found.prior_variance), sources, jitter)


def _raise_if_strained(
    fit: DataFit, prior_variance: np.ndarray, sources: tuple[Source, ...], jitter: float
) -> None:
    """Refuse exact data that are missed, and a nearly singular system that throws the mean far."""
    deviation = np.sqrt(fit.variance)
    size = max(np.max(abs(fit.residual) / deviation), 1)
    missed = abs(fit.floor * fit.weights) / (np.sqrt(jitter) * deviation)
    nearly_singular = np.any(fit.pivots**2 < 10 * fit.floor)
    thrown = np.any(fit.update**2 > (10 * size) ** 2 * prior_variance)
    if missed.max() > 10 * size or (nearly_singular and thrown):
        raise contradiction(np.argsort(-missed)[:2], sources)
