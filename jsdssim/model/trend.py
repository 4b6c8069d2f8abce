"""An unknown part of the mean, which the data determine."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jsdssim import harmonics
from jsdssim._checks import as_count, as_floats


class Trend(eqx.Module):
    """Patterns whose amplitudes are unknown, with a flat prior: universal kriging.

    Parameters
    ----------
    patterns
        Fields of shape `(p, n_nodes)`, or a function from `lat` and `lon` in degrees to an array
        of shape `(p, n_places)`. Only a function serves point data between the nodes.
    """

    patterns: Array | Callable[[Array, Array], Array]

    def __init__(self, patterns: ArrayLike | Callable[[Array, Array], Array]) -> None:
        self.patterns = (
            patterns if callable(patterns) else as_floats("The trend's patterns", patterns, (1, 2))
        )

    @classmethod
    def constant(cls) -> "Trend":
        """An unknown constant mean: ordinary kriging."""
        return cls(_Constant())

    @classmethod
    def harmonics(cls, max_degree: int) -> "Trend":
        """All Schmidt harmonics from degree 0 to `max_degree`, ordered as in `harmonics.basis`."""
        return cls(_Harmonics(as_count("max_degree", max_degree, least=0)))


class _Constant(eqx.Module):
    def __call__(self, lat: Array, lon: Array) -> Array:
        return jnp.ones((1, lat.size))


class _Harmonics(eqx.Module):
    max_degree: int = eqx.field(static=True)

    def __call__(self, lat: Array, lon: Array) -> Array:
        return harmonics.basis(lat, lon, self.max_degree).T
