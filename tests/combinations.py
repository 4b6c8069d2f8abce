"""The choices that make a problem, what the docs allow of them, and a cover of all their pairs."""

import itertools
import random
import re
from pathlib import Path
from typing import NamedTuple

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "combinations.md"


class Case(NamedTuple):
    engine: str
    prior: str
    covariance: str
    data: str
    noise: str
    terms: str
    call: str
    time: str = "no time"

    def __str__(self):
        return ", ".join(self).removesuffix(", no time")


CHOICES = Case(
    ("Exact", "LowRank", "Neighbourhood", "Neighbourhood for many points", "Iterative", "Your own"),
    ("Gaussian prior", "lookup table", "layers", "copula"),
    ("spectral covariance", "closed-form covariance", "nugget", "anisotropy"),
    ("points between nodes", "points on nodes", "integral data", "mixed data", "non-linear data"),
    (
        "one noise level",
        "noise per datum",
        "noise matrix",
        "exact data",
        "Student's t",
        "censoring",
    ),
    ("no terms", "trend", "nuisance terms", "all terms"),
    ("plain", "jit", "grad", "jit of grad", "float32"),
    ("no time",),
)
WITH_TIME = CHOICES._replace(
    engine=(*CHOICES.engine, "StateSpace"),
    covariance=(*CHOICES.covariance, "Metric"),
    time=("no time", "time", "between epochs", "rates", "dating errors"),
)
JOBS = (
    "moments",
    "moments at any place",
    "posterior covariance",
    "realizations",
    "marginal likelihood",
    "leave-one-out",
    "block cross-validation",
)
ITERATED = {"copula", "non-linear data", "Student's t", "censoring"}
IMPLIED = {
    "Neighbourhood for many points": {"Neighbourhood"},
    "points on nodes": {"point data"},
    "points between nodes": {"point data"},
    "mixed data": {"point data", "integral data"},
    "non-linear data": {"integral data"},
    "anisotropy": {"closed-form covariance"},
    "all terms": {"trend", "nuisance terms"},
    "jit of grad": {"grad"},
    "between epochs": {"time"},
    "rates": {"time", "between epochs"},
    "dating errors": {"time"},
}


def _cells():
    """For each cell of the page's tables: its features with its engine, and whether they work."""
    for table in re.findall(r"(?:^\|.*\n)+", PAGE.read_text("utf-8"), re.MULTILINE):
        heads, _, *rows = (line.strip("| ").split(" | ") for line in table.splitlines())
        for features, *answers, _ in rows:
            for engine, answer in zip(heads[1:-1], answers, strict=True):
                yield (engine, *features.split(" + ")), {"yes": True, "no": False}[answer]


CELLS = dict(_cells())
ALLOWED = [frozenset(cell) for cell, works in CELLS.items() if works]
REFUSED = [frozenset(cell) for cell, works in CELLS.items() if not works]


def features(case, job):
    return {job, *case}.union(*(IMPLIED.get(choice, ()) for choice in case))


def refusals(case, job):
    own = features(case, job)
    return [cell for cell in REFUSED if cell <= own]


def jobs_of(case):
    """Each job compiles its own iteration or smoother, so with a gradient those do only two."""
    own = features(case, None)
    is_heavy = own & {*ITERATED, "StateSpace"} and "grad" in own
    jobs = ("moments", "marginal likelihood") if is_heavy else JOBS
    if is_heavy and "StateSpace" in own and own & ITERATED:
        jobs = jobs[1:]
    return [job for job in jobs if not refusals(case, job)]


def _is_distinct(case):
    """Without point data, or with a noise matrix, there is no solve for many points."""
    many = case.engine == "Neighbourhood for many points"
    return not many or ("point data" in IMPLIED.get(case.data, ()) and case.noise != "noise matrix")


def met_in(case):
    """The pairs of choices, and the cells that say yes, which a case puts to the test."""
    met = set()
    for job in jobs_of(case):
        own = features(case, job)
        met.update(cell for cell in ALLOWED if cell <= own)
        if "time" not in own:
            met.update(itertools.combinations((*case, job), 2))
    return met


def every_case():
    return filter(_is_distinct, itertools.starmap(Case, itertools.product(*CHOICES)))


def cover(first, seed=0, among=4000):
    """The cases `first`, and greedily more until every pair that may meet has met.

    Only a sample is searched, for speed. A test checks that no cell of the docs is missed.
    """
    cases = list(every_case())
    random.Random(seed).shuffle(cases)
    chosen, met = list(first), set().union(*map(met_in, first))
    left = {case: met_in(case) - met for case in cases[:among]}
    while left := {case: new for case, new in left.items() if new}:
        chosen.append(max(left, key=lambda case: len(left[case])))
        met = left[chosen[-1]]
        left = {case: new - met for case, new in left.items()}
    return chosen


def refused_for(cell):
    """The plainest case and job that this cell refuses, with as few other reasons as can be."""
    plain = [
        [choice for choice in choices if choice in cell or IMPLIED.get(choice, set()) & cell]
        or choices[: 1 + ("time" in choices)]
        for choices in WITH_TIME
    ]
    found = itertools.product(itertools.starmap(Case, itertools.product(*plain)), JOBS)
    found = (x for x in found if x[0].covariance != "Metric" or x[0].time != "no time")
    return min((x for x in found if cell in refusals(*x)), key=lambda x: len(refusals(*x)))
