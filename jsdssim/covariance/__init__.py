"""Covariance models that are valid on the sphere."""

from jsdssim.covariance.base import Covariance, Isotropic, Product, Scaled, Sum
from jsdssim.covariance.dense import Dense
from jsdssim.covariance.layers import Independent, Layered
from jsdssim.covariance.spectral import Spectral
from jsdssim.covariance.tapers import ExponentialTaper

__all__ = [
    "Covariance",
    "Dense",
    "ExponentialTaper",
    "Independent",
    "Isotropic",
    "Layered",
    "Product",
    "Scaled",
    "Spectral",
    "Sum",
]
