"""What every engine's posterior offers."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jsdssim._checks import is_concrete
from jsdssim.errors import InputError, NotPositiveDefiniteError
from jsdssim.model import Observations


class Posterior(eqx.Module):
    """A prior joined with data, as `condition` returns it.

    Attributes
    ----------
    prior, observations
        What was conditioned.
    mean, variance, deviation
        One value per node: those of the least-squares solution, or for a `CopulaPrior` those of
        the field's values.
    covariance
        The covariance among all nodes; on the exact engine only.
    coefficients, coefficient_covariance
        The amplitudes of the trend, then of each data set's nuisance terms; on the exact engine.
    latent, clipped, correlation_error
        For a `CopulaPrior`: the posterior of its Gaussian field, the share of that field's variance
        that was clipped, and the largest error in correlation that results.
    jitter
        The share of the prior variance that was added to diagonals to absorb rounding.

    Notes
    -----
    An engine simulates in three stages. `route` is host work on a path, `plan` solves the path's
    kriging systems, and `realize` draws any number of fields along it.
    """

    prior: Any
    observations: tuple[Observations, ...]
    jitter: float = eqx.field(static=True)

    if TYPE_CHECKING:  # An engine has these as fields, or computes them on first use.

        @property
        def mean(self) -> Array: ...

        @property
        def variance(self) -> Array: ...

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

    def _remembered(self, name: str, compute: Callable[[], Array]) -> Array:
        """Compute a dear attribute once. What is remembered is no part of the pytree."""
        memory = self.__dict__.setdefault("_memory", {})
        if name in memory:
            return memory[name]
        value = compute()
        if is_concrete(value):
            if not np.isfinite(value).all():
                raise self.failure()
            memory[name] = value
        return value


def step_uniforms(keys: Key[Array, " r"], n_steps: int) -> Float[Array, "n_steps r"]:
    """Each realization's uniform number, strictly between 0 and 1, for each step of its path."""
    return jax.vmap(lambda key: jax.random.uniform(key, (n_steps,), minval=2.0**-54), out_axes=1)(
        keys
    )
