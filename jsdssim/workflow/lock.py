"""One writer for a folder, by a lock that does not outlive its process."""

import contextlib
import errno
import itertools
import os
import secrets
import threading
import time
from pathlib import Path
from typing import Any

from jsdssim.errors import OutputError, warn_caller

_BEAT_SECONDS = 1.0
_SILENT_BEATS = 20
_NO_FLOCK = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP


def acquire(path: Path) -> Any:
    """The held lock, with `is_locked` and `release()`. It is the system's if the disk has those."""
    from filelock import FileLock, Timeout

    lock: Any = FileLock(path) if _has_flock(path) else _Heartbeat(path)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise OutputError(
            f"Another run is writing into {path.parent}. Wait for it, or choose another folder "
            "with --out."
        ) from None
    return lock


def _has_flock(path: Path) -> bool:
    """Where there is none, filelock would leave a marker that no other machine ever removes."""
    if os.name == "nt":
        return True
    import fcntl

    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_UN)
        except OSError as error:
            return error.errno not in _NO_FLOCK
    return True


class _Heartbeat:
    """The holder keeps rewriting the file. One that has stopped changing was left by a dead run.

    No clocks are compared, since those of a cluster's machines differ.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._name = path, secrets.token_hex(8)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._beat, daemon=True)

    def acquire(self, blocking: bool) -> None:
        from filelock import Timeout

        if found := self._read():
            for _ in range(_SILENT_BEATS):
                time.sleep(_BEAT_SECONDS)
                if self._read() != found:
                    raise Timeout(str(self._path))
            warn_caller(
                f"This disk has no flock, and the run that held {self._path} has been silent for "
                f"{_SILENT_BEATS * _BEAT_SECONDS:g} s. It is taken to have ended."
            )
        self._write(0)
        time.sleep(_BEAT_SECONDS / 4)  # Of two that start together, the later one's name stays.
        if not self.is_locked:
            raise Timeout(str(self._path))
        self._thread.start()

    @property
    def is_locked(self) -> bool:
        return self._read().startswith(self._name.encode())

    def release(self) -> None:
        self._stop.set()
        self._thread.join()
        if self.is_locked:
            self._path.write_bytes(b"")

    def _beat(self) -> None:
        for count in itertools.count(1):
            if self._stop.wait(_BEAT_SECONDS):
                return
            with contextlib.suppress(OSError):
                if self.is_locked:
                    self._write(count)

    def _write(self, count: int) -> None:
        with self._path.open("r+b") as file:  # In place, so that it is never seen empty.
            file.write(f"{self._name} {count:<12}".encode())

    def _read(self) -> bytes:
        try:
            return self._path.read_bytes()
        except FileNotFoundError:
            return b""
