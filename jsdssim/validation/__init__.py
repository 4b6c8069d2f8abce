"""How good predictions are, and whether their stated uncertainty can be trusted."""

from jsdssim.validation.calibration import calibrate
from jsdssim.validation.crossvalidation import cross_validate
from jsdssim.validation.folds import spatial_blocks
from jsdssim.validation.outcomes import score_probabilities
from jsdssim.validation.scores import score_ensemble, score_gaussian

__all__ = [
    "calibrate",
    "cross_validate",
    "score_ensemble",
    "score_gaussian",
    "score_probabilities",
    "spatial_blocks",
]
