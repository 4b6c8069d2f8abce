"""`jsdssim demo`: run a config that ships in the package."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jsdssim.cli import console, options
from jsdssim.cli.run import run_config

_DEFAULT = "synthetic"
_NAMES = sorted(path.stem for path in Path(__file__).parents[1].glob("config/demos/*.toml"))


def demo(
    case: Annotated[str, Argument(help=f"One of: {', '.join(_NAMES)}.")] = _DEFAULT,
    out: options.Out = None,
    realizations: options.Realizations = None,
    seed: options.Seed = None,
    overwrite: options.Overwrite = False,
    devices: options.Devices = None,
    show_config: Annotated[
        bool, Option("--show-config", help="Only print the case's config, to copy and change.")
    ] = False,
) -> None:
    """Run an example. The default needs no file and no network."""
    from jsdssim.config import Config, demo_path

    path = demo_path(case)
    if show_config:
        console.say(path.read_text(encoding="utf-8").rstrip())
        return
    run_config(
        Config.read(path),
        out or options.default_folder("demo" if case == _DEFAULT else case),
        realizations=realizations,
        seed=seed,
        overwrite=overwrite,
        devices=devices,
    )
