"""Points on the unit sphere and the distances between them."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from numpy.polynomial import Chebyshev, Polynomial

from jsdssim._checks.arrays import array_module, constant, is_concrete, on_device
from jsdssim._checks.times import dates_as_years
from jsdssim.geometry.timing import Timing
from jsdssim.geometry.trees import search_tree

SAME_PLACE = 1e-12
"""Two unit vectors nearer than this are one point: (0, 180) and (0, -180) differ by 2e-16."""

OFF_NODE = -1
_ON_NODE = 1e-9  # Loose enough for node positions that were printed with eight decimals.


def unit_vectors(lat: ArrayLike, lon: ArrayLike) -> Float[Array, "... 3"]:
    """Cartesian unit vectors of latitudes and longitudes in degrees."""
    # NumPy keeps known positions readable during a trace, which the neighbour search needs.
    xp: Any = np if is_concrete(lat, lon) else jnp
    phi, lam = xp.broadcast_arrays(xp.radians(lat), xp.radians(lon))
    xyz = xp.stack([xp.cos(phi) * xp.cos(lam), xp.cos(phi) * xp.sin(lam), xp.sin(phi)], axis=-1)
    # Without the barrier, XLA would redo the sines and cosines for each pair that uses them.
    return constant(xyz) if xp is np else jax.lax.optimization_barrier(xyz)


def lat_lon(xyz: Float[Array, "... 3"]) -> tuple[Array, Array]:
    """Latitudes and longitudes (0 to 360) in degrees of Cartesian vectors."""
    x, y, z = xyz[..., 0], xyz[..., 1], xyz[..., 2]
    return jnp.degrees(jnp.arctan2(z, jnp.hypot(x, y))), jnp.degrees(jnp.arctan2(y, x)) % 360


def safe_sqrt(x: Array) -> Array:
    """Square root that is 0, with slope 0, at and below zero."""
    positive = x > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, x, 1.0)), 0.0)


def chord(a: Float[Array, "... 3"], b: Float[Array, "... 3"]) -> Float[Array, "..."]:
    """Straight distance between unit vectors, 0 to 2."""
    return safe_sqrt(_squared_chord(a, b))


def _squared_chord(a: Array, b: Array) -> Array:
    # Written out by component: XLA fuses this, but would store the operand of a sum over an axis.
    x, y, z = (a[..., i] - b[..., i] for i in range(3))
    return x * x + y * y + z * z


def _arc_series(middle: float, degree: int) -> np.ndarray:
    """The arc in degrees over the chord, for chord² up to twice `middle`, in powers of its
    distance from that: arcsin's series, economised."""
    taylor = [math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in range(3 * degree)]
    series = Polynomial(taylor)(Chebyshev([middle / 4, middle / 4]))
    powers: Any = series.cutdeg(degree).convert(kind=Polynomial).coef
    return np.degrees(powers / middle ** np.arange(degree + 1))


SHORT_CHORD = 0.5
_ARC_SERIES, _SHORT_SERIES = _arc_series(1, 20), _arc_series(SHORT_CHORD**2 / 2, 8)


