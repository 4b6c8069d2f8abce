"""A Gaussian posterior's realizations, from only those parts of it that they need."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, Key

from jsdssim.engines.sampler import PathSampler
from jsdssim.transforms.table import Table


class Planner(eqx.Module):
    sampler: PathSampler

    def plan(self, route: Any) -> Any:
        return self.sampler.plan(route)

    def _in_float32(self, plan: Any) -> Any:
        return self.sampler.in_float32(plan)


class Walker(eqx.Module):
    """It holds no data, so all data sets share its compiled programs."""

    mean: Float[Array, " n"]
    spread: Float[Array, "n p"] | None
    sampler: PathSampler
    table: Table | None

    def realize_with_status(self, plan: Any, keys: Key[Array, " r"]) -> tuple[Array, dict]:
        centres, keys = centres_of(self.mean, self.spread, keys)
        return (centres + self.sampler.walk(plan, keys, centres, self.table)).T, {}


def centres_of(mean: Array, spread: Array | None, keys: Array) -> tuple[Array, Array]:
    """The mean given each realization's own amplitudes, and the keys for the rest of it."""
    if spread is None:
        return mean[:, None], keys
    for_terms, keys = jax.vmap(jax.random.split, out_axes=1)(keys)
    units = jax.vmap(lambda key: jax.random.normal(key, spread.shape[1:]))(for_terms)
    return mean[:, None] + spread @ units.T, keys
