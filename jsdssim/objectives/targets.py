"""Objectives that hold a covariance to a spectrum or a variogram."""

from typing import TYPE_CHECKING, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jsdssim._checks.arrays import as_non_negative, constant, is_concrete, require
from jsdssim.errors import InputError
from jsdssim.objectives.base import Objective, covariance_of

if TYPE_CHECKING:
    import xarray as xr

    from jsdssim.variogram import Misfit


class SpectrumTarget(eqx.Module):
    """Degree variances to match, at some degrees."""

    degrees: tuple[int, ...] = eqx.field(static=True)
    variances: Float[Array, " degrees"]

    def __init__(self, target: ArrayLike, degrees: ArrayLike | range | None, lowes: bool) -> None:
        power = np.asarray(as_non_negative("The target spectrum", target, 1))
        chosen = np.flatnonzero(power) if degrees is None else np.ravel(np.asarray(degrees))
        if chosen.size == 0:
            raise InputError("There is no degree to match: none is chosen, or none has power.")
        wanted = "degrees at which the target, indexed from degree 0, has power"
        require("degrees", chosen, lambda n: np.isin(n, np.flatnonzero(power)), wanted)
        n = chosen.astype(int)
        self.degrees = tuple(n.tolist())
        self.variances = constant(power[n] * ((n + 1) / (2 * n + 1) if lowes else 1))

    def misfit(self, degree_variance: Float[Array, " n"]) -> Float[Array, ""]:
        """The mean squared difference in log₁₀ power."""
        own = degree_variance[np.array(self.degrees)]
        if is_concrete(own) and not np.all(own > 0):
            raise InputError(
                f"The model has no power at degree {self.degrees[np.argmin(own > 0)]}, where the "
                "target has. Choose other degrees, or continue the spectrum with a taper."
            )
        return jnp.mean(jnp.log10(own / self.variances) ** 2)


class Spectrum(Objective):
    """The mean squared difference in log₁₀ power between a covariance's spectrum and a target.

    The model may be a bare covariance.

    Parameters
    ----------
    target
        The variance at each degree from 0.
    degrees
        The degrees to match; by default all at which the target has power.
    lowes
        Whether the target is a Lowes spectrum at the grid's radius instead.
    """

    target: SpectrumTarget

    def __init__(
        self, target: ArrayLike, degrees: ArrayLike | range | None = None, *, lowes: bool = False
    ) -> None:
        self.target = SpectrumTarget(target, degrees, lowes)

    def __call__(self, model: PyTree) -> Float[Array, ""]:
        return self.target.misfit(covariance_of(model).spectrum(max(self.target.degrees)))


class Variogram(Objective):
    """The misfit of a covariance's variogram to an empirical one, as in `variogram.Misfit`.

    The model may be a bare covariance. The data's noise is not part of it: add a `Nugget`.
    """

    misfit: "Misfit"

    def __init__(
        self, empirical: "xr.Dataset", weights: Literal["cressie", "count", "equal"] = "cressie"
    ) -> None:
        from jsdssim.variogram import Misfit

        self.misfit = Misfit(empirical, weights)

    def __call__(self, model: PyTree) -> Float[Array, ""]:
        return self.misfit(covariance_of(model))
