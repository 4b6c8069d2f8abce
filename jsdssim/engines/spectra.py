"""What each harmonic degree holds of a prior, in each layer."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import constant, is_concrete
from jsdssim._runtime.compiling import eagerly, quick_jit
from jsdssim.covariance import BandLimited, Coregional, Covariance, Independent, Stratified
from jsdssim.covariance.base import Scaled, Sum
from jsdssim.engines.problem import compiled_variance
from jsdssim.errors import UnsupportedError
from jsdssim.geometry.sites import OFF_NODE, Sites, safe_sqrt

_ROUNDING = 1e-12


def cross_spectrum(
    model: Covariance, max_degree: int | None = None
) -> Float[Array, "degree layer layer"]:
    """The covariance between the layers that each degree contributes at zero lag.

    Without `max_degree`, the spectrum must end by itself.
    """
    match model:
        case BandLimited() if max_degree is None:
            return model.degree_variance[:, None, None]
        case Covariance(isotropic=True) if max_degree is not None:
            return model._spectrum(max_degree)[:, None, None]
        case Scaled():
            return model.factor * cross_spectrum(model.model, max_degree)
        case Sum():
            first, second = _equally_long(max_degree, model.first, model.second)
            return first + second
        case Coregional():
            return model.between * cross_spectrum(model.model, max_degree)
        case Stratified():
            spectrum = cross_spectrum(model.model, max_degree)
            return spectrum * model.between_layers(len(spectrum))
        case Independent():
            parts = _equally_long(max_degree, *model.parts)
            ends = np.cumsum([part.shape[1] for part in parts])
            margins = (
                (end - p.shape[1], ends[-1] - end) for p, end in zip(parts, ends, strict=True)
            )
            first, *rest = (jnp.pad(p, ((0, 0), m, m)) for p, m in zip(parts, margins, strict=True))
            return sum(rest, first)
    if model.in_time:
        raise UnsupportedError("The iterative engine takes no prior in time. Use another engine.")
    remedy = (
        "Convert it with covariance.Spectral(model.spectrum(max_degree)), or use"
        if model.isotropic
        else "Use"
    )
    raise UnsupportedError(
        "The iterative engine needs a spectral covariance (Spectral, PowerLaw or SmoothSpectrum, "
        f"or sums and layers of them), not {type(model).__name__.lstrip('_')}. {remedy} another "
        "engine."
    )


def _equally_long(max_degree: int | None, *models: Covariance) -> list[Array]:
    spectra = [cross_spectrum(model, max_degree) for model in models]
    longest = max(map(len, spectra))
    return [jnp.pad(s, ((0, longest - len(s)), (0, 0), (0, 0))) for s in spectra]


def spectral_root(spectrum: Float[Array, "degree layer layer"]) -> Array:
    """A factor F of each degree's matrix F Fᵀ, also where layers vanish or fully correlate."""
    deviation = safe_sqrt(jnp.diagonal(spectrum, axis1=1, axis2=2))
    if spectrum.shape[1] == 1:
        return deviation[..., None]
    scale = 1 / jnp.where(deviation > 0, deviation, 1.0)
    correlation = scale[:, :, None] * spectrum * scale[:, None]
    diagonal = np.eye(spectrum.shape[1], dtype=bool)
    return deviation[..., None] * jnp.linalg.cholesky(
        jnp.where(diagonal, 1 + _ROUNDING, correlation)
    )


_compiled = quick_jit(cross_spectrum)


def known_spectrum(
    model: Covariance, least_degree: int
) -> Float[np.ndarray, "degree layer"] | None:
    """Each layer's variance by degree, to its end or else to `least_degree`, if it has any."""
    for last in (None, least_degree):
        try:
            found = np.diagonal(eagerly(_compiled, model, last), axis1=1, axis2=2)
        except UnsupportedError:
            continue
        return np.pad(found, ((0, max(least_degree + 1 - len(found), 0)), (0, 0)))
    return None


def last_degrees(model: Covariance) -> tuple[int, ...] | None:
    """The degree at which each layer's spectrum ends, or None if one does not."""
    if isinstance(model, Independent):
        parts: list = [last_degrees(part) for part in model.parts]
        return None if None in parts else sum(parts, ())
    try:
        size, n_layers, _ = eqx.filter_eval_shape(cross_spectrum, model).shape
    except UnsupportedError:
        return None
    if not is_concrete(model):
        return (size - 1,) * n_layers
    has_power = known_spectrum(model, 0) != 0
    return tuple((np.arange(size)[:, None] * has_power).max(axis=0).tolist())


def enough_degrees(model: Covariance, allowed: float, most: int) -> tuple[int, ...] | None:
    """The degrees, up to `most`, past which each layer has only this share of its variance."""
    if (spectrum := known_spectrum(model, most)) is None:
        return None
    # Sums from the far end keep their digits.
    beyond, layers = np.cumsum(spectrum[::-1], axis=0)[::-1], np.arange(spectrum.shape[1])
    if last_degrees(model) is None:  # Then only the variance tells of a tail past `most`.
        parts = np.tile([1.0, 0, 0], (layers.size, 1)), 0 * layers + OFF_NODE, layers
        whole = np.asarray(eagerly(compiled_variance, model, Sites(*map(constant, parts))))
        if not np.all(abs(whole - beyond[0]) <= max(allowed, _ROUNDING) * whole):
            return None
    degrees = (np.sum(beyond > allowed * beyond[0], axis=0) - 1).clip(0)
    return tuple(degrees.tolist()) if degrees.max() <= most else None
