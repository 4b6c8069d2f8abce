"""The command line. Each command is a function in a module of its own."""

import atexit
import gc
import sys
from collections.abc import Sequence
from typing import Annotated

import jax
import typer

from jsdssim._runtime.cache import cache_compilations
from jsdssim._version import __version__
from jsdssim.cli import benchmark, console, demo, export, fit, inspect, interpolate, predict, run

__all__ = ["main"]

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(demo.demo)
app.command()(run.run)
app.command()(fit.fit)
app.command()(interpolate.interpolate)
app.command()(predict.predict)
app.command()(export.export)
app.command()(inspect.inspect)
app.command()(benchmark.benchmark)


def _show_version(asked: bool) -> None:
    if asked:
        console.say(f"jsdssim {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Probabilistic inversion and interpolation on the sphere. Try: jsdssim demo"""
    cache_compilations()


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with 0, 1 for an error, 2 for wrong usage or 130 for Ctrl-C."""
    jax.config.update("jax_enable_x64", True)
    if arguments is None:
        # Imports and JAX's tracing make many objects that last, and searching them finds nothing.
        gc.freeze()
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)  # Nor need the interpreter search them as it ends.
    with console.plain_messages():
        app(sys.argv[1:] if arguments is None else list(arguments), prog_name="jsdssim")
