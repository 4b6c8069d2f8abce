"""Drawing the nodes one by one along a path, which an engine may offer."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jsdssim.transforms.table import Table


class Steps(NamedTuple):
    """Along a path: each step's node, the kriging mean of given fields, and its variance."""

    nodes: Int[Array, " n"]
    means: Float[Array, "n k"]
    variances: Float[Array, " n"]


class PathSampler(eqx.Module):
    """Sequential simulation, in three stages: `route` on the host, `plan` and `walk`.

    Attributes
    ----------
    is_exact
        Whether Gaussian draws have the same distribution on every path.
    only_for_tables
        Whether Gaussian draws need no path, so that a route of one node will do for them.
    """

    is_exact: ClassVar[bool] = False
    only_for_tables: ClassVar[bool] = False

    def route(self, paths: Int[Array, "... n"], is_random: bool = False) -> Any:
        """All that `plan` needs to know of each path. This may run on the host."""
        return paths

    @abc.abstractmethod
    def plan(self, route: Any) -> Any:
        """All that the draws on one path share."""

    def _plans_on_host(self, routes: Any) -> Any:
        """The plans of all routes, if the host can make them without a program of their own."""
        return None

    def _rehearse(self) -> Any:
        """The shapes of a random path's plan, if known. What `_plans_on_host` needs is compiled."""
        return None

    def _for_walking(self) -> "PathSampler":
        """A sampler with only what `walk` needs, so that more problems share its program."""
        return self

    @abc.abstractmethod
    def walk(
        self, plan: Any, keys: Key[Array, " r"], centres: Float[Array, "n #r"], table: Table | None
    ) -> Float[Array, "n r"]:
        """For each key, a field's departure from its centre, which picks the table's entries."""

    @abc.abstractmethod
    def steps(self, plan: Any, departures: Float[Array, "n k"]) -> Steps:
        """The kriging moments that a walk meets on its way to these departures."""

    @property
    @abc.abstractmethod
    def floats_per_plan(self) -> int:
        """Roughly how many numbers one path keeps in memory."""

    @property
    def path_cost(self) -> float:
        """Roughly how many fields can be drawn in the time that a new path takes."""
        return 0.0

    def in_float32(self, plan: Any) -> Any:
        """The plan for draws in float32, or the same if they need float64."""
        return plan


def step_uniforms(
    keys: Key[Array, " r"], n_steps: int, dtype: Any = np.float64
) -> Float[Array, "n_steps r"]:
    """Each realization's uniform number, strictly between 0 and 1, for each step of its path.

    In float32 they are the same numbers, rounded.
    """
    each = jax.vmap(lambda key: jax.random.uniform(key, (n_steps,), minval=2.0**-54), out_axes=1)
    return jnp.minimum(each(keys).astype(dtype), 1 - np.finfo(dtype).epsneg)
