"""From `method = "patterns"` to a `PatternPrior`."""

import math
from collections.abc import Mapping
from typing import Literal

import numpy as np

from jsdssim import harmonics, io
from jsdssim.config import files
from jsdssim.config.keys import Section, located
from jsdssim.config.scope import Samples, Scope
from jsdssim.config.sources import Seed
from jsdssim.errors import ConfigError
from jsdssim.geometry import Grid
from jsdssim.patterns import PatternPrior

# Rings of unequal length have far more distinct longitudes than a raster with gaps has.
_SPARSEST_RASTER = 3


class StoredNetwork(Section):
    file: str


class PatternOptions(Section):
    """The options of `PatternPrior`, and the network of an earlier run."""

    keep: Literal["orientation", "latitude"] | None = None
    distortion: float | None = None
    training_steps: int | None = None
    sampling_steps: int | None = None
    seed: Seed | None = None
    network: StoredNetwork | None = None


def check_keys(given: Mapping[str, object]) -> None:
    """Refuse the keys of `[prior]` whose part the image takes."""
    if "training" not in given:
        raise ConfigError("method = 'patterns' needs the key 'training', with the image.")
    for key in ("covariance", "mean", "trend", "drift", "lookup", "regions", "members"):
        if given.get(key) not in (None, [], {}):
            raise ConfigError(
                f"method = 'patterns' takes the whole prior from the image. Leave {key!r} out."
            )


def build_pattern_prior(options: PatternOptions | None, scope: Scope) -> PatternPrior:
    options, samples = options or PatternOptions(), scope.training
    with located("training"):
        training_grid, images = _images(samples)
    names = (name for name in PatternOptions.model_fields if name != "network")
    prior = PatternPrior(scope.grid, training_grid, images, **options.given(*names))
    if options.network is None:
        return prior
    with located("patterns.network"):
        return prior.with_network(io.read_network(files.find(options.network.file, scope.folder)))


def _images(samples: Samples) -> tuple[Grid, np.ndarray]:
    grid = samples.grid
    if samples.gauss is not None:
        rings = max(2 * samples.gauss.shape[-1], math.isqrt(grid.size // 2) + 2)
        fine = Grid.gauss_legendre(rings, grid.radius)
        return fine, np.array([harmonics.from_gauss(fine, model) for model in samples.gauss])
    if samples.own_grid is not None:
        return samples.own_grid, samples.values
    if samples.places is None:
        if np.shape(samples.values)[-1:] != (grid.size,):
            raise ConfigError(
                "patterns need whole fields: coefficient files, a gridded netCDF file, or an array "
                f"with one value for each of the grid's {grid.size:,} nodes."
            )
        return grid, samples.values
    lat, lon = samples.places
    cells = np.unique(lat).size * np.unique(lon).size
    if lat.size < cells <= _SPARSEST_RASTER * lat.size:
        raise ConfigError(
            f"the training image has gaps: {cells - lat.size:,} of its {cells:,} cells have no "
            "value. Fill them with values whose shapes you want, or use a complete image."
        )
    shares = np.broadcast_to(samples.weights, lat.shape)
    return Grid.from_points(lat, lon, 4 * np.pi * shares / shares.sum()), samples.values
