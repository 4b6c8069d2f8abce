"""Sums of Matérn structures in one standard form, so that all of them share a compiled program."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jsdssim._checks.arrays import on_device
from jsdssim.covariance._matern import (
    LEAST_SQUARE,
    from_table,
    table_of,
    within_table,
)
from jsdssim.covariance.anisotropic import Anisotropic, squared_chords, stretch
from jsdssim.covariance.base import Covariance, Sum
from jsdssim.covariance.families import Matern, Nugget
from jsdssim.covariance.nonstationary import Modulated
from jsdssim.geometry import Sites
from jsdssim.geometry.sites import SAME_PLACE

_SLOTS = 4


class Structures(Covariance):
    """A nugget and `count` Matérn models of the chord, each stretched along an axis of its own.

    `tables` holds their covariances, with the nugget in the very first piece. `factors` take the
    square of a stretched chord to r².
    """

    count: Int[Array, ""]
    factors: Float[Array, " slots"]
    axes: Float[Array, "slots 3"]
    excesses: Float[Array, " slots"]
    tables: Float[Array, "slots pieces terms"]

    def pair(self, a: Sites, b: Sites) -> Array:
        def square_in(slot: Array, _: Array) -> Array:
            plain, stretched = squared_chords(a, b, self.axes[slot], self.excesses[slot])
            square = jnp.maximum(self.factors[slot] * stretched, 2 * LEAST_SQUARE)
            return within_table(jnp.where(plain < SAME_PLACE**2, 0.0, square))

        def add(table: Array, total: Array, square: Array) -> Array:
            return total + from_table(table, square)

        def with_slot(slot: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            # Two branches make two loops, of which the first takes vectors: thrice as fast as one.
            square = jax.lax.cond(slot < self.count, square_in, _kept, slot, state[1])
            table = self.tables[slot]
            return jax.lax.cond(slot < self.count, add, _kept, table, state[0], square), square

        zeros = jnp.zeros(jnp.broadcast_shapes(a.xyz.shape, b.xyz.shape)[:-1])
        return jax.lax.fori_loop(0, len(self.tables), with_slot, (zeros, zeros))[0]


def _kept(_: Array, same: Array, *rest: Array) -> Array:
    return same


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
    rows = [_numbers(term) for term in materns]
    *shapes, tables = map(np.array, zip(*rows, *rows[:1] * (-len(rows) % _SLOTS), strict=True))
    tables[0, 0, 0] += sum(float(term.variance) for term in nuggets)
    whole = Structures(*on_device((np.int32(len(rows)), *shapes, tables)))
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


def _numbers(term: Covariance) -> tuple:
    own, shape = _unstretched(term), (1.0, None, None)
    if isinstance(term, Anisotropic):
        shape = jax.device_get((term.ratio, term.azimuth, term.centre))
    axis, excess = stretch(np.float64(shape[0]), *shape[1:])
    table = float(own.variance) * table_of(float(own.smoothness))
    return np.radians(float(own.scale)) ** -2, axis, excess, table