def _polynomial(coefficients: np.ndarray, x: Array) -> Array:
    """By Estrin's scheme: in Horner's, each product waits for the last."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs, odd = zip(terms[::2], terms[1::2], strict=False), terms[len(terms) // 2 * 2 :]
        terms, x = [low + x * high for low, high in pairs] + odd, x * x
    return terms[0]


@jax.jit
def arc(a: Float[Array, "... 3"], b: Float[Array, "... 3"]) -> Float[Array, "..."]:
    """Great-circle angle in degrees between unit vectors, accurate also near 0 and 180."""
    # Unlike `arctan2`, a polynomial and one root make one vectorised loop on a CPU.
    near, far = _squared_chord(a, b), _squared_chord(a, -b)
    square, obtuse = jnp.minimum(near, far), near > far
    series = _polynomial(_ARC_SERIES, square - 1)
    return jnp.where(obtuse, 180.0, 0.0) + jnp.where(obtuse, -series, series) * safe_sqrt(square)


def short_arc(a: Float[Array, "... 3"], b: Float[Array, "... 3"]) -> Float[Array, "..."]:
    """`arc` in half the time, for chords up to `SHORT_CHORD`. It has no gradient at zero."""
    square = _squared_chord(a, b)
    return _polynomial(_SHORT_SERIES, square - SHORT_CHORD**2 / 2) * jnp.sqrt(square)


class Sites(eqx.Module):
    """An array of points at which a covariance is evaluated. Index it like an array.

    Attributes
    ----------
    xyz
        Unit vectors.
    node
        The number of the node of its layer's grid at each site, or -1 between nodes.
    layer
        The number of the layer of each site; 0 for a prior without layers.
    time
        The time of each site, or None for a prior without time.
    interval, derivative
        None unless some sites are means over a length of time, or rates. Only engines meet those.
    """

    xyz: Float[Array, "... 3"]
    node: Int[Array, "..."]
    layer: Int[Array, "..."]
    time: Float[Array, "..."] | None = None
    interval: Float[Array, "..."] | None = None
    derivative: Int[Array, "..."] | None = None

    @classmethod
    def at(cls, lat: ArrayLike, lon: ArrayLike, layer: int = 0, time: Any = None) -> "Sites":
        """Sites at positions in degrees that belong to no grid."""
        xyz = unit_vectors(lat, lon)
        shape = xyz.shape[:-1]
        if time is not None:
            time = dates_as_years(time)
            xp = array_module(time)
            time = on_device(xp.broadcast_to(xp.asarray(time, float), shape))
        return cls(xyz, constant(np.full(shape, OFF_NODE)), constant(np.full(shape, layer)), time)

    @classmethod
    def join(cls, *parts: "Sites") -> "Sites":
        """Concatenate 1-D arrays of sites."""
        places, timings = [part.when(None) for part in parts], [part.timing for part in parts]
        xp = array_module(places)
        joined = jax.tree.map(lambda *leaves: on_device(xp.concatenate(leaves)), *places)
        return joined if timings[0] is None else joined.when(Timing.join(timings))  # type: ignore[arg-type]

    @property
    def timing(self) -> Timing | None:
        """`time`, `interval` and `derivative` together."""
        return None if self.time is None else Timing(self.time, self.interval, self.derivative)

    def when(self, timing: Timing | None) -> "Sites":
        """The same places at other times."""
        names = "time", "interval", "derivative"
        return self.replace(**{name: getattr(timing, name, None) for name in names})

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of sites."""
        return self.node.shape

    @property
    def size(self) -> int:
        """The number of sites."""
        return self.node.size

    @property
    def lat(self) -> Array:
        """Latitudes in degrees."""
        return lat_lon(self.xyz)[0]

    @property
    def lon(self) -> Array:
        """Longitudes in degrees, from 0 to 360."""
        return lat_lon(self.xyz)[1]

    def replace(self, **changes: Any) -> "Sites":
        """These sites with some attributes changed, and all others kept."""
        return dataclasses.replace(self, **changes)

    def __getitem__(self, index: Any) -> "Sites":
        index = index if isinstance(index, tuple) else (index,)
        taken = jax.tree.map(lambda leaf: leaf[index], self.replace(xyz=None))
        return taken.replace(xyz=self.xyz[(*index, slice(None))])


def first_at_place(xyz: np.ndarray) -> np.ndarray:
    """For each unit vector, the number of the first one at the same point."""
    cells = np.round(xyz / (10 * SAME_PLACE)).astype(np.int64)
    _, first, group = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    return first[group.ravel()]


def node_at(nodes: Float[Array, "n 3"], xyz: Float[Array, "m 3"]) -> Int[Array, " m"]:
    """The number of the node at each of the points `xyz`, or -1 where there is none."""
    if is_concrete(nodes, xyz):
        tree = search_tree(nodes)
        distance, node = tree.query(xyz, distance_upper_bound=_ON_NODE)
        return constant(np.where(np.isfinite(distance), node, OFF_NODE))

    def search(place: Array) -> Array:
        distance = chord(nodes, place)
        return jnp.where(distance.min() < _ON_NODE, distance.argmin(), OFF_NODE)

    return jax.lax.map(search, xyz)


def take_sites(sites: Sites, numbers: np.ndarray) -> Sites:
    """`sites[numbers]` on the host, which compiles nothing."""
    return jax.tree.map(lambda leaf: constant(np.asarray(leaf)[numbers]), sites)
