"""Writing results safely: whole or not at all, one writer at a time, and over nothing unasked."""

import contextlib
import json
import math
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jsdssim.errors import OutputError
from jsdssim.io.writing import REMEDY, flush, versions, whole_file
from jsdssim.workflow import lock

SUMMARY = "summary.json"
SUMMARY_VERSION = 1
UNFINISHED = "jsdssim-unfinished"
UNFINISHED_VERSION = 1

_LOCK = ".jsdssim-lock"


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
        The folder, which is created if need be, and removed again if nothing is saved in it. It
        may hold other files.
    fingerprint
        A digest of the settings and inputs of the result, such as `Config.fingerprint()`.
    overwrite
        Whether to replace an earlier result, files in the way, and unfinished work that is another
        run's or was begun with other versions.
    names
        Files that will be written, so that a clash is found before the work and not after.
    inputs
        Files that the work reads. They are never removed, even if an earlier result wrote them.
    """

    def __init__(
        self,
        path: Path,
        fingerprint: str,
        *,
        overwrite: bool = False,
        names: Sequence[str] = (),
        inputs: Sequence[Path] = (),
    ) -> None:
        self.path, self.fingerprint, self.overwrite = Path(path), fingerprint, overwrite
        self.work = self.path / UNFINISHED
        self.staging = self.work / "staging"
        self._names, self._inputs = names, {Path(file).resolve() for file in inputs}

    def __enter__(self) -> "OutputFolder":
        self.check()
        absolute = self.path.absolute()
        self._made = [folder for folder in (absolute, *absolute.parents) if not folder.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        self._lock = lock.acquire(self.path / _LOCK)
        try:
            self.check()
            owned, outdated = self._owned(), self.overwrite and self.begun_with != versions()
            if outdated or not (self._work_is_ours and self._has_batches):
                self._discard_work()
                self.work.mkdir()
            self._write_state(owned)
            shutil.rmtree(self.staging, ignore_errors=True)
            self.staging.mkdir()
        except BaseException:
            self._release()
            raise
        return self

    def __exit__(self, *exception: Any) -> None:
        if not self._lock.is_locked:  # What lies there is now the other run's.
            return self._lock.release()
        try:
            shutil.rmtree(self.staging, ignore_errors=True)
            # A run that failed before it saved anything must not stand in the way of the next.
            idle = {entry.name for entry in self.work.glob("*")} <= {"state.json"}
            if self.is_complete or (idle and self._owned() <= _files(self.summary)):
                self._discard_work()
        finally:
            self._release()

    def _release(self) -> None:
        """Give up the lock. A run that has saved nothing leaves nothing, not even its folder."""
        unused = not (self.work.exists() or (self.path / SUMMARY).exists())
        if unused:
            # While it is held, so that no other run's is removed. Windows does it on release.
            with contextlib.suppress(OSError):
                (self.path / _LOCK).unlink()
        self._lock.release()
        with contextlib.suppress(OSError):
            for folder in self._made if unused else ():
                folder.rmdir()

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
        """Whether a process with these versions has made the folder ready for this result."""
        return self._work_is_ours and self._state().get("versions") == versions()

    @property
    def begun_with(self) -> dict[str, str]:
        """The versions that drew the first batches of the unfinished work."""
        return self._state().get("begun_with", versions())

    def check(self) -> None:
        """Raise if this result may not be written here. Nothing is changed."""
        if self.path.exists() and not self.path.is_dir():
            raise OutputError(f"{self.path} is a file, not a folder. Choose another with --out.")
        self._require_no_input([SUMMARY, *self._names])
        if self.overwrite:
            return
        differs = "Its config or an input file differs."
        if self.summary.get("fingerprint", self.fingerprint) != self.fingerprint:
            raise OutputError(f"{self.path} holds a different result. {differs} {REMEDY}")
        if self._state() and not self._work_is_ours and self._has_batches:
            if self._state().get("format_version") != UNFINISHED_VERSION:
                differs = "A later jsdssim began it, so upgrade to resume it."
            raise OutputError(f"{self.path} holds a different unfinished run. {differs} {REMEDY}")
        self._require_free([SUMMARY, *self._names])

    def publish(self, summary: Mapping[str, Any]) -> dict[str, Any]:
        """Move the staged files into place, in exchange for those of an earlier result."""
        if not self._lock.is_locked:
            raise OutputError(f"Another run took over {self.path} while this one was held up.")
        staging = self.staging
        names = sorted(f.relative_to(staging).as_posix() for f in staging.rglob("*") if f.is_file())
        record = {"format_version": SUMMARY_VERSION, "fingerprint": self.fingerprint}
        write_json(staging / SUMMARY, {**summary, **record, "files": names})
        for name in names:
            flush(staging / name)
        self._require_no_input(names)
        if not self.overwrite:
            self._require_free(names)
        earlier = {name for name in self._owned() if not self._is_input(name)}
        self._write_state(earlier | set(names))
        for name in (SUMMARY, *earlier):
            (self.path / name).unlink(missing_ok=True)
        for name in (*names, SUMMARY):
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (staging / name).replace(self.path / name)
        self._discard_work()
        return self.summary

    @property
    def _work_is_ours(self) -> bool:
        state = self._state()
        ours = (self.fingerprint, UNFINISHED_VERSION)
        return (state.get("fingerprint"), state.get("format_version")) == ours

    @property
    def _has_batches(self) -> bool:
        return any(self.work.glob("*.npz"))

    def _owned(self) -> set[str]:
        """The files in the folder that jsdssim wrote, as against the user's own."""
        return _files(self.summary) | _files(self._state())

    def _is_input(self, name: str) -> bool:
        return (self.path / name).resolve() in self._inputs

    def _require_no_input(self, names: Sequence[str]) -> None:
        for name in filter(self._is_input, names):
            raise OutputError(
                f"{self.path / name} is an input, and the result would replace it. Choose another "
                "folder with --out."
            )

    def _require_free(self, names: Sequence[str]) -> None:
        owned = self._owned() | ({SUMMARY} if "fingerprint" in self.summary else set())
        for name in names:
            if name not in owned and os.path.lexists(self.path / name):
                raise OutputError(f"{self.path / name} exists and is not from this run. {REMEDY}")

    def _state(self) -> dict[str, Any]:
        return _read_json(self.work / "state.json")

    def _write_state(self, owned: set[str]) -> None:
        state = {
            "format_version": UNFINISHED_VERSION,
            "fingerprint": self.fingerprint,
            "begun_with": self.begun_with,
            "versions": versions(),
            "files": sorted(owned),
        }
        write_json(self.work / "state.json", state)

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


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
