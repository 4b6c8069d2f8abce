"""How far sums over the nodes are from the integrals that data are, in units of their noise."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_fields, constant, is_concrete, readable
from jsdssim._runtime.compiling import eagerly, in_chunks, quick_jit
from jsdssim.engines import functionals
from jsdssim.engines.iterative import Iterative
from jsdssim.engines.problem import IntegralData, KrigingProblem, compiled_variance
from jsdssim.engines.spectra import known_spectrum, last_degrees
from jsdssim.errors import UnsupportedError, warn_caller
from jsdssim.geometry import Grid
from jsdssim.geometry.sites import take_sites
from jsdssim.harmonics.coefficients import packed, unpacked
from jsdssim.harmonics.legendre import columns
from jsdssim.harmonics.transforms import analysed, on_grid
from jsdssim.operators import Operator
from jsdssim.operators.layers import Blind, parts_of

# In these terms, errors are bounds on the rms shift of what the data determine, in its standard
# deviations. The shift at the nodes is about a third of that.
NEGLIGIBLE, _WARNED = 0.1, 0.5
_BEYOND, _MOST_DEGREE = 12, 120
_DIRECT_TERMS = 3e8
_ROWS, _FLOATS, _DRAWS = 64, 2**22, 4


def _seen(problem: KrigingProblem, data: IntegralData) -> list[tuple[int, Operator, Grid]]:
    """Each layer that these data see through a harmonic form, with its operator and grid."""
    parts = parts_of(data.operator)
    if len(parts) != len(problem.grid.grids):
        return []
    each = enumerate(zip(parts, problem.grid.grids, strict=True))
    return [
        (i, x, grid) for i, (x, grid) in each if not isinstance(x, Blind) and x.has_harmonic_form
    ]


def has_form(problem: KrigingProblem) -> bool:
    """Whether any of the data have a harmonic form."""
    return any(_seen(problem, data) for data in problem.integral)


def resolves(problem: KrigingProblem, degrees: tuple[int, ...]) -> bool:
    """Whether the grids hold these last degrees, in the layers that harmonic forms see."""
    seen = (own for data in problem.integral for own in _seen(problem, data))
    return all(degrees[layer] <= grid.max_degree for layer, _, grid in seen)


def holds_prior(problem: KrigingProblem) -> bool:
    """Whether the prior's spectrum ends within the degrees of those grids."""
    degrees = last_degrees(problem.covariance)
    return degrees is not None and resolves(problem, degrees)


def typical_variance(problem: KrigingProblem) -> float:
    """The largest prior variance among a few nodes."""
    some = take_sites(problem.nodes, np.linspace(0, problem.nodes.size - 1, 16).astype(int))
    return float(np.max(eagerly(compiled_variance, problem.covariance, some)))


def error_of(problem: KrigingProblem) -> float:
    """The error that the quadrature makes of fields from the prior; 0 if it cannot be known.

    Degrees past the grid's count by what they add to the data. Their aliasing into lower degrees
    does not: that the nodes are the sources is a model, and no error.
    """
    if not is_concrete(problem.grid):
        return 0.0
    squares, prior = 0.0, readable(dataclasses.replace(problem, points=None, integral=()))
    for data in problem.integral:
        known = readable(data)
        if known is not None and np.all(np.asarray(known.noise.variance) > 0):
            squares += sum(_squared_error(prior, known, *own) for own in _seen(problem, known))
    return squares**0.5


def warn_if_coarse(problem: KrigingProblem, is_used: bool) -> None:
    """`is_used` says whether the engine solves by the quadrature."""
    if not has_form(problem) or (not is_used and holds_prior(problem)):
        return
    if (error := error_of(problem)) <= _WARNED:
        return
    effect = (
        f"That can move the mean by up to {error:.2g} standard deviations."
        if is_used
        else "The solution is in harmonics, and right, but data made from its fields will be off."
    )
    warn_caller(
        "The grid is too coarse for data this precise: sums over its nodes miss the data's "
        f"integrals by more than their noise allows. {effect} Use a finer Grid.gauss_legendre, or "
        "a spectral covariance that ends within the grid's degree."
    )


