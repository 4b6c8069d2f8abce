"""What a solution can say of its own errors."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jsdssim.engines.problem import Kriged
from jsdssim.errors import InputError, NotPositiveDefiniteError


class Check(NamedTuple):
    """At a sample of nodes: a reference, this engine's answer, and the variance of its draws.

    The last is None if it was not asked for, or is that of `own`.
    """

    nodes: np.ndarray
    reference: Kriged
    own: Kriged
    drawn_variance: Float[Array, " n"] | None


class Diagnosis(eqx.Module):
    """That of an exact solution. All of it runs on the host, on known values."""

    def failure(self, jitter: float) -> InputError:
        """The error that explains a result that is not finite."""
        return unsolved(jitter)

    def contradiction(self, mix: np.ndarray) -> tuple[int, ...]:
        """The rows of exact data that no field fits, if any, for the data `B @ mix`."""
        return ()

    def check(self, count: int, draws: bool) -> Check | None:
        """A better answer at about `count` nodes to measure this one by; None if it is exact."""
        return None

    @property
    def doubts_moments(self) -> bool:
        """Whether `check` is needed and cheap enough, so that `condition` should always run it."""
        return False

    @property
    def doubts_draws(self) -> bool:
        """Whether draws may be far off where the moments are not, so that `simulate` must check."""
        return False

    @property
    def remedy(self) -> str:
        """What to do if the answer is far from exact kriging."""
        return "Use the exact engine."


def unsolved(jitter: float) -> InputError:
    return NotPositiveDefiniteError(
        "A kriging system could not be solved: the covariance is not positive definite, or too "
        "smooth for sites this close, or the prior is not finite. Use a model that is valid on the "
        f"sphere; if it is, add a nugget, or raise jitter= (now {jitter:g}) in condition."
    )
