"""The low-rank engine: solve for the few coefficients that a smooth prior has."""

from jsdssim.engines.low_rank.engine import LowRank

__all__ = ["LowRank"]
