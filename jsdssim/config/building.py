"""From a whole config to the objects that `condition` takes."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jsdssim import datasets, harmonics, synthetic
from jsdssim._checks.arrays import as_host_floats, require_float64
from jsdssim._checks.missing import screened
from jsdssim.config import files, kinds, observations, outcomes, priors, records
from jsdssim.config.keys import located
from jsdssim.config.problem import Problem
from jsdssim.config.schema import Config
from jsdssim.config.scope import Samples, Scope, Source
from jsdssim.config.sections import ObservationSection
from jsdssim.config.sources import FromData, FromPrior
from jsdssim.config.times import Span, is_date
from jsdssim.errors import ConfigError
from jsdssim.geometry import Grid
from jsdssim.inference import condition, sample
from jsdssim.inference.approximate.classes import by_field
from jsdssim.inference.forward import Forward
from jsdssim.likelihoods import Categorical
from jsdssim.model import LayeredGrid, Observations, Prior
from jsdssim.transforms import Identity, Log, Logit, NormalScores, Transform
from jsdssim.transforms.scores import OPEN, as_limits, require_within

# Streams of random numbers, after those of `Source`.
_SURVEY, _HOLD_OUT, _PRIOR_TRUTH = 2, 3, 2**31 - 1


@screened()
def build(config: Config) -> Problem:
    """Read a config's files and build its prior and its observations."""
    require_float64()
    problem = _Builder(config).problem()
    if isinstance(problem.transform, NormalScores):
        problem = _with_censoring(problem, problem.transform)
    if any(isinstance(data.likelihood, Categorical) for data in problem.observations.values()):
        return _of_classes(problem)
    if config.period:
        return _of_angles(problem, config.period)
    return problem if config.cell_means is None else _of_cells(problem, config.cell_means)


def _with_censoring(problem: Problem, transform: NormalScores) -> Problem:
    from jsdssim.points.censoring import censored_nodes, propagate_censoring

    known = censored_nodes(problem.prior, transform, *problem.observations.values())
    sets = propagate_censoring(problem.prior, transform, *problem.observations.values())
    named = dict(zip(problem.observations, sets, strict=True))
    return dataclasses.replace(problem, observations=named, censored_nodes=known)


def _of_classes(problem: Problem) -> Problem:
    config, sets = problem.config, tuple(problem.observations.values())
    classes: Any = sets[0].likelihood
    if any(data.likelihood != classes for data in sets):
        raise ConfigError("beside classes, all data need the same likelihood, with its classes.")
    for key in ("cell_means", "exceed", "truth"):
        if np.size(value := getattr(config, key)) and value is not None:
            raise ConfigError(f"classes do not go with {key} in a config. Leave it out.")
    prior = by_field(problem.prior, sets)[0]
    if type(prior) is not Prior or prior.node_table is not None:
        raise ConfigError("classes need Gaussian fields. Leave out the training values.")
    if len(prior._layout.grids) != classes.n_fields:
        raise ConfigError(
            f"the classes need {classes.n_fields} latent fields. Give as many layers."
        )
    cells = outcomes.Classes(prior._layout.grids[0], classes)
    listed = ", ".join(
        f"{c:g} for {name}" for c, name in zip(cells.codes, cells.names, strict=True)
    )
    if isinstance(classes.classes[0], str):
        problem.notes.append(f"The realizations hold {listed}.")
    return dataclasses.replace(problem, prior=prior, cells=cells)


