"""The additive terms of a covariance in time, and the metric by which each finds its neighbours.

One term may be slow and short, and another fast and wide, so no one metric would serve both.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import array_module, on_device
from jsdssim._runtime.compiling import eagerly, quick_jit
from jsdssim.covariance import (
    Anisotropic,
    Coregional,
    Covariance,
    Evolving,
    Independent,
    Modulated,
    Nugget,
    Scaled,
    Sum,
)
from jsdssim.covariance.time import Dated
from jsdssim.engines.neighbourhood.search import positions_of
from jsdssim.engines.problem import KrigingProblem
from jsdssim.geometry import Sites

_ANGLES = 2.0 ** np.arange(-20, 1.5, 0.25)  # In radians.
_LAGS = 2.0 ** np.arange(-30, 10, 0.25)  # In spans of all the times.
_RISE = 0.3  # The share of its sill at which a variogram in space is matched with that in time.
_RATE_APART = 1e-9
_BETWEEN = 8


class Metrics(eqx.Module):
    """For each term, the radians that one unit of time counts as, and whether it changes at all."""

    speeds: Float[Array, " terms"]
    changes: Array
    origin: Float[Array, ""]

    @classmethod
    def of(cls, problem: KrigingProblem) -> "Metrics":
        sites = problem.nodes if problem.points is None else problem.points.sites
        xp = array_module(sites)
        times, place = xp.asarray(sites.time), xp.asarray(sites.xyz)[0]
        given = on_device((place, times.min(), times.max() - times.min()))
        return eagerly(_metrics, problem.covariance, len(problem.grid.grids), *given)

    def searched(self, problem: KrigingProblem, sites: Sites) -> Float[Array, "n metrics dims"]:
        """The positions in the metrics of the terms that need neighbours, and in one between.

        That one finds the neighbours' own series, which tell their share of a far slower term.
        """
        xp = array_module(self)
        speeds = xp.asarray(self.speeds)[_searching(problem.covariance)]
        fastest = speeds.max()
        between = xp.where(speeds.min() * _BETWEEN**2 < fastest, fastest / _BETWEEN, fastest)
        return _positions(problem, sites, xp.append(speeds, between), self.origin)

    def of_each(self, problem: KrigingProblem, sites: Sites) -> list[Float[Array, "n dims"]]:
        """Positions at which each term has one value: a constant term's have no time."""
        positions = _positions(problem, sites, self.speeds, self.origin)
        xp = array_module(self, positions)
        kept = xp.asarray(self.changes)[:, None] | (np.arange(positions.shape[-1]) != 3)
        return on_device(list(xp.moveaxis(xp.asarray(positions) * kept, 1, 0)))


def _positions(
    problem: KrigingProblem, sites: Sites, speeds: Any, origin: Any
) -> Float[Array, "n metrics dims"]:
    """The axes are three of space, time, one that parts means and rates, and any layers'."""
    xp = array_module(speeds, origin, sites, problem.nodes)
    place, speeds = xp.asarray(positions_of(problem, sites))[:, None], xp.asarray(speeds)
    moved = (xp.asarray(sites.time) - xp.asarray(origin))[:, None] * speeds
    kind = 0 * moved
    if sites.interval is not None:
        kind += xp.asarray(sites.interval)[:, None] * speeds / 4
    if sites.derivative is not None:
        kind += xp.asarray(sites.derivative)[:, None] * _RATE_APART
    place = xp.broadcast_to(place, (*moved.shape, place.shape[-1]))
    axes = place[..., :3], moved[..., None], kind[..., None], place[..., 3:]
    return on_device(xp.concatenate(axes, axis=-1))


def in_metrics(model: Covariance, sites: Sites) -> np.ndarray:
    """Known sites of one layer, in the metrics of the terms that need neighbours."""
    xyz, time = np.asarray(sites.xyz), np.asarray(sites.time)
    metrics = _metrics(model, 1, *on_device((xyz[0], np.array(time.min()), np.array(np.ptp(time)))))
    speeds = np.asarray(metrics.speeds)[_searching(model)]
    return np.stack([np.c_[xyz, speed * (time - time.min())] for speed in speeds], axis=1)


