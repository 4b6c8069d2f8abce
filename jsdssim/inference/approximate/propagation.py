"""Expectation propagation (Minka 2001), for any `Likelihood`.

Each datum is replaced by a Gaussian pseudo-datum. In a sweep, each is matched again to what all
the others say of its latent value, the cavity, until the posterior settles.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jsdssim._checks.arrays import is_eager, readable
from jsdssim._runtime.compiling import iterate
from jsdssim.engines import Engine, Exact, Neighbourhood
from jsdssim.errors import UnsupportedError
from jsdssim.inference.gaussian.held_out import left_out
from jsdssim.inference.gaussian.kriging import krige
from jsdssim.inference.sampling.simulation import simulate
from jsdssim.likelihoods import Likelihood
from jsdssim.model import Observations, Prior

_FEW_DATA = 500  # So few are left out exactly in less time than another engine takes to compile.
_MOST_EXACT = 4000  # data, and nodes under integral data
_SHARE_OF_NEIGHBOURS = 0.4
_DRAWS, _MOST_LEVERAGE = 128, 0.95
LEAST_VARIANCE = 1e-12
_ASTRAY = np.log(1e4)


class PseudoData(NamedTuple):
    """Their values and variances, the posterior mean at each, and that mean's last move.

    The move is an rms, in posterior standard deviations.
    """

    values: Float[Array, " d"]
    variances: Float[Array, " d"]
    mean: Float[Array, " d"]
    moved: Any

    @classmethod
    def first(cls, values: Any, variances: Any) -> "PseudoData":
        return cls(values, variances, values * 0 + 1e30, np.array(np.inf))


class Cavity(NamedTuple):
    """What all other data say of each datum's latent value."""

    mean: Float[Array, " d"]
    variance: Float[Array, " d"]


class Terms(eqx.Module):
    """The likelihoods of several data sets, with their values. Only `active` data are matched."""

    likelihoods: tuple[Likelihood, ...]
    values: tuple[Float[Array, " _"], ...]
    active: Bool[Array, " d"]

    def each(self, *arrays: Any) -> list[tuple]:
        """For each set: its likelihood, its values, and its part of each array."""
        ends = np.cumsum([0, *map(len, self.values)])
        parts = map(slice, ends[:-1], ends[1:])
        return [
            (likelihood, values, *(array[own] for array in arrays))
            for likelihood, values, own in zip(self.likelihoods, self.values, parts, strict=True)
        ]


def propagate(
    terms: Terms,
    cavity_of: Callable[[PseudoData], Cavity],
    start: PseudoData,
    *,
    damping: float,
    most_sweeps: int,
    tolerance: float,
    on_host: bool,
) -> PseudoData:
    """All data are matched at once, so a sweep keeps the share `damping` of the old ones."""

    def sweep(now: PseudoData) -> PseudoData:
        cavity = cavity_of(now)
        match = _rematched if isinstance(cavity.mean, np.ndarray) else _compiled_rematched
        return match(terms, now, cavity, damping)

    return iterate(sweep, start, lambda now: now.moved > tolerance, most_sweeps, on_host)


def _rematched(terms: Terms, now: PseudoData, cavity: Cavity, damping: float) -> PseudoData:
    xp: Any = np if isinstance(cavity.mean, np.ndarray) else jnp
    active = terms.active
    centre, variance = xp.where(active, cavity.mean, 0.0), xp.where(active, cavity.variance, 1.0)
    each = (own._matched(*parts) for own, *parts in terms.each(centre, variance))
    each = [xp.stack(xp.broadcast_arrays(a, b, 1.0 * xp.asarray(c))) for a, b, c in each]  # type: ignore[assignment]
    precision, pull, found = xp.hstack(each)
    old = 1 / xp.where(active, now.variances, 1.0)
    # A first guess knows nothing of the field's units. Where it is out of scale, none of it stays.
    is_astray = xp.isinf(now.moved) & (abs(xp.log(variance * old)) > _ASTRAY)
    step, old_pull = xp.where(is_astray, 1, 1 - damping) * found, old * (now.values - centre)
    precision, pull = (1 - step) * old + step * precision, (1 - step) * old_pull + step * pull
    mean = centre + pull / (precision + 1 / variance)
    open_ = active & (is_astray | (variance * old > LEAST_VARIANCE))
    squares = xp.where(open_, (mean - now.mean) ** 2 * (precision + 1 / variance), 0.0)
    progress = mean, xp.sqrt(squares.sum() / xp.maximum(open_.sum(), 1))
    return PseudoData(
        xp.where(active, centre + pull / precision, now.values),
        xp.where(active, 1 / precision, now.variances),
        *(progress if xp is np else jax.lax.stop_gradient(progress)),
    )


