"""`jsdssim fit`: from a config to one with fitted values, and a report."""

import contextlib
from pathlib import Path
from typing import Annotated

from typer import Argument

from jsdssim import workflow
from jsdssim.cli import console, options


def fit(
    config: Annotated[Path, Argument(metavar="CONFIG.toml", help="The config to start from.")],
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit a config's covariance and noise to its data.

    An optional [fit] table says what is free, and by which objective.
    """
    from jsdssim.config import Config

    given, out = Config.read(config), out or options.default_folder(f"{config.stem}-fit")
    with contextlib.closing(console.Terminal()) as terminal:
        summary = workflow.fit(given, out, overwrite=overwrite, listener=terminal)
    for note in summary["notes"]:
        console.say(f"  {note}")
    console.say(f"Open {out / 'report.html'}, or go on with: jsdssim run {out / 'fitted.toml'}")
