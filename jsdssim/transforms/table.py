"""The lookup table: the shape of the local distribution for each kriging mean and variance.

A table's `draw` returns a standardised value, of mean exactly 0 and variance exactly 1 over the
uniform number that it is given. The engines scale it to the kriging mean and deviation.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import special

from jsdssim._checks.arrays import as_count, as_host_floats, constant, on_device, require
from jsdssim._runtime.compiling import chunks
from jsdssim._runtime.threads import on_all_cores
from jsdssim.errors import InputError
from jsdssim.transforms.distribution import midpoints
from jsdssim.transforms.histogram import Histogram, Training
from jsdssim.transforms.shapes import Raster, Search

_SCORE_MEANS = (-3.5, 3.5)
_SCORE_VARIANCES = (0.0, 2.0)
_PARTS = 8
_FLAT = 1e-12  # An entry with less than this share of the training variance has no shape.


class Table(eqx.Module):
    """What the engines ask of a table."""

    @abc.abstractmethod
    def draw(self, mean: Array, deviation: Array, uniform: Array, node: ArrayLike = 0) -> Array:
        """A standardised value at `node` for this kriging mean and deviation; shapes broadcast."""


def for_drawing(table: Table | None) -> Table | None:
    """Without the training values, whose number would else tell compiled programs apart."""

    def is_ours(part: Any) -> bool:
        return type(part) is LookupTable

    def bare(part: Any) -> Any:
        return dataclasses.replace(part, histogram=None) if is_ours(part) else part

    return jax.tree.map(bare, table, is_leaf=is_ours)


def draw(
    table: Table | None, mean: Array, deviation: Array, uniform: Array, node: ArrayLike
) -> Array:
    """A standardised value from `table`, or a Gaussian one where there is no table."""
    if table is None:
        return jax.scipy.special.ndtri(uniform)
    return table.draw(mean, deviation, uniform, node)


class LookupTable(Table):
    """Local distributions that follow a training histogram. Build one with `from_training`.

    Attributes
    ----------
    histogram
        The training distribution.
    quantiles
        Each entry's quantile function, in the units of the training values.
    means, variances
        Each entry's mean and variance.
    lookup
        `"smooth"` or `"nearest"`.
    """

    histogram: Histogram
    quantiles: Float[Array, "n_means n_variances n_quantiles"]
    means: Float[Array, "n_means n_variances"]
    variances: Float[Array, "n_means n_variances"]
    lookup: str = eqx.field(static=True)
    _finder: Search | Raster

    @classmethod
    def from_training(
        cls,
        values: Training,
        weights: ArrayLike | None = None,
        *,
        n_quantiles: int = 1000,
        n_means: int = 71,
        n_variances: int = 21,
        lookup: Literal["smooth", "nearest"] = "smooth",
    ) -> "LookupTable":
        """Tabulate the training histogram's local distributions (the paper's Algorithm 1).

        Parameters
        ----------
        values
            Samples of any shape, a `Histogram`, a SciPy distribution or point `Observations`.
        weights
            Weights of the samples, such as `grid.weights` for fields.
        n_quantiles
            The number of values in each local distribution.
        n_means, n_variances
            The number of normal-score means from -3.5 to 3.5, and of variances from 0 to 2.
        lookup
            `"nearest"` searches the whole table at each node, as the paper does. `"smooth"`
            blends answers found in advance: it is several times faster, and has gradients.
        """
        if lookup not in ("smooth", "nearest"):
            raise InputError(f"lookup must be 'smooth' or 'nearest', not {lookup!r}.")
        histogram = Histogram.of(values, weights)
        training = histogram.distribution()
        normal = special.ndtri(midpoints(as_count("n_quantiles", n_quantiles, least=2)))
        centres = np.linspace(*_SCORE_MEANS, as_count("n_means", n_means, least=2))
        widths = np.linspace(*_SCORE_VARIANCES, as_count("n_variances", n_variances, least=2))
        quantiles = np.empty((centres.size, widths.size, normal.size))
        means, variances = np.empty((2, centres.size, widths.size))

        def fill(rows: slice) -> None:
            scores = centres[rows, None, None] + np.sqrt(widths)[:, None] * normal
            quantiles[rows] = own = training.quantile(special.ndtr(scores))
            means[rows], variances[rows] = own.mean(axis=-1), own.var(axis=-1)

        on_all_cores(fill, list(chunks(centres.size, max(centres.size // _PARTS, 1))))
        usable = variances > _FLAT * training.variance
        if usable.any():
            entries = quantiles[usable]
        else:
            entries = training.mean + np.sqrt(training.variance) * normal[None]
        search = Search.of(entries, training)
        median = training.values[np.searchsorted(training.below[1:], 0.5)]
        finder = on_device(search) if lookup == "nearest" else Raster.of(search, median)
        return cls(histogram, *map(constant, (quantiles, means, variances)), lookup, finder)  # type: ignore[call-arg, arg-type]

    def draw(self, mean: Array, deviation: Array, uniform: Array, node: ArrayLike = 0) -> Array:
        count = self.quantiles.shape[-1]
        rank = jnp.minimum((jnp.asarray(uniform) * count).astype(jnp.int32), count - 1)
        return self._finder.shape_at(jnp.asarray(mean), jnp.asarray(deviation), rank)


class RegionalTable(Table):
    """A histogram for each region.

    Parameters
    ----------
    tables
        One table per region, or None for a Gaussian region.
    region
        For each node, the number of its region, from 0.
    """

    tables: tuple[Table | None, ...]
    region: Int[Array, " n_nodes"]

    def __init__(self, tables: Sequence[Table | None], region: ArrayLike) -> None:
        self.tables = tuple(tables)
        if not all(table is None or isinstance(table, LookupTable) for table in self.tables):
            raise InputError("Each of tables must be a LookupTable, or None for a Gaussian region.")
        numbers = as_host_floats("region", region)
        if numbers.ndim != 1:
            raise InputError(f"region must have one number per node, not shape {numbers.shape}.")
        known = np.arange(len(self.tables))
        require("region", numbers, lambda r: np.isin(r, known), f"0 to {len(self.tables) - 1}")
        self.region = constant(numbers.astype(np.int32))

    def draw(self, mean: Array, deviation: Array, uniform: Array, node: ArrayLike = 0) -> Array:
        return _select(
            self.region[node], self.tables, [node] * len(self.tables), mean, deviation, uniform
        )


class LayerTables(Table):
    """The tables of a layered prior, whose layers start at the nodes `starts`."""

    tables: tuple[Table | None, ...]
    starts: tuple[int, ...] = eqx.field(static=True)

    def draw(self, mean: Array, deviation: Array, uniform: Array, node: ArrayLike = 0) -> Array:
        node = jnp.asarray(node)
        layer = jnp.sum(node[..., None] >= np.array(self.starts[1:]), axis=-1)
        own_nodes = [jnp.where(layer == i, node - start, 0) for i, start in enumerate(self.starts)]
        return _select(layer, self.tables, own_nodes, mean, deviation, uniform)


class EpochTable(Table):
    """One table for every epoch of a prior in time, each of `n_nodes` nodes."""

    table: Table
    n_nodes: int = eqx.field(static=True)

    def draw(self, mean: Array, deviation: Array, uniform: Array, node: ArrayLike = 0) -> Array:
        return self.table.draw(mean, deviation, uniform, jnp.asarray(node) % self.n_nodes)


def _select(
    which: Array, tables: Sequence[Table | None], nodes: Sequence, *moments: Array
) -> Array:
    mean, deviation, uniform = moments
    draws = [draw(t, mean, deviation, uniform, n) for t, n in zip(tables, nodes, strict=True)]
    return jnp.select([which == i for i in range(len(tables))], draws)
