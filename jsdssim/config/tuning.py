"""The numbers of a config as a model for `fit`, and the config that holds the fitted ones."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jsdssim import objectives
from jsdssim._checks.parameters import SETTINGS_ARE_FIXED, FreeParameters, is_held, parameter
from jsdssim.config.fit import FitSection
from jsdssim.config.keys import arguments_of, located, suggest
from jsdssim.config.kinds import as_table
from jsdssim.config.problem import Problem
from jsdssim.config.schema import Config
from jsdssim.config.sections import ObservationSection
from jsdssim.covariance import Covariance, Independent, Product, Spectral, Sum
from jsdssim.errors import ConfigError, UnsupportedError
from jsdssim.fitting import Fit, fit
from jsdssim.fitting.problem import plain_name
from jsdssim.model import CopulaPrior, Observations, Prior
from jsdssim.patterns import PatternPrior


class _Noise(eqx.Module):
    noise: Array = parameter(0)


class _NoiseFactor(eqx.Module):
    noise_factor: Array = parameter(0)


class Tuning:
    """What the `[fit]` table of a built config asks for.

    Attributes
    ----------
    start
        The model: a dict of the covariance, or of each layer's, the mean and each data set's noise.
    options
        The engine's keyword arguments.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, config = problem, problem.config
        self.settings = config.fit or FitSection()
        self.options: dict[str, Any] = {"engine": self.settings.chosen_engine() or problem.engine}
        if not problem.observations:
            raise ConfigError("There are no data to fit. Add an [[observations]] table.")
        prior = problem.prior
        if isinstance(prior, PatternPrior):
            raise ConfigError("method = 'patterns' learns from its image, and has nothing to fit.")
        if isinstance(prior, CopulaPrior):
            prior = Prior(prior.grid, prior.covariance, prior.mean)
        self._prior = prior
        used = [i for i, section in enumerate(config.observations) if section.hold_out < 1]
        self._data = dict(zip(used, problem.observations.values(), strict=True))
        self.start: dict[str, Any] = {"covariance": prior.covariance}
        if config.layers:
            assert isinstance(prior.covariance, Independent)
            self.start["covariance"] = dict(zip(config.layers, prior.covariance.parts, strict=True))
        if not config.layer_names and isinstance(prior.mean, jax.Array) and prior.mean.ndim == 0:
            self.start["mean"] = prior.mean
        for i, data in self._data.items():
            if np.any(data.noise):
                self.start[_set_name(i)] = _noise_of(config.observations[i])
        with located("fit.free"):
            self._chosen = self._choose()
            trial = FreeParameters(self.start, self._free)
            self.config_of(trial.build(trial.start + 0.1))  # Fail now, not after the fit.

    def run(self, progress: Callable[[int, int], None] | None = None) -> Fit:
        settings, objective = self.settings, objectives.Evidence(**self.options)
        if settings.objective == "cross_validation":
            objective = objectives.CrossValidation(  # type: ignore[assignment]
                **settings.given("blocks", "score"), **self.options
            )
        if settings.roughness and not _roughnesses(self.start):
            raise ConfigError("fit.roughness needs a smooth taper or a smooth_spectrum.")

        def loss(model: dict[str, Any]) -> Array:
            penalty = settings.roughness * sum(_roughnesses(model)) if settings.roughness else 0.0
            return objective(self.objects_of(model)) + penalty

        limits = settings.given("max_steps", "tolerance")
        return fit(loss, self.start, self._free, progress=progress, **limits)

    def covariances_of(self, model: dict[str, Any]) -> dict[str | None, Covariance]:
        """The model's covariance under the name None, or each layer's under its own."""
        return model["covariance"] if self.problem.config.layers else {None: model["covariance"]}

    def objects_of(self, model: dict[str, Any]) -> tuple[Any, ...]:
        """The prior, followed by the data sets."""
        covariance = model["covariance"]
        if names := self.problem.config.layers:
            parts = tuple(covariance[name] for name in names)
            covariance = eqx.tree_at(lambda c: c.parts, self._prior.covariance, parts)
        prior = eqx.tree_at(lambda p: p.covariance, self._prior, covariance)
        if "mean" in model:
            prior = eqx.tree_at(lambda p: p.mean, prior, model["mean"])
        return prior, *(_noisier(data, self._ratio(model, i)) for i, data in self._data.items())

    def config_of(self, model: dict[str, Any]) -> Config:
        """The config with the model's values. All that did not change stays as it was written."""
        config, changes = self.problem.config, dict[str, Any]()
        for name, before in self.covariances_of(self.start).items():
            section: Any = config.prior if name is None else config.layers[name]
            table = section.covariance or {"kind": "training_spectrum"}
            key = "prior.covariance" if name is None else f"layers.{name}.covariance"
            changes[key] = _rewritten(table, before, self.covariances_of(model)[name])
        if "mean" in self._chosen:
            changes["prior.mean"] = float(model["mean"])
        for i in self._data:
            if (ratio := float(self._ratio(model, i))) != 1:
                own = model[_set_name(i)]
                (field,) = dataclasses.fields(own)
                changes[f"observations.{i}.{field.name}"] = float(getattr(own, field.name))
                if floor := config.observations[i].noise_floor:
                    changes[f"observations.{i}.noise_floor"] = ratio * floor
        return config.updated(changes)

    def _ratio(self, model: dict[str, Any], i: int) -> float | Array:
        if _set_name(i) not in model:
            return 1.0
        now, first = jax.tree.leaves((model[_set_name(i)], self.start[_set_name(i)]))
        return now / first

    def _choose(self) -> set[str]:
        """The parameters that have one of the names in `free` as a part of their own."""
        modules = jax.tree.leaves(self.start, is_leaf=lambda part: isinstance(part, Spectral))
        given = [module.power for module in modules if isinstance(module, Spectral)]
        fixed = {name for name, leaf in _named(self.start) if any(leaf is g for g in given)}
        paths = FreeParameters(self.start | {"": 1.0}).names
        known = {re.sub(r"\[[\d, ]+\]$", "", plain_name(path)) for path in paths} - fixed
        known &= {name for name, _ in _named(self.start)}
        held = {name for name, leaf in _named(self.start) if is_held(leaf)}
        chosen: set[str] = set()
        for word in self.settings.free or ("covariance", "noise"):
            found = {name for name in known if f".{word}." in f".{name}.".replace("_factor.", ".")}
            found |= known & {word} | {name for name in held if f".{name}".endswith(f".{word}")}
            if not found and word.rpartition(".")[2] == "smoothness":
                raise ConfigError(f"{word!r} cannot be fitted. {SETTINGS_ARE_FIXED}")
            if not found and self.settings.free:
                choices = sorted(known | {part for name in known for part in name.split(".")})
                raise ConfigError(f"no parameter is called {word!r}. {suggest(word, choices)}")
            chosen |= found
        if not chosen:
            raise ConfigError("the covariance has no parameter and the data have no noise to fit.")
        return chosen

    def _free(self, model: dict[str, Any]) -> list[Any]:
        return [leaf for name, leaf in _named(model) if name in self._chosen]


