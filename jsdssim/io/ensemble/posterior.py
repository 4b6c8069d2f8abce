"""A posterior and its realizations as a labelled Dataset, or as the file that a run writes."""

import itertools
import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from jsdssim._checks.arrays import is_concrete
from jsdssim.diagnostics._ensemble import Ensemble, Fields
from jsdssim.diagnostics._subject import Subject, times_of
from jsdssim.errors import InputError, OutputError
from jsdssim.inference import Batch, Posterior
from jsdssim.io.ensemble import store
from jsdssim.io.ensemble.prior import PriorWriter
from jsdssim.io.source import PathLike
from jsdssim.io.writing import versions, whole_file
from jsdssim.operators.magnetics import Magnetic

Label = str | Mapping[str, str]


def to_xarray(
    posterior: Posterior,
    fields: Fields | None = None,
    *,
    quantity: Label = "",
    units: Label = "",
    title: str = "",
) -> xr.Dataset:
    """A posterior as a labelled Dataset, which `predict` and `io.export_ensemble` also take.

    Parameters
    ----------
    posterior
        From `condition`.
    fields
        Its realizations, as from `simulate`.
    quantity, units, title
        Labels. With layers, the first two may be dicts by layer name.

    Returns
    -------
    xarray.Dataset
        The posterior's own `mean` and `deviation`, and any `realizations`. They lie on `(lat, lon)`
        if the nodes form rows and columns, and else on `node`. Layers with the same nodes add the
        dimension `layer`; others follow one another along `node`. A field in time has the
        dimension `time`. The coordinate `node` numbers the nodes, so that the Dataset may be sorted
        or cut.
    """
    grid, described = _described(posterior, quantity, units, with_prior=fields is not None)
    labels = {"units": store.common(units)} if store.common(units) else {}
    name, times = store.common(quantity), times_of(posterior)
    axes = ("node",) if times is None else ("time", "node")
    flat = xr.Dataset(
        {
            key: (axes, np.asarray(getattr(posterior, key)), {"long_name": text} | labels)
            for key, what in (("mean", "mean"), ("deviation", "standard deviation"))
            for text in [f"{name}, posterior {what}" if name else f"posterior {what}"]
        },
        {key: ("node", *own) for key, own in store.node_coordinates(grid).items()},
        store.global_attributes({"title": title or "Posterior", **described}),
    ).assign_attrs(format_version=store.FORMAT_VERSION)
    if times is not None:
        flat.coords["time"] = "time", times, store.time_axis("")
    if fields is not None:
        values = np.vstack([batch.fields for batch in _batches(fields, grid.size, times)[0]])
        flat["realizations"] = ("realization", *axes), values, {"long_name": name or "field"}
        flat["realizations"].attrs |= labels
        flat.coords["realization"] = "realization", np.arange(len(values)), store.REALIZATION_AXIS
    return _in_rows_and_columns(flat, store.layers_of(grid))


def write_ensemble(
    path: PathLike,
    posterior: Posterior,
    fields: Fields | Iterable[Batch],
    *,
    quantity: Label = "",
    units: Label = "",
    title: str = "",
    overwrite: bool = False,
) -> Path:
    """Write realizations as the file that a run writes, for `predict`, `export` and `inspect`.

    Parameters
    ----------
    path
        The file, which appears whole or not at all; or an existing folder, for its `ensemble.nc`.
    posterior
        What was simulated. The file keeps its grid, and its prior's mean and covariance.
    fields
        As from `simulate`, or the batches of `simulate_batches`, which are then in memory one at a
        time.
    quantity, units, title
        Labels. With layers, the first two may be dicts by layer name.
    overwrite
        Whether a file at `path` may be replaced.
    """
    path = store.file_in(path)
    if not path.parent.is_dir():
        raise OutputError(f"There is no folder {path.parent}. Make it first.")
    if path.exists() and not overwrite:
        raise OutputError(f"{path} already exists. Give another path, or overwrite=True.")
    with whole_file(path, overwrite=True) as partial:
        write_into(partial, posterior, fields, quantity, units, title)
    return path


def write_into(
    path: Path,
    posterior: Posterior,
    fields: Any,
    quantity: Label = "",
    units: Label = "",
    title: str = "",
) -> None:
    grid, described = _described(posterior, quantity, units, with_prior=True)
    batches, count = _batches(fields, grid.size, times := times_of(posterior))
    attributes = {"title": title, **described}
    labels: dict[str, Any] = {"quantity": quantity, "units": units}
    store.write_batches(path, grid, batches, count, attributes, times=times, **labels)


