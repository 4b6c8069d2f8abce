"""All that is decided and checked before the simulation."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jsdssim._checks.arrays import as_positive, require
from jsdssim._runtime.blas import cores_shared_among
from jsdssim._runtime.threads import in_background
from jsdssim.errors import InputError
from jsdssim.model.drift import Covariate
from jsdssim.points.declustering import regions
from jsdssim.points.model import Model, Targets, choose_model
from jsdssim.points.predictions import Predictions, in_gaps, left_out, outlier_reasons, predict
from jsdssim.points.robust import noise_scale, without_suspects
from jsdssim.points.sites import SiteTable, as_sites, require_enough

Chooser = Callable[[SiteTable], Model]


@dataclasses.dataclass(frozen=True)
class Study:
    """A model, how well it predicts, and the sites that look wrong.

    Attributes
    ----------
    trials
        Predictions of "sites" left out in turn, and in "gaps" like those to be filled; where they
        could be made, also of "regions" left out in turn, and of sites "held_out" from the start.
    outliers
        Columns about the suspect sites, which are among the model's unless `dropped`.
    robust_scale
        If the study is robust: the scale of the Student's t noise to add to the sites' own. The
        model is then that of the sites that are not suspect.
    """

    model: Model
    trials: dict[str, Predictions]
    region_size: float
    outliers: dict[str, np.ndarray]
    dropped: bool
    robust_scale: float | None = None

    def summary(self) -> dict[str, Any]:
        """The decisions and the scores, for JSON."""
        return {
            "transform": self.model.transform_name,
            "steps": [dataclasses.asdict(step) for step in self.model.steps],
            "n_outliers": self.outliers["line"].size,
            "outliers_dropped": self.dropped,
            "region_size": self.region_size,
            "validation": {name: trial.scores() for name, trial in self.trials.items()},
        }


def study(
    sites: SiteTable,
    transform: str = "auto",
    *,
    targets: Targets = None,
    drift: Covariate | Sequence[Covariate] = (),
    drop_outliers: bool = False,
    hold_out: float = 0.0,
    region_size: float | None = None,
    seed: int = 0,
    robust: bool = False,
    limits: Sequence[float] | None = None,
    period: float | None = None,
) -> Study:
    """Choose a model, look for outliers, and cross-validate.

    Parameters
    ----------
    sites, transform, targets, drift, limits, period
        As for `choose_model`.
    drop_outliers
        Whether the model is chosen again without the suspect sites.
    hold_out
        The share of the sites that takes no part but to test the model.
    region_size
        The size in degrees of the regions that cross-validation leaves out. If it is given,
        `hold_out` is a share of these regions.
    seed
        It picks what is held out.
    robust
        Whether suspect sites are sought again and again, until they no longer sway the model.
    """
    choose = functools.partial(
        choose_model,
        transform=transform,
        targets=targets,
        drift=drift,
        limits=limits,
        period=period,
    )
    return study_with(choose, sites, drop_outliers, hold_out, region_size, seed, robust)


def study_with(
    choose: Chooser,
    sites: SiteTable,
    drop_outliers: bool,
    hold_out: float,
    region_size: float | None,
    seed: int,
    robust: bool = False,
) -> Study:
    check_trials(hold_out, region_size)
    unseen = _chosen(as_sites(sites), hold_out, region_size, seed)
    seen = sites[~unseen]
    require_enough(seen, "that are not held out")
    by_regions = None
    if robust:
        model, one_by_one, reasons = without_suspects(choose, seen)
    else:
        model = choose(seen)
        with cores_shared_among(1 if drop_outliers else 2), in_background() as start:
            by_regions = None if drop_outliers else start(_in_regions, model, region_size)
            one_by_one = left_out(model)
        reasons = outlier_reasons(one_by_one)
    is_suspect = reasons != ""
    outliers = {k: c[is_suspect] for k, c in (one_by_one.columns() | {"reason": reasons}).items()}
    if robust:
        one_by_one = left_out(model)
    elif drop_outliers and is_suspect.any():
        require_enough(seen[~is_suspect], "beside the outliers")
        model = choose(seen[~is_suspect])
        one_by_one = left_out(model)

    trials, size = {"sites": one_by_one}, region_size or model.cell_size
    trials |= _in_regions(model, region_size) if by_regions is None else by_regions.result()
    if model.in_gaps is not None:
        trials["gaps"] = in_gaps(model)
    if unseen.any():
        trials["held_out"] = predict(model, sites[unseen])
    scale = noise_scale(one_by_one) if robust else None
    return Study(model, trials, size, outliers, drop_outliers, scale)


def _in_regions(model: Model, size: float | None) -> dict[str, Predictions]:
    blocks = regions(model.sites, size or model.cell_size)
    return {"regions": left_out(model, blocks)} if blocks.any() else {}


def check_trials(hold_out: float, region_size: float | None) -> None:
    share = np.asarray(hold_out, float)
    require("hold_out=", share, lambda p: (p >= 0) & (p < 1), "below 1", "For 5 %, give 0.05.")
    if region_size is not None:
        as_positive("region_size=", region_size)


def _chosen(sites: SiteTable, share: float, region_size: float | None, seed: int) -> np.ndarray:
    """Whether each site is among a random share of the sites, or of the regions."""
    group = np.arange(len(sites)) if region_size is None else regions(sites, region_size)
    count = group.max() + 1
    if share and not round(share * count):
        what = "sites" if region_size is None else "regions"
        raise InputError(f"A share of {share:g} of the {count:,} {what} is none. Raise hold_out=.")
    return np.random.default_rng(seed).permutation(count)[group] < round(share * count)
