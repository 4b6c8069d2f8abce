"""Means over the cells of a regular grid, in place of the values at their centres."""

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jsdssim._checks.arrays import as_count, as_host_floats
from jsdssim.covariance import (
    Anisotropic,
    Covariance,
    Modulated,
    Nugget,
    Product,
    Scaled,
    Sum,
)
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import Grid, Sites
from jsdssim.geometry.lattice import Lattice
from jsdssim.model import Observations, Prior, Trend
from jsdssim.transforms import Transform

_HERMITE_POINTS = 15


class CellMeans:
    """Block simulation: simulate `prior` given `observations(data)`, and call this on the fields.

    The field is simulated at `per_side` x `per_side` points in each cell, without its nugget, which
    averages out over any area. In the data the nugget counts as noise.

    Parameters
    ----------
    prior
        A Gaussian prior of point values on a regular grid, or on a region of one.
    transform
        If the prior is of transformed values. The means are then of the values mapped back.

    Attributes
    ----------
    grid
        The cells.
    prior
        That of the field without its nugget, on the finer grid.
    """

    def __init__(self, prior: Prior, per_side: int = 3, transform: Transform | None = None) -> None:
        (grid, lattice), side = _cells_of(prior), as_count("per_side", per_side)
        south, north, west, _ = lattice.box
        west = round((west + 180) % 360 - 180, 12)
        bounds = south, north, west, west + lattice.step * lattice.nodes.shape[1]
        smooth = _without_nugget(prior.covariance)
        if smooth is None:
            raise InputError("The covariance is a pure nugget, so all cells have the same mean.")
        cell = lattice.nodes.repeat(side, axis=0).repeat(side, axis=1).ravel()
        fine = Grid.regular(lattice.step / side, grid.radius, bounds=bounds).region(cell >= 0)
        self._members = np.argsort(cell[cell >= 0], kind="stable").reshape(grid.size, -1)
        self.grid, self.prior = grid, Prior(fine, smooth, prior.mean, trend=prior.trend)
        self._whole, self._transform = prior.covariance, transform
        self._nugget = 0.0 if transform is None else np.sqrt(self._nugget_variance(fine.sites))

    def observations(self, data: Observations) -> Observations:
        """Point data with the nugget added to their noise."""
        positions = data.operator.positions
        if positions is None or not data.operator.gives_values_of(None):
            raise UnsupportedError("Cell means take point data only. Simulate point values.")
        nugget = self._nugget_variance(Sites.at(*positions))
        noise = np.asarray(data.noise)
        noise = noise + np.diag(nugget) if noise.ndim == 2 else np.sqrt(noise**2 + nugget)
        widened = Observations(data.operator, data.values, noise, nuisance=data.nuisance)
        return widened._with(likelihood=data.likelihood, nuisance_deviation=data.nuisance_deviation)

    def __call__(self, fields: ArrayLike) -> np.ndarray:
        """The cell means of fields on the finer grid, weighted by area."""
        values, size = as_host_floats("fields", fields), self.prior.grid.size
        if values.shape[-1:] != (size,):
            raise InputError(f"fields must have shape (..., {size}), but has {values.shape}.")
        areas = np.asarray(self.prior.grid.weights)[self._members]
        shares = areas / areas.sum(axis=1, keepdims=True)
        means = [
            (self._mapped_back(field)[self._members] * shares).sum(axis=1)
            for field in values.reshape(-1, size)
        ]
        return np.reshape(means, (*values.shape[:-1], self.grid.size))

    def _mapped_back(self, field: np.ndarray) -> np.ndarray:
        """The nugget averages out after the transform, where it has raised or lowered the mean."""
        if self._transform is None:
            return field
        points, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_POINTS)
        return (
            weights / weights.sum() @ self._transform.back(field + points[:, None] * self._nugget)
        )

    def _nugget_variance(self, sites: Sites) -> np.ndarray:
        whole, smooth = (m.pair(sites, sites) for m in (self._whole, self.prior.covariance))
        return np.asarray(whole - smooth).clip(0)


def _cells_of(prior: Prior) -> tuple[Grid, Lattice]:
    grid = prior.grid
    if not (isinstance(grid, Grid) and grid.size > 1 and (lattice := Lattice.of(grid))):
        raise UnsupportedError("Cell means need a regular grid of several cells, without layers.")
    if type(prior) is not Prior or prior.table is not None:
        raise UnsupportedError(
            "Cell means need a Gaussian prior, since a histogram is that of point values. Use "
            'normal scores, or leave out the histogram: method = "gaussian" in a config.'
        )
    if (
        getattr(prior.mean, "ndim", 0)
        or prior.covariance.nodes_only
        or (isinstance(prior.trend, Trend) and not callable(prior.trend.patterns))
    ):
        raise UnsupportedError(
            "Cell means need the mean, the trend and the covariance between the nodes too. Give "
            "them as functions of place, not as arrays."
        )
    return grid, lattice


def _without_nugget(model: Covariance) -> Covariance | None:
    match model:
        case Nugget():
            return None
        case Sum() | Product():
            first, second = _without_nugget(model.first), _without_nugget(model.second)
            if first is not None and second is not None:
                return type(model)(first, second)
            return (first or second) if isinstance(model, Sum) else None
        case Scaled() | Modulated() | Anisotropic():
            inner = _without_nugget(model.model)
            return inner and eqx.tree_at(lambda outer: outer.model, model, inner)
    return model
