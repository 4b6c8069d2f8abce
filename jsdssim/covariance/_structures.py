"""Sums of Matérn structures in one standard form, so that all of them share a compiled program."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import on_device
from jsdssim.covariance._matern import CLOSED_FORMS, from_table, table_of
from jsdssim.covariance.anisotropic import Anisotropic, stretch, stretched_lag
from jsdssim.covariance.base import Covariance, Sum
from jsdssim.covariance.families import Matern, Nugget, snapped
from jsdssim.covariance.nonstationary import Modulated
from jsdssim.geometry import Sites

_SLOTS = 4


class Structures(Covariance):
    """A nugget and Matérn models of the chord, each stretched along an axis of its own.

    Their smoothness is in `tables`, and those of no variance only fill the slots.
    """

    nugget: Nugget
    variances: Float[Array, " slots"]
    scales: Float[Array, " slots"]
    axes: Float[Array, "slots 3"]
    excesses: Float[Array, " slots"]
    tables: Float[Array, "slots pieces terms"]

    def pair(self, a: Sites, b: Sites) -> Array:
        def add(total: Array, slot: Array) -> Array:
            lag = snapped(stretched_lag(a, b, self.axes[slot], self.excesses[slot]))
            correlation = from_table(self.tables[slot], lag / self.scales[slot])
            return total + self.variances[slot] * correlation

        def if_filled(slot: Array, total: Array) -> Array:
            return jax.lax.cond(self.variances[slot] > 0, add, lambda same, _: same, total, slot)

        return jax.lax.fori_loop(0, len(self.variances), if_filled, self.nugget.pair(a, b))


def in_standard_form(model: Covariance) -> Covariance:
    """An equal model, for one whose numbers are known. It has no gradient in those of `model`.

    A sum of closed forms stays as it is, since those are faster than a table.
    """
    if type(model) is Modulated:
        return eqx.tree_at(lambda own: own.model, model, in_standard_form(model.model))
    terms = list(_terms(model))
    nuggets = [term for term in terms if type(term) is Nugget]
    materns = [term for term in terms if _is_structure(term)]
    if all(_unstretched(term).smoothness in CLOSED_FORMS for term in materns):
        return model if len(terms) == 1 else reduce(Sum, map(in_standard_form, terms))
    others = [term for term in terms if not (type(term) is Nugget or _is_structure(term))]
    rows = [_numbers(term) for term in materns]
    rows += [(0.0, *rows[0][1:])] * (-len(rows) % _SLOTS)
    nugget = Nugget(sum(float(term.variance) for term in nuggets))
    whole = Structures(nugget, *on_device([np.array(column) for column in zip(*rows, strict=True)]))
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
    return float(own.variance), float(own.scale), axis, excess, table_of(float(own.smoothness))
