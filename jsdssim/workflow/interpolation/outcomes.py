"""What the values of a table are, if not plain measurements: its sites and their likelihood."""

import dataclasses
from typing import Any

import numpy as np
from scipy import optimize, special

from jsdssim import likelihoods
from jsdssim._checks.times import dates_as_years
from jsdssim.config.outcomes import MEANING
from jsdssim.errors import InputError
from jsdssim.io.source import warn
from jsdssim.io.tables.outcomes import BELOW, MOST_CLASSES, TRACE, answers
from jsdssim.model import Observations
from jsdssim.points.marginal import transform_of
from jsdssim.points.sites import SiteTable, first_at_site
from jsdssim.transforms import Transform
from jsdssim.transforms.scores import Limits
from jsdssim.workflow.interpolation.rows import Rows

KINDS = ("auto", "gaussian", "bernoulli", "binomial", "poisson", "censored", "categorical")

_LEAST_GAIN = 2.0  # of the log likelihood, for logarithms


@dataclasses.dataclass(frozen=True)
class Outcomes:
    """Sites, and for each an `amount`: its trials, its exposure, or the side of its limit.

    The values of `classes` are their places in that list. The last three are for censored values.
    """

    kind: str
    sites: SiteTable
    amount: np.ndarray
    note: str
    classes: tuple[Any, ...] = ()
    transform_name: str = "none"
    transform: Transform | None = None
    limits: Limits | None = None

    def __getitem__(self, chosen: np.ndarray) -> "Outcomes":
        return dataclasses.replace(self, sites=self.sites[chosen], amount=self.amount[chosen])

    def observations(self, classes: likelihoods.Categorical | None = None) -> Observations:
        sites = self.sites
        own: likelihoods.Likelihood | None = classes
        values, noise = sites.value, sites.noise
        if self.transform is not None:
            values, noise = self.transform.observe(values, noise)
            below, above = np.where(
                [self.amount < 0, self.amount > 0], values, [[-np.inf], [np.inf]]
            )
            own = likelihoods.Censored(below, above)
        elif classes is None:
            own = (likelihoods.Poisson if self.kind == "poisson" else likelihoods.Binomial)(
                self.amount
            )
        return Observations.points(
            sites.lat, sites.lon, values, noise, likelihood=own, time=sites.time
        )


def asked_kind(likelihood: str, trials: Any, exposure: Any) -> str:
    """The kind that the arguments name between them."""
    if likelihood not in KINDS:
        raise InputError(f"likelihood= takes one of {', '.join(KINDS)}, not {likelihood!r}.")
    for kind, name, given in (("binomial", "trials", trials), ("poisson", "exposure", exposure)):
        if given is not None and likelihood not in ("auto", kind):
            raise InputError(
                f"{name}= is for {MEANING[kind]}, not {likelihood} data. Leave it out."
            )
        likelihood = likelihood if given is None else kind
    if likelihood == "binomial" and trials is None:
        raise InputError("Binomial data need their trials. Name that column with trials=.")
    return likelihood


def kind_of(rows: Rows, asked: str, others: list[str]) -> tuple[str, list[str]]:
    """What the values are, and notes. `others` are arguments in use that only measurements take."""
    data, shown = rows.data, "gaussian"
    values = data["value"].values
    if "label" in data:
        shown = "bernoulli" if answers(set(data["label"].values)) else "categorical"
    elif "censored" in data and data["censored"].any():
        shown = "censored"
    fits = {"bernoulli": ("binomial", "categorical")}.get(shown, ())
    if shown != "gaussian" and asked not in ("auto", shown, *fits):
        raise InputError(f"The values of {rows.name} are {MEANING[shown]}, not {asked} data.")
    kind = shown if asked == "auto" else asked
    if kind == "gaussian":
        if asked == "auto" and not others and np.array_equal(np.unique(values), [0, 1]):
            return "bernoulli", []
        return kind, _hint(values) * (asked == "auto")
    if kind == "censored":
        sides = data["censored"].values if "censored" in data else np.zeros(values.size)
        if asked == "auto" and set(sides) <= {0, TRACE} and (values == 0).any():
            values[sides == TRACE] /= 2
            return "gaussian", [f"Each trace was taken as {values[sides == TRACE][0]:g}."]
        others = [x for x in others if x.startswith(("robust", "drop", "period", "transform=n"))]
        if others and asked == "auto":
            warn(
                f"{others[0]} does not go with limits, so those in {rows.where(sides != 0)} were "
                "taken for the values themselves. Leave it out to have them censored."
            )
            return "gaussian", []
    if others:
        raise InputError(f"{others[0]} is not for {MEANING[kind]}. Leave it out.")
    return kind, []


