"""One fit: from a config to one with fitted values, and a report."""

import os
import time
from pathlib import Path
from typing import Any

from jsdssim.config import Config, build
from jsdssim.config.tuning import Tuning
from jsdssim.errors import InputError
from jsdssim.fitting import Fit
from jsdssim.model import CopulaPrior
from jsdssim.workflow.listener import Listener
from jsdssim.workflow.output import OutputFolder
from jsdssim.workflow.running import noting_warnings

FITTED = "fitted.toml"
_LOG_SECONDS = 10


def fit(
    config: Config,
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    listener: Listener | None = None,
) -> dict[str, Any]:
    """Fit a config's covariance and noise to its data, as its `[fit]` table asks.

    The folder `out` gets the config with the fitted values as `fitted.toml`, a report and a
    summary. A complete fit of the same config and inputs is kept.

    Parameters
    ----------
    overwrite
        Whether to replace what `out` holds of an earlier fit.

    Returns
    -------
    dict
        The content of `summary.json`.
    """
    listener, out = listener or Listener(), Path(out).expanduser()
    folder = OutputFolder(
        out,
        f"fit-{config.fingerprint()}",
        overwrite=overwrite,
        names=(FITTED, "report.html"),
        inputs=config.paths(),
    )
    folder.check()
    if folder.is_complete:
        listener.say(f"{out} already holds this fit. Use --overwrite to make it again.")
        return folder.summary
    with noting_warnings() as warned:
        tuning = Tuning(build(config))
    with folder:
        count = sum(data.size for data in tuning.problem.observations.values())
        listener.say(f"Fitting to {count:,} data by {tuning.settings.objective.replace('_', '-')}.")
        result = tuning.run(_Steps(listener))
        listener.say(str(result))
        text = tuning.config_of(result.model).to_toml(out)
        (folder.staging / FITTED).write_text(text, encoding="utf-8")
        notes = [*_notes(tuning), *warned]
        _report(folder.staging, tuning, result, notes, text)
        return folder.publish(_summary(result, notes))


class _Steps:
    """A line now and then. A bar would mislead, since a fit seldom runs to its limit."""

    def __init__(self, listener: Listener) -> None:
        self._listener, self._logged = listener, time.monotonic()

    def __call__(self, done: int, most: int) -> None:
        if done < most and time.monotonic() > self._logged + _LOG_SECONDS:
            self._logged = time.monotonic()
            self._listener.say(f"Step {done}.")


def _notes(tuning: Tuning) -> list[str]:
    notes = list(tuning.problem.notes)
    if isinstance(tuning.problem.prior, CopulaPrior):
        notes.append("The fit took the field as Gaussian. The fitted config keeps the copula.")
    if any(data.synthetic for data in tuning.problem.config.observations):
        notes.append("A run of the fitted config makes its synthetic data from the fitted values.")
    return notes


def _report(directory: Path, tuning: Tuning, result: Fit, notes: list[str], text: str) -> None:
    from jsdssim.report.fit import write_fit_report
    from jsdssim.validation import cross_validate

    magnetic, fitted, spectra = tuning.problem.magnetic, tuning.covariances_of(result.model), {}
    for name, before in tuning.covariances_of(tuning.start).items():
        lowes = magnetic.get(name or "", False) if isinstance(magnetic, dict) else magnetic
        if before.isotropic:
            spectra[name] = before, fitted[name], lowes
        else:
            notes.append(f"The covariance of {name or 'the prior'} has no single spectrum to show.")
    scores = None
    try:
        first, last = (
            cross_validate(
                *tuning.objects_of(model), blocks=tuning.settings.blocks, **tuning.options
            )
            for model in (tuning.start, result.model)
        )
        scores = first, last
    except InputError as error:  # The fit stands without this check.
        notes.append(f"There is no cross-validation. {error}")
    title = f"Fit: {tuning.problem.config.title}" if tuning.problem.config.title else "Fit"
    write_fit_report(directory, title, result, spectra, scores, notes=notes, settings=text)


def _summary(result: Fit, notes: list[str]) -> dict[str, Any]:
    return {
        "status": result.status,
        "message": result.message,
        "parameters": {name: estimate._asdict() for name, estimate in result.parameters.items()},
        "undetermined": result.undetermined,
        "losses": result.losses,
        "notes": notes,
    }
