"""What every objective offers, and how it finds the prior and the data in a model."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float, PyTree

from jsdssim._checks.arrays import as_non_negative
from jsdssim.covariance import Covariance
from jsdssim.errors import InputError
from jsdssim.model import Observations, Prior


class Objective(eqx.Module):
    """A function to minimise. `objective + penalty` adds any other function of the same argument.

    An objective of a model takes a prior, or a tuple, list or dict of one prior and any data sets.
    Data go into the model where their noise is to be fitted, and else into the objective.
    """

    @abc.abstractmethod
    def __call__(self, model: PyTree) -> Float[Array, ""]:
        """The loss."""

    def __add__(self, other: Callable[[PyTree], ArrayLike]) -> "Objective":
        if not callable(other):
            raise InputError(f"A penalty must be a function of the model, not {other!r}.")
        return _Sum(self, other)

    def __radd__(self, other: Callable[[PyTree], ArrayLike]) -> "Objective":
        return self + other

    def __mul__(self, weight: float) -> "Objective":
        return _Weighted(self, float(as_non_negative("The weight of an objective", weight)))

    def __rmul__(self, weight: float) -> "Objective":
        return self * weight


class _Sum(Objective):
    first: Objective
    second: Callable[[PyTree], ArrayLike]

    def __call__(self, model: PyTree) -> Float[Array, ""]:
        return self.first(model) + self.second(model)


class _Weighted(Objective):
    objective: Objective
    weight: float

    def __call__(self, model: PyTree) -> Float[Array, ""]:
        return self.weight * self.objective(model)


def as_observations(given: tuple) -> tuple[Observations, ...]:
    for data in given:
        if not isinstance(data, Observations):
            raise InputError(
                f"Expected Observations, but got {type(data).__name__}. Pass several sets as "
                "separate arguments and options by name; the prior goes to fit, as the model."
            )
    return given


def prior_and_data(model: PyTree, own: tuple[Observations, ...]) -> tuple[Prior, tuple]:
    """The model's prior, and the objective's own data followed by the model's."""
    parts = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, Prior | Observations))
    priors = [part for part in parts if isinstance(part, Prior)]
    if len(priors) != 1:
        raise InputError(
            f"This objective needs one prior in the model, but there are {len(priors)}. Fit the "
            "prior and pick its parts with free=, or build it: lambda x: objective(prior_of(x))."
        )
    found = [part for part in parts if isinstance(part, Observations)]
    if any(data.values is other.values for data in found for other in own):
        raise InputError(
            "The same data are in both the objective and the model, and would count twice. Leave "
            "them out of the objective."
        )
    return priors[0], (*own, *found)


def covariance_of(model: PyTree) -> Covariance:
    """The model itself if it is a covariance, and else that of its prior."""
    return model if isinstance(model, Covariance) else prior_and_data(model, ())[0].covariance
