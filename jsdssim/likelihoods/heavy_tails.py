"""Student's t noise as a likelihood."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Key

from jsdssim._checks.parameters import Held, parameter
from jsdssim.likelihoods.base import Likelihood

# Far out the log density is convex. Its curvature passes over this width into a small floor.
_ROUNDING = 0.2


class HeavyTails(Likelihood):
    """What `noise.StudentT` becomes in `Observations`, whose `noise` is its scale."""

    degrees_of_freedom: Array | float = parameter(0)

    _is_noise: ClassVar[bool] = True

    def log_density(self, values: Array, latent: Array) -> Array:
        return jax.scipy.stats.t.logpdf(values - latent, self._freedom)

    def draw(self, key: Key[Array, ""], latent: Array) -> Array:
        return latent + jax.random.t(key, self._freedom, jnp.shape(latent))

    def pseudo_data(self, values: Array, latent: Array, damping: Any = 0.0) -> tuple[Array, Array]:
        """With a `damping` of 1, those of reweighted least squares."""
        errors = values - latent
        exact = (self._freedom - errors**2) / (self._freedom + errors**2)
        rounded = (exact + jnp.sqrt(exact**2 + _ROUNDING**2 * (1 - exact))) / 2
        curvature = damping + (1 - damping) * rounded
        return errors / curvature, 1 / (curvature * self.weight(errors))

    def weight(self, errors: Array) -> Array:
        return (self._freedom + 1) / (self._freedom + errors**2)

    @property
    def _freedom(self) -> Array | float:
        freedom = self.degrees_of_freedom
        return float(freedom) if isinstance(freedom, Held) else freedom