_compiled_rematched = eqx.filter_jit(_rematched)


def for_cavities(engine: Engine, count: int) -> Engine:
    """A cavity need only be roughly right, and the cells bring what few neighbours leave out."""
    if isinstance(engine, Neighbourhood) and count > _MOST_EXACT:
        return Neighbourhood(max(round(engine.neighbours * _SHARE_OF_NEIGHBOURS), 1))
    return engine


def kriged_cavity(
    prior: Prior,
    sets: Sequence[Observations],
    rows: np.ndarray,
    now: PseudoData,
    engine: Engine,
    jitter: float,
) -> Cavity:
    """By leave-one-out kriging of `sets`, whose `rows` hold the pseudo-data.

    If this engine cannot do that, the next that can takes over, or else its own posterior serves.
    """
    count = sum(data.size for data in sets)
    is_many = count > _FEW_DATA
    for own in [engine] * (is_many or not engine.uses_quadrature) + [Neighbourhood(30)] * is_many:
        with contextlib.suppress(UnsupportedError):
            return _cavity(*left_out(prior, tuple(sets), np.arange(count), own, jitter), rows, now)
    n_nodes = prior._layout.size * any(data.operator.shape[1] for data in sets)
    is_plain = all(data.noise.ndim < 2 for data in sets) and is_eager(prior, sets)
    if max(count, n_nodes) <= _MOST_EXACT or not is_plain:
        with contextlib.suppress(*[UnsupportedError] * is_plain):
            found = left_out(prior, tuple(sets), np.arange(count), Exact(), jitter)
            return _cavity(*found, rows, now)
    return _cavity(*_left_out_by_leverage(prior, tuple(sets), engine, jitter), rows, now)


def _left_out_by_leverage(
    prior: Prior, sets: tuple[Observations, ...], engine: Engine, jitter: float
) -> tuple[Array, Array]:
    """From the posterior's mean and variance at each datum, the latter by draws for an operator.

    An error in that variance matters little: the mean stays, as in Laplace's method. The same draws
    serve each sweep, so that the sweeps settle.
    """
    posterior = krige(prior.without_table(), sets, engine, jitter)
    fields, errors, totals = None, [], []
    amplitudes = np.asarray(posterior.coefficients)
    start = amplitudes.size - sum(data._n_nuisance for data in sets)
    for data in sets:
        if data.timing is not None or not data.operator.shape[1]:
            mean, deviation = map(np.asarray, posterior.fitted(data))
        else:
            if fields is None:
                fields = simulate(jax.random.key(0), posterior, _DRAWS, _DRAWS)
            link: Any = prior.align(data.operator)  # type: ignore[arg-type]
            made = np.asarray(posterior._predict(link, jnp.vstack([posterior.mean, fields])))
            mean, deviation = made[0], np.sqrt(np.mean((made[1:] - made[0]) ** 2, axis=0))
        if data.nuisance is not None:
            mean = mean + data.nuisance @ amplitudes[start : (start := start + data._n_nuisance)]
        noise = np.asarray(data.noise_variance)
        rest = 1 - np.minimum(deviation**2 / noise.clip(1e-300), _MOST_LEVERAGE)
        errors.append((np.asarray(data.values) - mean) / rest)
        totals.append(noise / rest)
    return jnp.asarray(np.hstack(errors)), jnp.asarray(np.sqrt(np.hstack(totals)))


@jax.jit
def _cavity(errors: Array, deviations: Array, rows: Array, now: PseudoData) -> Cavity:
    total = deviations[rows] ** 2
    return Cavity(now.values - errors[rows], jnp.maximum(total - now.variances, 1e-14 * total))


def is_readable(*trees: Any) -> bool:
    """Whether values can be read on the host, as under `grad` but not under `jit`."""
    return readable((trees, jnp.zeros(()))) is not None
