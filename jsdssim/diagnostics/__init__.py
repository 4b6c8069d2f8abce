"""What an ensemble says, and whether to believe it. Results are labelled xarray objects.

Fields are `(n_realizations, n_nodes)`. They are read in blocks, so anything that can be sliced on
both axes will do, such as a netCDF variable that is larger than memory. In time they are
`(n_realizations, n_times, n_nodes)`, and `time=` names the epoch to describe.
"""

from jsdssim.diagnostics.connectivity import shapes
from jsdssim.diagnostics.copies import copying
from jsdssim.diagnostics.curves import curve
from jsdssim.diagnostics.data_fit import misfit, residuals
from jsdssim.diagnostics.flux import polar_flux, tangent_cylinder_flux
from jsdssim.diagnostics.histograms import histogram_reproduction
from jsdssim.diagnostics.nodes import (
    exceedance,
    gaussian_divergence,
    marginals,
    moments,
    most_probable,
    quantiles,
)
from jsdssim.diagnostics.power import spectra
from jsdssim.diagnostics.variograms import variogram_reproduction
from jsdssim.inference.approximate.linearised import LinearisationError, linearisation_error
from jsdssim.inference.gaussian.accuracy import EngineError, engine_error

__all__ = [
    "EngineError",
    "LinearisationError",
    "copying",
    "curve",
    "engine_error",
    "exceedance",
    "gaussian_divergence",
    "histogram_reproduction",
    "linearisation_error",
    "marginals",
    "misfit",
    "moments",
    "most_probable",
    "polar_flux",
    "quantiles",
    "residuals",
    "shapes",
    "spectra",
    "tangent_cylinder_flux",
    "variogram_reproduction",
]
