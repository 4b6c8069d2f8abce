"""What every engine's posterior offers."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Key

from jsdssim.errors import InputError, NotPositiveDefiniteError
from jsdssim.model import Observations


class Posterior(eqx.Module):
    """A prior joined with data, as `condition` returns it.

    Attributes
    ----------
    prior, observations
        What was conditioned.
    mean, variance, deviation
        One value per node.
    jitter
        The share of the prior variance that was added to diagonals to absorb rounding.

    Notes
    -----
    An engine simulates in three stages. `route` is host work on a path, `plan` solves the path's
    kriging systems, and `realize` draws any number of fields along it.
    """

    prior: eqx.AbstractVar[Any]
    observations: eqx.AbstractVar[tuple[Observations, ...]]
    mean: eqx.AbstractVar[Array]
    variance: eqx.AbstractVar[Array]
    jitter: eqx.AbstractVar[float]

    @property
    def deviation(self) -> Float[Array, " n"]:
        """The standard deviation at each node."""
        return jnp.sqrt(self.variance)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.prior.grid.size

    def route(self, paths: Int[Array, "... n"]) -> Any:
        """All that `plan` needs to know of each path."""
        return paths

    @abc.abstractmethod
    def plan(self, route: Any) -> Any:
        """All that the realizations on one path share."""

    @abc.abstractmethod
    def realize(self, plan: Any, keys: Key[Array, " r"]) -> Float[Array, "r n"]:
        """One field per key."""

    def realize_with_status(self, plan: Any, keys: Key[Array, " r"]) -> tuple[Array, dict]:
        """The fields, and what an iterative method reports of each, `"converged"` among it."""
        return self.realize(plan, keys), {}

    @abc.abstractmethod
    def kriging_moments(self, plan: Any, values: Float[Array, " n"]) -> tuple[Array, Array]:
        """The kriging mean and variance at each step, for a field in node order."""

    @property
    @abc.abstractmethod
    def floats_per_plan(self) -> int:
        """Roughly how many numbers one path keeps in memory."""

    @property
    def floats_per_realization(self) -> int:
        """Roughly how many numbers one realization keeps in memory while it is drawn."""
        return 5 * self.size

    def failure(self) -> InputError:
        """The error that explains a realization that is not finite."""
        return NotPositiveDefiniteError(
            "A kriging system along the path could not be solved: the covariance is not positive "
            "definite, or too smooth for nodes this close. Check the model, add a nugget, or raise "
            f"jitter= (now {self.jitter:g}) in condition."
        )


def step_uniforms(keys: Key[Array, " r"], n_steps: int) -> Float[Array, "n_steps r"]:
    """Each realization's uniform number, strictly between 0 and 1, for each step of its path."""
    return jax.vmap(lambda key: jax.random.uniform(key, (n_steps,), minval=2.0**-54), out_axes=1)(
        keys
    )