def _described(
    posterior: Posterior, quantity: Label, units: Label, *, with_prior: bool
) -> tuple[Any, dict[str, Any]]:
    """The grid, and the attributes that say what was simulated."""
    if not isinstance(posterior, Posterior):
        raise InputError(
            f"This needs a posterior, not {type(posterior).__name__}. Make one with "
            "condition(prior, data), or with condition(prior) if there are no data."
        )
    if not is_concrete(posterior):
        raise InputError("A posterior cannot be labelled or saved under jit, vmap or grad.")
    _ = posterior.shape  # It refuses a prior in time that has no epochs.
    grid, writer = posterior.prior.grid, PriorWriter()
    layers = store.describe_layers(grid, quantity, units)
    for own in layers:
        subject = Subject.of(posterior, own["layer"])
        own["magnetic"] = _is_magnetic(posterior, subject)
        own |= {"prior": writer(subject)} if with_prior else {}
    on_points = all(data.operator.gives_values_of(None) for data in posterior.observations)
    return grid, {
        "grids": json.dumps(layers),
        "data": "points" if on_points else "integral",
        **store.engine_attributes(posterior),
        "versions": json.dumps(versions()),
        **({"prior_numbers": writer.numbers} if writer.numbers.size else {}),
    }


def _is_magnetic(posterior: Posterior, subject: Subject) -> bool:
    """Whether the layer has a Lowes spectrum, or magnetic data see its grid."""
    operators = [data.operator for data in posterior.observations]
    parts = jax.tree.leaves(operators, is_leaf=lambda part: isinstance(part, Magnetic))
    grids = (grid for x in parts if isinstance(x, Magnetic) for grid, _ in x._built_on())
    seen = any((g.size, g.radius) == (subject.grid.size, subject.grid.radius) for g in grids)
    return seen or bool(getattr(subject.in_space, "lowes", False))


def _batches(fields: Any, n_nodes: int, times: Any) -> tuple[Iterator[Batch], int | None]:
    """The fields in checked batches, and their number if it is known beforehand."""
    each = (n_nodes,) if times is None else (len(times), n_nodes)
    if isinstance(fields, Iterator | list):
        rest = iter(fields)
        first = list(itertools.islice(rest, 1))
        if first and isinstance(first[0], Batch):
            if (shape := first[0].fields.shape)[1:] != each:
                epochs = "" if times is None else f"{len(times)} epochs of "
                raise InputError(
                    f"A batch has shape {shape}, but there are {epochs}{n_nodes} nodes."
                )
            return itertools.chain(first, rest), None
        fields = [*first, *rest]
    ensemble = Ensemble.of_shape(fields, each)
    dtype = np.float32 if getattr(fields, "dtype", None) == np.float32 else float
    blocks = (block.astype(dtype, copy=False) for block in ensemble.by_realization())
    return (Batch(0, block.reshape(-1, *each), {}) for block in blocks), len(ensemble)


def _in_rows_and_columns(flat: xr.Dataset, layers: Mapping[Any, Any]) -> xr.Dataset:
    first, *others = layers.values()
    lat, lon, weights = places = [np.asarray(x) for x in (first.lat, first.lon, first.weights)]
    if not all(all(map(np.array_equal, (g.lat, g.lon, g.weights), places)) for g in others):
        names = np.repeat(list(layers), [grid.size for grid in layers.values()])
        return flat.assign_coords(node=np.arange(names.size), layer=("node", names))

    width = int(np.count_nonzero(lat == lat[0]))
    rows, columns = lat[::width], lon[:width]
    is_product = np.array_equal([lat, lon], [rows.repeat(width), np.tile(columns, rows.size)])
    shape, axes = {"node": first.size}, {"lat": ("node", lat), "lon": ("node", lon)}
    if is_product and (first.kind != "from_points" or min(rows.size, width) > 1):
        shape = {"lat": rows.size, "lon": width}
        axes = {"lat": ("lat", rows), "lon": ("lon", columns)}
    coordinates: dict[Any, Any] = {name: (*axis, flat[name].attrs) for name, axis in axes.items()}
    for name, values in (("node", np.arange(first.size)), ("weight", weights)):
        coordinates[name] = tuple(shape), values.reshape(*shape.values()), flat[name].attrs
    radii = np.array([float(grid.radius) for grid in layers.values()])
    coordinates["radius"] = (), radii[0], flat["radius"].attrs
    if None not in layers:
        shape = {"layer": len(layers), **shape}
        coordinates |= {"layer": list(layers), "radius": ("layer", radii, flat["radius"].attrs)}
    coordinates |= {name: flat[name].variable for name in ("realization", "time") if name in flat}
    variables = {
        name: ((*x.dims[:-1], *shape), x.values.reshape(*x.shape[:-1], *shape.values()), x.attrs)
        for name, x in flat.data_vars.items()
    }
    return xr.Dataset(variables, coordinates, flat.attrs)
