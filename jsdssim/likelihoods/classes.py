"""Classes, by truncating Gaussian fields: pluri-Gaussian simulation."""

import copy
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float, Int, Key
from scipy.special import ndtri

from jsdssim._checks.arrays import as_count, as_positive, require
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.likelihoods.base import Likelihood, Tilted
from jsdssim.likelihoods.censored import NO_LIMIT, truncated

Box = list[tuple[float, float]]


class Categorical(Likelihood):
    """Classes, such as rock types. Values are their numbers from 0, as `codes` gives them.

    The class at a place follows from where one or more latent fields lie among thresholds. The
    fields are the layers of the prior, in order. A prior without layers serves for each of them.

    Parameters
    ----------
    proportions
        Each class's share where the fields have mean 0 and variance 1: a list, a dict by the
        classes' names, or just the number of equally common classes.
    rule
        Which classes may touch. A list cuts the first field into intervals, from low to high, and
        a list within it cuts its interval by the next field. `["shale", "silt", "sand"]` orders
        the classes on one field. By default each field parts one class from all later ones, as in
        `[0, [1, [2, 3]]]`, so that any two may touch.

    Attributes
    ----------
    classes
        Their names, or their numbers.
    """

    classes: tuple[Any, ...] = eqx.field(static=True)
    _boxes: tuple[tuple[tuple[float, float], ...], ...] = eqx.field(static=True)
    _field: int | None = eqx.field(static=True)

    def __init__(
        self, proportions: int | ArrayLike | Mapping[Any, float], rule: Sequence[Any] | None = None
    ) -> None:
        if isinstance(proportions, numbers.Integral):
            proportions = np.ones(as_count("The number of classes", int(proportions), least=2))
        is_named = isinstance(proportions, Mapping)
        given: Any = proportions
        shares = np.asarray(
            as_positive("proportions", list(given.values()) if is_named else given, 1)
        )
        if shares.size < 2:
            raise InputError("Give the proportions of two or more classes.")
        self.classes = tuple(given) if is_named else tuple(range(shares.size))
        if rule is None:
            rule = list(self.classes[-2:])
            for name in self.classes[-3::-1]:
                rule = [name, rule]
        listed = list(_leaves(rule))
        if len(listed) != shares.size or set(listed) != set(self.classes):
            raise InputError(f"rule must hold each of {list(self.classes)} once, but is {rule!r}.")
        boxes = dict(_boxes(rule, dict(zip(self.classes, shares, strict=True))))
        depth, whole = max(map(len, boxes.values())), [(-NO_LIMIT, NO_LIMIT)]
        self._boxes = tuple(tuple((boxes[c] + whole * depth)[:depth]) for c in self.classes)
        self._field = 0 if depth == 1 else None

    @property
    def n_fields(self) -> int:
        """How many latent fields the rule cuts."""
        return len(self._boxes[0])

    def codes(self, labels: Sequence[Any] | np.ndarray) -> np.ndarray:
        """The number of each label's class, to give as the values."""
        number = {name: code for code, name in enumerate(self.classes)}
        listed = np.asarray(labels, object).ravel().tolist()
        for row, label in enumerate(listed):
            if label not in number:
                raise InputError(
                    f"Each label must be one of {list(self.classes)}, but entry {row} is {label!r}."
                )
        return np.array([number[label] for label in listed], float)

    def check(self, values: Array) -> None:
        wanted, remedy = f"0 to {len(self.classes) - 1}", "For labels, use the method codes."
        known = np.arange(len(self.classes))
        require("values", values, lambda x: np.isin(x, known), f"whole numbers, {wanted}", remedy)

    def response(self, latent: ArrayLike) -> Int[Array, "... n"]:
        """The number of the class at each node, from realizations with all their layers."""
        fields, (low, high) = self._by_field(latent), self._ends
        return jnp.argmax(((low < fields) & (fields <= high)).all(axis=-2), axis=-2)

    def mean_response(self, mean: ArrayLike, deviation: ArrayLike) -> Float[Array, "... k n"]:
        """The probability of each class at each node, if the layers are independent."""
        centre, spread = self._by_field(mean), self._by_field(deviation).clip(1e-100)
        low, high = (ndtr((end - centre) / spread) for end in self._ends)
        return (high - low).prod(axis=-2)

    def draw(self, key: Key[Array, ""], latent: Array) -> Array:
        return self.response(latent).astype(float)

    def log_density(self, values: Array, latent: Array) -> Array:
        low, high = self._interval(values)
        return jnp.where((low < latent) & (latent <= high), 0.0, -jnp.inf)

    def tilted(self, values: Array, mean: Array, variance: Array) -> Tilted:
        found = truncated(*self._interval(values), mean, variance)
        is_bounded = jnp.asarray(self._is_bounded)[jnp.asarray(values).astype(int)]
        return found._replace(variance=jnp.where(is_bounded, found.variance, variance))

    def _of_field(self, number: int) -> Self:
        """What the classes say of one of the fields."""
        part = copy.copy(self)
        object.__setattr__(part, "_field", number)
        return part

    @property
    def _is_bounded(self) -> np.ndarray:
        """Whether each class says anything of this part's field."""
        return abs(np.array(self._boxes)[:, self._field]).min(axis=1) < NO_LIMIT

    def _interval(self, values: Array) -> tuple[Array, Array]:
        if self._field is None:
            raise UnsupportedError(
                "Classes on several fields go with condition, log_evidence and cross_validate, "
                "under a Gaussian Prior. Use those, or order the classes on one field with rule=."
            )
        low, high = jnp.array(self._boxes)[jnp.asarray(values).astype(int), self._field].T
        return low, high

    @property
    def _ends(self) -> Float[np.ndarray, "2 k fields 1"]:
        return np.moveaxis(np.array(self._boxes), -1, 0)[..., None]

    def _by_field(self, latent: ArrayLike) -> Float[Array, "... 1 fields n"]:
        array = jnp.atleast_1d(jnp.asarray(latent))
        if array.shape[-1] % self.n_fields:
            raise InputError(
                f"The rule needs {self.n_fields} fields on the same nodes, one after another, but "
                f"there are {array.shape[-1]} values."
            )
        return array.reshape(*array.shape[:-1], 1, self.n_fields, -1)


def _leaves(rule: Any) -> Iterator[Any]:
    if isinstance(rule, list | tuple):
        for part in rule:
            yield from _leaves(part)
    else:
        yield rule


def _boxes(rule: Any, shares: Mapping[Any, float]) -> Iterator[tuple[Any, Box]]:
    """Each class, with its interval of each field that it depends on."""
    if not isinstance(rule, list | tuple):
        yield rule, []
        return
    if len(rule) < 2:
        raise InputError(f"Each list of rule needs two or more entries, unlike {rule!r}.")
    below = np.cumsum([sum(shares[name] for name in _leaves(part)) for part in rule])
    cuts = [-NO_LIMIT, *ndtri(below[:-1] / below[-1]).tolist(), NO_LIMIT]
    for part, low, high in zip(rule, cuts[:-1], cuts[1:], strict=True):
        for name, box in _boxes(part, shares):
            yield name, [(low, high), *box]
