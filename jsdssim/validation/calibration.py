"""Whether ensembles hold the truth as often as they claim, over synthetic truths."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Key

from jsdssim._checks.arrays import as_count, constant
from jsdssim.engines import Engine
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import Grid, unit_vectors
from jsdssim.geometry.sites import OFF_NODE, first_at_place, node_at
from jsdssim.inference import condition, simulate
from jsdssim.inference.approximate.misfits import nuisance_at
from jsdssim.inference.conditioning import chosen_engine
from jsdssim.inference.forward import Forward
from jsdssim.inference.sampling.paths import PerPath
from jsdssim.model import LayeredGrid, Observations, Prior, RegionalTable
from jsdssim.validation.scores import LEVELS, Levels, as_levels, rank_counts, rank_coverage

if TYPE_CHECKING:
    import xarray as xr

_KNOWN = 1e-5  # An ensemble this narrow, as a share of the truths' spread, is fixed by exact data.


def calibrate(
    key: Key[Array, ""],
    prior: Prior,
    *observations: Observations,
    n_truths: int = 50,
    n_realizations: int = 19,
    per_path: PerPath | None = None,
    truth: Prior | None = None,
    neighbours: int | None = None,
    levels: Levels = LEVELS,
    progress: Callable[[int, int], None] | None = None,
    engine: Engine | None = None,
) -> "xr.Dataset":
    """Draw truths, observe each with noise, simulate, and rank the truth within the ensemble.

    If the simulation is calibrated, all ranks are equally common. Nodes that exact data fix are
    left out, and all others count alike.

    Parameters
    ----------
    key
        A JAX random key.
    prior
        Any prior that `condition` takes.
    observations
        They give the geometry and the noise. Their values are replaced by synthetic ones.
    n_truths, n_realizations
        The number of truths, and the size of the ensemble for each.
    per_path
        As in `simulate`. By default each ensemble has one path.
    truth
        The prior that the truths come from, on the same grid; by default `prior`. Give another to
        see what a wrong prior costs. Amplitudes with a flat prior are 0 in the truths.
    engine, neighbours
        As in `condition`.
    levels
        The probabilities of the central intervals to check.
    progress
        Called with the number of truths done and `n_truths`.

    Returns
    -------
    xarray.Dataset
        `frequency` on `rank`, the number of realizations below the truth, and `coverage` on
        `level`. `frequency_error` and `coverage_error` are their standard errors, from the scatter
        between truths.
    """
    import xarray as xr

    n_truths = as_count("n_truths", n_truths, least=2)
    count, levels = as_count("n_realizations", n_realizations, least=2), as_levels(levels)
    engine = chosen_engine(engine, neighbours)
    first = condition(prior, *observations, engine=engine)
    trained = first.prior
    source = prior if truth is None else truth
    if getattr(getattr(source, "grid", None), "size", None) != prior.grid.size:
        raise InputError(f"truth must be a prior on the same grid, of {prior.grid.size} nodes.")
    if not isinstance(key, jax.Array):
        raise InputError("key must be one JAX random key, such as jax.random.key(0).")
    truth_key, noise_key, ensemble_key = jax.random.split(key, 3)
    widened, nodes = _with_data_places(source, observations)
    truths = np.asarray(simulate(truth_key, condition(widened, engine=engine), n_truths))
    frequencies, fields, synthetic = [], truths[:, nodes], []
    for i, data in enumerate(observations):
        forward = Forward(data.operator, prior.grid, first.engine)
        clean = (
            Forward(data.operator, widened.grid)(truths)
            if forward.between.size
            else forward(fields)
        )
        synthetic.append(clean + _errors(jax.random.fold_in(noise_key, i), prior, data, fields))

    narrowest = _KNOWN * fields.std(axis=0)
    for i, field in enumerate(fields):
        seen = (
            eqx.tree_at(lambda d: d.values, data, constant(values[i]))
            for data, values in zip(observations, synthetic, strict=True)
        )
        posterior = condition(trained, *seen, engine=engine)
        own_key = jax.random.fold_in(ensemble_key, i)
        ensemble = np.asarray(
            simulate(own_key, posterior, count, count if per_path is None else per_path)
        )
        drawn = abs(ensemble - field).max(axis=0) > narrowest
        if not drawn.any():
            raise InputError("Exact data fix every node, which leaves nothing to calibrate.")
        frequencies.append(rank_counts((ensemble - field)[:, drawn]) / drawn.sum())
        if progress is not None:
            progress(i + 1, n_truths)

    variables = {}
    coverages = [rank_coverage(frequency, levels) for frequency in frequencies]
    for name, axis, each in (("frequency", "rank", frequencies), ("coverage", "level", coverages)):
        variables[name] = axis, np.mean(each, axis=0)
        variables[f"{name}_error"] = axis, np.std(each, axis=0, ddof=1) / np.sqrt(n_truths)
    return xr.Dataset(
        variables, {"rank": np.arange(count + 1), "level": levels}, {"n_truths": n_truths}
    )


def _errors(key: Array, prior: Prior, data: Observations, fields: np.ndarray) -> np.ndarray:
    """For each truth, the noise, and the nuisance terms that have a prior."""
    errors = np.asarray((data.heavy_tails or data.noise_model).draw(key, (len(fields),)))
    if data.nuisance_deviation is None:
        return errors
    columns = nuisance_at(prior, data, fields[0])
    normal = jax.random.normal(jax.random.fold_in(key, 1), (len(fields), columns.shape[1]))
    return (
        errors + np.asarray(normal * np.nan_to_num(data.nuisance_deviation, posinf=0)) @ columns.T
    )


def _with_data_places(prior: Any, observations: tuple[Observations, ...]) -> tuple[Any, np.ndarray]:
    """A prior without trend that has a node at every point datum, and the old nodes' numbers."""
    layered = isinstance(prior.grid, LayeredGrid)
    grids, nodes, start = [], [], 0
    for name, grid in (prior.grid.layers if layered else {None: prior.grid}).items():
        own = (data.operator for data in observations if data.operator.gives_values_of(name))
        widened = _widen(grid, [points.positions for points in own])
        table = prior.table[name] if layered else getattr(prior, "table", None)
        if widened is not grid and isinstance(table, RegionalTable):
            raise UnsupportedError(
                "A RegionalTable gives no truth between the nodes. Put the point data on nodes."
            )
        grids.append(widened)
        nodes.append(start + np.arange(grid.size))
        start += widened.size
    whole = LayeredGrid(dict(zip(prior.grid.names, grids, strict=True))) if layered else grids[0]
    prior = eqx.tree_at(lambda p: p.grid, prior, whole)
    if getattr(prior, "has_trend", False):
        prior = eqx.tree_at(
            lambda p: p.trend, prior, dict.fromkeys(prior.trend) if layered else None
        )
    return prior, np.concatenate(nodes)


def _widen(grid: Grid, places: list[Any]) -> Grid:
    """The grid with a node added at each point that has none."""
    if not places:
        return grid
    lat, lon = np.hstack(places)
    xyz = unit_vectors(lat, lon)
    between = np.flatnonzero(np.asarray(node_at(grid.sites.xyz, xyz)) == OFF_NODE)
    if not between.size:
        return grid
    new = between[np.unique(first_at_place(np.asarray(xyz)[between]))]
    return Grid.from_points(
        np.r_[grid.lat, lat[new]], np.r_[grid.lon, lon[new]], radius=grid.radius
    )
