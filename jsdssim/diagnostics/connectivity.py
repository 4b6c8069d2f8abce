"""The shapes of the regions in which a field passes a threshold."""

from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, QhullError

from jsdssim._checks.arrays import as_host_floats, require
from jsdssim.diagnostics._ensemble import Ensemble, Fields
from jsdssim.diagnostics._subject import Model, Subject, labels
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.geometry.coverage import around, host_vectors
from jsdssim.geometry.trees import search_tree
from jsdssim.patterns import PatternPrior

_PROBABILITIES = np.arange(1, 10) / 10
_LAGS = 10
_PAIRS = 8000
_LONGEST_EDGE = 2.5  # in node spacings; a longer one spans a gap in a region


def shapes(
    model: Model,
    fields: Fields,
    thresholds: ArrayLike | None = None,
    *,
    side: Literal["above", "below"] = "above",
    image: Fields | None = None,
    truth: ArrayLike | None = None,
    layer: str | None = None,
    units: str = "",
) -> xr.Dataset:
    """Count and connect the regions where each realization lies above, or below, a threshold.

    Nodes are neighbours if they share an edge of the grid's Delaunay triangulation, so there is no
    seam and no special case at the poles.

    Parameters
    ----------
    model, fields, layer, units
        As in `moments`.
    thresholds
        By default the deciles of `image`, or without one those of the realizations.
    side
        Which side of the threshold makes the regions.
    image
        One or more fields on the same grid to compare with; by default a `PatternPrior`'s images.
    truth
        A known true field, to compare with as well.

    Returns
    -------
    xarray.Dataset
        On `(realization, threshold)`, the number of `pieces`, and `euler`, the Euler
        characteristic: pieces less holes, or 2 for the whole sphere. With `lag` as well,
        `connectivity`: the probability that two nodes in the regions, that far apart, lie in one
        piece. It is NaN if no such pair was found. `image_pieces`, `truth_pieces` and so on have
        no `realization`; of several images they are the mean.
    """
    subject = Subject.of(model, layer)
    ensemble = subject.view(fields)
    if side not in ("above", "below"):
        raise InputError(f'side must be "above" or "below", not {side!r}.')
    if image is None and subject.has_prior and isinstance(subject.prior, PatternPrior):
        image = subject.prior.image_on_grid
    given = {"image": image, "truth": truth}
    others = {name: subject.view(f, name) for name, f in given.items() if f is not None}
    if thresholds is None:
        values = others.get("image", ensemble).thinned(20).read()
        areas = np.broadcast_to(np.maximum(np.asarray(subject.grid.weights), 0), values.shape)
        deciles = np.quantile(values, _PROBABILITIES, weights=areas, method="inverted_cdf")
        thresholds = np.unique(deciles)
    levels = np.atleast_1d(as_host_floats("thresholds", thresholds))
    if levels.ndim != 1 or not levels.size:
        raise InputError(f"thresholds must be one or more numbers, but has shape {levels.shape}.")
    require("thresholds", levels, np.isfinite, "finite")

    mesh, sign = _Mesh.of(subject.grid), 1 if side == "above" else -1

    def measured(view: Ensemble) -> np.ndarray:
        rows = (field for block in view.by_realization() for field in block)
        return np.array([[mesh.measure(sign * (f - t) > 0) for t in levels] for f in rows])

    variables = _labelled("", ("realization", "threshold"), measured(ensemble))
    for name, view in others.items():
        mean = np.ma.masked_invalid(measured(view)).mean(axis=0).filled(np.nan)
        variables |= _labelled(f"{name}_", ("threshold",), mean)
    coordinates = {
        "realization": ensemble.rows,
        "threshold": ("threshold", levels, labels("Threshold", units)),
        "lag": ("lag", mesh.lags, labels("Lag", "degrees")),
    }
    return xr.Dataset(variables, coordinates, {"side": side})


def _labelled(prefix: str, axes: tuple[str, ...], values: np.ndarray) -> dict[str, tuple]:
    return {
        f"{prefix}pieces": (axes, values[..., 0], labels("Pieces", "1")),
        f"{prefix}euler": (axes, values[..., 1], labels("Euler characteristic", "1")),
        f"{prefix}connectivity": ((*axes, "lag"), values[..., 2:], labels("Connectivity", "1")),
    }


class _Mesh(NamedTuple):
    """A triangulation, and for each lag a fixed sample of pairs of nodes, uniform by area."""

    edges: np.ndarray
    triangles: np.ndarray
    lags: np.ndarray
    first: np.ndarray
    second: np.ndarray
    inside: np.ndarray

    @classmethod
    def of(cls, grid: Grid) -> "_Mesh":
        nodes, spacing = host_vectors(grid.lat, grid.lon), np.radians(grid.spacing)
        longest = np.inf if grid.is_global else _LONGEST_EDGE * spacing
        triangles = _triangles(nodes, longest)
        edges = np.unique(triangles[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2), axis=0)

        random, areas = np.random.default_rng(0), np.maximum(np.asarray(grid.weights), 0)
        first = random.choice(grid.size, _PAIRS, p=areas / areas.sum())
        reach = min(np.pi / 2, np.linalg.norm(np.ptp(nodes, axis=0)) / 2)
        lags = np.geomspace(min(2 * spacing, reach / 2), reach, _LAGS)
        ends = around(nodes[first], lags[:, None], random.uniform(0, 2 * np.pi, (_LAGS, _PAIRS)))
        distance, second = search_tree(nodes).query(ends)
        return cls(edges, triangles, np.degrees(lags), first, second, distance < longest / 2)

    def measure(self, region: np.ndarray) -> np.ndarray:
        """The pieces, the Euler characteristic, and then the connectivity at each lag."""
        edges = self.edges[region[self.edges].all(axis=1)]
        graph = coo_array((np.ones(len(edges), bool), tuple(edges.T)), (region.size,) * 2)
        count, piece = connected_components(graph, directed=False)
        euler = region.sum() - len(edges) + region[self.triangles].all(axis=1).sum()
        pairs = self.inside & region[self.first] & region[self.second]
        joined = pairs & (piece[self.first] == piece[self.second])
        with np.errstate(invalid="ignore"):
            return np.r_[count - (~region).sum(), euler, joined.sum(axis=1) / pairs.sum(axis=1)]


def _triangles(nodes: np.ndarray, longest: float) -> np.ndarray:
    """The Delaunay triangles, which are the faces of the convex hull."""
    try:
        triangles = np.sort(ConvexHull(nodes).simplices, axis=1)
    except QhullError:
        triangles = np.zeros((0, 3), int)
    corners = nodes[triangles]
    sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=-1)
    triangles = triangles[sides.max(axis=1) <= longest]
    if not triangles.size:
        raise InputError("Shapes need nodes that cover an area, but these are too few or in a row.")
    return triangles