def _named(model: Any) -> list[tuple[str, Any]]:
    leaves = jax.tree.leaves_with_path(model, is_leaf=is_held)
    return [(plain_name(jax.tree_util.keystr(path)), leaf) for path, leaf in leaves]


def _set_name(index: int) -> str:
    return f"observations_{index + 1}"


def _noise_of(section: ObservationSection) -> _Noise | _NoiseFactor:
    is_plain = section.noise_factor == 1 and not section.noise_floor
    if is_plain and isinstance(section.noise, int | float):
        return _Noise(jax.numpy.asarray(float(section.noise)))
    return _NoiseFactor(jax.numpy.asarray(section.noise_factor, float))


def _noisier(data: Observations, ratio: float | Array) -> Observations:
    if isinstance(ratio, float):
        return data
    return eqx.tree_at(lambda d: d.noise, data, data.noise * ratio ** max(data.noise.ndim, 1))


def _roughnesses(model: Any) -> list[Array]:
    def is_smooth(part: Any) -> bool:
        return hasattr(type(part), "roughness")

    return [part.roughness for part in jax.tree.leaves(model, is_smooth) if is_smooth(part)]


def _rewritten(table: Any, before: Any, after: Any) -> Any:
    """The entry of a config that gave `before`, changed so as to give `after`."""
    if eqx.tree_equal(before, after):
        return table
    if eqx.is_array(after):
        return np.asarray(after).tolist()
    kind = table.get("kind") if isinstance(table, Mapping) else None
    if kind in ("sum", "product"):
        *others, last = table["parts"]
        if not others:
            return _rewritten(last, before, after)
        if isinstance(after, Sum | Product):
            first = _rewritten({"kind": kind, "parts": others}, before.first, after.first)
            parts = first["parts"] if first["kind"] == kind else [first]
            return {"kind": kind, "parts": [*parts, _rewritten(last, before.second, after.second)]}
    changed = [
        field.name
        for field in dataclasses.fields(after)
        if not eqx.tree_equal(getattr(before, field.name), getattr(after, field.name))
    ]
    is_direct = kind not in (None, "sum", "product", "variogram_fit", "custom")
    if is_direct and set(changed) <= set(arguments_of(type(after))):
        pairs = ((name, getattr(before, name), getattr(after, name)) for name in changed)
        return {**table, **{name: _rewritten(table.get(name), a, b) for name, a, b in pairs}}
    try:
        return as_table(after)
    except UnsupportedError as error:
        raise UnsupportedError(f"{error} Leave it out, or fit it in Python.") from None
