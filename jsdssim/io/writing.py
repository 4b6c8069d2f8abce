"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from jsdssim._version import __version__
from jsdssim.errors import OutputError

REMEDY = "Choose another place with --out, or replace it with --overwrite."


def versions() -> dict[str, str]:
    """Those of the packages that decide which realizations a seed gives."""
    return {"jsdssim": __version__, "jax": jax.__version__, "numpy": np.__version__}


@contextlib.contextmanager
def whole_file(path: Path, *, overwrite: bool = False) -> Iterator[Path]:
    """A temporary path to write to, which becomes `path` if the block ends without an error."""
    if not overwrite and os.path.lexists(path):
        raise OutputError(f"{path} already exists. {REMEDY}")
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        yield partial
        flush(partial)
        partial.replace(path)
    except OSError as error:
        if error.errno is not None and str(error.filename or partial) == str(partial):
            error.filename = str(path)
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def flush(path: Path) -> None:
    """Without this, a power cut could leave the final name on an empty file."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())
