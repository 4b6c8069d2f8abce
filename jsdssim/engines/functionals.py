"""What data measure, in terms of harmonics."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jsdssim._checks.arrays import is_concrete
from jsdssim.errors import UnsupportedError
from jsdssim.geometry import Grid, Sites
from jsdssim.operators.base import Operator, Subset
from jsdssim.operators.combinations import Sum
from jsdssim.operators.layers import Blind, Stack
from jsdssim.operators.potential import Component, PotentialField
from jsdssim.operators.weighting import Weighted

_HEIGHT_BINS = 64


class Functional(NamedTuple):
    """Data that are one component of one layer's field, at some points.

    Degree n reaches a datum times `weight * gain[n] * height ** -(n + 2)`, where `height` is the
    datum's radius over the lowest one's.
    """

    component: Component
    layer: int
    lat: Float[np.ndarray, " n_data"]
    lon: Float[np.ndarray, " n_data"]
    height: Float[np.ndarray, " n_data"]
    weight: Float[np.ndarray, " n_data"]
    gain: Float[np.ndarray, " degree"]

    def take(self, rows: Int[np.ndarray, " k"]) -> "Functional":
        lat, lon, height, weight = (x[rows] for x in (self.lat, self.lon, self.height, self.weight))
        return self._replace(lat=lat, lon=lon, height=height, weight=weight)


def of_sites(sites: Sites, max_degree: int) -> list[Functional]:
    """The field itself at 1-D sites."""
    _require_known(sites)
    x, y, z = np.asarray(sites.xyz).T
    lat, lon = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    layers, ones = np.asarray(sites.layer), np.ones(lat.size)
    return [
        Functional("value", layer, lat, lon, ones, 1.0 * (layers == layer), np.ones(max_degree + 1))
        for layer in np.unique(layers).tolist()
    ]


def of_operator(operator: Operator, max_degree: int, layer: int = 0) -> list[Functional]:
    """Functionals that sum to the operator's data, or an error that says why there are none."""
    match operator:
        case Stack():
            each = (of_operator(part, max_degree, i) for i, part in enumerate(operator.parts))
            return [functional for found in each for functional in found]
        case Sum():
            return [r for part in operator.parts for r in of_operator(part, max_degree, layer)]
        case Blind():
            return []
        case Subset():
            _require_known(operator.kept)
            kept = np.asarray(operator.kept)
            return [found.take(kept) for found in of_operator(operator.whole, max_degree, layer)]
        case Weighted():
            _require_known(operator.factor)
            inner = of_operator(operator.operator, max_degree, layer)
            return [r._replace(weight=r.weight * np.asarray(operator.factor)) for r in inner]
        case PotentialField():
            return _of_potential_field(operator, max_degree, layer)
    raise UnsupportedError(
        "The iterative engine takes point data, and data from operators.magnetic, "
        f"gravity_potential and gravity_attraction, but not from a {type(operator).__name__} "
        "operator. Use the exact or the neighbourhood engine."
    )


def _of_potential_field(operator: PotentialField, max_degree: int, layer: int) -> list[Functional]:
    _require_known(operator)
    if not operator.grid.is_global:
        raise UnsupportedError(
            "The iterative engine takes magnetic and gravity data as those of sources on the whole "
            "sphere, but this grid covers only a region. Use a global grid, or another engine."
        )
    lat, lon, radius = (np.asarray(x) for x in (operator.lat, operator.lon, operator.radius))
    n, lowest = np.arange(max_degree + 1), radius.min()
    decay = (float(operator.grid.radius) / lowest) ** (n + 2.0)
    parts = jax.tree.map(np.asarray, operator).components(n)
    return [
        Functional(component, layer, lat, lon, radius / lowest, weight, gain * decay)
        for component, weight, gain in parts
    ]


def _require_known(geometry: object) -> None:
    if not is_concrete(geometry):
        raise UnsupportedError(
            "The iterative engine sorts the data on the host, so their positions, radii and "
            "weights, and the grid, cannot be traced. Build the operator outside jit, vmap and "
            "grad and close over it, or use the exact engine."
        )


def layers_of(operator: Operator) -> list[tuple[Grid | None, int]]:
    """The grid of the sources in each of an operator's layers, if any, and its number of nodes."""
    match operator:
        case Stack():
            return [layer for part in operator.parts for layer in layers_of(part)]
        case Sum():
            return layers_of(operator.parts[0])
        case Subset():
            return layers_of(operator.whole)
        case Weighted():
            return layers_of(operator.operator)
    return [(operator.grid if isinstance(operator, PotentialField) else None, operator.shape[1])]


def sensitivity(functional: Functional) -> Float[np.ndarray, " degree"]:
    """The variance of a datum of unit weight at the lowest radius, per unit of degree variance."""
    n = np.arange(functional.gain.size)
    return functional.gain**2 * (1 if functional.component == "value" else n * (n + 1) / 2)


def reach(functional: Functional, precision: np.ndarray) -> Float[np.ndarray, " degree"]:
    """The squared signal-to-noise ratio, summed over the data, per unit of degree variance."""
    level = np.log(functional.height)
    step = max(level.max(), 1e-9) / _HEIGHT_BINS
    mass = np.bincount((level / step).astype(int), precision * functional.weight**2)
    decay = np.exp(-2 * np.outer(np.arange(functional.gain.size) + 2, step * np.arange(mass.size)))
    return sensitivity(functional) * (decay @ mass)
