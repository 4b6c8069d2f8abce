"""Sums of Matérn structures in one standard form, so that all of them share a compiled program."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import constant
from jsdssim.covariance._matern import LEAST_SQUARE, from_table, table_of, within_table
from jsdssim.covariance.anisotropic import Anisotropic, squared_chords, stretch
from jsdssim.covariance.base import Covariance, Sum
from jsdssim.covariance.families import Matern, Nugget
from jsdssim.covariance.nonstationary import Modulated
from jsdssim.geometry import Sites
from jsdssim.geometry.sites import SAME_PLACE

_SLOTS = 4


class Structures(Covariance):
    """A nugget and Matérn models of the chord, each stretched along an axis of its own.

    A row of `metrics` holds the axis and the excess of `stretch`, and then the factor from the
    squared chord to r², which is zero in a slot that is not used. `tables` holds the covariances,
    with the nugget in the very first piece.
    """

    metrics: Float[Array, "slots 5"]
    tables: Float[Array, "slots pieces terms"]

    def pair(self, a: Sites, b: Sites) -> Array:
        def with_slot(state: tuple[Array, Array], slot: tuple[Array, Array]) -> tuple:
            (total, last), (metric, table) = state, slot

            def scaled(_: Array) -> Array:
                *axis, excess, factor = metric
                plain, stretched = squared_chords(a, b, axis, excess)
                square = jnp.maximum(factor * stretched, 2 * LEAST_SQUARE)
                return within_table(jnp.where(plain < SAME_PLACE**2, 0.0, square))

            def added(total: Array) -> Array:
                return total + from_table(table, square)

            # Two branches make two loops, of which the first takes vectors: twice as fast as one.
            square = jax.lax.cond(is_used := metric[-1] > 0, scaled, lambda same: same, last)
            return (jax.lax.cond(is_used, added, lambda same: same, total), square), None

        zeros = jnp.zeros(jnp.broadcast_shapes(a.xyz.shape, b.xyz.shape)[:-1])
        return jax.lax.scan(with_slot, (zeros, zeros), (self.metrics, self.tables))[0][0]


def in_standard_form(model: Covariance) -> Covariance:
    """An equal model, for one whose numbers are known. It has no gradient in those of `model`."""
    if type(model) is Modulated:
        return eqx.tree_at(lambda own: own.model, model, in_standard_form(model.model))
    terms = list(_terms(model))
    nuggets = [term for term in terms if type(term) is Nugget]
    materns = [term for term in terms if _is_structure(term)]
    if not materns:
        return model if len(terms) == 1 else reduce(Sum, map(in_standard_form, terms))
    others = [term for term in terms if not (type(term) is Nugget or _is_structure(term))]
    metrics, tables = (
        np.array([*own, *[0 * own[0]] * (-len(own) % _SLOTS)])
        for own in zip(*map(_numbers, materns), strict=True)
    )
    tables[0, 0, 0] += sum(float(term.variance) for term in nuggets)
    whole: Covariance = Structures(constant(metrics), constant(tables))
    return reduce(Sum, map(in_standard_form, others), whole)


def _terms(model: Covariance) -> Iterator[Any]:
    if type(model) is Sum:
        yield from _terms(model.first)
        yield from _terms(model.second)
    else:
        yield model


def _unstretched(term: Covariance) -> Any:
    return term.model if type(term) is Anisotropic else term


def _is_structure(term: Covariance) -> bool:
    own = _unstretched(term)
    is_tabled = type(own) is Matern and isinstance(own.smoothness, float)
    return is_tabled and own.distance == "chord" and own.smoothness < np.inf


def _numbers(term: Covariance) -> tuple[np.ndarray, np.ndarray]:
    own, shape = _unstretched(term), (1.0, None, None)
    if isinstance(term, Anisotropic):
        shape = jax.device_get((term.ratio, term.azimuth, term.centre))
    axis, excess = stretch(np.float64(shape[0]), *shape[1:])
    table = float(own.variance) * table_of(float(own.smoothness))
    return np.r_[axis, excess, np.radians(float(own.scale)) ** -2], table
