"""What a diagnostic is about: one layer of a grid, a prior or a posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsdssim._runtime.compiling import in_chunks, quick_jit
from jsdssim.covariance import Covariance
from jsdssim.covariance.kriging import local_kriging
from jsdssim.covariance.spectral import BandLimited
from jsdssim.diagnostics._ensemble import Ensemble, Fields
from jsdssim.errors import InputError
from jsdssim.geometry import Grid, Sites
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.sites import OFF_NODE
from jsdssim.geometry.trees import search_tree
from jsdssim.inference import Posterior
from jsdssim.model import CopulaPrior, Prior
from jsdssim.model.layered_grid import LayeredGrid

# Up to here, summing a Legendre series in NumPy is quicker than compiling the model's own way.
_MOST_HOST_TERMS = 10**8
_LEAST_JITTER = 1e-10
_CHUNK_FLOATS = 2**19

Model = Grid | LayeredGrid | Prior | Posterior


@dataclass(frozen=True)
class Subject:
    """One layer's `grid`, and its `nodes` among the `n_all` of the `model` that it came from."""

    model: Model
    grid: Grid
    layer: str | None
    nodes: slice
    n_all: int

    @classmethod
    def of(cls, model: Model, layer: str | None = None) -> "Subject":
        grid = getattr(_prior_of(model), "grid", model)
        if not isinstance(grid, Grid | LayeredGrid):
            raise InputError(
                "The first argument must be a grid, a prior or a posterior, not "
                f"{type(model).__name__}."
            )
        if isinstance(grid, Grid):
            if layer is not None:
                raise InputError(f"There are no layers, so none is {layer!r}. Leave layer= out.")
            return cls(model, grid, None, slice(None), grid.size)
        layer = grid.names[0] if layer is None and len(grid.names) == 1 else layer
        if layer is None or layer not in grid.names:
            raise InputError(f"Set layer= to one of {list(grid.names)}; it is {layer!r}.")
        return cls(model, grid.layers[layer], layer, grid.slices[layer], grid.size)

    @property
    def has_prior(self) -> bool:
        return not isinstance(self.model, Grid | LayeredGrid)

    @property
    def prior(self) -> Prior:
        """The layer's own prior."""
        if not self.has_prior:
            raise InputError("This compares with a prior. Pass it or the posterior, not the grid.")
        whole = _prior_of(self.model)
        return whole if self.layer is None else whole.layers[self.layer]

    def view(self, fields: Fields, name: str = "fields") -> Ensemble:
        """The layer's part of fields that hold either all layers or this one alone."""
        ensemble = Ensemble.of(fields, name=name)
        if ensemble.shape[1] == self.n_all:
            return ensemble.take(nodes=self.nodes)
        return Ensemble.of(ensemble, self.grid.size, name)

    def sites(self, nodes: Any = slice(None)) -> Sites:
        """Some of the layer's nodes, on the host."""
        lat, lon = np.asarray(self.grid.lat)[nodes], np.asarray(self.grid.lon)[nodes]
        return host_sites(host_vectors(lat, lon), np.arange(self.grid.size)[nodes])

    def expected(self, sites: Sites) -> np.ndarray:
        """The prior mean at 1-D sites of this layer, with the trend as the data estimate it."""
        own = self.prior
        if own.trend is None:
            return np.broadcast_to(own.mean_at(sites), sites.shape)
        if not isinstance(self.model, Posterior):
            raise InputError("The prior has a trend, which the data set. Pass the posterior.")
        whole, sites = self.model.prior, self._in_layer(sites)
        patterns = np.asarray(_patterns(whole, sites))
        amplitudes = np.asarray(self.model.coefficients)[: patterns.shape[1]]
        return np.asarray(whole.mean_at(sites)) + patterns @ amplitudes

    def covariance(self, a: Sites, b: Sites) -> np.ndarray:
        """The layer's prior covariance between matching sites."""
        model, variance = self.prior.covariance, self._copula_variance
        if isinstance(model, BandLimited):
            series = np.asarray(_degree_variance(model))
            cosines = np.einsum("...k,...k->...", a.xyz, b.xyz)
            distinct, which = np.unique(cosines.round(15), return_inverse=True)
            if distinct.size * series.size <= _MOST_HOST_TERMS:
                scale = 1.0 if variance is None else variance / series.sum()
                return scale * np.polynomial.legendre.legval(distinct, series)[which]
        return np.asarray(_pair(model, a, b, variance))

    def kriging(
        self, xyz: np.ndarray, count: int, *, ordinary: bool = False, trend_error: bool = False
    ) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        """Kriging between the nodes from the `count` nearest: the map from the layer's fields to
        the means at `xyz`, and the variances, with the `trend_error` if that is asked for."""
        own = self.sites()
        near = search_tree(own.xyz).query(xyz, np.arange(min(count, own.size)) + 1)[1]
        sites = host_sites(np.vstack([own.xyz, xyz]), np.r_[own.node, np.full(len(xyz), OFF_NODE)])
        members = np.column_stack([near, own.size + np.arange(len(xyz))])
        jitter = max(getattr(self.model, "jitter", 0), _LEAST_JITTER)
        parts = self.prior.covariance, sites, members, self._copula_variance, jitter, ordinary
        weights, variances = map(np.asarray, _kriging(*parts))
        means = self.expected(sites)
        if trend_error and self.prior.trend is not None:
            variances = variances + self._of_amplitudes(sites, members, weights)
        offset = means[own.size :] - (weights * means[near]).sum(axis=1)
        pairs = list(zip(near.T, weights.T, strict=True))
        return lambda fields: offset + sum(fields[:, i] * share for i, share in pairs), variances

    def _of_amplitudes(self, sites: Sites, members: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The variance of that part of the trend which the neighbours do not carry."""
        assert isinstance(self.model, Posterior)
        patterns = np.asarray(_patterns(self.model.prior, self._in_layer(sites)))
        lack = patterns[members[:, -1]] - np.einsum(
            "nk,nkp->np", weights, patterns[members[:, :-1]]
        )
        count = lack.shape[1]
        return ((lack @ np.asarray(self.model.coefficient_covariance)[:count, :count]) * lack).sum(
            1
        )

    def _in_layer(self, sites: Sites) -> Sites:
        number = 0 if self.layer is None else _prior_of(self.model).grid.names.index(self.layer)
        return sites.replace(layer=np.full(sites.shape, number))

    def spectrum(self, max_degree: int) -> np.ndarray:
        """The degree variance of the layer's isotropic prior."""
        covariance, variance = self.prior.covariance, self._copula_variance
        scale = 1.0 if variance is None else variance / float(covariance(0.0))
        if isinstance(covariance, BandLimited):
            series = np.asarray(_degree_variance(covariance))
            return scale * np.pad(series, (0, max_degree))[: max_degree + 1]
        return scale * np.asarray(covariance.spectrum(max_degree))

    @property
    def _copula_variance(self) -> np.ndarray | None:
        """A copula takes its correlation from its covariance, but its variance from here."""
        own = self.prior
        return np.asarray(own.transform.deviation) ** 2 if isinstance(own, CopulaPrior) else None

    def node_coordinates(self) -> dict[str, Any]:
        return place_coordinates("node", self.grid.lat, self.grid.lon)


def host_sites(xyz: Any, nodes: Any, layer: int = 0) -> Sites:
    layers: Any = np.full(nodes.shape, layer)
    return Sites(xyz, nodes, layers)


def place_coordinates(dimension: str, lat: Any, lon: Any) -> dict[str, Any]:
    return {
        "lat": (dimension, np.asarray(lat), labels("Latitude", "degrees_north")),
        "lon": (dimension, np.asarray(lon), labels("Longitude", "degrees_east")),
    }


def labels(long_name: str, units: str = "") -> dict[str, Any]:
    """A variable's attributes. Units of `"1"` mark a pure number; unknown ones are left out."""
    return {"long_name": long_name} | ({"units": units} if units else {})


def squared(units: str) -> str:
    parts = units.split("/")
    if all(part.isalpha() or part == "%" for part in parts):
        return "/".join(f"{part}²" for part in parts)
    return units and f"({units})²"


def _prior_of(model: Any) -> Any:
    return model.prior if isinstance(model, Posterior) else model


@eqx.filter_jit
def _patterns(prior: Any, sites: Sites) -> Array:
    return prior.trend_at(sites)


@eqx.filter_jit
def _degree_variance(model: BandLimited) -> Array:
    return model.degree_variance


@quick_jit
def _kriging(
    covariance: Covariance,
    sites: Sites,
    members: Array,
    variance: Any,
    jitter: float,
    ordinary: bool,
) -> tuple[Array, Array]:
    model = covariance.prepared()

    def solve(rows: Array) -> tuple[Array, Array]:
        matrix = model.pair(sites[rows][:, :, None], sites[rows][:, None, :])
        own = jnp.diagonal(matrix, axis1=1, axis2=2)
        noise = jnp.where(own > 0, jitter * own, 1.0)[:, :-1]
        weights, left = local_kriging(matrix, noise, ordinary=ordinary)
        if variance is None:
            return weights, left
        return weights, variance * left / own[:, -1]

    return in_chunks(solve, members, _CHUNK_FLOATS // members.shape[1] ** 2)


@eqx.filter_jit
def _pair(covariance: Covariance, a: Sites, b: Sites, variance: Any) -> Array:
    pair = covariance.prepared().pair
    if variance is None:
        return pair(a, b)
    return variance * pair(a, b) / (pair(a, a) * pair(b, b)) ** 0.5
