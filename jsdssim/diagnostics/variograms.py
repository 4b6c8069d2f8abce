"""How well realizations reproduce the prior's variogram."""

from typing import Any

import numpy as np
import xarray as xr

from jsdssim._checks.arrays import as_count, as_host_floats, require
from jsdssim.diagnostics._chance import chance_in_variogram, kriging_mean
from jsdssim.diagnostics._ensemble import Fields
from jsdssim.diagnostics._subject import Model, Subject, labels, squared
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.geometry.trees import search_tree


def variogram_reproduction(
    model: Model,
    fields: Fields,
    *,
    truth: Fields | None = None,
    bins: int = 15,
    cutoff: float | None = None,
    pairs: int = 50_000,
    layer: str | None = None,
    time: Any = None,
    units: str = "",
) -> xr.Dataset:
    """The variogram of each realization, beside what the prior expects of the same pairs of nodes.

    So the comparison holds for any covariance, isotropic or not, and for bins of any width. The
    prior's mean and trend are taken off the fields first.

    Parameters
    ----------
    model
        A prior or a posterior.
    fields, layer, time, units
        As in `moments`.
    truth
        A known true field, whose variogram is added.
    bins
        The number of bins of equal width. Empty ones are left out.
    cutoff
        The longest lag in degrees; by default, half the width of the grid.
    pairs
        The most pairs to use. If the grid has more, a fixed choice is spread over area and lag.

    Returns
    -------
    xarray.Dataset
        `semivariance` on `(realization, lag)`; `prior`, `count` and `truth` on `lag`; and `error`,
        the ensemble's relative departure from the prior, as a mean over the bins. `chance` is two
        standard deviations of that departure, in semivariance: realizations of a posterior share
        their data, so together they stray like a single field. `highest` is the most that chance
        or the kriging mean explains, and `excess` the error beyond these allowances.
    """
    subject = Subject.of(model, layer, time)
    ensemble, sites = subject.view(fields), subject.sites()
    mean, xyz = subject.expected(sites), np.asarray(sites.xyz)
    bins, pairs = as_count("bins", bins), as_count("pairs", pairs)
    reach = _half_width(xyz) if cutoff is None else float(as_host_floats("cutoff", cutoff))
    if cutoff is not None:
        require("cutoff", reach, lambda c: 0 < c <= 180, "above 0 and at most 180 degrees")

    a, b = _pairs(subject.grid, xyz, reach, pairs)
    lags = _arc(xyz[a], xyz[b])
    if cutoff is None and not np.any((lags > 1e-9) & (lags <= reach)):
        reach = 180.0
    order = np.argsort(lags)
    order = order[(lags[order] > 1e-9) & (lags[order] <= reach * (1 + 1e-9))]
    if order.size == 0:
        raise InputError(f"No two nodes lie apart and within {reach:g}°, so there is no variogram.")
    a, b, lags = a[order], b[order], lags[order]
    which = np.minimum(lags * bins / reach, bins - 1).astype(int)
    _, starts, count = np.unique(which, return_index=True, return_counts=True)

    def binned(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, axis=-1) / count

    def semivariance(block: np.ndarray) -> np.ndarray:
        return np.array([binned((field[a] - field[b]) ** 2) / 2 for field in block - mean])

    own_a, own_b, shared = subject.covariance(
        sites[np.stack([a, b, a])], sites[np.stack([a, b, b])]
    )
    expected = binned((own_a + own_b) / 2 - shared)
    found = np.concatenate([semivariance(block) for block in ensemble.by_realization()])
    # A prior that is all but constant leaves only rounding to divide by.
    floor = max(1e-9 * own_a.mean(), np.finfo(float).tiny)
    chance = chance_in_variogram(subject, len(found), np.array([a, b]), starts, count)
    departure, unit = abs(found.mean(axis=0) - expected), np.maximum(expected, floor)
    lowest, highest = expected - chance, expected + chance
    if (kriged := kriging_mean(subject)) is not None:
        # Given the data, the semivariance is that of this mean, and at most the prior's on top.
        highest = np.maximum(highest, expected + semivariance(kriged[None])[0])
    beyond = np.maximum(found.mean(axis=0) - highest, lowest - found.mean(axis=0)).clip(0)
    error, excess = np.mean(departure / unit), np.mean(beyond / unit)

    attrs = labels("Semivariance", squared(units))
    variables: dict[str, Any] = {
        "semivariance": (("realization", "lag"), found, attrs),
        "prior": ("lag", expected, attrs),
        "count": ("lag", count, labels("Pairs", "1")),
        "chance": ("lag", chance, attrs),
        "highest": ("lag", highest, attrs),
        "excess": ((), excess, labels("Mean relative departure beyond chance and the data", "1")),
        "error": ((), error, labels("Mean relative departure from the prior", "1")),
    }
    if truth is not None:
        variables["truth"] = ("lag", semivariance(subject.view(truth, "truth").read())[0], attrs)
    lag = ("lag", binned(lags), labels("Lag", "degrees"))
    return xr.Dataset(variables, {"realization": ensemble.rows, "lag": lag})


def _arc(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    apart, together = np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1)
    return np.degrees(2 * np.arctan2(apart, together))


def _half_width(xyz: np.ndarray) -> float:
    farthest = xyz[np.argmin(xyz @ xyz[0])]
    return float(_arc(farthest, xyz[np.argmin(xyz @ farthest)])) / 2


def _pairs(grid: Grid, xyz: np.ndarray, reach: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """All pairs, or those met by steps of every length up to `reach` from all over the grid."""
    if grid.size * (grid.size - 1) // 2 <= most:
        first, second = np.triu_indices(grid.size, 1)
        return first, second
    generator, areas = np.random.default_rng(0), abs(np.asarray(grid.weights))
    first = generator.choice(grid.size, most, p=areas / areas.sum())
    heading = np.cross(xyz[first], generator.normal(size=(most, 3)))
    heading /= np.linalg.norm(heading, axis=1, keepdims=True)
    step = np.radians(reach) * generator.random((most, 1))
    return first, search_tree(xyz).query(np.cos(step) * xyz[first] + np.sin(step) * heading)[1]
