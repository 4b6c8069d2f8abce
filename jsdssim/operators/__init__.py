"""Linear operators from a field on a grid to data."""

from jsdssim.operators.averages import cap_average, cell_average, path_average
from jsdssim.operators.base import Matrix, Operator, as_operator
from jsdssim.operators.functions import from_function, gauss_coefficients, harmonic_coefficients
from jsdssim.operators.gravity import gravity_attraction, gravity_potential
from jsdssim.operators.layers import Stack, stack
from jsdssim.operators.magnetics import magnetic

__all__ = [
    "Matrix",
    "Operator",
    "Stack",
    "as_operator",
    "cap_average",
    "cell_average",
    "from_function",
    "gauss_coefficients",
    "gravity_attraction",
    "gravity_potential",
    "harmonic_coefficients",
    "magnetic",
    "path_average",
    "stack",
]
