"""Linear operators from a field on a grid to data."""

from jsdssim.operators.base import Matrix, Operator, as_operator
from jsdssim.operators.layers import Stack, stack
from jsdssim.operators.magnetics import magnetic

__all__ = ["Matrix", "Operator", "Stack", "as_operator", "magnetic", "stack"]