def quantity(kind: str, name: str) -> str:
    """What the results are of, for values of this name."""
    if kind == "categorical":
        return name
    return f"{'rate' if kind == 'poisson' else 'probability'} of {name}"


def _hint(values: np.ndarray) -> list[str]:
    if (values % 1).any() or not 0 <= values.min() <= 5:
        return []
    return [
        "The values are whole numbers, and were taken for measurements. For counts give "
        "--likelihood poisson or --trials, and for classes --likelihood categorical."
    ]


def read(
    kind: str,
    rows: Rows,
    column: Any,
    noise: np.ndarray,
    used: np.ndarray,
    transform: str,
    limits: Limits | None,
) -> Outcomes:
    """The `used` rows as sites. `column` is that of the trials or the exposure, if any."""
    values, count = rows.data["value"].values, rows.line.size
    noise = noise * (kind == "censored")
    time = dates_as_years(rows.time)
    when = time, time is not rows.time
    sites = SiteTable(rows.lat, rows.lon, values, noise, np.ones(count, int), rows.line, *when)
    said = f"The values were taken for {MEANING[kind]}"
    if kind == "categorical":
        return _classes(rows, sites, used, said)
    if kind == "censored":
        sides = rows.data["censored"].values if "censored" in rows.data else np.zeros(count)
        return _censored(sites[used], np.sign(sides[used]), transform, limits, said)
    amount = np.ones(count) if column is None else _amount(rows, column, kind)
    if kind == "bernoulli":
        _require(rows, np.isin(values, [0, 1]), "a value that is not 0 or 1")
    _require(rows, (values >= 0) & (values % 1 == 0), "a count that is negative or not whole")
    if kind == "binomial":
        _require(rows, values <= amount, "more cases than trials")
    _require(rows, (amount > 0) | (values == 0), "a count with no exposure")
    if (empty := amount == 0).any():
        warn(f"Nothing was examined in {rows.where(empty)}. They were left out.")
    sites, amount = sites[used & ~empty], amount[used & ~empty]
    first, site, each = _places(sites)
    sites = dataclasses.replace(sites[first], value=np.bincount(site, sites.value), rows=each)
    amount, results = np.bincount(site, amount), "probabilities"
    if kind == "poisson":
        results = "expected counts" if column is None else "rates for each unit of the exposure"
    total = round(amount.sum(), 2)
    said += f": {sites.value.sum():,.0f} in {total:,.10g}. The results are {results}."
    if kind == "bernoulli":
        said += " If they are measurements, give --likelihood gaussian."
    if not sites.value.any() or (kind != "poisson" and (sites.value == amount).all()):
        raise InputError(f"All rows of {rows.name} agree, so there is nothing to interpolate.")
    return Outcomes(kind, sites, amount, said)


def _amount(rows: Rows, column: Any, kind: str) -> np.ndarray:
    cells, name = rows.column(column).values, "trials" if kind == "binomial" else "exposure"
    if cells.dtype.kind != "f" or cells.ndim > 1:
        raise InputError(f"{name}= names the column {column!r}, which does not hold numbers.")
    _require(rows, cells >= 0, f"a missing or negative number as the {name}")
    _require(rows, (cells % 1 == 0) | (kind != "binomial"), "a number of trials that is not whole")
    return cells


