"""The posterior of a `PatternPrior`."""

from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jsdssim.engines import Engine
from jsdssim.engines.base import NoCovarianceError
from jsdssim.errors import ConvergenceError, InputError, UnsupportedError
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.interpolation import Interpolator
from jsdssim.inference.posterior import Posterior
from jsdssim.model import Points
from jsdssim.patterns.canvas import damping, interpolation
from jsdssim.patterns.data_fit import Constraint
from jsdssim.patterns.diffusion import draw_remainder
from jsdssim.patterns.network import Surroundings
from jsdssim.patterns.prior import PatternPrior
from jsdssim.patterns.stencil import Stencil, Weights

_MOMENT_REALIZATIONS = 32
_FLOATS_PER_NODE = 400


class PatternPosterior(Posterior):
    """The posterior of a `PatternPrior`: the kriging mean, plus a remainder that a network draws.

    `mean` and `variance` are those of a fixed ensemble of 32 realizations, which is drawn on first
    use. `prior` is the trained prior.

    Attributes
    ----------
    gaussian
        The posterior of `prior.gaussian`, whose mean the realizations are built on.
    """

    prior: PatternPrior
    gaussian: Posterior
    _stencil: Stencil
    _kriged: Float[Array, " n"]  # On the canvas, in standard deviations of the image.
    _setting: Float[Array, "s n"]
    _constraints: tuple[Constraint, ...]
    _to_grid: Weights
    _classes: Float[Array, " k"] | None

    @property
    def engine(self) -> Engine:
        return self.gaussian.engine

    @property
    def mean(self) -> Float[Array, " n"]:
        return self._ensemble.mean(axis=0)

    @property
    def variance(self) -> Float[Array, " n"]:
        return self._ensemble.var(axis=0, ddof=1)

    @property
    def _ensemble(self) -> Float[Array, "r n"]:
        return self._remembered("ensemble", lambda: _fixed_ensemble(self))

    @property
    def covariance(self) -> NoReturn:
        raise _only_gaussian("covariance")

    @property
    def coefficients(self) -> NoReturn:
        raise _only_gaussian("coefficients")

    @property
    def coefficient_covariance(self) -> NoReturn:
        raise _only_gaussian("coefficient_covariance")

    def _moments_at(self, places: Points) -> tuple[Array, Array]:
        """Kriging at the points, plus the remainders of the fixed ensemble, interpolated."""
        mean, variance = self.gaussian._moments_at(places)
        rows = interpolation(Interpolator(self.prior.grid), host_vectors(*places.positions))
        share = damping(np.sqrt(variance), rows, np.asarray(self.gaussian.deviation))
        remainders = share[:, None] * (rows @ np.asarray(self._ensemble - self.gaussian.mean).T)
        return mean + remainders.mean(axis=1), jnp.asarray(remainders.var(axis=1, ddof=1))

    @property
    def _has_path(self) -> bool:
        return False

    def plan(self, route: Array) -> Array:
        return route[:1]

    def realize(self, plan: Array, keys: Key[Array, " r"]) -> Float[Array, "r n"]:
        network, steps = self.prior.network, self.prior.sampling_steps
        assert network is not None
        around = Surroundings(self._stencil(self._kriged), self._setting)
        fixed = network, self._stencil, around, self._constraints, steps
        remainders = jax.lax.map(lambda key: draw_remainder(key, *fixed), keys)
        fields = self.gaussian.mean + network.scale * self._to_grid(remainders.T).T
        if (codes := self._classes) is None:
            return fields
        nearest = codes[jnp.searchsorted((codes[1:] + codes[:-1]) / 2, fields)]
        return jnp.where(jnp.isfinite(fields), nearest, jnp.nan)

    def kriging_moments(self, plan: Array, values: Array) -> tuple[Array, Array]:
        raise UnsupportedError(
            "A PatternPrior's realizations are not kriged step by step, so they cannot be "
            "replayed. Replay those of posterior.gaussian."
        )

    @property
    def floats_per_plan(self) -> int:
        return 1

    @property
    def floats_per_realization(self) -> int:
        return _FLOATS_PER_NODE * self.size

    def failure(self) -> InputError:
        return ConvergenceError(
            "The network gave a field that is not finite, so the data are far from anything in the "
            "training image. Check that both are in the same units."
        )


def _only_gaussian(name: str) -> InputError:
    return NoCovarianceError(
        f"The posterior of a PatternPrior has no {name}. That of kriging with the image's "
        f"covariance is posterior.gaussian.{name}."
    )


@eqx.filter_jit
def _fixed_ensemble(posterior: PatternPosterior) -> Array:
    keys = jax.random.split(jax.random.key(0), _MOMENT_REALIZATIONS)
    return posterior.realize(jnp.zeros(1, np.int32), keys)
