"""The finished batches of an unfinished run, one file each."""

import contextlib
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jsdssim._runtime.host import size_in_words
from jsdssim.errors import OutputError, TooLargeError
from jsdssim.inference.sampling.simulation import Batch
from jsdssim.io.writing import whole_file

METHOD = 3
"""Numbers the way that realizations are drawn. Raise it when a correction changes them."""
FIRST_WITH_AUTO = 3
"""Before this method, a config that named no engine took the exact one."""


class BatchStore:
    """Batches in a folder. Their names hold the run's fingerprint, so no other run's are seen."""

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self._folder, self._prefix = folder, fingerprint[:16]

    def save(self, batch: Batch) -> None:
        path = self._path(range(batch.start, batch.start + len(batch.fields)))
        with whole_file(path, overwrite=True) as partial:
            with partial.open("wb") as file:
                np.savez(file, fields=batch.fields, **batch.status)  # type: ignore[arg-type]
            with zipfile.ZipFile(partial, "a") as archive:
                archive.comment = b"method %d" % METHOD

    def methods(self) -> dict[range, int]:
        """The `METHOD` that drew each saved batch, in order. The first left no mark."""
        found = {}
        for saved in self._saved():
            with self._reading(saved) as file, zipfile.ZipFile(file) as archive:
                found[saved] = int(archive.comment.removeprefix(b"method ") or 1)
        return found

    def missing(self, wanted: range) -> list[range]:
        """The stretches of `wanted` that no saved batch holds."""
        gaps, reached = [], wanted.start
        for saved in (*self._saved(), range(wanted.stop, wanted.stop)):
            gaps.append(range(reached, min(saved.start, wanted.stop)))
            reached = max(reached, saved.stop)
        return [gap for gap in gaps if gap]

    def require_space(self, count: int, bytes_each: int, assembled: int = 1) -> None:
        """Raise unless the disk holds the missing of `count` realizations, then all in one file.

        `assembled` is the number of such files.
        """
        missing = sum(map(len, self.missing(range(count))))
        needed = (missing + assembled * count) * bytes_each
        if needed > (free := shutil.disk_usage(self._folder).free):
            raise TooLargeError(
                f"{count:,} realizations need about {size_in_words(needed)} of disk space while "
                f"they are assembled, but {self._folder.parent} has {size_in_words(free)} free. "
                "Free some space, choose another disk with --out, or ask for fewer realizations."
            )

    def __iter__(self) -> Iterator[Batch]:
        """Each saved realization once, in order."""
        reached = 0
        for saved in self._saved():
            if saved.stop > reached:
                yield self.load(saved, max(reached, saved.start))
                reached = saved.stop

    def load(self, saved: range, first: int) -> Batch:
        """A saved batch, from the realization `first` on."""
        with self._reading(saved) as file, np.load(file) as stored:
            arrays = {name: array[first - saved.start :] for name, array in stored.items()}
        return Batch(first, arrays.pop("fields"), arrays)

    @contextlib.contextmanager
    def _reading(self, saved: range) -> Iterator[BinaryIO]:
        path = self._path(saved)
        try:
            with path.open("rb") as file:
                yield file
        except (zipfile.BadZipFile, EOFError, ValueError):
            path.unlink()
            raise OutputError(
                f"The saved realizations {saved.start} to {saved.stop - 1} were damaged on disk "
                "and have been discarded. Repeat the command to draw them again."
            ) from None

    def _saved(self) -> list[range]:
        names = (path.stem.split("-")[1:] for path in self._folder.glob(f"{self._prefix}-*.npz"))
        ends = sorted(
            tuple(map(int, pair)) for pair in names if len(pair) == 2 and "".join(pair).isdecimal()
        )
        return [range(*pair) for pair in ends]

    def _path(self, numbers: range) -> Path:
        return self._folder / f"{self._prefix}-{numbers.start:07d}-{numbers.stop:07d}.npz"
