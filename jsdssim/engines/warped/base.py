"""What an engine is given and gives back, to fit draws of y to integral data on T(y)."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Key

from jsdssim.covariance import Covariance
from jsdssim.engines.problem import KrigingProblem
from jsdssim.transforms.anamorphosis import Anamorphosis

MOST_MISFIT = 5.0
COOLING = 30.0
"""The factor by which the tempering falls after each full step."""

Update = Callable[[Array], tuple[Array, Array]]


class WarpedData(NamedTuple):
    """The data, and all else that a fit needs beside the solution for y.

    Attributes
    ----------
    problem
        The integral data on T(y), less `mean`, with the covariance that was asked for.
    prior_rows
        Further rows of their columns, with unit noise, that state a prior of the nuisance terms.
    latent
        The prior covariance of y.
    terms
        What unit draws of the amplitudes of y's own terms add to y, then to those amplitudes.
    """

    problem: KrigingProblem
    prior_rows: Float[Array, "k c"]
    mean: Float[Array, ""]
    transform: Anamorphosis
    latent: Covariance
    terms: Float[Array, "n+p p"] | None


class Rows(Protocol):
    """Whitened data as a linear map of the field, and the latent field's covariance."""

    def __call__(self, field: Float[Array, " n"]) -> Float[Array, " r"]: ...

    def updater(self, slope: Float[Array, " n"], tempering: Array) -> Update:
        """Kriging where T has this slope, with this noise variance: the move, and the weights."""


class Draw(NamedTuple):
    """y with its amplitudes, and the noise, on their way to fitting the data."""

    scores: Array
    noise: Array
    tempering: Array
    steps: Array
    mismatch: Array
    converged: Array


class Fitted(NamedTuple):
    """A draw of y, its field, all amplitudes, and the rms residual in units of the noise."""

    scores: Float[Array, " n"]
    field: Float[Array, " n"]
    amplitudes: Float[Array, " p"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    misfit: Float[Array, ""]


Descent = Callable[[Rows, Array, Array, Array, Array], Draw]
"""Gauss-Newton for some rows and their values, from scores, noise and a tempering."""


class Fitter(eqx.Module):
    """Integral data, ready to move draws of the latent field."""

    transform: Anamorphosis

    @abc.abstractmethod
    def noise(self, key: Key[Array, ""]) -> Array:
        """A draw of the data's noise, in the form that `fit` takes."""

    @abc.abstractmethod
    def fit(self, descend: Descent, scores: Float[Array, " n+p"], noise: Array) -> Fitted:
        """Move one draw until it fits."""

    @property
    @abc.abstractmethod
    def floats(self) -> int:
        """Roughly how many numbers one fit keeps in memory."""

    @property
    @abc.abstractmethod
    def operations(self) -> float:
        """Roughly how many one fit takes."""


def first_tempering(signal: Array) -> Array:
    """The noise variance to start a draw from the prior with, given the rows' signal variances."""
    return jnp.maximum(signal.max() / COOLING, 1.0)