def _of_angles(problem: Problem, period: float) -> Problem:
    from jsdssim.points.directions import PARTS, Directions

    signed = any(np.any(np.asarray(data.values) < 0) for data in problem.observations.values())
    sets: dict[str, Observations] = {}
    lines: dict[str, np.ndarray] = {}
    with located("period"):
        angles = Directions(problem.prior, period, signed)
        for name, data in problem.observations.items():
            names = [f"{name}, {part}s" for part in PARTS]
            sets |= dict(zip(names, angles.observations(data), strict=True))
            lines |= dict.fromkeys(names, problem.lines[name]) if name in problem.lines else {}
    problem.notes.append(
        "The cosines and the sines of the angles were simulated. Each angle lies within half a "
        "turn of its node's mean direction, so some pass the ends of the usual range."
    )
    changes: dict[str, Any] = {"prior": angles.prior, "observations": sets, "lines": lines}
    return dataclasses.replace(problem, cells=angles, **changes)


def _of_cells(problem: Problem, per_side: int) -> Problem:
    from jsdssim.points import CellMeans

    with located("cell_means"):
        cells = CellMeans(problem.prior, per_side, problem.transform)
        data = {name: cells.observations(own) for name, own in problem.observations.items()}
    problem.notes.append(
        f"Values are means over the cells, from {per_side**2} points in each. The nugget "
        "averages out, and counts as noise in the data."
    )
    return dataclasses.replace(problem, prior=cells.prior, observations=data, cells=cells)


@dataclasses.dataclass
class _Set:
    section: ObservationSection
    key: str
    records: records.Records
    operator: observations.Link
    scope: Scope
    random: np.random.Generator


