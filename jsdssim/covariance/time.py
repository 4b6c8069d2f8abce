"""Covariances of a field that changes in time."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_floats, as_one_or_each, as_positive, is_concrete, readable
from jsdssim._checks.parameters import Held, parameter, setting
from jsdssim._checks.times import durations_as_years
from jsdssim.covariance._matern import as_smoothness, matern
from jsdssim.covariance.anisotropic import Anisotropic
from jsdssim.covariance.base import Covariance, Scaled, Sum
from jsdssim.covariance.correlated import as_spatial
from jsdssim.covariance.families import Exponential, Gaussian, Matern
from jsdssim.covariance.spectral import BandLimited
from jsdssim.errors import InputError, UnsupportedError, warn_caller
from jsdssim.geometry import Sites, chord
from jsdssim.geometry.timing import DATING_ERRORS, LEAST_STEPS, Timing

_ONE_PLACE = 1e-6  # In degrees. Nearer than this, a rate's variance would drown in rounding.
_STEPS_PER_SCALE, _MOST_STEPS = 4, 64


class _InTime(Covariance):
    model: Covariance

    @property
    def in_time(self) -> bool:
        return True

    def __call__(self, angle: ArrayLike, lag: ArrayLike = 0.0) -> Array:
        """Covariance at a great-circle angle in degrees and a lag in time."""
        if not self.model.isotropic:
            raise self._not_isotropic()
        angle, lag = jnp.broadcast_arrays(as_floats("angle", angle), as_floats("lag", lag))
        zero = jnp.zeros_like(angle)
        return self.pair(Sites.at(zero, zero, time=zero), Sites.at(zero, angle, time=lag))


class Evolving(_InTime):
    """A field with the covariance `model` at every time, and a Matérn correlation in time.

    Parameters
    ----------
    model
        The covariance in space. A length that depends on the degree needs a spectral one.
    length
        The correlation time, in years if times are dates: one number, or one per degree of `model`.
    exponent
        The length at degree n is `length` · n^(-exponent), and at degree 0 `length`. A fit leaves
        the default, 0, alone unless `free` names it.
    smoothness
        0.5 is a Markov process, and 1.5 has a rate of change that is one. At 1.5 the correlation is
        (1 + x) e^(-x), with x = √3 lag / length. `engines.StateSpace` takes those two and 2.5.
    """

    length: Float[Array, "..."] = parameter(0)
    exponent: float | Float[Array, ""] = parameter()
    smoothness: float = setting()

    def __init__(
        self,
        model: Covariance,
        length: ArrayLike,
        exponent: ArrayLike | None = 0.0,
        smoothness: float = 1.5,
    ) -> None:
        self.model = _without_time(model)
        self.length = as_positive("length", durations_as_years(length), (0, 1))
        self.smoothness = as_smoothness(smoothness)
        given = as_floats("exponent", 0.0 if exponent is None else exponent, 0)
        is_plain = not isinstance(exponent, jax.Array) and not float(given)
        self.exponent = Held(0.0) if is_plain else given
        if self.by_degree:
            degrees = jax.eval_shape(degree_variance, model).size
            as_one_or_each("length", self.length, degrees, "degree, the tapered ones included")

    @property
    def by_degree(self) -> bool:
        """Whether each degree has its own length."""
        return not isinstance(self.exponent, Held) or self.length.ndim > 0

    def lengths(self, n_degrees: int) -> Float[Array, " degrees"]:
        """The correlation time of each degree from 0."""
        length = self.length[:n_degrees] if self.length.ndim else self.length
        return length * np.maximum(np.arange(n_degrees), 1.0) ** -self.exponent

    def pair(self, a: Sites, b: Sites) -> Array:
        lag = _lag(a, b)
        if not self.by_degree:
            in_space = self.model.pair(a.replace(time=None), b.replace(time=None))
            return in_space * matern(lag / self.length, self.smoothness)
        variance, cosine = degree_variance(self.model), 1 - chord(a.xyz, b.xyz) ** 2 / 2

        def add(state: tuple, degree: tuple) -> tuple[tuple, None]:
            (total, legendre, last), (n, share, length) = state, degree
            total += share * legendre * matern(lag / length, self.smoothness)
            return (total, ((2 * n + 1) * cosine * legendre - n * last) / (n + 1), legendre), None

        start = 0 * (cosine + lag), jnp.ones_like(cosine), jnp.zeros_like(cosine)
        degrees = jnp.arange(variance.size), variance, self.lengths(variance.size)
        return jax.lax.scan(jax.checkpoint(add), start, degrees)[0][0]

    @property
    def _has_rate(self) -> bool:
        return self.smoothness > 1

    @property
    def _shortest_time(self) -> float:
        if not self.by_degree:
            return float(self.length)
        variance = np.asarray(degree_variance(self.model))
        return float(
            np.asarray(self.lengths(variance.size))[variance >= 1e-4 * variance.max()].min()
        )


class Metric(_InTime):
    """`model` at the distance √(chord² + (speed · lag)²), so that time counts as a fourth axis.

    Parameters
    ----------
    model
        An `Exponential`, `Matern` or `Gaussian` model, which are valid in any number of dimensions;
        or one of those made `Anisotropic`.
    speed
        The distance in degrees that equals one unit of time.
    """

    model: Covariance
    speed: Float[Array, ""] = parameter(0)

    def __init__(self, model: Covariance, speed: ArrayLike) -> None:
        family = model.model if isinstance(model, Anisotropic) else model
        if not isinstance(family, Exponential | Matern | Gaussian):
            raise InputError(
                "Metric takes an Exponential, Matern or Gaussian model, which stay valid with time "
                f"as a fourth axis, not this {type(family).__name__}. For a sum, add one Metric "
                "for each term; for any other model, use Evolving."
            )
        self.model, self.speed = model, as_positive("speed", speed)

    def pair(self, a: Sites, b: Sites) -> Array:
        if isinstance(self.model, Anisotropic):
            apart = self.model._distance(a, b)
        else:
            apart = jnp.degrees(chord(a.xyz, b.xyz))
        moved, family = self.speed * _lag(a, b), self._family
        is_near = apart < _ONE_PLACE
        both = jnp.sqrt(jnp.where(is_near, 1.0, apart * apart + moved * moved))
        distance = jnp.where(is_near, moved, both)
        return family.variance * family.correlation(distance / family.scale)

    @property
    def _family(self) -> Any:
        return self.model.model if isinstance(self.model, Anisotropic) else self.model

    @property
    def _has_rate(self) -> bool:
        if isinstance(self._family, Matern):
            return not is_concrete(self._family.smoothness) or bool(self._family.smoothness > 1)
        return isinstance(self._family, Gaussian)

    @property
    def _shortest_time(self) -> float:
        return float(self._family.scale / self.speed)


class Dated(Covariance):
    """`model` as an engine sees it: also between rates, and means at `steps` times each."""

    model: Covariance
    steps: int = setting()

    @classmethod
    def of(cls, model: Covariance, timings: list[Timing]) -> "Dated":
        """With enough steps for the longest of these means."""
        longest = 0.0
        for timing in readable(timings) or ():
            if timing.interval is not None:
                longest = np.max(timing.interval * timing.sees_constant, initial=longest)
        if not longest or (known := readable(model)) is None:
            return cls(model, LEAST_STEPS)
        with jax.ensure_compile_time_eval():
            scales = longest / min(part._shortest_time for part in _parts_in_time(known))
        if _STEPS_PER_SCALE * scales > 2 * _MOST_STEPS:
            warn_caller(
                f"An interval spans {scales:.0f} of the prior's time scales, but its mean samples "
                f"only {_MOST_STEPS} times, which overstates its variance. Move the fastest part "
                "of the covariance into the noise of those data."
            )
        steps = LEAST_STEPS * math.ceil(_STEPS_PER_SCALE * scales / LEAST_STEPS)
        return cls(model, min(steps, _MOST_STEPS))

    @property
    def in_time(self) -> bool:
        return True

    def pair(self, a: Sites, b: Sites) -> Array:
        def measured(sites: Sites, function: Any) -> Array:
            if (timing := sites.timing) is None:
                return function(sites)
            plain = sites.replace(interval=None, derivative=None)
            return timing.measure(lambda time: function(plain.replace(time=time)), self.steps)

        return measured(a, lambda a: measured(b, lambda b: self.model.pair(a, b)))


@jax.jit
def dating_variance(model: Covariance, sites: Sites, error: Array) -> Array:
    """The mean square of what the field moves at each site within its dating error."""
    model, (sizes, weights) = model.prepared(), DATING_ERRORS
    moved = sites[None].replace(time=sites.time + sizes[:, None] * error)
    return 2 * jnp.maximum(model.pair(sites, sites) - weights @ model.pair(sites[None], moved), 0)


def require_rate(model: Covariance) -> None:
    """Raise unless the field has a derivative in time."""
    if not all(part._has_rate for part in _parts_in_time(model)):
        raise UnsupportedError(
            "This field is too rough in time to have a rate at an instant. Give its covariance a "
            "smoothness of 1.5 or more, or take the mean rate over an interval (interval=)."
        )


def _parts_in_time(model: Covariance) -> list[Any]:
    if isinstance(model, _InTime):
        return [model]
    return [part for member in model._members() for part in _parts_in_time(member)]


def degree_variance(model: Covariance) -> Float[Array, " degrees"]:
    """That of a spectral model, or of a sum or multiple of such."""
    match model:
        case BandLimited():
            return model.degree_variance
        case Scaled():
            return model.factor * degree_variance(model.model)
        case Sum():
            a, b = sorted(map(degree_variance, (model.first, model.second)), key=len)
            return b.at[: a.size].add(a)
    raise UnsupportedError(
        f"A length that depends on the degree needs a spectral model, not this "
        f"{type(model).__name__}. Convert it with Spectral(model.spectrum(max_degree))."
    )


def _without_time(model: Covariance) -> Covariance:
    if as_spatial(model).in_time:
        raise InputError("model must be a covariance in space alone, but it already has time.")
    return model


def _lag(a: Sites, b: Sites) -> Array:
    if a.time is None or b.time is None:
        return jnp.zeros(())
    # At zero this has the slope from one side, which gives a rate its variance.
    lag = a.time - b.time
    return jnp.where(lag >= 0, lag, -lag)
