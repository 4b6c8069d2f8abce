"""Data that are not a value plus Gaussian noise. Give one to `Observations` as `likelihood=`."""

from jsdssim.likelihoods.base import Likelihood
from jsdssim.likelihoods.censored import Censored
from jsdssim.likelihoods.classes import Categorical
from jsdssim.likelihoods.counts import Bernoulli, Binomial, NegativeBinomial, Poisson

__all__ = [
    "Bernoulli",
    "Binomial",
    "Categorical",
    "Censored",
    "Likelihood",
    "NegativeBinomial",
    "Poisson",
]
