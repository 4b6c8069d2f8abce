"""Covariance models that are valid on the sphere."""

from jsdssim.covariance.base import Covariance, Isotropic, Product, Scaled, Sum
from jsdssim.covariance.dense import Dense
from jsdssim.covariance.families import Exponential, Gaussian, Matern, Nugget, Spherical, Wendland
from jsdssim.covariance.layers import Independent, Layered
from jsdssim.covariance.spectral import BandLimited, PowerLaw, SmoothSpectrum, Spectral
from jsdssim.covariance.tapers import ExponentialTaper, PowerLawTaper, SmoothTaper

__all__ = [
    "BandLimited",
    "Covariance",
    "Dense",
    "Exponential",
    "ExponentialTaper",
    "Gaussian",
    "Independent",
    "Isotropic",
    "Layered",
    "Matern",
    "Nugget",
    "PowerLaw",
    "PowerLawTaper",
    "Product",
    "Scaled",
    "SmoothSpectrum",
    "SmoothTaper",
    "Spectral",
    "Spherical",
    "Sum",
    "Wendland",
]
