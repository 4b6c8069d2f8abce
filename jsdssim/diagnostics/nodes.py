"""The distribution of an ensemble at each node."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from jsdssim._checks.arrays import as_host_floats, as_positions, require
from jsdssim.diagnostics._ensemble import Fields
from jsdssim.diagnostics._subject import Model, Subject, labels, place_coordinates
from jsdssim.errors import InputError
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.trees import search_tree

LEAST_FOR_DIVERGENCE = 20
_MODE_BINS, _MODE_REACH = 256, 8.0


def moments(
    model: Model, fields: Fields, *, layer: str | None = None, time: Any = None, units: str = ""
) -> xr.Dataset:
    """The ensemble's `mean` and standard `deviation` at each node.

    The deviation divides by n - 1, and is 0 for one realization.

    Parameters
    ----------
    model
        A grid, a prior or a posterior.
    fields
        Of shape `(n_realizations, n_nodes)`: an array, or anything that can be sliced like one.
    layer
        The layer to describe, if there are several.
    time
        The epoch to describe, of fields of shape `(n_realizations, n_times, n_nodes)`.
    units
        The units of the fields, to label the result.
    """
    subject = Subject.of(model, layer, time)
    count, mean, squares = 0, np.zeros(subject.grid.size), np.zeros(subject.grid.size)
    for block in subject.view(fields).by_realization():
        own = block.mean(axis=0)
        shift, share = own - mean, len(block) / (count + len(block))
        squares += ((block - own) ** 2).sum(axis=0) + count * share * shift**2
        mean += share * shift
        count += len(block)
    deviation = np.sqrt(squares / max(count - 1, 1))
    return xr.Dataset(
        {
            "mean": ("node", mean, labels("Mean", units)),
            "deviation": ("node", deviation, labels("Standard deviation", units)),
        },
        subject.node_coordinates(),
    )


def quantiles(
    model: Model,
    fields: Fields,
    probability: ArrayLike = (0.05, 0.5, 0.95),
    *,
    layer: str | None = None,
    time: Any = None,
    units: str = "",
) -> xr.DataArray:
    """Maps of quantiles, on `(probability, node)`; on `node` alone for one probability.

    The other arguments are as in `moments`.
    """
    subject = Subject.of(model, layer, time)
    levels = _as_levels("probability", probability)
    require("probability", levels, lambda p: (p >= 0) & (p <= 1), "between 0 and 1")
    blocks = subject.view(fields).by_node()
    maps = np.concatenate([np.quantile(np.sort(b), levels, axis=1) for b in blocks], axis=-1)
    coordinate = xr.Variable(("probability",) * levels.ndim, levels, labels("Probability", "1"))
    return _maps(subject, maps, "quantiles", labels("Quantile", units), probability=coordinate)


def exceedance(
    model: Model,
    fields: Fields,
    threshold: ArrayLike,
    *,
    layer: str | None = None,
    time: Any = None,
    units: str = "",
) -> xr.DataArray:
    """The share of realizations above each threshold, on `(threshold, node)` or `node`.

    The other arguments are as in `moments`.
    """
    subject = Subject.of(model, layer, time)
    levels, ensemble = _as_levels("threshold", threshold), subject.view(fields)
    counts = np.zeros((levels.size, subject.grid.size))
    for block in ensemble.by_realization():
        counts += [(block > level).sum(axis=0) for level in levels.ravel()]
    shares = counts.reshape(*levels.shape, -1) / len(ensemble)
    attrs = labels("Probability of exceedance", "1") | {"valid_range": (0.0, 1.0)}
    coordinate = xr.Variable(("threshold",) * levels.ndim, levels, labels("Threshold", units))
    return _maps(subject, shares, "exceedance", attrs, threshold=coordinate)


def most_probable(
    model: Model, fields: Fields, *, layer: str | None = None, time: Any = None, units: str = ""
) -> xr.DataArray:
    """The peak of each node's marginal distribution.

    The density is estimated with a Gaussian kernel of width 0.9 s n^(-1/7), where s is the lesser
    of the deviation and the quartile range over 1.349. The arguments are as in `moments`.
    """
    subject = Subject.of(model, layer, time)
    peaks = [_peaks(np.sort(block)) for block in subject.view(fields).by_node(_MODE_BINS)]
    attrs = labels("Most probable value", units)
    return _maps(subject, np.concatenate(peaks), "most_probable", attrs)


def gaussian_divergence(
    model: Model, fields: Fields, *, layer: str | None = None, time: Any = None
) -> xr.DataArray:
    """Each node's Kullback-Leibler divergence from the Gaussian of equal mean and variance.

    Values are counted in about 2 n^0.4 bins that are equally likely under that Gaussian. A finite
    sample diverges even from its own distribution; that bias is taken off, so Gaussian nodes
    scatter about 0. One in twenty of them exceeds the attribute `significant`. A node that does
    not vary has 0. The arguments are as in `moments`.
    """
    subject = Subject.of(model, layer, time)
    ensemble = subject.view(fields)
    n = len(ensemble)
    if n < LEAST_FOR_DIVERGENCE:
        raise InputError(
            f"A divergence needs at least {LEAST_FOR_DIVERGENCE} realizations, but there are {n}. "
            "Simulate more."
        )
    n_bins = min(round(2 * n**0.4), n // 5)
    edges = special.ndtri(np.arange(1, n_bins) / n_bins)
    freedom, scale = _degrees_of_freedom(edges), (1 + (n_bins + 1) / (6 * n)) / (2 * n)
    parts = []
    for block in ensemble.by_node():
        mean, deviation = block.mean(axis=1, keepdims=True), block.std(axis=1, keepdims=True)
        varies = deviation > 1e-12 * abs(mean)
        scores = np.sort(block - mean) / np.where(varies, deviation, 1)
        shares = _row_counts(np.searchsorted(edges, scores), n_bins) / n
        divergence = special.xlogy(shares, shares * n_bins).sum(axis=1) - freedom * scale
        parts.append(np.where(varies[:, 0], divergence, 0.0))
    attrs = labels("Divergence from a Gaussian", "nats") | {
        "bins": n_bins,
        "bias": freedom * scale,
        "significant": (special.chdtri(freedom, 0.05) - freedom) * scale,
    }
    return _maps(subject, np.concatenate(parts), "gaussian_divergence", attrs)


def marginals(
    model: Model,
    fields: Fields,
    lat: ArrayLike,
    lon: ArrayLike,
    *,
    layer: str | None = None,
    time: Any = None,
    units: str = "",
) -> xr.DataArray:
    """Every realization's value at the node nearest to each point, on `(realization, place)`.

    The coordinates give that `node`, its `lat` and `lon`, and its `distance` from the point. The
    other arguments are as in `moments`.
    """
    subject = Subject.of(model, layer, time)
    ensemble = subject.view(fields)
    places = host_vectors(*as_positions(lat, lon))
    if len(places) == 0:
        raise InputError("lat and lon are empty. Give at least one place.")
    chords, nodes = search_tree(np.asarray(subject.sites().xyz)).query(places)
    values = np.hstack([ensemble.take(nodes=slice(i, i + 1)).read() for i in nodes])
    distance = np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1)))
    found = (np.asarray(angle)[nodes] for angle in (subject.grid.lat, subject.grid.lon))
    coordinates = place_coordinates("place", *found) | {
        "realization": ensemble.rows,
        "node": ("place", nodes),
        "distance": ("place", distance, labels("Distance to the node", "degrees")),
    }
    dimensions = ("realization", "place")
    return xr.DataArray(values, coordinates, dimensions, "marginals", labels("Value", units))


def _as_levels(name: str, value: ArrayLike) -> np.ndarray:
    levels = as_host_floats(name, value)
    if levels.ndim > 1 or levels.size == 0:
        raise InputError(f"{name} must be a number or a list of them, not shape {levels.shape}.")
    require(name, levels, np.isfinite, "finite")
    return levels


def _maps(
    subject: Subject, values: np.ndarray, name: str, attrs: dict, **levels: xr.Variable
) -> xr.DataArray:
    dimensions = [*(d for level in levels.values() for d in level.dims), "node"]
    return xr.DataArray(values, subject.node_coordinates() | levels, dimensions, name, attrs)


def _row_counts(bins: np.ndarray, n_bins: int) -> np.ndarray:
    flat = (bins + n_bins * np.arange(len(bins))[:, None]).ravel()
    return np.bincount(flat, minlength=len(bins) * n_bins).reshape(-1, n_bins)


def _peaks(ordered: np.ndarray) -> np.ndarray:
    """The mode of each sorted row. In units of its own spread, every row has the same kernel."""
    n = ordered.shape[1]
    median, deviation = ordered[:, n // 2], ordered.std(axis=1)
    # Where half of the values are equal, the spread is 0 and that value is the peak.
    spread = np.minimum(deviation, (ordered[:, 3 * n // 4] - ordered[:, n // 4]) / 1.349)
    step = 2 * _MODE_REACH / _MODE_BINS
    width = np.where(spread > 0, step * spread, 1.0)
    position = (ordered - median[:, None]) / width[:, None] + (_MODE_BINS / 2 + 1)
    bins = np.clip(position, 0, _MODE_BINS + 1).astype(np.intp)
    centres = step * (np.arange(_MODE_BINS) + 0.5) - _MODE_REACH
    kernel = np.exp(-0.5 * ((centres[:, None] - centres) / (0.9 * n ** (-1 / 7))) ** 2)
    density = _row_counts(bins, _MODE_BINS + 2)[:, 1:-1] @ kernel
    top = density[:, 1:-1].argmax(axis=1) + 1
    left, middle, right = (density[np.arange(len(top)), top + i] for i in (-1, 0, 1))
    vertex = (right - left) / (2 * np.maximum(2 * middle - left - right, 1e-300))
    peak = median + spread * (centres[top] + step * np.clip(vertex, -1, 1))
    return np.clip(peak, ordered[:, 0], ordered[:, -1])


def _degrees_of_freedom(edges: np.ndarray) -> float:
    """The mean of 2 n times the divergence of a Gaussian sample (Chernoff and Lehmann 1954).

    The fitted mean and variance each take away only the share of their information that the bins
    keep.
    """
    n_bins, density = edges.size + 1, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    of_mean, of_variance = (np.diff(np.pad(f, 1)) for f in (density, edges * density))
    return float(n_bins - 1 - n_bins * (of_mean @ of_mean + of_variance @ of_variance / 2))
