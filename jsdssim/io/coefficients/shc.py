"""Write spherical harmonic coefficients in the SHC format."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jsdssim._checks.arrays import as_host_floats
from jsdssim.errors import InputError, OutputError
from jsdssim.geometry.grid import EARTH_RADIUS
from jsdssim.harmonics.coefficients import Coefficients, as_gauss
from jsdssim.io.source import PathLike, warn
from jsdssim.io.writing import whole_file

FORMAT_VERSION = 2
STAMP = re.compile(
    r"# jsdssim SHC, version (?P<version>\d{1,9}): (?P<kind>\w+)(?:.*degree 0: (?P<monopoles>.*))?"
)
UNSTAMPED_SURFACE = "Schmidt semi-normalised surface harmonics"
"""What tells the files of version 1 that hold no Gauss coefficients."""


def write_shc(
    path: PathLike,
    coefficients: Coefficients,
    epochs: ArrayLike | Sequence[float] | None = None,
    *,
    linear: bool = False,
    comment: str = "",
    overwrite: bool = False,
) -> Path:
    """Write one set of coefficients, or many, with all their digits.

    Parameters
    ----------
    path
        The file, which appears whole or not at all.
    coefficients
        Schmidt semi-normalised coefficients of shape ``(2, degree + 1, degree + 1)``, or
        ``(n_sets, 2, ...)``; or one `pyshtools.SHMagCoeffs`, or a list of them. The format cannot
        state a radius, so these objects are converted to nT at 6371.2 km. A `pyshtools.SHCoeffs`
        is marked as surface harmonics.
    epochs
        An increasing decimal year for each set, or one year for all the sets of an ensemble. By
        default the objects' years, if they increase, and otherwise the numbers of the sets: 1, 2,
        ...
    linear
        Whether the sets are one field in time, which readers interpolate linearly between epochs.
    comment
        Text for the top of the file.
    overwrite
        Whether a different file at `path` may be replaced.
    """
    sets, years = _as_sets(coefficients)
    if epochs is None:
        has_years = None not in years and (np.diff(years) > 0).all()
        epochs = years if has_years else np.arange(1, len(sets) + 1)
    epochs = np.atleast_1d(as_host_floats("epochs", epochs))
    epochs = np.repeat(epochs, len(sets)) if epochs.shape == (1,) else epochs
    steps = np.diff(epochs) if epochs.shape == (len(sets),) else np.array([-1])
    if not np.isfinite(epochs).all() or not (all(steps > 0) or all(steps == 0)):
        raise InputError(
            f"epochs must be {len(sets)} increasing numbers, one for each set, or one date for all."
        )

    if linear and not (steps.size and all(steps > 0)):
        raise InputError("linear=True needs two or more sets, each with an epoch of its own.")
    lines = shc_lines(sets, epochs, comment, _are_surface(coefficients), linear)
    return _write(Path(path).expanduser(), "".join(lines).encode(), overwrite)


def shc_lines(
    sets: np.ndarray, epochs: np.ndarray, comment: str, surface: bool, linear: bool = False
) -> Iterator[str]:
    means, degree = sets[:, 0, 0, 0], sets.shape[-1] - 1
    low = 0 if surface and means.any() else 1
    if low == 0:
        warn(
            "These are surface harmonics with a term of degree 0. pyshtools reads the file, but "
            "chaosmagpy takes every SHC file for Gauss coefficients from degree 1, and misreads it."
        )
    for line in comment.splitlines():
        # Other readers open the file in the locale's encoding, which only ASCII is sure to suit.
        yield f"# {line}\n".encode("ascii", "backslashreplace").decode()
    # chaosmagpy would take a row of degree 0 for g10, and shift all the others by one.
    monopoles = f"; degree 0: {' '.join(map(repr, means.tolist()))}" if means.any() else ""
    meaning = "surface harmonics" if surface else f"Gauss coefficients{monopoles}"
    yield f"# jsdssim SHC, version {FORMAT_VERSION}: {meaning}\n"
    yield f"{low} {degree} {len(sets)} {1 + linear} 1\n"
    yield " ".join(map(repr, epochs.tolist())) + "\n"
    for n in range(low, degree + 1):
        for m in [0, *(sign * order for order in range(1, n + 1) for sign in (1, -1))]:
            values = sets[:, int(m < 0), n, abs(m)].tolist()
            yield f"{n:4d} {m:5d} " + " ".join(f"{value: .16e}" for value in values) + "\n"


def _as_sets(coefficients: Coefficients) -> tuple[np.ndarray, list[Any]]:
    """The sets at the Earth's reference radius, and the year that each states, if any."""
    gauss, radius = (np.asarray(part) for part in as_gauss(coefficients, None))
    sets = gauss[None] if gauss.ndim == 3 else gauss
    if sets.ndim != 4 or not len(sets) or sets.shape[-1] < 2:
        raise InputError(
            "coefficients must be one set, or a list of sets, of degree 1 or more, but has shape "
            f"{gauss.shape}."
        )
    items = coefficients if isinstance(coefficients, list | tuple) else [coefficients]
    degrees = np.arange(sets.shape[-1])[:, None]
    years = [getattr(item, "year", None) for item in items]
    return sets * (radius / EARTH_RADIUS) ** (degrees + 2), years


def _are_surface(coefficients: Coefficients) -> bool:
    """Of pyshtools' objects, only those of a potential field have a radius."""
    items = coefficients if isinstance(coefficients, list | tuple) else [coefficients]
    return all(hasattr(item, "coeffs") and not hasattr(item, "r0") for item in items)


def _write(path: Path, content: bytes, overwrite: bool) -> Path:
    try:
        if not overwrite and path.exists() and not _same_numbers(path.read_bytes(), content):
            raise OutputError(f"{path} exists and differs. Give another path, or overwrite=True.")
        with whole_file(path, overwrite=True) as partial:
            partial.write_bytes(content)
    except OSError as error:
        raise OutputError(f"{path} cannot be written: {error.strerror}.") from None
    return path


def _same_numbers(old: bytes, new: bytes) -> bool:
    """Whether a file holds what is to be written, in this version of the format or the first."""
    stamp = re.search(rb"(?m)^# jsdssim SHC, version [^;\n]*\n", new)
    return old == new or (stamp is not None and old == new.replace(stamp[0], b""))
