"""Warning of nuisance terms whose flat prior erases what the data say of the field."""

import numpy as np
import scipy.linalg

from jsdssim._checks.arrays import is_eager
from jsdssim.engines.problem import compiled_variance
from jsdssim.errors import warn_caller
from jsdssim.inference.gaussian.kriging import KrigedPosterior
from jsdssim.inference.posterior import Posterior

# A combination of terms is mimicked if the field can give its data, so that only the prior tells
# them apart. It then keeps this share of the precision that the noise would allow it.
_MIMICKED, _FULLY_MIMICKED = 0.02, 1e-5
_OF_WHAT_DATA_FIX, _OF_THE_PRIOR = 0.5, 0.02


def warn_of_flat_terms(posterior: Posterior) -> None:
    """Warn if they undo half of what the data fix, or a large part that the data fix well."""
    if not isinstance(posterior, KrigedPosterior) or not is_eager(posterior):
        return
    sets = getattr(posterior, "linearised", posterior.observations)
    if (found := _precision_without_field(sets, posterior.coefficients.size)) is None:
        return
    flat, precision = found
    # The flat amplitudes' covariance and the field's regression on them, for a known trend.
    root = np.asarray(posterior._coefficient_root)
    n_trend = len(root) - sum(data._n_nuisance for data in sets)
    open_ = np.linalg.qr(root[:n_trend].T, mode="complete")[0][:, n_trend:]
    root = root[flat] @ open_
    variances, axes = scipy.linalg.eigh(precision, np.linalg.inv(root @ root.T))
    units = open_ @ np.linalg.lstsq(root, axes, rcond=None)[0]
    added = np.sum((np.asarray(posterior._spread) @ units) ** 2, axis=0)
    prior = posterior.prior
    whole = np.sum(np.asarray(compiled_variance(prior.covariance, prior._layout.sites)))
    mimicked, fully = (added[variances > 1 / x].sum() for x in (_MIMICKED, _FULLY_MIMICKED))
    if not mimicked:
        return
    fixed = max(whole - np.sum(np.asarray(posterior._simple_variance)), mimicked)
    if mimicked > _OF_WHAT_DATA_FIX * fixed or fully > _OF_THE_PRIOR * whole:
        warn_caller(
            f"The nuisance terms leave part of the field undetermined: {mimicked / fixed:.0%} of "
            "the variance that the data would remove. Their prior is flat, so they take up all "
            "that they can mimic, such as the level or the dipole. Give their likely size as "
            "nuisance_deviation=, or add data that do not have them."
        )


def _precision_without_field(sets: tuple, n_terms: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The numbers of the noisy data's flat amplitudes, and what the noise lets one know of them."""
    first, numbers, blocks = n_terms - sum(data._n_nuisance for data in sets), [], []
    for data in sets:
        given = np.inf if data.nuisance_deviation is None else data.nuisance_deviation
        flat = np.flatnonzero(np.isinf(np.broadcast_to(given, data._n_nuisance)))
        if flat.size and not data.noise_model.has_exact:
            columns = np.asarray(data.nuisance)[:, flat] / np.sqrt(data.noise_variance)[:, None]
            numbers.append(first + flat)
            blocks.append(columns.T @ columns)
        first += data._n_nuisance
    return (np.concatenate(numbers), scipy.linalg.block_diag(*blocks)) if numbers else None
