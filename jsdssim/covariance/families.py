"""Isotropic models in closed form.

A model that is valid in the plane need not be valid as a function of the great-circle arc. It is
always valid as a function of the chord if it is valid in three dimensions. Both distances are in
degrees here, the chord as (360 / π) sin(γ / 2), so that they agree at short lags.
"""

import abc
import math
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_non_negative, as_positive, require
from jsdssim._checks.parameters import Setting, parameter, setting
from jsdssim.covariance._matern import FREE_SMOOTHNESS, as_held_smoothness, as_smoothness, matern
from jsdssim.covariance.base import Isotropic, as_arc
from jsdssim.errors import InputError
from jsdssim.geometry import Sites, arc, chord
from jsdssim.geometry.sites import SAME_PLACE, short_arc

Distance = Literal["arc", "chord"]

_SAME_ANGLE = math.degrees(SAME_PLACE)


class _Family(Isotropic):
    """variance · ρ(distance / scale)."""

    variance: Float[Array, ""] = parameter(0)
    scale: Float[Array, ""] = parameter(0)
    distance: Distance = setting()

    def __init__(self, variance: ArrayLike, scale: ArrayLike, distance: Distance) -> None:
        if distance not in ("arc", "chord"):
            raise InputError(f'distance must be "arc" or "chord", not {distance!r}.')
        self.variance = as_positive("variance", variance)
        self.scale = as_positive("scale", scale)
        self.distance = distance

    @abc.abstractmethod
    def correlation(self, r: Array) -> Array:
        """ρ at `r`, the distance over the scale."""

    def __call__(self, angle: ArrayLike) -> Array:
        lag = as_arc(angle)
        if self.distance == "chord":
            lag = jnp.degrees(2 * jnp.sin(jnp.radians(lag) / 2))
        return self._at(lag)

    def pair(self, a: Sites, b: Sites) -> Array:
        if self.distance == "chord":
            return self._at(jnp.degrees(chord(a.xyz, b.xyz)))
        return self._at(arc(a.xyz, b.xyz))

    def _pair_nearby(self, a: Sites, b: Sites, are_near: Array) -> Array:
        if self.distance == "chord" or type(self).pair is not _Family.pair:
            return self.pair(a, b)
        return self._at(jax.lax.cond(are_near, short_arc, arc, a.xyz, b.xyz))

    def _at(self, lag: Array) -> Array:
        # A rough model would tell apart two spellings of one place, which differ by rounding.
        lag = jnp.where(lag < _SAME_ANGLE, 0.0, lag)
        return self.variance * self.correlation(lag / self.scale)


class Exponential(_Family):
    """variance · e^(-d / scale), valid at every scale.

    Parameters
    ----------
    variance
        The covariance at zero lag.
    scale
        The distance in degrees at which the correlation is 1/e.
    distance
        Whether d is the "arc" (the default) or the "chord".
    """

    def __init__(
        self, variance: ArrayLike, scale: ArrayLike, *, distance: Distance = "arc"
    ) -> None:
        _Family.__init__(self, variance, scale, distance)

    def correlation(self, r: Array) -> Array:
        return jnp.exp(-r)


class _Compact(_Family):
    """A family that is zero from `scale` on."""

    @property
    def _reach(self) -> ArrayLike:
        return jnp.minimum(self.scale, 180.0) if self.distance == "arc" else 180.0


class Spherical(_Compact):
    """variance · (1 - 3r/2 + r³/2) up to r = d / scale = 1, then zero; valid at every scale.

    Parameters
    ----------
    variance
        The covariance at zero lag.
    scale
        The range in degrees.
    distance
        Whether d is the "arc" (the default) or the "chord".
    """

    def __init__(
        self, variance: ArrayLike, scale: ArrayLike, *, distance: Distance = "arc"
    ) -> None:
        _Family.__init__(self, variance, scale, distance)

    def correlation(self, r: Array) -> Array:
        return jnp.maximum(1 - r, 0) ** 2 * (1 + r / 2)


class Wendland(_Compact):
    """variance · (1 + 4r)(1 - r)⁴ up to r = arc / scale = 1, then zero.

    The field is smoother than that of `Spherical`. Valid for a scale of at most 180 degrees.
    """

    scale: Float[Array, ""] = parameter(0, 180)

    def __init__(self, variance: ArrayLike, scale: ArrayLike) -> None:
        _Family.__init__(self, variance, scale, "arc")
        remedy = "For a longer reach, use Matern."
        require("scale", self.scale, lambda s: s <= 180, "at most 180 degrees", remedy)

    def correlation(self, r: Array) -> Array:
        return jnp.maximum(1 - r, 0) ** 4 * (1 + 4 * r)


class Matern(_Family):
    """variance · 2^(1-ν) / Γ(ν) · x^ν K_ν(x), with x = √(2ν) d / scale.

    Parameters
    ----------
    variance
        The covariance at zero lag.
    scale
        The correlation length in degrees.
    smoothness
        ν, any number from 0.01 up; 0.5 gives the exponential. A fit varies it only if `free` names
        it, as in `free=lambda m: (m, m.smoothness)`: between 0.05 and 30, and with the chord.
    distance
        Whether d is the "chord" (the default) or the "arc", which is valid only for ν ≤ 0.5.
    """

    smoothness: float | Array = parameter(*FREE_SMOOTHNESS)

    def __init__(
        self,
        variance: ArrayLike,
        scale: ArrayLike,
        smoothness: ArrayLike = 1.5,
        *,
        distance: Distance = "chord",
    ) -> None:
        super().__init__(variance, scale, distance)
        if distance == "chord":
            self.smoothness = as_held_smoothness(smoothness)
            return
        self.smoothness = Setting(as_smoothness(smoothness))
        if self.smoothness > 0.5:
            raise InputError(
                "A Matérn model of the arc is valid on the sphere only up to smoothness 0.5, but "
                f'smoothness is {self.smoothness:g}. Use distance="chord".'
            )

    def correlation(self, r: Array) -> Array:
        return matern(r, self.smoothness)


class Gaussian(_Family):
    """variance · e^(-(chord / scale)²), valid at every scale. Of the arc it is valid at none.

    Its matrices are close to singular; with exact data, add a small `Nugget`.
    """

    def __init__(
        self, variance: ArrayLike, scale: ArrayLike, *, distance: Distance = "chord"
    ) -> None:
        if distance == "arc":
            raise InputError(
                'A Gaussian model of the arc is not valid on the sphere. Use distance="chord".'
            )
        super().__init__(variance, scale, distance)

    def correlation(self, r: Array) -> Array:
        return jnp.exp(-r * r)


class Nugget(Isotropic):
    """`variance` between a point and itself, and zero between different points.

    It is part of the field, so realizations show it. Errors of measurement belong in the `noise`
    of the observations. In time, it needs the same time as well as the same place.
    """

    variance: Float[Array, ""] = parameter(0)

    def __init__(self, variance: ArrayLike) -> None:
        self.variance = as_non_negative("variance", variance)

    def __call__(self, angle: ArrayLike) -> Array:
        return jnp.where(as_arc(angle) < _SAME_ANGLE, self.variance, 0.0)

    def pair(self, a: Sites, b: Sites) -> Array:
        is_same = chord(a.xyz, b.xyz) < SAME_PLACE
        if a.time is not None and b.time is not None:
            is_same &= a.time == b.time
        return jnp.where(is_same, self.variance, 0.0)
