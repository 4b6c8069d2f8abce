"""Finishing an interpolation that an earlier release began, with that release's model."""

import dataclasses
import shutil
from pathlib import Path
from typing import Any

from jsdssim.config import Config, kinds
from jsdssim.config.scope import Scope
from jsdssim.errors import ConfigError
from jsdssim.model.drift import Covariate
from jsdssim.points import SiteTable, suited_transform
from jsdssim.points.first_rule import first_model
from jsdssim.points.model import Model, Targets, searched
from jsdssim.points.studies import Chooser
from jsdssim.workflow.batches import BatchStore
from jsdssim.workflow.interpolation.recipe import CONFIG, OUTLIERS, SITES
from jsdssim.workflow.output import OutputFolder

PER_PATH = 25
_RULE = "model-rule-3"  # Raise the number when the same table would get another model.
NOTE = (
    "An earlier jsdssim began this run, so it keeps that release's model. For today's "
    "choice of model, repeat it with --overwrite."
)


def is_begun(folder: OutputFolder) -> bool:
    has_batches = bool(BatchStore(folder.work, folder.fingerprint).methods())
    return has_batches and not (folder.work / _RULE).exists()


def is_first(folder: OutputFolder) -> bool:
    return 1 in BatchStore(folder.work, folder.fingerprint).methods().values()


def mark(folder: OutputFolder) -> None:
    """Say that the batches to come are of today's choice of model."""
    (folder.work / _RULE).touch()


def keep_model(folder: OutputFolder) -> None:
    """A killed run left its model among the staged files, which entering the folder clears."""
    if (folder.staging / CONFIG).exists() and not _kept(folder).exists() and is_begun(folder):
        folder.staging.rename(_kept(folder))


def chooser(
    folder: OutputFolder, transform: str, targets: Targets, drift: list[Covariate]
) -> Chooser:
    """With the stored covariance. A run stopped by Ctrl-C stored none, and is fitted again."""
    table = _stored_covariance(_kept(folder))
    stored = kinds.build(table, kinds.COVARIANCES, Scope(_kept(folder))) if table else None
    is_release_1 = is_first(folder)

    def choose(sites: SiteTable) -> Model:
        if is_release_1:
            return first_model(sites, transform, stored)
        name = suited_transform(sites.value) if transform == "auto" else transform
        model = searched(sites, name, targets, drift)
        return dataclasses.replace(model, covariance=stored or model.covariance)

    return choose


def restore_sites(folder: OutputFolder) -> None:
    """The very sites of the stored batches, whatever would now be dropped as an outlier."""
    if _stored_covariance(_kept(folder)):
        for name in (SITES, OUTLIERS):
            shutil.copyfile(_kept(folder) / name, folder.staging / name)


def _kept(folder: OutputFolder) -> Path:
    return folder.work / "first-model"


def _stored_covariance(folder: Path) -> dict[str, Any] | None:
    if not (folder / CONFIG).exists():
        return None
    try:
        return Config.read(folder / CONFIG).to_dict()["prior"]["covariance"]
    except (ConfigError, KeyError):  # It was killed while it wrote the file.
        return None
