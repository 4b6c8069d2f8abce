"""The key `likelihood` of `[[observations]]`, and what a file's own cells imply for it."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from jsdssim import likelihoods
from jsdssim._checks.arrays import as_host_floats
from jsdssim.config.keys import Section
from jsdssim.errors import ConfigError
from jsdssim.geometry import Grid
from jsdssim.likelihoods import Categorical, Censored, Likelihood
from jsdssim.transforms import Identity, Log, Logit, NormalScores, Transform

if TYPE_CHECKING:
    from jsdssim.config.records import Records

_KEYS = {
    "gaussian": (),
    "bernoulli": (),
    "binomial": ("trials",),
    "poisson": ("exposure",),
    "negative_binomial": ("size", "exposure"),
    "censored": ("below", "above", "width"),
    "categorical": ("classes", "proportions", "rule"),
}
_COUNTS: Mapping[str, Any] = {
    "bernoulli": likelihoods.Bernoulli,
    "binomial": likelihoods.Binomial,
    "poisson": likelihoods.Poisson,
    "negative_binomial": likelihoods.NegativeBinomial,
}
MEANING = {
    "bernoulli": "yes (1) or no (0)",
    "binomial": "cases among trials",
    "poisson": "counts",
    "negative_binomial": "counts",
    "censored": "measurements with limits",
    "categorical": "classes",
}


class LikelihoodKeys(Section):
    """Text in place of a number names a column of the file."""

    kind: Literal[tuple(_KEYS)]  # type: ignore[valid-type]
    trials: float | str | None = None
    exposure: float | str | None = None
    size: float | None = None
    below: float | str | None = None
    above: float | str | None = None
    width: float | str | None = None
    classes: Annotated[list[str] | list[float], Field(min_length=2)] | None = None
    proportions: list[float] | None = None
    rule: list[Any] | None = None

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        for key in self.model_fields_set - {"kind", *_KEYS[self.kind]}:
            raise ConfigError(f"the likelihood {self.kind!r} has no use for {key}. Leave it out.")
        if self.kind == "binomial" and self.trials is None:
            raise ConfigError('give the trials, as in { kind = "binomial", trials = "examined" }.')
        if self.proportions and len(self.proportions) != len(self.classes or ()):
            raise ConfigError("proportions needs the key 'classes', with an entry for each.")
        return self

    @property
    def columns(self) -> list[str]:
        return [x for x in self.given(*_KEYS[self.kind]).values() if isinstance(x, str)]


LikelihoodTable = Annotated[
    LikelihoodKeys, BeforeValidator(lambda x: {"kind": x} if isinstance(x, str) else x)
]


class Classes(NamedTuple):
    """What turns the simulated fields into classes on the `grid` of one of them."""

    grid: Grid
    likelihood: Categorical

    @property
    def codes(self) -> np.ndarray:
        """What is stored for each class: the user's own number, or else its place in the list."""
        names = self.likelihood.classes
        return np.arange(float(len(names))) if isinstance(names[0], str) else np.array(names, float)

    @property
    def names(self) -> list[str]:
        return [x if isinstance(x, str) else f"{x:.12g}" for x in self.likelihood.classes]

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        return self.codes[np.asarray(self.likelihood.response(fields))]


def kind_of(keys: LikelihoodKeys | None, records: "Records") -> str:
    """The one that is stated, or else that the cells show."""
    from jsdssim.io.tables.outcomes import answers

    if keys is not None:
        return keys.kind
    if "label" in records.outcomes:
        return "bernoulli" if answers(set(records.outcomes["label"])) else "categorical"
    return "censored" if "censored" in records.outcomes else "gaussian"


def link_of(kinds: Iterable[str]) -> Transform | None:
    """What gives the probability or the rate, if all data are of one of those."""
    distinct = set(kinds)
    if distinct and distinct <= {"bernoulli", "binomial"}:
        return Logit()
    return Log() if distinct and distinct <= {"poisson", "negative_binomial"} else None


def is_latent(kind: str) -> bool:
    """Whether the field is in other units than the values, whatever the transform."""
    return kind not in ("gaussian", "censored")


def build(
    keys: LikelihoodKeys | None, records: "Records", transform: Transform | None
) -> tuple[Any, Likelihood | None]:
    """The values, still in the user's units, and their likelihood."""
    kind, values = kind_of(keys, records), records.value
    if kind == "gaussian":
        return values, None
    given = {} if keys is None else keys.given(*_KEYS[kind])
    for key, column in given.items():
        if isinstance(column, str) and column not in records.others:
            raise ConfigError(f"the column {column!r} needs a file to come from.")
        given[key] = records.others[column] if isinstance(column, str) else column
    if kind == "categorical":
        return _classes(records, **given)
    shown = kind_of(None, records)
    if shown != "gaussian" and shown != {"binomial": "bernoulli"}.get(kind, kind):
        raise ConfigError(f"the values are {MEANING[shown]}, which {kind!r} does not take.")
    if kind in _COUNTS:
        return values, _COUNTS[kind](**given)
    if not isinstance(transform, NormalScores):
        return values, _censored(records, transform or Identity(), **given)
    if keys is not None:
        raise ConfigError(
            "normal scores censor tied values by themselves. Leave out the likelihood, or use "
            "transform = 'log'."
        )
    return values, None


def _censored(
    records: "Records",
    transform: Transform,
    below: Any = -np.inf,
    above: Any = np.inf,
    width: Any = 0.0,
) -> Censored:
    values, sides = as_host_floats("values", records.value), records.outcomes.get("censored", 0)
    if np.any(width) and not isinstance(transform, Identity):
        raise ConfigError("width is for values without a transform. Leave one of them out.")

    def limits(stated: Any, is_own: Any) -> np.ndarray:
        ends = np.where(is_own, values, as_host_floats("Each limit", stated))
        is_finite = np.isfinite(ends)
        return np.where(is_finite, transform.forward(np.where(is_finite, ends, values)), ends)

    return Censored(limits(below, sides < 0), limits(above, sides > 0), width)


def _classes(
    records: "Records", classes: Any = None, proportions: Any = None, rule: Any = None
) -> tuple[np.ndarray, Categorical]:
    if "censored" in records.outcomes:
        raise ConfigError("the values have limits, so they are not classes.")
    labels = records.outcomes.get("label")
    is_named = labels is not None
    labels = as_host_floats("values", records.value) if labels is None else labels
    if classes is None:
        found, counts = np.unique(labels, return_counts=True)
        classes, proportions = found.tolist(), counts
    if len(set(classes)) < len(classes):
        raise ConfigError("classes names one of them twice.")
    shares = np.ones(len(classes)) if proportions is None else proportions
    likelihood = Categorical(dict(zip(classes, shares, strict=True)), rule)
    if isinstance(classes[0], str) and not is_named:
        return labels, likelihood  # They are the classes' places in the list.
    return likelihood.codes(labels), likelihood


def note(name: str, keys: LikelihoodKeys | None, records: "Records") -> str | None:
    """What the values were taken for, where the config does not say."""
    if keys is not None or records.value is None or records.lines is None:
        return None
    if (kind := kind_of(None, records)) != "gaussian":
        return f"{name}: the values were taken for {MEANING[kind]}."
    if np.size(records.value) > 4 and np.array_equal(np.unique(records.value), [0, 1]):
        return (
            f"{name}: the values 0 and 1 were taken for measurements. For yes or no, give "
            'likelihood = "bernoulli".'
        )
    return None
