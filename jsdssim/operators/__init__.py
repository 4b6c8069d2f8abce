"""Operators from a field on a grid to data."""

from jsdssim.operators.areas import polygon_average
from jsdssim.operators.averages import cap_average, cell_average, path_average
from jsdssim.operators.base import Matrix, Operator, as_operator
from jsdssim.operators.composition import NonLinear, non_linear
from jsdssim.operators.elements import magnetic_elements
from jsdssim.operators.functions import from_function, gauss_coefficients, harmonic_coefficients
from jsdssim.operators.gravity import gravity_attraction, gravity_potential
from jsdssim.operators.layers import Stack, stack
from jsdssim.operators.magnetics import magnetic
from jsdssim.operators.nuisance import external_field, offsets
from jsdssim.operators.weighting import epoch_weights, reference_times, travel_time, weighted

__all__ = [
    "Matrix",
    "NonLinear",
    "Operator",
    "Stack",
    "as_operator",
    "cap_average",
    "cell_average",
    "epoch_weights",
    "external_field",
    "from_function",
    "gauss_coefficients",
    "gravity_attraction",
    "gravity_potential",
    "harmonic_coefficients",
    "magnetic",
    "magnetic_elements",
    "non_linear",
    "offsets",
    "path_average",
    "polygon_average",
    "reference_times",
    "stack",
    "travel_time",
    "weighted",
]
