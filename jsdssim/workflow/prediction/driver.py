"""From a stored ensemble and what is asked of it to the statistics of each datum."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike
from scipy import special

from jsdssim import io
from jsdssim._checks.arrays import as_floats, as_positions, require, require_float64
from jsdssim._runtime.compiling import chunks
from jsdssim.diagnostics._timeline import MOST_FOR_ROWS
from jsdssim.errors import InputError
from jsdssim.geometry.timing import Timing
from jsdssim.inference.forward import Forward
from jsdssim.io.ensemble.opening import AnyEnsemble
from jsdssim.io.source import Data, PathLike, accept, is_data
from jsdssim.model import Observations, Points
from jsdssim.operators import NonLinear, Operator
from jsdssim.points.directions import as_angles, as_vectors, nearest_turn
from jsdssim.workflow.as_typed import without_clashes
from jsdssim.workflow.prediction.between import between_nodes
from jsdssim.workflow.prediction.dates import dated, through_time
from jsdssim.workflow.prediction.stored import Stored
from jsdssim.workflow.prediction.tables import Request, read_request

QUANTILES = (0.05, 0.5, 0.95)
LEVELS = (0.5, 0.9)

_CHUNK_FLOATS = 2**23
_MOST_FOR_COVERAGE = 200

Asked = Data | Operator | NonLinear | Observations | tuple[ArrayLike, ArrayLike]


def predict(
    result: AnyEnsemble,
    at: Asked,
    *,
    like: str | None = None,
    layer: str | None = None,
    quantiles: Sequence[float] = QUANTILES,
    inputs: PathLike | None = None,
    crs: str | int | None = None,
    time: Any = None,
    derivative: int | None = None,
    interval: Any = None,
) -> xr.Dataset:
    """What a stored ensemble predicts for new data, in memory that does not grow with it.

    The predictions are of the field's part of the data, without noise or nuisance terms.

    Parameters
    ----------
    result
        A run's folder, an ensemble's file, a Dataset from `to_xarray`, or `(posterior, fields)`.
    at
        A table (a file, DataFrame or Dataset) that is laid out like one of the run's data files,
        with or without values. Or `(lat, lon)` for the field itself, an operator on the ensemble's
        grid, or `Observations`. A table of polygons gives the field's mean over each.
    like
        The name of the data set that the table is like, if they differ; `"field"` for the field
        itself. An ensemble from Python has no data sets: name a kind of data, such as "magnetic".
    layer
        The layer whose own values are wanted.
    quantiles
        The probabilities of the quantiles, which get names such as `q05`.
    inputs
        The folder of the run's config, if that is not the result's, the one above it or the working
        one. Only points between the nodes may need the files in it.
    crs
        The reference system of a table's projected coordinates, as for `io.read_table`.
    time, derivative, interval
        For an ensemble in time, as in `posterior.predict`; by default those of the data. Each row
        of a table is predicted at each `time`, if that is given.

    Returns
    -------
    xarray.Dataset
        On `datum`: `mean`, `deviation` and the quantiles, in the run's units, and for data with
        values `observed` and the `noise` that the run would give them. A vector is three data: r,
        theta and phi. A table's other columns are coordinates, as they were typed.
        With values, `attrs` has the `rms` error, for vectors also `vector_rms`, for several
        magnetic elements also `rms_D` and so on, and the share of the data in the central 50 %
        and 90 % intervals, as in `coverage_90` and `coverage_90_with_noise`.
    """
    require_float64()
    levels = np.atleast_1d(as_floats("quantiles", quantiles, (0, 1)))
    require("quantiles", levels, lambda p: (p >= 0) & (p <= 1), "between 0 and 1", "For 5 %: 0.05.")
    with io.open_ensemble(result) as ensemble:
        stored = Stored(ensemble, result, inputs)
        request = _request(stored, at, like, layer, crs, time is None)
        time = np.reshape(time, (-1, 1)) if is_data(at) and time is not None else time
        request, timing = dated(stored, request, time, derivative, interval)
        parts = [_statistics(request, *chunk, levels) for chunk in _chunks(stored, request, timing)]
    if not parts:
        raise InputError("There is nothing to predict. Give at least one place.")
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    attrs: dict[str, Any] = {"realizations": int(stored.good.sum()), "units": request.units}
    attrs |= {"remark": request.remark} if request.remark else {}
    scores = {name: found.pop(name) for name in list(found) if name.startswith(("cover", "error"))}
    if scores and (has_value := np.isfinite(scores["error"])).any():
        attrs |= {"n_observed": int(has_value.sum())}
        squares = scores.pop("error")[has_value] ** 2
        attrs["rms"] = float(np.sqrt(squares.mean()))
        elements = np.broadcast_to(request.columns.get("element", ""), has_value.shape)[has_value]
        for name in np.unique(elements) if len(set(elements)) > 1 else ():
            attrs[f"rms_{name}"] = float(np.sqrt(squares[elements == name].mean()))
        names = request.columns.get("component", np.zeros(0))
        if names.size and names.tolist() == ["r", "theta", "phi"] * (names.size // 3):
            attrs["vector_rms"] = 3**0.5 * attrs["rms"]
        attrs |= {name: float(np.mean(each[has_value])) for name, each in scores.items()}
    found |= {
        name: x for name in ("observed", "noise") if (x := getattr(request, name)) is not None
    }
    free = without_clashes(request.others, {*request.columns, *found, "datum"})
    others = dict(zip(free, request.others.values(), strict=True))
    labels = {"units": request.units} if request.units else {}
    return xr.Dataset(
        {name: ("datum", values, labels) for name, values in found.items()},
        {name: ("datum", np.array(column)) for name, column in (request.columns | others).items()},
        attrs,
    )


def _request(
    stored: Stored, at: Any, like: str | None, layer: str | None, crs: Any, has_times: bool
) -> Request:
    if is_data(at):
        return read_request(stored, accept(at), like, layer, crs, has_times)
    if like is not None or crs is not None or (layer is not None and not isinstance(at, tuple)):
        raise InputError("like= and crs= are for a table, and layer= for a table or (lat, lon).")
    if isinstance(at, tuple) and len(at) == 2:
        units = stored.label("units").get(layer, "")
        request = Request(Points(*as_positions(*at), layer), units)
    elif isinstance(at, Observations):
        request = Request(at.operator, observed=np.asarray(at.values))
        if at.timing is not None:
            request.when = {"time": at.time, "derivative": at.derivative, "interval": at.interval}
        request.noise, freedom = np.sqrt(at.noise_variance), at.degrees_of_freedom
        request.degrees_of_freedom = None if freedom is None else float(freedom)
    elif isinstance(at, Operator | NonLinear):
        request = Request(at)
    else:
        raise InputError(
            "at must be a table or its path, (lat, lon), an operator or Observations, not "
            f"{type(at).__name__}."
        )
    if (places := request.link.positions) is not None:
        request.columns = dict(zip(("lat", "lon"), map(np.asarray, places), strict=True))
    return request


def _chunks(
    stored: Stored, request: Request, timing: Timing | None
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Some of the data, what all realizations make of them, and the periods of angles."""
    link: Any = request.link
    count = link.shape[0]
    width = max(int(stored.good.sum()), 32)
    if timing is not None:
        width = max(4 * width, min(stored.grid.size, MOST_FOR_ROWS))
    for part in chunks(count, _CHUNK_FLOATS // width):
        rows = np.arange(part.start, part.stop)
        own = link if rows.size == count else link.take(rows)
        if timing is None:
            forward = Forward(own, stored.grid, stored.engine)
            values, between = np.vstack(list(map(forward, stored.blocks()))), forward.between
        else:
            own = dataclasses.replace(own, timing=timing[rows]) if isinstance(own, Points) else own
            values, between = through_time(stored, own, timing[rows], part.start)
        if between.size:
            where = functools.partial(request.where, rows[between])
            values[:, between] = between_nodes(stored, own.take(between), part.start, where)
        if (bad := ~np.isfinite(values).all(axis=0)).any():
            raise InputError(
                f"Some realizations are not finite at {request.where(rows, bad)}. Leave them out."
            )
        period = np.asarray(stored.period or getattr(own, "period", 0.0))
        if period.any():
            turn = np.where(period > 0, period, 1)
            centre = as_angles(as_vectors(values, turn).mean(axis=0), turn)
            if stored.period and stored.ensemble["mean"].max() > stored.period / 2:
                centre %= stored.period  # As the run's own angles are.
            values = nearest_turn(values, centre, period)
        yield part, values, period


def _statistics(
    request: Request, rows: slice, values: np.ndarray, period: np.ndarray, levels: np.ndarray
) -> dict[str, np.ndarray]:
    mean = values.mean(axis=0)
    deviation = values.std(axis=0, ddof=1) if len(values) > 1 else np.full(mean.shape, np.nan)
    found = {"mean": mean, "deviation": deviation}
    found |= dict(zip(map(_name, levels), np.quantile(values, levels, axis=0), strict=True))
    if request.observed is None:
        return found
    observed = nearest_turn(request.observed[rows], mean, period)
    found["error"] = observed - mean
    ranks = {"": (values < observed).mean(axis=0) + (values == observed).mean(axis=0) / 2}
    if request.noise is not None and np.all(request.noise[np.isfinite(request.observed)] > 0):
        standard = (observed - values[:_MOST_FOR_COVERAGE]) / request.noise[rows]
        freedom = request.degrees_of_freedom
        below = special.ndtr(standard) if freedom is None else special.stdtr(freedom, standard)
        ranks["_with_noise"] = below.mean(axis=0)
    for suffix, rank in ranks.items():
        found |= {f"coverage_{100 * p:.0f}{suffix}": abs(rank - 0.5) <= p / 2 for p in LEVELS}
    return found


def _name(probability: float) -> str:
    whole, point, rest = f"{100 * probability:.10g}".partition(".")
    return f"q{whole:0>2}{point}{rest}"