class _Builder:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.scope = Scope(config.folder, notes=list(config.notes), times=config.times)
        given = (section.times for section in config.priors.values() if section.times is not None)
        self.scope.in_years = any(is_date(x.start if isinstance(x, Span) else x[0]) for x in given)
        name, first = next(iter(config.priors.items()))
        if (dated := first.node_times) is not None:
            with located(f"{_key(name)}.node_times"):
                self.scope.times = np.asarray(kinds.build_argument("", dated, self.scope), float)
        units = config.label("units")
        self.scope.units.update({None: units} if isinstance(units, str) else units)
        self.sections = config.priors
        self.common_grids = {name: self._grid(name) for name in self.sections}
        self.grids: dict[Any, Grid] = {}
        self.epochs: dict[Any, dict[str, float]] = {}
        for name, section in self.sections.items():
            own = priors.member_grids(section, self.common_grids[name])
            self.grids |= {full: own[member] for member, full in section.member_names(name).items()}
            if not own:
                self.grids[name] = self.common_grids[name]
            with located(_key(name)):
                self.epochs[name] = section.epochs(name)
        self.grid = self.grids[None] if None in self.grids else LayeredGrid(self.grids)
        self.sets = [self._set(i, section) for i, section in enumerate(config.observations)]
        self.scopes: dict[str | None, Scope] = {}
        self.lines: dict[str, np.ndarray] = {}

    def problem(self) -> Problem:
        truth = None
        if isinstance(self.config.truth, FromPrior):
            truth = self._draw_truth(self.config.truth.seed)
        elif self.config.truth is not None:
            with located("truth"):
                truth = self._given_truth
        for data in self.sets:
            if data.section.synthetic:
                with located(data.key):
                    data.records.value = self._synthetic_values(data, truth)
        prior = self.prior
        used, held_out = self._observations()
        main = self.scopes.get(None)
        harmonic = main is not None and main.source is not None and main.training.gauss is not None
        training = main.training.values if main is not None and harmonic else None
        return Problem(
            self.config,
            prior,
            used,
            held_out,
            truth,
            training,
            self.transform,
            self._notes(),
            lines=self.lines,
            time_units="year" * self._has_dates(),
        )

    def _has_dates(self) -> bool:
        in_data = any(np.asarray(data.records.time).dtype.kind == "M" for data in self.sets)
        return self.scope.times is not None and (self.scope.in_years or in_data)

    def _grid(self, name: str | None) -> Grid:
        own = getattr(self.sections[name], "grid", None)
        with located(f"{_key(name)}.grid" if own else "grid"):
            return priors.build_grid(own or self.config.grid, self.scope)  # type: ignore[arg-type]

    def _set(self, index: int, section: ObservationSection) -> _Set:
        key = f"observations[{index + 1}]"
        grid = self.grids[next(iter(section.layers or self.grids))]
        scope = dataclasses.replace(self.scope, grid=grid)
        seed = section.synthetic.seed if section.synthetic else 0
        random = np.random.default_rng([seed, _SURVEY, index])
        with located(key):
            epochs = {name: group for name, group in self.epochs.items() if group}
            found = records.gather(section, scope, random, bool(epochs))
            with found.naming_lines():
                operator = observations.build_operator(section, found, self.grids, epochs, scope)
        return _Set(section, key, found, operator, scope, random)

    def _points(self, layers: Sequence[str | None]) -> list[tuple]:
        found = []
        for data in self.sets:
            places, values = data.operator, data.records.value
            is_field = not data.section.derivative and any(map(places.gives_values_of, layers))
            if values is not None and is_field:
                with located(data.key):
                    checked = Observations(places, values, 1.0)
                parts = (*checked.operator.positions, checked.values)  # type: ignore[misc]
                found.append(tuple(map(np.asarray, parts)))
        return found

    @functools.cached_property
    def transform(self) -> Transform | None:
        name, limits = self.config.transform, self.config.limits
        found = [outcomes.kind_of(data.section.likelihood, data.records) for data in self.sets]
        if latent := [kind for kind in found if outcomes.is_latent(kind)]:
            if name or limits or self.config.period:
                raise ConfigError(
                    f"{outcomes.MEANING[latent[0]]} take no transform, limits or period."
                )
            return None if self.config.layer_names else outcomes.link_of(found)
        with located("limits"):
            for *_, values in self._points([None]) if limits else ():
                require_within(values, as_limits(limits or OPEN))
            if name != "normal_scores":
                kind: Any = {None: Identity, "log": Log, "logit": Logit}[name]
                return kind(limits or OPEN) if name or limits else None
        section = self.sections[None]
        scope = self._scope(None, section.training or FromData(kind="data"), None)
        with located("prior"):
            return NormalScores(scope.training.histogram(), limits=limits)

    def _scope(self, name: str | None, source: Source | None, transform: Transform | None) -> Scope:
        section = self.sections[name]
        return dataclasses.replace(
            self.scope,
            grid=self.common_grids[name],
            source=source,
            max_degree=section.max_degree,
            points=self._points(list(section.member_names(name).values()) or [name]),
            transform=transform,
            layer=name,
        )

    @functools.cached_property
    def prior(self) -> Prior:
        layers: dict[Any, Prior] = {}
        for name, section in self.sections.items():
            if isinstance(self.transform, NormalScores) and section.method is None:
                section = section.model_copy(update={"method": "gaussian"})
            scope = self.scopes[name] = self._scope(name, section.training, self.transform)
            points = {own: self._points([full]) for own, full in section.member_names(name).items()}
            with located(_key(name)):
                layers[name] = priors.build_prior(section, scope, points)
        return layers[None] if None in layers else Prior.stack(**layers)

    def _draw_truth(self, seed: int) -> np.ndarray:
        options = self.config.simulation.conditioning()
        key = jax.random.fold_in(jax.random.key(seed), _PRIOR_TRUTH)
        field = np.asarray(sample(key, condition(self.prior, **options)))
        return field if self.transform is None else self.transform.back(field)

    @functools.cached_property
    def _truth_samples(self) -> Samples:
        source = self.config.truth
        assert isinstance(source, Source)
        samples = source.load(dataclasses.replace(self.scope, grid=self.grid), Source.TRUTH)
        if isinstance(self.grid, LayeredGrid) and (samples.gauss is not None or samples.places):
            raise ConfigError('with layers, use kind = "prior" or an array of all their nodes.')
        return samples

    @property
    def _given_truth(self) -> np.ndarray:
        fields = self._truth_samples.on_nodes()
        if len(fields) != 1:
            raise ConfigError(f"must be one field, but there are {len(fields)}. Choose an epoch.")
        return fields[0]

    def _synthetic_values(self, data: _Set, truth: Any) -> np.ndarray:
        forward = Forward(data.operator, self.grid, self.config.simulation.chosen_engine())
        clean = self._truth_at(data) if forward.between.size else forward(truth[None])[0]
        if (
            factor := data.section.rules.factor(data.scope.grid, data.records.arguments)
        ) is not None:
            clean = clean / factor
        noise = observations.build_noise(data.section, data.records, data.scope)
        errors = synthetic.errors(data.random, clean.size, noise)
        if (freedom := data.section.degrees_of_freedom) is not None:
            errors = errors * np.sqrt(freedom / data.random.chisquare(freedom, clean.size))
        if self.config.transform is None or not errors.any():
            return clean + errors
        data.records.value = clean  # Normal scores may have to come from these very values.
        transform = self.transform
        assert transform is not None
        return transform.back(transform.forward(clean) + errors)

    def _start(self, data: _Set) -> np.ndarray | None:
        """A field on all nodes, or on the first layer that the data see, with 0 on the others."""
        if data.section.start is None:
            return None
        with located("start"):
            field = kinds.build_argument("start", data.section.start, data.scope)
            field = as_host_floats("start", field)
        if field.ndim == 0:
            field = np.full(data.scope.grid.size, field)
        if field.shape != (data.scope.grid.size,):
            return field
        first = next(iter(data.section.layers or self.grids))
        return np.hstack([field if n == first else np.zeros(g.size) for n, g in self.grids.items()])

    def _truth_at(self, data: _Set) -> np.ndarray:
        """Point data between the nodes, which only a truth with coefficients gives."""
        if isinstance(self.config.truth, FromPrior) or self._truth_samples.gauss is None:
            raise ConfigError('this truth is known only at the nodes. Use places = "nodes".')
        places = data.records.arguments["lat"], data.records.arguments["lon"]
        field = harmonics.radial_field(
            self._truth_samples.gauss[0], *places, data.scope.grid.radius
        )
        return as_host_floats("truth", field)

    def _observations(self) -> tuple[dict[str, Observations], dict[str, Observations]]:
        used: dict[str, Observations] = {}
        held_out: dict[str, Observations] = {}
        for index, (name, section) in enumerate(self.config.data_sets.items()):
            data = self.sets[index]
            scope = dataclasses.replace(data.scope, transform=self.transform)
            with located(data.key), data.records.naming_lines():
                parts = data.records, data.operator, scope, self._start(data)
                built = observations.build_observations(section, *parts)
            record = np.arange(built.size)
            if section.is_side_by_side:  # The elements of a record are held out together.
                record = np.unique(np.asarray(data.records.lines), return_inverse=True)[1]
            count = record.max(initial=-1) + 1
            order = np.random.default_rng([0, _HOLD_OUT, index]).permutation(count)
            out = order[record] < int(section.hold_out * count)
            if data.records.lines is not None and data.records.lines.size == built.size:
                self.lines[name] = data.records.lines[~out]
            for target, chosen in ((used, ~out), (held_out, out)):
                if chosen.any() or (target is used and section.hold_out < 1):
                    target[name] = built if chosen.all() else built.take(chosen)
        return used, held_out

    def _notes(self) -> list[str]:
        notes = self.scope.notes
        sets = zip(self.config.data_sets, self.sets, strict=True)
        notes += filter(None, (outcomes.note(n, x.section.likelihood, x.records) for n, x in sets))
        if self.transform is not None and self.config.transform:
            notes.append(f"The simulation worked on {self.transform.name}, mapped back at the end.")
        public = [
            name for name in self.config.file_names() if files.is_public(name, self.config.folder)
        ]
        return notes + [f"Public data set {name}: {datasets.credit(name)}." for name in public]


def _key(name: str | None) -> str:
    return "prior" if name is None else f"layers.{name}"
