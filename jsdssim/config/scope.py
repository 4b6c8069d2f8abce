"""What the parts of a config can ask of each other while its objects are built."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from jsdssim import harmonics
from jsdssim._checks.arrays import as_fields
from jsdssim.config.keys import Section, located
from jsdssim.covariance import Covariance
from jsdssim.errors import ConfigError
from jsdssim.geometry import Grid
from jsdssim.geometry.sites import OFF_NODE, node_at, unit_vectors
from jsdssim.io.units import is_unit
from jsdssim.model import Histogram, Prior
from jsdssim.transforms import Transform


@dataclasses.dataclass
class Samples:
    """Values of a field like the one to simulate: Gauss coefficients, or values with weights."""

    grid: Grid
    gauss: np.ndarray | None = None
    given: Any = None
    weights: Any = None
    places: tuple[np.ndarray, np.ndarray] | None = None
    own_grid: Grid | None = None

    @functools.cached_property
    def values(self) -> Any:
        if self.gauss is None:
            return self.given
        # One by one, so that training models and a truth share one compilation.
        return np.array([harmonics.from_gauss(self.grid, model) for model in self.gauss])

    def histogram(self) -> Histogram:
        return Histogram(self.values, self.weights)

    def on_nodes(self) -> np.ndarray:
        """The values as whole fields on the grid, `(n_fields, n_nodes)`."""
        values = self.values
        if self.places is not None:
            found = np.asarray(node_at(unit_vectors(*self.places), self.grid.sites.xyz))
            if (found == OFF_NODE).any():
                raise ConfigError("the fields in the file lack some nodes of the grid.")
            values = values[..., found]
        return np.asarray(as_fields("The fields", values, self.grid.size)).reshape(
            -1, self.grid.size
        )

    def covariance(self, taper: Callable | None) -> Covariance:
        if self.gauss is None:
            raise ConfigError(
                "only training models given by their coefficients imply a covariance. Give one "
                "of another kind."
            )
        return Prior.from_gauss(self.grid, self.gauss, taper=taper, lookup=None).covariance


class Source(Section):
    # Keeps a truth independent of training fields that have the same seed.
    TRAINING: ClassVar[int] = 0
    TRUTH: ClassVar[int] = 1

    @property
    def is_harmonic(self) -> bool:
        """Whether this may give Gauss coefficients."""
        return False

    @abc.abstractmethod
    def load(self, scope: "Scope", stream: int = TRAINING) -> Samples: ...


@dataclasses.dataclass
class Scope:
    """The surroundings of one layer.

    Attributes
    ----------
    points
        The latitudes, longitudes and values in the user's units of each of its sets of point data.
    notes
        Sentences for the report, to which any part may add.
    units
        The unit of each layer's field, which all scopes share. `layer` is this scope's.
    times, in_years
        The epochs of a field in time, and whether they are known to be decimal years.
    """

    folder: Path
    grid: Any = None
    source: Source | None = None
    max_degree: int | None = None
    points: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]] = ()
    transform: Transform | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    units: dict[Any, str] = dataclasses.field(default_factory=dict)
    layer: str | None = None
    times: np.ndarray | None = None
    in_years: bool = False

    def unit_of(self, layer: str | None, stated: str) -> str:
        """A layer's unit. Where the config gives none, the first that a file has `stated`."""
        if layer in self.units and not self.units[layer] and is_unit(stated):
            self.units[layer] = stated
        return self.units.get(layer, "")

    @functools.cached_property
    def training(self) -> Samples:
        """The training values, in the units of the simulation."""
        if self.source is None:
            raise ConfigError("this needs training values, but the key 'training' is missing.")
        with located("training"):
            samples = self.source.load(self)
            if self.transform is None:
                return samples
            values = self.transform.training(samples.values)
            return dataclasses.replace(samples, gauss=None, given=values)

    def point_data(self, transformed: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if not self.points:
            raise ConfigError('this needs observations of kind = "points", but there are none.')
        lat, lon, values = map(np.concatenate, zip(*self.points, strict=True))
        if transformed and self.transform is not None:
            values = self.transform.forward(values)
        return lat, lon, values
