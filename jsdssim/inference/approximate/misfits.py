"""One data set that is non-linear or heavy-tailed, and the linear Gaussian set that is nearest.

A `state` is what the field and the nuisance terms make of the data before any function is applied:
the results of the linear operators, then the nuisance that is added to the data themselves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Bool, Float

from jsdssim._checks.arrays import constant, is_concrete
from jsdssim._runtime.compiling import quick_jit
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry.timing import Timing
from jsdssim.inference.gaussian.dates import with_dating_noise
from jsdssim.model import Observations, Prior
from jsdssim.noise import Correlated, Independent, Noise, StudentT
from jsdssim.operators import NonLinear, Operator

State = Float[Array, " state"]


class Quadratic(NamedTuple):
    """Gaussian noise and residuals with the slope and about the curvature of the true misfit."""

    residual: Float[Array, " n"]
    noise: Noise


class Misfit(eqx.Module):
    """The negative log likelihood of `data` as a function of their state.

    Attributes
    ----------
    parts
        The linear operators; none for point data.
    offset, shift
        Known additions to the state and to the residuals, which perturb one realization.
    """

    data: Observations
    parts: tuple[Operator, ...]
    offset: Array
    shift: Array
    number: int = eqx.field(static=True)

    @classmethod
    def of(cls, prior: Prior, data: Observations, number: int) -> "Misfit":
        data = with_dating_noise(prior, data)
        if data.noise_model.has_exact:
            raise UnsupportedError(
                f"Data set {number} is non-linear, and some of its data have no noise. Give each "
                "some: an iteration cannot meet them exactly."
            )
        link, zero = data.operator._with_parts(prior.align), constant(0.0)
        return cls(data._with(operator=link), link._linear_parts, zero, zero, number)

    @property
    def function(self) -> NonLinear | None:
        return self.data.operator if isinstance(self.data.operator, NonLinear) else None

    @property
    def timing(self) -> Timing | None:
        """That of each row of `parts`."""
        return self.data.timing and self.data.timing[self.data.operator._datum_of_rows]

    @property
    def n_terms(self) -> int:
        return sum(columns.shape[1] for columns in self._nuisance() if columns is not None)

    def _nuisance(self) -> tuple[Array | None, Array | None]:
        return self.data.nuisance, None if self.function is None else self.function.nuisance

    @quick_jit
    def state(self, seen: list[Array], amplitudes: Array) -> State:
        """From what each part sees of a field, and the amplitudes of this set's nuisance terms."""
        outer, within = self._nuisance()
        inner, count = jnp.concatenate(seen), 0 if outer is None else outer.shape[1]
        added = jnp.zeros(self.data.size) if outer is None else outer @ amplitudes[:count]
        inner = inner if within is None else inner + within @ amplitudes[count:]
        return jnp.concatenate([inner, added]) + self.offset

    def inner(self, state: State) -> Array:
        return state[: -self.data.size]

    def defined(self, state: State) -> Bool[Array, " n"]:
        if self.function is None:
            return jnp.ones(self.data.size, bool)
        return self.function._defined(self.inner(state))

    def predicted(self, state: State) -> Float[Array, " n"]:
        inner = self.inner(state)
        made = inner if self.function is None else self.function.of_inner(inner)
        return made + state[-self.data.size :]

    def residual(self, state: State) -> Float[Array, " n"]:
        difference = jnp.subtract if self.function is None else self.function.difference
        return difference(self.data.values, self.predicted(state)) + self.shift

    def tangent(self, state: State) -> Callable[[State], Array]:
        """The change in the data from a small one in the state."""
        linear, defined = jax.linearize(self.predicted, state)[1], self.defined(state)
        return lambda change: jnp.where(defined, linear(change), 0.0)

    def loss(self, residual: Array, tempering: Array) -> Float[Array, ""]:
        """Up to a constant, for noise that is `tempering` times as large."""
        if (shape := self.data.likelihood) is not None:
            return -shape.log_density(residual / (tempering * self.data.noise), 0 * residual).sum()
        return jnp.sum(self.data.noise_model.whiten(residual[:, None] / tempering) ** 2) / 2

    def quadratic(self, state: State, tempering: Any = 1.0, damping: Any = 0.0) -> Quadratic:
        """With a `damping` of 1 it lies above the misfit, as in reweighted least squares."""
        residual = jnp.where(self.defined(state), self.residual(state), 0.0)
        shape, noise = self.data.likelihood, self.data.noise_model
        if shape is None:
            kind = Independent if noise.is_independent else Correlated
            return Quadratic(residual, kind(tempering**2 * jax.tree.leaves(noise)[0]))
        scale = tempering * self.data.noise
        offset, variance = shape.pseudo_data(residual / scale, 0 * residual, damping)
        return Quadratic(scale * offset, Independent(scale**2 * variance))

    def linearised(self, state: State, tempering: Any = None, damping: Any = None) -> Observations:
        """Linear data with Gaussian noise, whose misfit is the quadratic."""
        values, noise, nuisance, slopes = _linearised(self, state, tempering, damping)
        link = self.data.operator if self.function is None else self.function.along(slopes)
        return self.data._with(
            operator=link, values=values, noise=noise, nuisance=nuisance, likelihood=None
        )

    @quick_jit
    def weights(self, state: State) -> Float[Array, " n"]:
        tails = self.data.heavy_tails
        return jnp.ones(self.data.size) if tails is None else tails.weight(self.residual(state))

    @quick_jit
    def log_ratio(self, state: State) -> Float[Array, ""]:
        """The log likelihood less that of the linearised data."""
        tails: StudentT | None = self.data.heavy_tails
        if tails is None:
            return jnp.zeros(())
        residual, noise = self.quadratic(state)
        gaussian = norm.logpdf(residual, 0, jnp.sqrt(noise.variance))
        return jnp.sum(tails.log_density(self.residual(state)) - gaussian)

    def require_defined(self, state: State, number: int, where: str) -> None:
        if self.function is None or not is_concrete(self, state):
            return
        if (undefined := ~np.asarray(is_defined(self, state))).any():
            raise InputError(
                f"{undefined.sum():,} non-linear data (first, row {undefined.argmax()} of data set "
                f"{number}) are undefined or have no derivative {where}. "
                f"{self.function._undefined} Give the prior a mean at which they have one, such as "
                "an axial dipole, or give Observations such a field as start=."
            )


