"""A covariance whose range depends on the direction."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_floats, as_positions, as_positive
from jsdssim._checks.parameters import parameter
from jsdssim.covariance.base import Covariance, Product, Scaled, Sum
from jsdssim.covariance.families import Nugget, _Family
from jsdssim.errors import InputError
from jsdssim.geometry import Sites
from jsdssim.geometry.sites import safe_sqrt


class Anisotropic(Covariance):
    """`model` with its scales kept along one direction, and multiplied by `ratio` across it.

    Space is stretched along one axis, and the model is evaluated at the chord there, whatever its
    own `distance`. Every family is valid in three dimensions, so this is valid on the sphere.

    Parameters
    ----------
    model
        A family such as `Matern`, or sums and products of families and nuggets.
    ratio
        The range across `azimuth` over that along it. It holds on the great circle through `centre`
        that runs along `azimuth`, and tends to 1 at 90° from that circle.
    azimuth, centre
        The direction in degrees east of north, at the point `(lat, lon)`. Without them the model
        is zonal: the same at all longitudes, with `ratio` the north-south range over the east-west
        one at the equator.
    """

    model: Covariance
    centre: Float[Array, " 2"] | None
    ratio: Float[Array, ""] = parameter(0)
    azimuth: Float[Array, ""] | None = parameter()

    def __init__(
        self,
        model: Covariance,
        ratio: ArrayLike,
        azimuth: ArrayLike | None = None,
        centre: ArrayLike | tuple[float, float] | None = None,
    ) -> None:
        _require_spatial(model)
        if (azimuth is None) != (centre is None):
            raise InputError(
                "A direction on the sphere belongs to a place. Give both azimuth and "
                "centre=(lat, lon), or neither for a zonal model."
            )
        self.model, self.ratio = model, as_positive("ratio", ratio)
        self.azimuth = None if azimuth is None else as_floats("azimuth", azimuth, 0)
        self.centre = None if centre is None else _as_place(centre)

    def pair(self, a: Sites, b: Sites) -> Array:
        return _at_lag(self.model, self._distance(a, b), a, b)

    def _distance(self, a: Sites, b: Sites) -> Array:
        square = squared_chords(a, b, *stretch(self.ratio, self.azimuth, self.centre))[1]
        return jnp.degrees(safe_sqrt(square))


def squared_chords(a: Sites, b: Sites, axis: Any, excess: Array) -> tuple[Array, Array]:
    """The plain one, and the one in a space that `stretch` describes."""
    step = [a.xyz[..., i] - b.xyz[..., i] for i in range(3)]
    across = sum(part * weight for part, weight in zip(step, axis, strict=True))
    square = step[0] ** 2 + step[1] ** 2 + step[2] ** 2
    return square, square + excess * across * across


def stretch(ratio: Any, azimuth: Any, centre: Any) -> tuple[Any, Any]:
    """The axis along which space is stretched, and what that adds to a unit step's square."""
    xp, excess = np if isinstance(ratio, np.floating) else jnp, ratio**-2 - 1
    if centre is None:
        return xp.array([0.0, 0.0, 1.0]), excess
    (lat, lon), azimuth = xp.radians(centre), xp.radians(azimuth)
    east = xp.array([-xp.sin(lon), xp.cos(lon), 0.0])
    north = xp.array([*(-xp.sin(lat) * f(lon) for f in (xp.cos, xp.sin)), xp.cos(lat)])
    return xp.sin(azimuth) * north - xp.cos(azimuth) * east, excess


def _as_place(centre: ArrayLike | tuple[float, float]) -> Array:
    place = as_floats("centre", centre, 1)
    if place.size != 2:
        raise InputError(f"centre must be (lat, lon), but has {place.size} entries.")
    as_positions(*np.asarray(place))
    return place


def _require_spatial(model: object) -> None:
    if isinstance(model, Sum | Product | Scaled):
        for member in model._members():
            _require_spatial(member)
    elif not isinstance(model, _Family | Nugget):
        raise InputError(
            "Anisotropic needs a model that is valid in three dimensions: Exponential, Spherical, "
            f"Wendland, Matern, Gaussian, Nugget, or their sums and products; not "
            f"{type(model).__name__}. Add or wrap other models outside it."
        )


def _at_lag(model: Covariance, lag: Array, a: Sites, b: Sites) -> Array:
    if isinstance(model, Sum | Product | Scaled):
        return model.combine(lambda member: _at_lag(member, lag, a, b))
    return model._at(lag) if isinstance(model, _Family) else model.pair(a, b)
