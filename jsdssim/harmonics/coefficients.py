"""The forms that coefficients come in: square arrays, flat vectors and pyshtools objects."""

import math
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_floats, as_positive, require
from jsdssim.errors import InputError
from jsdssim.geometry import EARTH_RADIUS
from jsdssim.harmonics.legendre import as_degree, columns

if TYPE_CHECKING:
    import pyshtools


class ShtoolsObject(Protocol):
    """An `SHCoeffs`, `SHMagCoeffs` or `SHGravCoeffs` of pyshtools."""

    lmax: int
    coeffs: np.ndarray


Coefficients = ArrayLike | ShtoolsObject | Sequence[ShtoolsObject]
"""An array of shape `(..., 2, L + 1, L + 1)`, a pyshtools object, or a list of such objects."""

_NANOTESLA = {"nt": 1.0, "t": 1e9}


def _is_pyshtools(value: Any, *classes: str) -> bool:
    # Nobody holds such an object before pyshtools is loaded, and loading it takes seconds.
    pyshtools = sys.modules.get("pyshtools")
    names = classes or ("SHCoeffs", "SHMagCoeffs", "SHGravCoeffs")
    return pyshtools is not None and any(isinstance(value, getattr(pyshtools, n)) for n in names)


def _objects(value: Any) -> list[Any]:
    """The pyshtools objects that `value` is or lists; none if it is anything else."""
    items = list(value) if isinstance(value, list | tuple) else [value]
    return items if all(_is_pyshtools(item) for item in items) else []


def _schmidt(model: Any) -> np.ndarray:
    if model.kind == "complex":
        try:
            model = model.convert(kind="real")
        except RuntimeError:
            raise InputError(
                "The complex coefficients are not those of a real field, which jsdssim needs."
            ) from None
    return model.convert(normalization="schmidt", csphase=1).coeffs


def _stacked(arrays: list[np.ndarray]) -> np.ndarray:
    size = max(array.shape[-1] for array in arrays)
    return np.stack([np.pad(a, [(0, 0)] + 2 * [(0, size - a.shape[-1])]) for a in arrays])


def as_coefficients(value: Coefficients) -> Array:
    """Return Schmidt coefficients of shape `(..., 2, L + 1, L + 1)`."""
    if models := _objects(value):
        stacked = _stacked([_schmidt(model) for model in models])
        value = stacked[0] if _is_pyshtools(value) else stacked
    array = as_floats("coefficients", value)
    if array.ndim < 3 or array.shape[-3] != 2 or array.shape[-2] != array.shape[-1]:
        raise InputError(
            "coefficients must have shape (..., 2, L + 1, L + 1), for cosine or sine, degree and "
            f"order, but have shape {array.shape}. harmonics.unpack reshapes flat vectors."
        )
    as_degree(array.shape[-1] - 1)
    require(
        "coefficients",
        array,
        lambda c: np.triu(c, 1) == 0,
        "zero where the order exceeds the degree",
        "The last two axes are degree, then order: are they swapped?",
    )
    return array


def as_gauss(value: Coefficients, reference_radius: ArrayLike | None) -> tuple[Array, Array]:
    """Return Gauss coefficients and their reference radius in km."""
    models = _objects(value)
    if any(_is_pyshtools(model, "SHGravCoeffs") for model in models):
        raise InputError("Gauss coefficients are needed here, but these are of a gravity field.")
    magnetic = [model for model in models if _is_pyshtools(model, "SHMagCoeffs")]
    if reference_radius is None:
        reference_radius = magnetic[0].r0 / 1000 if magnetic else EARTH_RADIUS
    reference = as_positive("reference_radius", reference_radius)
    for model in magnetic:
        if model.r0 < 1e5:
            raise InputError(
                f"The SHMagCoeffs has r0 = {model.r0:g}, but pyshtools counts it in metres. If "
                f"that was meant in km, give r0 = {1000 * model.r0:g}."
            )
        require(
            "reference_radius",
            reference,
            lambda radius, own=model.r0 / 1000: np.isclose(radius, own, rtol=1e-9),  # type: ignore[misc]
            f"the {model.r0 / 1000:g} km of the SHMagCoeffs",
            "Leave it out, and bring all models to one radius with their change_ref method.",
        )
    gauss = as_coefficients(value)
    if magnetic:
        units = [_NANOTESLA.get(str(model.units).lower(), 1.0) for model in models]
        gauss = gauss * np.reshape(units, (*gauss.shape[:-3], 1, 1, 1))
    return gauss, reference


