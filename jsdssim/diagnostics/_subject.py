"""What a diagnostic is about: one layer of a grid, a prior or a posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jsdssim._runtime.compiling import in_chunks, quick_jit
from jsdssim._runtime.parts import can_feed
from jsdssim.covariance import Covariance, Evolving
from jsdssim.covariance._pairs import pairs_on_host
from jsdssim.covariance._structures import in_standard_form
from jsdssim.covariance.kriging import local_kriging
from jsdssim.covariance.spectral import BandLimited
from jsdssim.covariance.time import Dated
from jsdssim.diagnostics._ensemble import Ensemble, Fields, plain_fields
from jsdssim.diagnostics._epochs import epoch_index, epochs_in_words
from jsdssim.diagnostics._timeline import epochs_around
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import Grid, Sites
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.sites import OFF_NODE
from jsdssim.geometry.timing import Timing
from jsdssim.geometry.trees import search_tree
from jsdssim.inference import Posterior
from jsdssim.model import CopulaPrior, Prior
from jsdssim.model.layered_grid import LayeredGrid
from jsdssim.model.patterns import reads_time

# Up to here, summing a Legendre series in NumPy is quicker than compiling the model's own way.
_MOST_HOST_TERMS = 10**8
_LEAST_JITTER = 1e-10
_CHUNK_FLOATS = 2**19
_MOST_HOST_PAIRS = 2**20  # More would take NumPy longer than compiling takes.
_MOST_EPOCHS, _NODES_IN_TIME = 8, 12

Model = Grid | LayeredGrid | Prior | Posterior


@dataclass(frozen=True)
class Subject:
    """One layer's `grid`, and its `nodes` among the `n_all` of the `model` that it came from.

    In time, those count within an epoch, and `epoch` is the number of the one in question, if any.
    """

    model: Model
    grid: Grid
    layer: str | None
    nodes: slice
    n_all: int
    epoch: int | None = None

    @classmethod
    def of(cls, model: Model, layer: str | None = None, time: Any = None) -> "Subject":
        epoch = None if time is None else epoch_index(times_of(model), time)
        grid = getattr(_prior_of(model), "grid", model)
        if not isinstance(grid, Grid | LayeredGrid):
            raise InputError(
                "The first argument must be a grid, a prior or a posterior, not "
                f"{type(model).__name__}."
            )
        if isinstance(grid, Grid):
            if layer is not None:
                raise InputError(f"There are no layers, so none is {layer!r}. Leave layer= out.")
            return cls(model, grid, None, slice(None), grid.size, epoch)
        layer = grid.names[0] if layer is None and len(grid.names) == 1 else layer
        if layer is None or layer not in grid.names:
            raise InputError(f"Set layer= to one of {list(grid.names)}; it is {layer!r}.")
        return cls(model, grid.layers[layer], layer, grid.slices[layer], grid.size, epoch)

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

    @property
    def times(self) -> np.ndarray | None:
        return times_of(self.model)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one realization of all layers."""
        return (self.n_all,) if (times := self.times) is None else (times.size, self.n_all)

    @property
    def in_space(self) -> Covariance:
        """The layer's covariance at one instant."""

        def is_evolving(part: Any) -> bool:
            return isinstance(part, Evolving)

        model = self.prior.covariance
        if not model.in_time:
            return model
        return jax.tree.map(lambda x: x.model if is_evolving(x) else x, model, is_leaf=is_evolving)

    def view(self, fields: Fields, name: str = "fields") -> Ensemble:
        """The layer's part of fields that hold either all layers or this one alone."""
        require_instants(self.model)
        fields = plain_fields(fields, name)
        if (times := self.times) is not None and self._holds_epochs(fields, times.size):
            if self.epoch is None and times.size > 1:
                raise InputError(
                    f"{name} has epochs ({epochs_in_words(times)}). Choose one with time=."
                )
            size = self.grid.size if fields.shape[-1] == self.grid.size else self.n_all
            start = (self.epoch or 0) * size
            fields = Ensemble.of_shape(fields, (times.size, size), name)
            fields = fields.take(nodes=slice(start, start + size))
        ensemble = Ensemble.of(fields, name=name)
        if ensemble.shape[1] == self.n_all:
            return ensemble.take(nodes=self.nodes)
        return Ensemble.of(ensemble, self.grid.size, name)

    def _holds_epochs(self, fields: Any, count: int) -> bool:
        """A matrix with a row per epoch is one field in time, once an epoch is asked for."""
        if isinstance(fields, Ensemble):
            return count > 1 and fields.shape[1] == count * self.n_all
        return len(fields.shape) == 3 or (self.epoch is not None and fields.shape[0] == count)

    def sites(self, nodes: Any = slice(None)) -> Sites:
        """Some of the layer's nodes, on the host."""
        lat, lon = np.asarray(self.grid.lat)[nodes], np.asarray(self.grid.lon)[nodes]
        return host_sites(host_vectors(lat, lon), np.arange(self.grid.size)[nodes])

    def expected(self, sites: Sites) -> np.ndarray:
        """The prior mean at 1-D sites of this layer, with the trend as the data estimate it."""
        own = self.prior
        if sites.time is None and (times := self.times) is not None:
            if self.epoch is None and self.mean_changes:
                raise InputError("The prior's mean changes in time. Choose an epoch with time=.")
            sites = sites.replace(time=np.full(sites.shape, times[self.epoch or 0]))
        if own.trend is None:
            return np.broadcast_to(own.mean_at(sites), sites.shape)
        if not isinstance(self.model, Posterior):
            raise InputError("The prior has a trend, which the data set. Pass the posterior.")
        whole, sites = self.model.prior, self._in_layer(sites)
        patterns = np.asarray(_patterns(whole, sites))
        amplitudes = np.asarray(self.model.coefficients)[: patterns.shape[1]]
        return np.asarray(whole.mean_at(sites)) + patterns @ amplitudes

    @property
    def mean_changes(self) -> bool:
        own = self.prior
        return reads_time(own.mean) or reads_time(getattr(own.trend, "patterns", None))

    def covariance(self, a: Sites, b: Sites) -> np.ndarray:
        """The layer's prior covariance between matching sites."""
        model, variance = self.in_space, self._copula_variance
        if isinstance(model, BandLimited):
            series = np.asarray(_degree_variance(model))
            cosines = np.einsum("...k,...k->...", a.xyz, b.xyz)
            distinct, which = np.unique(cosines.round(15), return_inverse=True)
            if distinct.size * series.size <= _MOST_HOST_TERMS:
                scale = 1.0 if variance is None else variance / series.sum()
                return scale * np.polynomial.legendre.legval(distinct, series)[which]
        if not can_feed():
            return np.asarray(_pair(model, a, b, variance))
        pair = _pair_on_host(model, a)
        return _rescaled(pair, a, b, None if variance is None else np.asarray(variance))

    def kriging(
        self,
        xyz: np.ndarray,
        count: int,
        *,
        ordinary: bool = False,
        trend_error: bool = False,
        when: tuple[np.ndarray, Timing] | None = None,
    ) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        """Kriging between the nodes from the `count` nearest: the map from the layer's fields to
        the means at `xyz`, and the variances, with the `trend_error` if that is asked for.

        In time, `when` has the fields' epochs and the targets' times."""
        own, model = self.sites(), self.prior.covariance
        count = count if when is None else min(count, _NODES_IN_TIME)
        near = search_tree(own.xyz).query(xyz, np.arange(min(count, own.size)) + 1)[1]
        targets = host_sites(xyz, np.full(len(xyz), OFF_NODE))
        used = np.arange(own.size)
        if when is not None:
            times, timing = when
            epochs = epochs_around(times, timing, _MOST_EPOCHS if model.in_time else 1)
            near = (own.size * epochs[:, :, None] + near[:, None]).reshape(len(xyz), -1)
            used, near = np.unique(near, return_inverse=True)
            own = own[used % own.size].replace(time=times[used // own.size])
            targets, near = targets.when(timing), near.reshape(len(xyz), -1)
            model = Dated.of(model, [timing])
        sites = jax.tree.map(np.asarray, Sites.join(own, targets))
        members = np.column_stack([near, own.size + np.arange(len(xyz))])
        jitter = max(getattr(self.model, "jitter", 0), _LEAST_JITTER)
        parts = sites, members, self._copula_variance, jitter, ordinary
        if can_feed() and members.size * members.shape[1] <= _MOST_HOST_PAIRS:
            found = _kriging(_pair_on_host(model, sites), *jax.device_get(parts))
        else:
            found = _compiled_kriging(model, *parts)
        weights, variances = map(np.asarray, found)
        means = self.expected(sites)
        if trend_error and self.prior.trend is not None:
            variances = variances + self._of_amplitudes(sites, members, weights)
        offset = means[own.size :] - (weights * means[near]).sum(axis=1)
        pairs = list(zip(used[near].T, weights.T, strict=True))

        def kriged(fields: np.ndarray) -> np.ndarray:
            rows = fields.reshape(len(fields), -1)
            return offset + sum(rows[:, i] * share for i, share in pairs)

        return kriged, variances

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
        covariance, variance = self.in_space, self._copula_variance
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


def times_of(model: Any) -> np.ndarray | None:
    times = getattr(_prior_of(model), "times", None)
    return None if times is None else np.asarray(times)


def require_instants(model: Any) -> None:
    if getattr(_prior_of(model), "node_times", None) is not None:
        raise UnsupportedError(
            "Each node has its own time, so no realization is a map at one instant, as this needs. "
            "Give the prior times= in place of node_times=."
        )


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


def _pair_on_host(model: Covariance, like: Sites) -> Callable[[Sites, Sites], np.ndarray]:
    is_timeless = like.time is None and not model.in_time
    return partial(pairs_on_host, (in_standard_form(model) if is_timeless else model).prepared())


@quick_jit
def _compiled_kriging(covariance: Covariance, *parts: Any) -> tuple[Array, Array]:
    return _kriging(covariance.prepared().pair, *parts)


def _kriging(
    pair: Callable[[Sites, Sites], Any],
    sites: Sites,
    members: Array,
    variance: Any,
    jitter: float,
    ordinary: bool,
) -> tuple[Array, Array]:
    def solve(rows: Array) -> tuple[Array, Array]:
        matrix = pair(sites[rows][:, :, None], sites[rows][:, None, :])
        own = matrix.diagonal(axis1=1, axis2=2)
        noise = matrix.__array_namespace__().where(own > 0, jitter * own, 1.0)[:, :-1]
        weights, left = local_kriging(matrix, noise, ordinary=ordinary)
        if variance is None:
            return weights, left
        return weights, variance * left / own[:, -1]

    return in_chunks(solve, members, _CHUNK_FLOATS // members.shape[1] ** 2)


@eqx.filter_jit
def _pair(covariance: Covariance, a: Sites, b: Sites, variance: Any) -> Array:
    return _rescaled(covariance.prepared().pair, a, b, variance)


def _rescaled(pair: Callable[[Sites, Sites], Any], a: Sites, b: Sites, variance: Any) -> Any:
    if variance is None:
        return pair(a, b)
    return variance * pair(a, b) / (pair(a, a) * pair(b, b)) ** 0.5
