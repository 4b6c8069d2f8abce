"""One run: build the problem, draw what is not yet on disk, then assemble and report."""

import contextlib
import importlib
import itertools
import json
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jsdssim import io
from jsdssim._runtime.threads import in_background
from jsdssim.config import Config, Problem, build
from jsdssim.config.outcomes import Classes
from jsdssim.errors import ConvergenceError, JsdssimWarning, OutputError
from jsdssim.harmonics.transforms import resolved_degree
from jsdssim.inference import Posterior, simulate_batches
from jsdssim.inference.gaussian.accuracy import EngineError, engine_error, has_engine
from jsdssim.inference.sampling.paths import on_each_path
from jsdssim.inference.sampling.simulation import Batch
from jsdssim.io import ensemble
from jsdssim.io.extras import gis_library
from jsdssim.io.writing import versions
from jsdssim.workflow import outcomes
from jsdssim.workflow.accuracy import check_engine, check_linearisation
from jsdssim.workflow.batches import BatchStore
from jsdssim.workflow.cluster import Cluster, local_devices, split_host
from jsdssim.workflow.held_out import check_held_out
from jsdssim.workflow.listener import Listener
from jsdssim.workflow.output import OutputFolder
from jsdssim.workflow.training import file_names, trained
from jsdssim.workflow.upgrades import as_begun, check_saved_batches
from jsdssim.workflow.weights import weights_files, write_weights

if TYPE_CHECKING:
    from jsdssim.report.page import Section

RESULT_NAMES = (ensemble.FILE_NAME, "report.html", "explore.html")

# A network file system may show another machine's files only after some time.
_LISTING_SECONDS = 90


class LateSection(NamedTuple):
    """A section of the result of long `work`, which is done while Python draws the others."""

    work: Callable[[], Any]
    section: Callable[[Any], "Section"]


def run(
    config: Config,
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    devices: int | None = None,
    cluster: Cluster | None = None,
    listener: Listener | None = None,
) -> dict[str, Any]:
    """Write a config's ensemble, figures, report and summary into the folder `out`.

    An interrupted run of the same config and inputs is resumed, and a complete one is kept.

    Parameters
    ----------
    overwrite
        Whether to replace what `out` holds of an earlier run. That stays until the new result is
        complete.
    devices
        How many local devices share the work; by default all.
    cluster
        This process's place among several that all make this call.

    Returns
    -------
    dict
        The content of `summary.json`; empty in the processes that do not assemble the result.
    """
    cluster, listener = cluster or Cluster(), listener or Listener()
    split_host(devices)
    folder = OutputFolder(
        Path(out),
        config.fingerprint(),
        overwrite=overwrite,
        names=(*RESULT_NAMES, *file_names(config), *weights_files(config), *config.export),
        inputs=config.paths(),
    )
    folder.check()
    if folder.is_complete and not (cluster.leads and folder.work.exists()):
        listener.say(f"{folder.path} already holds this result. Use --overwrite to make it again.")
        return folder.summary if cluster.leads else {}

    # The others get past `join` only once the leader holds the folder and has made it ready.
    with folder if cluster.leads else contextlib.nullcontext():
        if folder.is_complete:
            return folder.summary
        cluster.join()
        if not _wait_for(lambda: folder.is_started, cluster):
            raise OutputError(
                f"Process {cluster.process_id} does not find process 0's run in {folder.path}. All "
                "processes need the same config, inputs and versions, and one shared folder."
            )
        chosen = local_devices(devices)
        with noting_warnings() as warned:
            problem = build(as_begun(config, folder))
            if any(name.lower().endswith(".shc") for name in config.export):
                for grid in problem.prior._layout.grids:
                    resolved_degree(grid, None)  # Refuses a region before the work.
            if any(name.lower().endswith((".tif", ".tiff")) for name in config.export):
                gis_library("rasterio", "Writing GeoTIFF")
            _require_disk(folder, problem, cluster)
            listener.say(_size_in_words(problem))
            problem = trained(problem, folder, listener.training, keep=cluster.leads)
            posterior = problem.condition()
        problem.notes.extend(warned)
        summary = write_result(
            folder, problem, posterior, devices=chosen, cluster=cluster, listener=listener
        )
        return folder.publish(summary) if cluster.leads else {}


