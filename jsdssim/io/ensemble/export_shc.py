"""Fields as spherical harmonic coefficients in the SHC format."""

import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Literal

import numpy as np

from jsdssim import harmonics
from jsdssim.diagnostics.flux import TESLA
from jsdssim.errors import InputError
from jsdssim.geometry import EARTH_RADIUS
from jsdssim.harmonics.transforms import resolved_degree
from jsdssim.io.coefficients.shc import shc_lines
from jsdssim.io.ensemble.fields import REALIZATIONS, Fields

Kind = Literal["gauss", "surface"]


def write_coefficients(
    path: Path,
    fields: Fields,
    names: Sequence[str],
    max_degree: int | None = None,
    coefficients: Kind | None = None,
    epoch: float | None = None,
) -> str:
    """Write a field, its epochs or each realization, and say in words what the numbers are."""
    each = REALIZATIONS in names
    if len(names) > 1:
        raise InputError(f"An SHC file holds one field, but {len(names)} were named. Choose one.")
    if epoch is not None and not np.isfinite(epoch):
        raise InputError(f"epoch must be a decimal year, but is {epoch}.")
    if coefficients not in (None, "gauss", "surface"):
        raise InputError(f'coefficients must be "gauss" or "surface", not {coefficients!r}.')
    in_time = fields.times is not None and fields.times.size > 1
    if fields.times is not None and epoch is not None:
        raise InputError("epoch= dates a field that has no time. To choose an epoch, give time=.")
    if in_time and each and fields.numbers.size > 1:
        raise InputError(
            "An SHC file holds the epochs of one field, or the realizations of one epoch. Choose "
            "an epoch with time=, or in Python one realization with ensemble.isel(realization=[0])."
        )
    grid, is_gauss = fields.grid, (coefficients or _usual_kind(fields)) == "gauss"
    if (degree := resolved_degree(grid, max_degree)) < 1:
        raise InputError(
            "An SHC file needs degree 1 or more. Raise max_degree, or refine the grid."
        )
    to_nanotesla = TESLA[fields.units] / TESLA["nT"] if fields.units in TESLA else 1.0

    def analysed(block: np.ndarray) -> np.ndarray:
        if not is_gauss:
            return np.asarray(harmonics.to_coefficients(grid, block, degree))
        gauss = to_nanotesla * np.asarray(harmonics.to_gauss(grid, block, degree))
        gauss[:, 0, 0, 0] = 0
        return gauss

    def blocks_of(own: Fields) -> Iterable[np.ndarray]:
        return own.by_realizations() if each else [own.statistics(names)[names[0]][None]]

    blocks = (block for own in fields.epochs() for block in blocks_of(own))
    epochs = fields.numbers.astype(float) if each else np.ones(1)
    if in_time:
        epochs = np.asarray(fields.times)
    elif (epoch := fields.time if epoch is None else epoch) is not None:
        epochs[:] = epoch
    meaning = _in_words(fields, is_gauss, degree)
    columns = f"Each column is a realization{', headed by its number' * (epoch is None)}." * each
    columns = "Each column is an epoch. Between them the field is linear." if in_time else columns
    lines = (fields.title, fields.long_name(names[0]), meaning, columns)

    # A row of the file runs across all realizations, so they are gathered on disk first.
    with tempfile.TemporaryFile(dir=path.parent) as spool, path.open("w", encoding="ascii") as file:
        shape = (2, degree + 1, degree + 1, epochs.size)
        _reserve(spool, shape)
        sets, done = np.moveaxis(np.memmap(spool, float, "r+", shape=shape), -1, 0), 0
        for block in blocks:
            sets[done : done + len(block)] = analysed(block)
            done += len(block)
        comment = "\n".join(filter(None, lines))
        file.writelines(shc_lines(sets, epochs, comment, not is_gauss, in_time))
        del sets  # Windows cannot delete a file that is still mapped.
    return meaning


def _reserve(file: IO[bytes], shape: tuple[int, ...]) -> None:
    """Fill the file now: a full disk under a memory map would end the process without a word."""
    zeros = bytes(8 * shape[-1] * shape[-2])
    for _ in range(shape[0] * shape[1]):
        file.write(zeros)
    file.flush()


def _usual_kind(fields: Fields) -> Kind:
    sets = fields.config.get("observations", [])
    is_magnetic = any(
        data.get("kind") in ("magnetic", "gauss_coefficients")
        and (fields.layer is None or fields.layer in data.get("layers", [fields.layer]))
        for data in sets
    )
    return "gauss" if is_magnetic or fields.is_magnetic or fields.units in TESLA else "surface"


def _in_words(fields: Fields, is_gauss: bool, degree: int) -> str:
    if not is_gauss:
        units = f", in {fields.units}" if fields.units else ""
        return f"Schmidt semi-normalised surface harmonics of the field to degree {degree}{units}."
    units = "nT" if fields.units in TESLA else fields.units or "the field's units"
    return (
        f"Gauss coefficients to degree {degree}, in {units} at {EARTH_RADIUS} km, of the field "
        f"taken as B_r at {float(fields.grid.radius):g} km. Any net flux is left out."
    )
