"""Objectives that differentiate through simulation, and statistics of ensembles for them."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Key, PyTree

from jsdssim import harmonics
from jsdssim._checks.arrays import as_count, as_fields, as_floats
from jsdssim.engines import Engine
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.inference import condition, simulate
from jsdssim.inference.conditioning import chosen_engine
from jsdssim.inference.sampling.paths import PerPath, as_per_path
from jsdssim.model import Histogram, Observations
from jsdssim.objectives.base import Objective, as_observations, prior_and_data
from jsdssim.objectives.targets import SpectrumTarget
from jsdssim.transforms.histogram import Training

_QUANTILES = 200


class Ensemble(Objective):
    """A statistic of realizations drawn with a fixed key, and so a smooth function of the prior.

    A fit can follow the chance features of those realizations. Judge it with `with_key`.

    Parameters
    ----------
    key
        A JAX random key.
    statistic
        Any JAX function from fields of shape `(n, n_nodes)` to the number to minimise, such as a
        `HistogramDistance`, a `SpectrumDistance` or their sum.
    observations, engine, neighbours
        As in `condition`.
    n, per_path
        As in `simulate`. By default all realizations share one path, which is cheapest.
    """

    key: Key[Array, ""]
    statistic: Callable[[Array], Array]
    observations: tuple[Observations, ...]
    n: int = eqx.field(static=True)
    per_path: PerPath = eqx.field(static=True)
    neighbours: int | None = eqx.field(static=True)
    engine: Engine

    def __init__(
        self,
        key: Key[Array, ""],
        statistic: Callable[[Array], Array],
        *observations: Observations,
        n: int = 32,
        per_path: PerPath | None = None,
        neighbours: int | None = None,
        engine: Engine | None = None,
    ) -> None:
        if not callable(statistic):
            raise InputError(
                "The second argument must be a function of the fields, such as "
                f"HistogramDistance(values), not a {type(statistic).__name__}."
            )
        self.key, self.statistic = key, statistic
        self.observations, self.neighbours = as_observations(observations), neighbours
        self.engine = chosen_engine(engine, neighbours)
        self.n = as_count("n", n)
        self.per_path = self.n if per_path is None else as_per_path(per_path)

    def with_key(self, key: Key[Array, ""]) -> "Ensemble":
        """The same objective on other realizations."""
        return eqx.tree_at(lambda objective: objective.key, self, key)

    def __call__(self, model: PyTree) -> Float[Array, ""]:
        prior, observations = prior_and_data(model, self.observations)
        posterior = condition(prior, *observations, engine=self.engine)
        return self.statistic(simulate(self.key, posterior, self.n, self.per_path))


class HistogramDistance(Objective):
    """How far the pooled values of fields lie from a histogram. Each node counts alike.

    It is the squared Wasserstein-2 distance over the histogram's variance, taken between the means
    of up to 200 equally likely slices of each distribution.

    Parameters
    ----------
    values, weights
        The target, as for `LookupTable.from_training`.
    """

    histogram: Histogram

    def __init__(self, values: Training, weights: ArrayLike | None = None) -> None:
        self.histogram = Histogram.of(values, weights)

    def __call__(self, fields: ArrayLike) -> Float[Array, ""]:
        return _histogram_distance(as_floats("fields", fields), self.histogram)


@eqx.filter_jit
def _histogram_distance(fields: Array, histogram: Histogram) -> Array:
    edges = np.linspace(0, 1, min(_QUANTILES, fields.size) + 1)

    def slice_means(values: Array, weights: Array) -> Array:
        totals = (jnp.pad(jnp.cumsum(x), (1, 0)) for x in (weights, weights * values))
        return jnp.diff(jnp.interp(edges, *totals)) / edges[1]

    centre = histogram.mean
    own = slice_means(jnp.sort(fields.ravel()) - centre, jnp.full(fields.size, 1 / fields.size))
    wanted = slice_means(histogram.values - centre, histogram.weights)
    return jnp.mean((own - wanted) ** 2) / histogram.variance


class SpectrumDistance(Objective):
    """The mean squared difference in log₁₀ power between fields' mean spectrum and a target.

    Parameters
    ----------
    grid
        The global grid of the fields. Power past its `max_degree` is aliased into the spectrum.
    target, degrees, lowes
        As for `Spectrum`.
    """

    grid: Grid
    target: SpectrumTarget

    def __init__(
        self,
        grid: Grid,
        target: ArrayLike,
        degrees: ArrayLike | range | None = None,
        *,
        lowes: bool = False,
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"The first argument must be a Grid, not {type(grid).__name__}.")
        self.grid, self.target = grid, SpectrumTarget(target, degrees, lowes)
        if max(self.target.degrees) > grid.max_degree:
            raise InputError(
                f"The target reaches degree {max(self.target.degrees)}, but the grid resolves "
                f"{grid.max_degree}. Choose degrees up to that."
            )

    def __call__(self, fields: ArrayLike) -> Float[Array, ""]:
        fields = as_fields("fields", fields, self.grid.size).reshape(-1, self.grid.size)
        coefficients = harmonics.to_coefficients(self.grid, fields, max(self.target.degrees))
        return self.target.misfit(harmonics.degree_variance(coefficients).mean(axis=0))