def _require(rows: Rows, is_sound: np.ndarray, fault: str) -> None:
    if not is_sound.all():
        raise InputError(f"There is {fault} in {rows.where(~is_sound)}. Mend or remove them.")


def _places(sites: SiteTable) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first row at each site, each row's site, and how many rows each site has."""
    first = first_at_site(sites.xyz, sites.time)
    return np.unique(first, return_inverse=True, return_counts=True)


def _classes(rows: Rows, sites: SiteTable, used: np.ndarray, said: str) -> Outcomes:
    """From the rarest to the commonest, which leaves each field the most data."""
    labels = (rows.data["label"].values if "label" in rows.data else sites.value)[used]
    names, codes, counts = np.unique(labels, return_inverse=True, return_counts=True)
    if not 2 <= names.size <= MOST_CLASSES:
        raise InputError(
            f"{rows.name} has {names.size:,} different values, but classes number 2 to "
            f"{MOST_CLASSES}. Is it the right column?"
        )
    order = np.argsort(counts, kind="stable")
    sites = dataclasses.replace(sites[used], value=1.0 * np.argsort(order)[codes])
    listed = ", ".join(
        f"{name if isinstance(name, str) else f'{name:g}'} ({count:,})"
        for name, count in zip(names.tolist(), counts, strict=True)
    )
    classes = tuple(names[order].tolist())
    return Outcomes("categorical", sites, np.ones(len(sites)), f"{said}: {listed}.", classes)


def _censored(
    sites: SiteTable, sides: np.ndarray, name: str, limits: Limits | None, said: str
) -> Outcomes:
    if sides.all():
        raise InputError(
            "Every value lies beyond a limit, so nothing sets the scale. Give each row a yes or a "
            "no for being above one level."
        )
    values = sites.value
    if name in ("auto", "log") and values.min() >= 0 and values.max() > 0:
        # A zero beside limits is one more value that was too small to measure.
        raised = (
            np.where(values > 0, values, values[values > 0].min()),
            np.where(values, sides, BELOW),
        )
        if name == "log" or _suits_logarithms(*raised):
            name, sites, sides = "log", dataclasses.replace(sites, value=raised[0]), raised[1]
    name = "none" if name == "auto" else name
    said += f": {np.sum(sides < 0):,} lie below theirs, and {np.sum(sides > 0):,} above."
    first, site, each = _places(sites)
    if not sites.noise.all():  # Exact rows at one place give way to their median.
        order = np.lexsort((sides, sites.value, site))
        middle = order[np.cumsum(each) - each + (each - 1) // 2]
        sites = dataclasses.replace(sites[middle], rows=each, line=sites.line[first])
        sides = sides[middle]
    transform = transform_of(name, sites, np.ones(len(sites)), limits)
    return Outcomes("censored", sites, sides, said, (), name, transform, limits)


def _suits_logarithms(values: np.ndarray, sides: np.ndarray) -> bool:
    """Whether a censored Gaussian fits the logarithms better than the values."""

    def best(x: np.ndarray) -> float:
        unit = x.std() or 1.0
        z = (x - x.mean()) / unit

        def loss(numbers: np.ndarray) -> float:
            own = (z - numbers[0]) / np.exp(numbers[1])
            density = -(own**2 + np.log(2 * np.pi)) / 2 - numbers[1] - np.log(unit)
            return -np.where(sides == 0, density, special.log_ndtr(-sides * own)).sum()

        return -optimize.minimize(loss, np.zeros(2), bounds=[(-20, 20), (-5, 5)]).fun

    logs = np.log(values)
    return bool(best(logs) - logs[sides == 0].sum() > best(values) - _LEAST_GAIN)
