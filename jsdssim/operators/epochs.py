"""An operator on the nodes of all epochs, of which each datum sees one."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jsdssim._checks.arrays import array_module, is_concrete, on_device
from jsdssim.errors import UnsupportedError
from jsdssim.geometry.timing import Timing
from jsdssim.operators.base import Operator

BETWEEN = -1


def epoch_at(epochs: Array, timing: Timing) -> Int[Array, " n"]:
    """The number of the epoch whose field each datum is of, or -1."""
    xp = array_module(epochs, timing)
    times, time = xp.asarray(epochs), xp.asarray(timing.time)
    nearest = xp.searchsorted((times[1:] + times[:-1]) / 2, time)
    is_there = abs(times[nearest] - time) <= 1e-15 * abs(time)
    for other in (timing.interval, timing.derivative):
        is_there &= True if other is None else xp.asarray(other) == 0
    return xp.where(is_there, nearest, BETWEEN)


class AtEpochs(Operator):
    """What engines that know only nodes take for integral data in time."""

    operator: Operator
    epoch: Int[Array, " n_data"]
    n_epochs: int = eqx.field(static=True)

    @classmethod
    def of(cls, operator: Operator, timing: Timing, epochs: Array) -> "AtEpochs":
        epoch = epoch_at(epochs, timing)
        if timing.error is not None or (is_concrete(epoch) and np.any(epoch == BETWEEN)):
            raise UnsupportedError(
                "On this engine, an operator's data must lie at the prior's times, as values "
                "without dating errors. Add their dates to Prior(..., times=), or use "
                'engine="state_space" and an Evolving covariance, which take any.'
            )
        return cls(operator, on_device(epoch), epochs.size)

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[0], self.n_epochs * self.operator.shape[1]

    @property
    def positions(self) -> tuple[Array, Array] | None:
        return self.operator.positions

    def rows(self, index: Array) -> Array:
        when = jax.nn.one_hot(self.epoch[index], self.n_epochs, dtype=float)
        when = jnp.where(self.epoch[index, None] == BETWEEN, np.nan, when)
        return (when[:, :, None] * self.operator.rows(index)[:, None]).reshape(index.size, -1)