class _OfPart(Covariance):
    """A term of the part of a stack that has the layers from `first` to before `stop`."""

    model: Covariance
    first: int = eqx.field(static=True)
    stop: int = eqx.field(static=True)

    def pair(self, a: Sites, b: Sites) -> Array:
        inside = [(s.layer >= self.first) & (s.layer < self.stop) for s in (a, b)]
        own = (
            s.replace(node=s.node * kept, layer=(s.layer - self.first) * kept)
            for s, kept in zip((a, b), inside, strict=True)
        )
        return jnp.where(inside[0] & inside[1], self.model.pair(*own), 0.0)


def terms_of(model: Covariance) -> list[Covariance]:
    """Covariances that sum to `model`."""
    match model:
        case Sum():
            return [*terms_of(model.first), *terms_of(model.second)]
        case Independent():
            firsts = [model.owners.index(i) for i in range(len(model.parts))]
            ends = zip(model.parts, firsts, [*firsts[1:], model.n_layers], strict=True)
            return [_OfPart(term, a, b) for part, a, b in ends for term in terms_of(part)]
        case Dated() | Scaled() | Modulated() | Anisotropic() | Coregional() | Evolving():
            if len(inner := terms_of(model.model)) > 1 and not getattr(model, "by_degree", False):
                return [eqx.tree_at(lambda outer: outer.model, model, term) for term in inner]
    return [model]


def is_nugget(term: Any) -> bool:
    """Whether a term has no covariance between any two places, dates or layers."""
    if isinstance(term, Dated | Scaled | Modulated | Anisotropic | _OfPart):
        return is_nugget(term.model)
    return isinstance(term, Nugget)


def is_separable(term: Any) -> bool:
    """Whether a term is one in space times one in time, where near sites screen far ones less."""
    if isinstance(term, Dated | Scaled | Modulated | Anisotropic | _OfPart):
        return is_separable(term.model)
    return isinstance(term, Evolving) and not is_nugget(term.model)


def _searching(model: Covariance) -> np.ndarray:
    """The numbers of the terms that need neighbours; at least one."""
    numbers = [i for i, term in enumerate(terms_of(model)) if not is_nugget(term)]
    return np.array(numbers or [0])


def width_of(model: Covariance, k: int) -> int:
    """How many neighbours a site has among data: from k for one metric to 2 k at most."""
    if any(map(is_separable, terms_of(model))):
        return 2 * k
    return k * min(1 + _searching(model).size, 4) // 2


@quick_jit
def _metrics(model: Covariance, n_layers: int, place: Array, origin: Array, span: Array) -> Metrics:
    """From each term's variograms at one place, so that any covariance has a metric."""
    span = jnp.where(span > 0, span, 1.0)
    aside = jnp.cross(place, jnp.eye(3)[abs(place).argmin()])
    angles = np.r_[0, _ANGLES, 0 * _LAGS][:, None]
    xyz = np.cos(angles) * place + np.sin(angles) * aside / jnp.linalg.norm(aside)
    time = origin + span * np.r_[0, 0 * _ANGLES, _LAGS]
    layer = jnp.arange(n_layers)[:, None] + np.zeros(time.size, int)
    ladder = Sites(xyz + 0 * layer[..., None], 0 * layer, layer, time + 0 * layer)

    def reach(variogram: Array, steps: np.ndarray) -> Array:
        sill = variogram.max(axis=1, keepdims=True)
        first = jnp.asarray(steps)[(variogram >= _RISE * sill).argmax(axis=1)]
        return jnp.where(sill[:, 0] > 0, first, steps[-1])

    speeds, changes = [], []
    for term in terms_of(model):
        shared = term.prepared().pair(ladder[:, :1], ladder) + 0.0 * layer
        variogram = abs(shared[:, :1] - shared[:, 1:])
        variogram *= variogram > 1e-14 * shared[:, :1]
        in_space, in_time = jnp.split(variogram, [_ANGLES.size], axis=1)
        moves = in_time.any(axis=1)
        ratio = jnp.max(moves * reach(in_space, _ANGLES) / reach(in_time, _LAGS))
        # Few values, so that a fit seldom changes the neighbours.
        speeds.append(jnp.exp2(jnp.round(jnp.log2(jnp.maximum(ratio, _ANGLES[0])))) / span)
        changes.append(moves.any())
    return Metrics(jnp.stack(speeds), jnp.stack(changes), origin)
