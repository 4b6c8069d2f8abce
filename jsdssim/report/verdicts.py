"""Plain answers, from thresholds that each sentence states."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from jsdssim.diagnostics.data_fit import EXACT_TOLERANCE

Answer = Literal["yes", "roughly", "no", "not judged"]

# The largest values that earn "yes" and "roughly".
MISFIT_LIMITS = (1.2, 1.5)
HISTOGRAM_LIMITS = (0.1, 0.25)
VARIOGRAM_LIMITS = (0.1, 0.25)

_OVERSTATED_NOISE = 0.7
_FEWEST_VALUES = 500


@dataclass(frozen=True)
class Verdict:
    """A question, its answer ("yes", "roughly", "no" or "not judged"), and the grounds."""

    question: str
    answer: Answer
    sentence: str


def on_data(name: str, n_noisy: int, n_exact: int, misfit: float, missed: float) -> Verdict:
    """Judge one data set. The limits widen by three sampling errors, which matters for few data."""
    answer: Answer = "yes"
    sentences = []
    if n_noisy:
        chance = 3 / math.sqrt(2 * n_noisy)
        yes, roughly = (limit + chance for limit in MISFIT_LIMITS)
        answer = _grade(misfit, (yes, roughly))
        sentences.append(
            f"The residuals are {misfit:.2f} times the noise (yes up to {yes:.2f}, no above "
            f"{roughly:.2f})."
        )
        if answer != "yes":
            sentences.append("The noise may be understated, or the prior or the grid too smooth.")
        elif misfit < _OVERSTATED_NOISE - chance:
            sentences.append("So close a fit suggests that the noise is overstated.")
    if n_exact:
        answer = answer if missed <= EXACT_TOLERANCE else "no"
        sentences.append(
            f"Exact data are missed by at most {missed:.1g} of the data's spread (no above "
            f"{EXACT_TOLERANCE:g})."
        )
    return Verdict(f"Do the realizations fit {name}?", answer, " ".join(sentences))


def without_data() -> Verdict:
    sentence = "There are no data: the realizations are drawn from the prior."
    return Verdict("Do the realizations fit the data?", "not judged", sentence)


def on_histogram(of: str, error: float | None, n_values: int, chance: float = 0.0) -> Verdict:
    question = f"Do they reproduce the histogram{of}?"
    if error is None:
        return Verdict(question, "not judged", "There is no single training histogram to follow.")
    yes, roughly = (limit + chance for limit in HISTOGRAM_LIMITS)
    sentence = (
        f"Their values lie {error:.3f} training deviations from it (Wasserstein-1; yes up to "
        f"{yes:.2f}, no above {roughly:.2f})."
    )
    return _unless_few(Verdict(question, _grade(error, (yes, roughly)), sentence), n_values)


def on_variogram(
    of: str, error: float | None, n_values: int, above: float = 0.0, ratios: Sequence[float] = ()
) -> Verdict:
    """`above` is the part of the departure that lies above what chance alone explains.

    `ratios` are what the figure shows: their mean semivariance over the prior's, at each lag.
    """
    question = f"Do they reproduce the variogram{of}?"
    if error is None:
        return Verdict(question, "not judged", "A variogram needs nodes at two positions or more.")
    yes, roughly = VARIOGRAM_LIMITS
    sentence = (
        f"Their mean variogram departs from the prior's by {100 * error:.1f} % more than chance "
        f"and the data explain (yes up to {100 * yes:g} %, no above {100 * roughly:g} %)."
    )
    answer = _grade(error, VARIOGRAM_LIMITS)
    if ratios:
        sentence = (
            f"Their mean variogram is {min(ratios):.2f} to {max(ratios):.2f} times the prior's, by "
            f"lag. Beyond what chance and the data explain, it is off by {100 * error:.1f} % "
            f"(yes up to {100 * yes:g} %, no above {100 * roughly:g} %)."
        )
        if answer == "yes" and statistics.fmean(abs(ratio - 1) for ratio in ratios) > roughly:
            answer = "roughly"
            sentence += " So wide a gap is allowed, but is no close match."
    if above - error > roughly:
        sentence += " The data vary more than the prior expects: its sill may be too low."
    return _unless_few(Verdict(question, answer, sentence), n_values)


def on_convergence(n_converged: int, n_all: int) -> Verdict:
    question = "Did every realization converge?"
    if n_converged == n_all:
        return Verdict(question, "yes", f"All {n_all:,} did.")
    use = (
        "The others are left out of this report" if n_converged else "There is nothing to describe"
    )
    return Verdict(question, "no", f"{n_converged:,} of {n_all:,} did. {use}.")


def _grade(value: float, limits: tuple[float, float]) -> Answer:
    return "yes" if value <= limits[0] else "roughly" if value <= limits[1] else "no"


def _unless_few(verdict: Verdict, n_values: int) -> Verdict:
    if n_values >= _FEWEST_VALUES:
        return verdict
    sentence = f"{verdict.sentence} With under {_FEWEST_VALUES} values in all, chance decides that."
    return Verdict(verdict.question, "not judged", sentence)
