"""From a table of points to an ensemble, with no config."""

from jsdssim.workflow.interpolation.driver import interpolate

__all__ = ["interpolate"]
