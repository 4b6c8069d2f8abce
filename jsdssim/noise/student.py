"""Noise with heavy tails."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Key

from jsdssim._checks.arrays import as_floats, as_positive, is_concrete
from jsdssim._checks.parameters import Held, parameter
from jsdssim.errors import InputError
from jsdssim.likelihoods.heavy_tails import HeavyTails

LOW_WEIGHT = 0.25
"""Under this, a datum counts as weighted down. With 4 degrees of freedom it is 4 scales off."""


class StudentT(eqx.Module):
    """Independent errors from Student's t distribution, for the `noise` of `Observations`.

    A datum that lies far from what the others imply is weighted down, and need not be removed.

    Parameters
    ----------
    scale
        The size of an ordinary error, in the data's units: one number, or one per datum.
    degrees_of_freedom
        The fewer, the heavier the tails: 1 is Cauchy's distribution, and many are Gaussian. `fit`
        varies it only if `free` names it.
    """

    scale: Array = parameter(0)
    degrees_of_freedom: Array | float = parameter(0)

    def __init__(self, scale: ArrayLike, degrees_of_freedom: ArrayLike = 4) -> None:
        if np.ndim(scale) > 1:
            raise InputError(
                "Student's t noise is independent: its scale must be one number or one per datum, "
                f"but has shape {np.shape(scale)}. For correlated errors, give a covariance matrix "
                "as the noise, or add nuisance terms."
            )
        self.scale = as_positive("scale", scale, (0, 1))
        freedom = as_positive("degrees_of_freedom", degrees_of_freedom)
        self.degrees_of_freedom = Held(freedom) if is_concrete(freedom) else freedom

    def log_density(self, errors: ArrayLike) -> Float[Array, "... n"]:
        """The log probability density of each error."""
        return self._shape.log_density(self._standard(errors), jnp.zeros(())) - jnp.log(self.scale)

    def weight(self, errors: ArrayLike) -> Float[Array, "... n"]:
        """The weight of data with these errors, (ν + 1) / (ν + (error / scale)²)."""
        return self._shape.weight(self._standard(errors))

    def draw(self, key: Key[Array, ""], shape: tuple[int, ...] = ()) -> Float[Array, "... n"]:
        """Random errors, of shape `(*shape, *scale.shape)`."""
        return self.scale * self._shape.draw(key, jnp.zeros((*shape, *self.scale.shape)))

    def _standard(self, errors: ArrayLike) -> Array:
        return as_floats("errors", errors) / self.scale

    @property
    def _shape(self) -> HeavyTails:
        return HeavyTails(self.degrees_of_freedom)
