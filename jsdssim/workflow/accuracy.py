"""What a run says of its approximations: the engine's, and that of linearised data."""

import warnings
from typing import Any

from jsdssim.errors import JsdssimWarning
from jsdssim.inference import Posterior
from jsdssim.inference.approximate.linearised import is_linearised, remembered_error
from jsdssim.inference.gaussian.accuracy import EngineError


def check_engine(
    posterior: Posterior, error: EngineError | None
) -> tuple[dict[str, Any], list[str]]:
    """Entries for the summary and notes for the report. A large error is also warned of."""
    if error is None:
        return {}, []
    name = posterior.engine.name
    if not error.n_nodes:
        return {"engine": name}, []
    notes = []
    if error.warning:
        warnings.warn(error.warning, JsdssimWarning, stacklevel=2)
        notes.append(f"Warning: {error.warning}")
    figures = {key: value for key, value in error._asdict().items() if key != "remedy"}
    return {"engine": name, "engine_error": figures}, notes


def check_linearisation(posterior: Posterior) -> tuple[dict[str, Any], list[str]]:
    """Entries for the summary and notes for the report. `condition` has warned of a large error."""
    if not is_linearised(posterior):
        return {}, []
    error = remembered_error(posterior)
    note = (
        "The non-linear data were linearised at the most probable field. For the realizations that "
        f"is wrong by {error.remainder:.2f} times the noise (rms), which would move their "
        f"predictions by {error.shift:.2f} standard deviations."
    )
    return {"linearisation_error": error._asdict()}, [note]