def from_pyshtools(
    model: ShtoolsObject | Sequence[ShtoolsObject],
) -> Float[Array, "... 2 degree order"]:
    """The Schmidt coefficients of a pyshtools object of any normalisation and phase.

    A list of objects gives one more leading axis, padded with zeros to the highest degree. Units
    and the reference radius stay those of each object.
    """
    if not _objects(model):
        raise InputError(
            "from_pyshtools takes an SHCoeffs, SHMagCoeffs or SHGravCoeffs, or a list of them, "
            f"not {type(model).__name__}."
        )
    return as_coefficients(model)


def to_pyshtools(
    coefficients: Coefficients,
    reference_radius: float | None = None,
    *,
    normalization: str = "schmidt",
    csphase: int = 1,
) -> "pyshtools.SHCoeffs | pyshtools.SHMagCoeffs | list":
    """A pyshtools object of one set of coefficients; lists of them for leading axes.

    Parameters
    ----------
    coefficients
        Schmidt coefficients.
    reference_radius
        In km. With it the result is an `SHMagCoeffs` in nT, and without it an `SHCoeffs`.
    normalization, csphase
        Those of the result, in the terms of pyshtools.
    """
    import pyshtools

    if reference_radius is None:
        array = as_coefficients(coefficients)
        kind, options = pyshtools.SHCoeffs, {}
    else:
        array, reference = as_gauss(coefficients, reference_radius)
        kind, options = pyshtools.SHMagCoeffs, {"r0": 1000 * float(reference)}
    if normalization not in ("schmidt", "4pi", "ortho", "unnorm") or csphase not in (1, -1):
        raise InputError(
            "normalization must be 'schmidt', '4pi', 'ortho' or 'unnorm', and csphase 1 or -1, "
            f"but they are {normalization!r} and {csphase!r}."
        )

    def convert(values: np.ndarray) -> Any:
        if values.ndim > 3:
            return [convert(part) for part in values]
        model = kind.from_array(values, normalization="schmidt", csphase=1, **options)
        return model.convert(normalization=normalization, csphase=csphase)

    return convert(np.array(array))


def packed(coefficients: Array) -> Array:
    return coefficients[(..., *columns(coefficients.shape[-1] - 1))]


def unpacked(vectors: Array) -> Array:
    size = math.isqrt(vectors.shape[-1])
    source = np.full((2, size, size), -1)
    source[columns(size - 1)] = np.arange(size**2)
    return jnp.where(source >= 0, vectors[..., source], 0.0)


def pack(coefficients: Coefficients) -> Float[Array, "... harmonics"]:
    """Coefficients as vectors of length (L + 1)²: g₀⁰, g₁⁰, g₁¹, h₁¹, g₂⁰ and so on.

    Without its first entry, this is the order of `.shc` files and of chaosmagpy.
    """
    return packed(as_coefficients(coefficients))


def unpack(vectors: ArrayLike) -> Float[Array, "... 2 degree order"]:
    """The inverse of `pack`. Vectors of length L (L + 2) start at degree 1, as in chaosmagpy."""
    array = as_floats("vectors", vectors)
    length = array.shape[-1] if array.ndim else 0
    missing = (math.isqrt(max(length - 1, 0)) + 1) ** 2 - length
    if length == 0 or missing > 1:
        raise InputError(
            "Packed coefficients have (L + 1)² entries on the last axis, or one fewer without "
            f"degree 0, but these have shape {array.shape}."
        )
    return unpacked(jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(missing, 0)]))
