"""Tapers, which continue a spectrum past its last known degree."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_count, as_floats, as_positive, require
from jsdssim._checks.parameters import parameter, setting
from jsdssim.covariance import _spline
from jsdssim.errors import InputError


class ExponentialTaper(eqx.Module):
    """The last value times w e^(-r₁k) + (1 - w) e^(-r₂k), at k degrees past it.

    The defaults are those of Otzen, Finlay and Hansen. Any function from a spectrum to a longer
    one works as a taper too.
    """

    rates: Float[Array, " 2"] = parameter(0)
    weight: Float[Array, ""] = parameter(0, 1)
    n_extra: int = setting()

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


class PowerLawTaper(eqx.Module):
    """The last value, at degree N, times (n / N)^(-exponent) at the `n_extra` degrees n past it."""

    exponent: Float[Array, ""] = parameter(0)
    n_extra: int = setting()

    def __init__(self, exponent: ArrayLike = 3.0, n_extra: int = 500) -> None:
        self.exponent = as_positive("exponent", exponent)
        self.n_extra = as_count("n_extra", n_extra, least=0)

    def __call__(self, spectrum: Float[Array, " n"]) -> Float[Array, " n+n_extra"]:
        last = len(spectrum) - 1
        if last == 0:
            raise InputError("A power law cannot start at degree 0. Give degree 1 as well.")
        growth = np.log1p(np.arange(1, self.n_extra + 1) / last)
        return jnp.concatenate([spectrum, spectrum[-1] * jnp.exp(-self.exponent * growth)])


class SmoothTaper(eqx.Module):
    """A free-form taper: the last value times a ratio that starts from 1.

    At k degrees past the last, the log of the ratio is a natural cubic spline in log(1 + k / 30).

    Parameters
    ----------
    knots
        Increasing values of k. The spectrum ends at the last.
    ratios
        The ratio at each knot, which is what a fit varies. By default (1 + k / 30)⁻³.
    """

    ratios: Float[Array, " knots"] = parameter(0)
    knots: tuple[int, ...] = setting()

    def __init__(
        self, knots: Sequence[int] = (10, 30, 70, 180, 500), ratios: ArrayLike | None = None
    ) -> None:
        self.knots = _spline.as_knots(knots, first=1, count=1)
        ratios = np.exp(-3 * _stretch(self.knots)) if ratios is None else ratios
        self.ratios = _spline.as_knot_values("ratios", ratios, self.knots)

    def __call__(self, spectrum: Float[Array, " n"]) -> Float[Array, " n+n_extra"]:
        logs = _spline.interpolate(*self._points, _stretch(range(1, self.knots[-1] + 1)))
        return jnp.concatenate([spectrum, spectrum[-1] * jnp.exp(logs)])

    @property
    def roughness(self) -> Float[Array, ""]:
        """The integral of the spline's squared second derivative, to use as a penalty."""
        return _spline.roughness(*self._points)

    @property
    def _points(self) -> tuple[np.ndarray, Array]:
        return _stretch((0, *self.knots)), jnp.pad(jnp.log(self.ratios), (1, 0))


def _stretch(steps: Sequence[int]) -> np.ndarray:
    return np.log1p(np.asarray(steps) / 30)
