"""Maps and charts. Each function draws on `ax`, or on a new figure, and returns the axes."""

from jsdssim.plot.charts import (
    divergence,
    flux,
    histograms,
    marginals,
    misfit,
    residuals,
    spectra,
    variogram,
)
from jsdssim.plot.maps import field_map, global_map, polar_map

__all__ = [
    "divergence",
    "field_map",
    "flux",
    "global_map",
    "histograms",
    "marginals",
    "misfit",
    "polar_map",
    "residuals",
    "spectra",
    "variogram",
]
