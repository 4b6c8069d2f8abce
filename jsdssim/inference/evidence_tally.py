"""How `fit` learns that a loss is a negative log marginal likelihood, with or without penalties.

While `fit` traces a loss, each log evidence passes through an identity whose derivative tallies
the factor with which it enters the loss. Other terms are penalties, which act as a log prior.
"""

import contextlib
import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

BLANK_TALLY = np.zeros(2)


@dataclasses.dataclass(frozen=True, eq=False)
class _Recorder:
    tally: Float[Array, "2"]


# This context is part of `jit`'s key, so a loss that the user compiled is traced again for `fit`.
_recorder = jax.make_user_context(None)


def as_log_evidence(value: Float[Array, ""]) -> Float[Array, ""]:
    """Return `value`, and tell any `fit` that is tracing its loss that it is a log evidence."""
    recorder = _recorder.value
    return value if recorder is None else _tallied(value, recorder.tally)


@contextlib.contextmanager
def tallying(tally: Float[Array, "2"] | None) -> Iterator[None]:
    """Within this, the gradient in `tally` is what `is_negative_log_evidence` reads."""
    with _recorder(None if tally is None else _Recorder(tally)):
        yield


def is_negative_log_evidence(gradient: Float[np.ndarray, "2"]) -> bool:
    """Whether the loss holds a log evidence, and each one with the factor -1."""
    count, departure = gradient
    return bool(count > 0 and departure < 1e-12)


@jax.custom_vjp
def _tallied(value: Array, tally: Array) -> Array:
    return value


def _count_and_departure(_: None, factor: Array) -> tuple[Array, Array]:
    return factor, jnp.stack([abs(factor), abs(factor * (factor + 1))]).astype(float)


_tallied.defvjp(lambda value, tally: (value, None), _count_and_departure)