is_defined = quick_jit(Misfit.defined)


@quick_jit
def _linearised(misfit: Misfit, state: State, tempering: Any, damping: Any) -> tuple:
    residual, noise = misfit.quadratic(state, *(() if tempering is None else (tempering, damping)))
    tangent, (nuisance, within) = misfit.tangent(state), misfit._nuisance()
    if within is not None:
        padded = jnp.pad(within, ((0, misfit.data.size), (0, 0)))
        columns = jax.vmap(tangent, 1, 1)(padded)
        nuisance = columns if nuisance is None else jnp.hstack([nuisance, columns])
    slopes = None if misfit.function is None else misfit.function.slopes(misfit.inner(state))
    given = jnp.sqrt(noise.variance) if noise.is_independent else noise.matrix()
    return tangent(state - misfit.offset) + residual, given, nuisance, slopes


def nuisance_at(prior: Prior, data: Observations, field: ArrayLike) -> np.ndarray:
    """The data's response to each of their nuisance terms, near one field."""
    if isinstance(data.operator, NonLinear) and data.operator.nuisance is not None:
        misfit = Misfit.of(prior, data, 0)
        seen = [part(field) for part in misfit.parts]
        data = misfit.linearised(misfit.state(seen, constant(np.zeros(misfit.n_terms))))
    return np.zeros((data.size, 0)) if data.nuisance is None else np.asarray(data.nuisance)
