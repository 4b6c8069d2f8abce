"""An unknown part of the mean, which the data determine."""

import copy
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim import harmonics
from jsdssim._checks.arrays import array_module, as_count, as_floats, constant
from jsdssim._checks.parameters import as_pytree
from jsdssim.geometry import Grid
from jsdssim.model.drift import Covariate, Drift, DriftInTime
from jsdssim.model.patterns import PlaceFunction, reads_time

_SMALL_REGION = 0.5  # as a chord
_MOST_LOCAL_DEGREE = 10


class Trend(eqx.Module):
    """Patterns whose amplitudes are unknown, with a flat prior: universal kriging.

    Parameters
    ----------
    patterns
        Fields of shape `(p, n_nodes)`, or a function from `lat` and `lon` in degrees to an array
        of shape `(p, n_places)`. Longitudes run as the grid's do. Point data between the nodes
        need a function.
    """

    patterns: Array | PlaceFunction
    # In place of the flat prior, one under which each independent pattern has this rms.
    _spread: float | None = eqx.field(static=True, default=None)

    def __init__(self, patterns: ArrayLike | PlaceFunction) -> None:
        self._spread = None
        self.patterns = (
            as_pytree(patterns)
            if callable(patterns)
            else as_floats("The trend's patterns", patterns, (1, 2))
        )

    @classmethod
    def constant(cls) -> "Trend":
        """An unknown constant mean: ordinary kriging."""
        return cls(_Constant())

    @classmethod
    def harmonics(cls, max_degree: int) -> "Trend":
        """All Schmidt harmonics from degree 0 to `max_degree`, ordered as in `harmonics.basis`."""
        return cls(_Harmonics(as_count("max_degree", max_degree, least=0)))

    @classmethod
    def drift(cls, *covariates: Covariate) -> "Trend":
        """An unknown constant, and a multiple of each covariate: kriging with an external drift.

        A covariate is a `geometry.Raster`, a `model.Tabulated`, a `model.Plane`, or any JAX
        function of `lat` and `lon` in degrees. For a prior in time it may also be a `model.Cycle`,
        a `model.Elapsed`, or a function that takes `time` too.
        """
        kind: Any = DriftInTime if any(map(reads_time, covariates)) else Drift
        return cls(kind(*covariates))

    def _with_spread(self, spread: float) -> "Trend":
        changed = copy.copy(self)
        object.__setattr__(changed, "_spread", spread)
        return changed


class _Constant(eqx.Module):
    def __call__(self, lat: Array, lon: Array) -> Array:
        return constant(np.ones((1, lat.size)))


class _Harmonics(eqx.Module):
    max_degree: int = eqx.field(static=True)

    def __call__(self, lat: Array, lon: Array) -> Array:
        return harmonics.basis(lat, lon, self.max_degree).T


class LocalHarmonics(eqx.Module):
    """The same span as `Trend.harmonics`, in patterns that a small region can tell apart.

    They are the real and imaginary parts of (x + iy)ᵐ wᵏ for m + k up to the degree, where x and y
    run across the region and w is the squared chord from its centre.
    """

    axes: Float[Array, "3 3"]
    radius: Float[Array, ""]
    max_degree: int = eqx.field(static=True)

    @classmethod
    def of(cls, trend: Trend | None, xyz: np.ndarray) -> "LocalHarmonics | None":
        """The patterns for a trend that is needed at `xyz`, or None if its own will do."""
        if trend is None or not isinstance(trend.patterns, _Harmonics):
            return None
        centre = xyz.mean(axis=0) / max(np.linalg.norm(xyz.mean(axis=0)), 1e-300)
        radius, degree = np.linalg.norm(xyz - centre, axis=1).max(), trend.patterns.max_degree
        if not (0 < radius < _SMALL_REGION and 0 < degree <= _MOST_LOCAL_DEGREE):
            return None
        across = np.linalg.svd(centre[None])[2][1:]
        return cls(constant(np.vstack([across, centre])), constant(radius), degree)

    def __call__(self, xyz: Float[Array, "n 3"]) -> Float[Array, "p n"]:
        xp = array_module(self, xyz)
        axes, radius = xp.asarray(self.axes), xp.asarray(self.radius)
        offset = (xp.asarray(xyz) - axes[2]) / radius
        across, w = offset @ axes[0] + 1j * (offset @ axes[1]), xp.sum(offset**2, axis=1)
        return xp.stack([part(across**m) * w**k for part, m, k in self._terms()])

    def in_harmonics(self) -> tuple[np.ndarray, float]:
        """The matrix from these patterns' amplitudes to the harmonics', and its log determinant."""
        with jax.ensure_compile_time_eval():
            grid = Grid.gauss_legendre(self.max_degree + 1)
            basis = np.asarray(harmonics.basis(grid.lat, grid.lon, self.max_degree))
        unscaled = LocalHarmonics(self.axes, constant(1.0), self.max_degree)(grid.sites.xyz)
        matrix = np.linalg.lstsq(basis, np.asarray(unscaled).T)[0]
        log_scales = -np.log(float(self.radius)) * np.array(
            [m + 2 * k for _, m, k in self._terms()]
        )
        return matrix * np.exp(log_scales), np.linalg.slogdet(matrix)[1] + log_scales.sum()

    def _terms(self) -> list[tuple[Any, int, int]]:
        return [
            (part, m, degree - m)
            for degree in range(self.max_degree + 1)
            for m in range(degree + 1)
            for part in (lambda z: z.real, lambda z: z.imag)[: 1 + (m > 0)]
        ]
