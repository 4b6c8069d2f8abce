"""The posterior of a prior in time, whose fields have an axis of epochs."""

from typing import Any

from jaxtyping import Array, Float, Key

from jsdssim.errors import InputError
from jsdssim.geometry.timing import Timing
from jsdssim.inference.posterior import DerivedPosterior, Posterior
from jsdssim.model import Points

_PASSED_ON = "linearised", "steps", "at_optimum", "neighbours"


class PosteriorInTime(DerivedPosterior):
    """What `condition` gives for a prior in time. Its moments have the shape `(n_times, n_nodes)`.

    Attributes
    ----------
    flat
        The same posterior with the nodes of all epochs in one row, as `covariance` and paths have.
    """

    flat: Posterior

    @classmethod
    def of(cls, flat: Posterior) -> "PosteriorInTime":
        return cls(flat.prior, flat.observations, flat.jitter, flat)

    @property
    def _source(self) -> Posterior:
        return self.flat

    def __getattr__(self, name: str) -> Any:
        return (
            getattr(self.flat, name) if name in _PASSED_ON else object.__getattribute__(self, name)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        if self.prior.node_times is not None:
            return (self.prior.grid.size,)
        if self.prior.times is None:
            raise InputError(
                "The prior has no epochs at which to give its fields. Give Prior(..., times=), or "
                "ask for places and dates with posterior.at."
            )
        return self.prior.times.size, self.prior.grid.size

    @property
    def mean(self) -> Float[Array, "times n"]:
        return self.flat.mean.reshape(self.shape)

    @property
    def variance(self) -> Float[Array, "times n"]:
        return self.flat.variance.reshape(self.shape)

    @property
    def covariance(self) -> Float[Array, "all all"]:
        return self.flat.covariance

    @property
    def coefficients(self) -> Float[Array, " p"]:
        return self.flat.coefficients

    @property
    def coefficient_covariance(self) -> Float[Array, "p p"]:
        return self.flat.coefficient_covariance

    @property
    def weights(self) -> tuple[Float[Array, " _"], ...]:
        return self.flat.weights

    def _moments_at(self, places: Points) -> tuple[Array, Array]:
        return self.flat._moments_at(places)

    def _moments_of(self, operator: Any, timing: Timing | None) -> tuple[Array, Array]:
        return self.flat._moments_of(operator, timing)

    @property
    def _path_cost(self) -> float:
        return self.flat._path_cost

    @property
    def _draws_on_host(self) -> bool:
        return self.flat._draws_on_host

    @property
    def _for_drawing(self) -> Any:
        return self.flat._for_drawing

    @property
    def _for_planning(self) -> Any:
        return self.flat._for_planning

    def _in_float32(self, plan: Any) -> Any:
        return self.flat._in_float32(plan)

    def _in_both_precisions(self, plan: Any, keys: Key[Array, " r"]) -> tuple[Array, Array]:
        return self.flat._in_both_precisions(plan, keys)

    def realize_with_status(self, plan: Any, keys: Key[Array, " r"]) -> tuple[Array, dict]:
        return self.flat.realize_with_status(plan, keys)

    def kriging_moments(self, plan: Any, values: Array) -> tuple[Array, Array]:
        return self.flat.kriging_moments(plan, values)

    @property
    def floats_per_realization(self) -> int:
        return self.flat.floats_per_realization

    def failure(self) -> InputError:
        return self.flat.failure()
