"""How far one field of the prior strays from the prior's averages: its ergodic fluctuation."""

import numpy as np

from jsdssim.diagnostics._subject import Subject
from jsdssim.inference import Posterior
from jsdssim.model import Prior

_SAMPLED = 4_000
_DEVIATIONS = 2.0


def chance_shift(subject: Subject, n: int) -> float:
    """How far the mean of all nodes may lie from the prior's, in its standard deviations."""
    sites = subject.sites()
    a, b = np.random.default_rng(0).integers(sites.size, size=(2, _SAMPLED))
    own, shared = subject.covariance(sites[np.stack([a, a])], sites[np.stack([a, b])]).mean(axis=1)
    return _allowance(subject, n) * float(np.sqrt(max(shared / own, 0))) if own else 0.0


def chance_in_variogram(
    subject: Subject, n: int, pairs: np.ndarray, starts: np.ndarray, count: np.ndarray
) -> np.ndarray:
    """How far the semivariance of each bin of the sorted `pairs` may lie from the prior's.

    For a Gaussian field its variance is half the mean squared covariance of two pairs' increments.
    """
    random, sites = np.random.default_rng(0), subject.sites()
    chosen = starts[:, None] + random.integers(count[:, None], size=(2, count.size, _SAMPLED))
    (a, c), (b, d) = pairs[:, chosen]
    parts = subject.covariance(sites[np.stack([a, b, a, b])], sites[np.stack([c, d, d, c])])
    shared = parts[0] + parts[1] - parts[2] - parts[3]
    return _allowance(subject, n) * np.sqrt(np.mean(shared**2, axis=1) / 2)


def kriging_mean(subject: Subject) -> np.ndarray | None:
    """That of a posterior which has one without simulating, at the subject's nodes."""
    model = subject.model
    if isinstance(model, Posterior) and type(model.prior) is Prior:
        if subject.times is None:
            return np.asarray(model.mean)[subject.nodes]
        return (
            None if subject.epoch is None else np.asarray(model.mean)[subject.epoch, subject.nodes]
        )
    return None


def _allowance(subject: Subject, n: int) -> float:
    """With data, all n realizations may stray together. Without, they are independent."""
    has_data = any(data.size for data in getattr(subject.model, "observations", ()))
    return _DEVIATIONS if has_data else _DEVIATIONS / np.sqrt(n)
