"""The normal equations (I + Gᵀ R⁻¹ G) z = b for harmonic coefficients z of unit prior variance."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jsdssim._runtime.compiling import in_chunks
from jsdssim.engines import solver
from jsdssim.engines.iterative import determinant
from jsdssim.engines.iterative.preconditioners import (
    ByOrder,
    Factorise,
    Preconditioner,
    Whole,
    harmonics_in,
    inverse_factor,
)
from jsdssim.engines.iterative.spectrum import colour
from jsdssim.engines.iterative.synthesis import Synthesis
from jsdssim.engines.solver import Solved, dots

# More columns at once are no faster each, and leave the cache.
COLUMNS_AT_ONCE = 8
T = TypeVar("T")
_Values = TypeVar("_Values", Array, np.ndarray)


class Design(eqx.Module):
    """The map R^(-1/2) G from coefficients of unit variance to the whitened data of each set."""

    root: Float[Array, "degree layer layer"]
    syntheses: tuple[Synthesis, ...]
    whiteners: tuple[Float[Array, " n_data"] | Float[Array, "n_data n_data"], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one column of coefficients."""
        return len(self.root), len(self.root), 2, self.root.shape[1]

    @property
    def n_unknowns(self) -> int:
        return len(self.root) ** 2 * self.root.shape[1]

    @property
    def floats_per_column(self) -> int:
        terms = sum(term.floats_per_column for s in self.syntheses for term in s.terms)
        return terms + 10 * int(np.prod(self.shape))

    @property
    def products_per_column(self) -> int:
        return sum(term.products_per_column for s in self.syntheses for term in s.terms)

    def __call__(self, white: Array) -> list[Float[Array, "n_data k"]]:
        return self.from_coefficients(colour(self.root, white))

    def whiten(self, data: Sequence[Float[Array, "n_data k"]]) -> list[Float[Array, "n_data k"]]:
        return list(map(_times, self.whiteners, data))

    def adjoint(self, data: Sequence[Float[Array, "n_data k"]], k: int) -> Array:
        return colour(self.root.swapaxes(1, 2), self.to_coefficients(data, k))

    def from_coefficients(self, coefficients: Array) -> list[Float[Array, "n_data k"]]:
        """The whitened data of Schmidt coefficients."""
        return self.whiten([synthesis(coefficients) for synthesis in self.syntheses])

    def to_coefficients(self, data: Sequence[Float[Array, "n_data k"]], k: int) -> Array:
        """The adjoint of `from_coefficients`."""
        total = jnp.zeros((*self.shape, k))
        for synthesis, whitener, part in zip(self.syntheses, self.whiteners, data, strict=True):
            total += synthesis.adjoint(_times(whitener.T, part), self.shape)
        return total

    def information(self, white: Array) -> Array:
        """Gᵀ R⁻¹ G times the columns."""
        return self.adjoint(self(white), white.shape[-1])

    def by_order(self, factorise: Factorise = inverse_factor) -> ByOrder:
        pairs = zip(self.syntheses, self.whiteners, strict=True)
        terms = [(term, precision_of(whitener)) for s, whitener in pairs for term in s.terms]
        return ByOrder.of(terms, self.root, factorise)

    def whole(self, factorise: Factorise = inverse_factor) -> Whole:
        return Whole.of(self.information, self.shape, factorise)


class System(eqx.Module):
    """The equations with their preconditioner. A column that does not converge comes out as NaN.

    No eigenvalue is below 1. So a residual of length `tolerance` means that no linear function of
    z is further than `tolerance` posterior standard deviations from the solution's.
    """

    design: Design
    preconditioner: Preconditioner
    tolerance: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __call__(self, white: Array) -> Array:
        return white + self.design.information(white)

    def approximate_inverse(self, white: Array) -> Array:
        return self.preconditioner.transposed(self.preconditioner(white))

    def solve(self, right: Array) -> Solved:
        """Its value is differentiable, by way of the equations and not of the steps."""
        fixed, known = jax.lax.stop_gradient((self, right))
        inverse, max_steps = fixed.approximate_inverse, self.max_steps
        found = solver.conjugate_gradients(fixed, inverse, known, self.tolerance, max_steps)
        value = solver.differentiable(found.value, self, inverse, right, max_steps)
        return found._replace(value=jnp.where(found.converged, value, jnp.nan))

    def perturbations(self, keys: Key[Array, " k"]) -> Array:
        """Right-hand sides with the system as their covariance. Solutions have its inverse."""
        shapes = [self.design.shape, *((s.size,) for s in self.design.syntheses)]

        def draw(key: Array) -> list[Array]:
            return list(map(jax.random.normal, jax.random.split(key, len(shapes)), shapes))

        white, *errors = jax.vmap(draw, out_axes=-1)(keys)
        return white * _is_harmonic(self.design.shape) + self.design.adjoint(errors, keys.size)

    def log_determinant(self, n_probes: int) -> Float[Array, " probes"]:
        """One estimate per probe. They are all exact if the preconditioner is the system."""
        known = jnp.full(n_probes, self.preconditioner.log_determinant)
        if isinstance(self.preconditioner, Whole):
            return known
        fixed, shape = jax.lax.stop_gradient(self), self.design.shape

        def remainder(x: Array) -> Array:
            return fixed.preconditioner(fixed(fixed.preconditioner.transposed(x)))

        def quadratic_form(x: Array) -> Array:
            white = self.preconditioner.transposed(x)
            return sum((dots(part, part) for part in self.design(white)), dots(white, white))

        def of_probes(keys: Array) -> Array:
            signs = jax.vmap(lambda key: jax.random.rademacher(key, shape, float), out_axes=-1)
            samples = determinant.sample(
                remainder, signs(keys) * _is_harmonic(shape), self.max_steps
            )
            return jnp.where(samples.converged, samples.estimates(quadratic_form), jnp.nan)

        return known + in_groups(of_probes, jax.random.split(jax.random.key(0), n_probes))


def _times(whitener: Array, data: Array) -> Array:
    return whitener[:, None] * data if whitener.ndim == 1 else whitener @ data


def precision_of(whitener: _Values) -> _Values:
    """The diagonal of the inverse noise covariance."""
    return whitener**2 if whitener.ndim == 1 else (whitener**2).sum(axis=0)


def _is_harmonic(shape: tuple[int, ...]) -> np.ndarray:
    used = np.zeros((*shape, 1), bool)
    used.flat[harmonics_in(shape)] = True
    return used


def in_groups(function: Callable[..., T], columns: object) -> T:
    """`function(columns)`, a few at a time. Columns lie along the last axis of every array."""

    def moved(tree: Any, source: int, destination: int) -> Any:
        return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), tree)

    if jax.tree.leaves(columns)[0].shape[-1] <= COLUMNS_AT_ONCE:
        return function(columns)
    rows = moved(columns, -1, 0)
    return moved(
        in_chunks(lambda x: moved(function(moved(x, 0, -1)), -1, 0), rows, COLUMNS_AT_ONCE), 0, -1
    )
