"""Writing results safely: whole or not at all, one writer at a time, and over nothing unasked."""

import contextlib
import json
import math
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from jsdssim.errors import OutputError

SUMMARY = "summary.json"
SUMMARY_VERSION = 1
UNFINISHED = "jsdssim-unfinished"
UNFINISHED_VERSION = 1

_LOCK = ".jsdssim-lock"
_REMEDY = "Choose another place with --out, or replace it with --overwrite."


def default_folder(name: str) -> Path:
    """Where a command writes if it is not told: `jsdssim-<name>` in the working folder."""
    return Path(f"jsdssim-{name}")


@contextlib.contextmanager
def whole_file(path: Path, *, overwrite: bool = False) -> Iterator[Path]:
    """A temporary path to write to, which becomes `path` if the block ends without an error."""
    if not overwrite and os.path.lexists(path):
        raise OutputError(f"{path} already exists. {_REMEDY}")
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        yield partial
        _flush(partial)
        partial.replace(path)
    except OSError as error:
        if error.errno is not None and str(error.filename or partial) == str(partial):
            error.filename = str(path)
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON whole. Arrays become lists, and numbers that are not finite null."""
    with whole_file(path, overwrite=True) as partial:
        text = json.dumps(_plain(content), indent=2, ensure_ascii=False, allow_nan=False)
        partial.write_text(text + "\n", encoding="utf-8")


class OutputFolder:
    """The folder of one result. Entering it takes its lock, which ends with the process.

    Work in progress lies in the subfolder `work`, which outlives an interruption. The result's
    files are written into `staging`, and `publish` moves them into place with `summary.json` last,
    so that this file marks a complete result.

    Parameters
    ----------
    path
        The folder, which is created if need be. It may hold other files.
    fingerprint
        A digest of all that determines the result, such as `Config.fingerprint()`.
    overwrite
        Whether to replace an earlier result, another run's unfinished work, and files in the way.
    names
        Files that will be written, so that a clash is found before the work and not after.
    """

    def __init__(
        self, path: Path, fingerprint: str, *, overwrite: bool = False, names: Sequence[str] = ()
    ) -> None:
        self.path, self.fingerprint, self.overwrite = Path(path), fingerprint, overwrite
        self.work = self.path / UNFINISHED
        self.staging = self.work / "staging"
        self._names = names

    def __enter__(self) -> "OutputFolder":
        from filelock import FileLock, Timeout

        self.check()
        self.path.mkdir(parents=True, exist_ok=True)
        self._lock = FileLock(self.path / _LOCK)
        try:
            self._lock.acquire(blocking=False)
        except Timeout:
            raise OutputError(
                f"Another run is writing into {self.path}. Wait for it, or choose another folder "
                "with --out."
            ) from None
        try:
            self.check()
            if not self.is_started:
                owned = self._owned()
                self._discard_work()
                self.work.mkdir()
                self._write_state(owned)
            shutil.rmtree(self.staging, ignore_errors=True)
            self.staging.mkdir()
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, *exception: Any) -> None:
        try:
            shutil.rmtree(self.staging, ignore_errors=True)
            # A run that failed before it saved anything must not stand in the way of the next.
            idle = {entry.name for entry in self.work.glob("*")} <= {"state.json"}
            if self.is_complete or (idle and self._owned() <= _files(self.summary)):
                self._discard_work()
        finally:
            self._lock.release()

    @property
    def summary(self) -> dict[str, Any]:
        """The summary of the result in the folder; empty if there is none."""
        return _read_json(self.path / SUMMARY)

    @property
    def is_complete(self) -> bool:
        """Whether this very result is there already, and is to be kept."""
        summary = self.summary
        return (
            not self.overwrite
            and summary.get("fingerprint") == self.fingerprint
            and all((self.path / name).exists() for name in _files(summary))
        )

    @property
    def is_started(self) -> bool:
        """Whether the unfinished work in the folder belongs to this result."""
        state = self._state()
        ours = (self.fingerprint, UNFINISHED_VERSION)
        return (state.get("fingerprint"), state.get("format_version")) == ours

    def check(self) -> None:
        """Raise if this result may not be written here. Nothing is changed."""
        if self.path.exists() and not self.path.is_dir():
            raise OutputError(f"{self.path} is a file, not a folder. Choose another with --out.")
        if self.overwrite:
            return
        differs = "Its config, an input file or the version of jsdssim or JAX differs."
        if self.summary.get("fingerprint", self.fingerprint) != self.fingerprint:
            raise OutputError(f"{self.path} holds a different result. {differs} {_REMEDY}")
        if self._state() and not self.is_started and any(self.work.glob("*.npz")):
            raise OutputError(f"{self.path} holds a different unfinished run. {differs} {_REMEDY}")
        self._require_free([SUMMARY, *self._names])

    def publish(self, summary: Mapping[str, Any]) -> dict[str, Any]:
        """Move the staged files into place, in exchange for those of an earlier result."""
        staging = self.staging
        names = sorted(f.relative_to(staging).as_posix() for f in staging.rglob("*") if f.is_file())
        record = {"format_version": SUMMARY_VERSION, "fingerprint": self.fingerprint}
        write_json(staging / SUMMARY, {**summary, **record, "files": names})
        for name in names:
            _flush(staging / name)
        if not self.overwrite:
            self._require_free(names)
        earlier = self._owned()
        self._write_state(earlier | set(names))
        for name in (SUMMARY, *earlier):
            (self.path / name).unlink(missing_ok=True)
        for name in (*names, SUMMARY):
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (staging / name).replace(self.path / name)
        self._discard_work()
        return self.summary

    def _owned(self) -> set[str]:
        """The files in the folder that jsdssim wrote, as against the user's own."""
        return _files(self.summary) | _files(self._state())

    def _require_free(self, names: Sequence[str]) -> None:
        owned = self._owned() | ({SUMMARY} if "fingerprint" in self.summary else set())
        for name in names:
            if name not in owned and os.path.lexists(self.path / name):
                raise OutputError(f"{self.path / name} exists and is not from this run. {_REMEDY}")

    def _state(self) -> dict[str, Any]:
        return _read_json(self.work / "state.json")

    def _write_state(self, owned: set[str]) -> None:
        state = {"format_version": UNFINISHED_VERSION, "fingerprint": self.fingerprint}
        write_json(self.work / "state.json", {**state, "files": sorted(owned)})

    def _discard_work(self) -> None:
        if self.work.exists():
            shutil.rmtree(self.work)


def _files(record: Mapping[str, Any]) -> set[str]:
    """The files that a record of ours lists. They may be deleted, so none may lie outside."""
    listed = record.get("files") if "fingerprint" in record else None
    return {
        name
        for name in (listed if isinstance(listed, list) else ())
        if isinstance(name, str) and not Path(name).anchor and ".." not in Path(name).parts
    }


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def _flush(path: Path) -> None:
    """Without this, a power cut could leave the final name on an empty file."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
