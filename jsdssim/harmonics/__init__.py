"""Real spherical harmonics: Schmidt semi-normalised, without the Condon-Shortley phase.

Coefficients are arrays of shape `(..., 2, L + 1, L + 1)`, as in pyshtools: cosine or sine, degree,
order. Every function that takes them also takes a pyshtools object, or a list of such objects.
"""

from jsdssim.harmonics.coefficients import from_pyshtools, pack, to_pyshtools, unpack
from jsdssim.harmonics.gauss import from_gauss, lowes_spectrum, radial_field, to_gauss
from jsdssim.harmonics.legendre import basis
from jsdssim.harmonics.spectra import degree_correlation, degree_variance
from jsdssim.harmonics.transforms import evaluate, from_coefficients, to_coefficients

__all__ = [
    "basis",
    "degree_correlation",
    "degree_variance",
    "evaluate",
    "from_coefficients",
    "from_gauss",
    "from_pyshtools",
    "lowes_spectrum",
    "pack",
    "radial_field",
    "to_coefficients",
    "to_gauss",
    "to_pyshtools",
    "unpack",
]
