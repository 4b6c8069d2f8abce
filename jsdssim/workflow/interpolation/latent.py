"""An interpolation of outcomes: the models of their latent fields, the config, and the scores."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jsdssim.config import Config, Problem, as_table
from jsdssim.covariance import Nugget
from jsdssim.inference import Posterior
from jsdssim.likelihoods import Bernoulli, Categorical
from jsdssim.model import Elapsed, Observations
from jsdssim.points import CellMeans, LatentModel, choose_latent_model, regions
from jsdssim.points.predictions import NEIGHBOURS
from jsdssim.points.sites import require_enough
from jsdssim.points.studies import _chosen
from jsdssim.report.outcomes import scored
from jsdssim.report.page import Section, Table
from jsdssim.validation import cross_validate
from jsdssim.validation.outcomes import Latent, score_outcomes
from jsdssim.workflow.interpolation import dates
from jsdssim.workflow.interpolation.account import duration, in_words, structures
from jsdssim.workflow.interpolation.drift import Source
from jsdssim.workflow.interpolation.outcomes import Outcomes
from jsdssim.workflow.interpolation.recipe import (
    HELD_OUT,
    MOST_FOR_EXACT_ENGINE,
    SITES,
    table_of,
    write_tables,
)

_LOGISTIC_VARIANCE = 2.9  # that of the Gaussian nearest to the logistic distribution
_NOISE_OF_REPEATS = 0.5  # It lets rows at one place differ in class.
_FEWEST_FOR_MEAN = 5  # Fewer cases hardly bound a flat mean.
_AMOUNTS = {"binomial": "trials", "poisson": "exposure"}


@dataclasses.dataclass(frozen=True)
class LatentStudy:
    """The `models` of the latent fields, from the `seen` sites. Classes have several, in order."""

    seen: Outcomes
    unseen: Outcomes
    models: list[LatentModel]
    drift: Sequence[Source]
    region_size: float | None

    @classmethod
    def of(
        cls,
        outcomes: Outcomes,
        drift: Sequence[Source],
        hold_out: float,
        region_size: float | None,
        seed: int,
    ) -> "LatentStudy":
        is_out = _chosen(outcomes.sites, hold_out, region_size, seed)
        seen, covariates = outcomes[~is_out], [source.covariate for source in drift]
        sets = [] if seen.classes else [seen.observations()]
        for code, name in enumerate(seen.classes[:-1]):
            own = seen.sites[seen.sites.value >= code]
            own = dataclasses.replace(own, value=1.0 * (own.value > code))
            require_enough(own, f"of the class {name} and commoner ones")
            answers = own.lat, own.lon, own.value
            sets.append(Observations.points(*answers, likelihood=Bernoulli(), time=own.time))
        are_dates = seen.sites.are_dates
        models = [choose_latent_model(x, drift=covariates, are_dates=are_dates) for x in sets]
        return cls(seen, outcomes[is_out], models, drift, region_size)

    def config(self, table: Mapping[str, Any], n_nodes: int, folder: Path) -> Config:
        """`table` has all but the model, the likelihood and the engine. It writes the sites."""
        seen, sites = self.seen, self.seen.sites
        columns = {key: own for key, own in sites.columns.items() if key != "noise" or own.any()}
        if sites.time is not None:
            columns["time"] = dates.as_written(sites, sites.time)
        when = {key: own for key, own in table["prior"].items() if key != "training"}
        section = {**table["observations"][0], "likelihood": {"kind": seen.kind}}
        changes: dict[str, Any] = {"prior": self._prior(0) | when, "limits": seen.limits}
        if seen.kind == "censored":
            signs = np.array(["<", "", ">"])[seen.amount.astype(int) + 1]
            pairs = zip(signs, sites.value.tolist(), strict=True)
            columns["value"] = np.array([f"{a}{x!r}" if a else x for a, x in pairs], object)
            changes["transform"] = None if seen.transform_name == "none" else seen.transform_name
        elif seen.classes:
            shares = list(self._shares.values())
            section["likelihood"] |= {"classes": list(seen.classes), "proportions": shares}
            section["noise"] = self._class_noise
            if not isinstance(seen.classes[0], str):
                columns["value"] = np.array(seen.classes)[sites.value.astype(int)]
            if len(self.models) > 1:
                layers = {f"field_{i + 1}": self._prior(i) | when for i in range(len(self.models))}
                changes |= {"prior": None, "layers": layers}
        elif seen.kind != "bernoulli" or seen.amount.max() > 1:
            kind = "poisson" if seen.kind == "poisson" else "binomial"
            columns[_AMOUNTS[kind]] = seen.amount
            section["likelihood"] = {"kind": kind, _AMOUNTS[kind]: _AMOUNTS[kind]}
        section["missing"] = []
        write_tables(folder, {SITES: columns})
        n_nodes *= (table.get("cell_means") or 1) ** 2
        is_small = len(self.models) * (n_nodes + len(sites)) <= MOST_FOR_EXACT_ENGINE
        engine = {"neighbours": None if is_small else NEIGHBOURS, "per_path": "auto"}
        changes |= {"observations": [section], "simulation": table["simulation"] | engine}
        return Config.from_dict({**table, **changes}, folder)

    def _prior(self, number: int) -> dict[str, Any]:
        model, seen = self.models[number], self.seen
        covariance, shift = model.covariance, 0.0
        covariates = [source.table for source in self.drift]
        if model.plane is not None:
            covariates.append({"kind": "plane", "centre": model.plane or None})
        covariates += [table_of(term, seen.sites) for term in model.in_time]
        fewest = min(seen.sites.value.sum(), (seen.amount - seen.sites.value).sum())
        if seen.classes:
            covariance, fewest = (
                covariance + Nugget(_LOGISTIC_VARIANCE),
                np.sum(seen.sites.value == number),
            )
            shift = self._classes._boxes[number][number][1]  # type: ignore[union-attr]
        elif seen.kind != "bernoulli" and seen.kind != "binomial":
            fewest = np.sum(seen.amount == 0) if seen.kind == "censored" else seen.sites.value.sum()
        prior = {"covariance": as_table(covariance)}
        if covariates:
            return prior | {"drift": covariates}
        if fewest < _FEWEST_FOR_MEAN:
            return prior | {"mean": float(f"{model.amplitudes[0] + shift:.6g}")}
        return prior | {"trend": "constant"}

    @property
    def _shares(self) -> dict[Any, float]:
        names, codes = self.seen.classes, self.seen.sites.value.astype(int)
        return dict(zip(names, (np.bincount(codes) / codes.size).tolist(), strict=True))

    @property
    def _classes(self) -> Categorical | None:
        return Categorical(self._shares) if self.seen.classes else None

    @property
    def _class_noise(self) -> float:
        sites = self.seen.sites
        places = np.c_[sites.xyz.round(9), 0 * sites.lat if sites.time is None else sites.time]
        return _NOISE_OF_REPEATS * (len(np.unique(places, axis=0)) < len(sites))

    def notes(self) -> list[str]:
        found, sites = [self.seen.note], self.seen.sites
        if repeated := np.count_nonzero(sites.rows > 1):
            how, rows = "median" if self.seen.transform else "sum", sites.rows[sites.rows > 1].sum()
            shared = "a place" if sites.time is None else "a place and a time"
            found.append(
                f"{rows:,} rows that share {shared} became {repeated:,} sites, by their {how}."
            )
        terms = [term for source in self.drift for term in source.terms]
        for name, model in zip(self._field_names, self.models, strict=True):
            found.append(f"Fitted covariance of {name}: {in_words(model.covariance, sites)}.")
            for term, slope in zip(terms, model.amplitudes[1:], strict=False):
                found.append(f"Drift: {name} change by {slope:.3g} {term}.")
            if model.in_time and isinstance(model.in_time[-1], Elapsed):
                slope, unit = model.amplitudes[-1], "year" if sites.are_dates else "unit of time"
                found.append(f"Trend: {name} change by {slope:.3g} for each {unit}.")
            if not model.converged:
                found.append("The fit stopped short of its optimum. Judge it by the scores.")
        return found

    @property
    def _field_names(self) -> list[str]:
        seen = self.seen
        if seen.classes:
            return [f"the log odds against {name}" for name in seen.classes[:-1]]
        if seen.transform is not None:
            return [seen.transform.name]
        return ["the log rates" if seen.kind == "poisson" else "the log odds"]

    def trials(self, problem: Problem, posterior: Posterior, folder: Path) -> dict[str, xr.Dataset]:
        """The scores of regions that are left out, and of sites that were held out."""
        found, (data,) = {}, problem.observations.values()
        if (
            self.region_size is not None
            and (blocks := regions(self.seen.sites, self.region_size)).any()
        ):
            found["regions"] = cross_validate(
                problem.prior, data, blocks=blocks, engine=problem.engine
            )
        if len(sites := self.unseen.sites):
            data = self.unseen.observations(self._classes)
            data = (
                problem.cells.observations(data) if isinstance(problem.cells, CellMeans) else data
            )
            layers: list[Any] = list(posterior.prior.layers) or [None]
            mean, deviation = np.hstack(
                [posterior.at(sites.lat, sites.lon, layer=x, time=sites.time) for x in layers]
            )
            noise = np.tile(data.noise_variance, len(layers))
            scores = score_outcomes([data], [Latent(mean, np.sqrt(deviation**2 + noise))])
            columns = {key: getattr(sites, key) for key in ("lat", "lon", "value", "line")}
            if sites.time is not None:
                columns["time"] = dates.as_written(sites, sites.time)
            if self.seen.classes:
                columns["value"] = np.array(self.seen.classes, object)[sites.value.astype(int)]
            each = {key: x.values for key, x in scores.items() if x.dims == ("datum",)}
            write_tables(folder, {HELD_OUT: {**columns, **each}})
            found["held_out"] = scores
        return found

    def sections(self, trials: dict[str, xr.Dataset]) -> tuple[list[Section], dict[str, Any]]:
        """What the report and the summary gain."""
        header = (
            "Tried",
            "Taken",
            "Log score",
            "Brier score",
            "Gain in log score",
            "Gain in log likelihood",
        )
        parts = "Structure", "Variance", "Scale, °", "Smoothness", "Ratio", "Azimuth, °"
        tables, sites = [], self.seen.sites
        for name, model in zip(self._field_names, self.models, strict=True):
            rows = [
                [
                    *(step.name, step.taken, step.log_score, step.brier_score),
                    f"{step.gain:z.4f} ± {step.gain_error:.4f}" if number else None,
                    None if step.likelihood_gain is None else round(step.likelihood_gain, 1),
                ]
                for number, step in enumerate(model.steps)
            ]
            tables.append(Table(header, rows, f"The search for {name}"))
            found = list(structures(model.covariance))
            if sites.time is None:
                tables.append(Table(parts, [row[:6] for row in found]))
            else:
                found = [[*x[:6], duration(x[7], sites) if x[7:] else None] for x in found]
                tables.append(Table((*parts, "Time scale"), found))
        text = "Each site was predicted from those around it. Gains are over the best model before."
        part = scored("Further trials", "reliability_of_trial", trials)
        summary = {
            "likelihood": self.seen.kind,
            "transform": self.seen.transform_name,
            "steps": [dataclasses.asdict(step) for model in self.models for step in model.steps],
            "validation": part.summary,
        }
        return [
            Section("The chosen model", text, tables=tables),
            *part.sections * bool(trials),
        ], summary
