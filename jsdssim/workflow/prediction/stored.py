"""A stored ensemble with the config or the prior that made it."""

import dataclasses
import functools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jsdssim import io
from jsdssim._runtime.compiling import chunks
from jsdssim.config import Config, build, files
from jsdssim.config.engines import ENGINES
from jsdssim.config.text import parse
from jsdssim.diagnostics._subject import Subject
from jsdssim.engines import Engine
from jsdssim.errors import InputError, warn_caller
from jsdssim.geometry import Grid
from jsdssim.inference import Posterior
from jsdssim.io.ensemble.prior import read_prior
from jsdssim.io.ensemble.store import FILE_NAME, layers_of
from jsdssim.io.source import PathLike
from jsdssim.model import Prior
from jsdssim.transforms import Identity, Log, Logit, Transform

_BLOCK_FLOATS = 2**23
_OF_MEAN = "training", "mean"
_OF_TRAINING = "training", "max_degree", "method", "lookup", "regions"


class Continuation(NamedTuple):
    """A layer with its prior, the map to the stored values, and how well its mean is known."""

    subject: Subject
    transform: Transform = Identity()
    mean_error: float = 0.0
    knows_mean: bool = True


class Stored:
    """`inputs` is the folder of the config's files, which only points between nodes may need."""

    def __init__(self, ensemble: xr.Dataset, given: Any, inputs: PathLike | None) -> None:
        if "node_time" in ensemble:
            raise InputError(
                "Each node of this ensemble has its own time, so it predicts nothing between them. "
                "Interpolate again with these targets, or make maps at epochs."
            )
        self.ensemble, self.grid = ensemble, io.ensemble_grid(ensemble)
        self._layers = {own["layer"]: own for own in json.loads(ensemble.attrs["grids"])}
        self.times = ensemble["time"].values if "time" in ensemble else None
        self.time_units = "" if self.times is None else ensemble["time"].attrs.get("units", "")
        self._posterior = given[0] if isinstance(given, tuple) else None
        folder = Path(ensemble.encoding.get("source", FILE_NAME)).absolute().parent
        self._folders = [folder, folder.parent, Path.cwd()] if inputs is None else [Path(inputs)]
        if not ensemble.sizes["realization"]:
            raise InputError(
                "predict needs realizations: give (posterior, fields). For a posterior's own mean "
                "and deviation at points, use posterior.at(lat, lon)."
            )
        if "flag_values" in ensemble["realizations"].attrs:
            raise InputError(
                "The ensemble holds classes, which have no mean or quantiles. For their "
                "probabilities, export it, or give your points to interpolate with at=."
            )
        self.good = np.ones(ensemble.sizes["realization"], bool)
        if "converged" in ensemble:
            self.good = ensemble["converged"].values.astype(bool)

    @functools.cached_property
    def config(self) -> Config | None:
        """That of the run. An ensemble from Python has none."""
        if "config" not in self.ensemble.attrs:
            return None
        table = parse(self.ensemble.attrs["config"])
        return Config.from_dict(table, self._folder_with_inputs or self._folders[0])

    @property
    def grids(self) -> dict[Any, Grid]:
        """By layer, or under the name None."""
        return layers_of(self.grid)

    @property
    def engine(self) -> Engine | None:
        """The one that simulated, since it may apply an operator in a way of its own."""
        if self._posterior is not None:
            return getattr(self._posterior, "engine", None)
        if self.ensemble.attrs.get("integrals") == "sums":
            return None
        if (taken := self.ensemble.attrs.get("engine")) in ENGINES:
            return ENGINES[taken]()
        return self.config.simulation.chosen_engine() if self.config else None

    @property
    def period(self) -> float:
        """A whole turn if the field is an angle, else 0."""
        return (self.config and self.config.period) or 0.0

    def label(self, key: str) -> dict[Any, str]:
        """Each layer's quantity or units."""
        return {name: own[key] for name, own in self._layers.items()}

    def blocks(self) -> Iterator[np.ndarray]:
        """The realizations that converged, some at a time."""
        size = self.grid.size * (1 if self.times is None else self.times.size)
        for rows in chunks(self.good.size, _BLOCK_FLOATS // size):
            if self.good[rows].any():
                yield self.ensemble["realizations"][rows].values[self.good[rows]].astype(float)

    def model(self, layer: str | None) -> Continuation:
        layer = layer or next(iter(self._layers))
        if self._posterior is not None:
            return Continuation(Subject.of(self._posterior, layer))
        if self.config is not None:
            model, transform, knows_mean = self._of_config
            for name, link in (("probability", Logit), ("rate", Log)):
                transform = link() if name in self.ensemble else transform
            return Continuation(Subject.of(model, layer), transform or Identity(), 0.0, knows_mean)
        table = self._layers[layer].get("prior") or {"absent": "The ensemble holds no prior."}
        if "absent" in table:
            raise InputError(
                f"Places between the nodes are kriged with the prior. {table['absent']} Give "
                "predict the pair (posterior, fields), or add the places to the grid."
            )
        numbers = self.ensemble.attrs.get("prior_numbers", np.zeros(0))
        subject = Subject.of(read_prior(table, numbers, self.grids[layer]))
        nodes = Subject.of(self.grid, layer).nodes
        subject = dataclasses.replace(subject, nodes=nodes)
        return Continuation(subject, mean_error=table["mean_error"])

    @functools.cached_property
    def _of_config(self) -> tuple[Prior | Posterior, Transform | None, bool]:
        """The prior, its transform, and whether it has its mean, which may take the run's files."""
        config, dropped = self.config, set()
        assert config is not None
        if self._folder_with_inputs is None:
            table, names = config.to_dict(), config.file_names()
            for key in ("observations", "truth", "fit"):
                table.pop(key, None)
            for section in [table["prior"]] if config.prior else table["layers"].values():
                for part in (section, *section.get("members", {}).values()):
                    is_plain = isinstance(part.get("mean"), int | float)
                    for key in part.keys() & {*_OF_TRAINING, "mean", "trend", "drift"}:
                        if not (is_plain and key == "mean"):
                            del part[key]
                        if key in ("trend", "drift") or (not is_plain and key in _OF_MEAN):
                            dropped.add(key)
            try:
                config = Config.from_dict(table, config.folder)
                if config.file_names():
                    raise InputError("The covariance or the grid comes from a file.")
                problem = build(config)
            except InputError as error:
                raise InputError(
                    "Places between the nodes are kriged with the run's prior, which needs its "
                    f"files ({', '.join(names)}) as they were. Name the folder "
                    "of the run's config with inputs=."
                ) from error
        else:
            problem = build(config)
        if "drift" in dropped:
            warn_caller(
                "The run's files were not found, so its drift plays no part between the nodes. "
                "Name the folder of the run's config with inputs=."
            )
        if problem.prior.has_trend and not dropped:  # The ensemble does not hold its amplitudes.
            return problem.condition(), problem.transform, True
        # Patterns are learnt on the nodes. Between them, their image's spectrum is all there is.
        prior = getattr(problem.prior, "gaussian", problem.prior)
        if prior.has_trend:
            prior = Prior(prior.grid, prior.covariance, prior.mean, times=prior.times)
        return prior, problem.transform, not dropped

    @functools.cached_property
    def _folder_with_inputs(self) -> Path | None:
        digests = json.loads(self.ensemble.attrs.get("inputs", "{}"))

        def is_in(folder: Path, name: str) -> bool:
            try:
                return files.is_public(name, folder) or (
                    files.digest(files.find(name, folder)) == digests[name]
                )
            except InputError:
                return False

        return next((f for f in self._folders if all(is_in(f, name) for name in digests)), None)
