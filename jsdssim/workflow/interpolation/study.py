"""All that is decided and checked before the simulation."""

import dataclasses
from typing import Any

import numpy as np

from jsdssim.errors import InputError
from jsdssim.workflow.interpolation import checks
from jsdssim.workflow.interpolation.checks import Predictions
from jsdssim.workflow.interpolation.model import Model, learn
from jsdssim.workflow.interpolation.sites import SiteTable


@dataclasses.dataclass(frozen=True)
class Study:
    """A model, how well it predicts, and the sites that look wrong.

    Attributes
    ----------
    trials
        Predictions of "sites" left out in turn; where they could be made, also of "regions" left
        out in turn, and of the sites "held_out" from the start.
    outliers
        Columns about the suspect sites, which are among the model's unless `dropped`.
    """

    model: Model
    trials: dict[str, Predictions]
    region_size: float
    outliers: dict[str, np.ndarray]
    dropped: bool

    def summary(self) -> dict[str, Any]:
        return {
            "transform": self.model.transform_name,
            "n_outliers": self.outliers["line"].size,
            "outliers_dropped": self.dropped,
            "region_size": self.region_size,
            "validation": {name: trial.scores() for name, trial in self.trials.items()},
        }


def study(
    sites: SiteTable,
    transform: str,
    drop_outliers: bool,
    hold_out: float,
    region_size: float | None,
    seed: int,
) -> Study:
    unseen = _chosen(sites, hold_out, region_size, seed)
    seen = sites[~unseen]
    seen.require_enough("that are not held out")
    model = learn(seen, transform)
    one_by_one = checks.left_out(model)
    reasons = checks.outlier_reasons(one_by_one)
    is_suspect = reasons != ""
    outliers = {k: c[is_suspect] for k, c in (one_by_one.columns() | {"reason": reasons}).items()}
    if drop_outliers and is_suspect.any():
        seen[~is_suspect].require_enough("beside the outliers")
        model = learn(seen[~is_suspect], transform)
        one_by_one = checks.left_out(model)

    trials, size = {"sites": one_by_one}, region_size or model.cell_size
    if (blocks := checks.regions(model.sites, size)).any():
        trials["regions"] = checks.left_out(model, blocks)
    if unseen.any():
        trials["held_out"] = checks.predicted(model, sites[unseen])
    return Study(model, trials, size, outliers, drop_outliers)


def _chosen(sites: SiteTable, share: float, region_size: float | None, seed: int) -> np.ndarray:
    """Whether each site is among a random share of the sites, or of the regions."""
    group = np.arange(len(sites)) if region_size is None else checks.regions(sites, region_size)
    count = group.max() + 1
    if share and not round(share * count):
        what = "sites" if region_size is None else "regions"
        raise InputError(f"A share of {share:g} of the {count:,} {what} is none. Raise hold_out=.")
    return np.random.default_rng(seed).permutation(count)[group] < round(share * count)
