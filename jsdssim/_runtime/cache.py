"""Keeping compiled programs on disk, so that the next process need not compile them again.

JAX's own store has no checksum if it compresses with zstd, so a damaged program would run. Its size
limit needs a lock, which one killed process can leave refusing every write. So JAX is given a store
of ours, where nothing is locked: an entry that is damaged or half written is compiled again.
"""

import atexit
import contextlib
import functools
import hashlib
import importlib
import logging
import os
import platform
import re
from pathlib import Path
from typing import Any

import jax

from jsdssim._runtime.calls import Program
from jsdssim._runtime.kept import Shelf, is_compiling_afresh

_MOST_BYTES = 256_000_000
_MOST_ENTRIES = 5_000
_OFF = ("off", "0", "")
# JAX's name for an entry. Nothing else is ever deleted, wherever the user puts the cache.
_ENTRY = re.compile(r".*-[0-9a-f]{64}-cache")


def cache_compilations(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep what JAX compiles from now on, and reuse what earlier processes compiled.

    The command line does this by itself. The cache holds about 256 MB at most, and any number of
    processes may share it. If it cannot be read or written, programs are compiled as usual.

    Parameters
    ----------
    folder
        Where to keep it. By default the environment variable ``JSDSSIM_CACHE`` decides, which may
        also be ``off``; without that it is the user's cache folder. If JAX's own
        ``jax_compilation_cache_dir`` is set, that is left as it is.

    Returns
    -------
    pathlib.Path or None
        The folder in use, if any.
    """
    from jax.experimental.compilation_cache import compilation_cache

    current = jax.config.values["jax_compilation_cache_dir"]
    if folder is None and current and Path(current).name != _processor():
        return Path(current)
    if folder is None and (folder := _default_folder()) is None:
        return None
    try:
        root = Path(folder).expanduser().absolute()
        own = root / _processor()
        own.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # The latter if there is no home folder.
        return None
    if not _give_jax_our_store():
        return None
    if current != str(own):
        compilation_cache.reset_cache()
        jax.config.update("jax_compilation_cache_dir", str(own))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        # XLA would write a GPU's tuning results beside the entries, and fail if it cannot.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
        Program.keeper = Shelf(_Store(str(own)), str(own))
        _hush_xla()
        _trim(root)
        atexit.register(_trim, root)
    return own


def _default_folder() -> str | None:
    import platformdirs

    if (chosen := os.environ.get("JSDSSIM_CACHE")) is not None:
        return None if chosen.lower() in _OFF else chosen
    return str(Path(platformdirs.user_cache_dir("jsdssim"), "compiled"))


def _processor() -> str:
    """A name for this kind of CPU. A cluster's nodes share a home, but not their instructions."""
    described = f"{platform.machine()} {os.environ.get('PROCESSOR_IDENTIFIER', '')}"
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open(errors="replace") as lines:
        described += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"cpu-{hashlib.sha256(described.encode()).hexdigest()[:12]}-sha256"


class _Store:
    """Entries in one folder, each followed by the SHA-256 of its key and its content."""

    def __init__(self, folder: str) -> None:
        self._path = Path(folder)

    def get(self, key: str) -> bytes | None:
        try:
            stored = (self._path / f"{key}-cache").read_bytes()
        except OSError:
            return None
        content, digest = stored[:-32], stored[-32:]
        return content if digest == _digest(key, content) else None

    def put(self, key: str, content: bytes) -> None:
        with contextlib.suppress(OSError):
            (self._path / f"{key}-cache").write_bytes(content + _digest(key, content))


class _JaxStore(_Store):
    def get(self, key: str) -> bytes | None:
        return None if is_compiling_afresh() else super().get(key)

    def put(self, key: str, content: bytes) -> None:
        if not is_compiling_afresh():
            super().put(key, content)


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


@functools.cache
def _give_jax_our_store() -> bool:
    """JAX has no public way to do this. If its private one goes, there is no cache at all."""
    try:
        private: Any = importlib.import_module("jax._src.compilation_cache")
        usual = private.get_file_cache
    except (ImportError, AttributeError):
        return False

    def open_store(folder: str) -> Any:
        return (_JaxStore(folder), folder) if Path(folder).name == _processor() else usual(folder)

    private.get_file_cache = open_store
    return True


def _hush_xla() -> None:
    """XLA logs false alarms for each entry that it loads. Real failures are raised in Python.

    With AVX-512 they rank as errors: it takes its own tuning flags for missing instructions.
    """
    level = jax.config.values["jax_logging_level"]
    if level in (None, "NOTSET") and os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "1":
        levels = {logger: logger.level for logger in map(logging.getLogger, ("jax", "jaxlib"))}
        # XLA's level stays as the first call sets it. Both calls also set Python's loggers.
        jax.config.update("jax_logging_level", "CRITICAL")
        jax.config.update("jax_logging_level", level)
        for logger, own in levels.items():
            logger.setLevel(own)


def _trim(root: Path) -> None:
    """Delete the entries that were used longest ago, until the rest are within the limits."""
    found = []
    for path in (path for folder in _listing(root) for path in _entries(folder)):
        with contextlib.suppress(OSError):
            status = path.stat()
            found.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for count, (_, size, path) in enumerate(sorted(found, reverse=True), 1):
        if (total := total + size) > _MOST_BYTES or count > _MOST_ENTRIES:
            with contextlib.suppress(OSError):
                path.unlink()


def _entries(folder: Path) -> list[Path]:
    listed = _listing(folder) if folder.name.startswith("cpu-") else []
    return [path for path in listed if _ENTRY.fullmatch(path.name)]


def _listing(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except OSError:
        return []
