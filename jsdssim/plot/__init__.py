"""Maps and charts. Each function draws on `ax`, or on a new figure, and returns the axes."""

from jsdssim.plot.charts import (
    degree_correlation,
    divergence,
    flux,
    histograms,
    marginals,
    misfit,
    residuals,
    spectra,
    variogram,
)
from jsdssim.plot.curves import curve
from jsdssim.plot.dots import data_map, weights_map
from jsdssim.plot.fitting import (
    coverage,
    fitted_spectrum,
    losses,
    predictions,
    rank_histogram,
    standardised_errors,
)
from jsdssim.plot.maps import field_map, global_map, polar_map
from jsdssim.plot.overlays import add_arrows, add_line, add_points, degrees
from jsdssim.plot.probabilities import reliability
from jsdssim.plot.shapes import connectivity, pieces

__all__ = [
    "add_arrows",
    "add_line",
    "add_points",
    "connectivity",
    "coverage",
    "curve",
    "data_map",
    "degree_correlation",
    "degrees",
    "divergence",
    "field_map",
    "fitted_spectrum",
    "flux",
    "global_map",
    "histograms",
    "losses",
    "marginals",
    "misfit",
    "pieces",
    "polar_map",
    "predictions",
    "rank_histogram",
    "reliability",
    "residuals",
    "spectra",
    "standardised_errors",
    "variogram",
    "weights_map",
]
