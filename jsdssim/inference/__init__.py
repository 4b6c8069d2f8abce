"""Conditioning and simulation."""

from jsdssim.inference.conditioning import condition, log_evidence
from jsdssim.inference.posterior import Posterior
from jsdssim.inference.simulation import replay, sample, simulate, simulate_batches

__all__ = [
    "Posterior",
    "condition",
    "log_evidence",
    "replay",
    "sample",
    "simulate",
    "simulate_batches",
]
