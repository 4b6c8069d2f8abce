"""Finding a program on disk by its call, so that the next process need not even trace it.

JAX finds a compiled program by its traced text. Here the key is all that the trace can depend on:
our source, the libraries' versions, JAX's settings, the machine, and the arguments but for their
arrays' values. A call that brings code of the user's is not kept, since that may have changed.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import BuiltinFunctionType, FunctionType
from typing import Any, Protocol

import jax
import numpy as np
import psutil

from jsdssim._runtime.host import core_count, host_memory_size

_LIBRARIES = ("equinox", "jax", "jaxlib", "numpy", "scipy")
_KNOWN_CODE = ("jsdssim", "builtins", *_LIBRARIES)
_UNPICKLABLE = (pickle.PickleError, TypeError, AttributeError)
_PACKAGE = Path(__file__).parents[1]


class Store(Protocol):
    def get(self, key: str) -> bytes | None: ...
    def put(self, key: str, content: bytes) -> None: ...


class Shelf:
    """A `calls.Keeper` in a store of checked entries, for as long as JAX's cache is in `folder`."""

    def __init__(self, store: Store, folder: str) -> None:
        self._store, self._folder, self._has_lapack = store, folder, False
        self._origin = functools.cache(_origin)  # Many commands compile nothing.

    def key(self, name: str, signature: Any) -> str | None:
        settings = jax.config.values
        is_ours = settings["jax_compilation_cache_dir"] == self._folder
        if self._origin() is None or not (is_ours and settings["jax_enable_compilation_cache"]):
            return None
        try:
            _CallPickler(text := io.BytesIO()).dump((self._origin(), name, signature))
        except _UNPICKLABLE:
            return None
        return f"{name.rpartition('.')[2]}-{hashlib.sha256(text.getvalue()).hexdigest()}"

    def program(self, key: str, lower: Callable[[], tuple[Any, Any]]) -> tuple[Any, Any]:
        from jax.experimental import serialize_executable

        if (entry := self._store.get(key)) is not None:
            executable, takes, example, others, needs_lapack = pickle.loads(entry)
            if needs_lapack and not self._has_lapack:
                # JAX looks up LAPACK's routines only as it lowers a call of one.
                jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
                self._has_lapack = True
            gives = jax.tree.structure(([0] * others.count(None), None))
            compiled = serialize_executable.deserialize_and_load(executable, takes, gives)
            return compiled, (jax.tree.structure(pickle.loads(example)), others)
        lowered, layout = lower()
        text, example = lowered.as_text(), _example_of(layout)
        if "callback" in text or example is None or not _is_as_imported():
            return lowered.compile(), layout
        with _afresh():
            compiled = lowered.compile()
        with contextlib.suppress(ValueError, NotImplementedError, *_UNPICKLABLE):
            executable, takes, _ = serialize_executable.serialize(compiled)
            content = executable, takes, example, layout[1], "lapack" in text
            self._store.put(key, pickle.dumps(content))
        return compiled, layout


def _example_of(layout: tuple) -> bytes | None:
    """A pickle of results like these. Equinox's modules survive one, but not their structures."""
    structure, leaves = layout
    with contextlib.suppress(ValueError, *_UNPICKLABLE):
        example = pickle.dumps(jax.tree.unflatten(structure, [0] * len(leaves)))
        if jax.tree.structure(pickle.loads(example)) == structure:
            return example
    return None


class _CallPickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # Or the bytes would tell equal objects from identical ones.

    def reducer_override(self, part: Any) -> Any:
        if isinstance(part, jax.Device):
            return str, (str(part),)
        is_code = isinstance(part, type | FunctionType | BuiltinFunctionType)
        if is_code and str(part.__module__).partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError
        return NotImplemented


_here = threading.local()


def is_compiling_afresh() -> bool:
    """Whether JAX's own entries are to be passed over: a program from one cannot be saved again."""
    return getattr(_here, "afresh", False)


@contextlib.contextmanager
def _afresh() -> Iterator[None]:
    _here.afresh = True
    try:
        yield
    finally:
        _here.afresh = False


def _origin() -> tuple | None:
    """What all traces of this process share; None if its source cannot be told."""
    source = hashlib.sha256()
    try:
        for path in (paths := sorted(_PACKAGE.rglob("*.py"))):
            source.update(path.read_bytes())
    except OSError:
        return None
    if not (paths and _is_as_imported()):
        return None
    versions = [sys.version, *(__import__(name).__version__ for name in _LIBRARIES)]
    machine = core_count(), host_memory_size(), os.environ.get("XLA_FLAGS")
    return source.digest(), versions, machine


def _is_as_imported() -> bool:
    """Whether no source file has changed since this process began."""
    try:
        began = psutil.Process().create_time()
        return all(path.stat().st_mtime < began for path in _PACKAGE.rglob("*.py"))
    except (OSError, psutil.Error):
        return False
