"""Finding the standardised shape that a lookup table gives to a kriging mean and deviation."""

from itertools import combinations

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jsdssim._checks.arrays import constant, without_gradient
from jsdssim.transforms.distribution import Distribution, midpoints

_NO_GRADIENT = (
    "The nearest lookup jumps from entry to entry, so a gradient through it would mislead. "
    'Build the table with lookup="smooth".'
)
_RASTER = (65, 25)
_CORNERS = ((0, 0), (0, 1), (1, 0), (1, 1))

AnyArray = Array | np.ndarray


def nearest_entry(
    means: AnyArray,
    variances: AnyArray,
    mean: AnyArray,
    variance: AnyArray,
    value_range: AnyArray,
    training_variance: AnyArray,
) -> AnyArray:
    """The entry nearest to a kriging mean and variance, by the paper's distance."""
    across = abs((means - mean[..., None]) / value_range)
    up = abs((variances - variance[..., None]) / training_variance)
    return (across + up).argmin(axis=-1)


class Search(eqx.Module):
    """The nearest entry's shape, or a blend with the Gaussian where that shape is not sound.

    Attributes
    ----------
    departures
        The share of each shape's standard deviation that the Gaussian shape does not explain.
    excesses
        How many standard deviations farther than the Gaussian each shape reaches.
    """

    shapes: Float[Array, "entries n_quantiles"]
    gaussian: Float[Array, " n_quantiles"]
    means: Float[Array, " entries"]
    variances: Float[Array, " entries"]
    departures: Float[Array, " entries"]
    excesses: Float[Array, " entries"]
    ends: Float[Array, "2"]
    training_variance: Float[Array, ""]

    @classmethod
    def of(cls, entries: np.ndarray, training: Distribution) -> "Search":
        """In NumPy arrays."""
        means = entries.mean(axis=-1)
        shapes = entries - means[:, None]
        variances = np.einsum("eq,eq->e", shapes, shapes) / shapes.shape[1]
        shapes /= np.sqrt(variances)[:, None]
        gaussian = special.ndtri(midpoints(shapes.shape[1]))
        gaussian /= gaussian.std()
        departures = np.sqrt(np.maximum(1 - (shapes @ gaussian / gaussian.size) ** 2, 0))
        excesses = abs(shapes[:, [0, -1]]).max(axis=1) - gaussian[-1]
        of_training = training.values[[0, -1]], training.variance
        parts = shapes, gaussian, means, variances, departures, excesses, *of_training
        return cls(*parts)  # type: ignore[arg-type]

    def shape_at(self, mean: Array, deviation: Array, rank: Array) -> Array:
        entry, own, gaussian = self.blend(*without_gradient((mean, deviation), _NO_GRADIENT))
        return own * self.shapes[entry, rank] + gaussian * self.gaussian[rank]

    def blend(self, mean: AnyArray, deviation: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The nearest entry, and the factors of its shape and the Gaussian that keep variance 1.

        The entries of least variance are those that lie almost wholly on one training value, such
        as the largest. A few quantiles carry all their variance, and would be spikes at a node
        that is well known. So the better a node is known, the less its shape may differ from the
        Gaussian. Far outside the training range, where only such entries are near, no shape may
        reach far. A shape within these limits is kept, and one at twice a limit is Gaussian.
        """
        (low, high), variance = self.ends, self.training_variance
        entry = nearest_entry(self.means, self.variances, mean, deviation**2, high - low, variance)
        departure, relative = self.departures[entry], deviation / variance**0.5
        outside = abs(mean - mean.clip(low, high)) / (deviation + 1e-12 * (high - low))
        most_departure = (4 * relative).clip(min=0.25)
        most_excess = (2 + 100 * relative**2).clip(max=3 + 15 * (2 - outside).clip(min=0))
        strain = (departure / most_departure).clip(min=self.excesses[entry] / most_excess)
        own = (2 - strain).clip(0, 1)
        return entry, own, (1 - (own * departure) ** 2) ** 0.5 - own * (1 - departure**2) ** 0.5


class Raster(eqx.Module):
    """The shapes of a `Search` on a raster of kriging mean and deviation.

    Both axes are squashed by x / (1 + |x|), so the raster covers every mean and deviation and is
    finest where the training values lie.
    """

    shapes: Float[Array, "n_quantiles means deviations"]
    overlaps: Float[Array, "cells 6"]
    centre: Float[Array, ""]
    scale: Float[Array, ""]

    @classmethod
    def of(cls, search: Search, centre: float) -> "Raster":
        shapes, scale = search.shapes, np.sqrt(search.training_variance)
        nearly_one = 1 - 1e-6
        across = np.linspace(-nearly_one, nearly_one, _RASTER[0])
        up = np.linspace(0, nearly_one, _RASTER[1])
        mean = centre + scale * across / (1 - abs(across))
        raster = np.empty((*_RASTER, shapes.shape[1]))
        for row, own_mean in zip(raster, mean, strict=True):  # A row's search stays in the cache.
            entry, own, gaussian = search.blend(own_mean[None], scale * up / (1 - up))
            row[:] = own[:, None] * shapes[entry] + gaussian[:, None] * search.gaussian
        corners = [raster[i : _RASTER[0] - 1 + i, j : _RASTER[1] - 1 + j] for i, j in _CORNERS]
        overlaps = [np.einsum("ijq,ijq->ij", a, b).ravel() for a, b in combinations(corners, 2)]
        arrays = np.moveaxis(raster, -1, 0), np.stack(overlaps, -1) / shapes.shape[1], centre, scale
        return cls(*map(constant, arrays))

    def shape_at(self, mean: Array, deviation: Array, rank: Array) -> Array:
        offset = mean - self.centre
        row, down = _cell((1 + offset / (self.scale + abs(offset))) / 2, _RASTER[0])
        column, right = _cell(deviation / (self.scale + deviation), _RASTER[1])
        shares = [(down if i else 1 - down) * (right if j else 1 - right) for i, j in _CORNERS]
        corners = _window(self.shapes, (rank, row, column), (1, 2, 2))
        overlaps = _window(self.overlaps, (row * (_RASTER[1] - 1) + column,), (1, 6))
        blend = sum(
            share * corners[..., i, j] for share, (i, j) in zip(shares, _CORNERS, strict=True)
        )
        # A blend of unit-variance shapes has a variance under 1, which their overlaps give exactly.
        variance = sum(share**2 for share in shares) + 2 * sum(
            a * b * overlaps[..., k] for k, (a, b) in enumerate(combinations(shares, 2))
        )
        return blend / jnp.sqrt(variance)


def _cell(position: Array, n_points: int) -> tuple[Array, Array]:
    """The cell of a position from 0 to 1, and how far into that cell it lies."""
    scaled = position * (n_points - 1)
    index = jnp.clip(scaled.astype(jnp.int32), 0, n_points - 2)
    return index, scaled - index.astype(scaled.dtype)


def _window(array: Array, starts: tuple[Array, ...], shape: tuple[int, ...]) -> Array:
    """The slices of this shape at `starts`, less their first axis.

    As one gather it is a loop of its own, in which the waits for memory overlap.
    """
    at = jnp.stack(jnp.broadcast_arrays(*starts), axis=-1)
    own_axes = tuple(range(at.ndim - 1, at.ndim + len(shape) - 2))
    axes = jax.lax.GatherDimensionNumbers(own_axes, (0,), tuple(range(len(starts))))
    return jax.lax.gather(array, at, axes, shape, mode="promise_in_bounds")
