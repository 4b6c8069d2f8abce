"""From a Gaussian problem to its normal equations."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import constant, is_concrete, is_eager, readable
from jsdssim._runtime.compiling import quick_jit
from jsdssim._runtime.host import require_host_memory
from jsdssim.engines import functionals
from jsdssim.engines.iterative import accuracy
from jsdssim.engines.iterative.synthesis import Synthesis
from jsdssim.engines.iterative.system import Design, System, precision_of
from jsdssim.engines.problem import IntegralData, KrigingProblem, PointData
from jsdssim.engines.spectra import cross_spectrum, spectral_root
from jsdssim.errors import UnsupportedError
from jsdssim.noise import Noise
from jsdssim.operators.base import warn_if_aliased

Preconditioning = Literal["auto", "by_order", "whole"]

# The whole system takes one product per unknown. With few, that is less than a few draws take.
_ALWAYS_WHOLE, _CHEAP_WHOLE, _MOST_WHOLE = 700, 3000, 6000
_CHEAP_PRODUCTS = 1e10
_WORST_TRACED_ERROR = 0.1  # in standard deviations


class Settings(NamedTuple):
    """As in `Iterative`."""

    tolerance: float
    max_steps: int
    preconditioner: Preconditioning
    signal_to_noise: float


class Assembled(eqx.Module):
    """The equations of the degrees that the data see, and the prior's root for all that matter."""

    system: System
    root: Float[Array, "degree layer layer"]


def assemble(problem: KrigingProblem, settings: Settings) -> Assembled:
    design, root = design_of(problem, settings)
    _warn_if_unresolved(problem, root)
    return Assembled(_preconditioned(design, settings), root)


def design_of(problem: KrigingProblem, settings: Settings) -> tuple[Design, Array]:
    """The data as a map of the coefficients, and the prior's root."""
    with jax.ensure_compile_time_eval():
        root, variance = _root_and_variance(problem.covariance)
        whiteners = tuple(_whitener(data.noise) for data in problem.sets)
        known_variance = _value_of(variance)
    tolerance = settings.tolerance / max(len(problem.sets), 1) ** 0.5
    shape = np.full(variance.shape, np.nan) if known_variance is None else known_variance
    syntheses = []
    too_coarse: Array | bool = False
    for data, whitener in zip(problem.sets, whiteners, strict=True):
        found, known_whitener = _functionals(data, len(root) - 1), _value_of(whitener)
        if known_variance is not None and known_whitener is not None:
            precision, columns = precision_of(known_whitener), _value_of(data.columns)
            observed = 0.0 if columns is None else precision @ columns[:, -1] ** 2
            syntheses.append(Synthesis.of(found, known_variance, precision, tolerance, observed))
        else:
            assumed = accuracy.assumed_variance(found, shape, settings.signal_to_noise)
            syntheses.append(Synthesis.of(found, assumed, np.ones(data.size), tolerance))
            error = syntheses[-1].error(variance * precision_of(whitener).mean())
            too_coarse |= error > max(_WORST_TRACED_ERROR, 10 * tolerance)
    seen = max((term.max_degree for s in syntheses for term in s.terms), default=0)
    last = len(root) - 1
    if known_variance is not None:
        # The unseen degrees keep their variance, so it is a floor under the posterior's.
        allowed = settings.tolerance**2 * known_variance[seen + 1 :].sum(axis=0)
        last = max(seen, *map(accuracy.last_degree, known_variance.T, allowed))
    if too_coarse is not False:
        root = jnp.where(too_coarse, jnp.nan, root)
    return Design(root[: seen + 1], tuple(syntheses), whiteners), root[: last + 1]


def _warn_if_unresolved(problem: KrigingProblem, root: Array) -> None:
    """The solution has no aliasing, but its values at too few nodes would not predict the data."""
    known = _value_of(root)
    for data in problem.integral if known is not None else ():
        assert known is not None
        grids = (grid for grid, _ in functionals.layers_of(data.operator))
        if any(grid and known[grid.max_degree + 1 :, i].any() for i, grid in enumerate(grids)):
            warn_if_aliased(data.operator)


@quick_jit
def _root_and_variance(covariance: object) -> tuple[Array, Array]:
    spectrum = cross_spectrum(covariance)  # type: ignore[arg-type]
    return spectral_root(spectrum), jnp.diagonal(spectrum, axis1=1, axis2=2)


def _value_of(array: Array) -> np.ndarray | None:
    """Its value on the host. `grad` alone leaves that readable, but `jit` and `vmap` do not."""
    known = readable(array)
    return None if known is None else np.asarray(known)


def _functionals(data: PointData | IntegralData, max_degree: int) -> list[functionals.Functional]:
    if isinstance(data, PointData):
        return functionals.of_sites(data.sites, max_degree)
    return functionals.of_operator(data.operator, max_degree)


def _whitener(noise: Noise) -> Array:
    """R^(-1/2), or its diagonal. A matrix is factorised here, once, and not at every step."""
    if not noise.has_exact:
        if noise.is_independent and is_concrete(noise):
            return constant(np.asarray(noise.variance) ** -0.5)
        if noise.is_independent:
            return jax.lax.rsqrt(noise.variance)
        whitener = noise.whiten(jnp.eye(noise.variance.size))
        if not is_concrete(whitener) or np.isfinite(whitener).all():
            return whitener
    raise UnsupportedError(
        "The iterative engine cannot take exact data, or a singular noise matrix. Give every datum "
        "some noise of its own, or use another engine."
    )


def _preconditioned(design: Design, settings: Settings) -> System:
    choice, size = settings.preconditioner, design.n_unknowns
    cheap = size <= _CHEAP_WHOLE and size * design.products_per_column <= _CHEAP_PRODUCTS
    if choice == "by_order" or (choice == "auto" and size > _ALWAYS_WHOLE and not cheap):
        system = System(design, _by_order(design), settings.tolerance, settings.max_steps)
        can_tell = is_eager(system)
        if choice == "by_order" or size > _MOST_WHOLE or not can_tell:
            return system
        # Past so many steps, some dozens of draws would take longer than the whole system does.
        hasty = System(design, system.preconditioner, settings.tolerance, max(size // 40, 50))
        if _converges(hasty):
            return system
    require_host_memory(
        5 * size**2,
        f"The whole system of {size:,} coefficients",
        'Use Iterative(preconditioner="by_order").',
    )
    return System(design, _whole(design), settings.tolerance, settings.max_steps)


_by_order, _whole = eqx.filter_jit(Design.by_order), eqx.filter_jit(Design.whole)


@eqx.filter_jit
def _converges(system: System) -> Array:
    keys = jax.random.split(jax.random.key(0), 1)
    return system.solve(system.perturbations(keys)).converged.all()
