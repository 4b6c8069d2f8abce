"""Covariance models that are valid on the sphere."""

from jsdssim.covariance.anisotropic import Anisotropic
from jsdssim.covariance.base import Covariance, Isotropic, Product, Scaled, Sum
from jsdssim.covariance.correlated import Coregional, Stratified
from jsdssim.covariance.dense import Dense
from jsdssim.covariance.empirical import Empirical
from jsdssim.covariance.families import Exponential, Gaussian, Matern, Nugget, Spherical, Wendland
from jsdssim.covariance.layers import Independent, Layered
from jsdssim.covariance.maps import HarmonicMap, NodeMap
from jsdssim.covariance.nonstationary import Modulated, NonStationary
from jsdssim.covariance.spectral import BandLimited, PowerLaw, SmoothSpectrum, Spectral
from jsdssim.covariance.tapers import ExponentialTaper, PowerLawTaper, SmoothTaper
from jsdssim.covariance.time import Evolving, Metric

__all__ = [
    "Anisotropic",
    "BandLimited",
    "Coregional",
    "Covariance",
    "Dense",
    "Empirical",
    "Evolving",
    "Exponential",
    "ExponentialTaper",
    "Gaussian",
    "HarmonicMap",
    "Independent",
    "Isotropic",
    "Layered",
    "Matern",
    "Metric",
    "Modulated",
    "NodeMap",
    "NonStationary",
    "Nugget",
    "PowerLaw",
    "PowerLawTaper",
    "Product",
    "Scaled",
    "SmoothSpectrum",
    "SmoothTaper",
    "Spectral",
    "Spherical",
    "Stratified",
    "Sum",
    "Wendland",
]
