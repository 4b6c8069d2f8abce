"""Data that are not a value plus Gaussian noise. Give one to `Observations` as `likelihood=`."""

from jsdssim.likelihoods.base import Likelihood
from jsdssim.likelihoods.censored import Censored

__all__ = ["Censored", "Likelihood"]
