"""Conditioning and simulation."""

from jsdssim.inference.conditioning import condition, log_evidence
from jsdssim.inference.posterior import Estimate, Posterior
from jsdssim.inference.sampling.simulation import Batch, replay, sample, simulate, simulate_batches

__all__ = [
    "Batch",
    "Estimate",
    "Posterior",
    "condition",
    "log_evidence",
    "replay",
    "sample",
    "simulate",
    "simulate_batches",
]
