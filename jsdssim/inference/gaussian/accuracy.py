"""How far an approximate engine is from exact kriging."""

from typing import NamedTuple

import jax
import numpy as np

from jsdssim._checks.arrays import as_count, is_eager
from jsdssim.errors import InputError, warn_caller
from jsdssim.inference.gaussian.kriging import KrigedPosterior
from jsdssim.inference.posterior import Posterior

FAR = 0.3
"""The error of the mean in posterior standard deviations that is warned of."""

_FAR_SPREAD = 0.2

_QUICK_NODES = 64
# What the automatic engine holds to: 0.1 and 10 %, less a margin for the measurement's own error.
_NEAR, _NEAR_SPREAD = 0.07, 0.07


class EngineError(NamedTuple):
    """An engine's distance from exact kriging, estimated at a sample of nodes.

    Attributes
    ----------
    mean, worst
        The error of the mean in posterior standard deviations: its rms, and the largest.
    deviation
        The mean relative error of the standard deviation.
    realizations
        The same for the standard deviation of the realizations.
    n_nodes
        The size of the sample; 0 for an exact engine.
    remedy
        What to do if the error is too large.
    """

    mean: float
    worst: float
    deviation: float
    realizations: float
    n_nodes: int
    remedy: str

    @property
    def warning(self) -> str | None:
        """What to tell the user if the mean is off by 0.3 or a deviation by 20 %, and else None."""
        is_far = self.mean > FAR or max(self.deviation, self.realizations) > _FAR_SPREAD
        return self._described if is_far else None

    @property
    def _described(self) -> str:
        spread = max(self.deviation, self.realizations)
        return (
            f"The engine is far from exact kriging: its mean is about {self.mean:.2f} posterior "
            f"standard deviations off (rms), and its standard deviations {spread:.0%}. "
            f"{self.remedy}"
        )


def engine_error(posterior: Posterior, n_nodes: int = 200) -> EngineError:
    """Estimate how far a posterior's engine is from exact kriging, at `n_nodes` random nodes.

    The neighbourhood engine is held against kriging from twenty times as many data and cells. With
    integral data it is held against exact kriging if that fits in 0.5 GB, and else against itself
    with three times the neighbours. For a `CopulaPrior`, the errors are those of its Gaussian
    field.
    """
    if not isinstance(posterior, Posterior):
        raise InputError(f"Expected a posterior, but got {type(posterior).__name__}.")
    if not is_eager(posterior):
        raise InputError("engine_error cannot be used under jit, vmap or grad. Call it outside.")
    kriged = _kriged(posterior)
    if kriged is None:
        raise InputError(
            f"A {type(posterior).__name__} has no engine to check. Give a posterior of condition."
        )
    return _measure(kriged, as_count("n_nodes", n_nodes), draws=True)


def is_near(posterior: Posterior) -> bool:
    """Whether a posterior is measured to be as near to exact kriging as `engines.Auto` promises."""
    kriged = _kriged(posterior)
    if kriged is None or not is_eager(kriged):
        return True
    error = kriged._once("error", lambda: _measure(kriged, _QUICK_NODES, True))
    return error.mean <= _NEAR and max(error.deviation, error.realizations) <= _NEAR_SPREAD


def warn_if_far(posterior: Posterior, is_promised: bool = False) -> None:
    """Check a posterior whose engine can do that cheaply, or that was promised to be near."""
    kriged = _kriged(posterior)
    if kriged is None or not is_eager(kriged):
        return
    if is_promised:
        error = kriged._once("error", lambda: _measure(kriged, _QUICK_NODES, True))
        if error.mean > 0.1 or max(error.deviation, error.realizations) > 0.1:
            warn_caller(error._described)
    elif kriged._solution.diagnosis().doubts_moments and (
        text := _measure(kriged, _QUICK_NODES, False).warning
    ):
        warn_caller(text)


def warn_if_draws_are_far(posterior: Posterior) -> None:
    """Check the spread of the realizations, once for each posterior, if its engine doubts it."""
    if (kriged := _kriged(posterior)) is None:
        return

    def measure() -> EngineError | None:
        doubts = kriged._solution.diagnosis().doubts_draws
        return _measure(kriged, _QUICK_NODES, True) if doubts else None

    if (error := posterior._once("spread", measure)) and error.realizations > _FAR_SPREAD:
        warn_caller(
            "The engine is far from exact kriging: the standard deviation of its realizations is "
            f"about {error.realizations:.0%} off. {error.remedy}"
        )


def has_engine(posterior: Posterior) -> bool:
    """Whether `engine_error` can check this posterior."""
    return _kriged(posterior) is not None


def _kriged(posterior: Posterior) -> KrigedPosterior | None:
    posterior = getattr(posterior, "flat", posterior)
    wrapped = (getattr(posterior, name, None) for name in ("latent", "gaussian", "at_optimum"))
    inner = next((own for own in wrapped if own is not None), posterior)
    return inner if isinstance(inner, KrigedPosterior) else None


def _measure(posterior: KrigedPosterior, count: int, draws: bool) -> EngineError:
    diagnosis = posterior._solution.diagnosis()
    check, remedy = diagnosis.check(count, draws), diagnosis.remedy
    if check is None:
        return EngineError(0.0, 0.0, 0.0, 0.0, 0, remedy)
    nodes, reference, own, drawn = jax.device_get(check)
    of_terms = 0.0
    if posterior._spread is not None:
        of_terms = np.sum(np.asarray(posterior._spread)[nodes] ** 2, axis=1)
    variance = posterior._finite(reference.variance + of_terms)
    # Where the data fix a node, its deviation is all rounding.
    open_ = variance > 1e-8 * variance.max()
    if not open_.any():
        return EngineError(0.0, 0.0, 0.0, 0.0, nodes.size, remedy)
    deviation = np.sqrt(variance[open_])
    off = abs((own.fields - reference.fields) @ posterior._mix())[open_] / deviation
    of_variance, of_draws = (
        float(np.mean(abs(np.sqrt((each + of_terms)[open_]) / deviation - 1)))
        for each in (own.variance, own.variance if drawn is None else drawn)
    )
    rms, worst = float(np.sqrt(np.mean(off**2))), float(off.max())
    return EngineError(rms, worst, of_variance, of_draws, nodes.size, remedy)
