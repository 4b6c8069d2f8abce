"""`jsdssim run`: from a config to an ensemble, figures and a report."""

import contextlib
import os
import time
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import jax
from typer import Argument, Option

from jsdssim import workflow
from jsdssim.cli import console, options
from jsdssim.errors import InputError

if TYPE_CHECKING:
    from jsdssim.config import Config


def run(
    config: Annotated[Path, Argument(metavar="CONFIG.toml", help="The config to run.")],
    out: options.Out = None,
    realizations: options.Realizations = None,
    seed: options.Seed = None,
    overwrite: options.Overwrite = False,
    devices: options.Devices = None,
    distributed: Annotated[
        bool, Option("--distributed", help="Share the run among processes, as under srun.")
    ] = False,
    coordinator: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Without SLURM: the address of process 0.")
    ] = None,
    processes: Annotated[
        int | None, Option(metavar="N", min=1, help="Without SLURM: the number of processes.")
    ] = None,
    process_id: Annotated[
        int | None, Option(metavar="I", min=0, help="Without SLURM: this one's number, from 0.")
    ] = None,
) -> None:
    """Simulate the ensemble that a config describes.

    Repeat the command to resume an interrupted run.
    """
    from jsdssim.config import Config

    place = (coordinator, processes, process_id)
    if not distributed and place != (None, None, None):
        raise InputError("--coordinator, --processes and --process-id need --distributed.")
    run_config(
        Config.read(config),
        out or options.default_folder(config.stem),
        realizations=realizations,
        seed=seed,
        overwrite=overwrite,
        devices=devices,
        cluster=workflow.Cluster.find(*place) if distributed else workflow.Cluster(),
    )


def run_config(
    config: "Config",
    out: Path,
    *,
    realizations: int | None = None,
    seed: int | None = None,
    overwrite: bool = False,
    devices: int | None = None,
    cluster: workflow.Cluster | None = None,
) -> None:
    """Run a config with the command line's changes, and tell the user how it went."""
    cluster, started = cluster or workflow.Cluster(), time.monotonic()
    changes = {"simulation.realizations": realizations, "simulation.seed": seed}
    config = config.updated({key: value for key, value in changes.items() if value is not None})
    terminal = console.Terminal(f"[{cluster.process_id}] " if cluster.processes > 1 else "")
    if config.title and cluster.leads:
        console.say(config.title)
    with _leaving_at_once(cluster):
        try:
            with contextlib.closing(terminal):
                summary = workflow.run(
                    config,
                    out,
                    overwrite=overwrite,
                    devices=devices,
                    cluster=cluster,
                    listener=terminal,
                )
        except KeyboardInterrupt:
            console.say("Interrupted. Repeat the command to resume.", error=True)
            raise SystemExit(130) from None
    if cluster.leads:
        show_summary(summary)
        console.say(f"Done in {time.monotonic() - started:.1f} s. Open {out / 'report.html'}")


def show_summary(summary: dict[str, Any]) -> None:
    """Print a run's notes and the report's verdicts."""
    for note in summary.get("notes", ()):
        if not note.startswith("Warning: "):
            console.say(f"  {note}")
    for verdict in summary.get("verdicts", ()):
        console.say(f"  {verdict['question']} {verdict['answer'].capitalize()}.")


@contextlib.contextmanager
def _leaving_at_once(cluster: workflow.Cluster) -> Iterator[None]:
    """On a normal exit JAX would wait for the other processes, as if this one had succeeded."""
    if cluster.processes == 1:
        yield
        return
    try:
        with console.plain_messages():
            yield
    except BaseException as error:
        if not jax.distributed.is_initialized():
            raise
        if not isinstance(error, SystemExit):
            traceback.print_exc()
        os._exit(130 if getattr(error, "code", None) == 130 else 1)