def write_result(
    folder: OutputFolder,
    problem: Problem,
    posterior: Posterior,
    *,
    devices: Sequence[jax.Device] | None = None,
    cluster: Cluster | None = None,
    listener: Listener | None = None,
    extra_sections: Callable[[], Sequence["Section | LateSection"]] = tuple,
) -> dict[str, Any]:
    """Simulate into an entered `folder`, stage the files of a run, and return its summary.

    A command may add files of its own to `folder.staging` before it calls `folder.publish`.
    What the report needs of the posterior alone is worked out while the realizations are drawn.
    """
    cluster, listener = cluster or Cluster(), listener or Listener()
    settings = problem.config.simulation
    _require_disk(folder, problem, cluster)
    store = BatchStore(folder.work, folder.fingerprint)
    share = cluster.share(settings.realizations, on_each_path(posterior, settings.per_path))
    of_saved = check_saved_batches(problem, posterior, store, folder)
    with in_background(2) as start, noting_warnings() as warned:
        if cluster.leads:
            start(importlib.import_module, "jsdssim.report")
            measured = start(lambda: engine_error(posterior) if has_engine(posterior) else None)
            extra = start(extra_sections)
        _draw(problem, posterior, store, share, devices, listener)
    problem.notes.extend(warned)
    cluster.leave()
    if not cluster.leads:
        return {}
    if not _wait_for(lambda: not store.missing(range(settings.realizations)), cluster):
        raise OutputError(f"Batches are missing from {folder.work}. Repeat the command.")
    listener.say("Writing the ensemble, the figures and the report.")
    with in_background() as start:
        begun = [
            (own, start(own.work) if isinstance(own, LateSection) else None)
            for own in extra.result()
        ]
        sections = (own if work is None else own.section(work.result()) for own, work in begun)
        return _assemble(problem, posterior, store, folder, measured.result(), sections) | of_saved


def _require_disk(folder: OutputFolder, problem: Problem, cluster: Cluster) -> None:
    if cluster.leads:
        settings = problem.config.simulation
        files = 2 if problem.transform or problem.cells else 1
        store = BatchStore(folder.work, folder.fingerprint)
        n_bytes = np.dtype(settings.dtype).itemsize * problem.prior.grid.size
        n_bytes *= 1 if (times := problem.config.times) is None else times.size
        store.require_space(settings.realizations, n_bytes, files)


def _draw(
    problem: Problem,
    posterior: Posterior,
    store: BatchStore,
    share: range,
    devices: Sequence[jax.Device] | None,
    listener: Listener,
) -> None:
    settings, gaps = problem.config.simulation, store.missing(share)
    done = len(share) - sum(map(len, gaps))
    if done:
        listener.say(f"Resuming: {done:,} of {len(share):,} realizations are already on disk.")
    if gaps and devices is not None and len(devices) > 1:
        listener.say(f"Simulating on {len(devices)} devices.")
    for gap in gaps:
        listener.progress(done, len(share))
        for batch in simulate_batches(
            jax.random.key(settings.seed),
            posterior,
            len(gap),
            settings.per_path,
            start=gap.start,
            batch_size=settings.batch_size,
            devices=devices,
            keep_failed=True,
            dtype=settings.dtype,
        ):
            store.save(batch)
            done += len(batch.fields)
            listener.progress(done, len(share))


