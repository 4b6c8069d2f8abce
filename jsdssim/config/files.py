"""The files that a config names. Each stands under a key `file` or `function`."""

import hashlib
import importlib
import importlib.util
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from jsdssim import datasets
from jsdssim._checks.limits import check_limit
from jsdssim.errors import ConfigError, FileFormatError
from jsdssim.io.source import SIDECARS, Source, reading, warn

if TYPE_CHECKING:
    import pandas as pd


def is_public(name: str, folder: Path) -> bool:
    """Whether `name` stands for a public data set: no file beside the config has it."""
    return name in datasets.names() and not (folder / name).exists()


def find(name: str, folder: Path) -> Path:
    if is_public(name, folder):
        return datasets.fetch(name)
    path = folder / os.path.expanduser(name)  # noqa: PTH111 (Path's raises for an unknown user)
    if not os.path.isfile(path):  # noqa: PTH113 (Path's raises for an impossible name)
        raise ConfigError(f"There is no file {path}. Paths are relative to the config's folder.")
    return path


def rebased(name: str, folder: Path, new_folder: Path) -> str:
    """The name by which a config in `new_folder` reaches the same file."""
    if is_public(name, folder) or name.startswith("~") or Path(name).is_absolute():
        return name
    path = folder / name
    path = path.parent.resolve() / path.name
    try:
        return Path(os.path.relpath(path, new_folder.resolve())).as_posix()
    except ValueError:  # On Windows, another drive.
        return path.as_posix()


def with_files(table: Any, change: Callable[[str], str]) -> Any:
    """A copy of a config's tables with `change` applied to the name of every file."""
    if isinstance(table, list):
        return [with_files(entry, change) for entry in table]
    if not isinstance(table, Mapping):
        return table
    changed = {key: with_files(value, change) for key, value in table.items()}
    file, function = table.get("file"), table.get("function")
    if isinstance(file, str | list):
        changed["file"] = change(file) if isinstance(file, str) else list(map(change, file))
    if isinstance(function, str) and (source := function.rpartition(":")[0]).endswith(".py"):
        changed["function"] = change(source) + function.removeprefix(source)
    return changed


def digest(path: Path) -> str:
    check_limit("file_size", path.stat().st_size, str(path))
    with path.open("rb") as file:
        found = hashlib.file_digest(file, "sha256")
    if path.suffix.lower() in (".shp", ".tif", ".tiff"):  # Their values or places lie beside them.
        for other in filter(Path.is_file, map(path.with_suffix, SIDECARS)):
            found.update(digest(other).encode())
    return found.hexdigest()


def module_digests(table: object) -> list[str]:
    """Digests of the installed modules from which a config takes functions."""
    if not isinstance(table, Mapping | list):
        return []
    entries = table.values() if isinstance(table, Mapping) else table
    found = [each for entry in entries for each in module_digests(entry)]
    function = table.get("function") if isinstance(table, Mapping) else None
    if isinstance(function, str) and not (source := function.rpartition(":")[0]).endswith(".py"):
        try:
            origin = getattr(importlib.util.find_spec(source), "origin", None)
        except (ImportError, ValueError):  # Loading the function says what is wrong.
            origin = None
        found += [digest(Path(origin))] if origin and Path(origin).is_file() else []
    return found


def load_function(reference: str, folder: Path) -> Callable[..., Any]:
    """The object `name` of `"file.py:name"` or `"package.module:name"`."""
    source, _, name = reference.rpartition(":")
    if not source or not name:
        raise ConfigError(f'function must be "file.py:name" or "module:name", not {reference!r}.')
    path = find(source, folder) if source.endswith(".py") else None
    try:
        module = importlib.import_module(source) if path is None else _import_file(path)
    except Exception as error:
        raise ConfigError(f"{source} failed to import: {type(error).__name__}: {error}") from error
    if not callable(found := getattr(module, name, None)):
        raise ConfigError(f"{source} has no function or class {name!r}.")
    return found


def _import_file(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"_user_{digest(path)[:16]}", path)
    assert spec is not None
    if spec.name not in sys.modules:
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        try:
            # Not through the loader, whose cached bytecode can miss an edit within one second.
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
        except BaseException:
            del sys.modules[spec.name]
            raise
    return sys.modules[spec.name]


def load_array(
    folder: Path, file: str, column: str | int | None = None, variable: str | None = None
) -> np.ndarray:
    """An array from a `.npy` file, a variable of a netCDF or `.npz` file, or a table."""
    from jsdssim import io

    path = find(file, folder)
    is_npy = path.suffix.lower() == ".npy"
    if (column is not None) + (variable is not None) + is_npy > 1:
        raise ConfigError("Give column or variable, not both, and neither for a .npy file.")
    if path.suffix.lower() == ".npz" and variable is None:
        raise ConfigError(f"Name the array to take from {path.name} with variable.")
    with reading(path.name, "an array"):
        if is_npy:
            return np.load(path)
        if variable is not None:
            return _load_variable(path, variable)
        table = io.read_table(path, None if column is None else [column])
        return table.to_numpy()[:, 0] if table.shape[1] == 1 else table.to_numpy()


def _load_variable(path: Path, name: str) -> np.ndarray:
    import netCDF4

    with np.load(path) if path.suffix.lower() == ".npz" else netCDF4.Dataset(path) as file:
        variables = getattr(file, "variables", file)
        if name not in variables:
            raise FileFormatError(f"{path.name} has no {name!r}. It has {', '.join(variables)}.")
        return variables[name][...]


def complete_rows(table: "pd.DataFrame", path: Path | Source) -> "pd.DataFrame":
    """The rows of a DataFrame that have no gap. The others are counted in a warning."""
    gaps = table.isna().any(axis=1).to_numpy()
    if gaps.any():
        first = f"{table.index.name or 'line'} {table.index[gaps][0]}"
        rows = f"{gaps.sum():,} row{'s' * int(gaps.sum() > 1)}"
        warn(f"{path.name}: dropped {rows} with a missing entry (first, {first}).")
    if gaps.all():
        raise FileFormatError(f"{path.name} holds no complete row of data.")
    return table[~gaps]
