"""Scattered measurements: merging, declustering, outliers, and a model that the data choose.

These are the steps of `jsdssim interpolate`. They run on the host, and cannot be traced.
"""

from jsdssim.points.cells import CellMeans
from jsdssim.points.censoring import propagate_censoring
from jsdssim.points.covariates import Classes, set_apart
from jsdssim.points.declustering import declustering_weights, gap_size, regions
from jsdssim.points.directions import Directions
from jsdssim.points.latent import LatentModel, LatentStep, choose_latent_model
from jsdssim.points.marginal import suited_transform
from jsdssim.points.model import Model, choose_model
from jsdssim.points.predictions import Predictions, in_gaps, left_out, outlier_reasons, predict
from jsdssim.points.search.steps import Step
from jsdssim.points.sites import SiteTable, covering_grid, merge
from jsdssim.points.studies import Study, study

__all__ = [
    "CellMeans",
    "Classes",
    "Directions",
    "LatentModel",
    "LatentStep",
    "Model",
    "Predictions",
    "SiteTable",
    "Step",
    "Study",
    "choose_latent_model",
    "choose_model",
    "covering_grid",
    "declustering_weights",
    "gap_size",
    "in_gaps",
    "left_out",
    "merge",
    "outlier_reasons",
    "predict",
    "propagate_censoring",
    "regions",
    "set_apart",
    "study",
    "suited_transform",
]
