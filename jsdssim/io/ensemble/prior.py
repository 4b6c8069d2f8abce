"""Each layer's mean and covariance as plain data, so that a file can be kriged between its nodes.

A model is stored as the name of its public class and its arguments, which every release keeps.
Code is never stored: a function of position is tabulated.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jsdssim import covariance
from jsdssim.diagnostics._subject import Subject, host_sites
from jsdssim.errors import FileFormatError, InputError, UnsupportedError
from jsdssim.geometry import Grid, Raster
from jsdssim.geometry.box import GLOBE, Box
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.sites import OFF_NODE
from jsdssim.model import Prior

_CLASSES: dict[str, Any] = {name: getattr(covariance, name) for name in covariance.__all__}
_CLASSES["Raster"] = Raster
_MOST_IN_TEXT = 1000
_CELLS_PER_NODE, _FEWEST_CELLS, _MOST_CELLS = 64, 2**16, 2**19


class PriorWriter:
    """Describes layers for JSON. Long arrays go into `numbers`, one after another."""

    def __init__(self) -> None:
        self.numbers = np.zeros(0)

    def __call__(self, subject: Subject) -> dict[str, Any]:
        """The layer's prior, with its trend as estimated; or under "absent", why there is none."""
        try:
            model = self._plain(_covariance(subject), subject.grid)
            mean, error = _mean(subject)
        except InputError as reason:
            return {"absent": str(reason)}
        return {"covariance": model, "mean": self._plain(mean, subject.grid), "mean_error": error}

    def _plain(self, part: Any, grid: Grid) -> Any:
        if part is None or isinstance(part, str):
            return part
        if not callable(part):
            array = np.asarray(part)
            if array.size <= _MOST_IN_TEXT and np.isfinite(array).all():
                return array.tolist()
            start, self.numbers = self.numbers.size, np.r_[self.numbers, array.ravel()]
            return {"start": start, "shape": array.shape}
        name = type(part).__name__
        if isinstance(part, covariance.BandLimited):
            return {"class": "Spectral", "degree_variance": self._plain(part.degree_variance, grid)}
        if _CLASSES.get(name) is type(part) and name != "NodeMap":
            keys = list(inspect.signature(type(part).__init__).parameters)[1:]
            return {"class": name} | {key: self._plain(getattr(part, key), grid) for key in keys}
        if isinstance(part, covariance.Covariance):
            raise UnsupportedError(f"The covariance {name} is code, which a file does not hold.")
        return self._plain(_tabulated(lambda lat, lon: part(lat, lon % 360), grid), grid)


def read_prior(table: Mapping[str, Any], numbers: np.ndarray, grid: Grid) -> Prior:
    """The prior that `PriorWriter` described. Only our own classes are ever called."""

    def built(part: Any) -> Any:
        if not isinstance(part, dict):
            return part
        if "start" in part:
            return numbers[part["start"] :][: math.prod(part["shape"])].reshape(part["shape"])
        return _CLASSES[part["class"]](**{k: built(v) for k, v in part.items() if k != "class"})

    try:
        return Prior(grid, built(table["covariance"]), built(table["mean"]))
    except (KeyError, TypeError, ValueError) as error:
        raise FileFormatError(
            f"The ensemble's prior is damaged ({type(error).__name__}: {error}). Write it again."
        ) from error


def _covariance(subject: Subject) -> covariance.Covariance:
    model, variance = subject.prior.covariance, subject._copula_variance
    if model.nodes_only or not (variance is None or model.isotropic):
        raise UnsupportedError("The prior's covariance is known only at the nodes.")
    return model if variance is None else model * (variance / model(0.0))


def _mean(subject: Subject) -> tuple[Any, float]:
    """A number, a field or a raster, and the rms error at the nodes that comes of tabulating."""
    own, grid = subject.prior, subject.grid
    if subject.mean_changes:
        raise UnsupportedError(
            "The prior's mean is a function of time, which a file does not hold."
        )
    if own.trend is None and not callable(own.mean):
        return own.mean, 0.0

    def between(lat: np.ndarray, lon: np.ndarray) -> Any:
        return subject.expected(host_sites(host_vectors(lat, lon), np.full(lat.size, OFF_NODE)))

    at_nodes, raster = subject.expected(subject.sites()), _tabulated(between, grid)
    if np.all(np.asarray(raster.values) == at_nodes[0]):
        return at_nodes[0], 0.0
    error = float(np.sqrt(np.mean((raster(grid.lat, grid.lon) - at_nodes) ** 2)))
    return (raster, error) if np.isfinite(error) else (at_nodes, 0.0)


def _tabulated(function: Callable[[np.ndarray, np.ndarray], Any], grid: Grid) -> Raster:
    around = Box.around(np.asarray(grid.lat), np.asarray(grid.lon))
    box = GLOBE if grid.is_global else around.padded(max(grid.spacing, 1e-6))
    cells = min(max(_CELLS_PER_NODE * grid.size, _FEWEST_CELLS), _MOST_CELLS)
    step = math.sqrt(box.height * box.width / cells)
    rows = np.linspace(box.south, box.north, round(box.height / step) + 2)
    columns = np.linspace(box.west, box.east, round(box.width / step) + 2)
    lat, lon = np.meshgrid(rows, columns, indexing="ij")
    values = np.broadcast_to(function(lat.ravel(), lon.ravel()), lat.size)
    return Raster(rows, columns, values.reshape(lat.shape))
