"""Tapers, which continue a spectrum past its last known degree."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks import as_count, as_floats, as_positive, require
from jsdssim._parameters import parameter
from jsdssim.errors import InputError


class ExponentialTaper(eqx.Module):
    """The last value times w e^(-r₁k) + (1 - w) e^(-r₂k), at k degrees past it.

    The defaults are those of Otzen, Finlay and Hansen. Any function from a spectrum to a longer
    one serves as a taper too.
    """

    rates: Float[Array, " 2"] = parameter(0)
    weight: Float[Array, ""] = parameter(0, 1)
    n_extra: int = eqx.field(static=True)

    def __init__(
        self,
        rates: ArrayLike | tuple[ArrayLike, ArrayLike] = (0.24, 0.096),
        weight: ArrayLike = 0.5,
        n_extra: int = 500,
    ) -> None:
        self.rates = as_positive("rates", rates, 1)
        if self.rates.size != 2:
            raise InputError(f"rates must be two numbers, but there are {self.rates.size}.")
        self.weight = as_floats("weight", weight, 0)
        require("weight", self.weight, lambda w: (w >= 0) & (w <= 1), "between 0 and 1")
        self.n_extra = as_count("n_extra", n_extra, least=0)

    def __call__(self, spectrum: Float[Array, " n"]) -> Float[Array, " n+n_extra"]:
        first, second = jnp.exp(-self.rates[:, None] * jnp.arange(1, self.n_extra + 1))
        tail = spectrum[-1] * (self.weight * first + (1 - self.weight) * second)
        return jnp.concatenate([spectrum, tail])
