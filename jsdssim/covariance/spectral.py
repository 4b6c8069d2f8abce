"""Covariances given by their variance at each spherical harmonic degree."""

import abc
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_count, as_floats, as_non_negative, as_positive
from jsdssim._checks.parameters import as_pytree, parameter, setting
from jsdssim.covariance import _spline
from jsdssim.covariance._legendre import taylor_table
from jsdssim.covariance._piecewise import between, evaluate
from jsdssim.covariance.base import Isotropic, as_arc
from jsdssim.covariance.tapers import ExponentialTaper
from jsdssim.errors import InputError
from jsdssim.geometry import Sites

Taper = Callable[[Array], Array]


class BandLimited(Isotropic):
    """C(γ) = Σ v_n P_n(cos γ) over finitely many degrees. A subclass gives `degree_variance`."""

    @property
    @abc.abstractmethod
    def degree_variance(self) -> Float[Array, " degrees"]:
        """v_n at every degree from 0."""

    def __call__(self, angle: ArrayLike) -> Array:
        return _at_angles(self, as_arc(angle))

    def pair(self, a: Sites, b: Sites) -> Array:
        return self.prepared().pair(a, b)

    def prepared(self) -> "Tabulated":
        return Tabulated(self.degree_variance, taylor_table(self.degree_variance))

    def _spectrum(self, max_degree: int) -> Array:
        known = self.degree_variance[: max_degree + 1]
        return jnp.pad(known, (0, max_degree + 1 - known.size))


@eqx.filter_jit
def _at_angles(model: BandLimited, angle: Array) -> Array:
    table = model.prepared().table
    return evaluate(table, angle * ((len(table) - 1) / 180))


class Tabulated(BandLimited):
    """A band-limited model as polynomial pieces in the angle, right to 1e-14 of the variance."""

    weights: Float[Array, " degrees"]
    table: Float[Array, "pieces terms"]

    @property
    def degree_variance(self) -> Float[Array, " degrees"]:
        return self.weights

    def pair(self, a: Sites, b: Sites) -> Array:
        return between(self.table[None], a.xyz, b.xyz, jnp.zeros((), int))

    def prepared(self) -> "Tabulated":
        return self


class Spectral(BandLimited):
    """C(γ) = Σ v_n P_n(cos γ), valid for every non-negative spectrum.

    Parameters
    ----------
    degree_variance
        v_n, indexed by degree from 0.
    taper
        Continues the spectrum to higher degrees: `ExponentialTaper()`, or any function or Equinox
        module that takes the spectrum and returns the whole longer one.
    lowes
        Whether the values are a Lowes spectrum instead; see `from_lowes`.

    Attributes
    ----------
    power
        The spectrum as it was given, before the taper. This is what a fit varies.
    """

    taper: Taper | None
    power: Float[Array, " n"] = parameter(0)
    lowes: bool = setting()

    def __init__(
        self, degree_variance: ArrayLike, taper: Taper | None = None, *, lowes: bool = False
    ) -> None:
        self.power = as_non_negative("The spectrum", degree_variance, 1)
        if self.power.size == 0:
            raise InputError("The spectrum is empty. Give one value per degree, from degree 0.")
        if taper is not None:
            _check_taper(taper, self.power)
        self.taper = None if taper is None else as_pytree(taper)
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
        return _from_lowes(power) if self.lowes else power


def _check_taper(taper: Taper, power: Array) -> None:
    if not callable(taper) or isinstance(taper, type):
        raise InputError(f"taper must be a taper such as ExponentialTaper(), not {taper!r}.")
    if isinstance(taper, ExponentialTaper):
        return  # Valid by construction, and a trial run would slow the usual start.
    tapered = as_non_negative("The tapered spectrum", taper(power), 1)
    if tapered.size < power.size:
        raise InputError(
            f"The taper returned {tapered.size} degrees for {power.size}. It must return the whole "
            "spectrum: jnp.concatenate([spectrum, tail])."
        )


def _from_lowes(power: Array) -> Array:
    n = np.arange(power.size)
    return power * ((n + 1) / (2 * n + 1))


class PowerLaw(BandLimited):
    """v_n in proportion to n^(-exponent), valid for every exponent.

    Parameters
    ----------
    variance
        The covariance at zero lag, which is the sum of the v_n.
    exponent
        How fast the spectrum falls. Up to 1, most of the variance lies near `max_degree`.
    min_degree, max_degree
        The first and last degree with any power.
    """

    variance: Float[Array, ""] = parameter(0)
    exponent: Float[Array, ""] = parameter()
    min_degree: int = setting()
    max_degree: int = setting()

    def __init__(
        self,
        variance: ArrayLike,
        exponent: ArrayLike,
        *,
        min_degree: int = 1,
        max_degree: int = 500,
    ) -> None:
        self.variance = as_positive("variance", variance)
        self.exponent = as_floats("exponent", exponent, 0)
        self.min_degree = as_count("min_degree", min_degree)
        self.max_degree = as_count("max_degree", max_degree, least=self.min_degree)

    @property
    def degree_variance(self) -> Float[Array, " degrees"]:
        """v_n at every degree from 0."""
        degrees = np.arange(self.min_degree, self.max_degree + 1)
        shares = jax.nn.softmax(-self.exponent * np.log(degrees))
        return jnp.pad(self.variance * shares, (self.min_degree, 0))


class SmoothSpectrum(BandLimited):
    """A free-form spectrum: a natural cubic spline of log power against log(n + 1).

    Parameters
    ----------
    knots
        Increasing degrees. There is no power below the first or above the last.
    power
        v_n at the knots, or one number for all. These are what a fit varies.
    lowes
        Whether the values are a Lowes spectrum instead; see `Spectral.from_lowes`.
    """

    power: Float[Array, " knots"] = parameter(0)
    knots: tuple[int, ...] = setting()
    lowes: bool = setting()

    def __init__(self, knots: Sequence[int], power: ArrayLike, *, lowes: bool = False) -> None:
        self.knots = _spline.as_knots(knots, first=0, count=2)
        self.power = _spline.as_knot_values("power", power, self.knots)
        self.lowes = lowes

    @property
    def degree_variance(self) -> Float[Array, " degrees"]:
        """v_n at every degree from 0."""
        degrees = np.arange(self.knots[0], self.knots[-1] + 1)
        logs = _spline.interpolate(np.log1p(self.knots), jnp.log(self.power), np.log1p(degrees))
        power = jnp.pad(jnp.exp(logs), (self.knots[0], 0))
        return _from_lowes(power) if self.lowes else power

    @property
    def roughness(self) -> Float[Array, ""]:
        """The integral of the spline's squared second derivative, to use as a penalty."""
        return _spline.roughness(np.log1p(self.knots), jnp.log(self.power))