def _squared_error(
    prior: KrigingProblem | None, data: IntegralData, layer: int, operator: Operator, grid: Grid
) -> float:
    resolved, precision = grid.max_degree, 1 / np.asarray(data.noise.variance)
    last = min(resolved + _BEYOND, _MOST_DEGREE)
    determined, spectrum = min(data.size, (resolved + 1) ** 2), _spectrum(prior, layer, last)
    observed = precision @ np.asarray(data.columns)[:, -1] ** 2
    if (
        grid.kind == "gauss_legendre"
        and (reach := _reach(operator, precision, resolved)) is not None
    ):
        # This rule is exact up to its degree, so a bound on the rest often settles it.
        variance = 1e3 * observed / reach.sum() if spectrum is None else spectrum.sum()
        if 3 * variance * reach[resolved + 1 :].sum() < determined * (NEGLIGIBLE / 3) ** 2:
            return 0.0
    count = min(data.size, _ROWS, max(_FLOATS // grid.size, 4))
    random = np.random.default_rng(0)
    rows, degree = random.choice(data.size, count, replace=False), columns(last)[1]
    shape = np.arange(last + 1) <= resolved if spectrum is None else spectrum
    draws = np.sqrt(shape[degree]) * random.normal(size=(_DRAWS, degree.size))
    true, summed = map(
        np.asarray, eagerly(_both, operator, grid, rows, draws, draws * (degree <= resolved))
    )
    missed, signal = (np.mean(precision[rows] * x**2) for x in (true - summed, true))
    # Without a known spectrum, a flat one that is as strong as the data stands for it.
    total = missed * data.size if spectrum is not None else observed * missed / max(signal, 1e-300)
    return float(total / determined)


def _spectrum(problem: KrigingProblem | None, layer: int, last: int) -> np.ndarray | None:
    """A covariance that has none counts as flat up to the grid's degree."""
    if problem is None:
        return None
    if (found := known_spectrum(problem.covariance, last)) is not None:
        return found[:, layer].clip(0)
    count = min(problem.grid.grids[layer].max_degree, last) + 1
    return typical_variance(problem) / count * (np.arange(last + 1) < count)


def _reach(operator: Operator, precision: np.ndarray, resolved: int) -> np.ndarray | None:
    try:
        found = functionals.of_operator(operator, 2 * resolved + _BEYOND)
    except UnsupportedError:
        return None
    return np.sum([functionals.reach(own, precision) for own in found], axis=0)


@quick_jit
def _both(operator: Operator, grid: Grid, rows: Array, whole: Array, resolved: Array) -> tuple:
    true = operator.harmonic_rows(rows, round(whole.shape[1] ** 0.5) - 1)
    assert true is not None
    return whole @ true.T, on_grid(grid, unpacked(resolved)) @ operator.rows(rows).T


def predict(operator: Operator, fields: ArrayLike) -> Float[Array, "... n_data"]:
    """As `operator(fields)`, but by the harmonics that the grid resolves where it can."""
    fields = as_fields("fields", fields, operator.shape[1])
    parts = parts_of(operator)
    ends, total = np.cumsum([part.shape[1] for part in parts]), []
    for part, own in zip(parts, jnp.split(fields, ends[:-1], axis=-1), strict=True):
        grid = next((grid for grid, _ in part._built_on()), None)
        if grid is None or not part.has_harmonic_form:
            total.append(part(own))
        elif part.shape[0] * (grid.max_degree + 1) ** 2 > _DIRECT_TERMS and is_concrete(part):
            total.append(Iterative().predict(part, own))
        else:
            total.append(_by_harmonics(part, eagerly(_coefficients, grid, own)))
    return sum(total[1:], total[0])


def _coefficients(grid: Grid, fields: Array) -> Array:
    """Without the last degrees, if those hold only rounding, as they do of a dipole."""
    found = _analysed(grid, fields)
    if not is_concrete(found):
        return found
    sizes = abs(np.asarray(found)).reshape(-1, found.shape[-1])
    held = np.flatnonzero((sizes > 1e-13 * sizes.max(axis=1, keepdims=True)).any(axis=0))
    last = max(math.isqrt(held.max(initial=0)), 1)
    return (
        found if 2 * last > grid.max_degree else constant(np.asarray(found)[..., : (last + 1) ** 2])
    )


@quick_jit
def _analysed(grid: Grid, fields: Array) -> Array:
    return packed(analysed(grid, fields, grid.max_degree))


@quick_jit
def _by_harmonics(operator: Operator, coefficients: Array) -> Array:
    max_degree = math.isqrt(coefficients.shape[-1]) - 1

    def of(index: Array) -> Array:
        return jnp.einsum("kh,...h->k...", operator.harmonic_rows(index, max_degree), coefficients)

    rows = jnp.arange(operator.shape[0])
    return jnp.moveaxis(in_chunks(of, rows, _FLOATS // coefficients.shape[-1]), 0, -1)
