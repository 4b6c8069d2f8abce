"""How well a run predicts the data that it held out."""

from typing import Any

import numpy as np

from jsdssim._checks.arrays import constant
from jsdssim.config import Problem
from jsdssim.inference import Posterior
from jsdssim.model import Observations


def check_held_out(
    problem: Problem, posterior: Posterior, mean: np.ndarray
) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Entries for the summary and notes for the report."""
    from jsdssim.diagnostics.data_fit import by_element, residuals

    scores, notes, of_field = {}, [], problem.config.label("units")
    of_field = of_field if isinstance(of_field, str) else next(iter(of_field.values()))
    for name, data in problem.held_out.items():
        if data._is_matched:
            left = _left_of_outcomes(posterior, data)
        elif data.time is None:
            left = residuals(posterior, mean[None], data)["residual"].values[0]
        else:
            left = _left_in_time(posterior, data)
        for own, rows, units in by_element(name, data, problem.data_units[name], of_field):
            square, spread = np.mean(left[rows] ** 2), np.asarray(data.values)[rows].var()
            scores[own] = {
                "count": int(rows.sum()),
                "rms": float(np.sqrt(square)),
                "mean_absolute": float(abs(left[rows]).mean()),
                "variance_explained": float(1 - square / spread) if spread else None,
            }
            notes.append(_in_words(own, scores[own], units))
    return scores, notes


def _left_of_outcomes(posterior: Posterior, data: Observations) -> np.ndarray:
    from jsdssim.diagnostics._outcomes import OutcomeResiduals

    mean, deviation = map(np.asarray, posterior.fitted(data))
    return OutcomeResiduals(data, mean[None], deviation**2 + data.noise_variance)(mean[None])[0]


def _left_in_time(posterior: Posterior, data: Observations) -> np.ndarray:
    """The posterior's own residuals, since the data may lie far from any epoch."""
    difference = getattr(data.operator, "difference", np.subtract)
    left = np.asarray(difference(data.values, posterior.fitted(data).mean))
    if data.nuisance is None:
        return left
    white = np.asarray(data.noise_model.whiten(constant(np.c_[left, data.nuisance])))
    return left - np.asarray(data.nuisance) @ np.linalg.lstsq(white[:, 1:], white[:, 0])[0]


def _in_words(name: str, score: dict[str, Any], units: str) -> str:
    rms = f"{score['rms']:.3g}{' ' * (units not in ('', '°'))}{units}"
    share = score["variance_explained"]
    explained = f", and explains {share:.1%} of their variance" if share and share < 0.999 else ""
    return (
        f"{name}: the ensemble mean predicts {score['count']:,} held-out data to an rms of "
        f"{rms}{explained}."
    )
