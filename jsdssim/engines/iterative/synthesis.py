"""From harmonic coefficients to data and back, without a matrix.

One matrix product per order gives Fourier coefficients on rings, one more gives values on a mesh,
and `Tiles` interpolates those. The mesh covers only the region of the data. Each function of
radius, for each layer, is a channel of it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jsdssim._checks.arrays import constant
from jsdssim._runtime.host import require_host_memory
from jsdssim.engines.functionals import Functional, reach
from jsdssim.engines.iterative import accuracy, rings
from jsdssim.engines.iterative.kernel import Kernel
from jsdssim.engines.iterative.spectrum import with_degree
from jsdssim.engines.iterative.tiles import Tiles, Tiling, first_cells

_OVERSAMPLING = (1.3, 1.6, 2.0, 2.5, 3.2)


class Term(eqx.Module):
    """One component of the layers' fields, at the points of some of a data set's rows.

    Attributes
    ----------
    gains
        What each channel takes of each degree of each layer.
    table, waves
        The harmonics along the mesh's meridians and rings, divided by the kernel's damping.
    colatitudes
        Of each slot of the tiles, in radians.
    errors
        The sum of squares that it misses, in noise variances, per unit of degree variance.
    """

    gains: Float[Array, "degree channel layer"]
    table: Float[Array, "order ring degree"]
    waves: Float[Array, "meridian order*2"]
    tiles: Tiles
    colatitudes: Float[Array, "chunks slots"]
    errors: Float[Array, "all_degrees layer"]
    component: rings.Component = eqx.field(static=True)

    @property
    def max_degree(self) -> int:
        return len(self.gains) - 1

    @property
    def products_per_column(self) -> int:
        """Roughly how many multiplications one column takes."""
        n_orders, n_rings, _ = self.table.shape
        transforms = 2 * n_orders * n_rings * (len(self.waves) + n_orders)
        return (transforms + self.tiles.along.size * self.tiles.along.shape[2]) * self.gains.shape[
            1
        ]

    @property
    def floats_per_column(self) -> int:
        """Roughly how many numbers one column keeps in memory on its way."""
        n_orders, n_rings, _ = self.table.shape
        on_rings = (len(self.waves) + 4 * n_orders) * n_rings * self.gains.shape[1]
        return on_rings + self.tiles.rows.size + self.tiles.slots.size

    def __call__(self, coefficients: Array) -> Float[Array, "n_data k"]:
        n_orders, n_rings, _ = self.table.shape
        own = with_degree(coefficients, self.max_degree)
        layers = range(self.gains.shape[2])
        first, *rest = (self.gains[:, None, :, i, None] * own[:, :, :, None, i] for i in layers)
        fourier = self.table @ sum(rest, first).reshape(n_orders, n_orders, -1)
        fourier = fourier.reshape(n_orders, n_rings, 2, -1).swapaxes(1, 2)
        mesh = self.waves @ fourier.reshape(2 * n_orders, -1)
        return self.tiles.interpolate(mesh.reshape(*self.tiles.mesh_shape, -1))

    def adjoint(self, data: Float[Array, "n_data k"], max_degree: int) -> Array:
        n_orders, n_rings, _ = self.table.shape
        fourier = self.waves.T @ self.tiles.spread(data).reshape(len(self.waves), -1)
        fourier = fourier.reshape(n_orders, 2, n_rings, -1).swapaxes(1, 2)
        sums = jnp.einsum("mrn,mrk->mnk", self.table, fourier.reshape(n_orders, n_rings, -1))
        sums = sums.reshape(n_orders, n_orders, 2, -1, 1, data.shape[1])
        channels = range(self.gains.shape[1])
        first, *rest = (self.gains[:, None, i, :, None] * sums[:, :, :, i] for i in channels)
        return with_degree(sum(rest, first), max_degree)


class Synthesis(eqx.Module):
    """The data of one data set as a linear map of the coefficients."""

    terms: tuple[Term, ...]
    determined: Float[Array, ""]
    size: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        functionals: Sequence[Functional],
        variance: Float[np.ndarray, "degree layer"],
        precision: Float[np.ndarray, " n_data"],
        tolerance: float,
        observed: float = 0.0,
    ) -> "Synthesis":
        """Fine enough for fields with this spectrum, and data with these inverse noise variances.

        `observed` is the data's sum of squares over their noise, which counts if it is larger.
        """
        functionals = [functional for functional in functionals if functional.weight.any()]
        if not functionals:
            return cls((), constant(1.0), precision.size)
        reaches = np.array([reach(functional, precision) for functional in functionals])
        signals = reaches * variance.T[[functional.layer for functional in functionals]]
        determined = accuracy.determined(functionals, signals.sum(axis=0))
        share = signals.sum() / observed if observed > signals.sum() > 0 else 1.0
        allowed = accuracy.allowed_error(signals, tolerance**2 * determined * share)
        groups: dict[int, list[int]] = {}
        for i, functional in enumerate(functionals):
            first = next(
                j for j, other in enumerate(functionals) if _share_a_mesh(functional, other)
            )
            groups.setdefault(first, []).append(i)
        terms = (
            _term([functionals[i] for i in group], reaches[group], variance, precision, allowed)
            for group in groups.values()
        )
        return cls(tuple(terms), constant(determined), precision.size)

    @classmethod
    def to_rounding(
        cls, functionals: Sequence[Functional], size: int, n_layers: int
    ) -> "Synthesis":
        """Right to about 1e-9 of what fields with a flat spectrum give."""
        flat = np.ones((functionals[0].gain.size if functionals else 1, n_layers))
        return cls.of(
            functionals, accuracy.assumed_variance(functionals, flat, 1e7), np.ones(size), 0.01
        )

    def error(self, variance: Float[Array, "degree layer"]) -> Float[Array, ""]:
        """About the most that its approximations move an estimate, in standard deviations (rms)."""
        squares = sum((jnp.vdot(term.errors, variance) for term in self.terms), jnp.zeros(()))
        return jnp.sqrt(squares / self.determined)

    def __call__(self, coefficients: Array) -> Float[Array, "n_data k"]:
        nothing = jnp.zeros((self.size, coefficients.shape[-1]))
        return sum((term(coefficients) for term in self.terms), nothing)

    def adjoint(self, data: Float[Array, "n_data k"], shape: tuple[int, ...]) -> Array:
        """The transposed map, onto coefficients of a shape that lacks the last axis."""
        nothing = jnp.zeros((*shape, data.shape[1]))
        return sum((term.adjoint(data, shape[0] - 1) for term in self.terms), nothing)


def _share_a_mesh(a: Functional, b: Functional) -> bool:
    same_places = np.array_equal(a.lat, b.lat) and np.array_equal(a.lon, b.lon)
    return a.component == b.component and same_places


def _term(
    functionals: Sequence[Functional],
    reaches: Float[np.ndarray, "functional degree"],
    variance: np.ndarray,
    precision: np.ndarray,
    allowed: float,
) -> Term:
    n_data, component = precision.size, functionals[0].component
    rows = np.flatnonzero(np.any([functional.weight != 0 for functional in functionals], axis=0))
    layers = np.eye(variance.shape[1])[[functional.layer for functional in functionals]]
    signals = reaches * (layers @ variance.T)
    degree = min(max(accuracy.last_degree(s, allowed) for s in signals), len(variance) - 1)
    require_host_memory(
        8 * (degree + 1) ** 3,
        f"The iterative engine's tables up to degree {degree}, which these data see,",
        "End the prior's spectrum at a lower degree, or use another engine.",
    )
    channels = []
    for functional in functionals:
        kept = functional.take(rows)._replace(gain=functional.gain[: degree + 1])
        own = variance[:, functional.layer]
        channels.append(accuracy.radial_channels(kept, own, precision[rows], allowed))
    gains = [part.gains[..., None] * layer for part, layer in zip(channels, layers, strict=True)]
    factors = np.hstack([part.factors for part in channels])

    angles = np.radians([_unbroken(kept.lon), 90 - kept.lat])
    power = signals.sum(axis=0)[: degree + 1]
    meshes = (_Mesh.of(angles, ratio, power, allowed * len(functionals)) for ratio in _OVERSAMPLING)
    mesh = min(meshes, key=lambda mesh: mesh.cost)
    places = angles / mesh.step - mesh.origin[:, None]
    tiles = Tiles.of(places, factors, rows, n_data, mesh.kernel, mesh.tiling)

    m = np.arange(degree + 1)
    boost = 1 / mesh.kernel.damping(m * mesh.step)
    lon, colatitudes = (
        (start + np.arange(count)) * mesh.step
        for start, count in zip(mesh.origin, tiles.mesh_shape, strict=True)
    )
    cos, sin = np.cos(np.outer(lon, m)) * boost, np.sin(np.outer(lon, m)) * boost
    waves = np.stack([-m * sin, m * cos] if component == "phi" else [cos, sin], axis=2)
    resampling = rings.resampling(component, degree, colatitudes, boost)
    errors = reaches.copy()
    errors[:, m] = errors[:, m] * mesh.kernel.aliasing(m * mesh.step) + [c.errors for c in channels]
    return Term(
        constant(np.concatenate(gains, axis=1)),
        rings.ring_table(resampling, rings.base_table(degree)),
        constant(waves.reshape(lon.size, -1)),
        tiles,
        constant(np.radians(90 - functionals[0].lat)[np.asarray(tiles.rows)]),
        constant(errors.T @ layers),
        component,
    )


def _unbroken(lon: np.ndarray) -> np.ndarray:
    """The longitudes in the turn that starts after their widest gap."""
    occupied = np.flatnonzero(np.bincount((lon % 360).astype(int)))
    start = occupied[np.diff(occupied, prepend=occupied[-1] - 360).argmax()]
    return start + (lon - start) % 360


class _Mesh(NamedTuple):
    """Samples `step` radians apart that start `origin` steps from longitude and colatitude 0."""

    step: float
    origin: Int[np.ndarray, " 2"]
    kernel: Kernel
    tiling: Tiling
    cost: float

    @classmethod
    def of(
        cls, angles: np.ndarray, oversampling: float, power: np.ndarray, allowed: float
    ) -> "_Mesh":
        step = np.pi / (oversampling * power.size)
        kernel = Kernel.narrowest(np.arange(power.size) * step, power, allowed)
        cells = first_cells(angles / step, kernel.width)
        origin = cells.min(axis=1)
        tiling = Tiling.cheapest(cells - origin[:, None], kernel.width)
        n_meridians, n_rings = cells.max(axis=1) - origin + kernel.width
        transforms = 2 * power.size * n_rings * (n_meridians + 2 * power.size)
        return cls(step, origin, kernel, tiling, tiling.cost + transforms)
