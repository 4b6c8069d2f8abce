"""Spherical harmonic coefficients from files."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, get_args

import numpy as np

from jsdssim._checks.arrays import as_count
from jsdssim._checks.times import dates_as_years
from jsdssim.errors import FileFormatError, InputError
from jsdssim.geometry.grid import EARTH_RADIUS
from jsdssim.io.coefficients.formats import open_model
from jsdssim.io.coefficients.models import Kind, Model, Normalization
from jsdssim.io.source import PathLike, load, reading, warn

if TYPE_CHECKING:
    import pyshtools


def read_coefficients(
    path: PathLike,
    epoch: Any = None,
    *,
    derivative: int = 0,
    max_degree: int | None = None,
    sparse: bool = False,
    member: str | None = None,
    sheet: str | int | None = None,
    kind: Kind | None = None,
    radius: float | None = None,
    gm: float | None = None,
    normalization: Normalization | None = None,
) -> "pyshtools.SHMagCoeffs | pyshtools.SHGravCoeffs | pyshtools.SHCoeffs":
    """Read a spherical harmonic model.

    Parameters
    ----------
    path
        An SHC, COF, ICGEM, PDS SHADR or SHTOOLS file, an IGRF table, or rows of coefficients;
        as text, in a workbook or in an archive. The content tells the format, not the name.
    epoch
        A decimal year or a date within the model's span. It is needed if the file has several
        epochs, and is by default the reference epoch. A static model holds at every epoch.
    derivative
        1 for the rate of change per year, such as the secular variation, and 2 for its rate. Where
        it jumps at `epoch`, it is that of the time after.
    max_degree
        Cuts the model at this degree.
    sparse
        Takes absent coefficients as zero. By default they are an error, since a file that was cut
        short looks just so.
    member, sheet
        The name of a file in a zip archive, and the name or number (from 1) of a workbook's sheet.
    kind, radius, gm, normalization
        What the numbers in the file are, in place of what it says: "magnetic", "gravity" or
        "surface"; their reference radius in km; GM in m³/s²; and "schmidt", "4pi", "ortho" or
        "unnorm". A warning names those that had to be assumed.

    Returns
    -------
    pyshtools.SHMagCoeffs, pyshtools.SHGravCoeffs or pyshtools.SHCoeffs
        The last for what is not known to be a magnetic or gravity field. As always in pyshtools,
        ``r0`` is in metres.
    """
    _require_choice("kind", kind, get_args(Kind))
    _require_choice("normalization", normalization, get_args(Normalization))
    radius, gm = _positive("radius", radius), _positive("gm", gm)
    source = load(path, member)
    model = open_model(source, sparse, sheet, radius)
    epoch, derivative = dates_as_years(epoch), as_count("derivative", derivative, 0)
    array = evaluate(model, source.name, epoch, max_degree, derivative)
    _settle(model, source.name, kind, radius, gm, normalization)
    year = next((x for x in (model.date, epoch, *model.epochs) if x is not None), None)

    import pyshtools

    r0, options = round(1000 * model.radius, 6), {"normalization": model.normalization}
    options["name"] = source.name
    lacks_mass = bool(gm) and not (array[0, 0, 0] or derivative)
    with reading(source.name, "a model"):
        if model.kind == "magnetic":
            return pyshtools.SHMagCoeffs.from_array(array, r0, year=year, **options)
        if model.kind == "surface":
            return pyshtools.SHCoeffs.from_array(array, **options)
        return pyshtools.SHGravCoeffs.from_array(
            array, model.gm, r0, set_degree0=lacks_mass, epoch=year, **options
        )


def read_coefficient_sets(
    paths: PathLike | Sequence[PathLike],
    epoch: Any = None,
    *,
    max_degree: int | None = None,
    sparse: bool = False,
    radius: float | None = None,
) -> np.ndarray:
    """Read every set of Gauss coefficients in one or more files, as training data.

    A file gives one set for each of its epochs, or only that at `epoch`. The other arguments are
    as for `read_coefficients`.

    Returns
    -------
    numpy.ndarray
        Shape ``(n_sets, 2, degree + 1, degree + 1)``, in nT at 6371.2 km, whatever the radius at
        which the files give them.
    """
    radius, epoch = _positive("radius", radius), dates_as_years(epoch)
    sets: list[np.ndarray] = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        source = load(path)
        model = open_model(source, sparse, radius=radius)
        if model.kind == "gravity":
            raise InputError(f"{source.name} is a gravity model. Read it with read_coefficients.")
        if model.kind == "surface" and "kind" not in model.assumed:
            warn(
                f"{source.name} says that it holds no magnetic field, but is taken as Gauss "
                "coefficients here. read_coefficients reads it as what it is."
            )
        _settle(model, source.name, "magnetic", radius, None, "schmidt")
        epochs = model.epochs if epoch in (None, model.date) and model.needs_epoch else (epoch,)
        for when in epochs:
            sets.append(_at_earth_radius(evaluate(model, source.name, when, max_degree), model))
        if sets[-1].shape != sets[0].shape:
            raise InputError(
                f"{source.name} has degree {model.degree}, but the files before it have degree "
                f"{sets[0].shape[-1] - 1}. Give a max_degree that all of them reach."
            )
    if not sets:
        raise InputError("paths is empty. Give at least one coefficient file.")
    return np.stack(sets)


def open_questions(model: Model) -> str:
    """What had to be assumed of a model, and how to settle it; empty if nothing."""
    asked = {k: v for k, v in model.assumed.items() if (k, model.kind) != ("radius", "surface")}
    arguments = " and ".join(f"{name}=" for name in asked)
    return f"{', and '.join(asked.values())}. Give {arguments} to be sure." if asked else ""


def evaluate(
    model: Model, source: str, epoch: float | None, max_degree: int | None, derivative: int = 0
) -> np.ndarray:
    span = f"{model.span[0]:.8g} to {model.span[1]:.8g}" if model.span else ""
    if model.date is not None and epoch not in model.epochs:
        raise InputError(
            f"{source} holds {len(model.epochs)} sets, all of the date {model.date:.8g}. Read them "
            f"with read_coefficient_sets, or give the number of one as epoch=, from {span}."
        )
    if epoch is None:
        if model.needs_epoch:
            raise InputError(f"{source} varies in time. Give epoch=, a decimal year from {span}.")
    elif np.ndim(epoch) or np.asarray(epoch).dtype.kind not in "iuf" or not np.isfinite(epoch):
        raise InputError(f"epoch must be a decimal year such as 2018.5, but is {epoch!r}.")
    elif model.span and not model.span[0] <= epoch <= model.span[1]:
        raise InputError(f"The epoch {epoch:.8g} is outside the range of {source}, {span}.")
    degree = model.degree if max_degree is None else max_degree
    if not isinstance(degree, int | np.integer) or not 0 <= degree <= model.degree:
        raise InputError(
            f"max_degree must be a whole number from 0 to {model.degree}, the degree of {source}, "
            f"but is {max_degree!r}."
        )
    with reading(source, "a model"), np.errstate(all="ignore"):
        year = None if epoch is None else float(epoch)
        if derivative and model.derived is None:
            raise InputError(
                f"{source} does not say how it changes in time. Leave derivative= out."
            )
        array = model.derived(year, derivative) if derivative and model.derived else model.at(year)
        array = array[:, : degree + 1, : degree + 1]
    if not np.isfinite(array).all():
        raise FileFormatError(f"{source} has numbers too large to compute with. Is it damaged?")
    return array


def _settle(
    model: Model,
    source: str,
    kind: Kind | None,
    radius: float | None,
    gm: float | None,
    normalization: Normalization | None,
) -> None:
    """Put what the user says in place of what the file says, and warn of what is left open."""
    kind = kind or ("gravity" if gm else None)
    if kind == "gravity":
        known = {"gm": gm or model.gm, "radius": radius or model.has_radius}
        if absent := " and ".join(f"{name}=" for name, value in known.items() if not value):
            raise InputError(f"{source} lacks what a gravity model needs. Give {absent}.")
    if kind not in (None, model.kind):
        if "normalization" in model.assumed or model.kind == "magnetic":
            model.normalization = "4pi" if kind == "gravity" else "schmidt"
            model.assumed.pop("normalization", None)
        if kind != "gravity":
            model.gm = None
    given = {"kind": kind, "radius": radius, "gm": gm, "normalization": normalization}
    for name, value in given.items():
        if value is not None:
            setattr(model, name, value)
            model.assumed.pop(name, None)
    if (gm and model.kind != "gravity") or (radius and model.kind == "surface"):
        raise InputError(
            f"{'gm' if gm else 'radius'}= does not apply to {source}, which is read as "
            f"{model.kind} coefficients. Leave it out, or give another kind=."
        )
    if questions := open_questions(model):
        warn(f"{source} does not say all that is needed, so {questions}")


def _at_earth_radius(gauss: np.ndarray, model: Model) -> np.ndarray:
    with np.errstate(over="ignore", under="ignore"):
        factors = (model.radius / EARTH_RADIUS) ** (np.arange(gauss.shape[-1])[:, None] + 2.0)
    if not 1e-250 < factors[-1, 0] < 1e250:
        raise InputError(
            f"Coefficients of degree {len(factors) - 1} at {model.radius:g} km are out of range at "
            f"{EARTH_RADIUS} km. Give a lower max_degree, or use read_coefficients."
        )
    return gauss * factors


def _require_choice(name: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, but is {value!r}.")


def _positive(name: str, value: float | None) -> float | None:
    if value is None:
        return None
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not 0 < value < np.inf:
        raise InputError(f"{name} must be a positive number, but is {value!r}.")
    return float(value)
