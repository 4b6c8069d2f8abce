"""The engine for fields in time: a smoother over the coefficients of a basis in space."""

from jsdssim.engines.state_space.engine import StateSpace

__all__ = ["StateSpace"]
