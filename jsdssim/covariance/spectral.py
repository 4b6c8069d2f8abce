"""A covariance given by its variance at each spherical harmonic degree."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks import as_non_negative, require
from jsdssim._parameters import parameter
from jsdssim.covariance.base import Isotropic
from jsdssim.errors import InputError

Taper = Callable[[Array], Array]


class Spectral(Isotropic):
    """C(γ) = Σ v_n P_n(cos γ), valid for every non-negative spectrum.

    Parameters
    ----------
    degree_variance
        v_n, indexed by degree from 0.
    taper
        Continues the spectrum to higher degrees, such as `ExponentialTaper()`.
    lowes
        Whether the values are a Lowes spectrum instead; see `from_lowes`.
    """

    power: Float[Array, " n"] = parameter(0)
    taper: Taper | None
    lowes: bool = eqx.field(static=True)

    def __init__(
        self, degree_variance: ArrayLike, taper: Taper | None = None, *, lowes: bool = False
    ) -> None:
        self.power = as_non_negative("The spectrum", degree_variance, 1)
        if self.power.size == 0:
            raise InputError("The spectrum is empty. Give one value per degree, from degree 0.")
        if taper is not None and not callable(taper):
            raise InputError(f"taper must be a taper such as ExponentialTaper(), not {taper!r}.")
        self.taper = taper
        self.lowes = lowes

    @classmethod
    def from_lowes(cls, power: ArrayLike, taper: Taper | None = None) -> "Spectral":
        """The covariance of a radial magnetic field: v_n = (n + 1) / (2n + 1) R_n.

        `power` is the Lowes spectrum R_n at the grid's radius. The taper continues R_n.
        """
        return cls(power, taper, lowes=True)

    @property
    def degree_variance(self) -> Float[Array, " degrees"]:
        """v_n at every degree, the tapered ones included."""
        power = self.power if self.taper is None else jnp.asarray(self.taper(self.power))
        require("The tapered spectrum", power, lambda v: v >= 0, "zero or positive")
        n = jnp.arange(power.size)
        return power * (n + 1) / (2 * n + 1) if self.lowes else power

    def __call__(self, angle: ArrayLike) -> Array:
        return legendre_series(self.degree_variance, jnp.cos(jnp.radians(jnp.asarray(angle))))


@jax.jit
def legendre_series(weights: Float[Array, " n"], x: Array) -> Array:
    """Σ weights[n] P_n(x), by the three-term recurrence."""

    def add_degree(state: tuple[Array, ...], term: tuple[Array, Array]) -> tuple[tuple, None]:
        previous, current, total = state
        n, weight = term
        following = ((2 * n + 1) * x * current - n * previous) / (n + 1)
        return (current, following, total + weight * current), None

    start = (jnp.zeros_like(x), jnp.ones_like(x), jnp.zeros_like(x))
    return jax.lax.scan(add_degree, start, (jnp.arange(weights.size, dtype=float), weights))[0][2]
