"""Joining a `PatternPrior` with data. This is host code."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.linalg

from jsdssim._checks.arrays import constant, is_concrete
from jsdssim._runtime import Progress
from jsdssim._runtime.host import require_host_memory
from jsdssim.engines import Engine
from jsdssim.engines.base import Task, require_finite
from jsdssim.engines.problem import IntegralData, KrigingProblem, PointData
from jsdssim.engines.reduction import reduce
from jsdssim.errors import InputError, JsdssimWarning, UnsupportedError
from jsdssim.geometry import Grid
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.interpolation import Interpolator
from jsdssim.inference.conditioning import JITTER, _as_jitter, chosen_engine, posterior_of
from jsdssim.inference.gaussian.kriging import KrigedPosterior, krige
from jsdssim.inference.gaussian.outline import chosen_for
from jsdssim.inference.gaussian.problem import Problem, as_data_sets
from jsdssim.model import Observations
from jsdssim.model.observations import require_linear_gaussian
from jsdssim.patterns.canvas import Canvas, damping, interpolation
from jsdssim.patterns.data_fit import Constraint, Modes, Places
from jsdssim.patterns.posterior import PatternPosterior
from jsdssim.patterns.prior import PatternPrior
from jsdssim.patterns.stencil import Stencil, Weights
from jsdssim.patterns.training import GROUP, NOISE_STREAM, Lesson, fit_network

_EXAMPLES = 256
_EXAMPLE_FLOATS = 2**20  # Each example must be kriged, and on a large grid few hold enough shapes.
_FLOATS_PER_NODE = 1500
_MOST_OUTSIDE = 0.02


def train(
    prior: PatternPrior,
    *observations: Observations,
    neighbours: int | None = None,
    jitter: float = JITTER,
    engine: Engine | None = None,
    progress: Progress = None,
) -> PatternPrior:
    """The prior with a network for data of this layout, so that `condition` need not train.

    The network depends on the operators, points, noise and nuisance terms, but not on the values.
    A prior that already has the right one is returned as it is.

    Parameters
    ----------
    prior, observations, neighbours, jitter, engine
        As in `condition`.
    progress
        Called with the steps done and their total, such as `jsdssim.ProgressBar("Training")`.
    """
    if not isinstance(prior, PatternPrior):
        raise InputError(f"Only a PatternPrior is trained, not a {type(prior).__name__}.")
    require_linear_gaussian(as_data_sets(observations), "A PatternPrior")
    _require_known(prior, observations)
    conditioning = _Conditioning(
        prior, observations, chosen_engine(engine, neighbours), _as_jitter(jitter)
    )
    return conditioning.trained(progress)


@posterior_of.register(PatternPrior)
def _condition(
    prior: PatternPrior,
    observations: tuple[Observations, ...],
    engine: Engine,
    jitter: float,
    progress: Progress,
) -> PatternPosterior:
    require_linear_gaussian(observations, "A PatternPrior")
    _require_known(prior, observations)
    return _Conditioning(prior, observations, engine, jitter).posterior(progress)


def _require_known(prior: PatternPrior, observations: tuple[Observations, ...]) -> None:
    if not is_concrete(prior, as_data_sets(observations), jax.numpy.zeros(())):
        raise UnsupportedError(
            "A PatternPrior is trained and conditioned on the host, which jit, vmap and grad do "
            "not allow. Call condition outside them; sample and simulate work inside."
        )


@dataclass
class _Conditioning:
    """A prior and its data, with what training and conditioning share."""

    prior: PatternPrior
    observations: tuple[Observations, ...]
    engine: Engine
    jitter: float

    def __post_init__(self) -> None:
        n_nodes, n_data = self.prior.grid.size, sum(data.size for data in self.observations)
        most = max(min(_EXAMPLES, _EXAMPLE_FLOATS // n_nodes), 2 * GROUP, len(self.prior.image))
        self.n_examples = GROUP * -(-most // GROUP)
        require_host_memory(
            _FLOATS_PER_NODE * n_nodes + 8 * self.n_examples * (n_nodes + n_data),
            f"Training on {n_nodes:,} nodes, {n_data:,} data and {self.n_examples:,} examples",
            "Use a coarser grid, fewer data or fewer images.",
        )
        task = Task("condition", on_nodes=True)
        self.engine = chosen_for(
            self.engine, self.prior.gaussian, self.observations, self.jitter, task
        )
        self.mean = float(self.prior.mean)
        self.spread = float(np.sqrt(self.prior.covariance(0.0)))

    @functools.cached_property
    def problem(self) -> Problem:
        return Problem.of(self.prior.gaussian, self.observations, self.engine, self.jitter)

    @functools.cached_property
    def gaussian(self) -> KrigedPosterior:
        return krige(self.prior.gaussian, self.observations, self.engine, self.jitter)

    @functools.cached_property
    def canvas(self) -> Canvas:
        return Canvas.under(self.prior.grid)

    @functools.cached_property
    def stencil(self) -> Stencil:
        return Stencil.on(self.canvas.nodes)

    @functools.cached_property
    def deviation(self) -> np.ndarray:
        """The kriging deviation on the canvas. Between the grid's nodes it is nowhere zero."""
        on_grid = np.asarray(self.gaussian.deviation)
        if not on_grid.any():
            raise InputError(
                "The data fix every node, so nothing is left to simulate. Use a finer grid, or "
                "give the data noise."
            )
        least = 0 if self.canvas.is_grid else 0.05 * on_grid.mean()
        return np.maximum(self.canvas.from_grid @ on_grid, least)

    @functools.cached_property
    def setting(self) -> jax.Array:
        own = self.deviation / np.sqrt(np.mean(self.deviation**2))
        rows = [own, self.stencil.first_ring(own) - own]
        if self.prior.keep == "latitude":
            height = self.canvas.nodes[:, 2]
            rows += [2 * height, 3 * height**2 - 1]
        return constant(np.vstack(rows).astype(np.float32))

    def trained(self, progress: Progress) -> PatternPrior:
        prior, signature = self.prior, self._signature()
        if prior.network is not None:
            known = np.asarray(prior.network.signature)
            if known.shape == signature.shape and np.allclose(known, signature, 1e-6, 0):
                return prior
            warnings.warn(
                "The prior's network was trained for another image, grid, options or layout of "
                "data, so a new one is trained. To avoid this warning, pass the untrained prior.",
                JsdssimWarning,
                stacklevel=4,
            )
        lesson = self._lesson(signature)
        network = fit_network(lesson, self.stencil, prior.training_steps, prior.seed, progress)
        return prior.with_network(network)

    def posterior(self, progress: Progress) -> PatternPosterior:
        update = np.asarray(self.gaussian.mean) - self.mean
        self._warn_if_unlike(update)
        prior, canvas = self.trained(progress), self.canvas
        assert prior.network is not None
        scale, data = float(prior.network.scale), self.problem.gaussian
        factors = damping(np.asarray(self.gaussian.deviation), canvas.to_grid, self.deviation)
        constraints: list[Constraint] = []
        if data.points is not None:
            constraints.append(self._places(data.points, canvas.from_grid @ update, scale))
        if data.integral:
            constraints.append(self._modes(data.integral, update, scale * factors))
        return PatternPosterior(
            prior,
            self.observations,
            self.jitter,
            self.gaussian,
            self.stencil,
            constant(np.float32(canvas.from_grid @ update / self.spread)),
            self.setting,
            tuple(constraints),
            Weights.of_matrix(canvas.to_grid, factors),
            prior._classes_for(self.observations),
        )

    def _lesson(self, signature: np.ndarray) -> Lesson:
        """The examples, and what kriging makes of the data that each would give."""
        setting, canvas, grid = self.setting, self.canvas, self.prior.grid
        fields = self._examples(canvas.nodes)
        on_grid = fields if canvas.is_grid else self._examples(host_vectors(grid.lat, grid.lon))
        means = (canvas.from_grid @ self._kriged(on_grid)).T
        remainders = fields - means
        scale = float(np.sqrt(np.mean(remainders**2)))
        share = scale / self.spread
        return Lesson(remainders / scale, means / self.spread, setting, scale, share, signature)

    def _examples(self, places: np.ndarray, count: int | None = None) -> np.ndarray:
        return self.prior.examples().at(places, count or self.n_examples) - self.mean

    def _kriged(self, fields: np.ndarray) -> np.ndarray:
        """One column per field. The nuisance terms are estimated anew from each one's data."""
        data, n_terms = self.problem.gaussian, self.problem.n_terms
        if not data.sets:
            return np.zeros(fields.shape[::-1])
        key = jax.random.fold_in(jax.random.key(self.prior.seed), NOISE_STREAM)

        def measured(number: int, own: PointData | IntegralData) -> Any:
            if isinstance(own, PointData):
                clean = self._examples(np.asarray(own.sites.xyz))
            else:
                clean = np.asarray(self.engine._data_of(own.operator, constant(fields)))
            errors = own.noise.draw(jax.random.fold_in(key, number), (len(fields),))
            columns = np.hstack([np.asarray(own.columns)[:, :-1], (clean + np.asarray(errors)).T])
            return eqx.tree_at(lambda part: part.columns, own, constant(columns))

        sets = [measured(number, own) for number, own in enumerate(data.sets)]
        points = sets.pop(0) if data.points is not None else None
        parts = data.grid, data.nodes, data.covariance, points, tuple(sets)
        solution = self.engine.solve(KrigingProblem(*parts, n_terms + len(fields), data.jitter))
        require_finite(solution, data.jitter)
        gram, kriged = np.asarray(solution.gram)[:n_terms], np.asarray(solution.fields)
        prior = np.asarray(self.problem.basis.prior_rows)[:, :-1]
        errors = np.random.default_rng(self.prior.seed).normal(size=(len(prior), len(fields)))
        amplitudes = np.linalg.solve(
            gram[:, :n_terms] + prior.T @ prior, gram[:, n_terms:] + prior.T @ errors
        )
        return kriged[:, n_terms:] - kriged[:, :n_terms] @ amplitudes

    def _modes(self, sets: tuple[IntegralData, ...], update: np.ndarray, unit: np.ndarray) -> Modes:
        reduced = reduce(sets, constant(np.full(update.size, self.spread)), self.jitter)
        matrix, columns = np.asarray(reduced.matrix), np.asarray(reduced.columns)
        residual = columns @ self.gaussian._mix() - matrix @ update
        rows = np.column_stack([(matrix * unit) @ self.canvas.to_grid, residual])
        if self.problem.n_terms:
            nuisance = scipy.linalg.orth(columns[:, :-1])
            rows -= nuisance @ (nuisance.T @ rows)
        return Modes.of(rows[:, :-1], rows[:, -1])

    def _places(self, data: PointData, update: np.ndarray, scale: float) -> Places:
        """The most precise datum near each node. Interpolating to it adds to its noise."""
        canvas = self.canvas
        even = self.prior.grid if canvas.is_grid else Grid.equal_area(len(canvas.nodes))
        interpolator, variance = Interpolator(even), np.asarray(data.noise.variance)
        order = np.argsort(variance, kind="stable")
        places = np.asarray(data.sites.xyz)
        kept = order[np.unique(interpolator.locate(places[order])[0], return_index=True)[1]]
        rows = interpolation(interpolator, places[kept])
        missed = rows @ self._examples(canvas.nodes, GROUP).T
        missed -= self._examples(places[kept], GROUP).T
        deviation = np.sqrt(variance[kept] + np.mean(missed**2, axis=1)) / scale
        residual = np.asarray(data.columns)[kept] @ self.gaussian._mix() - rows @ update
        return Places.of(rows, residual / scale, np.maximum(deviation, 0.01))

    def _signature(self) -> np.ndarray:
        """Sums that change with all that the network depends on, and not with rounding."""
        prior = self.prior
        keep = (None, "orientation", "latitude").index(prior.keep)
        options = [keep, prior.distortion, prior.training_steps, *divmod(prior.seed, 10**5)]
        images = prior._on_grid(prior._splines)
        first = constant(images[:1])
        parts: list[Any] = [images, prior.grid.lat, prior.grid.lon]
        for data in (data for data in self.observations if data.size):
            links = data.operator._with_parts(prior.align)._linear_parts
            parts += [self.engine.predict(x, first) for x in links] or data.operator.positions or ()
            parts += [data.noise, 0.0 if data.nuisance is None else data.nuisance]
            if data.nuisance_deviation is not None:
                parts.append(1 / data.nuisance_deviation)
        sums = []
        for part in (np.ravel(part) for part in parts):
            # Shifted, so that a sum is far from zero and yet tells a part from its negative.
            weights, shifted = 2 + np.sin(np.arange(part.size)), part + abs(part).max()
            sums += [part.size, shifted @ weights, np.sum(part**2)]
        return np.array([*options, *sums], float)

    def _warn_if_unlike(self, update: np.ndarray) -> None:
        image = np.asarray(self.prior.image) - self.mean
        share = np.mean((update < image.min() - self.spread) | (update > image.max() + self.spread))
        if share > _MOST_OUTSIDE:
            warnings.warn(
                f"At {share:.0%} of the nodes, the data call for values more than a standard "
                f"deviation outside the training image's range, {image.min() + self.mean:.4g} to "
                f"{image.max() + self.mean:.4g}. The network knows nothing of those. Check that "
                "data and image have the same units and level.",
                JsdssimWarning,
                stacklevel=5,
            )