def _assemble(
    problem: Problem,
    posterior: Posterior,
    store: BatchStore,
    folder: OutputFolder,
    measured: EngineError | None,
    extra_sections: Iterable["Section"],
) -> dict[str, Any]:
    from jsdssim.report import write_report

    config, transform, cells = problem.config, problem.transform, problem.cells
    count, grid = config.simulation.realizations, problem.prior.grid
    labels: dict[str, Any] = {"quantity": config.label("quantity"), "units": config.label("units")}
    if isinstance(cells, Classes):
        labels = {"quantity": config.quantity, "units": ""}
    software = versions() | {"python": platform.python_version()}
    origin = {"inputs": config.inputs(), "versions": software}
    attributes = {
        "title": config.title,
        "comment": "\n".join(problem.notes),
        "config": config.to_toml(),
        **ensemble.engine_attributes(posterior),
        **config.simulation.given("seed", "per_path"),
        **{key: json.dumps(value) for key, value in origin.items()},
    }
    statuses = []

    def in_users_units() -> Iterator[Batch]:
        for batch in store:
            statuses.append(batch.status)
            fields = np.asarray(problem.in_users_units(batch.fields), batch.fields.dtype)
            yield batch._replace(fields=fields)

    path = folder.staging / ensemble.FILE_NAME
    stored, own_times = cells.grid if cells else grid, problem.prior.node_times
    mean = ensemble.write_batches(
        path,
        stored,
        in_users_units(),
        count,
        attributes,
        truth=problem.truth,
        times=config.times,
        time_units=problem.time_units,
        node_times=None if own_times is None else own_times[: stored.size],
        **labels,
    )
    shared = [name for name in statuses[0] if all(name in part for part in statuses)]
    status = {name: np.concatenate([part[name] for part in statuses]) for name in shared}
    failed = _count_failures(status, posterior)
    maps = outcomes.smooth_maps(problem, posterior)
    outcomes.add_maps(path, problem, maps)
    for name in config.export:
        io.export_ensemble(path, folder.staging / name, overwrite=True)
    (held_out, tests), units = check_held_out(problem, posterior, mean), problem.data_units
    of_engine, accuracy = check_engine(posterior, measured)
    of_data, linearity = check_linearisation(posterior)
    write_weights(folder.staging, problem, posterior)
    summary = {
        "title": config.title,
        **config.simulation.given("seed", "per_path"),
        **({"not_converged": failed} if status else {}),
        **({"held_out": held_out} if held_out else {}),
        **of_engine,
        **of_data,
    }
    notes = [*problem.notes, *accuracy, *linearity, *tests]
    if isinstance(cells, Classes):
        parts = folder.staging, problem, posterior, maps, notes, extra_sections
        return summary | outcomes.write_class_report(*parts) | origin
    simulated = path
    if transform or cells:  # The report checks the values as they were simulated.
        simulated = folder.work / "simulated.nc"
        ensemble.write_batches(simulated, grid, store, count, {}, times=config.times)
    with contextlib.ExitStack() as files:
        fields = files.enter_context(ensemble.stored_realizations(simulated))
        means = None
        if cells is not None:
            means = cells.grid, files.enter_context(ensemble.stored_realizations(path))
        report = write_report(
            folder.staging,
            posterior,
            fields,
            title=config.title,
            settings=attributes["config"],
            notes=notes,
            magnetic=problem.magnetic,
            data_names=list(problem.observations),
            data_units=[units[name] for name in problem.observations],
            cmap=config.label("cmap"),
            truth=None if transform else problem.truth,
            training=None if transform else problem.training,
            status=status,
            back_transform=transform.back if transform else None,
            coastlines=config.coastlines,
            exceed=config.exceed,
            cell_means=means,
            extra_sections=itertools.chain(outcomes.map_sections(problem, maps), extra_sections),
            seed=config.simulation.seed,
            engine_error=measured,
            **labels,
        )
    return summary | report | origin


def _count_failures(status: dict[str, np.ndarray], posterior: Posterior) -> int:
    converged = status.get("converged", np.ones(1, bool))
    if not converged.any():
        raise ConvergenceError(f"No realization converged. {posterior.failure()}")
    if failed := int(np.count_nonzero(~converged)):
        message = (
            f"{failed:,} of {converged.size:,} realizations did not converge. They are stored as "
            "missing values, with converged = False."
        )
        warnings.warn(message, JsdssimWarning, stacklevel=2)
    return failed


def _size_in_words(problem: Problem) -> str:
    n_data = sum(data.size for data in problem.observations.values())
    epochs = "" if (times := problem.config.times) is None else f" at {times.size:,} epochs"
    return f"Conditioning {problem.prior.grid.size:,} nodes{epochs} on {n_data:,} data."


def _wait_for(is_true: Callable[[], bool], cluster: Cluster) -> bool:
    deadline = time.monotonic() + _LISTING_SECONDS * (cluster.processes > 1)
    while not is_true():
        if time.monotonic() >= deadline:
            return False
        time.sleep(0.5)
    return True


@contextlib.contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Our warnings are shown as usual, and also kept, so that the report can repeat them."""
    warned: list[str] = []
    show = warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *place: Any, **options: Any) -> None:
        if issubclass(category, JsdssimWarning) and f"Warning: {message}" not in warned:
            warned.append(f"Warning: {message}")
        show(message, category, *place, **options)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield warned
