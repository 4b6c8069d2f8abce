"""A stored ensemble with the config that made it."""

import functools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jsdssim import io
from jsdssim._runtime.compiling import chunks
from jsdssim.config import Config, build, files
from jsdssim.config.text import parse
from jsdssim.engines import Engine, Exact
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.io.source import PathLike
from jsdssim.model import LayeredGrid, Prior
from jsdssim.transforms import Transform

_BLOCK_FLOATS = 2**23
_OF_TRAINING = "training", "max_degree", "method", "lookup", "regions"


class Stored:
    """`inputs` is the folder of the config's files, which only points between nodes may need."""

    def __init__(self, ensemble: xr.Dataset, path: Path, inputs: PathLike | None) -> None:
        self.ensemble, self.grid = ensemble, io.ensemble_grid(ensemble)
        folder = (path if path.is_dir() else path.parent).absolute()
        self._folders = [folder, folder.parent, Path.cwd()] if inputs is None else [Path(inputs)]
        self.good = np.ones(ensemble.sizes["realization"], bool)
        if "converged" in ensemble:
            self.good = ensemble["converged"].values.astype(bool)

    @functools.cached_property
    def config(self) -> Config:
        if "config" not in self.ensemble.attrs:
            raise InputError(
                "This ensemble holds no config, so it is not known how its data were read. Give "
                "predict an operator in place of a table."
            )
        table = parse(self.ensemble.attrs["config"])
        return Config.from_dict(table, self._folder_with_inputs or self._folders[0])

    @property
    def grids(self) -> dict[Any, Grid]:
        """By layer, or under the name None."""
        return dict(self.grid.layers) if isinstance(self.grid, LayeredGrid) else {None: self.grid}

    @property
    def engine(self) -> Engine:
        has_config = "config" in self.ensemble.attrs
        return (self.config.simulation.chosen_engine() if has_config else None) or Exact()

    def units(self, layer: str | None) -> str:
        described = json.loads(self.ensemble.attrs["grids"])
        return next(own["units"] for own in described if own["layer"] == layer)

    def blocks(self) -> Iterator[np.ndarray]:
        """The realizations that converged, some at a time."""
        for rows in chunks(self.good.size, _BLOCK_FLOATS // self.grid.size):
            if self.good[rows].any():
                yield self.ensemble["realizations"][rows].values[self.good[rows]].astype(float)

    @functools.cached_property
    def model(self) -> tuple[Prior, Transform | None]:
        """The prior and its transform. Without the run's files, one with the same covariance."""
        config = self.config
        if self._folder_with_inputs is None:
            table = config.to_dict()
            for key in ("observations", "truth", "fit"):
                table.pop(key, None)
            for section in [table["prior"]] if config.prior else table["layers"].values():
                for part in (section, *section.get("members", {}).values()):
                    for key in (*_OF_TRAINING, "mean", "trend", "drift"):
                        part.pop(key, None)
            try:
                config = Config.from_dict(table, config.folder)
                if config.file_names():
                    raise InputError("The covariance or the grid comes from a file.")
                problem = build(config)
            except InputError as error:
                raise InputError(
                    "Places between the nodes are kriged with the run's prior, which needs its "
                    f"files ({', '.join(self.config.file_names())}) as they were. Name the folder "
                    "of the run's config with inputs=."
                ) from error
        else:
            problem = build(config)
        # Patterns are learnt on the nodes. Between them, their image's spectrum is all there is.
        return getattr(problem.prior, "gaussian", problem.prior), problem.transform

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
